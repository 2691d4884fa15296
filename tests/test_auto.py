import json

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from scipy.io import loadmat

import jbhc
from jbhc import Geometry, Grid, check_derivatives, cli, metrics, models, physics
from jbhc.physics import Ellipsoid, Phantom

GEOMETRY, GRID = Geometry(np.arange(240) * 1.5, 200, 0.24, 150, 300), Grid(200, 0.12)
TUBE, LINE = physics.tube_spectrum(140, {"Al": 1}), physics.Spectrum([70.0], [1.0])


def scanned(phantom, spectrum=TUBE, counts=1e6):
    return physics.simulate(phantom, GEOMETRY, spectrum, open_beam_counts=counts, sub_rays=2)


def assembly(inserts):
    phantom = Phantom().add(Ellipsoid(0, 0, 11, 10), "pmma").add(Ellipsoid(0, -6.5, 1.6), "pmma", -0.08)
    for shape, material in zip(
        [Ellipsoid(-5, 0, 2.2), Ellipsoid(5, 1, 2), Ellipsoid(0, 6, 1.5)], inserts, strict=False
    ):
        phantom = phantom.insert(shape, material, "pmma")
    return phantom


def with_glare(scan):
    """A halo that the model does not have: exponential, and applied by SciPy."""
    kernel, signal = np.exp(-np.abs(np.arange(-150, 151)) / 14), np.exp(-scan.sinogram)
    return scan.changed(
        sinogram=-np.log(0.88 * signal + 0.12 * ndimage.convolve1d(signal, kernel / kernel.sum(), mode="nearest"))
    )


@pytest.mark.parametrize("inserts", [["Al", "Al"], ["Ti", "Al", "Cu"]])
def test_inserts_in_plastic_are_counted_and_their_streaks_removed(inserts):
    phantom = assembly(inserts)
    result = jbhc.correct(scanned(phantom, physics.tube_spectrum(160, {"Cu": 0.2}), None))
    host = np.abs(phantom.fractions(GRID)[0] - 1) < 1e-6
    assert (result.status, result.details["materials"]) == ("converged", 1 + len(set(inserts)))
    assert metrics.unevenness(result.image, host) < 0.4 * metrics.unevenness(result.uncorrected, host)
    distance = np.hypot(GRID.x(), GRID.y() + 6.5)
    contrast = result.image[distance < 1.2].mean() / result.image[(distance > 2) & (distance < 2.6)].mean() - 1
    assert contrast == pytest.approx(-0.08, abs=0.015)
    predicted = result.model(phantom.lengths(GEOMETRY)[np.argsort([m.attenuation(70.0) for m in phantom.materials])])
    assert np.linalg.norm(predicted - result.scan.sinogram) < 0.04 * np.linalg.norm(predicted)


def test_glare_is_found_where_it_is_and_can_be_applied_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    phantom = physics.casting(10, "Al")
    clean, body = scanned(phantom), phantom.fractions(GRID)[0] > 0.99
    plain, glared = jbhc.correct(clean), jbhc.correct(with_glare(clean))
    assert (plain.details["model"], glared.details["model"]) == ("one material", "one material and glare")
    assert glared.details["glare_percent"] == pytest.approx(12, abs=4) and abs(metrics.cupping(glared.image, body)) < 1
    sharpness = [np.abs(np.diff(result.image)).max() / np.median(result.image[body]) for result in (plain, glared)]
    assert sharpness[1] < 1.1 * sharpness[0]
    jbhc.save(glared, "first")
    jbhc.save(with_glare(clean), "scan.npz")
    assert cli.main(["apply", "first", "scan.npz", "-o", "again"]) == 0
    np.testing.assert_allclose(tifffile.imread("again/image.tif"), glared.image, atol=1e-4)
    assert "one material and glare" in (tmp_path / "first/report.html").read_text()


def graded():
    phantom = physics.casting(10, "Al")
    for radius in np.linspace(0.6, 3.2, 8):
        phantom = phantom.add(Ellipsoid(-3.6, 0, radius), "Al", -0.02)
    return phantom


@pytest.mark.parametrize("kind", ["monochromatic", "graded", "two materials", "already corrected"])
def test_a_scan_without_hardening_comes_back_unchanged(kind):
    phantom = {"graded": graded(), "two materials": assembly(["Al", "Al"])}.get(kind, physics.casting(10, "Al"))
    scan = scanned(phantom, TUBE if kind == "already corrected" else LINE)
    if kind == "already corrected":
        scan = scan.changed(sinogram=jbhc.correct(scan, "known-spectrum", spectrum=TUBE, material="Al").corrected)
    result = jbhc.correct(scan)
    assert result.details["model"] == "no correction"
    np.testing.assert_array_equal(result.image, result.uncorrected)


