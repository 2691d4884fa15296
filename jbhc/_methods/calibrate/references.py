"""From a scan of a reference, or a step wedge, to the groups of rays that a calibration is fitted to.

Rays that are alike in thickness, material, place and surroundings form a group. So every ray counts against the noise,
the fit stays small, and the errors that do not average out can be allowed for.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage

from jbhc._core.scan import Scan
from jbhc._methods._evidence.resolution import fine_job
from jbhc._methods._shared.known import KnownModel, typical_depth
from jbhc._methods._shared.statistics import open_beam_counts
from jbhc._methods.auto.rounds import Estimate, alternate, measured_blur_mm
from jbhc._methods.base import Job
from jbhc._methods.calibrate.model import GLARE_WIDTHS, SCATTER_WIDTHS, RayGroups, ScannerModel
from jbhc._radon.projectors.direct import DirectRadon
from jbhc._segmentation.segmentation import Segmentation, segment
from jbhc._segmentation.shares import eroded, steepness
from jbhc._util.arrays import NumpyImage, NumpySinogram, NumpyVector, Sinogram
from jbhc._util.programs import kept_jit
from jbhc.models import Blur
from jbhc.physics import Calibration, Material, Wedge
from jbhc.physics.calibration import RaySample, ReferenceFit, detector_places, halos_of
from jbhc.prepare.reduction import richest_row, spread_views, with_views

_GROUPS = 3072  # always so many, so that the fit is compiled once
_MOST_RAYS = 2**19  # of a scan; whole views are left out beyond that
_LEAST_VIEWS = 8
_ROUNDS_OF_CORRECTION = 2  # under each new scanner

# Outlines.
_OUTLINE_BLUR = 0.7  # pixels; it keeps noise from fraying an outline, and moves one of 25 pixels' radius by 0.01
_FAINTEST_FLAW = 0.02  # of the grey
_FLAW_SIGNIFICANCE = 7.0  # times the median departure, which is nearly five standard deviations
_FLAW_BLUR = 2.5  # pixels, against the noise
_LEAST_PIXELS = 20  # of a material, for its grey
_FLAW_MARGIN = 4  # pixels, which is how far an edge reaches
_OWN_VARIANCE = 0.25  # cells^2, by which the projections of an outline are blurred already
_LEAST_VARIANCE = 0.1  # a narrower kernel hardly changes with its width

_EDGE_ERROR = 0.1  # cells, by which a single ray may miss an edge
_EDGE_REACH = 2  # cells
_LEAST_EDGE = 5e-4  # of log attenuation for each cell^2 of blur; below it a ray is clear of edges
_WEDGE_ERRORS = (1e-3, 5e-3)  # of a step's log attenuation, and as a share of it: a thickness is seldom known better

# How finely rays are grouped.
_DEPTH_LEVELS = 32
_MIXTURE_LEVELS = 4
_PLACE_LEVELS = 4
_TELLING_HALO = 4  # 3% of the detector wide, which reaches into a rod from the air beside it
_HALO_LEVELS = 3  # for each factor of e in the ratio of a narrow halo to the ray's own signal


class Observations(NamedTuple):
    """Groups of rays, and their log attenuation.

    Attributes:
        precisions: The inverse of the variance that noise gives it; 0 for a spare group.
        edges: The most that a blur of one cell^2 changes any ray nearby. The model is rough where that is much.
    """

    groups: RayGroups
    measured: NumpyVector
    precisions: NumpyVector
    edges: NumpyVector

    @classmethod
    def joined(cls, several: Sequence["Observations"]) -> "Observations":
        return jax.tree.map(lambda *arrays: np.concatenate(arrays, -1), *several)


def wedge_observations(wedge: Wedge, index: int, materials: int) -> Observations:
    """A step fills the view around it, so veiling glare changes nothing. Its scatter is not known."""
    steps = len(wedge.thickness_mm)
    lengths = np.outer(np.eye(materials)[index], wedge.thickness_mm)
    halos = np.outer(np.r_[np.ones(len(GLARE_WIDTHS)), np.zeros(len(SCATTER_WIDTHS))], np.exp(-wedge.attenuation))
    rays = RaySample(*(values.astype(np.float32) for values in (lengths, np.zeros((2, steps)), halos)))
    groups = RayGroups(rays, np.zeros_like(rays.lengths), np.zeros(steps, np.float32), np.full(steps, -1, np.int32))
    errors = np.hypot(_WEDGE_ERRORS[0], _WEDGE_ERRORS[1] * wedge.attenuation)
    return Observations(groups, wedge.attenuation.astype(np.float32), errors**-2, np.zeros(steps))


@dataclass(frozen=True, eq=False)
class Reference:
    """A scan of a reference, as corrected so far.

    Attributes:
        index: Among the scans.
        estimate: On a reduced form of the scan.
        few_views: The job whose rays are fitted.
        greys: Those that the named materials should have in the estimate's image, in the order of their names.
    """

    index: int
    estimate: Estimate
    few_views: Job
    greys: NumpyVector | None = None
    segmentation: Segmentation | None = None

    @classmethod
    def of(cls, index: int, whole: Job) -> "Reference":
        job = fine_job(whole)
        geometry = job.scan.geometry
        views = max(_LEAST_VIEWS, _MOST_RAYS // (geometry.rows * geometry.columns))
        few_views = replace(job, scan=with_views(job.scan, spread_views(geometry, views)))
        return cls(index, Estimate(whole, job, job.measured, job.plain), few_views)

    @property
    def scan(self) -> Scan:
        return self.estimate.whole.scan

    @property
    def depth(self) -> float:
        return typical_depth(self.estimate.job.scan)

    def corrected(self, calibration: Calibration, materials: Sequence[Material]) -> "Reference":
        """Under this scanner. Its blur is then measured anew."""
        known, by_grey = KnownModel.calibrated(self.estimate.job, calibration, materials)
        start = replace(self.estimate, history=())
        *_, estimate = islice(alternate(start, known.round), _ROUNDS_OF_CORRECTION if known.several else 1)
        estimate = replace(estimate, blur_mm=measured_blur_mm(estimate))
        greys = known.greys[[by_grey.index(material) for material in materials]]
        return replace(self, estimate=estimate, greys=greys, segmentation=segment(estimate.image, estimate.job.space))

    def levels(self) -> NumpyVector:
        """The median grey of the pixels that are nearest to each material's; NaN if it has none away from edges.

        Flat ones are taken if there are any. A dense rod has none while the scanner is still far from right.
        """
        assert self.segmentation and self.greys is not None
        regions = self.segmentation.regions
        is_matter = self.segmentation.space.seen & (regions.smooth > self.greys.min() / 2)
        bounds = np.sort(self.greys)
        ranks = np.searchsorted(np.sqrt(bounds[1:] * bounds[:-1]), regions.smooth)
        levels = []
        for rank in np.searchsorted(bounds, self.greys):
            own = is_matter & (ranks == rank)
            pixels = own & (regions.labels > 0)
            pixels = pixels if pixels.sum() > _LEAST_PIXELS else eroded(own, _FLAW_MARGIN)
            levels.append(np.median(regions.smooth[pixels]) if pixels.sum() > _LEAST_PIXELS else np.nan)
        return np.array(levels)

    def outlines(self) -> Float[np.ndarray, "material *slice y x"]:
        """The share of each pixel that each material fills. A surface lies halfway between the greys beside it."""
        assert self.segmentation and self.greys is not None
        levels = self.levels()
        present = np.flatnonzero(np.isfinite(levels))
        present = present[np.argsort(levels[present])]
        outlines = np.zeros((len(levels), *self.estimate.image.shape), np.float32)
        for index, image in zip(present, self.segmentation.split(levels[present]) if present.size else (), strict=True):
            smooth = ndimage.gaussian_filter(image / np.float32(levels[index]), _OUTLINE_BLUR)
            outlines[index] = np.clip(0.5 + (smooth - 0.5) / (steepness(smooth) + 1e-6), 0, 1)
        return outlines

    def _flaws(self, outline: NumpyImage) -> NumpyImage:
        """The relative density: 1, except around spots that stand out from the noise and from any cupping."""
        is_deep = eroded(outline > 0.5, _FLAW_MARGIN)
        if not is_deep.any():
            return np.ones_like(outline)
        sums, shares = (
            ndimage.gaussian_filter(is_deep * image, _FLAW_BLUR) for image in (self.estimate.image, np.float32(1))
        )
        ratios = sums / np.maximum(shares, 1e-6)
        ratios /= np.median(ratios[is_deep])
        departures = np.abs(ratios - 1)
        is_flaw = is_deep & (departures > max(_FAINTEST_FLAW, _FLAW_SIGNIFICANCE * np.median(departures[is_deep])))
        return np.where(is_deep & ndimage.maximum_filter(is_flaw, 2 * _FLAW_MARGIN + 1), ratios, np.float32(1))

    def observed(self, model: ScannerModel, calibration: Calibration) -> tuple[Observations, ReferenceFit]:
        """The groups of rays through the outlines. Their values are exact at this model, and nearly so near it."""
        job = self.few_views
        geometry = job.scan.geometry
        outlines = self.outlines()
        radon = DirectRadon(geometry, job.grid)  # the fast one ripples in air, by more than stray signal adds there
        lengths = np.array([radon(outline * self._flaws(outline)) for outline in outlines])
        lengths = np.maximum(lengths - _OWN_VARIANCE / 2 * ndimage.laplace(lengths, axes=range(2, lengths.ndim)), 0)
        growth = np.array([radon(steepness(outline).astype(np.float32)) for outline in outlines])
        places = np.broadcast_to(detector_places(geometry)[:, None], (2, *geometry.shape))
        stages = replace(calibration.scanner(geometry), beam=None)
        halos = np.asarray(halos_of(replace(stages, blur=None, air=self.estimate.model.stages.air), job.measured))
        rays = RayGroups(
            RaySample(lengths, places, halos), growth, 0 * job.measured, np.full(geometry.shape, self.index, np.int32)
        )

        width = float(stages.blur.width) if stages.blur else 0.0
        blur = Blur(max(width, _LEAST_VARIANCE**0.5), reach=4 * max(1, round(width)))
        predicted, blurring = jax.device_get(_predicted(model, rays, blur))
        rays = rays._replace(blurring=blurring)
        predicted = predicted + np.asarray(model.blur_variance(self.index)) * blurring
        slopes, edges = (
            ndimage.maximum_filter(values, 2 * _EDGE_REACH + 1, axes=range(1, predicted.ndim))
            for values in (_slopes(predicted), np.abs(blurring))
        )
        variances = np.exp(predicted) / open_beam_counts(job.scan) + (_EDGE_ERROR * slopes) ** 2
        weights = self._is_known(outlines) / variances

        groups, residual, edges, sums = _grouped(rays, job.measured - predicted, predicted, edges, weights)
        measured = np.asarray(evaluated(model, groups)) + residual
        return Observations(groups, measured, sums, edges), self._fit(predicted, outlines)

    def _is_known(self, outlines: Float[np.ndarray, "material *slice y x"]) -> NumpySinogram:
        """Whether each ray stays clear of where the reference may go on above and below what the cone shows."""
        job = self.few_views
        if job.grid.slices is None:
            return np.ones(job.measured.shape, np.float32)
        seen = self.estimate.job.space.seen
        is_cut = ndimage.binary_dilation(~seen, np.ones((3, 1, 1)), iterations=2, border_value=1)
        footprint = ndimage.binary_dilation((outlines.sum(0) * is_cut > 0.5).any(0), iterations=3)
        unknown = np.asarray(job.radon((is_cut & footprint).astype(np.float32)))
        return (unknown < 0.1 * job.grid.pixel_size).astype(np.float32)

    def _fit(self, predicted: NumpySinogram, outlines: Float[np.ndarray, "material *slice y x"]) -> ReferenceFit:
        job = self.few_views
        measured = job.measured
        labels: NumpyImage = np.where(outlines.max(0) > 0.5, 1 + outlines.argmax(0), 0)
        if job.grid.slices is not None:
            row = round(richest_row(job.scan))
            measured, predicted = measured[:, row], predicted[:, row]
            labels = labels[np.abs(job.grid.z() - job.scan.geometry.row_positions()[row]).argmin()]
        return ReferenceFit(self.scan.name, measured, predicted, labels)


@kept_jit
def evaluated(model: ScannerModel, groups: RayGroups) -> Float[Array, " ray"]:
    return model(groups)


@kept_jit
def _predicted(model: ScannerModel, rays: RayGroups, blur: Blur) -> tuple[Sinogram, Sinogram]:
    """With its derivative by the blur's variance. Stray signal is smooth, so it may be blurred with the rest."""
    shape = np.shape(rays.reference)

    def by_view(values: Array) -> Array:
        return jax.numpy.moveaxis(values.reshape(*values.shape[: -len(shape)], shape[0], -1), -2, 0)

    sharp = jax.lax.map(model, jax.tree.map(by_view, rays)).reshape(shape)
    return jax.jvp(lambda variance: Blur(variance**0.5, blur.reach)(sharp), (blur.width**2,), (blur.width**0,))


