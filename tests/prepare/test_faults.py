"""Faults that are not hardening. The faulty views come from exact chords in the true geometry."""

import h5py
import numpy as np
import pytest
import tifffile

import jbhc
from jbhc import InputError, prepare
from jbhc.physics import Ellipsoid
from jbhc.prepare.alignment import DirectionWarning

FAN = jbhc.Geometry(np.arange(180) * 2.0, 128, 0.4, 50, 100)
PARALLEL = jbhc.Geometry(np.arange(180) * 1.0, 128, 0.2)
TIME = np.linspace(0, 1, 180)
AIR = 40_000


def views(geometry, seed=0):
    """A hardened ellipse with two holes, and noise."""
    shapes = Ellipsoid(0.6, -0.4, 9, 7, 0.4, c=4), Ellipsoid(4, 2, 2, c=2), Ellipsoid(-3, -3, 1.5, 1, c=2)
    body, *holes = (shape.chords(geometry).reshape(geometry.shape) for shape in shapes)
    share = (1 + 0.1 * (body - sum(holes))) ** -2.0
    return -np.log(np.random.default_rng(seed).poisson(AIR * share) / AIR)


def moving(geometry, right=0.0, down=0.0):
    right, down = np.broadcast_arrays(right + 0 * TIME, down)
    vectors = jbhc.VectorGeometry.from_geometry(geometry)
    detector = vectors.detector - right[:, None] * vectors.column_step
    if geometry.rows > 1:
        detector = detector - down[:, None] * vectors.row_step
    return jbhc.Scan(views(vectors.replace(detector=detector)), geometry)


@pytest.mark.parametrize(
    "geometry",
    [
        FAN,
        PARALLEL,
        FAN.replace(angles_deg=np.arange(40) * 9.0),
        FAN.replace(angles_deg=np.arange(110) * 2.0),
        FAN.replace(angles_deg=np.arange(181) * 2.0),
        FAN.replace(angles_deg=np.arange(150) * 137.508),
        FAN.replace(axis_column=20),
        FAN.replace(detector_pitch=0.2),
        FAN.replace(rows=48, mid_row=20),
    ],
    ids=["fan", "parallel", "few", "short", "closing", "golden", "offset", "truncated", "cone"],
)
def test_a_sound_scan_is_accused_of_nothing(geometry):
    for seed in range(3):
        assert not {"faults", "faults_undone"} & set(prepare.prepared(jbhc.Scan(views(geometry, seed), geometry)).steps)


@pytest.mark.parametrize(
    ("geometry", "shifts"),
    [
        (FAN, 4 * TIME - 2),
        (FAN, 5 * np.exp(-3 * TIME)),
        (FAN, 2.0 * (TIME > 0.7)),
        (PARALLEL, 3.0 * (TIME > 0.4)),
        (FAN, np.random.default_rng(0).normal(0, 0.7, 180)),
    ],
    ids=["drift", "warming", "knock", "knock in half a turn", "jitter"],
)
def test_sideways_movement_is_undone(geometry, shifts):
    scan = prepare.prepared(moving(geometry, shifts))
    assert scan.steps["faults_undone"] == ["movement"] and "faults" not in scan.steps

    # What is left of the shifts must be little but what a part that stands elsewhere would give.
    centroid, steady = (y @ np.arange(128) / y.sum(1) for y in (scan.sinogram, views(geometry)))
    radians = np.radians(geometry.angles_deg)
    elsewhere = np.c_[np.cos(radians), np.sin(radians)]
    left = centroid - steady - elsewhere @ np.linalg.lstsq(elsewhere, centroid - steady)[0]
    assert np.sqrt(np.mean(left**2)) < 0.25


def test_a_drift_of_hardness_is_undone():
    scan = prepare.prepared(jbhc.Scan(views(FAN) * (1.04 - 0.08 * TIME[:, None]), FAN))
    assert scan.steps["faults_undone"] == ["hardness"]
    np.testing.assert_allclose(scan.sinogram.sum(1), views(FAN).sum(1), rtol=0.006)


