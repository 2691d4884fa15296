"""A step on the material labels."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jbhc._util.arrays import Flag, Scalar
from jbhc._util.errors import InputError
from jbhc.objective import Objective
from jbhc.solvers.point import Point, Problem, select, total_value
from jbhc.solvers.step import Step, Update

_TRIES = 4


class FlipLabels(Step):
    """Iterated conditional modes, for many labels at once. The objective never rises.

    The gradient with respect to the labels says which flips would pay. They are tried together, on one of
    four interleaved lattices so that no two are neighbours; if the objective does not fall, only the
    better ones are tried.

    Args:
        every: Act in one iteration of so many, since labels settle long before the image does.
    """

    every: int = eqx.field(static=True, default=1)

    def init(self, problem: Problem, point: Point) -> Scalar:
        if not isinstance(problem, Objective) or point.unknowns.labels is None:
            raise InputError("FlipLabels needs an Objective, and unknowns with labels.")
        return jnp.zeros((), jnp.int32)

    def update(self, problem: Problem, point: Point, state: Scalar) -> Update:
        assert isinstance(problem, Objective)
        labels = point.unknowns.labels

        def relabelled(labels: jax.Array, paths: Any = None) -> Point:
            unknowns = eqx.tree_at(lambda unknowns: unknowns.labels, point.unknowns, labels)
            return Point(unknowns, problem.project(unknowns) if paths is None else paths, point.barrier_scale)

        def flip() -> tuple[jax.Array, Any]:
            soft = labels.astype(point.unknowns.image.dtype)
            value, (direct, by_paths) = jax.value_and_grad(
                lambda *both: total_value(problem, relabelled(*both)), (0, 1)
            )(soft, point.paths)
            (through,) = jax.vjp(lambda soft: relabelled(soft).paths, soft)[1](by_paths)
            y, x = jnp.indices(labels.shape[-2:])
            gain = jnp.where(2 * (y % 2) + x % 2 == state // self.every % 4, (2 * soft - 1) * (direct + through), 0)

            def attempt(trial: tuple[Any, Flag, Scalar]) -> tuple[Any, Flag, Scalar]:
                new = relabelled(labels ^ (gain > gain.max() * trial[2] / _TRIES))
                return (new.unknowns.labels, new.paths), total_value(problem, new) < value, trial[2] + 1

            start = (labels, point.paths), jnp.array(False), jnp.array(0)
            new, better, _ = jax.lax.while_loop(
                lambda trial: ~trial[1] & (trial[2] < _TRIES) & (gain.max() > 0), attempt, start
            )
            return select(better, new, start[0])

        return Update(
            relabelled(*jax.lax.cond(state % self.every == 0, flip, lambda: (labels, point.paths))), state + 1
        )
