"""From a model and a segmentation to corrected rays.

Each ray is solved for its line integral under the scanner. The segmentation only says what the ray is made of, so a
faint flaw keeps its true contrast. A ray with next to no photons is then filled from a prediction.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage, special

from jbhc._core.frames import Frames, Mapped
from jbhc._core.geometry import Geometry
from jbhc._core.scan import Scan
from jbhc._methods._shared.linearisation import matching_scale
from jbhc._methods._shared.resampling import resampled
from jbhc._methods._shared.scanner_frames import Layer, scanner_frames, stray_signal
from jbhc._methods._shared.statistics import open_beam_counts
from jbhc._methods.auto.model import BlindModel
from jbhc._methods.base import Job
from jbhc._segmentation.segmentation import Segmentation
from jbhc._util.arrays import Block, NumpyImage, NumpySinogram, Scalar, Sinogram, SinogramLike
from jbhc._util.limits import check_fits
from jbhc._util.programs import kept_jit
from jbhc.models import Blur, Scanner

# What a ray is made of.
_GUIDE_WINDOW = 1.5  # cells; the least over which a slope can be fitted
_LEAST_DETAIL = 1e-3  # of the thickest ray; where there is much less, the slope is that of the ray as a whole
_EMPTY_RAY = 0.01  # of the thickest ray; much thinner ones hold too little to tell what they are made of
_LEAST_MASS = 0.03  # of the image's sum; the darkest band that has so much stands for what such rays hold

# Starved rays.
STARVED_COUNTS = 20.0  # photons; below this the logarithm is both noisy and biased, and a ray is over half filled
_WELL_LIT = 10 * STARVED_COUNTS  # a ray with so many photons is 99% its own, so a scan of such rays is left alone
_INVISIBLE_NOISE = 0.008  # of the thickest ray; less than this makes no visible streaks
_BACKGROUND = 33  # cells, which is wider than a usual insert
_UNSEEN = 1e-3  # of a shadow's energy; if trusted rays show less of it, its grey in the image is all there is to go by
_FILL_WIDTHS = (16, 8, 4, 2, 1)  # in cells and views, over which the prediction is mended from the rays around
_FILL_COUNTS = 400.0  # photons in such a window, which fix its mean to 5%

# The width of edges.
_EDGE_SCALE = 1.0  # pixels; the least at which FBP's ringing is gone
_STRONGEST_EDGES = 0.998  # the quantile of the gradient that stands for them
_CREST = 0.85  # of the gradient's greatest value beside a pixel, for that pixel to lie on the edge's middle
_OWN_VARIANCE = 0.2  # pixels^2, from a cell's width and FBP's interpolation; measured on scans of known blur
_BARE_CELL = 0.29  # cells. Even a sharp detector averages the signal over a cell, and this is the deviation of that
_LEAST_BLUR = 0.25  # cells; the kernel of a narrower one is hardly more than a single cell
SHARP = 0.33  # cells; scans with no blur read up to this much
_MOST_BLUR = 2.0  # wider edges are more likely real, or come from a wrong geometry


class Mixture(NamedTuple):
    """What each ray is made of: of its whole line integral t, `hardening` t + `excess` is photoelectric."""

    hardening: SinogramLike
    excess: SinogramLike

    @classmethod
    def of(cls, job: Job, segmentation: Segmentation, model: BlindModel) -> "Mixture":
        shares = special.expit(np.asarray(model.logits()))
        strengths = (model.fitted_greys() / segmentation.greys).astype(np.float32)
        total = job.radon(segmentation.mixed(strengths))
        photoelectric = job.radon(segmentation.mixed(strengths * shares))
        lightest = shares[np.argmax(segmentation.masses > _LEAST_MASS)]
        return jax.device_get(local_line(total, photoelectric, jnp.array([shares.min(), shares.max(), lightest])))


@kept_jit
def local_line(total: Sinogram, photoelectric: Sinogram, shares: Float[Array, " 3"]) -> Mixture:
    """A line through the projected bands of each ray and its neighbours: a guided filter (He, Sun and Tang 2013).

    The projections of an image are blurred, and the measured rays are not. Along such a line, whatever fine detail
    they differ by takes on the material of the coarser detail there, so the rim of a dense insert is dense too.
    """
    least, most, lightest = shares
    local_mean = Blur(_GUIDE_WINDOW, reach=4).spread
    thickest = total.max()

    matter = jnp.maximum(total, 0)
    trace = (_EMPTY_RAY * thickest) ** 2
    own_share = jnp.clip((photoelectric * matter + trace * lightest) / (matter**2 + trace), least, most)

    detail = total - local_mean(total)
    ridge = (_LEAST_DETAIL * thickest) ** 2
    covariance = local_mean(detail * (photoelectric - local_mean(photoelectric))) + ridge * own_share
    hardening = jnp.clip(covariance / (local_mean(detail**2) + ridge), least, most)
    return Mixture(hardening, photoelectric - hardening * total)


class _ByMixture(eqx.Module):
    beam: Any
    scale: Scalar | np.float32

    def __call__(self, primary: Sinogram, *mixture: Sinogram) -> Sinogram:
        return self.scale * self.beam.line_integrals(primary, *mixture)


class Fill(NamedTuple):
    """Each ray becomes (1 - `share`) of itself and `share` of the `prediction`.

    The share is n_0^2 / (n_0^2 + n^2) for a ray of n photons, where n_0 is `STARVED_COUNTS`. It is more where the
    correction would otherwise make the ray's noise both visible and greater than it was. `starved` is the share of
    all rays that have under n_0 photons.
    """

    share: NumpySinogram
    prediction: NumpySinogram
    starved: float

    @classmethod
    def of(cls, job: Job, segmentation: Segmentation, solved: NumpySinogram, gain: NumpySinogram) -> "Fill | None":
        """The prediction is the densest material at one grey, plus the rest as the rays around it show that.

        The present image cannot give the rest, since it holds the very streaks that these rays made.
        """
        counts = _photons(job)
        noise = gain / np.sqrt(counts)
        plain_noise = 1 / np.sqrt(counts) / np.float32(matching_scale(solved, job.measured))
        allowed = np.maximum(plain_noise, _INVISIBLE_NOISE * solved.max())
        kept = np.minimum(allowed / noise, 1)
        levels = segmentation.materials.levels
        if (counts.min() > _WELL_LIT and kept.min() == 1) or not levels.size:
            return None
        fullness = np.clip(2 * segmentation.regions.smooth / levels[-1] - 0.5, 0, 1) * segmentation.space.field
        dense = np.float32(levels[-1]) * np.asarray(job.radon(fullness.astype(np.float32)))
        trust = counts**2 / (STARVED_COUNTS**2 + counts**2)
        dense *= _amplitude(dense, solved, trust)

        weights = trust * np.minimum(counts, _WELL_LIT) * kept**2
        order = np.argsort(job.scan.geometry.angles_deg % 360, kind="stable")
        rest = np.empty_like(solved)
        rest[order] = _from_neighbours((solved - dense)[order], weights[order])
        return cls(1 - trust * kept, dense + rest, float(np.mean(counts < STARVED_COUNTS)))


@kept_jit
def _gain(scanner: Scanner, measured: SinogramLike, stray: Sinogram, mixture: tuple[SinogramLike, ...]) -> Sinogram:
    """By how much a ray's line integral moves with its own measurement."""

    def solved(measured: Sinogram) -> Sinogram:
        return scanner.beam.line_integrals(scanner.direct(measured, stray), *mixture)

    smooth = Blur(1.0).spread(measured)
    return jnp.maximum(jax.jvp(solved, (smooth,), (jnp.ones_like(smooth),))[1], 1e-3)


