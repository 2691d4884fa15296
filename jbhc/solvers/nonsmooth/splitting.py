"""An objective as f(x) + sum_i g_i(K_i x), which is how the splitting steps see it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jbhc._util.arrays import Image, Scalar
from jbhc._util.errors import InputError
from jbhc.objective import L21, NonSmooth, Objective, Penalty, Prediction, TotalVariation, Unknowns
from jbhc.objective.composite import Split, SplitTerm
from jbhc.objective.denoisers import DenoiserPrior
from jbhc.objective.objective import own_unknowns
from jbhc.objective.penalties import Values, safe_root
from jbhc.objective.term import TermLike, term_name
from jbhc.objective.variation import stacked_gradient
from jbhc.solvers.block import Block, Part, Point, Problem, leaves_in_part
from jbhc.solvers.numerics import add_scaled, depends_on, dot, zeros_like
from jbhc.solvers.stationarity import Preconditioner, hessian_product

# One array for each g_i, in the shape of K_i x.
PerSplit = tuple[Values, ...]


class SplitProblem:
    """f(x) + sum_i g_i(K_i x) as a function of one part x of the unknowns, with the rest held still.

    f is the smooth terms. A `NonSmooth` term is a g whose K gives the image, except that total variation is taken
    apart, so that its inexact prox is not needed. Terms that do not depend on x are left out.

    Args:
        problem: What is minimised.
        point: Where the step starts.
        part: What the step changes. The terms' own unknowns are changed too.

    Attributes:
        smooth: f.
        block: f as a function of x, at the point.
        splits: Each g with its K. A denoiser prior stands in the place of a g.
        names: The name of the term that each split comes from.
        maps: Each K as a function of x.

    Raises:
        InputError: If the problem is not an `Objective`, or there is no such part.
    """

    def __init__(self, problem: Problem, point: Point, part: Part) -> None:
        if not isinstance(problem, Objective):
            raise InputError("A splitting step needs an Objective, not a plain function.")
        smooth_terms = [term for term in problem.terms if not isinstance(term, NonSmooth | SplitTerm | DenoiserPrior)]
        self.smooth = problem.with_terms(smooth_terms or [_nothing])
        self.part = _with_own_unknowns(part, problem, point.unknowns)
        self._in_part = leaves_in_part(point.unknowns, self.part)
        self.block = self.block_at(point)

        prediction = problem.predict(point.unknowns, point.paths)
        self.splits: list[Split] = []
        self.names: list[str] = []
        for term in problem.terms:
            for split in _splits_of(term, point.unknowns, prediction):
                if depends_on(partial(self._apply, split), self.block.x):
                    self.splits.append(split)
                    self.names.append(term_name(term))
        self.maps = [partial(self._apply, split) for split in self.splits]
        self._pull_backs = [jax.vjp(transform, self.block.x)[1] for transform in self.maps]

        moves_image_itself = problem.make_image is None and self.block.moves_image
        constraints = [term for term in problem.terms if isinstance(term, NonSmooth) and term.is_constraint]
        self._constraints = constraints if moves_image_itself else []

    @property
    def denoisers(self) -> list[str]:
        """The names of the terms that are denoiser priors."""
        pairs = zip(self.names, self.splits, strict=True)
        return [name for name, split in pairs if isinstance(split.penalty, DenoiserPrior)]

    @property
    def has_constraints(self) -> bool:
        """Whether `feasible` can change a point."""
        return bool(self._constraints)

    def block_at(self, point: Point) -> Block:
        """f as a function of x, from a point that differs from the first only in x."""
        return Block(self.smooth, point, self.part)

    def x_of(self, point: Point) -> PyTree:
        """The part of a point's unknowns that is x."""
        return eqx.filter(point.unknowns, self._in_part)

    def transform(self, x: PyTree) -> PerSplit:
        """Each K_i x."""
        return tuple(transform(x) for transform in self.maps)

    def transform_at(self, point: Point) -> PerSplit:
        """Each K_i x, with the point's own projection."""
        prediction = self.smooth.predict(point.unknowns, point.paths)
        return tuple(split.transform(prediction) for split in self.splits)

    def adjoint_of(self, index: int, values: Values) -> PyTree:
        """K_i^T y."""
        (x,) = self._pull_backs[index](values)
        return x

    def plus_adjoint(self, gradient: PyTree, duals: PerSplit) -> PyTree:
        """gradient + sum_i K_i^T y_i."""
        for index, dual in enumerate(duals):
            gradient = add_scaled(gradient, 1.0, self.adjoint_of(index, dual))
        return gradient

    def feasible(self, point: Point) -> Point:
        """The point with its image projected onto each `NonSmooth` constraint in turn. That costs one projection."""
        if not self._constraints:
            return point
        unknowns = point.unknowns
        for term in self._constraints:
            image = term.prox(unknowns, jnp.ones((), unknowns.image.dtype))
            unknowns = with_image(unknowns, image.astype(unknowns.image.dtype))
        return Point(unknowns, self.smooth.project(unknowns), point.barrier_scale)

    def require_linear(self) -> None:
        """Refuse a K that is not one array, or is not linear in x up to a constant."""
        for name, transform in zip(self.names, self.maps, strict=True):
            if not isinstance(jax.eval_shape(transform, self.block.x), jax.ShapeDtypeStruct):
                raise InputError(f"The transform of {name} must return one array; stack its parts.")
            if not _has_constant_jacobian(transform, self.block.x):
                raise InputError(
                    f"{name} acts on something that is not linear in what this step moves, so it cannot be split. "
                    "Make its transform, and any make_image, linear; or use a smooth term."
                )

    def _apply(self, split: Split, x: PyTree) -> Values:
        point = self.block.at(x)  # the compiler drops the projection unless K uses it
        return split.transform(self.smooth.predict(point.unknowns, point.paths))


