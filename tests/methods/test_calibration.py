"""Calibration, and all that uses one. Scans are simulated along exact chords, and judged against the tables."""

import json
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import tifffile
from conftest import run
from scipy import ndimage

import jbhc
from jbhc import InputError, models, physics
from jbhc._export import slabs
from jbhc.io import read_calibration, read_wedges
from jbhc.physics import Ellipsoid, Phantom, Wedge, material

FAN = jbhc.Geometry(np.arange(200) * 1.8, 128, 0.5, 120, 240)
GRID = jbhc.Grid(128, 0.25)
CONE = jbhc.Geometry(np.arange(150) * 2.4, 128, 0.5, 120, 240, rows=24)
TUBES = {"usual": (150, {"Cu": 0.25}), "low": (80, {"Al": 1.5}), "filtered": (150, {"Cu": 1.5})}
STORED = Path(__file__).parents[1] / "stored_calibrations"
pytestmark = pytest.mark.slow  # nearly all rest on a calibration, which takes most of a minute


def scanner(tube="usual"):
    beam = physics.Tube(*TUBES[tube], scintillator=("CsI:4.51", 0.4))
    return models.Scanner(beam, models.Blur(0.6), models.Glare([0.03], [6.0]))


def scanned(phantom, tube="usual", geometry=FAN, counts=1e6, seed=0):
    return physics.simulate(phantom, geometry, scanner(tube), open_beam_counts=counts, sub_rays=3, seed=seed)


def rods(heavy="Fe"):
    return Phantom().add(Ellipsoid(-4.5, 1, 8), "Al").add(Ellipsoid(9, -2, 3.5), heavy)


def assembly(host, inserts, turn=0.0, shift=0j, radius=2.6):
    def place(point):
        point = point * np.exp(1j * np.radians(turn)) + shift
        return point.real, point.imag

    phantom = Phantom().add(Ellipsoid(*place(0), 13, 10.5, angle_deg=turn), host)
    for point, name in zip([6 + 2j, -6 - 2j, -1.5 + 5.5j], inserts, strict=False):
        pin = Ellipsoid(*place(point), radius)
        phantom = phantom.add(pin, host, -1).add(pin, name)
    return phantom


def means(image, phantom, grid=GRID):
    """Well inside each material."""
    fractions = phantom.fractions(grid)
    cores = [ndimage.minimum_filter(fraction > 0.99, 5, axes=(-2, -1)) for fraction in fractions]
    return np.array([image[core].mean() for core in cores])


def attenuations(names, kev):
    return [material(name).attenuation(kev) for name in names]


@cache
def calibration(tube="usual", is_volume=False):
    heavy = "Ti" if tube == "low" else "Fe"
    return jbhc.calibrate(scanned(rods(heavy), tube, CONE if is_volume else FAN), [heavy, "Al"])


@cache
def pins():
    phantom = assembly("Mg", ["Cu", "Cu"], radius=1.8)
    return phantom, scanned(phantom)


@cache
def pins_corrected():
    return jbhc.correct(pins()[1], calibration=calibration(), material="Cu,Mg", energy=90)


# The fit.


def test_two_rods_give_the_scanner():
    found, tube = calibration(), scanner().beam
    assert (found.status, found.warnings, found.tube_kv) == ("converged", [], 150)
    assert found.mean_kev == pytest.approx(float(tube.kev @ tube.weights), abs=1)
    assert found.blur_mm / FAN.detector_pitch == pytest.approx(0.6, abs=0.15)
    assert found.details["glare_percent"] == pytest.approx(3, abs=1.5)


def test_the_calibrated_scanner_predicts_another_parts_scan():
    phantom, scan = pins()
    predicted = physics.simulate(phantom, FAN, calibration().scanner(FAN), sub_rays=3).sinogram
    assert np.std(predicted - scan.sinogram) < 0.01 * scan.peak


@pytest.mark.parametrize("names", ["Al,Cu", "Al", "PMMA,Fe"])
def test_a_reference_that_does_not_fit_its_names_is_refused(names):
    with pytest.raises(InputError, match="does not fit"):
        jbhc.calibrate(scanned(rods()), names)


