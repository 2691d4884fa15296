"""Negative and very long paths, and weights of zero or next to it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jbhc import InputError, check_derivatives, models, physics

pytestmark = pytest.mark.usefixtures("quick_compile")

TUBE = physics.tube_spectrum(60, {"Al": 2})
ALUMINIUM = physics.material("Al").attenuation(TUBE.kev)
GRID = np.array([0.05, 0.2, 0.5, 3.0, 300.0])
PATHS = np.array([-30, -2, -0.2, -1e-3, 0, 0.1, 20, 200, 1e3, 1e4])
# The hardest bin is empty or faint, and so is the softest.
SPECTRA = [np.array([hardest, 0.5, 0.3, 0.2, softest]) for hardest, softest in [(0, 0), (1e-25, 1e-247)]]

MODELS = {
    "mass": lambda spectrum, paths: models.MassAttenuation(spectrum, GRID)(paths),
    "photon": lambda spectrum, paths: models.PhotonEnergy(spectrum, [GRID, GRID / 9])(jnp.stack([paths, paths / 2])),
    "few bins": lambda spectrum, paths: models.PhotonEnergy(spectrum[::2], [GRID[::2]])(paths[None]),
    "photo-Compton": lambda spectrum, paths: models.PhotoCompton(spectrum, GRID**0.1, GRID, [0.5], [0.3])(paths[None]),
}


def test_ringing_does_not_wake_a_tubes_faintest_bins():
    def f(arguments):
        model, paths = arguments
        return model(paths).sum()

    arguments = models.PhotonEnergy(TUBE.weights, ALUMINIUM[None]), jnp.array([[-0.2]])
    by_model, by_path = jax.jit(jax.grad(f))(arguments)
    assert np.abs(by_model.spectrum).max() < 2e3
    assert by_path[0, 0] == pytest.approx(TUBE.weights @ ALUMINIUM, rel=0.01)
    report = check_derivatives(f, arguments)
    assert report.ok, report


@pytest.mark.parametrize("name", MODELS)
def test_two_derivatives_are_finite_in_float32(name):
    @jax.jit
    def derivatives(spectrum, paths):
        gradient = jax.grad(lambda paths: MODELS[name](spectrum, paths).sum())
        slope, curvature = jax.jvp(gradient, (paths,), (jnp.ones_like(paths),))
        return MODELS[name](spectrum, paths), slope, curvature, jax.jacfwd(MODELS[name])(spectrum, paths)

    for spectrum in SPECTRA:
        value, slope, curvature, by_spectrum = derivatives(spectrum, PATHS)
        assert all(np.isfinite(array).all() for array in (value, slope, curvature, by_spectrum))
        assert np.all(np.diff(value) > 0) and np.all(slope > 0)
        assert np.abs(by_spectrum[PATHS == -0.2]).max() < np.exp(2 * 3) * 0.2 * GRID.max()  # a gain of e^3 a material


def test_a_negative_path_in_one_material_leaves_the_hardening_of_another():
    attenuation = np.array([GRID / 9, GRID])
    lengths = np.array([[10.0, 10.0], [0.0, -0.2]])
    exact = -np.log(np.exp(-lengths.T @ attenuation[:, :4]) @ SPECTRA[0][:4])
    np.testing.assert_allclose(jax.jit(models.photon_energy)(lengths, SPECTRA[0], attenuation), exact, rtol=0.01)


@pytest.mark.parametrize("kind", [models.Glare, models.Scatter])
def test_stray_signal_from_none_and_behind_thick_matter(kind):
    @jax.jit
    def value_and_slope(primary):
        return jax.jvp(lambda amounts: kind(amounts, [1.0])(primary), (jnp.zeros(1),), (jnp.ones(1),))

    primary = np.array([[-0.02, 0.5, 1.0, 2.0]])
    step = 1e-3
    forward_difference = (kind([step], [1.0])(primary) - primary) / step
    np.testing.assert_allclose(value_and_slope(primary)[1], forward_difference, atol=0.02)
    value, slope = value_and_slope(200 * np.abs(primary))
    np.testing.assert_allclose(value, 200 * np.abs(primary))
    assert np.isfinite(slope).all()


@pytest.mark.parametrize("arguments", [{"bins": 1}, {"bins": 2.5}, {"span": -1.0}])
def test_a_geometric_grid_that_cannot_be_is_refused(arguments):
    with pytest.raises(InputError):
        models.geometric_grid(**arguments)