def _amplitude(dense: NumpySinogram, solved: NumpySinogram, trust: NumpySinogram) -> np.float32:
    """The factor at which the densest material's shadow stands out from its background as in the trusted rays."""

    def detail(values: NumpySinogram) -> NumpySinogram:
        sums, totals = (ndimage.uniform_filter1d(some, _BACKGROUND) for some in (trust * values, trust))
        return values - sums / np.maximum(totals, 1e-6)

    shadow = detail(dense)
    ridge = _UNSEEN * np.sum(dense**2) + 1e-30
    return np.float32((np.sum(trust * shadow * detail(solved)) + ridge) / (np.sum(trust * shadow**2) + ridge))


def _photons(job: Job) -> NumpySinogram:
    """Each ray's, from a mean over its neighbours, so that its own noise does not choose its weight."""
    smooth = ndimage.uniform_filter1d(job.measured, 3)
    return np.float32(open_beam_counts(job.scan)) * np.exp(-np.clip(smooth, 0, 30))


def _from_neighbours(values: NumpySinogram, weights: NumpySinogram) -> NumpySinogram:
    """Each value's weighted mean over the smallest window around it that holds enough photons."""
    estimate = np.zeros_like(values)
    for width in _FILL_WIDTHS:
        window = 2 * width + 1
        enough = np.float32(_FILL_COUNTS / window**values.ndim if width < _FILL_WIDTHS[0] else 1e-12)
        sums, totals = (ndimage.uniform_filter(some, window) for some in (weights * values, weights))
        estimate = (sums + enough * estimate) / (np.maximum(totals, 0) + enough)
    return estimate


def _filled(solved: Block, share: Block, prediction: Block) -> Block:
    return solved + share * (prediction - solved)


