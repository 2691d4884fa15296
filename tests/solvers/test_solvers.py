import gc

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

from jbhc import InputError, Objective, Unknowns, solve
from jbhc.models import Linear, MassAttenuation, geometric_grid
from jbhc.objective import LeastSquares, LogBarrier, NegativityPenalty
from jbhc.solvers import Alternate, BarrierNewton, ConjugateGradient, LevenbergMarquardt, Optax

pytestmark = pytest.mark.usefixtures("quick_compile")

RNG = np.random.default_rng(0)
MATRIX, DATA = jnp.asarray(RNG.normal(size=(30, 8)), jnp.float32), RNG.normal(size=30)
LINEAR = Objective(jax.tree_util.Partial(jnp.matmul, MATRIX), [LeastSquares(DATA)])
START = Unknowns(jnp.zeros(8))


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.mark.parametrize(
    "step", [ConjugateGradient(), BarrierNewton(), LevenbergMarquardt(), optax.lbfgs(), optax.sgd(0.01)]
)
def test_least_squares_agrees_with_numpy(step):
    solution = solve(LINEAR, START, step, tolerance=1e-8)
    assert solution.status == "converged"
    np.testing.assert_allclose(solution.unknowns.image, np.linalg.lstsq(MATRIX, DATA)[0], atol=1e-3)
    assert len(solution.history["least_squares"]) == solution.iterations + 1


def test_conjugate_gradients_end_in_n_steps():
    image = solve(LINEAR, START, max_iterations=8).unknowns.image
    np.testing.assert_allclose(image, np.linalg.lstsq(MATRIX, DATA)[0], atol=2e-4)


@pytest.mark.parametrize("step", [ConjugateGradient(), BarrierNewton(), optax.lbfgs()])
def test_rosenbrock_from_negative_curvature_never_rises(step):
    solution = solve(rosenbrock, jnp.array([0.0, 1.5]), step)
    assert solution.status == "converged"
    np.testing.assert_allclose(solution.unknowns, 1, atol=2e-3)
    assert np.all(np.diff(solution.history["total"]) <= 0)


@pytest.mark.parametrize("outlier", [0.0, 2.0])
def test_barrier_newton_fits_exponentials_in_float32(outlier):
    """The outlier breaks the paper's (17a). The yardstick is non-negative least squares in float64."""
    grid, paths = geometric_grid(), np.linspace(0, 8, 400)
    measured = -np.log(np.exp(-np.outer(paths, [0.4, 1.1, 3.0])) @ [0.3, 0.5, 0.2]) + RNG.normal(0, 1e-3, 400)
    measured[200] += outlier
    objective = Objective(Linear(), [LeastSquares(measured), LogBarrier(1.0, 1.002)])
    start = Unknowns(paths, MassAttenuation(np.where(grid == 1, 0.99, 1e-5), grid))
    solution = solve(objective, start, BarrierNewton("model.spectrum"))
    basis = np.exp(-np.outer(paths, grid))
    reference = -np.log(basis @ optimize.nnls(basis * np.exp(measured)[:, None], np.ones(400), maxiter=10_000)[0])
    spectrum = solution.unknowns.model.spectrum
    assert solution.status == "converged" and spectrum.dtype == np.float32
    assert solution.history["least_squares"][-1] < 1.03 * np.sum((measured - reference) ** 2) / 2
    assert spectrum.min() > 0 and spectrum.sum() < 1.002
    np.testing.assert_array_equal(solution.unknowns.model.grid, start.model.grid)


def test_each_part_has_its_own_solver_and_the_rest_is_frozen():
    def f(x):
        return 1 + (x["a"] - 1) ** 2 + (x["b"] - 2) ** 2 + x["c"] ** 2

    step = Alternate(ConjugateGradient("a"), Optax(optax.sgd(0.3), "b"))
    unknowns = solve(f, {"a": 0.0, "b": 0.0, "c": 5.0}, step, tolerance=1e-9).unknowns
    assert [float(value) for value in unknowns.values()] == pytest.approx([1, 2, 5], abs=1e-3)


@jax.custom_jvp
def uphill(x):
    return jnp.sum(x**2)


