"""What a step works on: a `Point`, and the `Block` of its unknowns that the step moves."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jbhc._util.arrays import Image, Scalar
from jbhc._util.errors import InputError
from jbhc.objective import Barrier, NonSmooth, Objective
from jbhc.objective.any_unknown import On
from jbhc.objective.composite import SplitTerm
from jbhc.objective.denoisers import DenoiserPrior
from jbhc.objective.objective import with_own_unknowns
from jbhc.objective.term import Paths, TermLike, term_name
from jbhc.solvers.numerics import add_scaled, depends_on

# A solver's position, and the objective's value there.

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


# The objective as a function of the one part of the unknowns that a step changes.

# A dotted name such as "model.spectrum", several of them, or None for all the unknowns.
Part = str | tuple[str, ...] | None

# A chosen limit that admits any model and refuses all but the smallest images. A dense matrix costs one derivative
# of the objective for each unknown.
MOST_DENSE_UNKNOWNS = 2000


class Block:
    """The objective as a function of one part `x` of the unknowns, with the rest held still.

    Because the projection is linear in the image, a gradient costs one back-projection, a whole line search costs
    one projection, and a part that does not hold the image costs neither.

    Args:
        problem: What is minimised.
        point: Where the step starts.
        part: The dotted name of what the step changes, such as "image", or several names; all by default.

    Attributes:
        x: The unknowns at that point, with None in place of each leaf outside the part.
        moves_image: Whether the part holds or makes the image of an `Objective`, and so changes the projection.

    Raises:
        InputError: If there is no such part, or a term that acts on it is not smooth.
    """

    def __init__(self, problem: Problem, point: Point, part: Part = None) -> None:
        self.problem = problem
        self.point = point
        self.x, self._frozen = eqx.partition(point.unknowns, leaves_in_part(point.unknowns, part))
        self._makes_image = isinstance(problem, Objective) and problem.make_image is not None
        if self._makes_image:
            self.moves_image = depends_on(self._image, self.x)
        else:
            self.moves_image = isinstance(problem, Objective) and self.x.image is not None
        self._require_smooth_terms()

    def at(self, x: PyTree) -> Point:
        """The point at which the part is x."""
        paths = self._project(x) if self.moves_image else self.point.paths
        return self._point(x, paths)

    def value(self, x: PyTree) -> Scalar:
        """The objective where the part is x. JAX can differentiate it any number of times."""
        return total_value(self.problem, self.at(x))

    def value_and_grad(self) -> tuple[Scalar, PyTree]:
        """The value and the gradient where the step starts.

        The chain rule through the projection A is applied by hand, so that the stored paths p = A x are used:
        gradient = dF/dx + A^T dF/dp.
        """
        if not self.moves_image:
            return jax.value_and_grad(self.value)(self.x)

        def value_given_paths(x: PyTree, paths: Paths) -> Scalar:
            return total_value(self.problem, self._point(x, paths))

        differentiate = jax.value_and_grad(value_given_paths, argnums=(0, 1))
        value, (direct_gradient, path_gradient) = differentiate(self.x, self.point.paths)
        _, back_project = jax.vjp(self._project, self.x)
        (gradient_through_paths,) = back_project(path_gradient)
        return value, add_scaled(direct_gradient, 1.0, gradient_through_paths)

    def line(self, direction: PyTree) -> Callable[[Scalar], Point]:
        """The function from a step length s to the point at x + s * direction."""
        paths_are_affine = self.moves_image and not self._makes_image
        if not paths_are_affine:
            return lambda length: self.at(add_scaled(self.x, length, direction))
        projected_direction = self._project(direction)

        def point_at(length: Scalar) -> Point:
            x = add_scaled(self.x, length, direction)
            paths = add_scaled(self.point.paths, length, projected_direction)
            return self._point(x, paths)

        return point_at

    def on_image(self, function: Callable[[Image], Image] | None, x: PyTree) -> PyTree:
        """x with a function applied to its image, if it has one. A plain function's x is taken to be the image."""
        if function is None:
            return x
        if not isinstance(self.problem, Objective):
            return function(x)
        if x.image is None:
            return x
        return eqx.tree_at(lambda unknowns: unknowns.image, x, replace_fn=function)

    def as_vector(self, solver: str) -> tuple[Float[Array, " n"], Callable[[Array], PyTree]]:
        """x as one vector, and the function that undoes that, for the named solver, which forms a dense matrix."""
        x, unravel = ravel_pytree(self.x)
        if x.size > MOST_DENSE_UNKNOWNS:
            raise InputError(
                f"{solver} forms a dense matrix and was given {x.size} unknowns; name a part of at most "
                f'{MOST_DENSE_UNKNOWNS}, such as part="model".'
            )
        return x, unravel

    def residual(self, x: PyTree) -> Float[Array, " residual"]:
        """The residuals of all terms, in one vector."""
        if not isinstance(self.problem, Objective):
            raise InputError("A Gauss-Newton step needs an Objective of Squares terms, not a plain function.")
        point = self.at(x)
        return self.problem.residual(point.unknowns, point.paths)

    def slacks(self, x: PyTree) -> Float[Array, " constraint"]:
        """The slacks of all barriers, in one vector, which is empty if there are none."""
        unknowns = eqx.combine(x, self._frozen)
        slacks = [term.slacks(unknowns.model) for term in terms_of(self.problem) if isinstance(term, Barrier)]
        return jnp.concatenate([jnp.zeros(0), *slacks])

    def _require_smooth_terms(self) -> None:
        terms = [term for term in terms_of(self.problem) if self._is_not_smooth_in_part(term)]
        if not terms:
            return
        if any(isinstance(term, DenoiserPrior) for term in terms):
            remedy = "ADMM, and unroll for a derivative"
        elif all(isinstance(term, On) for term in terms):
            remedy = "ProximalGradient(part=...), or BoundedQuasiNewton for bounds"
        elif self._makes_image or any(isinstance(term, SplitTerm) for term in terms):
            remedy = "PrimalDual or ADMM"
        else:
            remedy = "ProximalGradient, PrimalDual or ADMM"
        names = " and ".join(term_name(term) for term in terms)
        raise InputError(f"This step needs smooth terms, which {names} is not; use {remedy}.")

    def _is_not_smooth_in_part(self, term: TermLike) -> bool:
        if not isinstance(term, SplitTerm):
            return self.moves_image and isinstance(term, NonSmooth | DenoiserPrior)

        def transformed(x: PyTree) -> list[Array]:
            assert isinstance(self.problem, Objective)
            point = self.at(x)
            prediction = self.problem.predict(point.unknowns, point.paths)
            return [split.transform(prediction) for split in term.splits()]

        return depends_on(transformed, self.x)

    def _image(self, x: PyTree) -> Image:
        assert isinstance(self.problem, Objective)
        return self.problem.image(eqx.combine(x, self._frozen))

    def _project(self, x: PyTree) -> Paths:
        assert isinstance(self.problem, Objective)
        return self.problem.project(eqx.combine(x, self._frozen))

    def _point(self, x: PyTree, paths: Paths | None) -> Point:
        return Point(eqx.combine(x, self._frozen), paths, self.point.barrier_scale)


