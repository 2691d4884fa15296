"""The protocol that every solver step follows, and the step that chains others."""

import abc
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from jbhc._util.arrays import Flag
from jbhc._util.errors import InputError
from jbhc.solvers.point import Point, Problem


class Update(NamedTuple):
    """What one step gives back.

    Attributes:
        failed: It should have been able to lower the objective, and could not.
        settled: It has no schedule left to run through, so the solve may end.
    """

    point: Point
    state: PyTree
    failed: Flag | bool = False
    settled: Flag | bool = True


class Step(eqx.Module):
    """One iteration of an algorithm. `solve` owns the loop."""

    @abc.abstractmethod
    def init(self, problem: Problem, point: Point) -> PyTree:
        """The state that `update` carries from one iteration to the next."""

    @abc.abstractmethod
    def update(self, problem: Problem, point: Point, state: Any) -> Update: ...


class Alternate(Step):
    """Several steps in turn, usually each on its own part. A part that none of them names is frozen."""

    steps: tuple[Step, ...]

    def __init__(self, *steps: Step) -> None:
        if not steps or not all(isinstance(step, Step) for step in steps):
            raise InputError("Alternate takes one or more steps; wrap an optax optimiser in Optax(optimiser, part).")
        self.steps = steps

    def init(self, problem: Problem, point: Point) -> PyTree:
        return tuple(step.init(problem, point) for step in self.steps)

    def update(self, problem: Problem, point: Point, state: Any) -> Update:
        updates = []
        for step, own in zip(self.steps, state, strict=True):
            updates.append(step.update(problem, point, own))
            point = updates[-1].point
        _, states, failed, settled = zip(*updates, strict=True)
        return Update(point, states, reduce(jnp.logical_or, failed), reduce(jnp.logical_and, settled))