@dataclass(frozen=True, eq=False)
class Correction:
    """How the rays of a scan are corrected. Make one with `of`; it can be applied to any finer scan of the specimen.

    Attributes:
        geometry: That of the scan that it was made on.
        model: What is undone: a `BlindModel`, or anything else that has its `scanner` and `several`.
        blur_mm: The width of the scanner's blur at the detector.
        mixture, fill: What each of that scan's rays is made of, and what takes the place of its starved ones.
        sinogram: That scan's line integrals.
    """

    geometry: Geometry
    model: Any
    blur_mm: float
    mixture: Any
    fill: Fill | None = None
    sinogram: NumpySinogram = None  # type: ignore[assignment]

    @classmethod
    def of(cls, job: Job, segmentation: Segmentation, model: BlindModel, blur_mm: float = 0.0) -> "Correction":
        """Solve each ray of the job's scan under a model of the segmentation's bands, with a blur of this width."""
        return cls(job.scan.geometry, model, blur_mm, Mixture.of(job, segmentation, model)).solved(job, segmentation)

    def solved(self, job: Job, segmentation: Segmentation) -> "Correction":
        """With the `sinogram` and the `fill` that its model and mixture give on the job that they were made on."""
        unfilled = replace(self, fill=None)
        solved = unfilled.applied_to(job).gather().reshape(job.measured.shape)
        scanner = self.model.scanner(np.float32(job.scan.geometry.columns))
        gain = _gain(scanner, job.measured, stray_signal(scanner, job.measured), self.mixture)
        fill = Fill.of(job, segmentation, solved, np.asarray(gain))
        return replace(unfilled, fill=fill, sinogram=_filled(solved, fill.share, fill.prediction) if fill else solved)

    def blur(self, geometry: Geometry) -> Blur | None:
        """On this detector; None if it is too slight to matter.

        A sharp cell's own averaging is undone only in a plane of several materials. One material is then left to a bare
        curve, and a volume is spared the reading of further rows.
        """
        width = self.blur_mm / float(geometry.detector_pitch)
        return Blur(width) if width > (_LEAST_BLUR if self.model.several and geometry.rows == 1 else SHARP) else None

    def applied_to(self, job: Job, scale: float = 1.0) -> Frames:
        """The corrected frames of the job's scan, times `scale`."""
        geometry = job.scan.geometry
        scanner = replace(self.model.scanner(np.float32(geometry.columns)), blur=self.blur(geometry))
        mixture = [resampled(np.asarray(values), self.geometry, geometry) for values in self.mixture]
        solved = scanner_frames(job, scanner, _ByMixture(scanner.beam, np.float32(scale)), mixture)
        return self.with_fill(solved, geometry, scale)

    def layer(self, scan: Scan, scale: float = 1.0) -> Layer:
        """As `applied_to`, without the fill."""
        geometry = scan.geometry
        check_fits("The correction", (len(self.mixture), *geometry.shape), "take a binned scan, or a few rows")
        scanner = replace(self.model.scanner(np.float32(geometry.columns)), blur=self.blur(geometry))
        frames = (resampled(np.asarray(values), self.geometry, geometry) for values in self.mixture)
        mixture = tuple(jnp.asarray(values.gather().reshape(geometry.shape)) for values in frames)
        counts = jnp.asarray(open_beam_counts(scan), "float32")
        return Layer(
            replace(scanner, beam=None), _ByMixture(scanner.beam, jnp.asarray(scale, "float32")), mixture, counts
        )

    def with_fill(self, solved: Frames, geometry: Geometry, scale: float) -> Frames:
        """Frames of line integrals times `scale`, with the starved rays filled in."""
        if self.fill is None:
            return solved
        fields = self.fill.share, scale * self.fill.prediction
        return Mapped(solved, _filled, tuple(resampled(values, self.geometry, geometry) for values in fields))


def blur_of_edges(image: NumpyImage) -> float:
    """The detector's blur in cells, from the strongest edges of a corrected plane that has a pixel for each cell.

    Across a step that a Gaussian of variance v has blurred, the gradient is that Gaussian, so everywhere on it

        laplacian(ln |gradient|) = -1 / v.

    Hardening sharpens edges, and so does the thinness of a wall. Both make this too low, which corrects too little.

    Args:
        image: (y, x), in any unit.

    Returns:
        The Gaussian's standard deviation, which is at least that of a cell's own width. Times the detector's pitch it
        is a `Correction`'s `blur_mm`.
    """
    orders = (0, 1), (1, 0)
    gradient = np.hypot(*(ndimage.gaussian_filter(image, _EDGE_SCALE, order, truncate=5) for order in orders))
    is_strong = gradient > np.quantile(gradient, _STRONGEST_EDGES) / 2
    on_edge = is_strong & (gradient > _CREST * ndimage.maximum_filter(gradient, 3))
    if not on_edge.any():
        return _BARE_CELL
    curvature = -np.median(ndimage.laplace(np.log(gradient + 1e-30))[on_edge])
    variance = 1 / max(curvature, 1e-3) - _EDGE_SCALE**2 - _OWN_VARIANCE
    return float(np.sqrt(np.clip(variance, _BARE_CELL**2, _MOST_BLUR**2)))