def test_unfit_references_are_refused():
    scan = scanned(rods())
    wide = scanned(Phantom().add(Ellipsoid(0, 0, 25), "Al"))
    for references, names, cause in [
        (scan, "", "No material"),
        ([scan, scan.changed(tube_kv=100)], "Al,Fe", "150 and 100 kV"),
        (scan.changed(corrected_by="auto"), "Al,Fe", "already corrected"),
        (wide, "Al", "wider than the detector"),
        (Wedge([1, 2], [0.2, 0.3]), "Al,Fe", "wedge's material"),
        ("rods.npz", "Al", "jbhc.load"),
    ]:
        with pytest.raises(InputError, match=cause):
            jbhc.calibrate(references, names)


def test_a_voltage_that_is_not_stated_is_fitted():
    found = jbhc.calibrate(scanned(rods()).changed(tube_kv=None), "Al,Fe")
    result = jbhc.correct(pins()[1], calibration=found, material="Mg,Cu")
    np.testing.assert_allclose(means(result.density, pins()[0]), [1.738, 8.96], rtol=0.02)


def test_rods_may_be_scanned_one_by_one_or_replaced_by_a_wedge():
    light, heavy = (Phantom().add(Ellipsoid(1, 2, radius), name) for radius, name in ((11, "Al"), (4, "Fe")))
    scans = [scanned(light), scanned(heavy)]
    wedge = Wedge.simulated("Fe", physics.Spectrum(scanner().beam.kev, np.asarray(scanner().beam.weights)), [1, 3, 9])
    for references, names in (scans, "Al,Fe"), ([scans[0], wedge], "Al"):
        result = jbhc.correct(pins()[1], calibration=jbhc.calibrate(references, names), material="Mg,Cu")
        np.testing.assert_allclose(means(result.density, pins()[0]), [1.738, 8.96], rtol=0.02)


def test_measured_wedges_of_two_metals_predict_a_third(data):
    copper, titanium, aluminium = read_wedges(next((data / "step-wedge").glob("*.csv")))
    found = jbhc.calibrate([copper, aluminium], tube_kv=80)
    model = found.scanner(FAN).through([material("Ti", titanium.density)])
    slabs = np.ones((1, 1, FAN.columns)) * titanium.thickness_mm[:, None]
    np.testing.assert_allclose(model(slabs)[:, 64], titanium.attenuation, rtol=0.05)
    assert "no blur" in found.warnings[-1]


def test_a_measured_disc_calibrates_for_a_holed_one(data):
    solid, holed = (jbhc.load(data / f"htc2022/htc2022_{name}_full.mat") for name in ("solid_disc", "ta"))
    result = jbhc.correct(holed, calibration=jbhc.calibrate(solid, "PMMA"), material="PMMA")
    assert result.details["materials_found"][0]["density"] == pytest.approx(material("PMMA").density, rel=0.03)


# Its file.


def test_a_saved_calibration_is_the_same(tmp_path):
    jbhc.save(calibration(), tmp_path / "c.json")
    again = read_calibration(tmp_path / "c.json")
    for name, values in vars(calibration().deviations).items():
        np.testing.assert_array_equal(getattr(again.deviations, name), values)
    np.testing.assert_array_equal(again.instrument.weights, calibration().instrument.weights)
    assert (again.setup, again.materials, again.name) == (calibration().setup, calibration().materials, "c.json")
    assert "Fe 100% by mass" in (tmp_path / "c.html").read_text()
    for name, cause in ("c.json", "exists"), ("c.txt", "end the name"):
        with pytest.raises(InputError, match=cause):
            jbhc.save(again, tmp_path / name)

    record = json.loads((tmp_path / "c.json").read_text())
    for change, cause in [
        ({"format_version": 2}, "upgrade"),
        ({"format": None}, "not a calibration"),
        ({"kev": record["kev"][1:]}, "too few"),
        ({"blur_mm": -1}, "not positive"),
        ({"instrument": record["instrument"] | {"weights": [0.5] * len(record["kev"])}}, "damaged"),
    ]:
        (tmp_path / "d.json").write_text(json.dumps(record | change))
        with pytest.raises(InputError, match=cause):
            read_calibration(tmp_path / "d.json")


