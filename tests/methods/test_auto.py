import json
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from scipy.io import loadmat

import jbhc
from jbhc import Geometry, Grid, cli, metrics, physics
from jbhc._methods.auto import method, rounds
from jbhc._radon.fbp.filtering import ViewFilter
from jbhc.physics import Ellipsoid, Phantom

GEOMETRY, GRID = Geometry(np.arange(240) * 1.5, 200, 0.24, 150, 300), Grid(200, 0.12)
TUBE, LINE = physics.tube_spectrum(140, {"Al": 1}), physics.Spectrum([70.0], [1.0])
SLOW = pytest.mark.slow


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


def with_scatter(scan):
    """3% of the open beam, spread by a kernel that the model does not have."""
    kernel, source = np.exp(-np.abs(np.arange(-200, 201)) / 30), scan.sinogram * np.exp(1 - scan.sinogram)
    stray = 0.03 * ndimage.convolve1d(source, kernel / kernel.sum(), mode="constant")
    return scan.changed(sinogram=-np.log(np.exp(-scan.sinogram) + stray))


def artifact(image, phantom):
    """What no mix of the materials' own images explains, over the grey of the first; and each material's grey."""
    chords = np.mean([phantom.lengths(GEOMETRY.replace(axis_column=99.5 + shift)) for shift in (-0.25, 0.25)], 0)
    *twins, smooth = ndimage.gaussian_filter([*jbhc.fbp(chords, GEOMETRY, GRID), image], 2, axes=(1, 2))
    columns = np.array([*twins, ndimage.laplace(smooth)])[:, GRID.disc(11.5)].T
    greys, (squares,), *_ = np.linalg.lstsq(columns, smooth[GRID.disc(11.5)])
    return np.sqrt(squares / len(columns)) / greys[0], greys[:-1]


def share_left(result, phantom):
    return artifact(result.image, phantom)[0] / artifact(result.uncorrected, phantom)[0]


@pytest.mark.slow
@pytest.mark.parametrize("inserts", [[], ["Al", "Al"]])
def test_binning_changes_neither_the_model_nor_the_metrics(inserts):
    scan = scanned(assembly(inserts))
    whole, binned = (jbhc.correct(scan, preparation=jbhc.prepare.Preparation(bin=factor)) for factor in (1, 2))
    assert (binned.verdict, binned.details["model"]) == (whole.verdict, whole.details["model"])
    for stage, values in whole.figures.items():
        assert binned.figures[stage] == pytest.approx(values, rel=0.15, abs=0.5)


@pytest.mark.parametrize("inserts", [["Al", "Al"], ["Ti", "Al", "Cu"]])
@pytest.mark.slow
def test_streaks_between_inserts_go_and_a_faint_patch_stays(inserts):
    phantom = assembly(inserts)
    result = jbhc.correct(scanned(phantom, physics.tube_spectrum(160, {"Cu": 0.2}), None))
    assert (result.status, result.verdict) == ("converged", "corrected")
    distance = np.hypot(GRID.x(), GRID.y() + 6.5)
    contrast = result.image[distance < 1.2].mean() / result.image[(distance > 2) & (distance < 2.6)].mean() - 1
    assert contrast == pytest.approx(-0.08, abs=0.015)
    if result.details["materials"] == len(phantom.materials):
        rising = np.argsort([material.attenuation(70.0) for material in phantom.materials])
        predicted = result.model(phantom.lengths(GEOMETRY)[rising])
        assert np.linalg.norm(predicted - result.scan.sinogram) < 0.04 * np.linalg.norm(predicted)
    else:
        assert len(set(inserts)) > 1  # a small insert need not be listed
    assert share_left(result, phantom) < 0.15


def sleeved():
    rock = Phantom().add(Ellipsoid(0.5, 0, 9), "SiO2:2.3").add(Ellipsoid(3, 2, 1.2), "SiO2:2.3", -1)
    return rock.add(Ellipsoid(0.5, 0, 10.5), "Ti").add(Ellipsoid(0.5, 0, 9), "Ti", -1)


def pinned():
    """The streaks between the pins are brighter than the plastic, and would fade if the fit dimmed it."""
    phantom = Phantom().add(Ellipsoid(0, 0, 11, 7, 11), "pmma")
    for place in [complex(x, y) * np.exp(0.19j) + 0.3 for x in (-6, -2, 2, 6) for y in (-2, 2)]:
        phantom = phantom.insert(Ellipsoid(place.real, place.imag, 0.6), "Cu", "pmma")
    return phantom


