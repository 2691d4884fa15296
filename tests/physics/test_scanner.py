import csv

import jax
import numpy as np
import pytest
from scipy import ndimage, optimize

import jbhc
from jbhc import Geometry, InputError, check_derivatives, models, physics
from jbhc.physics import Ellipsoid, Phantom, Polygon, Tube

GEOMETRY = Geometry(np.arange(12) * 15.0, 96, 0.25)
BLOCK = Phantom().add(Polygon([(-8, -4), (7.1, -4), (7.1, 5.05), (-8, 5.05)]), "Ti")
TUBE = Tube(140, {"Cu": 0.1}, scintillator=("CsI:4.51", 0.3))
GLARE, SCATTER = models.Glare([0.03, 0.02], [3.0, 9.0]), models.Scatter([0.01], [15.0])


@pytest.mark.slow
def test_half_value_layers_of_standard_beams(data):
    """NIST's, PTB's and SSM's, in air kerma. None of them was used to make the model."""
    air = pytest.importorskip("spekpy").Spek(kvp=80).muen_air_data
    errors = []
    for beam in csv.DictReader((data / "hvl/standard_beams.csv").read_text().splitlines()):
        plates = (plate.split("=") for plate in beam["filters_mm"].split(";"))
        tube = Tube(float(beam["kv"]), {name: float(mm) for name, mm in plates}, anode_deg=float(beam["anode_deg"]))
        spectrum = tube.spectrum()
        kerma = spectrum.weights * air.get_muen_over_rho_air(spectrum.kev)
        for metal in ("Al", "Cu"):
            if stated := beam[f"hvl1_{metal.lower()}_mm"]:
                mu = physics.material(metal).attenuation(spectrum.kev)
                found = optimize.brentq(lambda mm, k=kerma, mu=mu: k @ np.exp(-mm * mu) / k.sum() - 0.5, 0, 100)
                errors.append(abs(found / float(stated) - 1))
    print(len(errors), np.quantile(errors, [0.5, 0.9, 1]))
    assert len(errors) >= 194 and np.median(errors) < 0.02 and np.quantile(errors, 0.9) < 0.06


def test_a_scintillator_has_its_k_edge_and_tungsten_its_lines_only_above_their_edge():
    bare, seen = (Tube(100, scintillator=layer).spectrum() for layer in (None, ("Gd2O2S:7.3", 0.05)))
    absorbed = np.interp([48, 52], seen.kev, seen.weights) / np.interp([48, 52], bare.kev, bare.weights)
    assert absorbed[1] > 2.5 * absorbed[0]  # gadolinium's edge is at 50.2 keV
    assert [59.32 in Tube(kv).spectrum().kev for kv in (69, 71)] == [False, True]


def test_the_heel_hardens_one_side_and_leaves_air_at_zero():
    beam = Tube(80, heel_mm=(0.0, 0.002)).through(["Al"])
    plate = beam(np.full((1, 1, 5), 10.0))[0]
    ends = [Tube(80, {"Al": 1, "W": mm}).spectrum().through(["Al"])([10.0]) for mm in (0, 0.002)]
    np.testing.assert_allclose(plate[::4], np.array(ends), rtol=1e-4)
    np.testing.assert_allclose(beam(np.zeros((1, 1, 5))), 0, atol=1e-6)
    mirrored = Tube(80, heel_mm=(0.0, -0.002)).through(["Al"])(np.full((1, 1, 5), 10.0))[0]
    np.testing.assert_allclose(mirrored, plate[::-1], rtol=1e-5)


def test_the_simulated_blur_is_that_of_scipy_on_a_much_finer_detector():
    fine = physics.simulate(BLOCK, Geometry(GEOMETRY.angles_deg, 96 * 21, 0.25 / 21), TUBE, sub_rays=1).sinogram
    expected = -np.log(ndimage.gaussian_filter1d(np.exp(-fine), 0.7 * 21).reshape(12, 96, 21).mean(-1))
    scan = physics.simulate(BLOCK, GEOMETRY, models.Scanner(TUBE, models.Blur(0.7)), sub_rays=21)
    np.testing.assert_allclose(scan.sinogram, expected, atol=4e-3)
    assert scan.tube_kv == 140


