"""Priors on neighbouring pixels, and on material labels: those of Jin, Bouman and Sauer (2015).

x_j is a pixel's attenuation, and b_j its label: 1 for the dense material and 0 for the light one. A sum over jk takes
each pair of 8-neighbours within a slice once, with the weight g_jk.
"""

import math
from collections.abc import Callable
from itertools import product

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jbhc._util.arrays import Image, Scalar, ScalarLike
from jbhc._util.errors import InputError
from jbhc.objective.term import NonSmooth, Prediction, Term, Unknowns

# g_jk goes by inverse distance, and a pixel's eight sum to 1.
_SIDE_WEIGHT = 1 / (4 + 2 * 2**0.5)
_CORNER_WEIGHT = 1 / (4 + 4 * 2**0.5)
NEIGHBOURS = (
    (_CORNER_WEIGHT, _SIDE_WEIGHT, _CORNER_WEIGHT),
    (_SIDE_WEIGHT, 0.0, _SIDE_WEIGHT),
    (_CORNER_WEIGHT, _SIDE_WEIGHT, _CORNER_WEIGHT),
)
# Added to (d / c)^2 to keep the potential's derivatives finite at d = 0. It is chosen so that it matters only for
# differences below about a thousandth of c.
_SQUARED_RATIO_OFFSET = 1e-6


class QGGMRF(Term):
    """The q-generalised Gaussian Markov random field: (37) of Jin, Bouman and Sauer (2015), with p = 2.

        weight sum_jk g_jk rho(x_j - x_k),    rho(d) = d^2 / (1 + |d / c|^(2 - q))

    The sum is over pairs of 8-neighbours within a slice, weighted by inverse distance. Differences below c are
    smoothed as by a Gaussian prior, and larger ones cost only |d|^q.

    Attributes:
        weight: In mm^2 for an image in 1/mm.
        edge: c, the difference in 1/mm above which a step counts as an edge.
        q: From 1, which keeps edges best, to 2, which is a Gaussian prior.
        across_slices: Whether a volume's sum is over 26-neighbours. A voxel's weights still sum to 1.
    """

    weight: ScalarLike = eqx.field(converter=jnp.asarray)
    edge: ScalarLike = eqx.field(converter=jnp.asarray)
    q: ScalarLike = eqx.field(converter=jnp.asarray, default=1.2)
    across_slices: bool = eqx.field(static=True, default=False)

    def potential(self, square: Float[Array, "..."]) -> Float[Array, "..."]:
        """rho, element by element, as a function of `square` = d^2."""
        exponent = 1 - self.q / 2
        squared_ratio = square / self.edge**2 + _SQUARED_RATIO_OFFSET
        power = jnp.exp(exponent * jnp.log(squared_ratio))  # |d / c|^(2 - q)
        return square / (1 + power)

    def __call__(self, prediction: Prediction) -> Scalar:
        def pair_cost(pixel: Image, neighbour: Image) -> Image:
            return self.potential((pixel - neighbour) ** 2)

        if self.across_slices and prediction.image.ndim > 2:
            return self.weight * _sum_over_neighbours_in_volume(pair_cost, prediction.image)
        return self.weight * _sum_over_neighbours(pair_cost, prediction.image)


class LabelPrior(Term):
    """A cost for neighbours whose labels b differ: (39) of Jin, Bouman and Sauer (2015).

        weight sum_jk g_jk [b_j != b_k]

    The sum is over pairs of 8-neighbours within a slice, weighted by inverse distance.

    Attributes:
        weight: The cost of a pixel that differs from all eight of its neighbours.

    Raises:
        InputError: When it is evaluated, if the unknowns have no labels.
    """

    weight: ScalarLike = eqx.field(converter=jnp.asarray)

    def __call__(self, prediction: Prediction) -> Scalar:
        def differ(label: Image, neighbour: Image) -> Image:
            # Linear in each label, so that its gradient is exactly what flipping that label costs.
            return label + neighbour - 2 * label * neighbour

        return self.weight * _sum_over_neighbours(differ, _labels_as_numbers(prediction))


class ThresholdCoupling(NonSmooth):
    """How far each pixel lies on the wrong side of a threshold for its label: (38) of Jin, Bouman and Sauer (2015).

        weight sum_j (max(x_j - T, 0) (1 - b_j) + max(T - x_j, 0) b_j)

    x_j is the pixel, and its label b_j is 1 for the dense material and 0 for the light one.

    Attributes:
        weight: In mm for an image in 1/mm.
        threshold: T, the attenuation in 1/mm that divides the light material from the dense.

    Raises:
        InputError: When it is evaluated, if the unknowns have no labels.
    """

    weight: ScalarLike = eqx.field(converter=jnp.asarray)
    threshold: ScalarLike = eqx.field(converter=jnp.asarray)

    def __call__(self, prediction: Prediction) -> Scalar:
        excess = prediction.image - self.threshold
        is_dense = _labels_as_numbers(prediction)
        light_above = jnp.maximum(excess, 0) * (1 - is_dense)
        dense_below = jnp.maximum(-excess, 0) * is_dense
        return self.weight * jnp.sum(light_above + dense_below)

    def prox(self, unknowns: Unknowns, step: Scalar | Image) -> Image:
        """The shrinkage of the paper's (53) and (55): a pixel on the wrong side moves at most step x weight to T."""
        wrong_direction = 1 - 2 * _labels_as_numbers(unknowns)  # up for a light pixel, down for a dense one
        overshoot = wrong_direction * (unknowns.image - self.threshold)
        shrinkage = jnp.clip(overshoot, 0, step * self.weight)
        return unknowns.image - wrong_direction * shrinkage


def _sum_over_neighbours(pair_cost: Callable[[Image, Image], Image], x: Image) -> Scalar:
    """sum_jk g_jk pair_cost(x_j, x_k)."""
    horizontal = pair_cost(x[..., 1:], x[..., :-1]).sum()
    vertical = pair_cost(x[..., 1:, :], x[..., :-1, :]).sum()
    sides = horizontal + vertical
    diagonal = pair_cost(x[..., 1:, 1:], x[..., :-1, :-1]).sum()
    antidiagonal = pair_cost(x[..., 1:, :-1], x[..., :-1, 1:]).sum()
    corners = diagonal + antidiagonal
    return _SIDE_WEIGHT * sides + _CORNER_WEIGHT * corners


def _sum_over_neighbours_in_volume(pair_cost: Callable[[Image, Image], Image], x: Image) -> Scalar:
    """The same over pairs of 26-neighbours."""
    offsets = [offset for offset in product((-1, 0, 1), repeat=3) if offset > (0, 0, 0)]  # one of each opposite two
    inverse_distances = [1 / math.hypot(*offset) for offset in offsets]
    has_neighbour_at = {-1: slice(1, None), 0: slice(None), 1: slice(None, -1)}
    total = jnp.zeros((), x.dtype)
    for offset, inverse_distance in zip(offsets, inverse_distances, strict=True):
        voxels = x[..., *(has_neighbour_at[shift] for shift in offset)]
        neighbours = x[..., *(has_neighbour_at[-shift] for shift in offset)]
        total += inverse_distance * pair_cost(voxels, neighbours).sum()
    return total / (2 * sum(inverse_distances))


def _labels_as_numbers(unknowns: Unknowns | Prediction) -> Image:
    """b, in the image's precision."""
    if unknowns.labels is None:
        raise InputError("This term needs labels; give Unknowns(image, model, labels).")
    return unknowns.labels.astype(unknowns.image.dtype)
