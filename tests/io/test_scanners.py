import json

import numpy as np
import pytest
import tifffile
from conftest import run
from scanners import (
    COLUMNS,
    NIKON,
    ROWS,
    SETTINGS,
    SKYSCAN,
    VIEWS,
    WAYGATE,
    assert_sharp_and_true,
    nikon_folder,
    scanner_folder,
    with_keys,
)

import jbhc
from jbhc import InputError
from jbhc.io.loading import describe_file
from jbhc.physics import Ellipsoid

pytestmark = pytest.mark.usefixtures("blank_pictures")

REAL = {
    "Lego_alignment test_1.xtekct": (1570, 1000, 1000, 0.4, 33.97571, 679.5143, 0.2299575),
    "DRP_P21_3.log": (471, 896, 1075, 0.019797722 * 270.98833 / 200.709, 200.709, 270.98833, 0.4),
    "MML0514A_gg_lumbar1_al_26.8um_2k_.log": (1200, 2240, 2240, 0.026844857 * 364 / 197.738, 197.738, 364, 0.2),
    "part_409.pca": (1300, 2024, 2014, 0.2, 41.52975, 807.1353464, 360 / 1300),
}
FACTS = (
    "views",
    "rows",
    "columns",
    "detector_pitch_mm",
    "source_to_axis_mm",
    "source_to_detector_mm",
    "angle_step_deg",
)


def middle_plane(scan):
    grid = jbhc.Grid(COLUMNS, float(scan.geometry.axis_pitch), 1)
    return np.asarray(jbhc.fbp(jbhc.prepare.prepared(scan).sinogram, scan.geometry, grid))[0], grid.pixel_size


@pytest.mark.parametrize("name", REAL)
def test_info_reads_real_settings_without_their_frames(data, name, capsys):
    assert run("info", data / "scanner-settings" / name, "--json") == 0
    facts = json.loads(capsys.readouterr().out)
    assert [facts[key] for key in FACTS] == pytest.approx(REAL[name], rel=1e-5)
    assert "inferred" in " ".join(facts["notes"]) and "No frames" in " ".join(facts["warnings"])


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("name", [name for name in REAL if not name.startswith("DRP")])
def test_frames_under_real_settings_come_out_sharp_and_true(data, tmp_path, name, sense):
    """Whichever way the scanner really turns, and whichever sign its offset really has."""
    text = (data / "scanner-settings" / name).read_text("latin-1")
    near, far = REAL[name][4:6]
    if name.endswith("xtekct"):
        pitch = 0.3125 * far / near
        keys = {"Projections": VIEWS, "AngularStep": 4, "DetectorPixelsX": COLUMNS, "DetectorPixelsY": ROWS}
        keys |= {"DetectorPixelSizeX": pitch, "DetectorPixelSizeY": pitch, "ObjectOffsetX": 0.5}
        angles, air = 40.20631 + 4 * np.arange(VIEWS), 58500
    elif name.endswith("log"):
        keys = {"Number of Files": VIEWS, "Number of Rows": ROWS, "Number of Columns": COLUMNS}
        keys |= {"Image Pixel Size (um)": 312.5, "Rotation Step (deg)": 2.7, "Optical Axis (line)": 9.5}
        angles, air = 2.7 * np.arange(VIEWS), 41000
    else:
        text = text.replace("NumberImages=1300", f"NumberImages={VIEWS}")
        keys = {"DimX": COLUMNS, "DimY": ROWS, "VoxelSizeX": 0.3125, "cx": 31.5, "cy": 9.5, "CalibValue": 1.6}
        angles, air = 4 * np.arange(VIEWS + 1), 3250
    known = {"near": near, "far": far, "voxel": 0.3125, "air": air, "axis": 31.5 + 1.6 * sense}
    folder = scanner_folder(tmp_path / "scan", name, with_keys(text, **keys), angles=sense * angles, **known)
    scan = jbhc.load(folder)
    assert scan.geometry.views == VIEWS and scan.geometry.axis_column == pytest.approx(known["axis"], abs=0.25)
    assert_sharp_and_true(*middle_plane(scan))