uphill.defjvp(lambda x, dx: (uphill(*x), -2 * x[0] @ dx[0]))


@pytest.mark.parametrize("step", [ConjugateGradient(), BarrierNewton(), optax.lbfgs()])
def test_a_failed_line_search_is_reported(step):
    assert solve(uphill, jnp.ones(3), step).status == "stalled"


def test_other_statuses():
    assert solve(rosenbrock, jnp.zeros(2), max_iterations=2).status == "max_iterations"
    diverged = solve(rosenbrock, jnp.zeros(2), optax.sgd(1.0))
    assert diverged.status == "diverged" and np.isfinite(diverged.history["total"]).all()
    stopped = solve(rosenbrock, jnp.zeros(2), callback=lambda iteration: iteration.number == 3)
    assert (stopped.status, stopped.iterations) == ("stopped", 3)


def test_progress_goes_to_standard_error(capsys):
    solve(LINEAR, START, progress="fitting")
    captured = capsys.readouterr()
    assert "fitting" in captured.err and not captured.out


def test_a_sweep_of_weights_can_be_vmapped():
    def image(weight):
        return solve(Objective(LINEAR.operator, [*LINEAR.terms, NegativityPenalty(weight)]), START, max_iterations=200)

    sweep = jax.vmap(image)(jnp.array([0.0, 1e4]))
    assert sweep.status == ["converged", "converged"]
    np.testing.assert_allclose(
        sweep.unknowns.image, [np.linalg.lstsq(MATRIX, DATA)[0], optimize.nnls(MATRIX, DATA)[0]], atol=3e-3
    )


def test_mistakes_are_named():
    with pytest.raises(InputError, match="no part 'img'"):
        solve(LINEAR, START, ConjugateGradient("img"))
    with pytest.raises(InputError, match="log_barrier is not finite"):
        solve(Objective(Linear(), [LogBarrier(1.0, 1.0)]), Unknowns(DATA, MassAttenuation([0.0, 0.5], [1, 2])))
    with pytest.raises(InputError, match="not a plain function"):
        solve(lambda x: x**2, 1.0, LevenbergMarquardt())


@pytest.mark.parametrize("seed", range(4))
def test_gauss_newton_with_bounds_finds_scipys_non_negative_least_squares(seed):
    rng = np.random.default_rng(seed)
    matrix, measured = rng.normal(size=(12, 6)) + 1, rng.normal(size=12)
    total = Objective(jax.tree_util.Partial(jnp.matmul, matrix), [LeastSquares(measured)])
    solution = solve(total, Unknowns(jnp.ones(6)), LevenbergMarquardt(lower={"image": 0.0}), patience=2)
    expected, _ = optimize.nnls(matrix, measured)
    np.testing.assert_allclose(solution.unknowns.image, expected, atol=1e-3)
    assert solution.status == "converged" and np.array_equal(solution.unknowns.image == 0, expected == 0)


def test_gauss_newton_takes_terms_that_are_not_squares_and_not_convex():
    def wells(x):
        return 3 * jnp.sum(jnp.cos(2 * x))

    total = Objective(Linear(), [LeastSquares(jnp.array([0.2, -0.4])), lambda prediction: wells(prediction.image)])
    solution = solve(total, Unknowns(jnp.array([0.1, -0.1])), LevenbergMarquardt(), patience=2)
    expected = [
        optimize.brentq(lambda x, m=m: x - m - 6 * np.sin(2 * x), *ends)
        for m, ends in [(0.2, (1, 2)), (-0.4, (-2, -1))]
    ]
    np.testing.assert_allclose(solution.unknowns.image, expected, atol=1e-3)


def test_a_solve_does_not_hold_the_state_that_it_began_with():
    """That is three more images, which a large volume has no room for."""
    start, counts = jnp.asarray(np.random.default_rng(0).uniform(0, 4, (37, 41)), "float32"), []

    def count_images(_):
        gc.collect()
        counts.append(sum(array.shape == start.shape for array in jax.live_arrays()))

    solve(lambda x: jnp.sum(jnp.cosh(x)), start, max_iterations=2, callback=count_images)
    assert counts == [4, 4]  # the start, and the present point, gradient and direction
