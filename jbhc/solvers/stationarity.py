"""How far a point is from a minimum, and the Newton system from which that is found."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Int, PyTree

from jbhc._util.arrays import Flag, Image, Scalar
from jbhc.solvers.block import Block
from jbhc.solvers.numerics import add_scaled, dot, negated, norm, tight_rounding, while_loop, zeros_like

# Solving H d = b with the Hessian H of a block, to judge a minimum or to differentiate one.

LinearMap = Callable[[PyTree], PyTree]
Preconditioner = Callable[[Image], Image] | None

# Up to this many unknowns the whole Hessian is formed. It is a chosen value, at which that costs about as many products
# as conjugate gradients would, and it admits the spectrum of any model.
_MOST_DENSE_UNKNOWNS = 64
# The least eigenvalue trusted, in machine epsilons of the greatest. It is a chosen margin above their rounding.
_EIGENVALUE_EPSILONS = 10


class Solved(NamedTuple):
    """d, and the share of b that H d leaves unexplained."""

    solution: PyTree
    relative_residual: Scalar


def hessian_product(block: Block) -> LinearMap:
    """The function v -> H v, where the block starts."""
    gradient_at = jax.grad(block.value)
    try:
        gradient, times_hessian = jax.linearize(gradient_at, block.x)
        jax.eval_shape(times_hessian, gradient)
        return times_hessian
    except (TypeError, ValueError, NotImplementedError):  # JAX cannot take a second derivative, as of a callback
        pass

    def difference_of_gradients(direction: PyTree) -> PyTree:
        length = norm(direction)
        precision = jnp.finfo(length.dtype)
        step = jnp.sqrt(precision.eps) * (1 + norm(block.x)) / jnp.where(length > 0, length, 1)
        ahead = gradient_at(add_scaled(block.x, step, direction))
        return jax.tree.map(lambda new, old: (new - old) / step, ahead, gradient_at(block.x))

    return difference_of_gradients


def solve_newton_system(
    times_hessian: LinearMap, b: PyTree, precondition: LinearMap | None, iterations: int, tolerance: float
) -> Solved:
    """|H| d = b, where |H| is H with negative curvature counted as positive.

    A few unknowns are solved for exactly. For more, conjugate gradients run until the relative residual is below
    `tolerance`, or for `iterations`. Pixels that the preconditioner masks out are frozen, and have d = 0.
    """
    count = sum(leaf.size for leaf in jax.tree.leaves(b))
    if count <= _MOST_DENSE_UNKNOWNS and precondition is None:
        return _dense(times_hessian, b)
    return conjugate_gradients(times_hessian, b, precondition or (lambda x: x), iterations, tolerance)


def _dense(times_hessian: LinearMap, b: PyTree) -> Solved:
    vector, unravel = ravel_pytree(b)
    precision = jnp.finfo(vector.dtype)
    identity = jnp.eye(len(vector), dtype=vector.dtype)
    hessian = jax.lax.map(lambda column: ravel_pytree(times_hessian(unravel(column)))[0], identity)

    # Scaling to a unit diagonal takes the units of the unknowns out of the eigenvalues.
    diagonal = jnp.abs(jnp.diag(hessian))
    scale = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    scaled_hessian = hessian / scale / scale[:, None]
    scaled_b = vector / scale
    eigenvalues, eigenvectors = jnp.linalg.eigh(scaled_hessian)
    floor = _EIGENVALUE_EPSILONS * precision.eps * jnp.maximum(jnp.abs(eigenvalues).max(), precision.eps)
    scaled_solution = eigenvectors @ (scaled_b @ eigenvectors / jnp.maximum(jnp.abs(eigenvalues), floor))

    residual = norm(scaled_hessian @ scaled_solution - scaled_b)
    return Solved(unravel(scaled_solution / scale), residual / jnp.maximum(norm(scaled_b), precision.tiny))


class _Iterate(NamedTuple):
    solution: PyTree  # d so far
    residual: PyTree  # r = b - H d
    direction: PyTree  # along which d changes next
    squared_norm: Scalar  # r^T M r
    iterations: Int[Array, ""]


def conjugate_gradients(
    times_hessian: LinearMap,
    b: PyTree,
    precondition: LinearMap,
    iterations: int,
    tolerance: float,
    *,
    for_descent: bool = False,
) -> Solved:
    """H d = b from d = 0. They end at the first direction without positive curvature, after a step along it.

    `for_descent` takes that step only if it is the first, which is sure to point downhill, and keeps it finite.
    """
    # Solving for b of unit size keeps the squares below within float32's range, whatever the objective's scale.
    greatest = jnp.max(jnp.array([jnp.abs(leaf).max(initial=0) for leaf in jax.tree.leaves(b)]))
    size = jax.lax.stop_gradient(jnp.where(greatest > 0, greatest, 1))
    unit_b = jax.tree.map(lambda leaf: (leaf / size).astype(leaf.dtype), b)
    first_direction = precondition(unit_b)
    first_squared_norm = dot(unit_b, first_direction)

    def iterate(old: _Iterate) -> _Iterate:
        product = times_hessian(old.direction)
        curvature = dot(old.direction, product)
        if for_descent:
            length = old.squared_norm / jnp.where(curvature == 0, old.squared_norm, jnp.abs(curvature))
            length = jnp.where((curvature > 0) | (old.iterations == 0), length, 0)
        else:
            length = old.squared_norm / jnp.abs(curvature)
        residual = add_scaled(old.residual, -length, product)
        preconditioned = precondition(residual)
        squared_norm = dot(residual, preconditioned)
        return _Iterate(
            solution=add_scaled(old.solution, length, old.direction),
            residual=residual,
            direction=add_scaled(preconditioned, squared_norm / old.squared_norm, old.direction),
            squared_norm=squared_norm,
            iterations=jnp.where(curvature > 0, old.iterations + 1, iterations),  # they cannot go on past that
        )

    def should_continue(last: _Iterate) -> Array:
        return (last.squared_norm > tolerance**2 * first_squared_norm) & (last.iterations < iterations)

    start = _Iterate(zeros_like(b), unit_b, first_direction, first_squared_norm, jnp.array(0))
    last = while_loop(should_continue, iterate, start, iterations)
    squared_share = last.squared_norm / jnp.where(first_squared_norm > 0, first_squared_norm, 1)
    return Solved(add_scaled(zeros_like(b), size, last.solution), jnp.sqrt(squared_share))


# How far a point still is from a minimum, and when that is near enough to be called converged.

# The conjugate gradients that estimate the Newton step. Both are chosen values. Each iteration costs as much as one
# of the solve's, and lets the estimate see flatter directions.
ESTIMATE_ITERATIONS = 30
ESTIMATE_TOLERANCE = 1e-3
# Of the way; a chosen allowance for the error of its estimate.
_NEXT_TO_ZERO = 0.1
# Of x. Once rounding has halted the steps no tolerance can be met, and a way below this chosen share is near enough.
_SHORT_WHEN_STUCK = 0.01
# Times the objective's value. It is the default patience, so the decrease left is then as small as that on the plateau.
_MOST_PROGRESS = 10


class Remaining(NamedTuple):
    """An estimate of the way from a point x to the minimum x + d.

    Attributes:
        relative_step: |d| / |x|.
        decrease: By how much the objective would fall on the way.
        ends_at_zero: Whether x + d is next to zero, in which case d can never be short beside x.
    """

    relative_step: Scalar
    decrease: Scalar
    ends_at_zero: Flag | bool = False

    @classmethod
    def of(cls, step: PyTree, x: PyTree, decrease: Scalar) -> "Remaining":
        """From d and x, which are pytrees of one structure, and the decrease."""
        length = norm(step)
        ends_at_zero = norm(add_scaled(x, 1.0, step)) <= _NEXT_TO_ZERO * length
        return cls(jnp.where(length == 0, 0, length / norm(x)), decrease, ends_at_zero)

    @classmethod
    def nothing(cls) -> "Remaining":
        """For a step that has no such estimate. Its solve has converged as soon as the objective levels off."""
        return cls(jnp.zeros(()), jnp.zeros(()), ends_at_zero=True)


def newton_estimate(block: Block, preconditioner: Preconditioner = None) -> Remaining:
    """The Newton step d = -|H|^-1 g and its decrease -g^T d / 2, from the gradient g and the Hessian H."""
    _, gradient = block.value_and_grad()
    precondition = None if preconditioner is None else partial(block.on_image, preconditioner)
    uphill, _ = solve_newton_system(
        hessian_product(block), gradient, precondition, ESTIMATE_ITERATIONS, ESTIMATE_TOLERANCE
    )
    return Remaining.of(negated(uphill), block.x, decrease=jnp.abs(dot(gradient, uphill)) / 2)


def is_stationary(remaining: Remaining, value: Scalar, progress: Scalar, stuck: Flag, tolerance: ArrayLike) -> Flag:
    """Whether so little remains that the solve has converged.

    With tau the tolerance, the rule is

        |d| <= sqrt(tau) |x|    and    decrease <= tau * progress.

    Scaling the objective changes neither, and no constant that is added to it can loosen them. The code gives the
    cases in which a yardstick vanishes, or rounding forbids that much.

    Args:
        remaining: d and the decrease.
        value: The objective at x.
        progress: How far the objective has fallen since the start.
        stuck: Whether the last iteration left the unknowns exactly as they were.
        tolerance: tau.
    """
    progress = jnp.abs(progress)  # the objective rises from a start that breaks a constraint
    longest_step = jnp.maximum(jnp.sqrt(tolerance), jnp.where(stuck, _SHORT_WHEN_STUCK, 0))
    step_is_short = remaining.relative_step <= longest_step

    # From a wild start the progress is no measure, so the value bounds it too, unless that has all but vanished.
    has_vanished = jnp.abs(value) <= jnp.square(tolerance) * progress
    bounded_progress = jnp.where(has_vanished, progress, jnp.minimum(progress, _MOST_PROGRESS * jnp.abs(value)))
    # A solve that starts at the minimum makes no progress, so there the objective's rounding is the yardstick.
    decrease_is_small = remaining.decrease <= jnp.maximum(tolerance * bounded_progress, tight_rounding(value))

    # For a minimum at zero the decrease must be far smaller, or be lost in the rounding that has halted a line search.
    yardstick = jnp.minimum(jnp.abs(value), progress)
    negligible = jnp.where(stuck, tight_rounding(yardstick), jnp.square(tolerance) * yardstick)
    is_at_zero = remaining.ends_at_zero & (remaining.decrease <= negligible)

    step_is_rounding = remaining.relative_step <= tight_rounding(jnp.ones_like(value))
    return (step_is_short & decrease_is_small) | is_at_zero | step_is_rounding
