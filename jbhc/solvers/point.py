"""A solver's position, and the objective's value there."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from jbhc._util.arrays import Scalar
from jbhc.objective import Barrier, Objective
from jbhc.objective.objective import with_own_unknowns
from jbhc.objective.term import Paths

# What is minimised: an `Objective` of `Unknowns`, or a plain function of any pytree.
Problem = Objective | Callable[[PyTree], Scalar]


class Point(eqx.Module):
    """The unknowns, with their projection kept so that no step has to repeat it.

    Attributes:
        unknowns: `Unknowns` for an `Objective`, or a plain function's argument.
        paths: The projection of the unknowns; None for a plain function.
        barrier_scale: It multiplies every `Barrier` term. It starts at 1, and `BarrierNewton` lowers it.
    """

    unknowns: PyTree
    paths: Paths | None
    barrier_scale: Scalar


def starting_point(problem: Problem, unknowns: PyTree) -> Point:
    paths = None
    if isinstance(problem, Objective):
        unknowns = with_own_unknowns(problem, unknowns)
        paths = problem.project(unknowns)
    return Point(unknowns, paths, barrier_scale=jnp.ones((), jnp.float32))


def terms_of(problem: Problem) -> tuple[Any, ...]:
    """The summands of the problem; a plain function is one term."""
    return getattr(problem, "terms", (problem,))


def term_values(problem: Problem, point: Point) -> dict[str, Scalar]:
    """Each term's value at the point, by name, with barriers at their present weight."""
    if not isinstance(problem, Objective):
        return {"objective": problem(point.unknowns)}
    values = problem.values(point.unknowns, point.paths)
    return {
        name: value * point.barrier_scale if isinstance(term, Barrier) else value
        for term, (name, value) in zip(problem.terms, values.items(), strict=True)
    }


def total_value(problem: Problem, point: Point) -> Scalar:
    return jnp.asarray(sum(term_values(problem, point).values()))
