"""How much of plain FBP's artifact a finished image still has: on the whole, in each material, and at its worst.

It is measured on the image that the user gets, which is segmented afresh, with every flat pixel and no fit's weights.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jbhc._methods._evidence.weighing import mean_squares
from jbhc._methods._shared.linearisation import matching_scale
from jbhc._methods.base import Job
from jbhc._segmentation.regions import find_regions
from jbhc._segmentation.segmentation import Segmentation, means_by
from jbhc._util.arrays import Indices, NumpyImage, NumpyMask, NumpySinogram, NumpyVector

_BLURS_ACROSS = 128  # an image is smoothed by one part in so many of its width, which is finer than any artifact
_LEAST_BLUR = 1.5  # pixels, which quietens the aliasing of views
_WORST_AREA = 0.02  # of the flat pixels: those where the correction changed the most
_FAINT = 0.03  # of a material's grey; what is left is compared with at least this, so that a trace does not count
_NOISE_DOUBT = 0.2  # of the noise's variance. Its draw also holds the views' aliasing, and so much may hide behind it
_LEAST_AREA = 30  # pixels; fewer flat ones say nothing of a material


class ArtifactLeft(NamedTuple):
    """Each is the root mean square departure from flatness after a correction, over that before it.

    Noise is taken off both, and so is what may be a real flaw. They are NaN if nothing in the image is flat.

    Attributes:
        whole: Over all matter and air.
        worst_material: Within one material.
        worst_place: Where the artifact was strongest.
    """

    whole: float
    worst_material: float
    worst_place: float


def artifact_left(
    before: NumpyImage, after: Segmentation, noise: NumpyImage, keeps_gradients: bool = False
) -> ArtifactLeft:
    """`before` is plain FBP, and `noise` is a draw of the corrected image's noise. All are of one plane.

    If the correction `keeps_gradients`, the smooth trend that it left in each group of regions is taken to be real.
    """
    groups = after.pixel_groups(after.regions.widened)
    is_flat = groups >= 0
    if not is_flat.any():
        return ArtifactLeft(np.nan, np.nan, np.nan)
    groups = groups[is_flat]
    trend = _trend(after.image, is_flat, groups) if keeps_gradients else 0
    old, new, by_noise = (_departures(image, is_flat, groups) for image in (before - trend, after.image - trend, noise))

    levels = after.materials.levels
    greys = means_by(groups, after.image[is_flat], np.ones(len(groups)))[groups]
    materials = np.digitize(greys, np.sqrt(np.r_[levels[:1] / 4, levels[:-1]] * levels))  # 0 is air

    def share(where: NumpyMask, old_square: float, new_square: float, least: float = 0.0, doubt: float = 0.0) -> float:
        noise_square = np.mean(by_noise[where] ** 2)
        left = min(new_square, max(new_square - noise_square, 0) + doubt * noise_square)
        return float(np.sqrt(left / max(old_square - noise_square, least**2, 1e-30)))

    def less_flaws(where: NumpyMask, least: float, doubt: float = 0.0) -> float:
        return share(where, *mean_squares(old[where], new[where], materials[where]), least, doubt)

    by_material = [
        less_flaws(materials == number, _FAINT * level)
        for number, level in enumerate(levels, 1)
        if np.sum(materials == number) >= _LEAST_AREA
    ]
    removed = np.abs(old - new)
    was_worst = removed >= np.quantile(removed, 1 - _WORST_AREA)
    worst_place = share(was_worst, np.mean(old[was_worst] ** 2), np.mean(new[was_worst] ** 2))
    whole = less_flaws(np.ones(len(groups), bool), _FAINT / 2 * after.typical, _NOISE_DOUBT)  # about half of it is air
    return ArtifactLeft(whole, max(by_material, default=0.0), worst_place)


def _trend(image: NumpyImage, is_flat: NumpyMask, groups: Indices) -> NumpyImage:
    """The quadratic in x and y that fits each group of matter best, less its mean."""
    y, x = np.nonzero(is_flat)
    values = image[is_flat]
    trend = np.zeros(image.shape, np.float32)
    for group in np.flatnonzero(np.bincount(groups)[1:] >= _LEAST_AREA) + 1:
        own = groups == group
        u, v = x[own] - x[own].mean(), y[own] - y[own].mean()
        powers = np.c_[u, v, u**2, u * v, v**2]
        powers -= powers.mean(0)
        trend[y[own], x[own]] = powers @ np.linalg.lstsq(powers, values[own], rcond=None)[0]
    return trend


def _departures(image: NumpyImage, is_flat: NumpyMask, groups: Indices) -> NumpyVector:
    """Of each flat pixel from its group's mean, smoothed."""
    values = image[is_flat]
    departures = np.zeros(image.shape, np.float32)
    departures[is_flat] = values - means_by(groups, values, np.ones(len(groups)))[groups]
    return ndimage.gaussian_filter(departures, max(_LEAST_BLUR, image.shape[-1] / _BLURS_ACROSS))[is_flat]


# Edges that a correction has drawn, where plain FBP has none.
#
# A method that segments can paint a streak as a flat piece of another material, which passes every test of flatness.

_BLUR = 1.0  # pixels; the least for a Laplacian that is not all noise
_WINDOW = 1.5  # pixels; it spans both lobes of an edge's Laplacian
_FAINTEST_EDGE = 0.25  # of its corrected contrast; even behind thick steel, plain FBP shows a real edge at about 0.4
_SOLID = 3  # pixels a side; a painted edge is a band wider than this, and noise and aliasing leave specks


def invented_edges(job: Job, corrected: NumpySinogram) -> float:
    """The share of the corrected image's edges that plain FBP does not have."""
    image = job.reconstruct(corrected * np.float32(matching_scale(corrected, job.measured)))
    edges_before = ndimage.gaussian_laplace(job.plain, _BLUR)
    edges_after = ndimage.gaussian_laplace(image, _BLUR)

    # The ratio of these two is the contrast that an edge had, as a share of what it has now.
    overlap = ndimage.gaussian_filter(edges_after * edges_before, _WINDOW)
    energy = ndimage.gaussian_filter(edges_after**2, _WINDOW)

    is_edge = (find_regions(image, job.space.seen).labels == 0) & job.space.seen
    is_invented = is_edge & (overlap < _FAINTEST_EDGE * energy)
    is_invented = ndimage.binary_opening(is_invented, np.ones((1,) * (image.ndim - 2) + (_SOLID, _SOLID)))
    return float(is_invented.sum() / max(is_edge.sum(), 1))
