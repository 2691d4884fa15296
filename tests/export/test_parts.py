"""Scans in several parts, from folders that are written from exact chords of one tall object."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from conftest import run
from scanners import SKYSCAN, WAYGATE, with_keys
from scipy import ndimage

import jbhc
from jbhc import InputError, physics
from jbhc._parts import saving as export_parts
from jbhc.physics import Ellipsoid

VIEWS, ROWS, COLUMNS = 60, 32, 40
NEAR, FAR, VOXEL = 50.0, 200.0, 0.4
STEP = 8.1  # mm from part to part, and so no whole number of voxels
TUBE = physics.tube_spectrum(100, {"Al": 1})
# Shapes with their attenuation in 1/mm: a spindle, and beads that tell its top from its bottom.
OBJECT = [
    (Ellipsoid(0, 0, 5.5, 4.5, z=-4, c=9), 0.05),
    (Ellipsoid(2, 1, 1.6, z=-3.5, c=1.6), 0.05),
    (Ellipsoid(-1.5, 0, 1.6, z=1, c=1.6), 0.05),
]


def geometry_of(angles, columns=COLUMNS, rows=ROWS):
    return jbhc.Geometry(angles, columns, VOXEL * FAR / NEAR, NEAR, FAR, rows=rows)


def line_integrals(geometry, height, shapes=OBJECT):
    chords = sum(value * replace(shape, z=shape.z - height).chords(geometry) for shape, value in shapes)
    return np.broadcast_to(chords, geometry.shape)


def write_part(folder, pattern, first, height, step_deg, air):
    folder.mkdir(parents=True, exist_ok=True)
    frames = air * np.exp(-line_integrals(geometry_of(step_deg * np.arange(VIEWS)), height))
    for number, frame in enumerate(frames, first):
        tifffile.imwrite(folder / pattern.format(number), np.rint(frame).astype(np.uint16))


def skyscan_log(index, count, position):
    keys = {
        "Filename Prefix": f"tall~{index:02}",
        "Number Of Files": VIEWS,
        "Number Of Rows": ROWS,
        "Number Of Columns": COLUMNS,
        "Optical Axis (line)": (ROWS - 1) / 2,
        "Camera to Source (mm)": FAR,
        "Object to Source (mm)": NEAR,
        "Image Pixel Size (um)": 1000 * VOXEL,
        "Rotation Step (deg)": 6,
    }
    more = f"Reference Intensity=50000\nNumber of connected scans={count}\nCurrent scan number={index + 1}\n"
    if position is not None:
        more += f"Scanning position={position:.3f} mm\n"
    return with_keys(SKYSCAN, **keys).replace("[Reconstruction]", more + "[Reconstruction]")


def skyscan_folder(folder, positions=(20, 20 + STEP), frames=True):
    """The first part is the top one, whatever the logs say."""
    folder.mkdir()
    for index, position in enumerate(positions):
        (folder / f"tall~{index:02}.log").write_text(skyscan_log(index, len(positions), position), "latin-1")
        if frames:
            write_part(folder, f"tall~{index:02}{{:08}}.tif", 0, -index * STEP, 6, 50000)
    shutil.copy(folder / "tall~00.log", folder / "tall.log")
    return folder


def waygate_settings(count=2, more=""):
    keys = {"FDD": FAR, "FOD": NEAR, "VoxelSizeX": VOXEL, "CalibValue": 0, "cx": 19.5, "cy": 15.5}
    text = with_keys(WAYGATE, **keys, NumberImages=VIEWS, DimX=COLUMNS, DimY=ROWS)
    return f"{text}[Multiscan]\nActive=1\nAxis=1\nNrScans={count}\nDist={STEP}\nVoxShiftPerScan={STEP / VOXEL}\n{more}"


def truth(top, slices, shapes=OBJECT, size=COLUMNS):
    """The object, and where it is more than a voxel from any edge."""
    grid = jbhc.Grid(size, VOXEL)
    heights = top - VOXEL * np.arange(slices)
    volume = np.array([sum(value * shape.inside(grid.x(), grid.y(), z) for shape, value in shapes) for z in heights])
    return volume, ndimage.maximum_filter(volume, 3) == ndimage.minimum_filter(volume, 3)


def assert_is_the_object(image):
    expected, is_flat = truth((ROWS - 1) / 2 * VOXEL, len(image))
    assert len(image) == round(ROWS + STEP / VOXEL)
    errors = np.abs(image - expected)[is_flat & (expected > 0)]
    assert errors.mean() < 0.001 and errors.max() < 0.008


def parts_in_memory(stated, true=(0, -STEP), shapes=OBJECT):
    geometry = geometry_of(6 * np.arange(VIEWS))
    return jbhc.Parts([jbhc.Scan(line_integrals(geometry, height, shapes), geometry) for height in true], stated)


@pytest.fixture(scope="module")
def connected(tmp_path_factory):
    return skyscan_folder(tmp_path_factory.mktemp("parts") / "scan")


@pytest.fixture
def no_pages(monkeypatch):
    """A part's own report is the usual one, and slow to draw."""
    monkeypatch.setattr("jbhc._export.writer.page", lambda *_: "")


