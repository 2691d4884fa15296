"""What a researcher writes outside the package, and what autodiff then gives."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jbhc
from jbhc import Geometry, Grid, InputError, Objective, Unknowns, models, objective, physics, report, solvers

GEOMETRY, GRID = Geometry(np.arange(40) * 4.5, 48, 0.23), Grid(48, 0.23)


@pytest.fixture(scope="module")
def scan():
    return physics.simulate(physics.casting(), GEOMETRY, physics.gamma_spectrum())


class Ceiling(objective.NonSmooth):
    is_constraint = True
    top: jax.Array

    def __call__(self, prediction):
        return 0.0

    def prox(self, unknowns, step):
        return jnp.minimum(unknowns.image, self.top)


class Saturating(eqx.Module):
    logs: jax.Array

    def __call__(self, paths):
        gain, bend = jnp.exp(self.logs)
        return gain * jnp.log1p(bend * jnp.maximum(paths, 0)) / bend + gain * jnp.minimum(paths, 0)


def dark_corner(prediction):
    return 1e6 * jnp.sum(prediction.image[20:28, 8:16] ** 2)


@pytest.mark.parametrize("method", ["mac", "mbir-bhc"])
@pytest.mark.slow
def test_a_plain_function_joins_a_method_and_its_history(scan, method):
    result = jbhc.correct(scan, method, terms=[dark_corner], max_iterations=25)
    assert result.history["dark_corner"][-1] < 0.5 * result.history["dark_corner"][0]
    assert "dark corner" in [line.get_label() for line in report.history(result).axes[0].lines]


@pytest.mark.slow
def test_a_prox_term_and_an_operator_join_a_method(scan, tmp_path):
    result = jbhc.correct(
        scan, "mbir", terms=[Ceiling(jnp.array(0.3))], operator=jbhc.DirectRadon(GEOMETRY), max_iterations=9
    )
    assert result.image.max() == pytest.approx(0.3)
    jbhc.save(result, tmp_path / "out")
    assert "Ceiling" in (tmp_path / "out/result.json").read_text()


@pytest.mark.slow
def test_a_model_of_ones_own_is_fitted_and_inverted(scan):
    result = jbhc.correct(scan, "mac", model=Saturating(jnp.array([0.0, -3.0])))
    assert result.figures["after"]["streaks"] < 0.3 * result.figures["before"]["streaks"]
    np.testing.assert_allclose(result.model(result.corrected), scan.sinogram, atol=5e-3)


def test_parts_are_frozen_or_given_their_own_solver(scan):
    model, seen = models.MassAttenuation([0.5, 0.499], [0.5, 2.0]), []
    steps = {"model": None, "image": optax.adam(1e-2)}
    result = jbhc.correct(scan, "mac", model=model, steps=steps, max_iterations=5, callback=seen.append)
    np.testing.assert_array_equal(result.model.spectrum, model.spectrum)
    assert np.abs(seen[1].unknowns.image - seen[0].unknowns.image).max() == pytest.approx(1e-2, rel=0.1)
    with pytest.raises(InputError, match="parts are image, model"):
        jbhc.correct(scan, "mac", steps={"spectrum": None})


@pytest.mark.slow
def test_another_weight_does_not_recompile_a_method(scan):
    traces = []

    class Ridge(jbhc.Term):
        weight: jax.Array = eqx.field(converter=jnp.asarray)

        def __call__(self, prediction):
            traces.append(1)
            return self.weight * jnp.sum(prediction.image**2)

    jbhc.correct(scan, "mbir", terms=[Ridge(1.0)], max_iterations=3)
    first = len(traces)
    jbhc.correct(scan, "mbir", terms=[Ridge(2.0)], strength=3.0, max_iterations=3)
    assert len(traces) == first


def test_the_checks_catch_a_wrong_transpose_and_a_wrong_prox():
    radon, image = jbhc.Radon(GEOMETRY), np.random.default_rng(0).normal(size=GRID.shape)
    assert not objective.check_transpose(radon, image, lambda y: 1.001 * radon.T(y)).ok
    assert not objective.check_transpose(lambda x: radon(x) + 0.1, image, radon.T).ok

    class Overshrunk(objective.NonSmooth):
        def __call__(self, prediction):
            return jnp.abs(prediction.image).sum()

        def prox(self, unknowns, step):
            return unknowns.image - jnp.clip(unknowns.image, -1.1 * step, 1.1 * step)

    assert not objective.check_prox(Overshrunk(), image, 0.3).ok
    assert objective.check_prox(Ceiling(jnp.array(0.3)), image).ok


def test_taylor_remainders_fall_with_slopes_1_2_and_3():
    f, x = (lambda x: jnp.exp(x).sum()), jnp.linspace(0.5, 1, 3)
    steps, remainders = objective.taylor_remainders(f, x)
    np.testing.assert_allclose(
        np.polyfit(np.log(steps[10:14]), np.log(remainders.T[10:14]), 1)[0], [1, 2, 3], atol=0.05
    )
    assert len(report.taylor_plot(f, x).axes[0].lines) == 6


@pytest.mark.slow
def test_an_axis_offset_is_recovered_by_descent():
    phantom, geometry = physics.casting(), Geometry(np.arange(12) * 30, 56, 0.4, 40, 80)
    measured, image = phantom.lengths(geometry.replace(axis_column=29.9))[0], phantom.fractions(GRID)[0]

    def misfit(axis):
        return jnp.sum((jbhc.DirectRadon(geometry.replace(axis_column=axis), GRID)(image) - measured) ** 2)

    assert jbhc.solve(misfit, 27.5).unknowns == pytest.approx(29.9, abs=0.05)


@pytest.mark.slow
def test_error_bars_match_the_spread_of_repeated_fits():
    paths, true = jnp.linspace(0.1, 4, 60), Saturating(jnp.array([0.2, -0.5]))

    def fit(noise):
        total = Objective(models.Linear(), [objective.WeightedLeastSquares(true(paths) + noise, jnp.full(60, 1e4))])
        return total, jbhc.solve(
            total, Unknowns(paths, true), solvers.LevenbergMarquardt("model"), max_iterations=8
        ).unknowns

    noise = jnp.asarray(np.random.default_rng(0).normal(0, 0.01, (400, 60)), jnp.float32)
    curves = jax.vmap(lambda noise: fit(noise)[1].model(paths))(noise)
    bars = solvers.standard_errors(*fit(noise[0]), lambda unknowns: unknowns.model(paths), part="model")
    np.testing.assert_allclose(bars, curves.std(0), rtol=0.12)


@pytest.mark.slow
def test_the_gradient_of_an_error_with_respect_to_a_weight():
    truth = physics.casting().fractions(GRID)[0]
    noisy = truth + np.random.default_rng(0).normal(0, 0.2, GRID.shape)

    def error(weight):
        total = Objective(models.Linear(), [objective.LeastSquares(noisy), objective.SmoothTotalVariation(weight, 0.1)])
        solution = solvers.solve_differentiably(total, Unknowns(noisy), tolerance=0, max_iterations=60)
        return jnp.sum((solution.unknowns.image - truth) ** 2)

    assert jax.grad(error)(0.06) == pytest.approx(float(error(0.063) - error(0.057)) / 0.006, rel=0.02)


@pytest.mark.slow
def test_what_make_sinogram_adds_is_fitted_and_leaves_the_projections(scan, quick_compile):
    zigzag = np.resize(np.float32([1, -1]), 48)

    def with_zigzag(paths, unknowns):
        return unknowns.model(paths) + unknowns.extra["height"] * zigzag

    ringed = scan.changed(sinogram=scan.sinogram + 0.05 * zigzag)
    hooks = {"extra": {"height": 0.0}, "make_sinogram": with_zigzag, "make_image": lambda unknowns: abs(unknowns.image)}
    result = jbhc.correct(ringed, "mac", steps={"model": None}, max_iterations=30, **hooks)
    assert result.extra["height"] == pytest.approx(0.05, rel=0.2) and result.curve is None and result.image.min() == 0
    assert abs(np.mean(result.corrected * zigzag)) < 0.01
    with pytest.raises(InputError, match="Nothing would use extra"):
        jbhc.correct(scan, "mbir", extra=0.0)


@pytest.mark.slow
def test_a_term_moves_autos_image_through_its_model(scan, quick_compile, monkeypatch):
    radius = np.hypot(GRID.x(), GRID.y())
    solid = physics.casting().fractions(GRID)[0] > 0.99
    core, rim = solid & (radius < 2.5), solid & (radius > 3)

    def core_over_rim(image):
        return image[core].mean() / image[rim].mean()

    def brighter_core(prediction):
        return 1e7 * (core_over_rim(prediction.image) - 1.05) ** 2

    result = jbhc.correct(scan, terms=[brighter_core], materials=1)
    assert core_over_rim(result.image) == pytest.approx(1.05, abs=0.01)
    assert len(result.history["brighter_core"]) == len(result.history["change"])
    with pytest.raises(InputError, match="needs smooth terms, which non_negative is not"):
        jbhc.correct(scan, terms=[objective.NonNegative()])
