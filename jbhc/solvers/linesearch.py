"""Backtracking along a line."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jbhc._util.arrays import Flag, Scalar
from jbhc.solvers.point import Block, Point, dot, select, total_value

_HALVINGS = 30
_SUFFICIENT = 1e-4  # Armijo's share of the decrease that the slope promises
_ROUNDING = 1000  # in machine epsilons, of a large sum


class Search(NamedTuple):
    point: Point
    step: Scalar  # 0 if no decrease was found
    failed: Flag


def rounding(value: Scalar) -> Scalar:
    """A change of an objective that may be nothing but rounding."""
    return _ROUNDING * jnp.finfo(value.dtype).eps * jnp.abs(value)


def backtrack(
    block: Block,
    direction: PyTree,
    value: Scalar,
    slope: Scalar,
    first: Callable[[Callable[[Scalar], Scalar]], Scalar],
) -> Search:
    """Halve a step along `direction` until the objective falls enough; it never rises.

    `first` gets the objective as a function of the step and proposes the first one. Finding no decrease
    is not a failure where that step, or what it promised, is lost in rounding.
    """
    line = block.line(direction)

    def along(step: Scalar) -> Scalar:
        return total_value(block.problem, line(step))

    def halve(state: tuple[Scalar, Flag, Scalar]) -> tuple[Scalar, Flag, Scalar]:
        step, _, tries = state
        return step / 2, along(step / 2) - value < _SUFFICIENT * step / 2 * slope, tries + 1

    def searching(state: tuple[Scalar, Flag, Scalar]) -> Flag:
        step, found, tries = state
        visible = -step * slope > rounding(value) / _ROUNDING
        return ~found & (tries < _HALVINGS) & (visible | (tries == 0))

    proposed = first(along).astype(value.dtype)
    step, found, _ = jax.lax.while_loop(searching, halve, (2 * proposed, jnp.array(False), jnp.array(0)))
    stride, size = proposed * jnp.sqrt(dot(direction, direction)), jnp.sqrt(dot(block.x, block.x))
    lost = (-proposed * slope <= rounding(value)) | (stride <= rounding(size) / 30)
    return Search(select(found, line(step), block.point), jnp.where(found, step, 0), ~found & ~lost)
