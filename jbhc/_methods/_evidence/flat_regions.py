"""The flat regions of an image.

Cupping and streaks spread one material over a range of greys, so no threshold can tell materials apart. But one
material meets another at an edge. So the image is cut at its edges, and nothing is counted or classified.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy import ndimage

from jbhc._methods.base import Job
from jbhc._segmentation.shares import steepness
from jbhc._util.arrays import HostImage, HostMask, HostVector, Indices
from jbhc.prepare.air import noise_level

_BLUR = 1.3  # pixels; the least that quietens FBP's ringing and the aliasing of its views
_BRIGHTEST = 0.9995  # the quantile that stands for the brightest matter, and ignores a few wild pixels

# A pixel is on an edge if the grey changes across the blur by more than noise, cupping and this share of its grey.
_LEAST_CHANGE = 0.01  # a step of 2.5% reaches it
_NOISE_QUANTILE = 0.35  # of the changes; low enough to hold no edges, even in a fine lattice
_NOISE_FACTOR = 3.0  # noise passes three times that quantile in 2% of the pixels
_STEEPEST_CUPPING = 0.05  # of its grey; up to this, the change that is usual at that grey is taken for cupping
_OCTAVES = 8  # of grey below the brightest, in which that is judged

_FIELD = 0.97  # of the field of view's radius; FBP brightens the rim beyond
_CLEAR_RAY = 0.002  # of the thickest ray; it allows for the error in the level of air
_CLEAR_MARGIN = 3  # cells, all of which must be clear as well
_CLEAR_VIEWS = 0.03  # of the views; fewer may be clear by chance


class Regions(NamedTuple):
    """An image, cut at its edges.

    Attributes:
        smooth: The image, slightly blurred.
        labels: The region of each pixel; 0 on an edge or outside the field.
        threshold: The change of grey that makes an edge, at each pixel.
        brightest, typical: Greys of the matter in the image.
    """

    smooth: HostImage
    labels: Int[np.ndarray, "*slice y x"]
    threshold: HostImage
    brightest: float
    typical: float

    def means(self) -> HostVector:
        """The mean grey of each region, by label."""
        labels = self.labels.ravel()
        return np.bincount(labels, self.smooth.ravel()) / np.maximum(np.bincount(labels), 1)

    def greys_of(self, image: HostImage, pixels: Indices, blur: float, first_blur: float = _BLUR) -> HostVector:
        """Another image at some flat pixels: blurred a little, then within each region, so no edge is mixed in."""
        smooth = ndimage.gaussian_filter(image, first_blur)
        region_means = self._replace(smooth=smooth).means().astype(np.float32)[self.labels]
        is_flat = (self.labels > 0).astype(np.float32)

        def at_pixels(values: HostImage) -> HostVector:
            return values.ravel()[pixels]

        departures = at_pixels(ndimage.gaussian_filter((smooth - region_means) * is_flat, blur))
        weights = at_pixels(ndimage.gaussian_filter(is_flat, blur))
        in_region = at_pixels(region_means) + departures / (weights + 1e-6)
        return np.where(at_pixels(is_flat), in_region, at_pixels(smooth))


class Space(NamedTuple):
    """What is known of each pixel before any correction.

    Attributes:
        field: Within the field of view, less the rim that FBP brightens.
        seen: In the field, and on the detector in every view.
        outside: Seen, and crossed by rays that met nothing. Only this is safely air.
    """

    field: HostMask
    seen: HostMask
    outside: HostMask

    @classmethod
    def of(cls, job: Job) -> "Space":
        grid = job.grid
        field = np.broadcast_to(grid.disc(_FIELD * job.scan.geometry.field_radius), grid.shape)
        seen = field & _within_the_cone(job) if grid.slices else field

        # Where this back-projection is positive, over that share of the views are clear.
        clear_views = job.radon.T(_clear_rays(job).astype(np.float32) - np.float32(_CLEAR_VIEWS))
        return cls(field, seen, outside=seen & (np.asarray(clear_views) > 0))


def _within_the_cone(job: Job) -> HostMask:
    """The voxels whose shadow never leaves the top or the bottom of the detector."""
    grid = job.grid
    geometry = job.scan.geometry
    narrowing = np.hypot(grid.x(), grid.y()) * geometry.convergence
    highest, lowest = geometry.row_positions()[[0, -1]]
    z = grid.z()[:, None, None]
    return (z <= highest - abs(highest) * narrowing) & (z >= lowest + abs(lowest) * narrowing)


def _clear_rays(job: Job) -> Bool[np.ndarray, "view *row column"]:
    """Those that read zero within the noise, as all around them do."""
    reading = np.abs(ndimage.uniform_filter1d(job.measured, 3))
    reads_zero = reading < max(2 * noise_level(job.measured), _CLEAR_RAY * job.scan.peak)
    return ndimage.minimum_filter(reads_zero, 2 * _CLEAR_MARGIN + 1, axes=range(1, reads_zero.ndim))


def find_regions(image: HostImage, seen: HostMask) -> Regions:
    """The connected pieces of the `seen` pixels in which the grey changes too little for an edge."""
    smooth = ndimage.gaussian_filter(image, _BLUR)
    grey = np.maximum(smooth, 0)
    change = _BLUR * np.hypot(steepness(smooth), _BLUR * ndimage.laplace(smooth))  # the second finds thin walls

    # After the blur, every third pixel is as good a sample as all of them.
    sampled_greys = grey[seen][::3]
    sampled_changes = change[seen][::3]
    brightest = max(float(np.quantile(sampled_greys, _BRIGHTEST)), 1e-12)
    darkest = brightest / 2**_OCTAVES
    log_greys = np.log(np.maximum(sampled_greys, darkest))
    typical = np.exp(np.average(log_greys, weights=sampled_greys + 1e-6 * darkest))

    def octave(greys: HostImage) -> Int[np.ndarray, "..."]:
        return np.log2(np.clip(greys, darkest, brightest) / darkest).round().astype(np.int8)

    sampled_octaves = octave(sampled_greys)
    usual_change = np.zeros(_OCTAVES + 1, np.float32)
    for index in np.unique(sampled_octaves):
        usual_change[index] = np.quantile(sampled_changes[sampled_octaves == index], _NOISE_QUANTILE)
    cupping = np.minimum(_NOISE_FACTOR * usual_change[octave(grey)], _STEEPEST_CUPPING * grey)
    noise = _NOISE_FACTOR * float(np.quantile(sampled_changes, _NOISE_QUANTILE)) + 1e-6 * brightest
    threshold = np.maximum(np.hypot(noise, _LEAST_CHANGE * grey), cupping)

    # The opening keeps regions from joining through a single pixel of a faint edge.
    square_in_plane = np.ones((1,) * (image.ndim - 2) + (2, 2))
    is_flat = ndimage.binary_opening((change < threshold) & seen, square_in_plane)
    labels, _ = ndimage.label(is_flat)
    return Regions(smooth, labels, threshold, brightest, float(typical))
