"""A solver's position, and the objective seen from there along one part of the unknowns."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jbhc._util.arrays import Flag, Image, Scalar
from jbhc._util.errors import InputError
from jbhc.objective import Barrier, NonSmooth, Objective
from jbhc.objective.term import Paths, term_name

Problem = Objective | Callable[[PyTree], Scalar]
Part = str | tuple[str, ...] | None

_MOST_DENSE = 2000


class Point(eqx.Module):
    """The unknowns, with their projection kept so that no step has to repeat it.

    `barrier_scale` multiplies every `Barrier` term.
    """

    unknowns: PyTree
    paths: Paths | None
    barrier_scale: Scalar


def starting_point(problem: Problem, unknowns: PyTree) -> Point:
    paths = problem.project(unknowns) if isinstance(problem, Objective) else None
    return Point(unknowns, paths, jnp.ones((), jnp.float32))


def term_values(problem: Problem, point: Point) -> dict[str, Scalar]:
    """Each term's value at the point; a plain function is one term."""
    if not isinstance(problem, Objective):
        return {"objective": problem(point.unknowns)}
    values = problem.values(point.unknowns, point.paths)
    return {
        name: value * point.barrier_scale if isinstance(term, Barrier) else value
        for term, (name, value) in zip(problem.terms, values.items(), strict=True)
    }


def total_value(problem: Problem, point: Point) -> Scalar:
    return jnp.asarray(sum(term_values(problem, point).values()))


def _selection(unknowns: PyTree, part: Part) -> PyTree[bool]:
    """True for the floating-point leaves at or below the dotted names in `part`."""
    named, structure = jax.tree.flatten_with_path(unknowns)
    names = [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in named]
    free = [name for name, (_, leaf) in zip(names, named, strict=True) if eqx.is_inexact_array(leaf)]
    chosen = set(free if part is None else ())
    for prefix in [part] if isinstance(part, str) else part or ():
        found = {name for name in free if f"{name}.".startswith(f"{prefix}.")}
        if not found:
            raise InputError(f"The unknowns have no part {prefix!r}; they have {', '.join(free)}.")
        chosen |= found
    if not chosen:
        raise InputError("There is nothing to solve for: the unknowns hold no floating-point arrays.")
    return jax.tree.unflatten(structure, [name in chosen for name in names])


def moved(x: PyTree, step: Scalar | float, direction: PyTree) -> PyTree:
    """x + step x direction, in the precision of x."""
    return jax.tree.map(lambda a, d: (a + step * d).astype(a.dtype), x, direction)


def select(condition: Flag, new: PyTree, old: PyTree) -> PyTree:
    """`new` if the condition holds and else `old`, in the precision of `old`."""

    def pick(a: Any, b: Any) -> Any:
        return jnp.where(condition, a, b).astype(b.dtype) if eqx.is_array(b) else b

    return jax.tree.map(pick, new, old)


def dot(a: PyTree, b: PyTree) -> Scalar:
    return jnp.asarray(sum(jax.tree.leaves(jax.tree.map(lambda u, v: jnp.sum(u * v), a, b))))


class Block:
    """The objective as a function of one part `x` of the unknowns, with the rest held still.

    Because the projection is linear in the image, a gradient costs one transpose, a whole line search
    one projection, and a part that does not hold the image costs neither.
    """

    def __init__(self, problem: Problem, point: Point, part: Part) -> None:
        self.problem, self.point = problem, point
        self.x, self._rest = eqx.partition(point.unknowns, _selection(point.unknowns, part))
        self.moves_image = isinstance(problem, Objective) and self.x.image is not None
        if self.moves_image and (
            names := [term_name(t) for t in getattr(problem, "terms", ()) if isinstance(t, NonSmooth)]
        ):
            raise InputError(f"This step needs smooth terms, which {' and '.join(names)} is not; use ProximalGradient.")

    def _project(self, x: PyTree) -> Paths:
        assert isinstance(self.problem, Objective)
        return self.problem.project(eqx.combine(x, self._rest))

    def _point(self, x: PyTree, paths: Paths | None) -> Point:
        return Point(eqx.combine(x, self._rest), paths, self.point.barrier_scale)

    def at(self, x: PyTree) -> Point:
        return self._point(x, self._project(x) if self.moves_image else self.point.paths)

    def value(self, x: PyTree) -> Scalar:
        return total_value(self.problem, self.at(x))

    def value_and_grad(self) -> tuple[Scalar, PyTree]:
        """At the point itself."""
        if not self.moves_image:
            return jax.value_and_grad(self.value)(self.x)
        value, (direct, by_paths) = jax.value_and_grad(
            lambda x, paths: total_value(self.problem, self._point(x, paths)), (0, 1)
        )(self.x, self.point.paths)
        (through,) = jax.vjp(self._project, self.x)[1](by_paths)
        return value, moved(direct, 1.0, through)

    def line(self, direction: PyTree) -> Callable[[Scalar], Point]:
        """The point at each step along a direction."""
        if not self.moves_image:
            return lambda step: self.at(moved(self.x, step, direction))
        change = self._project(direction)
        return lambda step: self._point(moved(self.x, step, direction), moved(self.point.paths, step, change))

    @staticmethod
    def curvature(along: Callable[[Scalar], Scalar], like: Scalar) -> Scalar:
        """The second derivative at 0 of the objective along a line."""
        one = jnp.ones_like(like)
        return jax.jvp(lambda step: jax.jvp(along, (step,), (one,))[1], (0 * one,), (one,))[1]

    def on_image(self, function: Callable[[Image], Image] | None, x: PyTree) -> PyTree:
        """x with a function applied to its image; a plain problem's x is the image."""
        if function is None:
            return x
        if not isinstance(self.problem, Objective):
            return function(x)
        return eqx.tree_at(lambda unknowns: unknowns.image, x, replace_fn=function) if self.moves_image else x

    def few(self, solver: str) -> tuple[Float[Array, " n"], Callable[[Array], PyTree]]:
        """x as one vector, and the way back, for a solver that forms a dense matrix."""
        x, unravel = ravel_pytree(self.x)
        if x.size > _MOST_DENSE:
            raise InputError(
                f"{solver} forms a dense matrix and was given {x.size} unknowns; name a part of at most "
                f'{_MOST_DENSE}, such as part="model".'
            )
        return x, unravel

    def residual(self, x: PyTree) -> Float[Array, " residual"]:
        """The residuals of all terms, in one vector."""
        if not isinstance(self.problem, Objective):
            raise InputError("A Gauss-Newton step needs an Objective of Squares terms, not a plain function.")
        point = self.at(x)
        return self.problem.residual(point.unknowns, point.paths)

    def slacks(self, x: PyTree) -> Float[Array, " constraint"]:
        """Of every barrier in the objective."""
        terms: Any = getattr(self.problem, "terms", ())
        unknowns = eqx.combine(x, self._rest)
        return jnp.concatenate([jnp.zeros(0), *(t.slacks(unknowns.model) for t in terms if isinstance(t, Barrier))])
