"""Whether to apply a correction, with no truth at hand. The verdict on it comes later, from other evidence."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jbhc._core.frames import Weighted
from jbhc._core.scan import SHADOW, Scan
from jbhc._methods._shared.linearisation import matching_scale
from jbhc._methods._shared.statistics import statistical_weights
from jbhc._methods.base import Job
from jbhc._segmentation.regions import Regions, Space, find_regions
from jbhc._segmentation.segmentation import Segmentation, means_by, segment
from jbhc._util.arrays import Indices, NumpyImage, NumpySinogram, NumpyVector

_REAL_SHARE = 0.12  # of a material; so many of the largest departures may be real flaws or changes of density
_RANGE = (0.05, 0.95)  # quantiles of the patches, which leave out narrow streaks
_OPERATOR_ERROR = 3e-3  # of a change to the projections, which the operators show as inconsistent though it is not
# Stray signal leaves the views consistent. On simulated blocks, each per cent of it hid up to so much of a gradient.
_HIDDEN_BY_STRAY = 0.4

_WORTH_REMOVING = 1.5e-3  # of the grey level
_PLAINLY_UNEVEN = 0.02  # likewise
_SIGNIFICANT = 0.25  # of the non-uniformity that is left; fitting noise removes about a fifth as much
# An image that is nearly flat has little for a fit to go by. If most of that little stays, it was not hardening.
_MOSTLY_LEFT = 0.5
_LEAST_MATTER = 0.02  # of the part's flat area, that must vanish to be reported
# A ray is erased if it falls below this share of its measurement. Strong hardening brings thin rays to about a third.
_ERASED_RAY = 0.25
_LEAST_ERASED_SHADOW = 1 / 3  # a halo of veiling glare, which is rightly erased, is a smaller fringe
_LEAST_PORES = 20  # pixels; fewer may be noise


class Evidence(NamedTuple):
    """Before and after a correction.

    Attributes:
        before, after, noise: The non-uniformity of the flat regions, and what photon noise alone would give them,
            as shares of the grey level. What may be real flaws is left out of both.
        consistent_fraction: How much of the correction data consistency supports; 1 is all of it.
            Hardening makes the views of an asymmetric part disagree, and real changes of density do not.
        uncertainty: That of the fraction. It is over 1 for a symmetric part.
        vanished: The share of the part's flat area that was matter and is gone.
        levelled: The smooth change that the correction made across the main material, as a share of its grey.
    """

    before: float
    after: float
    noise: float
    consistent_fraction: float
    uncertainty: float
    vanished: float
    levelled: float = 0.0

    def hidden_gradient(self, stray: float) -> float:
        """The part of `levelled` that the views do not prove to be hardening, and that may have been real density.

        `stray` is the share of the signal that was fitted as veiling glare and scatter.
        """
        unproven = self.levelled * (abs(1 - self.consistent_fraction) + 2 * self.uncertainty)
        return min(self.levelled, unproven + _HIDDEN_BY_STRAY * stray)

    @property
    def share_left(self) -> float:
        """Of the non-uniformity above the noise."""
        variance_before = max(self.before**2 - self.noise**2, 0)
        variance_after = max(self.after**2 - self.noise**2, 0)
        return float(np.sqrt(variance_after / variance_before)) if variance_before else 1.0

    @property
    def was_flat(self) -> bool:
        """There was nothing much to correct."""
        return self.before**2 - self.noise**2 < _PLAINLY_UNEVEN**2

    @property
    def is_flatter(self) -> bool:
        if self.was_flat and self.share_left > _MOSTLY_LEFT:
            return False
        return self.before**2 - self.after**2 > max(_WORTH_REMOVING, _SIGNIFICANT * self.after) ** 2

    @property
    def is_worse(self) -> bool:
        """Whether the image is clearly less flat than plain FBP."""
        return self.after**2 - self.before**2 > max(_WORTH_REMOVING, _SIGNIFICANT * self.after) ** 2

    @property
    def is_contradicted(self) -> bool:
        """The views agree better as they were measured, by more than twice the uncertainty."""
        return self.consistent_fraction + 2 * self.uncertainty < 0.5

    @property
    def has_lost_matter(self) -> bool:
        return self.vanished > _LEAST_MATTER

    @property
    def is_better(self) -> bool:
        """Whether the correction improves on plain FBP."""
        return self.is_flatter and not self.is_contradicted and not self.has_lost_matter


def weigh(job: Job, corrected: NumpySinogram, segmentation: Segmentation | None = None) -> Evidence:
    """The evidence for the corrected projections of a small job. The segmentation is that of their image."""
    segmentation = segmentation or segment(job.reconstruct(corrected), job.space)
    scale = np.float32(matching_scale(corrected, job.measured))
    corrected, image = scale * corrected, scale * segmentation.image
    level = scale * segmentation.typical
    plain, flattened, noise = (
        _departures(segmentation, some) / level for some in (job.plain, image, _image_of_noise(job))
    )
    groups = segmentation.groups[segmentation.patches.sizes > 0]
    old_square, new_square = mean_squares(plain, flattened, groups)

    # A correction amplifies noise, which is not held against it.
    signs = alternating_signs(job.scan).reshape(-1, *[1] * (corrected.ndim - 1))
    old_noise, new_noise = (
        _mean_square(_departures(segmentation, job.reconstruct(signs * rays)) / level)
        for rays in (job.measured, corrected)
    )
    before, after = math.sqrt(old_square + max(new_noise - old_noise, 0)), math.sqrt(new_square)
    fraction, uncertainty = _consistent_fraction(
        before=_inconsistency(job, job.measured, job.plain),
        after=_inconsistency(job, corrected, image),
        change=float(np.std(corrected - job.measured)),
    )
    vanished = _vanished(find_regions(job.plain, job.space.seen), scale * segmentation.regions.smooth, job.space)
    levelled = _levelled(segmentation, job.plain, image)
    lost = max(vanished, _erased_shadow(job, corrected))
    return Evidence(before, after, math.sqrt(_mean_square(noise)), fraction, uncertainty, lost, levelled)


# Is the image flatter?


def _departures(segmentation: Segmentation, image: NumpyImage) -> NumpyVector:
    """How far this or another image is, in each patch that has pixels, from its mean over the patch's group."""
    sizes, groups = segmentation.patches.sizes, segmentation.groups
    values = segmentation.patch_means(image)
    return (values - means_by(groups, values, sizes)[groups])[sizes > 0]