@pytest.mark.parametrize("path", sorted(STORED.glob("*.json")), ids=lambda path: path.stem)
def test_calibrations_of_every_format_version_still_give_the_densities(path):
    """Each is what one release wrote for `calibration()`. Add one for each new version; change none."""
    result = jbhc.correct(pins()[1], calibration=read_calibration(path), material="Mg,Cu")
    np.testing.assert_allclose(means(result.density, pins()[0]), [1.738, 8.96], rtol=0.015)


# A calibrated correction.


def test_materials_that_the_rods_did_not_hold_come_out_true():
    result, phantom = pins_corrected(), pins()[0]
    assert (result.method, result.verdict, result.warnings) == ("calibrated", "corrected", [])
    np.testing.assert_allclose(means(result.image, phantom), attenuations(["Mg", "Cu"], 90), rtol=0.015)
    np.testing.assert_allclose(means(result.density, phantom), [1.738, 8.96], rtol=0.015)
    for figures, density in zip(result.details["materials_found"], [1.738, 8.96], strict=True):
        assert abs(figures["density"] - density) < 2 * figures["density_uncertainty"] < 0.05 * density


def test_a_real_gradient_is_kept():
    phantom = Phantom().add(Ellipsoid(0, 0, 10), "Ti:4.5")  # which is within the calibration's reach
    for step in range(1, 9):
        phantom = phantom.add(Ellipsoid(0, 0, 10 * np.sqrt(step / 9)), "Ti:4.5", -0.01)
    result = jbhc.correct(scanned(phantom), calibration=calibration(), material="Ti:4.5")
    inside = GRID.disc(8.8)
    slope = np.polyfit(4.5 * phantom.fractions(GRID)[0][inside], result.density[inside], 1)[0]
    (figures,) = result.details["materials_found"]
    fall = 0.06 * 4.5  # within that disc; a blind fit leaves none of it
    assert abs(slope - 1) * fall < figures["density_uncertainty"] < fall / 3


def test_an_interior_scan_is_corrected_and_says_what_is_unknown():
    phantom = (
        Phantom().add(Ellipsoid(2, 0, 30, 20), "Al").add(Ellipsoid(4, 3, 3), "Al", -1).add(Ellipsoid(4, 3, 3), "Fe")
    )
    result = jbhc.correct(scanned(phantom), calibration=calibration(), material="Al,Fe", energy=90)
    twin = jbhc.correct(physics.simulate(phantom, FAN, physics.Spectrum([90.0], [1.0]), sub_rays=3), "fbp").image
    np.testing.assert_allclose(
        means(result.image * GRID.disc(15), phantom), means(twin * GRID.disc(15), phantom), rtol=0.03
    )
    host = GRID.disc(13) & ndimage.minimum_filter(phantom.fractions(GRID)[0] > 0.99, 15)
    assert ndimage.gaussian_filter(result.image - twin, 2)[host].std() < 0.02 * twin[host].mean()
    assert result.scan.steps["air_level"] is None  # the pin's shadow is higher than the rest
    assert result.verdict == "partly corrected" and any("unknown offset" in text for text in result.warnings)


def test_what_does_not_suit_the_calibration_is_named():
    scan, found = pins()[1], calibration()
    with pytest.raises(InputError, match="voltage is 120 kV"):
        jbhc.correct(scan.changed(tube_kv=120), calibration=found, material="Mg,Cu")
    other_detector = scan.changed(geometry=FAN.replace(detector_pitch=0.7))
    assert "Another detector" in found.differences(other_detector)[0]
    with pytest.raises(InputError, match=r"about 1\.[23] mm more copper"):
        jbhc.correct(scanned(Phantom().add(Ellipsoid(0, 1, 12, 9), "Al"), "filtered"), calibration=found, material="Al")
    for other, names, cause in [
        (scan, "Mg", "not named"),
        (scanned(Phantom().add(Ellipsoid(0, 1, 11, 9), "Fe"), counts=1e8), "Fe", "thicker reference"),
    ]:
        result = jbhc.correct(other, calibration=found, material=names)
        assert result.verdict == "partly corrected" and any(cause in text for text in result.warnings), result


