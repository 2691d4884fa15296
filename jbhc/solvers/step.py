"""The protocol that every solver step follows, and the step that chains others."""

import abc
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from jbhc._util.arrays import Flag
from jbhc._util.errors import InputError
from jbhc.solvers.block import Block, Part, Point, Problem, joined
from jbhc.solvers.stationarity import Preconditioner, Remaining, newton_estimate


class Update(NamedTuple):
    """What one step gives back.

    Attributes:
        point: The new point, or the old one if the step found nothing better.
        state: What the step's next update is given.
        failed: It should have been able to lower the objective, and could not.
        settled: It has no schedule left to run through, so the solve may end.
    """

    point: Point
    state: PyTree
    failed: Flag | bool = False
    settled: Flag | bool = True


class Step(eqx.Module):
    """One iteration of an algorithm. `solve` owns the loop, and decides when to stop.

    A subclass declares its settings as fields and implements `init` and `update`. Both are compiled, so they branch
    on arrays with `jnp.where` or `jax.lax`. The point that `update` returns must hold the projection of its own
    unknowns, which `Block.at` sees to. A step that changes only some of the unknowns names them in a field `part`.

    Example:
        >>> import jax
        >>> from jbhc.solvers import Block, Step, Update, solve
        >>> class GradientDescent(Step):
        ...     rate: float
        ...
        ...     def init(self, problem, point):
        ...         return None
        ...
        ...     def update(self, problem, point, state):
        ...         block = Block(problem, point)
        ...         _, gradient = block.value_and_grad()
        ...         x = jax.tree.map(lambda x, slope: x - self.rate * slope, block.x, gradient)
        ...         return Update(block.at(x), state)
        >>> float(solve(lambda x: (x - 3) ** 2, 0.0, GradientDescent(rate=0.5)).unknowns)
        3.0
    """

    @abc.abstractmethod
    def init(self, problem: Problem, point: Point) -> PyTree:
        """Check that the step suits the problem, and make its first state.

        Args:
            problem: An `Objective`, or a plain function of the unknowns.
            point: The starting unknowns and their projection.

        Returns:
            The state that `update` carries from one iteration to the next: any pytree of arrays, or None.

        Raises:
            InputError: If the step cannot work on these terms or unknowns.
        """

    @abc.abstractmethod
    def update(self, problem: Problem, point: Point, state: Any) -> Update:
        """Make one iteration.

        Args:
            problem: An `Objective`, or a plain function of the unknowns.
            point: The present unknowns and their projection. Another step may have moved them since the last update.
            state: From `init` or from the last update.

        Returns:
            The new point and the new state, each with the structure and shapes of the old.

        Raises:
            InputError: If the step cannot work on these terms or unknowns.
        """

    def moves(self) -> Part:
        """What the step changes.

        Returns:
            A dotted name, several of them, or None for all the unknowns. By default it is the field `part`, if any.
        """
        return getattr(self, "part", None)

    def remaining(self, problem: Problem, point: Point, state: Any) -> Remaining:
        """Estimate the way left to the minimum. `solve` asks when the objective has levelled off, before it ends.

        By default that is the Newton step in the part that `moves`. A step overrides this if the gradient is not zero
        where it ends, as with constraints.

        Args:
            problem: An `Objective`, or a plain function of the unknowns.
            point: The present unknowns and their projection.
            state: From the last update.

        Returns:
            The relative length of the way, and the decrease along it.
        """
        return newton_estimate(Block(problem, point, self.moves()), preconditioner_of(self))


class Alternate(Step):
    """Several steps in turn, usually each on its own part. A part that none of them names is frozen.

    An iteration has failed if any of the steps has, and is settled once all of them are.

    Args:
        *steps: The steps, in the order in which they act in each iteration.

    Raises:
        InputError: If there is no step, or one is not a `Step`.
    """

    steps: tuple[Step, ...]

    def __init__(self, *steps: Step) -> None:
        if not steps or not all(isinstance(step, Step) for step in steps):
            raise InputError("Alternate takes one or more steps; wrap an optax optimiser in Optax(optimiser, part).")
        self.steps = steps

    def init(self, problem: Problem, point: Point) -> tuple[PyTree, ...]:
        return tuple(step.init(problem, point) for step in self.steps)

    def update(self, problem: Problem, point: Point, state: tuple[PyTree, ...]) -> Update:
        updates = []
        for step, step_state in zip(self.steps, state, strict=True):
            update = step.update(problem, point, step_state)
            updates.append(update)
            point = update.point
        return Update(
            point,
            state=tuple(update.state for update in updates),
            failed=reduce(jnp.logical_or, [update.failed for update in updates]),
            settled=reduce(jnp.logical_and, [update.settled for update in updates]),
        )

    def moves(self) -> Part:
        return reduce(joined, (step.moves() for step in self.steps))

    def remaining(self, problem: Problem, point: Point, state: tuple[PyTree, ...]) -> Remaining:
        """The smooth parts are judged together, since in a narrow valley each alone is close to its own minimum."""
        smooth_steps = [step for step in self.steps if type(step).remaining is Step.remaining]
        estimates = []
        for step, step_state in zip(self.steps, state, strict=True):
            if smooth_steps and hasattr(step, "_remaining_with"):  # a non-smooth step that can judge their parts too
                estimates.append(step._remaining_with(Alternate(*smooth_steps).moves(), problem, point, step_state))
            elif type(step).remaining is not Step.remaining:
                estimates.append(step.remaining(problem, point, step_state))
        if smooth_steps:
            estimates.append(Step.remaining(Alternate(*smooth_steps), problem, point, None))
        return Remaining(
            relative_step=reduce(jnp.maximum, [estimate.relative_step for estimate in estimates]),
            decrease=reduce(jnp.add, [estimate.decrease for estimate in estimates]),
            ends_at_zero=reduce(jnp.logical_and, [estimate.ends_at_zero for estimate in estimates]),
        )


def preconditioner_of(step: Step) -> Preconditioner:
    """The preconditioner that the step applies to the image, if any. Its mask says which pixels are frozen."""
    if not isinstance(step, Alternate):
        return getattr(step, "preconditioner", None)
    found = (preconditioner_of(inner) for inner in step.steps)
    return next((preconditioner for preconditioner in found if preconditioner is not None), None)
