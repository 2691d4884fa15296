"""The objective of `auto`, as a function of a `BlindModel`: flatness + balance + consistency + prior.

The image is never an unknown. It is the FBP of the corrected projections, and a `Response` says how those move with
the model. The numbers here are chosen values, tried on simulated parts of many kinds and on measured scans.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid
from jbhc._methods._evidence.resolution import coarse_job
from jbhc._methods._shared.resampling import resampled
from jbhc._methods.auto.correction import Correction
from jbhc._methods.auto.model import IS_GLARE, BandPaths, BlindModel, Halos, usual_hardening
from jbhc._methods.base import Job
from jbhc._radon.coverage import has_wedge
from jbhc._radon.fbp.filtering import ViewFilter
from jbhc._radon.fbp.points import PointInverse
from jbhc._segmentation.bands import BANDS
from jbhc._segmentation.segmentation import REGIONS, Segmentation, means_by
from jbhc._util.arrays import Indices, NumpyImage, NumpySinogram, NumpyVector, Scalar, Sinogram, SinogramLike
from jbhc._util.programs import kept_jit
from jbhc.objective import Prediction, RegionFlatness, Squares, Unknowns

_COARSE_BLUR = 0.7  # columns of the coarse scan, which quietens the aliasing of its few views
_MOST_GAIN = 20.0  # beyond it a ray is noise

# Flatness.
# The error expected of a patch is the geometric mean of this share of the grey and its measured spread. By the spread
# alone, a very clean image would outweigh the prior with faults of its own, and a streaked one would never move it.
_USUAL_ERROR = 0.01
_OUTLIER = 4.0  # spreads; a patch that departs by more counts less and less
_BRIGHT_POWER = 0.25  # of a patch's grey: the error that is expected of dense matter rises this slowly
_LARGE_REGION = 200  # patches; those of a larger region share their errors, and each counts for less
_TIE_PATCHES = 30  # a tie between regions is one fact, and counts as no more than so many patches
_TIE_WEIGHT = 0.5

# Balance. A softer one leaves rings around dense inserts.
_BALANCE_WEIGHT = 1000.0
_EMPTY_BAND = 0.02  # of all bands' energy; a band with less is held more loosely
_RIDGE = 2e-3  # likewise; a band with less is mostly streaks, and keeps near its present strength

# Consistency.
_HARMONICS = np.arange(2, 34, 2)  # odd ones vanish whatever the hardening, and a volume's coarse views show no more
_CONSISTENCY_WEIGHT = 15.0  # its cost is then about a fifth of flatness's; with more, thin foils unsettle the rounds
_LEAST_INCONSISTENCY = 3e-4  # of the mass; good corrections of simulated scans leave about so much

# The prior, in standard deviations.
_STRENGTH_DEVIATION = 0.3  # it bounds a round's step; with a longer first one, plastic among pins is dimmed
_MEAN_LOGIT_DEVIATION = 1.5  # a part's photoelectric share is between 5 and 95%
_ODD_SCANNER = 1.0  # beyond it the cost rises as the fourth power, or real texture would draw the spectrum on and on
_GLARE_TOLL = 24.0  # the least cost of a unit of glare on a sharp detector; with less, it takes up the errors at edges
_PRECORRECTION_WEIGHT = 30.0
_SMALL_PRECORRECTION = 0.2  # beyond it the cost rises only linearly: most scans have none, and some have much
_WALK_WEIGHT = 3.0  # for one unit of log grey
_WALK_KNEE = 0.5  # of log grey; over a smaller gap the walk is smooth, so that neighbouring bands harden alike
_LEAST_STEP = 0.002  # of log grey, so that materials of one grey may still differ
_DENSITY_GAP = 0.2  # of log grey; closer greys are more likely one material at two densities


class Response(eqx.Module):
    """How the corrected projections move with the model. It is exact at one model, and is worked out on a coarse scan.

        change = sum_b (a_b - 1) L_b + g (y_0 - y)

    y is what the model predicts from the bands' line integrals L_b at strengths a_b, and y_0 is its first prediction.
    The gain g is the line integral that it takes to raise a ray's measurement by 1. The second term has no edges, so a
    few coarse views are enough for it.

    Attributes:
        paths: L, which is the `image` of the fit's `Unknowns`.
        corrected: The corrected projections at the first model.
        bands: The images whose line integrals L are, on the `grid` of the coarse scan.
    """

    paths: BandPaths
    halos: Halos
    first: Sinogram
    gain: Sinogram
    corrected: SinogramLike
    bands: Float[np.ndarray, "band *slice y x"]
    filter: ViewFilter
    grid: Grid = eqx.field(static=True)

    @classmethod
    def of(cls, job: Job, segmentation: Segmentation, correction: Correction) -> "Response":
        """About the model of a correction of the job's scan. The segmentation is that which it was made with."""
        coarse = coarse_job(job)
        bands = np.array([_coarse_image(segmentation.band(index), job.grid, coarse.grid) for index in range(BANDS)])
        paths = coarse.radon(bands)
        halos = correction.model.halos(coarse.measured)
        hardening, corrected = (
            coarse_rays(np.asarray(values), job.scan.geometry, coarse.scan.geometry)
            for values in (correction.mixture.hardening, correction.sinogram)
        )
        first, gain = _prediction_and_gain(correction.model, paths, halos, hardening)
        filter = ViewFilter(coarse.scan.geometry, "ramp", _COARSE_BLUR)
        return cls(paths, halos, first, gain, corrected, bands, filter, coarse.grid)

    @property
    def make_sinogram(self) -> "_Predict":
        """For the `Objective`: the model's prediction from the paths, with the halos that are already known."""
        return _Predict(self.halos)

    def bands_at(self, x: NumpyVector, y: NumpyVector, z: NumpyVector) -> Float[np.ndarray, "band point"]:
        """At points in mm, as blurred as the coarse scan's FBP would show them."""
        grid = self.grid
        from_corner = np.array([grid.z()[0] - z, grid.y()[0, 0] - y, x - grid.x()[0, 0]])
        indices = from_corner[-len(grid.shape) :] / grid.pixel_size
        smooth = ndimage.gaussian_filter(self.bands, _COARSE_BLUR, axes=(-2, -1))
        return np.array([ndimage.map_coordinates(image, indices, order=1, mode="nearest") for image in smooth])