def test_options_that_do_not_go_together_are_refused():
    scan, found = pins()[1], calibration()
    for scans, options, cause in [
        (scan, {"material": "Al"}, "With a calibration"),
        (scan, {"calibration": found, "energy": 80}, "needs the part's materials"),
        (scan, {"calibration": found, "material": "Al", "energy": 0}, "energy is 0"),
        (scan, {"calibration": "c.json"}, "read_calibration"),
        (scan, {"calibration": [found, found]}, "one scan"),
        ([scan, scan], {"calibration": found}, "a calibration each"),
        ([scan, scan], {"calibration": [found, found]}, "too close"),
        ([scan, scan], {"method": "fbp"}, "takes one scan"),
    ]:
        with pytest.raises(InputError, match=cause):
            jbhc.correct(scans, **options)


def test_with_no_material_it_is_auto_with_the_scanner_known():
    phantom, scan = pins()
    result = jbhc.correct(scan, calibration=calibration())
    assert (result.method, result.verdict, result.density) == ("auto", "corrected", None)
    assert result.details["glare_percent"] == pytest.approx(calibration().details["glare_percent"], rel=0.2)
    host = ndimage.minimum_filter(phantom.fractions(GRID)[0] > 0.99, 7)
    assert ndimage.gaussian_filter(result.image, 1)[host].std() < 0.03 * result.image[host].mean()


