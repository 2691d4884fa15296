"""The other files in a scanner's folder, and the conventions that follow other readers. Nothing is reconstructed."""

import numpy as np
import pytest
import tifffile
from PIL import Image
from scanners import NIKON, SKYSCAN, VIEWS, WAYGATE, nikon_folder, scanner_folder, with_keys

import jbhc
from jbhc import InputError
from jbhc._export.scan_files import write_scanner_frames
from jbhc.io.loading import describe_file

EVEN = 40.2 + 4 * np.arange(VIEWS + 1)
MEASURED = EVEN + np.r_[0, np.random.default_rng(0).uniform(-1, 1, VIEWS)].round(3)


def as_stated(path):
    return jbhc.load(path, find_axis=False, find_sense=False)


def ctdata(angles):
    rows = "".join(f"{number}\t{angle:.3f}\t{number / 2}\r\n" for number, angle in enumerate(angles, 1))
    return f"Projs\tFrames\tExposure(ms)\r\n{VIEWS}\t1\t500\r\nProj\tAngle(deg)\tTime(s)\r\n{rows}"


def ang(angles):
    return "Proj\tAngle(deg)\r\n" + "".join(f"{number}:\t{angle:07.3f}\r\n" for number, angle in enumerate(angles, 1))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("_ctdata.txt", ctdata(MEASURED % 360)),
        ("part_ctdata.txt", ctdata(MEASURED[:-1] - 40.2)),
        ("part.ang", ang(MEASURED)),
        ("renamed.ANG", ang((40.2 - MEASURED) % 360)),
    ],
    ids=["wrapped", "from zero", "ang", "backwards"],
)
def test_nikons_angle_files_are_used_and_go_with_exported_frames(tmp_path, name, text):
    folder = nikon_folder(tmp_path / "scan")
    (folder / name).write_text(text)
    scan = as_stated(folder)
    write_scanner_frames(scan, tmp_path / "out")
    for read in (scan, as_stated(tmp_path / "out")):
        np.testing.assert_allclose(read.geometry.angles_deg, -MEASURED[:-1], atol=1e-9)
        assert name in " ".join(read.notes) and not read.warnings


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"_ctdata.txt": ctdata(MEASURED[:50])}, "50 angles for 90 views"),
        ({"part.ang": "\0\1 spoilt"}, "part.ang cannot be read"),
        ({"part.xtekct": NIKON + "[CTPro]\nAngleFile_Use=True\n"}, "not there"),
        ({"_ctdata.txt": ctdata(EVEN), "part.ang": ang(EVEN / 2)}, "part.ang is not used"),
        ({"other.ang": ang(MEASURED), "other.xtekct": NIKON}, "No frames"),
    ],
)
def test_an_angle_file_that_is_not_used_is_named(tmp_path, files, cause):
    for name, text in ({"part.xtekct": NIKON} | files).items():
        (tmp_path / name).write_text(text)
    facts = describe_file(tmp_path / "part.xtekct")
    assert cause in facts["warnings"][0] and facts["last_angle_deg"] == pytest.approx(-EVEN[-2])


def test_a_reconstructions_copy_of_nikons_settings_is_no_second_scan(tmp_path):
    nikon_folder(tmp_path)
    (tmp_path / "part_01.xtekct").write_text(with_keys(NIKON, Name="part_01"))
    assert as_stated(tmp_path).name == "part.xtekct"
    assert as_stated(tmp_path / "part_01.xtekct").geometry.views == VIEWS
    (tmp_path / "part_01_0001.tif").touch()
    with pytest.raises(InputError, match="several scans"):
        as_stated(tmp_path)


def test_a_scanners_png_frames_in_a_folder_with_a_micro_sign(tmp_path):
    original = as_stated(nikon_folder(tmp_path / "tiff"))
    frames = tmp_path / "png/5\N{MICRO SIGN}m"
    frames.mkdir(parents=True)
    (frames.parent / "part.xtekct").write_text(NIKON.replace("Name=", f"InputFolderName={frames.name}\nName="), "utf-8")
    for path in (tmp_path / "tiff").glob("*.tif"):
        Image.fromarray(tifffile.imread(path)).save(frames / f"{path.stem}.png")
    write_scanner_frames(as_stated(frames.parent), tmp_path / "out")
    np.testing.assert_array_equal(as_stated(tmp_path / "out").sinogram, original.sinogram)