def with_image(unknowns: Unknowns, image: Image) -> Unknowns:
    return eqx.tree_at(lambda unknowns: unknowns.image, unknowns, image, is_leaf=lambda node: node is None)


class _OwnProx(Penalty):
    """A `NonSmooth` term as a function of the image alone."""

    term: NonSmooth
    unknowns: Unknowns
    prediction: Prediction

    def __call__(self, values: Image) -> Scalar:
        return self.term(replace(self.prediction, image=values))

    def prox(self, values: Image, step: Scalar) -> Image:
        return self.term.prox(with_image(self.unknowns, values), step)


def _splits_of(term: TermLike, unknowns: Unknowns, prediction: Prediction) -> tuple[Split, ...]:
    if isinstance(term, SplitTerm):
        return term.splits()
    if type(term) is TotalVariation:  # a subclass may be another function
        return (Split(L21(term.weight), lambda prediction: stacked_gradient(prediction.image, term.across_slices)),)
    if isinstance(term, NonSmooth):
        return (Split(_OwnProx(term, unknowns, prediction), _image),)
    if isinstance(term, DenoiserPrior):
        return (Split(term, _image),)  # type: ignore[arg-type]
    return ()


def _image(prediction: Prediction) -> Image:
    return prediction.image


def _nothing(prediction: Prediction) -> Scalar:
    return jnp.zeros((), prediction.image.dtype)


def _with_own_unknowns(part: Part, problem: Objective, unknowns: Unknowns) -> Part:
    if part is None:
        return None
    names = (part,) if isinstance(part, str) else part
    return (*names, *(f"extra.{key}" for key in own_unknowns(problem, unknowns)))


def _has_constant_jacobian(function: Callable[[PyTree], Values], x: PyTree) -> bool:
    """Nothing is computed: `vmap` over x refuses to leave a result unbatched if it depends on x."""

    def slope_at(at: PyTree) -> Any:
        return jax.jvp(function, (at,), (zeros_like(x),))[1]

    batch = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((2, *leaf.shape), leaf.dtype), x)
    try:
        jax.eval_shape(jax.vmap(slope_at, out_axes=None), batch)
    except ValueError:
        return False
    return True


# The step sizes of the splitting steps, measured on the problem so that none has to be tuned.

# Power iterations, both chosen values. Each one on the Hessian costs two projections, and a step corrects what they
# miss. Nothing corrects the norm of a K, so that gets more.
_HESSIAN_ITERATIONS = 8
_NORM_ITERATIONS = 30
# Power iterations approach a norm from below. This chosen margin covers what 30 leave on a finite difference, 2%.
_NORM_MARGIN = 1.1
# A prime whose square float32 holds exactly. It is the period of the vector that power iterations start from.
_CHIRP_PERIOD = 4093