def test_the_command_joins_a_connected_scan_and_resumes(connected, tmp_path, monkeypatch, capsys, no_pages):
    out = tmp_path / "out"
    command = ["correct", connected, "-o", out, "--method", "fbp", "--export", "frames,uint16"]
    join = export_parts.JoinSlices.__call__
    begun = []

    def interrupted_once(task, slices):
        begun.append(slices.start)
        if len(begun) == 2:
            raise KeyboardInterrupt
        join(task, slices)

    monkeypatch.setattr("jbhc._export.needs._SLAB_THICKNESSES", (16,))
    monkeypatch.setattr(export_parts.JoinSlices, "__call__", interrupted_once)
    assert run(*command) == 1 and not out.exists()
    written = (tmp_path / "out.partial/stage/parts/1/corrected.tif").stat().st_mtime_ns
    assert run(*command) == 0 and "Resuming" in capsys.readouterr().out
    assert begun.count(0) == 1 and (out / "parts/1/corrected.tif").stat().st_mtime_ns == written

    assert_is_the_object(tifffile.imread(out / "image.tif"))
    record = json.loads((out / "result.json").read_text())
    assert record["joining"]["direction"] == "confirmed" and "by itself" not in " ".join(record["warnings"])
    assert [part["height_mm"] for part in record["parts"]] == pytest.approx([0, -STEP])
    assert (out / "image-uint16.tif").exists() and "vertical cuts" in (out / "report.html").read_text()
    assert jbhc.load(out / "parts/2/corrected.tif").geometry.shape == (VIEWS, ROWS, COLUMNS)

    (out / "parts/2/mine.txt").touch()
    assert run(*command, "--overwrite") == 2 and "mine.txt: The output would replace" in capsys.readouterr().err
    assert run("correct", connected, "-o", tmp_path / "other", "--method", "mbir") == 2
    assert "cannot give several parts one correction" in capsys.readouterr().err


def test_an_empty_part_follows_the_others(tmp_path):
    """The logs state the wrong rotation direction, which the third part, of air alone, cannot show."""
    folder = skyscan_folder(tmp_path / "scan", (20, 20 + STEP, 20 + 2 * STEP), frames=False)
    for index, height in enumerate((0, -STEP)):
        write_part(folder, f"tall~{index:02}{{:08}}.tif", 0, height, -6, 50000)
    for number, air in enumerate(np.random.default_rng(0).normal(50000, 20, (VIEWS, ROWS, COLUMNS))):
        tifffile.imwrite(folder / f"tall~02{number:08}.tif", air.astype(np.uint16))
    parts = jbhc.load_parts(folder)
    assert [scan.geometry.angles_deg[1] for scan in parts.scans] == [-6, -6, -6]
    warnings = jbhc.correct_parts(parts, "fbp").warnings
    assert "Part 3: It shows almost nothing" in " ".join(warnings)


