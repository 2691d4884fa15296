"""What the present image of `auto-tv` shows: its bands of grey, its flat regions, and the terms that follow from them.

The numbers here are chosen values, tried on simulated parts of many kinds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jbhc._methods._evidence.flat_regions import Regions, Space, find_regions
from jbhc._methods._evidence.pairs import Pairs, Points, draw_pairs, draw_points
from jbhc._methods.auto.bands import BANDS, Bands
from jbhc._util.arrays import HostImage, HostMask, HostSinogram, HostVector, Image, Indices
from jbhc.objective import Prediction, RegionFlatness, Squares

_MOST_GROUPS = 256  # of regions of like grey; any further ones are small
_SMALLEST_REGION = 6  # pixels; a smaller one may be the ridge of an edge
_ALIKE = 3.0  # spreads; regions whose greys are closer are taken for one material
_OUTLIER = 3.0  # spreads; a pixel that is further from its group's grey counts less and less


class Reading(NamedTuple):
    """`bands` add up to the image, and `greys` are their centres."""

    bands: Float[np.ndarray, "band *slice y x"]
    greys: HostVector
    regions: Regions
    points: Points
    pairs: Pairs
    outside: HostMask

    @classmethod
    def of(cls, image: HostImage, space: Space) -> "Reading":
        rng = np.random.default_rng(0)
        regions = find_regions(image, space.seen)
        points = draw_points(regions, space, rng)
        pairs = draw_pairs(points, regions.typical, likeness=0, rng=rng)
        bands = Bands.of(image, space.field, regions, points, pairs.spread(points.greys, at=points.greys))
        images = np.empty((BANDS, *image.shape), np.float32)
        for band, weights in zip(images, np.eye(BANDS), strict=True):
            band[:] = bands.mixed(weights)
        return cls(images, bands.levels.greys, regions, points, pairs, space.outside)

    def flatness(self, weight: float, likeness: float) -> RegionFlatness:
        """Each group of regions should be of one grey, and what is outside the part should be 0.

        The weights are those that reweighted least squares gives Geman and McClure's loss. So a flaw, or a material
        that was not cut from its neighbour, is hardly flattened and has no say in the model.
        """
        smooth = self.regions.smooth
        groups = self._groups(likeness)[self.regions.labels]
        is_grouped = groups >= 0
        groups = np.where(is_grouped & ~self.outside, groups, 0)

        sizes = np.bincount(groups.ravel(), minlength=_MOST_GROUPS)
        greys = np.bincount(groups.ravel(), smooth.ravel(), _MOST_GROUPS) / np.maximum(sizes, 1)
        greys[0] = 0
        departures = (smooth - greys[groups]) / (_OUTLIER * self._spread(greys))[groups]
        weights = np.where(self.outside, 1, is_grouped / (1 + departures**2) ** 2)
        return RegionFlatness(groups.astype(np.int32), (weight * weights).astype(np.float32), _MOST_GROUPS)

    def _spread(self, greys: HostVector) -> HostVector:
        return self.pairs.spread(self.points.greys, at=greys)

    def _groups(self, likeness: float) -> Indices:
        """For each region, the group of a larger one of like grey, or else a new one. Air is 0, and -1 is none.

        `likeness` is the share of their grey by which two regions may differ, however flat each is.
        """
        sizes = np.bincount(self.regions.labels.ravel())
        sizes[0] = 0  # the label of the edges
        means = self.regions.means()
        reaches = np.maximum(_ALIKE * self._spread(means), likeness * np.abs(means))

        groups = np.full(len(sizes), -1)
        group_greys = [0.0]
        for region in np.argsort(-sizes)[: np.sum(sizes >= _SMALLEST_REGION)]:
            distances = np.abs(np.array(group_greys) - means[region])
            if distances.min() < reaches[region]:
                groups[region] = distances.argmin()
            elif len(group_greys) < _MOST_GROUPS:
                groups[region] = len(group_greys)
                group_greys.append(means[region])
        return groups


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
