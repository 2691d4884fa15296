"""The step sizes of the splitting steps, measured on the problem so that none has to be tuned."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jbhc._util.arrays import Scalar
from jbhc.objective import Penalty
from jbhc.objective.penalties import Values, safe_root
from jbhc.solvers.newton_system import Preconditioner, hessian_product
from jbhc.solvers.split_problem import SplitProblem
from jbhc.solvers.trees import dot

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
