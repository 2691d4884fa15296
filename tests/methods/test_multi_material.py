import numpy as np
import pytest
from scipy import ndimage

import jbhc
from jbhc import DirectRadon, Geometry, Grid, InputError, metrics, physics
from jbhc._segmentation.levels import find_materials
from jbhc._segmentation.shares import isodata, material_shares
from jbhc.physics import Ellipsoid, Phantom

SPECTRUM = physics.tube_spectrum(95, {"Al": 3})


def water_with_pins(size):
    phantom = Phantom().add(Ellipsoid(0, 0, 80), "water").add(Ellipsoid(0, 48, 12), "water", 0.04)
    for x in (-38, 38):
        phantom = phantom.insert(Ellipsoid(x, 0, 17), "Al", "water")
    geometry = Geometry(np.arange(size) * 180 / size, size, 180 / size)
    raw = physics.simulate(phantom, geometry, SPECTRUM)
    precorrected = raw.changed(sinogram=physics.water_precorrection(SPECTRUM)(raw.sinogram))
    return raw, precorrected, phantom.fractions(Grid(size, 180 / size))


@pytest.fixture(scope="module")
def pins():
    return water_with_pins(128)


def water_unevenness(image, fractions):
    return metrics.unevenness(image, np.abs(fractions[0] - 1) < 1e-6)


@pytest.mark.parametrize(
    ("method", "raw", "options"),
    [
        ("ebhc", False, {}),
        ("mbir-bhc", False, {"precorrected": True}),
        ("mbir-bhc", True, {"spectrum": SPECTRUM, "order": 3}),
        ("mbir-bhc", True, {}),
        ("krumm", True, {}),
        ("krumm", True, {"downsample": 2, "materials": 2}),
    ],
)
@pytest.mark.slow
def test_streaks_go_and_the_faint_patch_stays(pins, method, raw, options):
    result = jbhc.correct(pins[0 if raw else 1], method, **options)
    assert (result.status, result.warnings) == ("converged", [])
    assert water_unevenness(result.image, pins[2]) < 0.4 * water_unevenness(result.uncorrected, pins[2])
    distance = np.hypot(result.grid.x(), result.grid.y() - 48)
    contrast = result.image[distance < 9].mean() / result.image[(distance > 15) & (distance < 20)].mean() - 1
    assert contrast == pytest.approx(0.04, abs=0.015)
    dense = ndimage.binary_erosion(pins[2][1] > 0.99)
    assert result.image[dense].mean() > 0.95 * result.uncorrected[dense].mean()
    if method == "mbir-bhc":
        total = result.history["total"]
        assert np.all(np.diff(total) <= 1e-6 * total[:-1]) and result.image.min() >= 0
        assert result.labels[dense].all() and not result.labels[pins[2][1] == 0].any()


@pytest.mark.slow
def test_mbir_keeps_the_level_and_lowers_the_noise(pins):
    noise = np.random.default_rng(0).normal(size=pins[1].sinogram.shape) * np.exp(pins[1].sinogram / 2) / 300
    result = jbhc.correct(pins[1].changed(sinogram=pins[1].sinogram + noise), "mbir")
    assert result.image[85:100, 50:78].std() < 0.8 * result.uncorrected[85:100, 50:78].std()
    assert result.image[85:100, 50:78].mean() == pytest.approx(result.uncorrected[85:100, 50:78].mean(), rel=0.02)


@pytest.mark.slow
def test_both_solvers_reach_the_same_minimum(monkeypatch):
    """The pins fill whole pixels, so that the labels, which have many local minima, have one clear best."""
    phantom, square = Phantom().add(Ellipsoid(0, 0, 72, 60), "water"), np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    for centre in ([-35, 0], [30, 15]):
        phantom = phantom.insert(physics.Polygon(15 * square + centre), "Al", "water")
    scan = physics.simulate(phantom, Geometry(np.arange(48) * 3.75, 32, 5.0), SPECTRUM)
    monkeypatch.setattr("jbhc._methods.base.fastest_operator", DirectRadon)  # coordinate descent's operator, for both
    options = {"spectrum": SPECTRUM, "threshold": 0.05, "strength": 0.1, "tolerance": 1e-5}
    fast, paper = (jbhc.correct(scan, "mbir-bhc", solver=solver, **options) for solver in ("fast", "icd"))
    assert fast.history["total"][-1] == pytest.approx(paper.history["total"][-1], rel=0.01)
    assert np.linalg.norm(fast.image - paper.image) < 0.01 * np.linalg.norm(paper.image)
    np.testing.assert_array_equal(fast.labels, paper.labels)


