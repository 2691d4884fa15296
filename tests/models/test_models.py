import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

from jbhc import check_derivatives, models, physics

pytestmark = pytest.mark.usefixtures("quick_compile")

SPECTRUM = physics.gamma_spectrum()
IRON = physics.material("Fe", density=10).attenuation(SPECTRUM.kev)  # so 1 mm is 1 g/cm^2


def test_iron_under_the_gamma_spectrum_has_the_reference_values():
    paths = np.array([0.1, 1, 4])
    expected = [0.245, 1.714, 4.361]
    np.testing.assert_allclose(models.mass_attenuation(paths, SPECTRUM.weights, IRON), expected, rtol=3e-3)
    np.testing.assert_allclose(models.photon_energy(paths[None], SPECTRUM.weights, IRON[None]), expected, rtol=3e-3)


@pytest.mark.parametrize("bins", [4, 6])
def test_photon_energy_is_beers_law_for_three_materials(bins):
    rng = np.random.default_rng(0)
    paths = rng.uniform(-0.1, 3, (3, 4, 5))
    spectrum = rng.dirichlet(np.ones(bins))
    mu = rng.uniform(0.1, 2, (3, bins))
    exact = -np.log(np.exp(-np.einsum("mvc,mj->vcj", paths, mu)) @ spectrum)
    np.testing.assert_allclose(models.PhotonEnergy(spectrum, mu)(paths), exact, atol=2e-6)


def test_rays_that_go_in_batches_follow_beers_law():
    paths = np.random.default_rng(0).uniform(0, 3, (521, 523))
    exact = -np.log(np.exp(-paths[..., None] * IRON) @ SPECTRUM.weights)
    np.testing.assert_allclose(models.mass_attenuation(paths, SPECTRUM.weights, IRON), exact, atol=1e-5)


@pytest.mark.parametrize("empty", [0.0, 1e-9])
@pytest.mark.parametrize("kind", ["mass", "photon", "few bins"])
def test_finite_and_rising_at_any_thickness(kind, empty):
    grid = models.geometric_grid()[:: 5 if kind == "few bins" else 1]
    spectrum = np.where((grid > 0.5) & (grid < 3), 0.25, empty)
    paths = jnp.array([-3, -0.01, 0, 6, 20, 100, 1e4], jnp.float32)

    def model(paths, spectrum=spectrum):
        if kind == "mass":
            return models.mass_attenuation(paths, spectrum, grid)
        return models.photon_energy(paths[None], spectrum, grid[None])

    by_paths, by_spectrum = jax.grad(lambda *both: model(*both).sum(), (0, 1))(paths, jnp.asarray(spectrum))
    assert np.all(np.diff(model(paths)) > 0) and np.isfinite(model(paths)).all()
    assert np.all(by_paths > 0) and np.isfinite(by_paths).all() and np.isfinite(by_spectrum).all()


def test_inverse_is_right_finite_and_differentiable():
    model = models.MassAttenuation(SPECTRUM.weights, IRON)
    measured = jnp.array([-0.02, 0, 0.3, 6, 20, 100], jnp.float32)
    paths = models.invert(model, measured)
    np.testing.assert_allclose(model(paths), measured, rtol=1e-5, atol=1e-6)
    slope = jax.grad(lambda y: models.invert(model, y).sum())(measured)
    np.testing.assert_allclose(slope * jax.grad(lambda p: model(p).sum())(paths), 1, rtol=1e-4)
    small = models.MassAttenuation([0.4, 0.6], [0.5, 2.0])
    assert check_derivatives(lambda both: models.invert(*both).sum(), (small, measured[:4])).ok


def test_shifting_the_spectrum_rescales_the_image():
    """Gu and Dogandzic's (9a)."""
    grid = models.geometric_grid()
    paths = np.linspace(0, 5, 7)
    spectrum = np.r_[0, np.random.default_rng(0).dirichlet(np.ones(16))]
    assert grid[8] == 1 and grid[-1] / grid[0] == pytest.approx(1e3)
    shifted = models.mass_attenuation(paths * grid[1] / grid[0], np.roll(spectrum, -1), grid)
    np.testing.assert_allclose(shifted, models.mass_attenuation(paths, spectrum, grid), atol=1e-5)