class _Predict(eqx.Module):
    halos: Halos

    def __call__(self, paths: BandPaths, unknowns: Unknowns) -> Sinogram:
        return unknowns.model(paths, self.halos)


@kept_jit
def _prediction_and_gain(
    model: BlindModel, paths: BandPaths, halos: Halos, hardening: SinogramLike
) -> tuple[Sinogram, Sinogram]:
    """A ray is raised by matter of the share `hardening`, which the hardest and the softest band make up."""
    shares = jax.nn.sigmoid(model.logits())
    lowest, highest = shares.argmin(), shares.argmax()
    of_highest = jnp.clip((hardening - shares[lowest]) / (shares[highest] - shares[lowest] + 1e-6), 0, 1)
    more = jnp.zeros_like(paths).at[lowest].add(1 - of_highest).at[highest].add(of_highest)
    predicted, slope = jax.jvp(lambda paths: model(paths, halos), (paths,), (more,))
    return predicted, 1 / jnp.maximum(slope, 1 / _MOST_GAIN)


def coarse_rays(sinogram: NumpySinogram, fine: Geometry, coarse: Geometry) -> NumpySinogram:
    """Blurred by a third of a coarse cell, which is about as much as averaging over one does, and resampled."""
    smooth = ndimage.gaussian_filter(sinogram, coarse.axis_pitch / fine.axis_pitch / 3, axes=range(1, sinogram.ndim))
    return resampled(smooth, fine, coarse).gather().reshape(coarse.shape)


def _coarse_image(image: NumpyImage, fine: Grid, coarse: Grid) -> NumpyImage:
    """Each coarse pixel is the mean of what it covers."""

    def overlaps(fine_centres: NumpyVector, coarse_centres: NumpyVector) -> Float[np.ndarray, "coarse fine"]:
        overlap = (fine.pixel_size + coarse.pixel_size) / 2 - np.abs(coarse_centres[:, None] - fine_centres)
        return (np.clip(overlap, 0, fine.pixel_size) / coarse.pixel_size).astype(np.float32)

    in_plane = overlaps(fine.x()[0], coarse.x()[0])
    image = in_plane @ image @ in_plane.T
    return np.tensordot(overlaps(fine.z(), coarse.z()), image, 1) if fine.slices else image