@pytest.mark.parametrize("beam", [{}, {"source_to_axis": 20, "source_to_detector": 30}])
def test_a_column_is_the_projection_of_one_pixel(beam):
    rng = np.random.default_rng(0)
    radon = DirectRadon(Geometry(rng.uniform(0, 360, 20), 25, 0.5, axis_column=9.3, **beam), Grid(12, 1.0))
    for y, x in rng.integers(12, size=(4, 2)):
        rays, lengths = radon.columns(radon.reach())(y, x)
        pixel = np.zeros((12, 12))
        pixel[y, x] = 1
        np.testing.assert_allclose(np.bincount(rays, lengths, 500), radon(pixel).ravel(), atol=1e-5)


@pytest.mark.parametrize("method", ["ebhc", "mbir-bhc"])
@pytest.mark.slow
def test_a_threshold_above_everything_is_reported(pins, method):
    assert "one material" in " ".join(jbhc.correct(pins[0], method, threshold=5.0).warnings)


def test_water_precorrection_gives_lengths_and_zero_hounsfield():
    wedge, water = physics.Wedge.simulated("water", SPECTRUM, [20, 100, 250]), SPECTRUM.mean_attenuation("water")
    measured = physics.water_precorrection(SPECTRUM)(wedge.attenuation) / wedge.thickness_mm
    np.testing.assert_allclose(metrics.hounsfield(measured, water), 0, atol=8)
    np.testing.assert_allclose(metrics.hounsfield([0, 1.8 * water], water), [-1000, 800])


def test_materials_are_counted_through_cupping_and_edges_are_not_a_material():
    grid = Grid(200, 1.0)
    phantom = (
        Phantom().add(Ellipsoid(-45, 0, 35), "Al").add(Ellipsoid(45, 30, 25), "Fe").add(Ellipsoid(45, -45, 20), "C")
    )
    truth = phantom.fractions(grid)[[2, 0, 1]]
    image = ndimage.gaussian_filter(np.tensordot([0.1, 0.4, 1.0], truth, 1), 0.8)
    cupped = image * (1 - 0.25 * np.exp(-((grid.x() + 45) ** 2 + grid.y() ** 2) / 800))
    assert len(find_materials(cupped).levels) == 3 and len(find_materials(cupped, 2).levels) == 2
    shares = material_shares(image, np.array([0.1, 0.4, 1.0]))
    np.testing.assert_allclose(shares.sum((1, 2)), truth.sum((1, 2)), rtol=0.02)
    assert not shares[:2, truth[2] > 0].any()
    with pytest.raises(InputError, match="number of materials"):
        find_materials(image, 0)


def test_isodata_finds_the_means_of_three_classes():
    values = np.random.default_rng(0).normal(np.repeat([0, 1, 3], [5000, 2000, 300]), 0.1)
    levels, counts = isodata(values, np.array([-0.2, 0.6, 2]))
    np.testing.assert_allclose(levels, [0, 1, 3], atol=0.02)
    np.testing.assert_allclose(counts, [5000, 2000, 300], atol=1)


def test_ebhc_does_not_trade_streaks_for_less_noise(pins):
    clean = pins[1]
    noise = np.random.default_rng(0).normal(size=clean.sinogram.shape) * np.exp(clean.sinogram / 2) / 500
    quiet, noisy = (jbhc.correct(clean.changed(sinogram=clean.sinogram + n), "ebhc").details for n in (0, noise))
    assert noisy["c11"] == pytest.approx(quiet["c11"], rel=0.5)


@pytest.mark.slow
def test_krumm_on_a_part_taller_than_the_cone():
    phantom = Phantom().add(Ellipsoid(0, 0, 20), "Al").insert(Ellipsoid(8, 0, 5), "Fe", "Al")
    geometry = Geometry(np.arange(150) * 2.4, 96, 0.5, 200, 200, rows=6)
    result = jbhc.correct(physics.simulate(phantom, geometry, physics.tube_spectrum(160)), "krumm")
    assert result.details["materials"] == 2 and result.figures["after"]["unevenness"] < 1.5
