"""Kinds of input that break CT programs, each through `correct` and against the clean scan's image."""

import json

import numpy as np
import pytest

import jbhc
from jbhc import Geometry, Grid, InputError, Scan, metrics, physics, prepare
from jbhc.physics import Ellipsoid
from jbhc.prepare import Preparation, prepared
from jbhc.prepare.flat_field import clipping_level

GEOMETRY = Geometry(np.arange(180) * 2.0, 128, 0.17, 40, 80)
GRID = Grid(128, 0.085)
SHAPES = Ellipsoid(0.3, 0, 4, 3.2, 20), Ellipsoid(1.5, 0.8, 0.9)
INSIDE = np.hypot(GRID.x() + 1.2, GRID.y() + 0.5) < 1.5


def chords(geometry=GEOMETRY):
    return (0.2 * sum(shape.chords(geometry) for shape in SHAPES)).reshape(geometry.shape).astype(np.float32)


CLEAN = chords()
NOISE = np.random.default_rng(0).normal(0, 0.004, CLEAN.shape).astype(np.float32)


def corrected(sinogram, geometry=GEOMETRY, **steps):
    return jbhc.correct(Scan(sinogram, geometry), "fbp", preparation=Preparation(**steps))


def error(result, sinogram=CLEAN):
    """The greatest difference from the clean scan's image, as a share of the material's level."""
    return np.abs(result.image - jbhc.fbp(sinogram, GEOMETRY)).max() / 0.2


def test_noise_below_zero_in_air_is_kept_and_nothing_is_repaired():
    result = corrected(CLEAN + 10 * NOISE)
    air = result.corrected[:, :8]
    assert np.mean(air < 0) == pytest.approx(0.5, abs=0.05) and abs(air.mean()) < 3e-3
    assert result.warnings == [] and (result.scan.steps["bad_pixels"], result.scan.steps["air_drift"]) == (0, 0)


def test_counts_below_dark_do_not_wrap_around():
    counts = np.array([90, 100, 101, 600, 1100, 65535, 700], np.uint16)
    flat = np.array([1100] * 6 + [100], np.uint16)
    expected = [np.inf, np.inf, np.log(1000), np.log(2), 0, -np.inf, np.nan]
    np.testing.assert_allclose(prepare.flat_field(counts, flat, np.uint16(100), saturation=65535), expected, rtol=1e-6)


def test_rays_that_were_not_measured_are_counted_and_repaired(tmp_path):
    flat, counts = np.full(128, 40100.0), np.rint(100 + 4e4 * np.exp(-CLEAN)).astype(np.uint16)
    counts[3, 40], counts[50, 60:63], counts[9, 70], flat[52] = 90, 100, 65535, 100
    np.save(tmp_path / "a.npy", counts)
    beam = {"source_to_axis_mm": 40, "source_to_detector_mm": 80, "detector_pitch_mm": 0.17, "angle_step_deg": 2}
    result = jbhc.correct(jbhc.load(tmp_path / "a.npy", flat=flat, dark=100, **beam), "fbp")
    assert (result.scan.steps["unmeasured_rays"], result.scan.steps["saturated_rays"]) == (184, 1)
    assert "184 rays" in result.warnings[0] and error(result) < 0.03


def test_saturated_air_is_air():
    result = corrected(np.where(CLEAN > 0, CLEAN, -np.inf))
    assert error(result) < 1e-4 and "saturated" in result.warnings[0] and "trusted" in result.warnings[0]


def test_counts_that_are_clipped_below_their_types_limit_are_saturated():
    counts = np.random.default_rng(0).poisson(2e4 * np.exp(-CLEAN))
    levels = [clipping_level(values) for values in (counts, np.minimum(counts, 16383), np.rint(2e4 * np.exp(-CLEAN)))]
    assert levels == [np.inf, 16383, np.inf]


@pytest.mark.parametrize("change", [{"axis_column": 58}, {"angles_deg": np.arange(180) * 4.0}], ids=["axis", "angles"])
def test_a_wrong_geometry_gets_a_warning(change):
    sinogram = Ellipsoid(2, 1, 2, 1).chords(GEOMETRY)
    assert (
        corrected(sinogram).warnings == [] and "disagree" in corrected(sinogram, GEOMETRY.replace(**change)).warnings[0]
    )