class Flatness(Squares):
    """Each flat region of the corrected image should have one grey, and so should each group of like regions.

        u = u_0 + sum_b (a_b - 1) f_b + FBP(g (y_0 - y))
        residual = RegionFlatness(u), once by regions and once by groups

    u are the image's means over the segmentation's patches, and `Response` has the other symbols. Of each band f_b,
    only what differs from its group's mixture counts. So the fit gains nothing by dimming a material.

    The weights are those that reweighted least squares gives Cauchy's loss at u_0, under which a patch on a flaw or a
    missed edge has little say.

    Attributes:
        start: u_0.
        band_values: f_b at the patches.
        inverse: FBP at their centres.
    """

    start: Float[Array | np.ndarray, " patch"]
    band_values: Float[Array | np.ndarray, "band patch"]
    first: Sinogram
    gain: Sinogram
    inverse: PointInverse
    by_regions_and_groups: RegionFlatness

    @classmethod
    def of(
        cls, job: Job, segmentation: Segmentation, response: Response, image: NumpyImage, is_early: bool = False
    ) -> "Flatness":
        """`image` is the FBP of the correction that the response is about.

        If it `is_early`, the image is trusted only as far as it is already flat, which leaves the lead to the prior.
        """
        patches = segmentation.patches
        grid = job.grid
        down = patches.centres[0] if grid.slices else np.zeros_like(patches.centres[0])
        places = (
            grid.x()[0, 0] + grid.pixel_size * patches.centres[-1],
            grid.y()[0, 0] - grid.pixel_size * patches.centres[-2],
            grid.z()[0] - grid.pixel_size * down,
        )
        bands = response.bands_at(*places)
        mixtures = np.array([means_by(segmentation.groups, band, patches.sizes) for band in bands])
        mixtures /= np.maximum(np.abs(mixtures).sum(0), 1e-20)
        band_values = bands - mixtures[:, segmentation.groups] * bands.sum(0)

        start = segmentation.patch_means(image)
        return cls(
            start.astype(np.float32),
            band_values.astype(np.float32),
            response.first,
            response.gain,
            PointInverse.at(response.filter, *places),
            _region_flatness(segmentation, start, is_early),
        )

    def values(self, prediction: Prediction) -> Float[Array, " patch"]:
        """u."""
        by_strengths = prediction.model.free.strengths @ self.band_values
        return self.start + by_strengths + self.inverse(self.gain * (self.first - prediction.sinogram))

    def residual(self, prediction: Prediction) -> Float[Array, " twice_patches"]:
        return self.by_regions_and_groups.residual(replace(prediction, image=jnp.tile(self.values(prediction), 2)))


def _region_flatness(segmentation: Segmentation, values: NumpyVector, is_early: bool) -> RegionFlatness:
    """The term on two copies of the patch means, with its weights set at these values."""
    patches = segmentation.patches
    regions, groups, sizes = patches.regions, segmentation.groups, patches.sizes
    is_empty = regions == 0

    # One error is expected of all regions. If each were weighed by its own, the fit could give one of them up.
    spreads = segmentation.spread(values, at=means_by(regions, values, sizes)[regions])
    brightness = np.hypot(1, np.maximum(values, 0) / segmentation.typical) ** _BRIGHT_POWER
    error = np.sqrt(np.average((spreads / brightness) ** 2, weights=sizes + 1e-9))
    reaches = _OUTLIER * np.maximum(spreads, brightness * error / 2)
    errors = brightness * (error if is_early else np.sqrt(error * _USUAL_ERROR * segmentation.typical))
    fullness = np.minimum(2 * patches.fullness, 1)
    region_patches = np.maximum(np.bincount(regions, fullness)[regions], 1e-9)
    weights = fullness / errors**2 * np.minimum(1, _LARGE_REGION / region_patches) ** 0.5

    def robust(labels: Indices) -> NumpyVector:
        shares = np.ones(len(values))
        for _ in range(4):
            departures = (values - means_by(labels, values, weights * shares)[labels]) / reaches
            shares = 1 / (1 + departures**2)
        return shares

    is_tied = ~is_empty & ((groups == 0) | (np.bincount(groups, sizes)[groups] > np.bincount(regions, sizes)[regions]))
    ties = _TIE_WEIGHT * is_tied * np.minimum(1, _TIE_PATCHES / region_patches) ** 0.5
    labels = np.r_[regions, np.where(groups, REGIONS + groups, 0)].astype(np.int32)
    both_weights = np.r_[weights * robust(regions), weights * ties * robust(groups)].astype(np.float32)
    return RegionFlatness(jax.device_put(labels), jax.device_put(both_weights), count=2 * REGIONS)


