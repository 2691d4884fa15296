"""`converged` is held against known minima, whatever the objective's scale and offset."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jbhc
from jbhc import Objective, Unknowns, objective, solvers

pytestmark = pytest.mark.usefixtures("quick_compile")


class Bowl(eqx.Module):
    """offset + scale |R (x - minimum)|^2"""

    offset: jax.Array
    scale: jax.Array
    root: jax.Array
    minimum: jax.Array

    def __call__(self, x):
        return self.offset + self.scale * jnp.sum((self.root @ (x - self.minimum)) ** 2)


def bowl(offset=0.0, scale=1.0, root=((1.0,),), minimum=(3.0,)):
    return Bowl(*(jnp.asarray(value, jnp.float32) for value in (offset, scale, root, minimum)))


@pytest.mark.parametrize(
    ("offset", "optimiser", "arrives"),
    [
        (0, optax.sgd(1e-7), False),
        (1e5, optax.adam(1e-2), True),
        (0, optax.sgd(optax.linear_schedule(0, 0.1, 50, transition_begin=30)), True),
    ],
    ids=["tiny rate", "large offset", "slow start"],
)
def test_a_slow_step_has_not_converged_until_it_arrives(offset, optimiser, arrives):
    solution = jbhc.solve(bowl(offset), jnp.zeros(1), optimiser, max_iterations=2000)
    assert solution.status == ("converged" if arrives else "max_iterations")
    assert (abs(solution.unknowns[0] - 3) < 0.01) == arrives


def test_the_plateau_rule_stops_early_and_other_rules_are_refused():
    assert jbhc.solve(bowl(), jnp.zeros(1), optax.sgd(1e-7), stop="plateau").iterations == 10
    with pytest.raises(jbhc.InputError, match="stop is"):
        jbhc.solve(bowl(), jnp.zeros(1), stop="never")


STEPS = {
    "conjugate gradient": solvers.ConjugateGradient(),
    "newton cg": solvers.NewtonCG(),
    "barrier newton": solvers.BarrierNewton(),
    "lbfgs": optax.lbfgs(),
    "adam": optax.adam(0.03),
    "sgd": optax.sgd(0.01),
}


@pytest.mark.parametrize(("name", "size"), [*((name, 4) for name in STEPS), ("adam", 80), ("conjugate gradient", 80)])
def test_converged_means_at_the_minimum_for_any_scale_offset_and_start(name, size):
    random = np.random.default_rng(0)
    errors = []
    for _ in range(12):
        rotation, _ = np.linalg.qr(random.normal(size=(size, size)))
        root = np.geomspace(1, random.uniform(0.1, 1), size)[:, None] * rotation
        minimum = random.normal(size=size)
        offset = random.choice([0, 1, -1e3, 1e5])
        problem = bowl(offset, 10 ** random.uniform(-3, 2), root, minimum)
        start = jnp.asarray(minimum + 10 ** random.uniform(-1, 3) * random.normal(size=size), jnp.float32)
        solution = jbhc.solve(problem, start, STEPS[name], max_iterations=400)
        if solution.status == "converged":
            errors.append(np.linalg.norm(solution.unknowns - minimum) / np.linalg.norm(minimum))
    assert errors and max(errors) < 0.02


def test_a_solve_that_starts_at_the_minimum_or_ends_at_zero_has_converged():
    assert jbhc.solve(bowl(1), jnp.full(1, 3.0001)).status == "converged"
    assert jbhc.solve(bowl(1, minimum=[0]), jnp.ones(1), STEPS["adam"]).status == "converged"


def test_a_direction_that_the_objective_ignores_does_not_prevent_convergence():
    solution = jbhc.solve(lambda x: 1 + (x[0] * x[1] - 2) ** 2, jnp.array([3.0, 5.0, 1.0]))
    assert solution.status == "converged" and solution.unknowns[:2].prod() == pytest.approx(2, abs=1e-3)


def test_a_line_search_that_rounding_halts_far_from_the_minimum_has_stalled():
    solution = jbhc.solve(lambda x: 1e8 + (x - 3) ** 4, 300.0)
    assert solution.status == "stalled" and abs(solution.unknowns - 3) > 0.1


def test_parts_that_crawl_along_a_valley_in_turn_have_not_converged():
    def valley(x):
        return 1e3 + 1e4 * (x["a"] - x["b"]) ** 2 + (x["a"] - 3) ** 2

    in_turn = solvers.Alternate(solvers.ConjugateGradient("a"), solvers.ConjugateGradient("b"))
    assert jbhc.solve(valley, {"a": 1.0, "b": 1.0}, in_turn, max_iterations=50).status == "max_iterations"


def test_a_function_with_no_second_derivative_is_judged_too():
    @jax.custom_vjp
    def opaque(x):
        return 1e5 + (x - 3) ** 2

    def slope(x, cotangent):
        return (cotangent * jax.pure_callback(lambda x: 2 * (x - 3), x, x),)

    opaque.defvjp(lambda x: (opaque(x), x), slope)
    solution = jbhc.solve(opaque, 0.0, optax.sgd(0.05))
    assert solution.status == "converged" and solution.unknowns == pytest.approx(3, abs=0.01)


def test_each_member_of_a_batch_is_judged_alone():
    def status_at(rate):
        return jbhc.solve(lambda x: 1 + rate * (x - 3) ** 2, 0.0, optax.sgd(1.0), max_iterations=60)

    assert jax.vmap(status_at)(jnp.array([0.3, 1e-7])).status == ["converged", "max_iterations"]


@pytest.mark.slow
def test_a_slow_step_in_a_method_has_not_converged():
    geometry = jbhc.Geometry(np.arange(12) * 15, 16, 0.7)
    scan = jbhc.physics.simulate(jbhc.physics.casting(), geometry, jbhc.physics.gamma_spectrum())
    result = jbhc.correct(scan, "mac", steps={"image": optax.sgd(1e-9), "model": None}, max_iterations=30)
    assert result.status == "max_iterations"


def test_gauss_newton_steps_converge_at_the_least_squares_solution():
    random = np.random.default_rng(0)
    matrix, measured = random.normal(size=(9, 4)), random.normal(size=9)
    total = Objective(lambda image: matrix @ image, [objective.LeastSquares(measured)])
    for step in solvers.LevenbergMarquardt(), solvers.NewtonCG(gauss_newton=True):
        solution = jbhc.solve(total, Unknowns(jnp.zeros(4)), step)
        assert solution.status == "converged"
        np.testing.assert_allclose(solution.unknowns.image, np.linalg.lstsq(matrix, measured)[0], atol=1e-3)
