"""Damped Gauss-Newton on a few unknowns."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jbhc._util.arrays import Flag, Scalar
from jbhc.solvers.linesearch import rounding
from jbhc.solvers.point import Block, Part, Point, Problem, select
from jbhc.solvers.step import Step, Update

_TRIES = 12


class _Trial(NamedTuple):
    damping: Scalar
    x: Float[Array, " n"]
    better: Flag
    tries: Scalar


class LevenbergMarquardt(Step):
    """A Gauss-Newton step with the dense Jacobian, damped until the objective falls.

    Every term must be a `Squares`. The unknowns should be of order 1, as logarithms are.

    Args:
        part: The dotted name of what to change, such as "model", or several names; all by default.
        damping: Of the first step, relative to the greatest curvature. Lower it where some unknowns are held far
            more stiffly than others.
    """

    part: Part = eqx.field(static=True, default=None)
    damping: float = 1e-3

    def init(self, problem: Problem, point: Point) -> Scalar:
        """The damping, relative to the greatest curvature."""
        return jnp.asarray(self.damping, Block(problem, point, self.part).few("LevenbergMarquardt")[0].dtype)

    def update(self, problem: Problem, point: Point, state: Scalar) -> Update:
        block = Block(problem, point, self.part)
        x, unravel = ravel_pytree(block.x)

        def residual(x: Float[Array, " n"]) -> Float[Array, " residual"]:
            return block.residual(unravel(x))

        # Singular values of the Jacobian keep twice the digits that the normal equations would.
        jacobian, here = jax.jacfwd(lambda x: (residual(x),) * 2, has_aux=True)(x)
        left, sizes, right = jnp.linalg.svd(jacobian, full_matrices=False)
        pull, value = sizes * (here @ left), jnp.sum(here**2)

        def attempt(trial: _Trial) -> _Trial:
            damping = trial.damping * 8
            new = x - (pull / (sizes**2 + damping * sizes[0] ** 2 + jnp.finfo(x.dtype).tiny)) @ right
            return _Trial(damping, new.astype(x.dtype), jnp.sum(residual(new) ** 2) < value, trial.tries + 1)

        start = _Trial(state / 8, x, jnp.array(False), jnp.array(0))
        trial = jax.lax.while_loop(lambda trial: ~trial.better & (trial.tries < _TRIES), attempt, start)
        promised = jnp.sum(pull**2) / (sizes[0] ** 2 + jnp.finfo(x.dtype).tiny)
        failed = (
            ~trial.better
            & (promised > rounding(value))
            & (promised > rounding(sizes[0] * jnp.linalg.norm(x) / 30) ** 2)
        )
        damping = jnp.where(trial.better, jnp.maximum(trial.damping / 5, 1e-12), state)
        return Update(select(trial.better, block.at(unravel(trial.x)), point), damping, failed)
