import numpy as np
import pytest

from jbhc import DirectRadon, Geometry, Grid, InputError, physics
from jbhc.physics import Ellipsoid, Phantom, Picture, Polygon, Spectrum, material

LINE = Spectrum([60.0], [1.0])


@pytest.mark.parametrize(
    ("name", "kev", "nist_cm2_per_g"), [("Fe", 100, 0.3717), ("aluminium", 50, 0.3681), ("water", 60, 0.2059)]
)
def test_attenuation_matches_nist(name, kev, nist_cm2_per_g):
    substance = material(name)
    assert 10 * substance.attenuation(kev) / substance.density == pytest.approx(nist_cm2_per_g, rel=5e-3)


def test_lead_jumps_at_its_k_edge():
    below, above = material("Pb").attenuation([87.9, 88.1])
    assert above / below == pytest.approx(7.683 / 1.910, rel=0.03)


def test_formula_and_mixture_agree():
    by_mass = physics.mixture({"H": 11.19, "O": 88.81}, density=1.0)
    np.testing.assert_allclose(by_mass.attenuation([20, 80]), material("H2O:1").attenuation([20, 80]), rtol=1e-3)
    assert material("Co").mass_fractions == (("Co", 1.0),) and len(material("CO", 1).mass_fractions) == 2


@pytest.mark.parametrize("name", ["unobtainium", "", "Fe:heavy", "Fe:-1", "C3H7", "Xx2:1", "(:1"])
def test_bad_materials_are_refused(name):
    with pytest.raises(InputError):
        material(name)


def test_gamma_spectrum_has_the_gamma_mean():
    assert physics.gamma_spectrum().weights @ physics.gamma_spectrum().kev == pytest.approx(20 + 5 * 25 / 4, abs=0.01)


def test_kramers_tube_is_close_to_spekpy():
    pytest.importorskip("spekpy", reason="needs the spekpy extra")
    ours, theirs = (physics.tube_spectrum(95, {"Al": 7}, spekpy=flag) for flag in (False, True))
    assert ours.weights @ ours.kev == pytest.approx(theirs.weights @ theirs.kev, rel=0.04)


def test_chords_of_known_length():
    geometry = Geometry([0, 45, 90], 3, 1.0)
    square = Polygon(np.array([[-2, -2], [2, -2], [2, 2], [-2, 2]]))
    np.testing.assert_allclose(square.chords(geometry)[:, 0, 1], [4, 4 * np.sqrt(2), 4])
    np.testing.assert_allclose(Ellipsoid(0, 0, 3, 2).chords(geometry)[::2, 0, 1], [4, 6])
    np.testing.assert_allclose(Ellipsoid(1, 0, 3).chords(geometry)[0, 0], 2 * np.sqrt([5, 8, 9]))


@pytest.mark.parametrize("seed", range(3))
def test_chords_agree_with_the_drawn_phantom(seed):
    rng = np.random.default_rng(seed)
    geometry = Geometry(rng.uniform(0, 360, 9), 90, 0.25, 20, 40)
    grid = Grid(160, 0.07)
    picture = Picture(np.kron(rng.random((10, 10)), np.ones((8, 8))), 0.07)
    phantom = physics.casting(seed=seed).add(picture, "Cu").add(Ellipsoid(1, 2, 3, 1, 35), "Al")
    drawn_lengths = DirectRadon(geometry, grid)(phantom.fractions(grid))
    for drawn, exact in zip(drawn_lengths, phantom.lengths(geometry), strict=True):
        assert np.linalg.norm(drawn - exact) < 0.02 * np.linalg.norm(exact)


def test_noise_has_the_stated_variance_and_follows_the_seed():
    geometry = Geometry(np.zeros(4000), 2, 0.01)
    phantom = Phantom().add(Ellipsoid(0, 0, 5), "Al")

    def sinogram(seed):
        return physics.simulate(phantom, geometry, LINE, open_beam_counts=2000, electronic_noise=30, seed=seed).sinogram

    first = sinogram(seed=0)
    counts = 2000 * np.exp(-first)
    mean = 2000 * np.exp(-10 * material("Al").attenuation(60))
    assert counts.mean() == pytest.approx(mean, rel=3e-3)
    assert counts.var() == pytest.approx(mean + 30**2, rel=0.05)
    assert np.array_equal(first, sinogram(seed=0))
    assert not np.array_equal(first, sinogram(seed=1))


def test_a_shape_takes_numpys_integers():
    geometry = Geometry([0, 30], 9, 1.0)
    whole = physics.Ellipsoid(*np.array([0, 1, 3, 2])).chords(geometry)
    np.testing.assert_allclose(whole, physics.Ellipsoid(0.0, 1.0, 3.0, 2.0).chords(geometry))


@pytest.mark.parametrize("open_beam_counts", [None, 1e5])
def test_an_insert_outside_its_host_is_refused(open_beam_counts):
    phantom = Phantom().add(Ellipsoid(-8, 0, 3), "Fe").insert(Ellipsoid(6, 0, 4), "pmma", host="Fe")
    with pytest.raises(InputError, match="inside its host"):
        physics.simulate(phantom, Geometry([0], 32, 1.0), LINE, open_beam_counts=open_beam_counts)


@pytest.mark.parametrize(
    ("name", "value"), [("sub_rays", 0), ("sub_rays", 1.5), ("open_beam_counts", 0), ("electronic_noise", -1)]
)
def test_a_simulation_refuses_numbers_out_of_range(name, value):
    with pytest.raises(InputError, match=f"`{name}` is {value}"):
        physics.simulate(Phantom().add(Ellipsoid(0, 0, 5), "Al"), Geometry([0], 4, 1.0), LINE, **{name: value})
