"""The terms of `auto-tv` that follow from the segmentation of its present image."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jbhc._segmentation.segmentation import REGIONS, Segmentation
from jbhc._util.arrays import HostSinogram, Image
from jbhc.objective import Prediction, RegionFlatness, Squares

_OUTLIER = 3.0  # spreads; a pixel that is further from its group's grey counts less and less


def pixel_flatness(segmentation: Segmentation, weight: float) -> RegionFlatness:
    """Each group of regions should be of one grey, and what is outside the part should be 0.

    The weights are those that reweighted least squares gives Geman and McClure's loss. So a flaw, or a material that
    was not cut from its neighbour, is hardly flattened and has no say in the model.
    """
    regions = segmentation.regions
    is_outside = segmentation.space.outside
    groups = segmentation.pixel_groups(regions.labels)
    is_grouped = groups >= 0
    groups = np.where(is_grouped & ~is_outside, groups, 0)

    sizes = np.bincount(groups.ravel(), minlength=REGIONS)
    greys = np.bincount(groups.ravel(), regions.smooth.ravel(), REGIONS) / np.maximum(sizes, 1)
    greys[0] = 0
    reaches = _OUTLIER * segmentation.spread(segmentation.values, at=greys)
    departures = (regions.smooth - greys[groups]) / reaches[groups]
    weights = np.where(is_outside, 1, is_grouped / (1 + departures**2) ** 2)
    return RegionFlatness(groups.astype(np.int32), (weight * weights).astype(np.float32), REGIONS)


class BandAnchor(Squares):
    """Each band of the image keeps its mean during a round, and the model's strengths take up any change.

    Otherwise total variation would favour a model that dims some material, and not one that flattens it.

    Attributes:
        probes: For each band, the weights on the image that give its mean, times the root of the term's weight.
        image: That at the start of the round.
    """

    probes: Float[Array, "band *slice y x"]
    image: Image

    @classmethod
    def of(cls, image: np.ndarray, bands: np.ndarray, band_paths: np.ndarray, weights: HostSinogram) -> "BandAnchor":
        """It is as stiff as the data term is in each band. `weights` are those of the line integrals."""
        stiffnesses = np.array([np.sum(weights * paths**2) for paths in band_paths])
        energies = np.array([np.sum(band**2) for band in bands]) + 1e-30
        factors = (np.sqrt(stiffnesses) / energies).astype(np.float32)
        return cls(*jax.device_put((bands * factors.reshape(-1, *[1] * image.ndim), image)))

    def residual(self, prediction: Prediction) -> Float[Array, " band"]:
        return jnp.tensordot(self.probes, prediction.image - self.image, self.image.ndim)
