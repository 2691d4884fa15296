"""The flat regions of an image.

Cupping and streaks spread one material over a range of greys, so no threshold can tell materials apart. But one
material meets another at an edge. So the image is cut at its edges, and nothing is counted or classified.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy import ndimage

from jbhc._segmentation.shares import eroded, steepness
from jbhc._util.arrays import NumpyImage, NumpyMask, NumpyVector

BLUR = 1.3  # pixels; the least that quietens FBP's ringing and the aliasing of its views
_WIDER_BLURS = (1.9, 2.6)
_NOISE_FALL = 0.85  # with each, noise lowers the threshold by a quarter; edges that fill an image do not
_BRIGHTEST = 0.9995  # the quantile that stands for the brightest matter, and ignores a few wild pixels

# A pixel is on an edge if the grey changes across the blur by more than noise, cupping and this share of its grey.
_LEAST_CHANGE = 0.01  # a step of 2.5% reaches it
_NOISE_QUANTILE = 0.35  # of the changes; low enough to hold no edges, even in a fine lattice
_NOISE_FACTOR = 3.0  # noise passes three times that quantile in 2% of the pixels
_STEEPEST_CUPPING = 0.05  # of its grey; up to this, the change that is usual at that grey is taken for cupping
_OCTAVES = 8  # of grey below the brightest, in which that is judged
_NOISY = 0.13  # of the typical grey; under such a threshold, a step of a third goes unseen
_GENTLE_CHANGE = 0.06  # of its grey; a step of 15% reaches it
_EDGE_TAIL = 2  # pixels beside a steep edge, which are gentle but belong to neither side
_OUTLINE_DEPTHS = (8, 11)  # pixels from what is surely air; the first is past its margin and the body's own edge
_DARK_QUANTILE = 0.1  # of the outline, which a light material has if it matters


class Regions(NamedTuple):
    """An image, cut at its edges.

    Attributes:
        smooth: The image, slightly blurred.
        labels: The region of each pixel; 0 on an edge or outside the field.
        widened: The same, but each gentle edge belongs to the largest region that gentle edges join it to.
        threshold: The change of grey that makes an edge, at each pixel.
        brightest, typical: Greys of the matter in the image.
    """

    smooth: NumpyImage
    labels: Int[np.ndarray, "*slice y x"]
    widened: Int[np.ndarray, "*slice y x"]
    threshold: NumpyImage
    brightest: float
    typical: float

    def means(self) -> NumpyVector:
        """The mean grey of each region, by label."""
        labels = self.labels.ravel()
        return np.bincount(labels, self.smooth.ravel()) / np.maximum(np.bincount(labels), 1)


class Space(NamedTuple):
    """What is known of each pixel before any correction.

    Attributes:
        field: Within the field of view, less the rim that FBP brightens.
        seen: In the field, and on the detector in every view.
        outside: Seen, and crossed by rays that met nothing. Only this is safely air.
    """

    field: NumpyMask
    seen: NumpyMask
    outside: NumpyMask

    @classmethod
    def of_image(cls, image: NumpyImage) -> "Space":
        """With no scan at hand. FBP leaves exactly 0 beyond the field of view, and a drawn image leaves it in air."""
        field = image != 0 if np.any(image < 0) else np.ones(image.shape, bool)
        return cls(field, field, np.zeros(image.shape, bool))


def find_regions(image: NumpyImage, seen: NumpyMask) -> Regions:
    """The connected pieces of the `seen` pixels in which the grey changes too little for an edge.

    Where noise or aliasing would hide plain edges, and let materials run into each other, a smoother copy is cut.
    """
    regions = cut = _regions_at(image, seen, BLUR)
    for blur in _WIDER_BLURS:
        if cut.threshold.min() < _NOISY * cut.typical:
            break
        smoother = _regions_at(image, seen, blur)
        if smoother.threshold.min() > _NOISE_FALL * cut.threshold.min():
            break
        cut = smoother
    return regions._replace(labels=cut.labels, widened=cut.widened)


def _regions_at(image: NumpyImage, seen: NumpyMask, blur: float) -> Regions:
    smooth = ndimage.gaussian_filter(image, blur)
    grey = np.maximum(smooth, 0)
    change = blur * np.hypot(steepness(smooth), blur * ndimage.laplace(smooth))  # the second finds thin walls

    # After the blur, every third pixel is as good a sample as all of them.
    sampled_greys = grey[seen][::3]
    sampled_changes = change[seen][::3]
    brightest = max(float(np.quantile(sampled_greys, _BRIGHTEST)), 1e-12)
    darkest = brightest / 2**_OCTAVES
    log_greys = np.log(np.maximum(sampled_greys, darkest))
    typical = np.exp(np.average(log_greys, weights=sampled_greys + 1e-6 * darkest))

    def octave(greys: NumpyImage) -> Int[np.ndarray, "..."]:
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

    # A streak has edges too, but gentler ones than a material's.
    is_gentle = eroded((change < np.maximum(threshold, _GENTLE_CHANGE * grey)) & seen, _EDGE_TAIL)
    return Regions(smooth, labels, _widened(labels, is_gentle), threshold, brightest, float(typical))


class Outline(NamedTuple):
    """What the rays' outline of the part shows of its outermost matter. Streaks cancel along it.

    Attributes:
        body: The label of a region that runs along most of it with no wall between, and so is matter; or else 0.
        darkest: A low quantile of the grey just inside it.
    """

    body: int
    darkest: float


def cut_at_outline(regions: Regions, space: Space) -> tuple[Regions, Outline]:
    """The regions, with the part's body cut off from the air, where streaks may have hidden a light body's edge."""
    inside = space.seen & ~space.outside

    def deeper_than(depth: int) -> NumpyMask:
        planes = ~space.outside.reshape(-1, *inside.shape[-2:])
        return inside & np.reshape([eroded(plane, depth, outside=True) for plane in planes], inside.shape)

    past_edge, core = map(deeper_than, _OUTLINE_DEPTHS)
    on_edge, ring = inside & ~past_edge, past_edge & ~core
    if not ring.any():
        return regions, Outline(0, 0.0)
    darkest = float(np.quantile(regions.smooth[ring], _DARK_QUANTILE))

    areas = np.bincount(regions.labels[ring])
    label = int(areas.argmax())
    if label == 0 or 2 * areas[label] < areas.sum():
        return regions, Outline(0, darkest)

    # Haze has a brighter wall outside it, and a halo of veiling glare has faded away at the outline.
    has_wall = regions.smooth[on_edge].mean() > regions.smooth[ring].mean()
    if has_wall or darkest < np.median(regions.threshold[ring]) / _NOISE_FACTOR:
        return regions, Outline(0, darkest)
    body = int(regions.labels.max()) + 1
    labels, widened = (np.where(inside & (some == label), body, some) for some in (regions.labels, regions.widened))
    return regions._replace(labels=labels, widened=widened), Outline(body, darkest)


def _widened(labels: Int[np.ndarray, "*slice y x"], is_gentle: NumpyMask) -> Int[np.ndarray, "*slice y x"]:
    pieces, count = ndimage.label(is_gentle | (labels > 0))
    piece_of_region = np.zeros(labels.max() + 1, pieces.dtype)
    piece_of_region[labels] = pieces
    by_area = 1 + np.argsort(np.bincount(labels.ravel())[1:], kind="stable")
    largest = np.zeros(count + 1, labels.dtype)
    largest[piece_of_region[by_area]] = by_area  # the last to be written is the largest
    return np.where(labels > 0, labels, largest[pieces])