class BandBalance(Squares):
    """Each band must account for its own share of the corrected projections, which fixes the bands' strengths.

        residual_b = (<F L_b, p - sum_c L_c + g (y_0 - y)> - r (a_b - 1)) / <F L_b, L_b>

    p are the corrected projections and F is the ramp filter, so this is the mean over band b of the image of what the
    bands leave unexplained, in units of the band's grey. `Response` has the other symbols.

    These are the normal equations of a ridge regression for the strengths a, which can always meet them. Without the
    ridge r, a nearly empty band could not, and the fit would bend the scanner to balance it.

    Attributes:
        target: The y at which nothing is unexplained.
        probes, ridges: The weights on target - y, and on a - 1.
    """

    target: SinogramLike
    probes: Float[Array | np.ndarray, "band view *row column"]
    ridges: Float[Array | np.ndarray, " band"]

    @classmethod
    def of(cls, response: Response) -> "BandBalance":
        """For the bands of a response."""
        return _band_balance(response.paths, response.corrected, response.first, response.gain, response.filter)

    def residual(self, prediction: Prediction) -> Float[Array, " band"]:
        unexplained = jnp.tensordot(self.probes, self.target - prediction.sinogram, self.target.ndim)
        return unexplained - self.ridges * prediction.model.free.strengths


@kept_jit
def _band_balance(
    paths: BandPaths, corrected: SinogramLike, first: Sinogram, gain: Sinogram, filter: ViewFilter
) -> BandBalance:
    lines = filter.ramp_filtered(paths.reshape(-1, paths.shape[-1]))
    filtered = lines[:, filter.margin : -filter.margin].reshape(paths.shape)
    energies = jnp.sum(filtered * paths, tuple(range(1, paths.ndim)), keepdims=True)
    weights = _BALANCE_WEIGHT / (energies + _EMPTY_BAND * energies.sum() + 1e-30)
    ridges = _RIDGE * energies.sum() * weights.ravel()
    return BandBalance(first + (corrected - paths.sum(0)) / gain, weights * gain * filtered, ridges)


class ViewConsistency(Squares):
    """The corrected projections should hold the same mass from every direction, as those of any image do.

        residual_m = sum over rays of w exp(i m phi) (p - sum_b L_b + g (y_0 - y)),    m = 2, 4, ...

    phi is a ray's direction, w is its share of all lines, and `Response` has the other symbols. These are Helgason and
    Ludwig's conditions of order 0. They need no segmentation, so they also see a streak that was taken for a region.
    The bands' own projections L meet them, and are taken off since that cancels the error of the sum.

    Attributes:
        unexplained, first, gain: p - sum_b L_b, y_0 and g.
        probes: w times each cosine and sine, over the error that is expected.
    """

    unexplained: SinogramLike
    first: Sinogram
    gain: SinogramLike
    probes: Float[Array | np.ndarray, "harmonic view column"]

    @classmethod
    def of(cls, response: Response) -> "ViewConsistency":
        """The error is the present residual, so views that no model reconciles, as after motion, pull little.

        The conditions do not hold in a cone beam, or if a wedge of directions is missing. The term is then 0.
        """
        geometry = response.filter.geometry
        fan_angles = np.arctan(geometry.column_positions() * geometry.convergence)
        directions = np.radians(geometry.angles_deg)[:, None] - fan_angles
        phases = np.multiply.outer(_HARMONICS, directions).astype(np.float32)
        shares = np.asarray(response.filter.weights * np.cos(fan_angles) ** 3, np.float32)
        probes = shares * np.concatenate([np.cos(phases), np.sin(phases)])

        corrected = np.asarray(response.corrected)
        unexplained = corrected - np.asarray(response.paths).sum(0)
        mass = np.sum(shares * _over_rows(np.abs(corrected)))
        present = np.tensordot(probes, _over_rows(unexplained), 2)
        error = np.hypot(np.linalg.norm(present), _LEAST_INCONSISTENCY * mass) + 1e-30
        holds = not has_wedge(geometry) and (geometry.rows == 1 or geometry.is_parallel)
        return cls(unexplained, response.first, response.gain, np.float32(holds * _CONSISTENCY_WEIGHT / error) * probes)

    def residual(self, prediction: Prediction) -> Float[Array, " harmonic"]:
        unexplained = self.unexplained + self.gain * (self.first - prediction.sinogram)
        return jnp.tensordot(self.probes, _over_rows(unexplained), 2)


