"""Derivatives through a solve, against closed forms and finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jbhc import Objective, Unknowns, models, objective, solvers
from jbhc.solvers import solve_differentiably, unroll

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.filterwarnings("error::RuntimeWarning")]

RANDOM = np.random.default_rng(0)
MATRIX = RANDOM.standard_normal((120, 81), np.float32) / 9
MEASURED = RANDOM.standard_normal(120, np.float32)
PROBE = RANDOM.standard_normal((9, 9), np.float32)


def project(image):
    return MATRIX @ image.ravel()


def difference(function, x, step=1e-5):
    return float(function(x + step) - function(x - step)) / (2 * step)


def coupled(w, x):
    return (x["a"] - w) ** 2 + (x["a"] - x["b"]) ** 2 + x["b"] ** 2


def test_what_the_solve_froze_stays_frozen_and_keeps_its_own_derivative():
    def solved(w, b):
        start = {"a": 0.0, "b": b}
        return solve_differentiably(eqx.Partial(coupled, w), start, solvers.ConjugateGradient("a")).unknowns

    jacobian = jax.jacrev(solved, argnums=(0, 1))(1.0, 2.0)
    np.testing.assert_allclose([jacobian["a"], jacobian["b"]], [[0.5, 0.5], [0, 1]], atol=1e-5)


def test_what_the_solve_moved_counts_whatever_part_is_asked_for():
    def a_at(w):
        return solve_differentiably(lambda x: coupled(w, x), {"a": 0.0, "b": 0.0}, part="a").unknowns["a"]

    assert jax.grad(a_at)(1.0) == pytest.approx(2 / 3, abs=1e-5)


def test_the_second_derivative_is_right():
    def minimum(w):  # at 1 / (1 + w)
        return solve_differentiably(lambda x: (x - 1) ** 2 + w * x**2, 0.0).unknowns

    assert jax.jit(jax.hessian(minimum))(1.0) == pytest.approx(2 / 8, abs=1e-4)


@pytest.mark.slow
def test_a_barrier_counts_at_the_weight_at_which_the_solve_left_it(x64):
    def first_bin(w):
        def misfit(prediction):
            return 1 + jnp.sum((prediction.model.spectrum - jnp.array([w, -0.2])) ** 2)

        total = Objective(models.Linear(), [misfit, objective.LogBarrier(weight=1.0, cap=1.0)])
        start = Unknowns(jnp.ones(1), models.MassAttenuation([0.2, 0.2], [1.0, 2.0]))
        return solve_differentiably(total, start, solvers.BarrierNewton("model.spectrum")).unknowns.model.spectrum[0]

    assert jax.grad(first_bin)(0.4) == pytest.approx(1, abs=0.01)  # the starting weight would give about 0.15


@pytest.mark.slow
def test_hard_thresholding_keeps_its_constraint_among_other_steps():
    """One detail is kept, so the image follows a change of the data in that and in the blocks' means alone."""
    detail = np.pad(np.float32([[0.5, -0.5], [0.5, -0.5]]), (0, 2))
    change = PROBE[:4, :4]

    def image_at(w):
        total = Objective(lambda image: image, [objective.LeastSquares(5 * detail + w * change)])
        step = solvers.Alternate(solvers.Alternate(solvers.HardThresholding(1, objective.Wavelet("haar", 1))))
        return solve_differentiably(total, Unknowns(jnp.zeros((4, 4))), step).unknowns.image

    block_means = np.kron(change.reshape(2, 2, 2, 2).mean((1, 3)), np.ones((2, 2)))
    np.testing.assert_allclose(jax.jacfwd(image_at)(0.0), block_means + np.vdot(detail, change) * detail, atol=1e-4)


def smoothed(weight, step=None, **options):
    total = Objective(project, [objective.LeastSquares(MEASURED), objective.SmoothTotalVariation(weight, 0.5)])
    solution = solve_differentiably(total, Unknowns(jnp.zeros((9, 9))), step, **options)
    return jnp.sum(PROBE * solution.unknowns.image)


def test_pixels_that_the_preconditioner_masks_stay_frozen(x64):
    step = solvers.ConjugateGradient("image", solvers.RampPreconditioner(inside=PROBE > -0.5))
    value_and_slope = jax.jit(jax.value_and_grad(lambda weight: smoothed(weight, step, tolerance=1e-14)))
    expected = difference(lambda weight: value_and_slope(weight)[0], 0.1, 1e-3)
    assert value_and_slope(0.1)[1] == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_a_solve_that_has_not_converged_warns_also_under_jit():
    with pytest.warns(RuntimeWarning, match="did not converge to a minimum"):
        smoothed(0.1, max_iterations=3)
    with pytest.warns(RuntimeWarning, match="did not converge to a minimum"):
        jax.jit(lambda weight: smoothed(weight, max_iterations=3))(0.1).block_until_ready()


def test_an_inner_system_that_has_not_converged_warns():
    with pytest.warns(RuntimeWarning, match="inner system"):
        jax.grad(smoothed)(0.1, inner_iterations=2).block_until_ready()


@pytest.mark.parametrize(
    "step",
    [solvers.ConjugateGradient(), solvers.NewtonCG(), solvers.LevenbergMarquardt(), optax.adam(0.1)],
    ids=["conjugate gradient", "newton cg", "levenberg marquardt", "adam"],
)
def test_unrolled_iterations_have_the_derivative_of_what_they_compute(step, x64):
    def after_three(weight):
        total = Objective(project, [objective.LeastSquares(MEASURED), objective.NegativityPenalty(weight)])
        return jnp.sum(PROBE * unroll(total, Unknowns(PROBE.astype(float)), step, iterations=3).unknowns.image)

    value_and_slope = jax.jit(jax.value_and_grad(after_three))
    assert value_and_slope(0.5)[1] == pytest.approx(difference(lambda w: value_and_slope(w)[0], 0.5), rel=1e-4)


@pytest.mark.parametrize("step", [solvers.ConjugateGradient(), solvers.NewtonCG(), solvers.BarrierNewton()])
def test_iterations_unrolled_past_the_minimum_keep_its_derivative(step):
    def minimum(w):
        return unroll(lambda x: jnp.sum((x - w) ** 2), jnp.zeros(2), step, iterations=4).unknowns.sum()

    assert jax.grad(minimum)(3.0) == pytest.approx(2, abs=1e-4)


def test_unrolled_newton_steps_have_their_derivative_where_curvature_is_negative(x64):
    def after_three(w):
        def waves(x):
            return jnp.sum(jnp.cos(w * x)) + 0.1 * w * x.prod() + 0.05 * x @ x

        return unroll(waves, jnp.array([0.4, 2.0, 2.5]), solvers.BarrierNewton(), iterations=3).unknowns.sum()

    value_and_slope = jax.jit(jax.value_and_grad(after_three))
    assert value_and_slope(1.0)[1] == pytest.approx(difference(lambda w: value_and_slope(w)[0], 1.0), rel=1e-4)


def test_unrolled_gauss_newton_steps_have_their_derivative_where_singular_values_repeat():
    def minimum(w):
        total = Objective(models.Linear(), [objective.LeastSquares(jnp.full(3, w))])
        return unroll(total, Unknowns(jnp.zeros(3)), solvers.LevenbergMarquardt(), iterations=3).unknowns.image.sum()

    assert jax.grad(minimum)(2.0) == pytest.approx(3, abs=1e-3)