def close_greys():
    phantom = Phantom().add(Ellipsoid(0, 0, 11, 10), "Al")
    for x, y, material in [(-5, 1, "CaCO3:2.4"), (4, 4, "SiO2:2.4"), (3, -5, "CaCO3:2.4")]:
        phantom = phantom.insert(Ellipsoid(x, y, 3.2, 2.6), material, "Al")
    return phantom


def foiled():
    """The foil is half a pixel thick. Told the true spectrum and chords, a correction ray by ray still leaves 30 to 37%
    of the artifact, as partial volume. So the bound of a quarter, which the other parts keep to, is wrong for it.
    """
    phantom = Phantom().add(Ellipsoid(0, 0, 11, 9), "pmma")
    return phantom.add(Ellipsoid(1, 0, 7.06, 5.06), "Cu").add(Ellipsoid(1, 0, 7, 5), "Cu", -1)


def separate():
    return Phantom().add(Ellipsoid(-5, 2, 5, 4), "Al").add(Ellipsoid(6, 3, 3), "Fe").add(Ellipsoid(2, -6, 4), "pmma")


@pytest.mark.parametrize("kind", [sleeved, pinned, close_greys, foiled, separate], ids=lambda kind: kind.__name__)
@pytest.mark.slow
def test_no_material_is_lost_whatever_the_part(kind):
    phantom = kind()
    result = jbhc.correct(scanned(phantom, counts=None))
    left = share_left(result, phantom)
    assert result.verdict != "unchanged" and left < 0.25 + 0.25 * (kind is foiled)
    assert result.verdict == "partly corrected" or left < 0.25
    attenuation = np.array([material.attenuation(np.array([25.0, 140.0])) for material in phantom.materials])
    ratios, greys = attenuation / attenuation[0], artifact(result.image, phantom)[1]
    assert np.all(greys / greys[0] > 0.8 * ratios.min(1)) and np.all(greys / greys[0] < 1.2 * ratios.max(1))


@pytest.mark.slow
def test_scatter_is_fitted_beside_the_hardening_of_several_materials():
    phantom = assembly(["Al", "Ti"])
    result = jbhc.correct(with_scatter(scanned(phantom)))
    assert result.details["scatter_percent"] == pytest.approx(3, abs=1.5) and share_left(result, phantom) < 0.25


@pytest.fixture(scope="module")
def plain():
    return jbhc.correct(scanned(physics.casting(10, "Al")))


@pytest.mark.parametrize("stray", [with_glare, with_scatter])
@pytest.mark.slow
def test_stray_signal_is_found_where_it_is_and_can_be_applied_again(stray, plain, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    phantom = physics.casting(10, "Al")
    clean, body = scanned(phantom), phantom.fractions(GRID)[0] > 0.99
    veiled = jbhc.correct(stray(clean))
    assert plain.details["model"] == "one material" and abs(metrics.cupping(veiled.image, body)) < 1
    name, percent = ("glare", 12) if stray is with_glare else ("scatter", 3)
    assert veiled.details[f"{name}_percent"] == pytest.approx(percent, rel=0.5)
    sharpness = [np.abs(np.diff(result.image)).max() / np.median(result.image[body]) for result in (plain, veiled)]
    assert sharpness[1] < 1.1 * sharpness[0]
    jbhc.save(veiled, "first")
    jbhc.save(stray(clean), "scan.npz")
    assert cli.main(["apply", "first", "scan.npz", "-o", "again"]) == 0
    np.testing.assert_allclose(tifffile.imread("again/image.tif"), veiled.image, atol=1e-4)
    assert veiled.details["model"] in (tmp_path / "first/report.html").read_text()
    assert "Verdict: corrected" in capsys.readouterr().out


def graded():
    phantom = physics.casting(10, "Al")
    for radius in np.linspace(0.6, 3.2, 8):
        phantom = phantom.add(Ellipsoid(-3.6, 0, radius), "Al", -0.02)
    return phantom


@pytest.mark.parametrize(
    "kind",
    ["monochromatic", *(pytest.param(kind, marks=SLOW) for kind in ("graded", "two materials", "already corrected"))],
)
def test_a_scan_without_hardening_comes_back_unchanged(kind):
    phantom = {"graded": graded(), "two materials": assembly(["Al", "Al"])}.get(kind, physics.casting(10, "Al"))
    scan = scanned(phantom, TUBE if kind == "already corrected" else LINE)
    if kind == "already corrected":
        scan = scan.changed(sinogram=jbhc.correct(scan, "known-spectrum", spectrum=TUBE, material="Al").corrected)
    result = jbhc.correct(scan)
    assert result.verdict == "unchanged"
    np.testing.assert_array_equal(result.image, result.uncorrected)


@pytest.mark.slow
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
        pytest.param(physics.casting(10, "Fe"), 1500, 240, "starved", marks=SLOW),
        pytest.param(physics.casting(10, "Al"), 1e6, 15, "auto-tv", marks=SLOW),
    ],
    ids=["symmetric", "starved", "few views"],
)
def test_it_says_when_it_cannot_be_trusted(phantom, counts, views, words, monkeypatch):
    monkeypatch.setattr("jbhc._methods.auto.rounds._MOST_ROUNDS", 5)
    geometry = GEOMETRY.replace(angles_deg=np.arange(views) * 360 / views)
    result = jbhc.correct(physics.simulate(phantom, geometry, TUBE, open_beam_counts=counts, sub_rays=1))
    assert words in " ".join(result.warnings)
    assert (result.details["noise_amplification"] > 0.9) == (words != "starved")  # filled rays have lost their noise


