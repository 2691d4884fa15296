"""The derivative of a minimum with respect to the objective, by the implicit function theorem.

Let x be what the step moves, and w the objective's arrays and the frozen unknowns. At a minimum some R(x, w) is zero,
whatever w is. So

    dx/dw = -(dR/dx)^-1 dR/dw.

For smooth terms R is the gradient. For a step that has a `fixed_point`, it is how far that would move x.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array, Float, PyTree

from jbhc._util.arrays import Flag, Scalar
from jbhc._util.errors import InputError
from jbhc.solvers.block import Block, Point, Problem, leaves_in_part, starting_point
from jbhc.solvers.loop import Solution
from jbhc.solvers.nonsmooth.proximal import HardThresholding, ProximalGradient
from jbhc.solvers.numerics import dot, negated, norm, stop_gradient
from jbhc.solvers.stationarity import LinearMap, Remaining, is_stationary, solve_newton_system
from jbhc.solvers.step import Alternate, Step, preconditioner_of

Vector = Float[Array, " n"]

INNER_ITERATIONS = 200
# The tolerance at which the point must be stationary, whatever the solve's own was. It is chosen to put the point
# within 1% of the minimum.
STATIONARITY_TOLERANCE = 1e-4
# The relative residual that the inner system aims at, and the one above which it has failed. Both are chosen values;
# the first is about as low as float32 goes.
_INNER_AIM = 1e-6
_INNER_LIMIT = 1e-3
_RESTART = 50  # of GMRES, which holds so many copies of x

NOT_A_MINIMUM = (
    "The solve did not converge to a minimum, so its derivative is wrong. Raise max_iterations or lower tolerance, "
    "or use jbhc.solvers.unroll to differentiate the iterations themselves."
)
_INNER_FAILED = (
    "The inner system did not converge, so the derivative of the solve is wrong. Raise inner_iterations of "
    "solve_differentiably, or add a term that makes the minimum unique."
)
_OF_THE_ITERATIONS = (
    "This step's minimum has no implicit derivative, so this is the derivative of its iterations. That is wrong unless "
    "they began far from the minimum and went on long after they reached it, and reverse mode fails. Use "
    "jbhc.solvers.unroll, ProximalGradient, or a smooth term."
)


def has_implicit_derivative(problem: Problem, start: PyTree, step: Step) -> bool:
    if isinstance(step, Alternate):
        each = (has_implicit_derivative(problem, start, inner) for inner in step.steps)
        return all(each) if _fixed_point_of(step) else _is_smooth(problem, start, step)
    return hasattr(step, "fixed_point") or _is_smooth(problem, start, step)


def _fixed_point_of(step: Step) -> Callable[[Problem, Point], PyTree] | None:
    """Steps in turn have the minimum of one proximal step on all their parts."""
    if not isinstance(step, Alternate):
        return getattr(step, "fixed_point", None)
    if not any(map(_fixed_point_of, step.steps)):
        return None
    return lambda problem, point: ProximalGradient(part=step.moves()).fixed_point(_constrained(problem, step), point)


def _constrained(problem: Problem, step: Step) -> Problem:
    """With the constraints that the steps themselves impose."""
    if isinstance(step, Alternate):
        return reduce(_constrained, step.steps, problem)
    return step.constrained(problem) if isinstance(step, HardThresholding) else problem


def _is_smooth(problem: Problem, start: PyTree, step: Step) -> bool:
    try:
        eqx.filter_eval_shape(lambda: Block(problem, starting_point(problem, start), step.moves()).x)
    except InputError:
        return False
    return True


class _Root(NamedTuple):
    """R and the preconditioner as programs, whose leaves are all that they depend on besides x."""

    residual: Callable[[PyTree], PyTree]
    precondition: LinearMap | None
    is_gradient: bool
    iterations: int
    first_total: Scalar
    total: Scalar

    def solved(self, times_jacobian: LinearMap, b: PyTree) -> PyTree:
        """(dR/dx)^-1 b."""
        # JAX cannot transpose a linear solve on several leaves if some of them are constant, so it gets one vector.
        vector, unravel = ravel_pytree(b)
        precondition = stop_gradient(self.precondition)

        def product(vector: Vector) -> Vector:
            return ravel_pytree(times_jacobian(unravel(vector)))[0]

        def solve_and_check(product: LinearMap, vector: Vector) -> Vector:
            if self.is_gradient:
                on_trees = lambda tree: unravel(product(ravel_pytree(tree)[0]))  # noqa: E731
                found, error = solve_newton_system(on_trees, unravel(vector), precondition, self.iterations, _INNER_AIM)
                found = ravel_pytree(found)[0]
            else:
                size = norm(vector) + jnp.finfo(vector.dtype).tiny
                cycles = -(-self.iterations // _RESTART)
                found = size * gmres(product, vector / size, tol=_INNER_AIM, restart=_RESTART, maxiter=cycles)[0]
                error = norm(product(found) - vector) / size
            warn_unless(error <= _INNER_LIMIT, _INNER_FAILED)
            return found

        return unravel(jax.lax.custom_linear_solve(product, vector, solve_and_check, solve_and_check))


@eqx.filter_custom_jvp
def _at_root(root: _Root, x: PyTree) -> PyTree:
    """x itself. The rule below is traced only if a derivative is asked for."""
    return x


@_at_root.def_jvp
def _implicit_rule(primals: tuple[_Root, PyTree], tangents: tuple[_Root, PyTree]) -> tuple[PyTree, PyTree]:
    root, _ = primals
    x = _at_root(*primals)  # so that a second derivative is implicit too
    _, by_objective = eqx.filter_jvp(lambda residual: residual(x), (root.residual,), (tangents[0].residual,))
    if not jax.tree.leaves(by_objective):
        return x, jax.tree.map(jnp.zeros_like, x)
    residual, times_jacobian = jax.linearize(root.residual, x)
    by_objective = eqx.combine(by_objective, jax.tree.map(jnp.zeros_like, x))

    constant, at, residual = stop_gradient((root, x, residual))
    uphill = constant.solved(jax.linearize(constant.residual, at)[1], residual)
    decrease = jnp.abs(dot(residual, uphill)) / 2 * root.is_gradient
    remaining = Remaining.of(negated(uphill), at, decrease)
    progress = constant.first_total - constant.total
    warn_unless(
        is_stationary(remaining, constant.total, progress, jnp.array(True), STATIONARITY_TOLERANCE), NOT_A_MINIMUM
    )
    return x, negated(root.solved(times_jacobian, by_objective))


def with_implicit_derivative(
    problem: Problem, start: PyTree, step: Step, solution: Solution, iterations: int
) -> Solution:
    """The solution, which has no derivative of its own. What was frozen is taken from the start, and keeps that."""
    start = starting_point(problem, start).unknowns
    is_moved = leaves_in_part(start, step.moves())
    is_solved = jax.tree.map(lambda moved, leaf: moved or not eqx.is_inexact_array(leaf), is_moved, start)
    unknowns = eqx.combine(eqx.filter(solution.unknowns, is_solved), start)
    x, frozen = eqx.partition(unknowns, is_moved)
    fixed_point = _fixed_point_of(step)

    def point_at(x: PyTree) -> Point:
        point = starting_point(problem, eqx.combine(x, frozen))
        return replace(point, barrier_scale=jnp.asarray(solution.barrier_scale))

    def gradient(x: PyTree) -> PyTree:
        return jax.grad(Block(problem, point_at(x), step.moves()).value)(x)

    def way_to_fixed_point(x: PyTree) -> PyTree:
        assert fixed_point
        return jax.tree.map(jnp.subtract, x, fixed_point(problem, point_at(x)))

    is_gradient = fixed_point is None
    precondition = None
    if is_gradient and (preconditioner := preconditioner_of(step)):
        block = Block(problem, point_at(x), step.moves())
        precondition = eqx.filter_closure_convert(lambda x: block.on_image(preconditioner, x), x)
    residual = eqx.filter_closure_convert(gradient if is_gradient else way_to_fixed_point, x)
    totals = jnp.asarray(solution.history["total"])
    root = _Root(residual, precondition, is_gradient, iterations, totals[0], totals[-1])
    return replace(solution, unknowns=eqx.combine(_at_root(root, x), frozen))


def with_warning_on_derivative(solution: Solution) -> Solution:
    arrays, rest = eqx.partition(solution.unknowns, eqx.is_inexact_array)
    return replace(solution, unknowns=eqx.combine(_warns_if_differentiated(arrays), rest))


@jax.custom_jvp
def _warns_if_differentiated(tree: PyTree) -> PyTree:
    return tree


@_warns_if_differentiated.defjvp
def _warn(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    warnings.warn(_OF_THE_ITERATIONS, RuntimeWarning, stacklevel=2)
    return primals[0], tangents[0]


def warn_unless(condition: Flag, message: str) -> None:
    """Also under `jit`."""

    def warn(condition: Flag) -> None:
        if not np.all(condition):
            warnings.warn(message, RuntimeWarning, stacklevel=4)

    if isinstance(condition, jax.core.Tracer):
        jax.debug.callback(warn, condition)
    else:
        warn(condition)