def test_one_command_goes_from_a_folder_to_a_volume_and_back_to_the_scanners_frames(tmp_path):
    folder = nikon_folder(tmp_path / "part [2022-04-06 10.15]", angles=-40.2 - 4 * np.arange(VIEWS + 1), axis=34)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    (tmp_path / "w.csv").write_text("thickness_mm,attenuation\n5,0.25\n10,0.5\n20,1\n")
    assert run("correct", folder, "-o", tmp_path / "out", "--method", "lifton", "--wedge", tmp_path / "w.csv") == 0
    assert_sharp_and_true(tifffile.imread(tmp_path / "out/image.tif")[ROWS // 2], 0.3125)
    assert before == {path: path.read_bytes() for path in folder.iterdir()}
    frames = tmp_path / "out/corrected-frames"
    assert {path.name for path in frames.iterdir()} == {"jbhc.json", *(path.name for path in before)}
    assert (frames / "part.xtekct").read_bytes() == before[folder / "part.xtekct"].replace(
        b"CoefX2=0.25", b"CoefX2=0.0"
    )
    assert tifffile.imread(frames / "part_0091.tif").dtype == np.uint16
    np.testing.assert_allclose(jbhc.load(frames).sinogram, tifffile.imread(tmp_path / "out/corrected.tif"), atol=1e-4)
    steps = json.loads((tmp_path / "out/result.json").read_text())["preparation"]
    assert steps.items() >= {"axis": "found", "sense": "confirmed", "flat_field": {"flat": 58500, "dark": 0}}.items()


def test_exported_frames_are_not_corrected_twice_and_files_beside_them_are_safe(tmp_path, capsys):
    out = tmp_path / "out"
    command = ["correct", nikon_folder(tmp_path / "scan"), "-o", out, "--overwrite", "--method", "lifton"]
    command += ["--spectrum", "gamma", "--material", "Fe"]
    assert run(*command) == 0
    assert run("apply", out, out / "corrected-frames", "-o", tmp_path / "again") == 2
    assert "already corrected by lifton" in capsys.readouterr().err
    (out / "corrected-frames/mine.vgi").touch()
    assert run(*command, "--export", "none") == 2 and "mine.vgi: The output would replace" in capsys.readouterr().err
    (out / "corrected-frames/mine.vgi").unlink()
    assert run(*command, "--export", "none") == 0 and not (out / "corrected-frames").exists()


def test_a_skyscan_folder_with_other_files_and_no_air_level(tmp_path):
    facts = {"near": 200.7, "far": 271, "voxel": 0.3325, "angles": 2.2 * np.arange(VIEWS), "mid_row": 10}
    folder = scanner_folder(tmp_path, "part~00.log", SKYSCAN, air=31000, **facts)
    (folder / "part~00_rec.log").write_text(SKYSCAN)
    for stray in ("part~00arc.tif", "part~00_rec00000005.tif"):
        tifffile.imwrite(folder / stray, np.zeros((5, 5), np.uint8))
    assert b"\xfa" in (folder / "part~00.log").read_bytes()
    scan = jbhc.load(folder)
    assert "part~00arc.tif" in " ".join(scan.notes)
    assert_sharp_and_true(*middle_plane(scan))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_rolled_axis_is_set_upright_whatever_its_stated_sign(tmp_path, sign):
    """Each row is made with its own axis column, which is a roll for a part that does not change with height."""
    text = with_keys(NIKON, ObjectRoll=4.0, DetectorPixelsY=40)
    nikon_folder(tmp_path, text)
    angles, shifts = -40.2 - 4 * np.arange(VIEWS), sign * np.tan(np.radians(4)) * (19.5 - np.arange(40))
    rows = [Ellipsoid(2.5, 1, 3).chords(jbhc.Geometry(angles, 64, 6.25, 34, 680, 31.5 + shift)) for shift in shifts]
    for number, frame in enumerate(np.concatenate(rows, 1), 1):
        tifffile.imwrite(tmp_path / f"part_{number:04}.tif", (58500 * np.exp(-0.05 * frame)).astype(np.uint16))
    scan = jbhc.load(tmp_path)
    assert scan.steps["roll_deg"] == 4 * sign
    for row in (3, 36):
        assert jbhc.prepare.find_axis(scan.sinogram[:, row], scan.geometry.replace(rows=1)) == pytest.approx(
            31.5, abs=0.2
        )


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.xtekct", NIKON.replace("[XTekCT]", "[XTekHelix]"), "helical"),
        ("a.xtekct", NIKON.replace("Name=", "ObjectTilt=30\nName="), "laminography"),
        ("a.xtekct", with_keys(NIKON, Projections=10**9), "1000000000 views"),
        ("a.xtekct", with_keys(NIKON, DetectorPixelsX=10**7), "limits"),
        ("a.xtekct", with_keys(NIKON, SrcToObject="1,234.5"), "`SrcToObject` is '1,234.5'"),
        ("a.xtekct", with_keys(NIKON, DetectorPixelSizeY=3), "not square"),
        ("a.xtekct", NIKON.replace("Name=", "Projections=7\nName="), "twice"),
        ("a.log", with_keys(SKYSCAN, **{"Scanning Trajectory": "SPIRAL"}), "helical"),
        ("a.log", "started\nfinished\n", r"no \[Acquisition\]"),
        ("a.pca", WAYGATE + "[VSensor]\nEnableTiles=1\nNumTiles=2\n", "stitched"),
        ("a.pca", WAYGATE + "[Trajectory]\nActive=1\n", "helical"),
        ("a.pca", WAYGATE.replace("FOD", "FOO"), "no `FOD`"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_other_modes_and_bad_settings_are_refused_by_name(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=rf"{name}.*{cause}"):
        describe_file(tmp_path / name)


def test_missing_or_foreign_frames_are_named(tmp_path):
    nikon_folder(tmp_path)
    tifffile.imwrite(tmp_path / "part_0007.tif", np.ones((ROWS, 9), np.uint16))
    with pytest.raises(InputError, match=r"part_0007\.tif: It holds uint16 of \(20, 9\)"):
        jbhc.load(tmp_path)
    (tmp_path / "part_0007.tif").write_bytes((tmp_path / "part_0008.tif").read_bytes()[:900])
    with pytest.raises(InputError, match=r"part_0007\.tif.*cut short"):
        jbhc.load(tmp_path)
    (tmp_path / "part_0007.tif").unlink()
    with pytest.raises(InputError, match=r"part_0007\.tif is missing"):
        jbhc.load(tmp_path)
    assert describe_file(tmp_path)["views"] == VIEWS


DIALECTS = {
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "a mark and CR": lambda text: text.replace("\n", "\r").encode("utf-8-sig"),
    "upper case": lambda text: text.upper().encode(),
    "decimal commas": lambda text: text.replace(".", ",").replace("(um)", "(µm)").encode("cp1252"),
    "spaces and comments": lambda text: ("; a note\n" + text.replace("=", " \t= ")).encode(),
}


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("name", SETTINGS)
def test_settings_read_the_same_in_any_dialect(tmp_path, name, dialect):
    (tmp_path / name).write_text(SETTINGS[name], "utf-8")
    clean = describe_file(tmp_path / name)
    (tmp_path / name).write_bytes(DIALECTS[dialect](SETTINGS[name]))
    assert describe_file(tmp_path / name) | {"warnings": []} == clean | {"warnings": []}
