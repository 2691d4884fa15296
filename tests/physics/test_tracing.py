"""Gradients from the tube to the score, against finite differences of the same calls untraced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jbhc
from jbhc import InputError, metrics, physics

pytestmark = pytest.mark.usefixtures("quick_compile")

GEOMETRY = jbhc.Geometry(np.arange(12) * 15.0 + 1, 24, 0.5)
CORNERS = np.array([[0.1, 0], [2, 0.3], [1, 2]])


def total_shadow(kv=90.3, filter_mm=0.3, density=2.7, radius=4.1, scale=1.0):
    part = physics.Phantom().add(physics.Ellipsoid(0.2, 0, radius, 3), physics.material("Al", density))
    part = part.add(physics.Polygon(scale * CORNERS), "Fe")
    return physics.simulate(part, GEOMETRY, physics.tube_spectrum(kv, {"Cu": filter_mm})).sinogram.sum()


@pytest.mark.parametrize(
    ("name", "value", "step"),
    [("kv", 90.3, 0.1), ("filter_mm", 0.3, 0.01), ("density", 2.7, 0.02), ("radius", 4.1, 2e-4), ("scale", 1.0, 2e-3)],
)
def test_a_simulated_scan_is_differentiable(name, value, step):
    def shadow(value):
        return total_shadow(**{name: value})

    traced, slope = jax.jit(jax.value_and_grad(shadow))(value)
    assert traced == pytest.approx(shadow(value), rel=1e-4)
    assert slope == pytest.approx((shadow(value + step) - shadow(value - step)) / (2 * step), rel=0.02)


@pytest.mark.parametrize(
    "metric", [metrics.cupping, metrics.unevenness, metrics.streaks, metrics.relative_square_error]
)
def test_a_metric_is_the_same_when_traced_and_differentiable(metric):
    rng = np.random.default_rng(0)
    disc = np.hypot(*np.ogrid[-24:24, -24:24]) < 14
    image, direction = disc + 0.1 * rng.normal(size=(2, 48, 48))
    direction = direction - disc
    value, slope = jax.jit(lambda image: jax.jvp(lambda x: metric(x, disc), (image,), (direction.astype("f"),)))(image)
    assert value == pytest.approx(metric(image, disc), rel=1e-3, abs=1e-4)
    expected = (metric(image + 1e-3 * direction, disc) - metric(image - 1e-3 * direction, disc)) / 2e-3
    assert slope == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("method", [pytest.param("auto", marks=pytest.mark.slow), "known-spectrum"])
def test_a_correction_is_a_pytree_that_gives_the_corrected_projections(method, casting):
    options = {} if method == "auto" else {"spectrum": physics.gamma_spectrum(), "material": "iron"}
    unstarved = jbhc.Scan(casting[0].sinogram, casting[0].geometry, open_beam_counts=1e9)
    result = jbhc.correct(unstarved, method, **options)
    corrected = jax.jit(lambda layer, rays: layer(rays))(result.correction, result.scan.sinogram)
    np.testing.assert_allclose(corrected, result.corrected, atol=2e-3 * result.corrected.max())
    assert jbhc.objective.assert_sound(result.curve, np.linspace(0.1, 2, 5)).ok


def test_what_cannot_be_traced_says_so_and_names_what_can(casting):
    def corrected(gain):
        return jbhc.correct(jbhc.Scan(gain * casting[0].sinogram, casting[0].geometry)).image.sum()

    with pytest.raises(InputError, match=r"jbhc\.correct.*`correction`"):
        jax.grad(corrected)(1.0)
    assert np.isnan(jax.jit(total_shadow)(900.0))
    with pytest.raises(InputError, match="pass the masks"):
        jax.jit(metrics.cupping)(jnp.ones((8, 8)))


def test_each_view_may_have_its_own_dose(monkeypatch):
    monkeypatch.setattr("jbhc.physics.simulation._RAYS_PER_BATCH", 100)

    def noise(photons):
        trace = physics.Phantom().add(physics.Ellipsoid(0, 0, 1e-3), "water")
        return physics.simulate(trace, GEOMETRY, physics.gamma_spectrum(), open_beam_counts=photons).sinogram

    photons = np.repeat([1e3, 1e5], 6)[:, None]
    for rays in (noise(photons), jax.jit(noise)(photons)):
        np.testing.assert_allclose([rays[:6].std(), rays[6:].std()], [1e3**-0.5, 1e5**-0.5], rtol=0.2)
    with pytest.raises(InputError, match="broadcasts"):
        noise(photons.ravel())
