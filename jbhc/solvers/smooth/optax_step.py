"""Any optax optimiser as a step. Optax is slow to import and no built-in method needs it, so that waits for its use."""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from jbhc._util.arrays import Scalar
from jbhc._util.errors import InputError
from jbhc.solvers.block import Block, Part, Point, Problem, total_value
from jbhc.solvers.numerics import dot, select
from jbhc.solvers.step import Step, Update

if TYPE_CHECKING:
    import optax

# A gradient has vanished once its squared norm is within this many machine epsilons of zero, relative to the greatest
# so far. Near a minimum the decrease left goes as that squared norm, so it is then lost in rounding. The margin is
# a chosen value.
_VANISHED_EPSILONS = 10


class _State(NamedTuple):
    optimiser_state: PyTree
    greatest_squared_norm: Scalar  # of the gradients so far


class Optax(Step):
    """One update of an optax optimiser, line searches included.

    Optax's line searches fail without raising. Here the step of a failed search is not taken, and it stalls the
    solve unless the gradient has already vanished. An optimiser with no line search may raise the objective.

    Args:
        optimiser: Such as `optax.adam(1e-3)` or `optax.lbfgs()`.
        part: The dotted name of what to change, such as "image", or several names; all by default.

    Raises:
        InputError: If `optimiser` is not an optax optimiser.
    """

    optimiser: "optax.GradientTransformation" = eqx.field(static=True)
    part: Part = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        import optax

        if not isinstance(self.optimiser, optax.GradientTransformation):
            raise InputError(
                f"{self.optimiser!r} is not a step; give an instance, such as ProximalGradient() or optax.lbfgs()."
            )

    def init(self, problem: Problem, point: Point) -> _State:
        x = Block(problem, point, self.part).x
        return _State(self.optimiser.init(x), greatest_squared_norm=0 * dot(x, x))

    def update(self, problem: Problem, point: Point, state: _State) -> Update:
        import optax

        block = Block(problem, point, self.part)
        value, gradient = block.value_and_grad()
        optimiser = optax.with_extra_args_support(self.optimiser)
        change, optimiser_state = optimiser.update(
            gradient, state.optimiser_state, block.x, value=value, grad=gradient, value_fn=block.value
        )
        new_point = block.at(optax.apply_updates(block.x, change))
        squared_norm = dot(gradient, gradient)
        new_state = _State(optimiser_state, jnp.maximum(state.greatest_squared_norm, squared_norm))
        if not _has_line_search(optimiser_state):
            return Update(new_point, new_state)

        descended = total_value(problem, new_point) < value
        epsilon = jnp.finfo(squared_norm.dtype).eps
        gradient_vanished = squared_norm <= _VANISHED_EPSILONS * epsilon * new_state.greatest_squared_norm
        return Update(select(descended, new_point, point), new_state, failed=~descended & ~gradient_vanished)


def _has_line_search(optimiser_state: PyTree) -> bool:
    """Optax's line searches are known by a field that they keep in their state."""
    import optax

    return bool(optax.tree_utils.tree_get_all_with_path(optimiser_state, "decrease_error"))