@pytest.mark.parametrize("value", [0.0, 6.0, None], ids=["stuck bright", "stuck dark", "weak"])
@pytest.mark.parametrize("columns", [[45], [63], [80, 81]])
def test_dead_and_hot_pixels_are_found(value, columns):
    sinogram = CLEAN + NOISE
    sinogram[:, columns] = sinogram[:, columns] + 0.5 if value is None else value
    if columns == [63] and value is None:  # on the axis this is just what a wire would give, so it stays
        assert not prepare.find_defects(sinogram, 63.5).any()
        return
    assert np.flatnonzero(prepare.find_defects(sinogram, 63.5)).tolist() == columns
    assert error(corrected(sinogram), CLEAN + NOISE) < 0.12
    assert error(corrected(sinogram, bad_pixels=False, find_rings=False)) > 1


@pytest.mark.parametrize("seed", range(4))
def test_clean_scans_of_any_coarseness_are_left_alone(seed):
    rng = np.random.default_rng(seed)
    for _ in range(25):
        columns, views = rng.integers(24, 100), rng.integers(30, 120)
        geometry = Geometry(np.arange(views) * 360 / views, columns, 10 / columns)
        body = Ellipsoid(0, 0, 5 - 10 / columns * rng.uniform(0.6, 4), rng.uniform(2, 4))
        pin = Ellipsoid(*rng.uniform(-1.5, 1.5, 2), rng.uniform(0.2, 0.6))
        sinogram = (0.3 * body.chords(geometry) + pin.chords(geometry))[:, 0]
        sinogram = sinogram + rng.choice([0, 0.003]) * rng.normal(size=sinogram.shape)
        assert np.abs(prepared(Scan(sinogram, geometry)).sinogram - sinogram).max() < 0.01, (columns, views)


def test_a_centred_thin_tube_is_no_defect():
    tube = Ellipsoid(0, 0, 3.05).chords(GEOMETRY) - Ellipsoid(0, 0, 3).chords(GEOMETRY)
    assert not prepare.find_defects(2 * tube[:, 0] + NOISE, 63.5).any()


@pytest.mark.parametrize("level", [0.0, 7.0, np.inf], ids=["part out", "beam off", "at dark"])
def test_blank_frames_are_filled_from_their_neighbours(level):
    sinogram = CLEAN + NOISE
    sinogram[[0, 77, 78]] = level + NOISE[:3]
    result = corrected(sinogram)
    assert result.scan.steps["blank_frames"] == [0, 77, 78] and error(result, CLEAN + NOISE) < 0.06
    assert prepare.find_blank_frames(sinogram, GEOMETRY.angles_deg).tolist() == [0, 77, 78]


def test_a_dead_row_of_a_volume_is_taken_from_the_next():
    geometry = GEOMETRY.replace(rows=5, mid_row=2)
    sinogram = chords(geometry)
    sinogram[:, 3] = np.nan
    np.testing.assert_allclose(prepared(Scan(sinogram, geometry)).sinogram, chords(geometry), atol=1e-3)


@pytest.mark.parametrize("kind", ["steady", "fading", "flickering"])
def test_air_at_029_and_its_drift_are_removed_and_reported(kind):
    drift = {"steady": 0, "fading": np.linspace(-0.05, 0.05, 180), "flickering": NOISE[:, 0] * 12}[kind]
    sinogram = CLEAN + NOISE + np.reshape(0.29 + drift, (-1, 1))
    scan = prepared(Scan(sinogram, GEOMETRY))
    assert np.abs((scan.sinogram - CLEAN).mean(1)).max() < 0.008
    assert scan.steps["air_level"] == pytest.approx(0.29 + np.mean(drift), abs=1e-3)
    assert scan.steps["air_drift"] == pytest.approx(np.ptp(drift), abs=0.01) and "Air read 0.2" in scan.notes[-1]
    assert prepared(Scan(sinogram, GEOMETRY), Preparation(drift=False)).steps["air_drift"] == 0
    np.testing.assert_allclose(prepared(Scan(sinogram, GEOMETRY), Preparation(air=False)).sinogram, sinogram, atol=1e-6)