def test_one_part_is_still_read_by_itself(connected):
    scan = jbhc.load(connected / "tall~01.log")
    assert scan.geometry.shape == (VIEWS, ROWS, COLUMNS) and "one of 2 connected scans" in " ".join(scan.warnings)
    with pytest.raises(InputError, match="load_parts"):
        jbhc.load(connected)


def test_the_settings_alone_list_the_parts_and_name_a_missing_one(tmp_path, capsys):
    folder = skyscan_folder(tmp_path / "scan", (20, 28, 36), frames=False)
    (tmp_path / "tall.pca").write_text(waygate_settings(3))
    for path, step in ((folder, 8), (folder / "tall.log", 8), (tmp_path / "tall.pca", STEP)):
        assert run("info", path, "--json") == 0
        facts = json.loads(capsys.readouterr().out)
        assert facts["views"] == VIEWS
        assert [part["height_mm"] for part in facts["parts"]] == pytest.approx([0, -step, -2 * step])

    (folder / "tall~01.log").unlink()
    assert run("info", folder) == 0 and "tall~01.log, missing" in capsys.readouterr().out
    assert run("correct", folder, "-o", tmp_path / "out") == 2
    assert "part 2 (tall~01.log) is missing" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("settings", "frames", "second_first"),
    [
        (["tall.pca"], ["tall_1_", "tall_2_"], 1),
        (["tall.pca"], ["scan 0/tall", "scan 1/tall"], 1),
        (["tall.pca"], ["tall", "tall"], VIEWS + 1),
        (["a/tall.pca", "b/tall.pca"], ["a/tall", "b/tall"], 1),
    ],
)
def test_a_multiscans_frames_are_told_apart(tmp_path, settings, frames, second_first):
    for prefix, first, height in zip(frames, (1, second_first), (0, -STEP), strict=True):
        write_part((tmp_path / prefix).parent, (tmp_path / prefix).name + "{:05}.tif", first, height, 6, 3250)
    for index, name in enumerate(settings):
        (tmp_path / name).write_text(waygate_settings(more=f"[Axis]\nYSample={100 + index * STEP}\n"))
    parts = jbhc.load_parts(tmp_path, find_axis=False, find_sense=False)
    assert parts.heights[1] - parts.heights[0] == pytest.approx(-STEP)
    for scan, height in zip(parts.scans, (0, -STEP), strict=True):
        assert np.abs(scan.sinogram - line_integrals(geometry_of(6 * np.arange(VIEWS)), height)).max() < 1e-3

    if frames[0] == "tall_1_":
        alone = jbhc.load(tmp_path, part=2, find_axis=False, find_sense=False)
        assert np.array_equal(alone.sinogram, parts.scans[1].sinogram) and "by itself" in alone.warnings[0]
        (tmp_path / "tall.pca").write_text(waygate_settings(3))
        with pytest.raises(InputError, match=r"part 3 \(its frames\) is missing"):
            jbhc.load_parts(tmp_path)


@pytest.mark.parametrize(("stated", "warning"), [((0, STEP), "opposite order"), ((0, -STEP + 1.5), "agrees only at 8")])
def test_the_overlap_puts_a_wrong_sign_or_distance_right(stated, warning):
    result = jbhc.correct_parts(parts_in_memory(stated), "fbp")
    assert warning in " ".join(result.warnings)
    assert result.placing.heights == pytest.approx([0, -STEP], abs=0.1)
    assert_is_the_object(result.image)