def mean_squares(before: NumpyVector, after: NumpyVector, materials: Indices) -> tuple[float, float]:
    """Of departures from flatness, before and after a correction.

    The largest that remain in a material may be real, and if so were there before too. They are taken off both.
    """
    sums = np.zeros(2)
    for material in np.unique(materials):
        old, new = before[materials == material], after[materials == material]
        left = _clipped_mean_square(new)
        removed = _clipped_mean_square(old) - left
        if removed > 0 or material == 0:  # otherwise only those largest departures shrank, and air has no flaws
            removed = np.mean(old**2) - np.mean(new**2)
        sums += len(old) * np.array([max(left + removed, 0), left])
    old_square, new_square = sums / max(len(materials), 1)
    return float(old_square), float(new_square)


def _mean_square(values: NumpyVector) -> float:
    return float(np.sum(values**2) / max(values.size, 1))


def _clipped_mean_square(departures: NumpyVector) -> float:
    squares = departures**2
    return float(np.mean(np.minimum(squares, np.quantile(squares, 1 - _REAL_SHARE))))


def _levelled(segmentation: Segmentation, before: NumpyImage, after: NumpyImage) -> float:
    """The range of before / after over the group of regions that holds the most matter."""
    sizes, groups = segmentation.patches.sizes, segmentation.groups
    old, new = segmentation.patch_means(before), segmentation.patch_means(after)
    masses = np.bincount(groups, sizes * new * (groups > 0))
    if not masses.max() > 0:
        return 0.0
    in_main = (groups == masses.argmax()) & (sizes > 0)
    old, new = old[in_main], new[in_main]
    return float(np.ptp(np.quantile(old / old.mean() - new / new.mean(), _RANGE)))


def alternating_signs(scan: Scan) -> NumpyVector:
    """One for each view. In the FBP of the views times these, the part cancels and as much noise is left."""
    ranks = np.argsort(np.argsort(scan.geometry.angles_deg % 360, kind="stable"))
    return (1 - 2 * (ranks % 2)).astype(np.float32)