@pytest.mark.slow
def test_a_hint_of_one_material_that_is_wrong_is_reported():
    result = jbhc.correct(scanned(assembly(["Fe", "Al"])), materials=1)
    assert result.verdict == "partly corrected" and "lighter material" in " ".join(result.warnings)


@pytest.mark.slow
def test_any_larger_hint_gives_the_very_same_image():
    scan = scanned(assembly(["Fe", "Al"]))
    first, second = (jbhc.correct(scan, materials=materials) for materials in (3, 50))
    assert first.verdict == "corrected"
    np.testing.assert_array_equal(first.image, second.image)


@pytest.mark.parametrize(("spoilt", "model"), [([None], "one material"), ([None, 1], "no correction")])
@pytest.mark.slow
def test_a_fit_that_does_harm_is_not_applied(spoilt, model, monkeypatch):
    def settled(start, improve, real=method.settled):
        estimate, is_settled = real(replace(start, materials=start.materials or 2), improve)
        if start.materials in spoilt:
            rays = np.sqrt(np.abs(estimate.job.measured))
            estimate = replace(estimate, sinogram=rays, image=estimate.job.reconstruct(rays))
        return estimate, is_settled

    monkeypatch.setattr(method, "settled", settled)
    monkeypatch.setattr("jbhc._methods.auto.rounds._MOST_ROUNDS", 2)
    result = jbhc.correct(scanned(physics.casting(10, "Al")))
    assert result.details["model"] == model and ("fit" in result.warnings[0])
    assert (result.verdict == "unchanged") == np.array_equal(result.image, result.uncorrected) == (1 in spoilt)


def test_the_verdict_is_on_the_last_line_in_the_record_and_first_in_the_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jbhc.save(scanned(assembly(["Al", "Ti"])), "scan.npz")
    assert cli.main(["correct", "scan.npz", "-o", "out"]) == 0
    record = json.loads((tmp_path / "out/result.json").read_text())
    assert record["verdict"] == "corrected" and capsys.readouterr().out.endswith("Verdict: corrected\n")
    assert record["model"]["kind"] == "PhotoCompton" and record["curve"] is None
    page = (tmp_path / "out/report.html").read_text()
    assert page.index("Verdict: corrected") < min(page.index("<table"), page.index("<img"))


@pytest.mark.slow
def test_a_measured_scan_with_glare(data):
    sinogram = loadmat(data / "iowa-state/casting.2.225.mat")["data"].T
    result = jbhc.correct(
        jbhc.Scan(sinogram, Geometry(-np.arange(360), sinogram.shape[1], 0.2, 869.6, 1739.2)), size=400
    )
    assert result.verdict != "unchanged"
    assert abs(result.figures["after"]["cupping"]) < 5 < 15 < result.figures["before"]["cupping"]
    # That figure counts the shrinkage pores in the casting's core, which must stay. Only sound metal can be flat.
    host, _ = metrics.regions(result.image)
    sound = host & (ndimage.gaussian_filter(result.image, 2) > 0.9 * np.median(result.image[host]))
    assert abs(metrics.cupping(result.image, sound)) < 2.5 < 12 < metrics.cupping(result.uncorrected, sound)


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
    assert "lifton gave no result" in capsys.readouterr().err and tifffile.imread("out/fbp.tif").shape == (128, 128)
    assert (tmp_path / "out/report.html").read_text().count("<img") == 3