@pytest.mark.parametrize("rows", [1, pytest.param(5, marks=pytest.mark.slow)])
def test_every_stage_is_undone(rows):
    scanner = models.Scanner(TUBE, None, GLARE, SCATTER, precorrection=0.05, air=0.02).through(["Ti"])
    geometry = GEOMETRY.replace(rows=rows, mid_row=(rows - 1) / 2)
    phantom = Phantom().add(Ellipsoid(1, 0, 7, 4), "Ti")
    lengths = phantom.lengths(geometry)
    measured = physics.simulate(phantom, geometry, models.Scanner(TUBE, None, GLARE, SCATTER, 0.05, 0.02), sub_rays=1)
    np.testing.assert_allclose(scanner(lengths), measured.sinogram, atol=1e-4)
    np.testing.assert_allclose(scanner.line_integrals(measured.sinogram), lengths[0], atol=3e-3)


@pytest.mark.slow
def test_undoing_the_blur_restores_the_mass_of_each_view_and_keeps_the_noise():
    scanner = models.Scanner(TUBE, models.Blur(0.8))
    clean, noisy = (physics.simulate(BLOCK, GEOMETRY, scanner, open_beam_counts=n, sub_rays=9) for n in (None, 1e5))
    scanner = scanner.through(["Ti"])
    curve_alone = models.Scanner(scanner.beam).line_integrals
    area = 15.1 * 9.05
    errors = [np.abs(0.25 * f(clean.sinogram).sum(1) / area - 1).max() for f in (curve_alone, scanner.line_integrals)]
    assert errors[1] < 0.5 * errors[0]  # what is left lies within one cell of a face

    def noise(correct, **keywords):
        return np.std(correct(noisy.sinogram, **keywords) - correct(clean.sinogram, **keywords))

    assert noise(scanner.line_integrals, open_beam_counts=1e5) < 1.05 * noise(curve_alone)


def test_a_blur_of_no_width_changes_nothing():
    measured = physics.simulate(BLOCK, GEOMETRY, TUBE).sinogram
    np.testing.assert_allclose(models.Blur(0).undone(measured), measured, atol=1e-5)


@pytest.mark.slow
def test_derivatives_by_every_setting_of_the_tube(quick_compile):
    lengths = np.random.default_rng(0).uniform(0, 5, (2, 2, 3, 4))
    tube = Tube(141.0, {"Cu": 0.1, "Al": 1}, scintillator=("CsI:4.51", 0.3), heel_mm=(0.1, 0.2))
    report = check_derivatives(lambda tube: tube.through(["Al", "Fe"])(lengths.copy()).sum(), tube)
    assert report.ok, report
    slope = jax.grad(lambda kv: Tube(kv).through(["Al", "Fe"])(lengths).sum())(140.0)
    ends = [Tube(kv).through(["Al", "Fe"])(lengths).sum() for kv in (138, 142)]
    assert float(slope) == pytest.approx(float(ends[1] - ends[0]) / 4, rel=0.01)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Tube(5), "voltage"),
        (lambda: Tube(100, {"Cu": -1}), "thickness"),
        (lambda: Tube(100, anode_deg=0), "angle"),
        (lambda: Tube(100, heel_mm=0.001), "two thicknesses"),
        (lambda: models.Blur(-1), "width"),
        (lambda: models.Scanner(TUBE, 0.7), "models.Blur"),
        (lambda: models.Scanner(TUBE)(np.ones((1, 1, 3))), "through"),
        (lambda: models.Scanner(TUBE).through(["Al"]).through(["Al"]), "Tube or a Spectrum"),
        (lambda: TUBE.through(["Al"])(np.ones((2, 1, 3))), "1 materials"),
    ],
)
def test_misuse_is_refused_by_name(make, words):
    with pytest.raises(InputError, match=words):
        make()


@pytest.mark.parametrize("name", ["scan.npz", "scan.nxs"])
def test_the_voltage_is_stored_with_a_scan(name, tmp_path):
    jbhc.save(physics.simulate(BLOCK, GEOMETRY, TUBE), tmp_path / name)
    assert jbhc.load(tmp_path / name).tube_kv == 140 and jbhc.load(tmp_path / name, tube_kv=90).tube_kv == 90


@pytest.mark.parametrize(
    ("name", "kv"),
    [
        ("scanner-settings/DRP_P21_3.log", 60),
        ("scanner-settings/Lego_alignment test_1.xtekct", 90),
        ("scanner-settings/part_409.pca", 90),
        ("htc2022/htc2022_ta_full.mat", 45),
    ],
)
def test_the_voltage_is_read_from_real_files(data, name, kv):
    assert jbhc.io.loading.describe_file(data / name, find_axis=False)["tube_kv"] == kv