def test_a_graded_core_survives_real_hardening():
    scan = scanned(graded())
    blind, known = jbhc.correct(scan), jbhc.correct(scan, "known-spectrum", spectrum=TUBE, material="Al")
    core, body = np.hypot(GRID.x() + 3.6, GRID.y()) < 1.5, graded().fractions(GRID)[0] > 0.999
    dips = [1 - result.image[core].mean() / result.image[body].mean() for result in (blind, known)]
    assert dips[0] == pytest.approx(dips[1], rel=0.1)


@pytest.mark.parametrize(
    ("phantom", "counts", "views", "words"),
    [
        (Phantom().add(Ellipsoid(0, 0, 10), "Al"), 1e6, 240, "assumed and not measured"),
        (physics.casting(10, "Fe"), 1500, 240, "starved"),
        (physics.casting(10, "Al"), 1e6, 15, "mac-tv"),
    ],
    ids=["symmetric", "starved", "few views"],
)
def test_it_says_when_it_cannot_be_trusted(phantom, counts, views, words):
    geometry = GEOMETRY.replace(angles_deg=np.arange(views) * 360 / views)
    result = jbhc.correct(physics.simulate(phantom, geometry, TUBE, open_beam_counts=counts, sub_rays=1))
    assert words in " ".join(result.warnings) and result.details["noise_amplification"] > 0.9


def test_a_wrong_number_of_materials_is_reported_as_a_poor_fit():
    result = jbhc.correct(scanned(assembly(["Fe", "Al"])), materials=1)
    assert result.details["materials"] == 1 and "fit is poor" in " ".join(result.warnings)
    assert result.glare is None  # nearly all of the signal, as glare, can stand in for the missing material


def test_a_measured_scan_with_glare(data):
    sinogram = loadmat(data / "iowa-state/casting.2.225.mat")["data"].T
    result = jbhc.correct(
        jbhc.Scan(sinogram, Geometry(-np.arange(360), sinogram.shape[1], 0.2, 869.6, 1739.2)), size=400
    )
    assert result.glare and abs(result.figures["after"]["cupping"]) < 4 < 15 < result.figures["before"]["cupping"]


def test_shared_spectrum_is_the_photon_energy_model_of_two_basis_functions():
    rng = np.random.default_rng(0)
    spectrum, curve, paths = rng.dirichlet(np.ones(5)), rng.uniform(0.1, 3, 5), rng.uniform(0, 4, (2, 6))
    mu = np.array([0.2 + 0.1 * curve, 0.3 + 1.5 * curve])
    strengths = mu @ spectrum
    got = models.shared_spectrum(paths, spectrum, curve, strengths, 1 - np.array([0.2, 0.3]) / strengths)
    np.testing.assert_allclose(got, -np.log(np.exp(-paths.T @ mu) @ spectrum), rtol=1e-5)


@pytest.mark.parametrize("shape", [(3, 40), (2, 20, 30)])
def test_glare_is_scipys_gaussian_and_removing_it_is_the_inverse(shape):
    primary, glare = np.random.default_rng(0).uniform(0, 3, shape), models.Glare([0.1], [3.0])
    measured = np.asarray(glare(primary))
    halo = ndimage.gaussian_filter(np.exp(-measured), 3, axes=range(1, len(shape)), truncate=6)
    np.testing.assert_allclose(np.exp(-measured), 0.9 * np.exp(-primary) + 0.1 * halo, atol=1e-5)
    np.testing.assert_allclose(glare.remove(measured), primary, atol=1e-4)
    assert check_derivatives(lambda glare: glare.remove(measured).sum(), glare).ok


def test_compare_writes_one_page_and_lists_a_method_that_refuses(casting, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jbhc.save(casting[0], "scan.npz")
    command = ["compare", "scan.npz", "-o", "out", "--methods"]
    assert cli.main([*command, "fbp,magic"]) == 2 and cli.main([*command, "fbp", "--order", "3"]) == 2
    assert (
        cli.main([*command, "fbp,lifton,known-spectrum", "--spectrum", "gamma", "--material", "Fe", "--order", "99"])
        == 0
    )
    record = json.loads((tmp_path / "out/comparison.json").read_text())
    cupping = [method["figures"]["cupping"] for method in record["methods"].values()]
    assert cupping[0] > 15 > 2 > abs(cupping[1]) and list(record["refused"]) == ["lifton"]
    assert "lifton was not run" in capsys.readouterr().err and tifffile.imread("out/fbp.tif").shape == (128, 128)
    assert (tmp_path / "out/report.html").read_text().count("<img") == 3