def test_what_the_overlap_cannot_settle_is_said():
    rod = [(Ellipsoid(1, 0, 4), 0.05)]
    assert (
        "cannot tell which part is the top"
        in jbhc.correct_parts(parts_in_memory((0, -STEP), shapes=rod), "fbp").warnings[0]
    )
    apart = jbhc.correct_parts(parts_in_memory((0, -16), (0, -16), rod), "fbp")
    assert "gap of 3.6 mm" in " ".join(apart.warnings) and not apart.image[36].any()
    strangers = [parts_in_memory(None).scans[0], parts_in_memory(None, shapes=[(Ellipsoid(-3, 2, 2), 0.1)]).scans[1]]
    assert "may have moved" in " ".join(jbhc.correct_parts(jbhc.Parts(strangers, (0, -STEP)), "fbp").warnings)


def test_parts_with_no_positions_share_a_scale_and_are_written_apart(tmp_path, no_pages):
    """The second holds only the object's tip, whose own matching scale would be far higher."""
    geometry = geometry_of(6 * np.arange(VIEWS))
    phantoms = [physics.Phantom().add(Ellipsoid(0, 0, 6, z=z, c=12), "Ti") for z in (0, 11)]
    scans = [physics.simulate(phantom, geometry, TUBE) for phantom in phantoms]
    result = jbhc.correct_parts(jbhc.Parts(scans), "known-spectrum", spectrum=TUBE, material="Ti", slices=slice(6, 9))
    jbhc.save(result, tmp_path / "out")
    assert "not joined" in result.warnings[0] and not (tmp_path / "out/image.tif").exists()
    greys = [tifffile.imread(tmp_path / f"out/parts/{number}/image.tif")[:, 18:22, 18:22].mean() for number in (1, 2)]
    assert greys[1] == pytest.approx(greys[0], rel=0.02)


TALL = Ellipsoid(0, 0, 10, 8, z=-7, c=17)
PIN = Ellipsoid(3, 2, 2.5, z=-11, c=8)
HARD_CASES = {
    "one material": [(TALL, "Ti", None)],
    "a pin through the join": [(TALL, "Al", None), (PIN, "Fe", "Al")],
    "a material in each": [
        (Ellipsoid(0, 0, 9, 7, z=2, c=7), "Al", None),
        (Ellipsoid(1, 0, 6, 4, z=-19, c=7), "Fe", None),
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("case", HARD_CASES)
def test_auto_gives_a_material_one_grey_in_all_parts(case):
    geometry = jbhc.Geometry(3 * np.arange(120), 64, 2 * VOXEL, 200, 400, rows=56)
    heights = (0, -15)
    scans = []
    for height in heights:
        phantom = physics.Phantom()
        for shape, material, host in HARD_CASES[case]:
            moved = replace(shape, z=shape.z - height)
            phantom = phantom.insert(moved, material, host) if host else phantom.add(moved, material)
        scans.append(physics.simulate(phantom, geometry, TUBE, open_beam_counts=1e6))
    result = jbhc.correct_parts(jbhc.Parts(scans, heights))
    plain = jbhc.correct_parts(jbhc.Parts(scans, heights), "fbp").image
    assert result.verdict != "unchanged" and (result.parts[0].curve is not None) == (case == "one material")

    shapes = [(shape, 2**index) for index, (shape, _, _) in enumerate(HARD_CASES[case])]
    labels, _ = truth(27.5 * VOXEL, len(plain), shapes, size=64)
    for label in np.unique(labels)[1:]:
        inside = ndimage.binary_erosion(labels == label, np.ones((3, 3, 3)), iterations=2)
        above, below = (result.image[half][inside[half]] for half in (np.s_[:44], np.s_[49:]))  # the join is between
        if above.size and below.size:
            assert above.mean() == pytest.approx(below.mean(), rel=0.005)
        if (case, label) != ("a pin through the join", 1):  # where the aliasing of the pin's edge outweighs all else
            before, after = (image[inside].std() / image[inside].mean() for image in (plain, result.image))
            assert after < before / 4
    assert result.placing.heights == pytest.approx(heights) and not result.placing.warnings