def test_polynomial_has_the_papers_free_coefficients():
    assert set(models.free_powers(2, True)) == {(1, 1), (0, 2)}
    assert set(models.free_powers(3, True)) == {(1, 1), (2, 1), (0, 2), (1, 2), (0, 3)}
    assert [len(models.free_powers(order, False)) for order in (2, 3)] == [3, 7]
    model = models.TwoMaterialPolynomial([0.5, -0.25], ((1, 1), (0, 2)))
    assert model(np.array([2.0, 3.0])) == 2 + 3 + 0.5 * 6 - 0.25 * 9
    np.testing.assert_array_equal(jax.grad(model)(jnp.zeros(2)), [1, 1])


def test_shared_spectrum_is_the_photon_energy_model_of_two_basis_functions():
    rng = np.random.default_rng(0)
    spectrum = rng.dirichlet(np.ones(5))
    curve = rng.uniform(0.1, 3, 5)
    paths = rng.uniform(0, 4, (2, 6))
    mu = np.array([0.2 + 0.1 * curve, 0.3 + 1.5 * curve])
    strengths = mu @ spectrum
    got = models.shared_spectrum(paths, spectrum, curve, strengths, 1 - np.array([0.2, 0.3]) / strengths)
    np.testing.assert_allclose(got, -np.log(np.exp(-paths.T @ mu) @ spectrum), rtol=1e-5)


@pytest.mark.parametrize("shape", [(3, 40), (2, 20, 30)])
def test_glare_is_scipys_gaussian_and_removing_it_is_the_inverse(shape):
    primary = np.random.default_rng(0).uniform(0, 3, shape)
    glare = models.Glare([0.1], [3.0])
    measured = np.asarray(glare(primary))
    halo = ndimage.gaussian_filter(np.exp(-measured), 3, axes=range(1, len(shape)), truncate=6)
    np.testing.assert_allclose(np.exp(-measured), 0.9 * np.exp(-primary) + 0.1 * halo, atol=1e-5)
    np.testing.assert_allclose(glare.remove(measured), primary, atol=1e-4)
    assert check_derivatives(lambda glare: glare.remove(measured).sum(), glare).ok


def test_scatter_is_scipys_gaussian_and_removing_it_is_the_inverse():
    primary = np.random.default_rng(0).uniform(0, 3, (3, 40))
    scatter = models.Scatter([0.03], [3.0])
    measured = np.asarray(scatter(primary))
    halo = ndimage.gaussian_filter1d(measured * np.exp(1 - measured), 3, truncate=6)
    np.testing.assert_allclose(np.exp(-measured), np.exp(-primary) + 0.03 * halo, atol=1e-5)
    np.testing.assert_allclose(scatter.remove(measured), primary, atol=1e-4)
    np.testing.assert_allclose(scatter(np.zeros((1, 9))), 0, atol=1e-7)


def random_photo_compton(seed):
    rng = np.random.default_rng(seed)
    energies = np.sort(rng.uniform(0.4, 2, 6))
    model = models.PhotoCompton(rng.dirichlet(np.ones(6)), energies**-0.3, energies**-3, *rng.uniform(0.05, 1, (2, 3)))
    return model, rng.uniform(0, 4, (3, 50))


@pytest.mark.parametrize("seed", range(4))
def test_photo_compton_is_beers_law_and_is_increasing_and_concave(seed, x64):
    model, paths = random_photo_compton(seed)
    mu = np.outer(1 - model.hardening, model.compton) + np.outer(model.hardening, model.photoelectric)
    mu *= np.asarray(model.strengths)[:, None]
    np.testing.assert_allclose(model(paths), -np.log(np.exp(-paths.T @ mu) @ model.spectrum), rtol=1e-9)
    assert np.all(jax.vmap(jax.grad(model))(paths.T) > 0)
    assert np.linalg.eigvalsh(jax.vmap(jax.hessian(model))(paths.T)).max() < 1e-10
    assert np.all(np.diff(model(np.outer(np.ones(3), [-1e3, -1, 0, 1, 1e3]))) > 0)


@pytest.mark.parametrize("seed", range(4))
def test_photo_compton_is_inverted_ray_by_ray(seed):
    model, paths = random_photo_compton(seed)
    excess = (model.strengths * (model.hardening - model.hardening[0])) @ paths
    found = model.line_integrals(model(paths), model.hardening[0], excess)
    np.testing.assert_allclose(found, model.strengths @ paths, rtol=1e-4)