def test_rings_are_suppressed_on_request():
    rng = np.random.default_rng(1)
    stripes = rng.normal(0, 0.03, 128) * (rng.random(128) < 0.15)
    with_rings, without = (
        corrected(CLEAN + stripes, rings=rings, find_rings=False).image - jbhc.fbp(CLEAN, GEOMETRY)
        for rings in (False, True)
    )
    assert without[GRID.disc(2.8)].std() < 0.3 * with_rings[GRID.disc(2.8)].std()
    np.testing.assert_allclose(
        prepare.suppress_rings(CLEAN + stripes), corrected(CLEAN + stripes, rings=True, air=False).corrected, atol=1e-5
    )


@pytest.mark.parametrize("rows", [1, 4])
def test_a_part_wider_than_the_detector_is_padded_and_not_fitted(rows):
    geometry = Geometry(np.arange(180) * 2.0, 128, 0.17, 40, 80, rows=rows)
    scan = Scan(0.05 * Ellipsoid(0.3, 0, 7.5, 7).chords(geometry), geometry)
    result, unpadded = jbhc.correct(scan), jbhc.correct(scan, "fbp", preparation=Preparation(truncation=False))
    rim, core = GRID.disc(5.2) & ~GRID.disc(4.8), GRID.disc(2)
    assert [result.planes["after"][part].mean() for part in (rim, core)] == pytest.approx([0.05, 0.05], rel=0.06)
    assert unpadded.planes["after"][rim].mean() > 0.09
    assert result.details["model"] == "no correction" and "wider than the field" in result.warnings[0]
    assert result.scan.steps["air_level"] is None and result.corrected.shape == geometry.shape


def test_a_part_that_overhangs_in_some_views_keeps_its_air_level():
    sinogram = 0.1 * Ellipsoid(0, 0, 6.5, 2.5).chords(GEOMETRY)[:, 0] + NOISE
    scan = prepared(Scan(sinogram + 0.29, GEOMETRY))
    assert scan.steps["truncated"] and np.abs(scan.sinogram - sinogram).max() < 0.003


def test_degrees_converted_once_too_often_and_nan_angles_name_the_unit():
    for step in (2, 0.5):
        warnings = corrected(CLEAN, GEOMETRY.replace(angles_deg=np.degrees(np.arange(180) * step))).warnings
        assert "radians" in " ".join(warnings)
    with pytest.raises(InputError, match=r"NaN.*degrees"):
        GEOMETRY.replace(angles_deg=[0, np.nan])


def test_a_closing_frame_and_any_order_give_the_plain_image():
    shuffled = np.random.default_rng(0).permutation(180)
    for angles, keep in [(np.arange(181) * 2.0, True), (np.arange(181) * 2.0, False), (shuffled * 2.0, True)]:
        geometry = GEOMETRY.replace(angles_deg=angles)
        result = corrected(chords(geometry), geometry, closing_frame=keep)
        assert error(result) < 1e-4 and len(result.corrected) == len(angles) - (not keep)
    golden = GEOMETRY.replace(angles_deg=np.arange(180) * 137.508)
    result = corrected(chords(golden), golden)
    assert result.warnings == [] and result.image[INSIDE].mean() == pytest.approx(0.2, rel=0.002)
    assert result.image[INSIDE].std() < 0.004


def test_135_degrees_get_a_warning_and_no_huge_weights():
    geometry = Geometry(np.arange(180) * 0.75, 128, 0.085)
    assert "missing wedge of 45" in corrected(chords(geometry), geometry).warnings[0]
    np.testing.assert_allclose(prepare.ray_weights(geometry), np.radians(0.75))