class Scales(NamedTuple):
    """A metric S in which f has a curvature of about 1 at most, and the size of each K in it.

    S is the preconditioner on the image, times one number for each array of x, which takes out its units.

    Attributes:
        factors: Those numbers, in the structure of x.
        squared_norms: |K_i S K_i^T| for each split.
    """

    factors: PyTree
    squared_norms: tuple[Scalar, ...]


def scaled(split: SplitProblem, factors: PyTree, preconditioner: Preconditioner, gradient: PyTree) -> PyTree:
    """S times a gradient."""
    preconditioned = split.block.on_image(preconditioner, gradient)
    return jax.tree.map(lambda factor, leaf, old: (factor * leaf).astype(old.dtype), factors, preconditioned, gradient)


def measure_scales(split: SplitProblem, preconditioner: Preconditioner) -> Scales:
    """The scales at the point where the problem was split."""
    factors = _inverse_curvatures(split, preconditioner)

    def gram(index: int, values: Values) -> Values:
        direction = scaled(split, factors, preconditioner, split.adjoint_of(index, values))
        return jax.jvp(split.maps[index], (split.block.x,), (direction,))[1]

    squared_norms = []
    for index, values in enumerate(split.transform_at(split.block.point)):
        squared_norm = _greatest_eigenvalue(partial(gram, index), values, _NORM_ITERATIONS)
        squared_norms.append(_NORM_MARGIN * jnp.where(squared_norm > 0, squared_norm, 1))
    return Scales(factors, tuple(squared_norms))


def length_of(x: PyTree) -> Scalar:
    """The norm, with a slope of 0 at 0."""
    return safe_root(dot(x, x))


def ratio(numerator: Scalar, denominator: Scalar) -> Scalar:
    """The quotient, or 0 with a finite slope where the denominator is 0."""
    is_zero = denominator == 0
    return jnp.where(is_zero, 0, numerator / jnp.where(is_zero, 1, denominator))


def _inverse_curvatures(split: SplitProblem, preconditioner: Preconditioner) -> PyTree:
    """For each array of x alone, one over the greatest curvature of f."""
    block = split.block
    times_hessian = hessian_product(block)
    leaves, structure = jax.tree.flatten(block.x)

    def curvature_within(chosen: Bool[Array, " leaf"]) -> Scalar:
        mask = jax.tree.unflatten(structure, list(chosen))

        def product(direction: PyTree) -> PyTree:
            return scaled(split, mask, preconditioner, times_hessian(jax.tree.map(jnp.multiply, mask, direction)))

        return _greatest_eigenvalue(product, block.x, _HESSIAN_ITERATIONS)

    curvatures = jax.lax.map(curvature_within, jnp.eye(len(leaves), dtype=bool))

    # An array that f ignores borrows from the first that it does not, which is usually the image. If f ignores them
    # all, the size of the other terms over that of x has the same units.
    pairs = zip(split.splits, split.transform_at(block.point), strict=True)
    penalties = sum(jnp.abs(g(values)) for (g, _), values in pairs if isinstance(g, Penalty))
    candidates = jnp.append(curvatures, jnp.array([ratio(jnp.asarray(penalties), dot(block.x, block.x)), 1]))
    borrowed = candidates[jnp.argmax(candidates > 0)]
    return jax.tree.unflatten(structure, list(1 / jnp.where(curvatures > 0, curvatures, borrowed)))


def _greatest_eigenvalue(product: Callable[[PyTree], PyTree], like: PyTree, iterations: int) -> Scalar:
    """Its magnitude, by power iterations from a chirp, which holds every frequency."""

    def chirp(leaf: Array) -> Array:
        phase = (jnp.arange(leaf.size) % _CHIRP_PERIOD).astype(leaf.dtype) ** 2
        return jnp.cos(phase).reshape(leaf.shape)

    def iterate(vector: PyTree, _: None) -> tuple[PyTree, Scalar]:
        length = length_of(vector)
        image = product(jax.tree.map(lambda leaf: ratio(leaf, length).astype(leaf.dtype), vector))
        return image, length_of(image)

    _, estimates = jax.lax.scan(iterate, jax.tree.map(chirp, like), length=iterations)
    return estimates[-1]
