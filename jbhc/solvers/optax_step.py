"""Any optax optimiser as a step."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import optax
from jaxtyping import PyTree

from jbhc._util.arrays import Scalar
from jbhc._util.errors import InputError
from jbhc.solvers.point import Block, Part, Point, Problem, dot, select, total_value
from jbhc.solvers.step import Step, Update


class _State(NamedTuple):
    inner: PyTree
    steepest: Scalar  # the greatest squared norm of a gradient so far


class Optax(Step):
    """One update of an optax optimiser, line searches included.

    Optax's line searches fail without raising. Here a failed search is not taken, and it stalls the
    solve unless the gradient has already vanished.

    Args:
        optimiser: Such as `optax.adam(1e-3)` or `optax.lbfgs()`.
        part: The dotted name of what to change, such as "image", or several names; all by default.
    """

    optimiser: optax.GradientTransformation = eqx.field(static=True)
    part: Part = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if not isinstance(self.optimiser, optax.GradientTransformation):
            raise InputError(
                f"{self.optimiser!r} is not a step; give an instance, such as ProximalGradient() or optax.lbfgs()."
            )

    def init(self, problem: Problem, point: Point) -> _State:
        x = Block(problem, point, self.part).x
        return _State(self.optimiser.init(x), 0 * dot(x, x))

    def update(self, problem: Problem, point: Point, state: _State) -> Update:
        block = Block(problem, point, self.part)
        value, gradient = block.value_and_grad()
        change, inner = optax.with_extra_args_support(self.optimiser).update(
            gradient, state.inner, block.x, value=value, grad=gradient, value_fn=block.value
        )
        new = block.at(optax.apply_updates(block.x, change))
        size = dot(gradient, gradient)
        state = _State(inner, jnp.maximum(state.steepest, size))
        if not optax.tree_utils.tree_get_all_with_path(inner, "decrease_error"):
            return Update(new, state)
        descended = total_value(problem, new) < value
        vanished = size <= 10 * jnp.finfo(size.dtype).eps * state.steepest
        return Update(select(descended, new, point), state, ~descended & ~vanished)