def joined(part: Part, other: Part) -> Part:
    """Both parts."""
    if part is None or other is None:
        return None
    return tuple(name for names in (part, other) for name in ([names] if isinstance(names, str) else names))


def names_in_part(unknowns: PyTree, part: Part) -> set[str]:
    """The dotted names of the floating-point leaves at or below those in `part`."""
    solvable = [_dotted_name(path) for path, leaf in jax.tree.leaves_with_path(unknowns) if eqx.is_inexact_array(leaf)]
    if part is None:
        chosen = set(solvable)
    else:
        prefixes = [part] if isinstance(part, str) else part
        chosen = {name for prefix in prefixes for name in _names_under(prefix, solvable)}
    if not chosen:
        raise InputError("There is nothing to solve for: the unknowns hold no floating-point arrays.")
    return chosen


def leaves_in_part(unknowns: PyTree, part: Part) -> PyTree[bool]:
    """True for those leaves."""
    chosen = names_in_part(unknowns, part)
    return jax.tree.map_with_path(lambda path, _: _dotted_name(path) in chosen, unknowns)


def _dotted_name(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _names_under(prefix: str, names: list[str]) -> list[str]:
    matches = [name for name in names if f"{name}.".startswith(f"{prefix}.")]
    if not matches:
        raise InputError(f"The unknowns have no part {prefix!r}; they have {', '.join(names)}.")
    return matches