def test_the_command_writes_density_and_hounsfield_units(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jbhc.save(pins()[1], "pins.npz")
    jbhc.save(scanned(rods()), "rods.npz")
    assert run("calibrate", "rods.npz", "--material", "Fe,Al", "-o", "c.json") == 0
    assert run("calibrate", "rods.npz", "--material", "Fe,Al", "-o", "c.json") == 2
    options = "--calibration", "c.json", "--material", "Cu,Mg", "--energy", 90, "--hounsfield"
    assert run("correct", "pins.npz", "-o", "out", *options) == 0
    assert "Cu 100% by mass" in capsys.readouterr().out and "Density, g/cm^3" in Path("out/report.html").read_text()
    np.testing.assert_allclose(means(tifffile.imread("out/density.tif"), pins()[0]), [1.738, 8.96], rtol=0.015)
    in_water = np.array(attenuations(["Mg", "Cu"], 90)) / material("water").attenuation(90)
    np.testing.assert_allclose(1 + means(tifffile.imread("out/hounsfield.tif"), pins()[0]) / 1000, in_water, rtol=0.015)

    assert run("apply", "out", "pins.npz", "-o", "again") == 2 and "--calibration" in capsys.readouterr().err
    assert run("correct", "pins.npz", "-o", "out", "--overwrite", "--method", "fbp", "--hounsfield") == 2
    assert run("correct", "pins.npz", "-o", "out", "--overwrite", "--method", "fbp") == 0
    assert not Path("out/density.tif").exists()


# Two energies.

INSERTS = ["Ti", "Mg", "graphite:1.8"]


def from_two_energies(**move):
    scans = [scanned(assembly("PMMA", INSERTS), "low"), scanned(assembly("PMMA", INSERTS, **move), seed=1)]
    return jbhc.correct(scans, calibration=[calibration("low"), calibration()], energy=70)


@pytest.mark.parametrize("move", [{}, {"turn": 140.0, "shift": 0.8 - 0.5j}], ids=["still", "moved"])
def test_two_energies_give_attenuation_atomic_number_and_electron_density(move):
    result, phantom, names = from_two_energies(**move), assembly("PMMA", INSERTS), ["PMMA", *INSERTS]
    assert (result.verdict, result.warnings) == ("corrected", [])
    assert result.details["second_scan_turned_deg"] == pytest.approx(move.get("turn", 0), abs=0.1)
    np.testing.assert_allclose(means(result.image, phantom), attenuations(names, 70), rtol=0.02)
    np.testing.assert_allclose(means(result.atomic_number, phantom), [6.5, 22, 12, 6], atol=0.7)
    electrons = [material(name).electron_density for name in names]
    np.testing.assert_allclose(means(result.electron_density, phantom), electrons, rtol=0.03)
    assert (
        len(result.details["materials_found"]) == 4 and not result.atomic_number[~GRID.disc(14) & GRID.disc(15)].any()
    )


def test_the_joint_prior_takes_out_noise_that_the_projections_have():
    scans = [
        scanned(assembly("PMMA", INSERTS), tube, counts=3e4, seed=seed) for seed, tube in enumerate(["low", "usual"])
    ]
    result = jbhc.correct(scans, calibration=[calibration("low"), calibration()], energy=150)
    host = ndimage.minimum_filter(assembly("PMMA", INSERTS).fractions(GRID)[0] > 0.99, 7)
    assert result.image[host].std() < 0.6 * jbhc.fbp(result.corrected, FAN, GRID)[host].std()


def test_two_scans_that_do_not_belong_together_are_refused():
    low, high = scanned(assembly("PMMA", INSERTS), "low"), scanned(assembly("PMMA", INSERTS))
    unstated = [scan.changed(tube_kv=None) for scan in (high, low)]
    for scans, cause in [
        ([low, scanned(rods())], "do not register"),
        ([high, low], "voltage"),
        (unstated, "order of their scans"),
        ([low, high.changed(geometry=FAN.replace(source_to_axis=100))], "one geometry"),
    ]:
        with pytest.raises(InputError, match=cause):
            jbhc.correct(scans, calibration=[calibration("low"), calibration()])


# Volumes.


def test_a_volume_calibrates_and_is_written_in_slabs(tmp_path):
    phantom = assembly("Mg", ["Ti", "Ti"], radius=3.2)
    tubes = "low", "usual"
    found = [calibration(tube, is_volume=True) for tube in tubes]
    scans = [scanned(phantom, tube, CONE, seed=seed) for seed, tube in enumerate(tubes)]
    named = jbhc.correct(scans[1], calibration=found[1], material="Mg,Ti", slices=slice(8, 14))
    both = jbhc.correct(scans, calibration=found, slices=slice(8, 14))
    np.testing.assert_allclose(means(named.density, phantom, named.grid), [1.738, 4.5], rtol=0.02)
    np.testing.assert_allclose(means(both.atomic_number, phantom, both.grid), [12, 22], atol=0.7)
    for result in named, both:
        jbhc.save(result, tmp_path, overwrite=True, max_memory=0.01)  # which makes slabs of one slice
        for name in "image", *result.maps.names:
            held = getattr(result, name)
            assert np.std(tifffile.imread(tmp_path / f"{name}.tif") - held) < 0.01 * held.max()


def test_maps_resume_where_they_were_cut_short(tmp_path, monkeypatch):
    scans = [scanned(assembly("Mg", ["Ti"]), tube, CONE) for tube in ("low", "usual")]
    result = jbhc.correct(scans, calibration=[calibration("low"), calibration()], slices=slice(9, 14))
    jbhc.save(result, tmp_path / "whole", max_memory=0.01)
    reconstruct, done = slabs.ReconstructSlices.__call__, []

    def stopping_once(task, slices):
        done.append(slices.start)
        if len(done) == 3:
            raise KeyboardInterrupt
        reconstruct(task, slices)

    monkeypatch.setattr(slabs.ReconstructSlices, "__call__", stopping_once)
    with pytest.raises(KeyboardInterrupt):
        jbhc.save(result, tmp_path / "resumed", max_memory=0.01)
    jbhc.save(result, tmp_path / "resumed", max_memory=0.01)
    assert done == [0, 1, 2, 2, 3, 4]
    for name in result.maps.names:
        np.testing.assert_array_equal(
            *(tifffile.imread(tmp_path / f"{out}/{name}.tif") for out in ("whole", "resumed"))
        )


def test_parts_get_one_density(tmp_path):
    rod = Phantom().add(Ellipsoid(1, 0, 10), "Al")
    nothing = scanned(Phantom().add(Ellipsoid(0, 0, 1), "Al", 1e-4), geometry=CONE)
    parts = jbhc.Parts([scanned(rod, geometry=CONE), scanned(rod, geometry=CONE, seed=1), nothing], [0.0, 6.0, 12.0])
    result = jbhc.correct_parts(parts, calibration=calibration(), material="Al")
    jbhc.save(result, tmp_path, overwrite=True, hounsfield=True)
    density = tifffile.imread(tmp_path / "density.tif")
    np.testing.assert_allclose(density, result.density, atol=0.02)
    assert np.median(density[density > 2]) == pytest.approx(2.7, rel=0.03)


# A series.


@cache
def blind():
    return jbhc.correct(pins()[1])


def test_a_fit_of_several_materials_gives_its_own_scan_the_same_image(tmp_path):
    jbhc.save(blind(), tmp_path, overwrite=True)
    again = jbhc.apply(tmp_path, pins()[1])
    assert blind().curve is None and again.verdict == "corrected"
    np.testing.assert_allclose(means(again.image, pins()[0]), means(blind().image, pins()[0]), rtol=0.005)
    assert np.std(again.image - blind().image) < 0.015 * np.std(blind().image)
    np.testing.assert_allclose(jbhc.apply(again, pins()[1]).image, again.image, atol=1e-4)


def test_a_faulty_part_comes_out_on_the_same_scale():
    faulty = assembly("Mg", ["Cu"], turn=70, radius=1.8)
    result = jbhc.apply(blind(), scanned(faulty))
    assert (result.verdict, result.warnings) == ("corrected", [])
    np.testing.assert_allclose(means(result.image, faulty), means(blind().image, pins()[0]), rtol=0.015)


def test_a_fit_of_several_materials_in_format_version_2_applies():
    """Release 0.2.0 wrote it for `pins()`, with an image of these means."""
    stored = Path(__file__).parents[1] / "stored_several_materials/2.json"
    result = jbhc.apply(stored, pins()[1])
    np.testing.assert_allclose(means(result.image, pins()[0]), [0.04054, 0.7836], rtol=0.01)


def test_a_curve_that_harms_another_scan_is_not_applied():
    disc = Phantom().add(Ellipsoid(0, 1, 12, 9), "Al")
    tube = physics.tube_spectrum(120, {"Al": 1})
    first = jbhc.correct(physics.simulate(disc, FAN, tube), "known-spectrum", spectrum=tube, material="Al")
    mono = physics.simulate(disc, FAN, physics.Spectrum([50.0], [1.0]))
    result = jbhc.apply(first, mono)
    assert result.verdict == "unchanged" and "less flat" in result.warnings[0]
    np.testing.assert_array_equal(result.image, result.uncorrected)


def test_bare_frames_are_not_corrected_twice_or_with_options_that_do_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    stored = Path(__file__).parents[1] / "stored/2"
    shadow = np.tile(np.sqrt(np.maximum(1 - np.linspace(-2, 2, 40) ** 2, 0)), (4, 1)).astype(np.float32)
    for folder, frame in ("frames", shadow), ("transmission", np.exp(-shadow)):
        Path(folder).mkdir()
        tifffile.imwrite(f"{folder}/0.tif", frame)
    assert run("apply", stored, "frames", "-o", "once") == 0
    for arguments, cause in [
        (["once"], "already corrected"),
        (["transmission"], "look like transmission"),
        (["frames", "--bin", 2], "option for bin"),
        (["frames", "--slices", "0:1"], "option for slices"),
        (["frames", "--export", "npz"], "option for export"),
    ]:
        assert run("apply", stored, *arguments, "-o", "out") == 2 and cause in capsys.readouterr().err
    assert not Path("out").exists()


def test_the_demo_shows_a_calibration(tmp_path):
    command = [sys.executable, "-m", "jbhc", "demo", "--calibrate", "-o", tmp_path / "demo"]
    assert "Verdict: corrected" in subprocess.run(command, capture_output=True, text=True, check=True).stdout
    density = tifffile.imread(tmp_path / "demo/density.tif")
    assert np.median(density[density > 3]) == pytest.approx(material("Ti").density, rel=0.01)
    assert read_calibration(tmp_path / "demo/calibration.json").status == "converged"


def test_another_tube_or_material_is_noticed():
    for scan, cause in [
        (scanned(pins()[0], "filtered"), "times as bright"),
        (pins()[1].changed(tube_kv=100), "voltage is 100"),
        (scanned(assembly("Mg", ["Cu", "Ti"], radius=2.2)), "times as bright"),
    ]:
        result = jbhc.apply(blind(), scan)
        assert result.verdict != "corrected" and any(cause in text for text in result.warnings), result


def test_known_spectrum_notices_the_wrong_material():
    tube = physics.tube_spectrum(120, {"Al": 1})
    scan = physics.simulate(Phantom().add(Ellipsoid(0, 1, 12, 9), "Al"), FAN, tube)
    right, wrong = (jbhc.correct(scan, "known-spectrum", spectrum=tube, material=name) for name in ("AlSi10Mg", "Fe"))
    assert not right.warnings and "Si 10%" in right.details["material"]
    assert "not the scan's" in wrong.warnings[0]