def noise_alone(scan: Scan) -> Scan:
    """A scan whose FBP is a draw of this one's noise."""
    return scan.changed(sinogram=Weighted(scan.frames, alternating_signs(scan)))


def alternate_views(scan: Scan) -> list[Scan]:
    """Two scans whose sum is this one, and whose difference is its `noise_alone`."""
    signs = alternating_signs(scan)
    return [scan.changed(sinogram=Weighted(scan.frames, np.maximum(sign * signs, 0))) for sign in (1, -1)]


def _image_of_noise(job: Job) -> NumpyImage:
    """The FBP of one draw of the scan's photon noise, and nothing else."""
    white = np.random.default_rng(0).standard_normal(job.measured.shape, np.float32)
    return job.reconstruct(white / np.sqrt(statistical_weights(job.scan) + 1))


# Do the views call for it?


def _inconsistency(job: Job, sinogram: NumpySinogram, image: NumpyImage) -> NumpySinogram:
    """The smooth part of a sinogram that is not the projection of its own image."""
    geometry = job.scan.geometry
    residual = sinogram - np.asarray(job.radon(image))
    residual = residual[np.argsort(geometry.angles_deg % 360)]
    if residual.ndim == 3:  # only near the mid-plane is FDK exact enough
        distance = np.abs(geometry.row_positions())
        residual = residual[:, distance <= np.quantile(distance, 0.25)].mean(1)
    views, columns = residual.shape
    return ndimage.gaussian_filter(residual, (views / 90, columns / 30))  # wider than noise and aliasing


def _consistent_fraction(before: NumpySinogram, after: NumpySinogram, change: float) -> tuple[float, float]:
    """The share s of the correction that leaves the least inconsistency, |before - s (before - after)|.

    `change` is the root mean square of the change to the projections.
    """
    removed = before - after
    size = float(np.sqrt(np.mean(removed**2))) + 1e-30
    fraction = max(float(np.mean(removed * before)) / size**2, 0.0)
    unexplained = float(np.sqrt(np.mean((before - fraction * removed) ** 2)))
    return fraction, (unexplained / 2 + _OPERATOR_ERROR * change) / size


# Is all the matter still there?


def _erased_shadow(job: Job, corrected: NumpySinogram) -> float:
    """The share of the shadow that is gone, if that is large. It finds a light material with no flat region.

    Hardening can put grey into the air of an image, but it cannot darken a ray that meets nothing.
    """
    in_shadow = job.measured > SHADOW * job.scan.peak
    erased = float(np.sum(in_shadow & (corrected < _ERASED_RAY * job.measured)) / max(in_shadow.sum(), 1))
    return erased if erased > _LEAST_ERASED_SHADOW else 0.0


def _vanished(before: Regions, after: NumpyImage, space: Space) -> float:
    """The share of the grey regions' area that was matter and is gone in the smoothed image `after`.

    Hardening fills cavities with grey, so a region that only turns to 0 may have been air. But if it turns negative,
    or the pores in it do, it was matter.
    """
    sizes = np.bincount(before.labels.ravel())
    old_greys = before.means()
    new_greys = before._replace(smooth=after).means()
    noise = float(np.quantile(before.threshold[space.seen], 0.1))

    is_grey = old_greys > noise
    is_grey[0] = False  # the label of the edges
    grey_area = sizes[is_grey].sum()
    is_lost = is_grey & (new_greys < -np.maximum(old_greys / 2, 3 * noise))
    is_emptied = is_grey & (new_greys < old_greys / 10) & (sizes > _LEAST_MATTER * grey_area)
    for label in np.flatnonzero(is_emptied):
        (box,) = ndimage.find_objects((before.labels == label).astype(np.int8))
        region = before.labels[box] == label
        pores = ndimage.binary_fill_holes(region) & ~region & (before.smooth[box] > -noise)
        turned_negative = after[box] < -max(old_greys[label] / 4, 3 * noise)
        is_lost[label] |= np.sum(pores & turned_negative) > _LEAST_PORES
    return float(sizes[is_lost].sum() / max(grey_area, 1))