@pytest.mark.parametrize(
    "steps",
    [{}, {"bin": 3}, {"bin": 2, "columns": slice(7, 125), "rows": slice(3, 24)}],
    ids=["whole", "binned", "cropped"],
)
def test_a_bead_keeps_its_place_with_the_axis_unstated(tmp_path, steps):
    geometry = GEOMETRY.replace(rows=41, mid_row=20, axis_column=69)
    sinogram = Ellipsoid(2, -1, 0.5, z=0.7, c=0.5).chords(geometry)
    np.savez(
        tmp_path / "a.npz",
        sinogram=sinogram,
        angles_deg=geometry.angles_deg,
        detector_pitch_mm=0.17,
        source_to_axis_mm=40,
        source_to_detector_mm=80,
    )
    scan = jbhc.load(tmp_path / "a.npz")
    ready, grid = prepared(scan, Preparation(**steps)), Grid(64, 0.1, 32)
    bead = np.maximum(jbhc.fbp(ready.sinogram, ready.geometry, grid) - 0.3, 0)
    assert scan.geometry.axis_column == pytest.approx(69, abs=0.25)
    place = [np.sum(bead * axis) / bead.sum() for axis in (grid.x(), grid.y(), grid.z()[:, None, None])]
    assert place == pytest.approx([2, -1, 0.7], abs=0.02)


def test_the_axis_of_a_truncated_half_turn_is_found(tmp_path):
    geometry, rng = Geometry(np.arange(360) / 2, 128, 0.085, axis_column=69), np.random.default_rng(0)
    shapes = [Ellipsoid(0, 0, 9), *(Ellipsoid(*rng.uniform(-5, 5, 2), rng.uniform(0.2, 0.6)) for _ in range(25))]
    np.save(tmp_path / "a.npy", 0.1 * sum(shape.chords(geometry) for shape in shapes))
    scan = jbhc.load(tmp_path / "a.npy", angular_range_deg=180, detector_pitch_mm=0.085)
    assert scan.geometry.axis_column == pytest.approx(69, abs=0.25)


@pytest.mark.parametrize("angles", [np.arange(180) * 2.0, np.arange(180) * 1.2], ids=["full", "short"])
def test_the_sense_of_rotation_comes_from_the_data(angles):
    true = GEOMETRY.replace(angles_deg=angles, axis_column=66)
    senses = [prepare.find_sense(chords(true) + NOISE, GEOMETRY.replace(angles_deg=sign * angles)) for sign in (1, -1)]
    assert senses == [1, -1]
    assert prepare.find_sense(Ellipsoid(0, 0, 3).chords(true)[:, 0] + NOISE, true) is None


def test_swapped_axes_are_refused_where_the_shape_cannot_tell():
    square = Geometry(np.arange(48) * 7.5, 48, 0.45, 40, 80, rows=48)
    ball = Ellipsoid(1.5, 0, 2.5, z=1, c=2).chords(square)
    for order in [(0, 2, 1), (1, 0, 2), (2, 1, 0)]:
        with pytest.raises(InputError, match="swapped"):
            corrected(ball.transpose(order), square)
    with pytest.raises(InputError, match="swapped"):
        corrected(chords(square).transpose(1, 0, 2), square)  # a part that is taller than the detector
    with pytest.raises(InputError, match="swapped"):
        corrected(ball[:, 20].T, square.replace(rows=1))


@pytest.mark.slow
def test_steel_in_plastic_given_to_a_single_material_method_is_reported():
    phantom, spectrum = physics.Phantom().add(Ellipsoid(0, 0, 4.5), "pmma"), physics.tube_spectrum(120)
    for x in (-2, 2):
        phantom = phantom.insert(Ellipsoid(x, 0.5, 0.7), "Fe", "pmma")
    scan = physics.simulate(phantom, GEOMETRY, spectrum)
    for method, options in [("mac", {}), ("known-spectrum", {"spectrum": spectrum, "material": "Fe"})]:
        warning = jbhc.correct(scan, method, **options).warnings[-1]
        assert "residual" in warning and "Try auto" in warning


@pytest.mark.parametrize("name", ["=1+1", "<b>x<b>"])
def test_names_stay_text(casting, tmp_path, name):
    wedge = physics.Wedge(np.array([1.0, 3, 9]), np.array([0.9, 2.1, 4.5]), name)
    result = jbhc.correct(casting[0].changed(name=name), "lifton", wedge=wedge)
    jbhc.save(result, tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text()
    assert name.replace("<b>", "&lt;b&gt;") in page and "<b>x" not in page
    assert json.loads((tmp_path / "out/result.json").read_text())["scan"]["name"] == name
    assert [name in path.read_text() for path in (tmp_path / "out").glob("*.csv")] == [False, False]
    assert metrics.cupping(result.image) < metrics.cupping(result.uncorrected)