@pytest.mark.slow
def test_plastic_that_streaks_hide_is_not_erased():
    phantom = Phantom().add(Ellipsoid(0, 0, 11), "pmma")
    for turn in 0.4 + np.arange(8) * np.pi / 4:
        phantom = phantom.insert(Ellipsoid(6 * np.cos(turn), 6 * np.sin(turn), 0.8), "Cu", "pmma")
    geometry = Geometry(np.arange(384) * 360 / 384, 256, 81 / 256, 96, 288)
    scan = physics.simulate(phantom, geometry, physics.tube_spectrum(100, {"Al": 1}), open_beam_counts=1e6)
    result = jbhc.correct(scan)
    rim = result.grid.disc(10.5) & ~result.grid.disc(8)
    assert result.verdict != "unchanged"
    assert result.image[rim].mean() > 0.3 * result.uncorrected[rim].mean()  # erased, it keeps under a tenth


# On a real scanner. SciPy blurs the signal here, so the blur is not the model's own.


def on_a_lab_scanner(phantom, blur, counts=3e6):
    tube = physics.Tube(140, {"Cu": 0.1}, scintillator=("CsI:4.51", 0.4)).spectrum()
    signal = ndimage.gaussian_filter1d(np.exp(-physics.simulate(phantom, GEOMETRY, tube).sinogram), blur)
    photons = np.maximum(np.random.default_rng(0).poisson(counts * signal), 0.5)
    return jbhc.Scan(-np.log(photons / counts), GEOMETRY, counts, tube_kv=140)


def blurred_twin(phantom, blur):
    shifted = [GEOMETRY.replace(axis_column=99.5 + shift) for shift in (-1 / 3, 0, 1 / 3)]
    chords = np.mean([phantom.lengths(geometry)[0] for geometry in shifted], 0)
    return np.asarray(jbhc.fbp(ndimage.gaussian_filter1d(chords, blur), GEOMETRY, GRID))


def radius_in_pixels(image, centre, inside):
    """Where the mean profile about a centre falls through half of the grey at the radius `inside`."""
    radii, turns = np.arange(inside, inside + 30, 0.02), np.exp(2j * np.pi * np.arange(180) / 180)
    places = centre / GRID.pixel_size + np.outer(radii, turns)
    profile = ndimage.map_coordinates(image, [99.5 - places.imag, 99.5 + places.real]).mean(1)
    return radii[np.argmax(profile < profile[0] / 2)]


def drilled_steel():
    return Phantom().add(Ellipsoid(1, 0.5, 8), "Fe").add(Ellipsoid(3, 2, 2), "Fe", -1)


@pytest.fixture(scope="module")
def blurred():
    return jbhc.correct(on_a_lab_scanner(drilled_steel(), 0.7))


def test_the_blur_is_found_and_undoing_it_moves_a_surface_back(blurred):
    assert blurred.details["blur_cells"] == pytest.approx(0.7, abs=0.1)
    assert float(blurred.scanner.blur.width) == blurred.details["blur_cells"]
    true, found = (
        radius_in_pixels(image, 1 + 0.5j, 55) for image in (blurred_twin(drilled_steel(), 0.7), blurred.image)
    )
    by_curve_alone = jbhc.fbp(blurred.curve(blurred.scan.sinogram), GEOMETRY, GRID)
    assert abs(found - true) < 0.2 and abs(radius_in_pixels(by_curve_alone, 1 + 0.5j, 55) - true) > 0.5


def test_no_blur_is_undone_on_a_sharp_scan(plain):
    assert plain.scanner.blur is None and plain.details["blur_cells"] == 0


def test_a_stored_correction_undoes_the_blur_again(blurred, tmp_path):
    jbhc.save(blurred, tmp_path / "first")
    jbhc.save(on_a_lab_scanner(drilled_steel(), 0.7), tmp_path / "scan.npz")
    assert cli.main(["apply", *(str(tmp_path / name) for name in ("first", "scan.npz")), "-o", f"{tmp_path}/out"]) == 0
    np.testing.assert_allclose(tifffile.imread(tmp_path / "out/image.tif"), blurred.image, atol=1e-3)


@pytest.mark.parametrize("kind", [sleeved, separate, pinned], ids=lambda kind: kind.__name__)
def test_little_is_left_against_the_truth(kind):
    result = jbhc.correct(scanned(kind(), counts=1e7))
    assert result.verdict == "corrected" and share_left(result, kind()) < 0.2