@pytest.mark.parametrize(
    ("true", "stated", "name", "words"),
    [
        (PARALLEL.replace(angles_deg=FAN.angles_deg), PARALLEL, "angles", "about 360 degrees"),
        (PARALLEL, PARALLEL.replace(angles_deg=FAN.angles_deg), "angles", "about 180 degrees"),
        (FAN, FAN.replace(angles_deg=np.arange(180) * 1.9), "angles", "about 360 degrees"),
        (FAN, PARALLEL.replace(angles_deg=FAN.angles_deg), "distances", "about 29 degrees"),
        (FAN, FAN.replace(source_to_axis=150, source_to_detector=300), "distances", "about 29 degrees"),
        (FAN, FAN.replace(axis_column=67), "centre of rotation", "column 63.5"),
    ],
)
def test_a_wrong_geometry_is_named_with_the_right_one(true, stated, name, words):
    scan = prepare.prepared(jbhc.Scan(views(true), stated))
    assert scan.steps["faults"] == [name] and words in " ".join(scan.warnings)


def test_a_direction_that_was_found_under_a_wrong_range_is_taken_back():
    backwards = jbhc.Scan(views(FAN), FAN.replace(angles_deg=-PARALLEL.angles_deg), steps={"sense": "reversed"})
    scan = prepare.prepared(backwards.changed(warning=DirectionWarning("The angles were negated, by chance.")))
    assert "about 360 degrees" in scan.warnings[0] and "negated" not in " ".join(scan.warnings)
    np.testing.assert_array_equal(scan.geometry.angles_deg, PARALLEL.angles_deg)


def test_vertical_movement_is_named():
    scan = prepare.prepared(moving(FAN.replace(rows=56, mid_row=None), down=4 * TIME))
    assert scan.steps["faults"] == ["movement"] and "about 4 rows" in scan.warnings[0]


def test_a_gap_is_named_and_its_remedy_works():
    whole = views(FAN)
    scan = prepare.prepared(jbhc.Scan(np.delete(whole, [80, 81, 82], 1), FAN.replace(columns=125)))
    assert scan.steps["faults"] == ["gap"] and "79 and 80" in scan.warnings[0]
    whole[:, 80:83] = np.nan
    assert "faults" not in prepare.prepared(jbhc.Scan(whole, FAN)).steps


def test_nothing_is_fitted_to_a_scan_with_a_fault():
    scan = jbhc.Scan(views(FAN), PARALLEL.replace(angles_deg=FAN.angles_deg))
    result = jbhc.correct(scan)
    assert result.verdict == "unchanged" and result.corrected_scan is result.scan
    assert "faults" not in prepare.prepared(scan, prepare.Preparation(find_faults=False)).steps
    with pytest.raises(InputError, match="diverges"):
        jbhc.calibrate(scan, "Al")


@pytest.mark.parametrize(("fall", "is_named"), [(0.2, False), (1.8, True)])
def test_a_bow_tie_is_named_from_the_flat_field(tmp_path, fall, is_named):
    flat = AIR * np.exp(-fall * np.linspace(-1, 1, 128) ** 2)
    np.save(tmp_path / "a.npy", flat * np.exp(-views(FAN)))
    scan = jbhc.load(tmp_path / "a.npy", flat=flat, angle_step_deg=2, detector_pitch=0.2, find_axis=False)
    assert any("bow-tie" in warning for warning in scan.warnings) == is_named


def test_flats_before_and_after_are_interpolated(tmp_path):
    before, after = (AIR * (1 + 0.04 * np.sin(np.arange(128) / 2 + phase)) for phase in (0, 2))
    counts = np.exp(-views(PARALLEL)) * (before + (TIME * 179 + 0.5)[:, None] / 180 * (after - before))
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        file["entry/instrument/detector/data"] = np.vstack([*5 * [before], counts, *5 * [after]])[:, None]
        file["entry/instrument/detector/image_key"] = np.repeat([1, 0, 1], [5, 180, 5])
        file["entry/sample/rotation_angle"] = PARALLEL.angles_deg
    np.testing.assert_allclose(jbhc.load(tmp_path / "a.nxs").sinogram, views(PARALLEL), atol=1e-5)


def test_every_page_of_a_folder_of_stacks_is_read(tmp_path):
    frames = np.random.default_rng(0).random((12, 5, 8), np.float32)
    for number, stack in enumerate(np.split(frames, [5, 11])):
        tifffile.imwrite(
            tmp_path / f"{number}.tif", stack, photometric="minisblack", compression=[None, "zlib"][number % 2]
        )
    stated = {"angle_step_deg": 30, "detector_pitch": 1, "quantity": "attenuation", "find_axis": False}
    np.testing.assert_array_equal(jbhc.load(tmp_path, **stated).sinogram, frames)
    tifffile.imwrite(tmp_path / "0.tif", frames[0])
    with pytest.raises(InputError, match=r"1\.tif: It holds several pages"):
        jbhc.load(tmp_path, **stated)
