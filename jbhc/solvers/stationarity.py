"""How far a point still is from a minimum, and when that is near enough to be called converged."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from jbhc._util.arrays import Flag, Scalar
from jbhc.solvers.block import Block
from jbhc.solvers.newton_system import Preconditioner, hessian_product, solve_newton_system
from jbhc.solvers.rounding import tight_rounding
from jbhc.solvers.trees import add_scaled, dot, negated, norm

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