def test_starved_rays_between_two_rods_are_filled_and_counted():
    phantom = Phantom().add(Ellipsoid(0, 0, 11, 9), "Al")
    for x in (-4.5, 4.5):
        phantom = phantom.insert(Ellipsoid(x, 0, 2), "Cu", "Al")
    tube = physics.tube_spectrum(70, {"Al": 2})
    result = jbhc.correct(scanned(phantom, tube, 3000))
    between = (np.abs(GRID.x()) < 1.5) & (np.abs(GRID.y()) < 1)
    far = (np.abs(GRID.x()) < 5) & (np.abs(np.abs(GRID.y()) - 5) < 1)
    before, after = (image[between].mean() / image[far].mean() for image in (result.uncorrected, result.image))
    assert before < -1 and after == pytest.approx(1, abs=0.25)
    starved = np.sum(3000 * np.exp(-scanned(phantom, tube, None).sinogram) < 20)
    assert result.details["starved_rays_filled"] == pytest.approx(starved, rel=0.25)


@pytest.mark.slow
def test_a_gradient_that_a_round_part_loses_is_within_the_stated_figure():
    phantom = Phantom().add(Ellipsoid(0, 0, 10), "Al")
    for radius in np.linspace(1, 9, 20):
        phantom = phantom.add(Ellipsoid(0, 0, radius), "Al", -0.001)
    result = jbhc.correct(scanned(phantom))
    kept = 100 * (1 - result.image[GRID.disc(1)].mean() / result.image[GRID.disc(9.5) & ~GRID.disc(9)].mean())
    assert 1 < 2 - kept < result.details["hidden_gradient_percent"]


@pytest.mark.slow
def test_what_is_lost_of_a_lighter_core_by_fitting_it_as_glare_is_stated():
    phantom = Phantom().add(Ellipsoid(0, 0, 11, 6), "Al")
    for share in np.linspace(0.2, 1, 20):
        phantom = phantom.add(Ellipsoid(-0.5, 0.3, 8 * share, 4 * share), "Al", -0.002)
    result = jbhc.correct(on_a_lab_scanner(phantom, 0.7))
    rim = (np.hypot(GRID.x() / 10.2, GRID.y() / 5.2) < 1) & (phantom.fractions(GRID)[0] > 0.999)
    kept = 100 * (1 - result.image[np.hypot(GRID.x() + 0.5, GRID.y() - 0.3) < 0.8].mean() / result.image[rim].mean())
    assert abs(4 - kept) < result.details["hidden_gradient_percent"] < 5


@pytest.mark.parametrize(
    "geometry", [GEOMETRY, GEOMETRY.replace(angles_deg=np.arange(240) * -0.9)], ids=["turn", "short"]
)
def test_exact_chords_are_consistent_and_hardened_ones_are_not(geometry):
    def inconsistency(sinogram):
        """As a share of the mass."""
        blank = np.zeros((1, *geometry.shape), np.float32)
        fields = dict(halos=None, first=None, gain=1.0, bands=None, filter=ViewFilter(geometry, "ramp"), grid=GRID)
        probes = jbhc.methods.ViewConsistency.of(jbhc.methods.Response(blank, corrected=sinogram, **fields)).probes
        return np.linalg.norm(np.tensordot(probes, sinogram, 2)) / np.sum(np.hypot(*probes[[0, 16]]) * sinogram)

    chords = separate().lengths(geometry).sum(0)
    assert inconsistency(chords) < 1e-3 < 1e-2 < inconsistency(np.log1p(chords / 10))


def test_a_tiny_image_whose_part_and_air_are_one_region_keeps_its_matter():
    image = ndimage.gaussian_filter(np.hypot(*np.mgrid[-1:1:20j, -1.2:1.2:20j]) < 0.8, 1.0, output=np.float32)
    image *= np.hypot(*(np.mgrid[:20, :20] - 8)) > 2
    assert jbhc.methods.segment(image).mixed(np.ones(8)).sum() == pytest.approx(image.sum(), rel=0.1)


def test_a_round_whose_rays_are_not_finite_changes_nothing():
    start = rounds.Estimate.uncorrected(jbhc.methods.Job(scanned(separate()), GRID))
    after = start.corrected_by(jbhc.methods.Correction(*[None] * 5, sinogram=np.full(GEOMETRY.shape, np.nan)))
    assert after.image is start.image and after.rounds == 1 and not after.is_settled
    with pytest.raises(FloatingPointError, match="No round"):
        _ = after.applied


@pytest.mark.slow
def test_the_host_does_not_change_with_the_pixel_size(data):
    scan = jbhc.load(data / "simulated/connector.npz")
    corrected = jbhc.correct(scan).corrected_scan
    areas = []
    for pixel_size in (0.09375, 0.095, 0.097):
        image = np.asarray(jbhc.fbp(corrected.sinogram, corrected.geometry, Grid(384, pixel_size)))
        areas.append(metrics.regions(image)[0].sum() * pixel_size**2)
    assert max(areas) < 1.05 * min(areas)
