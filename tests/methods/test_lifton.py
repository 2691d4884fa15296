import json

import numpy as np
import pytest
import tifffile
from conftest import run

import jbhc
from jbhc import InputError, metrics, physics
from jbhc.io import correct_frames, read_wedges
from jbhc.physics import Wedge

SPECTRUM, STEPS = physics.gamma_spectrum(), np.arange(2.0, 9.0)
STEEL = Wedge.simulated("iron", SPECTRUM, STEPS)


def test_the_curve_is_a_quadratic_through_the_origin_to_mu_times_thickness():
    attenuation = np.sqrt(1 + 2 * STEPS) - 1  # so that thickness = y + y^2 / 2
    wedge, mu = Wedge(STEPS, attenuation), np.polyfit(STEPS, attenuation, 1)[0]
    assert wedge.curve().coefficients == pytest.approx((mu, mu / 2))
    assert Wedge(4 * STEPS, attenuation).adjusted_attenuation(wedge.curve()) == pytest.approx(mu / 4)
    assert len(wedge.curve(order=4).coefficients) == 4


def test_a_radiograph_gives_the_same_wedge_as_its_table():
    frame = np.tile(np.repeat(STEEL.attenuation, 5), (6, 1))
    centres = [(3, 2 + 5 * step) for step in range(7)]
    for wedge in (
        Wedge.from_radiographs(frame, centres, STEPS),
        Wedge.from_radiographs([4e4 * np.exp(-frame)] * 7, centres, STEPS, open_beam=4e4),
    ):
        np.testing.assert_allclose(wedge.attenuation, STEEL.attenuation)
    with pytest.raises(InputError, match="leaves the radiograph"):
        Wedge.from_radiographs(frame, [(0, 2)], [1.0])


def test_bad_wedges_are_refused():
    for make, cause in [
        (lambda: Wedge(STEPS, np.exp(-STEEL.attenuation)), "must rise"),
        (lambda: Wedge([], []), "at least one step"),
        (lambda: Wedge([2.0], [1.0]).curve(), "one thickness"),
        (lambda: STEEL.curve(9), "order"),
    ]:
        with pytest.raises(InputError, match=cause):
            make()


def test_a_simulated_wedge_flattens_and_a_short_one_warns(casting):
    scan, truth = casting
    result = jbhc.correct(scan, "lifton", spectrum=SPECTRUM, material="iron", order=3)
    assert abs(metrics.cupping(result.image, truth > 0.99)) < 1.5 and not result.warnings
    short = Wedge.simulated("iron", SPECTRUM, [1, 2, 3, 4])
    beyond = np.sum(scan.sinogram > short.attenuation[-1])
    assert jbhc.correct(scan, "lifton", wedge=short).warnings[0].startswith(f"{beyond} rays")
    with pytest.raises(InputError, match="needs either a wedge"):
        jbhc.correct(scan, "lifton")


def test_the_measured_wedge_collapses_onto_one_curve(data):
    wedges = {wedge.name: wedge for wedge in read_wedges(data / "step-wedge/stepwedge_80kV.csv")}
    assert wedges["Ti"].thickness_mm == pytest.approx([1.105, 2.21, 4.42])
    curve, aluminium = wedges["Ti"].curve(), wedges["Al"]
    line = aluminium.adjusted_attenuation(curve) * aluminium.thickness_mm
    raw = aluminium.attenuation / aluminium.attenuation[-1] - aluminium.thickness_mm / aluminium.thickness_mm[-1]
    assert np.abs(curve(aluminium.attenuation) - line).max() / line[-1] < 0.7 * np.abs(raw).max()


def test_frames_stream_and_a_bad_one_leaves_nothing(tmp_path):
    frames, curve = np.random.default_rng(0).uniform(0, 7, (3, 70, 9)).astype(np.float32), STEEL.curve()
    (tmp_path / "in").mkdir()
    for index, frame in enumerate(frames):
        tifffile.imwrite(tmp_path / f"in/p{index}.tif", frame)
    (warning,) = correct_frames(curve, tmp_path / "in", tmp_path / "out")
    assert warning.startswith(f"{np.sum(frames > curve.limit)} rays")
    expected = np.polyval([*curve.coefficients[::-1], 0], frames[2])
    np.testing.assert_allclose(tifffile.imread(tmp_path / "out/p2.tif"), expected, rtol=1e-5)
    with pytest.raises(InputError, match="replace the input"):
        correct_frames(curve, tmp_path / "in", tmp_path / "in", overwrite=True)
    tifffile.imwrite(tmp_path / "in/p3.tif", np.ones((70, 9), np.uint16))
    with pytest.raises(InputError, match=r"p3\.tif.*uint16"):
        correct_frames(curve, tmp_path / "in", tmp_path / "other")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "out"]


@pytest.mark.parametrize("method", ["lifton", "known-spectrum"])
def test_apply_repeats_a_correction_and_refuses_where_it_should(casting, tmp_path, capsys, monkeypatch, method):
    monkeypatch.chdir(tmp_path)
    scan = casting[0]
    jbhc.save(scan, "first.npz")
    jbhc.save(scan.changed(sinogram=np.roll(scan.sinogram, 45, axis=0) + 0.1), "turned.npz")
    jbhc.save(scan.changed(sinogram=scan.sinogram / 3), "other.npz")
    np.savetxt("w.csv", np.c_[STEPS, STEEL.attenuation], delimiter=",", header="thickness_mm,attenuation", comments="")
    options = ["--wedge", "w.csv"] if method == "lifton" else ["--spectrum", "gamma", "--material", "Fe"]
    assert run("correct", "first.npz", "-o", "a", "--method", method, *options) == 0
    assert run("apply", "a/result.json", "turned.npz", "-o", "b", "--hounsfield", 0.5) == 0
    image = tifffile.imread("b/image.tif")
    np.testing.assert_allclose(image, np.rot90(tifffile.imread("a/image.tif")), atol=1e-3)
    np.testing.assert_allclose(tifffile.imread("b/hounsfield.tif"), 2000 * image - 1000, atol=1e-2)

    assert run("apply", "a", "other.npz", "-o", "other") == 0
    assert json.loads((tmp_path / "other/result.json").read_text())["verdict"] != "corrected"

    record = json.loads((tmp_path / "a/result.json").read_text())
    for name, change in {"none": {"curve": None}, "new": {"format_version": 99}, "bad": {"status": "stalled"}}.items():
        (tmp_path / name).write_text(json.dumps(record | change))
    for stored, given, cause in [
        ("a", "a/corrected.npz", "already corrected"),
        ("none", "first.npz", "no curve"),
        ("new", "first.npz", "upgrade"),
        ("bad", "first.npz", "not converged"),
        ("w.csv", "first.npz", "cannot be read"),
    ]:
        capsys.readouterr()
        assert run("apply", stored, given, "-o", "c") == 2 and cause in capsys.readouterr().err


def test_signal_to_noise_uses_five_voxels_a_side():
    volume = np.random.default_rng(0).normal(10, 1, (9, 9, 9))
    patch = volume[2:7, 1:6, 3:8]
    assert metrics.signal_to_noise(volume, (4, 3, 5)) == pytest.approx(patch.mean() / patch.std(ddof=1))
