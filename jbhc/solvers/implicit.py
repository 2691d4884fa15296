"""The derivative of a minimum with respect to the objective, by the implicit function theorem."""

import warnings
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jbhc._radon.fast import Radon
from jbhc._radon.sharded import ShardedRadon
from jbhc._util.arrays import Flag
from jbhc.solvers.block import Block, Part, leaves_in_part
from jbhc.solvers.driver import as_start, as_step, solve
from jbhc.solvers.newton_system import LinearMap, solve_newton_system
from jbhc.solvers.point import Problem, starting_point, total_value
from jbhc.solvers.solution import Solution
from jbhc.solvers.stationarity import is_stationary, newton_estimate
from jbhc.solvers.step import Step, preconditioner_of
from jbhc.solvers.trees import stop_gradient

Vector = Float[Array, " n"]

# The tolerance at which the point must be stationary, whatever the solve's own was. It is chosen to put the point
# within 1% of the minimum.
_STATIONARITY_TOLERANCE = 1e-4
# The relative residual that the inner system aims at, and the one above which it has failed. Both are chosen values;
# the first is about as low as float32 goes.
_INNER_AIM = 1e-6
_INNER_LIMIT = 1e-3

_NOT_A_MINIMUM = (
    "The solve did not converge to a minimum of the smooth objective, so its derivative is wrong. Raise "
    "max_iterations or lower tolerance, or use jbhc.solvers.unroll to differentiate the iterations themselves."
)
_INNER_FAILED = (
    "The inner system did not converge, so the derivative of the solve is wrong. Raise inner_iterations, or add a "
    "term that makes the minimum unique."
)


def solve_differentiably(
    objective: Problem,
    start: PyTree,
    step: Any = None,
    *,
    part: Part = None,
    inner_iterations: int = 200,
    **options: Any,
) -> Solution:
    """`solve`, with unknowns that `jax.grad` can differentiate with respect to anything that the objective holds.

    Let x be what the step moves, and w the objective's arrays and the frozen unknowns. At a minimum the gradient
    g(x, w) is zero, whatever w is. So, by the implicit function theorem and with H the Hessian,

        dx/dw = -H^-1 dg/dw.

    That one system is solved, and no iterations are stored. Barriers count at the weight at which the solve left them.

    Args:
        objective: As for `solve`, with smooth terms.
        start: As for `solve`.
        step: As for `solve`.
        part: It must name some of the unknowns, and has no other effect: all of them carry their derivative. To freeze
            unknowns, leave them out of the step's part.
        inner_iterations: The most conjugate-gradient iterations for the system in H.
        **options: Passed on to `solve`.

    Returns:
        The solution of `solve`. Its unknowns carry the derivative, and its history carries none.

    Raises:
        InputError: Where `solve` does; if there is no such part; or if the step moves what a non-smooth term acts on.

    Warns:
        RuntimeWarning: If the solve or the system in H has not converged, also under `jit`.

    Example:
        >>> import jax
        >>> from jbhc.solvers import solve_differentiably
        >>> def minimum(weight):  # it lies at 1 / (1 + weight)
        ...     return solve_differentiably(lambda x: (x - 1) ** 2 + weight * x**2, 0.0).unknowns
        >>> round(float(jax.grad(minimum)(1.0)), 3)
        -0.25
    """
    step = as_step(step)
    start = as_start(start)
    leaves_in_part(start, part)  # refuses a wrong name before the work is done
    first = starting_point(objective, start)
    Block(objective, first, step.moves())  # and a term that is not smooth
    start = first.unknowns
    solution = _solve_with_no_derivative(objective, start, step, options)

    # What was frozen is taken from the start, so that a derivative with respect to it is kept.
    solved = jax.tree.map(
        lambda moved, leaf: moved or not eqx.is_inexact_array(leaf), leaves_in_part(start, step.moves()), start
    )
    unknowns = eqx.combine(eqx.filter(solution.unknowns, solved), start)
    unknowns, stationary = _with_implicit_derivative(
        objective, unknowns, step, solution.barrier_scale, jnp.asarray(solution.history["total"][0]), inner_iterations
    )
    _warn_unless(stationary, _NOT_A_MINIMUM)
    return replace(solution, unknowns=unknowns)


def _solve_with_no_derivative(objective: Problem, start: PyTree, step: Step, options: dict[str, Any]) -> Solution:
    objective, start, step = stop_gradient((objective, start, step))

    def run() -> Solution:
        return solve(objective, start, step, **options)

    if isinstance(eqx.filter_jit(objective)(start), jax.core.Tracer):
        # What is being differentiated may hide in a closure. Conversion makes it a leaf, where it can be stopped.
        return stop_gradient(eqx.filter_closure_convert(run))()
    return run()


@eqx.filter_jit
def _with_implicit_derivative(
    objective: Problem, unknowns: PyTree, step: Step, barrier_scale: Any, first_total: Any, iterations: int
) -> tuple[PyTree, Flag]:
    """The same unknowns, with the derivative -H^-1 dg/dw, and whether they are stationary."""
    point = replace(starting_point(objective, unknowns), barrier_scale=barrier_scale)
    block = Block(objective, point, step.moves())
    preconditioner = preconditioner_of(step)

    def inverse_hessian(times_hessian: LinearMap, b: PyTree) -> PyTree:
        # JAX cannot transpose a linear solve on several leaves if some of them are constant, so it gets one vector.
        vector, unravel = ravel_pytree(b)

        def product(vector: Vector) -> Vector:
            return ravel_pytree(times_hessian(unravel(vector)))[0]

        def solve_and_check(product: LinearMap, vector: Vector) -> Vector:
            def on_trees(tree: PyTree) -> PyTree:
                return unravel(product(ravel_pytree(tree)[0]))

            solved = solve_newton_system(block, on_trees, unravel(vector), preconditioner, iterations, _INNER_AIM)
            _warn_unless(solved.relative_residual <= _INNER_LIMIT, _INNER_FAILED)
            return ravel_pytree(solved.solution)[0]

        return unravel(jax.lax.custom_linear_solve(product, vector, solve_and_check, symmetric=True))

    def gradient(x: PyTree) -> PyTree:
        # `custom_root` gives every array that this uses a tangent, if only of zeros, which a `Radon` would refuse.
        # A true derivative with respect to its geometry has been refused above, by the projection of the point.
        return jax.grad(Block(_with_constant_plans(objective), point, step.moves()).value)(x)

    x = jax.lax.custom_root(gradient, block.x, lambda _, x: x, inverse_hessian)

    constant_objective, constant_point = stop_gradient((objective, point))
    remaining = newton_estimate(Block(constant_objective, constant_point, step.moves()), stop_gradient(preconditioner))
    value = total_value(constant_objective, constant_point)
    stationary = is_stationary(remaining, value, first_total - value, jnp.array(True), _STATIONARITY_TOLERANCE)
    return eqx.combine(x, unknowns), stationary


def _with_constant_plans(objective: Problem) -> Problem:
    def is_planned(node: Any) -> bool:
        return isinstance(node, Radon) or (isinstance(node, ShardedRadon) and node._planned_for is not None)

    return jax.tree.map(lambda node: stop_gradient(node) if is_planned(node) else node, objective, is_leaf=is_planned)


def _warn_unless(condition: Flag, message: str) -> None:
    def warn(condition: Flag) -> None:
        if not np.all(condition):
            warnings.warn(message, RuntimeWarning, stacklevel=4)  # the caller of `solve_differentiably`

    if isinstance(condition, jax.core.Tracer):
        jax.debug.callback(warn, condition)
    else:
        warn(condition)