def _over_rows(sinogram: SinogramLike) -> SinogramLike:
    return sinogram.sum(1) if sinogram.ndim == 3 else sinogram


class UsualPhysics(Squares):
    """The prior on a `BlindModel`, which settles what the image leaves open.

    The tube is near a usual one. Stray signal and a precorrection shrink to nothing unless the image calls for them.
    From one band to the next, the logit of the photoelectric share takes a step of a random walk that drifts upwards,
    since denser materials tend to be of heavier elements.

    Attributes:
        weight: Of the prior on all but the walk, which has weights of its own.
        expected_steps, step_weights: The mean of each step of the walk, and the weight on a departure from it.
        stray_weight, stray_offsets: A further factor on the prior on each halo, and how far below 0 that peaks.
    """

    weight: Scalar | np.float32
    expected_steps: Float[Array | np.ndarray, " step"]
    step_weights: Float[Array | np.ndarray, " step"]
    stray_weight: Scalar | np.float32
    stray_offsets: Float[Array | np.ndarray, " halo"]

    @classmethod
    def of(cls, greys: NumpyVector, typical: float, weight: float = 2.0, is_sharp: bool = True) -> "UsualPhysics":
        """From a segmentation's. The walk's variance grows with the gap in log grey, and a small gap has no drift.

        A detector that blurs spreads light, so only if it `is_sharp` does a halo that explains little vanish.
        """
        gaps = np.diff(np.log(greys)).astype(np.float32)
        distinctness = gaps**2 / (gaps**2 + _DENSITY_GAP**2)
        expected_steps = np.diff(usual_hardening(greys, typical)) * distinctness
        variances = gaps**2 / (gaps + _WALK_KNEE) + _LEAST_STEP
        # It is stiffer in the early rounds, where a cupped rim would pass for a material and stay as one.
        walk_weight = _WALK_WEIGHT * max(1, weight / 2) ** 0.5
        stray_offsets = is_sharp * np.maximum(1, IS_GLARE * _GLARE_TOLL / weight**2, dtype=np.float32)
        return cls(np.float32(weight), expected_steps, walk_weight / np.sqrt(variances), np.float32(1), stray_offsets)

    def residual(self, prediction: Prediction) -> Float[Array, " parameter"]:
        return self.of_model(prediction.model)

    def of_model(self, model: BlindModel) -> Float[Array, " parameter"]:
        """The residual, which depends on nothing but the model."""
        free = model.free
        stray = self.stray_weight * (free.stray + self.stray_offsets)
        tube = jnp.r_[free.voltage, free.filtration, free.waves, free.air]
        scanner = jnp.r_[tube * jnp.hypot(1, tube / _ODD_SCANNER), stray]
        part = jnp.r_[free.strengths / _STRENGTH_DEVIATION, model.masses @ free.hardening / _MEAN_LOGIT_DEVIATION]
        bend = free.precorrection / (1 + (free.precorrection / _SMALL_PRECORRECTION) ** 2) ** 0.25
        walk = self.step_weights * (jnp.diff(free.hardening) - self.expected_steps)
        return jnp.r_[self.weight * scanner, self.weight * part, _PRECORRECTION_WEIGHT * bend, walk]