def test_skyscans_shifts_are_applied_once_even_to_exported_frames(tmp_path):
    facts = {"near": 200.7, "far": 271, "voxel": 0.3325, "angles": 2.2 * np.arange(VIEWS), "air": 31000}
    folder = scanner_folder(tmp_path / "scan", "part~00.log", SKYSCAN, **facts)
    steady = as_stated(folder).sinogram
    naming = "Reference Intensity=31000\nTS modified according to=E:\\a\\part~00_TS.csv\nRotation Step"
    (folder / "part~00.log").write_text(SKYSCAN.replace("Rotation Step", naming), "utf-8")
    assert "part~00_TS.csv, which is not there" in as_stated(folder).warnings[0]
    (folder / "part~00_TS.csv").write_text("Line,X,Y\n0,1,1\n1,1,1\n2,1,1\n")
    assert "3 shifts for 90 views" in as_stated(folder).warnings[0]

    shifts = np.random.default_rng(0).integers(-2, 3, (VIEWS, 2))
    for path, (right, down) in zip(sorted(folder.glob("*.tif")), shifts, strict=True):
        tifffile.imwrite(path, np.roll(tifffile.imread(path), (-down, -right), (0, 1)))
    rows = "".join(f"{view:5}, {right:.2f}, {down:.2f}\n" for view, (right, down) in enumerate(shifts))
    (folder / "part~00_TS.csv").write_text("Thermal shifts\nScan 7\nMethod=0\n\nLine, Y1, Y2\n" + rows)
    scan = as_stated(folder)
    write_scanner_frames(scan, tmp_path / "out")
    for read in (scan, as_stated(tmp_path / "out")):
        np.testing.assert_allclose(read.sinogram[:, 2:-2], steady[:, 2:-2], atol=1e-4)
        assert not read.warnings


def test_skyscans_frames_stay_put_if_its_log_says_that_they_were_moved(tmp_path):
    """The part is wider than the field, so the frames cannot tell."""
    facts = {"near": 200.7, "far": 271, "voxel": 0.1, "angles": 2.2 * np.arange(VIEWS), "air": 31000}
    text = with_keys(SKYSCAN, **{"Image Pixel Size (um)": 100, "Rotation Direction": "CC\nReference Intensity=31000"})
    steady = as_stated(scanner_folder(tmp_path, "part~00.log", text, **facts)).sinogram
    rows = "".join(f"Line {view}, {4 * (view % 2)}, 0\n" for view in range(VIEWS))
    (tmp_path / "part~00_TS.csv").write_text("Format, CSV\nProperty of the curves, a\nCURVE, Y1, Y2\n" + rows)

    def read_with(line):
        (tmp_path / "part~00.log").write_text(text.replace("Rotation Step", f"{line}\nRotation Step"), "utf-8")
        return as_stated(tmp_path).sinogram

    np.testing.assert_array_equal(read_with("TS modified at=July20,12:15:07 ---  90 of 90 projections"), steady)
    np.testing.assert_allclose(read_with("Camera binning=2x2")[1, :, 2:], steady[1, :, :-2], atol=1e-6)


def test_the_last_file_of_a_skyscan_1172_is_no_view(tmp_path):
    facts = {"near": 200.7, "far": 271, "voxel": 0.3325, "angles": 2.2 * np.arange(VIEWS), "air": 31000}
    text = SKYSCAN.replace("[System]", "[System]\nScanner=Skyscan1172")
    scan = as_stated(scanner_folder(tmp_path / "scan", "part~00.log", text, **facts))
    write_scanner_frames(scan, tmp_path / "out")
    assert scan.geometry.views == as_stated(tmp_path / "out").geometry.views == VIEWS - 1


@pytest.mark.parametrize(
    ("name", "text", "key", "value"),
    [
        ("a.xtekct", NIKON.replace("Name=", "DetectorOffsetX=150\nName="), "axis_column", 7.5),
        ("a.xtekct", with_keys(NIKON, ObjectOffsetX=7.5), "axis_column", 55.5),
        ("a.pca", with_keys(WAYGATE, cx=4), "axis_column", 6.5),
        ("a.log", SKYSCAN.replace("Rotation Step", "Camera Offset=ON\nRotation Step"), "axis_column", 31.5),
        ("a.xtekct", NIKON.replace("Name=", "DetectorOffsetY=12.5\nName="), "mid_row", 11.5),
        ("a.log", SKYSCAN, "last_angle_deg", 2.2 * 89),
        ("a.log", SKYSCAN.replace("=CC", "=CW"), "last_angle_deg", -2.2 * 89),
    ],
    ids=lambda value: str(value)[:14],
)
def test_stated_offsets_and_directions(tmp_path, name, text, key, value):
    (tmp_path / name).write_text(text, "utf-8")
    assert describe_file(tmp_path / name)[key] == pytest.approx(value)
