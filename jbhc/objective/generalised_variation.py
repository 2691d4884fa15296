"""Total generalised variation, which keeps both edges and ramps."""

from itertools import combinations

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jbhc._util.arrays import Image, ScalarLike
from jbhc._util.errors import InputError
from jbhc.objective.composite import Split, SplitTerm
from jbhc.objective.penalties import L21
from jbhc.objective.term import Prediction, prior_axes
from jbhc.objective.variation import Field, difference, stacked_gradient

# The key of w in `extra`.
_SLOPE = "tgv_slope"


class TotalGeneralisedVariation(SplitTerm):
    """Total generalised variation of second order (Bredies, Kunisch and Pock 2010).

        weight min_w sum_j (|D x - w|_j + ratio |E w|_j),    E w = (D w + (D w)^T) / 2

    D takes differences to the next pixel, and w is a vector at each pixel: the part of the image's slope that varies
    slowly. |E w|_j is a Frobenius norm. Differences that would reach outside the image are left out, so a ramp costs
    nothing, where total variation turns it into stairs.

    w is an unknown. A solve adds it to `extra` as "tgv_slope", and `ADMM` and `PrimalDual` move it with the image. The
    term's value is the sum at that w, which is the least sum once the solve has converged.

    Attributes:
        weight: In mm for an image in 1/mm. An edge costs what it does in a `TotalVariation` of this weight.
        ratio: The cost of a change of slope, in pixels. With a large one the result is near that of total variation.
        across_slices: Whether differences between the slices of a volume count too.

    Raises:
        InputError: When it is evaluated, if `extra` holds no w of the image's shape.
    """

    weight: ScalarLike = eqx.field(converter=jnp.asarray)
    ratio: ScalarLike = eqx.field(converter=jnp.asarray, default=2.0)
    across_slices: bool = eqx.field(static=True, default=False)

    def splits(self) -> tuple[Split, ...]:
        """The term in D x - w, and the term in E w."""
        return Split(L21(self.weight), self._jumps), Split(L21(self.weight * self.ratio), self._bends)

    def own_unknowns(self, image: Image) -> dict[str, Field]:
        """w = 0, under its key in `extra`."""
        return {_SLOPE: jnp.zeros((len(prior_axes(image, self.across_slices)), *image.shape), image.dtype)}

    def _jumps(self, prediction: Prediction) -> Field:
        """D x - w."""
        axes = prior_axes(prediction.image, self.across_slices)
        exists = jnp.stack([_before_end(prediction.image, axis, 1) for axis in axes])
        return stacked_gradient(prediction.image, self.across_slices) - exists * self._slope(prediction)

    def _bends(self, prediction: Prediction) -> Float[Array, "entry *slice y x"]:
        """The entries of E w. Each one off the diagonal is given once, times sqrt(2)."""
        image = prediction.image
        slope = dict(zip(prior_axes(image, self.across_slices), self._slope(prediction), strict=True))
        entries = [difference(slope[axis], axis) * _before_end(image, axis, 2) for axis in slope]
        for a, b in combinations(slope, 2):
            exists = _before_end(image, a, 1) & _before_end(image, b, 1)
            entries.append(exists * (difference(slope[a], b) + difference(slope[b], a)) / 2**0.5)
        return jnp.stack(entries)

    def _slope(self, prediction: Prediction) -> Field:
        shape = (len(prior_axes(prediction.image, self.across_slices)), *prediction.image.shape)
        slope = prediction.extra.get(_SLOPE) if isinstance(prediction.extra, dict) else None
        if slope is None or slope.shape != shape:
            raise InputError(
                f'Total generalised variation needs extra["{_SLOPE}"], of shape {shape}. A solve adds and finds it; '
                "evaluate the term at the solution's unknowns."
            )
        return slope


def _before_end(image: Image, axis: int, margin: int) -> Array:
    """True at the pixels that have at least `margin` more after them along the axis."""
    return jnp.indices(image.shape)[axis] < image.shape[axis] - margin