def _slopes(sinogram: NumpySinogram) -> NumpySinogram:
    """Along the detector, for each cell."""
    return np.sqrt(sum(np.gradient(sinogram, axis=axis) ** 2 for axis in range(1, sinogram.ndim)))


def _grouped(
    rays: RayGroups, residual: NumpySinogram, predicted: NumpySinogram, edges: NumpySinogram, weights: NumpySinogram
) -> tuple[RayGroups, NumpyVector, NumpyVector, NumpyVector]:
    """Each group's weighted means of the rays, of the residual and of `edges`; and its sum of weights."""
    lengths, places, halos = map(np.asarray, rays.rays)
    matter = np.maximum(lengths, 0) / (lengths.reshape(len(lengths), -1).max(1) + 1e-9).reshape(
        -1, *[1] * residual.ndim
    )
    features = [
        _DEPTH_LEVELS * np.sqrt(np.maximum(predicted, 0) / predicted.max()),
        *(_MIXTURE_LEVELS * matter[1:] / (matter.sum(0) + 0.01)),
        *(_PLACE_LEVELS / 2 * places / (np.abs(places).max() + 1e-9) * (1 - 1e-6) + 0.5),
        _HALO_LEVELS * (np.log(np.maximum(halos[_TELLING_HALO], 1e-9)) + predicted),
        np.log2(np.maximum(edges, _LEAST_EDGE)),
    ]
    keys = np.zeros(residual.size, np.int64)
    for feature in features:
        levels = np.round(feature).astype(np.int64).ravel()
        _, keys = np.unique(keys * (np.ptp(levels) + 1) + levels - levels.min(), return_inverse=True)

    weights = weights.ravel().astype(float)
    sums = np.bincount(keys, weights, _GROUPS)
    kept = np.argsort(-np.bincount(keys, weights > 0, _GROUPS), kind="stable")[:_GROUPS]

    def means(values: np.ndarray) -> np.ndarray:
        rows = values.reshape(-1, residual.size)
        totals = np.array([np.bincount(keys, weights * row, _GROUPS)[kept] for row in rows])
        return (totals / np.maximum(sums[kept], 1e-30)).astype(np.float32)

    groups = RayGroups(
        RaySample(means(lengths), means(places), means(halos)),
        means(np.asarray(rays.growth)),
        means(np.asarray(rays.blurring))[0],
        np.full(_GROUPS, np.max(rays.reference), np.int32),
    )
    return groups, means(residual)[0], means(edges)[0], sums[kept]
