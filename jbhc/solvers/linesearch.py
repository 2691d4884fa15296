"""Backtracking along a line."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from jbhc._util.arrays import Flag, Scalar
from jbhc.solvers.block import Block, Point, total_value
from jbhc.solvers.numerics import norm, resolution, rounding, select, tight_rounding, while_loop

# The objective as a function of the step length.
LineValue = Callable[[Scalar], Scalar]

# A chosen limit on the lengths tried, which lets a step shrink to about 1e-9 of the first.
MOST_HALVINGS = 30
# Armijo's share of the decrease that the slope promises. It is the usual value (Nocedal and Wright, section 3.1).
SUFFICIENT_DECREASE = 1e-4


class Search(NamedTuple):
    """Where a line search ended."""

    point: Point
    length: Scalar  # 0 if no decrease was found
    failed: Flag  # no decrease was found, and rounding does not explain that


class _Trial(NamedTuple):
    length: Scalar
    accepted: Flag
    tries: Int[Array, ""]


def backtrack(
    block: Block, direction: PyTree, value: Scalar, slope: Scalar, propose_length: Callable[[LineValue], Scalar]
) -> Search:
    """Halve the step length s until Armijo's condition holds, so that the objective F never rises:

        F(x + s d) - F(x) < 1e-4 s g^T d.

    Args:
        block: F, and the start x.
        direction: d, in the structure of x.
        value: F(x).
        slope: g^T d, with g the gradient at x. It is negative for a direction that points downhill.
        propose_length: It is given s -> F(x + s d) and returns the first s to try.

    Returns:
        The new point, or the start if no decrease was found. That is not a failure where the first step, or the
        decrease that it promised, is lost in rounding.
    """
    point_at = block.line(direction)

    def value_at(length: Scalar) -> Scalar:
        return total_value(block.problem, point_at(length))

    def try_half(previous: _Trial) -> _Trial:
        length = previous.length / 2
        accepted = value_at(length) - value < SUFFICIENT_DECREASE * length * slope
        return _Trial(length, accepted, previous.tries + 1)

    def should_try_again(trial: _Trial) -> Flag:
        decrease_could_show = -trial.length * slope > resolution(value)
        return ~trial.accepted & (trial.tries < MOST_HALVINGS) & (decrease_could_show | (trial.tries == 0))

    first_length = propose_length(value_at).astype(value.dtype)
    # Every try begins by halving, so the loop starts from twice the first length.
    start = _Trial(2 * first_length, accepted=jnp.array(False), tries=jnp.array(0))
    trial = while_loop(should_try_again, try_half, start, MOST_HALVINGS)

    move_is_rounding = first_length * norm(direction) <= tight_rounding(norm(block.x))
    decrease_is_rounding = -first_length * slope <= rounding(value)
    return Search(
        point=select(trial.accepted, point_at(trial.length), block.point),
        length=jnp.where(trial.accepted, trial.length, 0),
        failed=~trial.accepted & ~(decrease_is_rounding | move_is_rounding),
    )


def curvature_at_start(value_at: LineValue, value: Scalar) -> Scalar:
    """The second derivative of the objective along a line, at length 0 and in the precision of `value`."""
    one = jnp.ones_like(value)

    def slope_at(length: Scalar) -> Scalar:
        _, slope = jax.jvp(value_at, (length,), (one,))
        return slope

    _, curvature = jax.jvp(slope_at, (jnp.zeros_like(value),), (one,))
    return curvature
