"""One round of `auto`: cut the present image into regions and bands, and fit models that would flatten it.

Two resolutions meet here. The image, and what a model makes of it, are exact at the round's own. How that changes
with the model is worked out on a much coarser scan, whose size is the same for any part.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jbhc._core.grid import Grid
from jbhc._core.scan import Scan
from jbhc._methods._evidence.flat_regions import ALIKE, Space, draw_pairs, draw_points, find_regions
from jbhc._methods._shared.resampling import resampled
from jbhc._methods.auto.bands import BANDS, Bands
from jbhc._methods.auto.model import BandModel, BandPaths, halos_of
from jbhc._methods.auto.rays import Correction, RaySolver
from jbhc._methods.auto.terms import BandBalance, Flatness, UsualPhysics
from jbhc._methods.base import Job
from jbhc._radon.filtering import ViewFilter
from jbhc._radon.points import PointInverse
from jbhc._util.arrays import HostImage, HostSinogram, HostVector, Sinogram
from jbhc.models import Linear, PhotoCompton
from jbhc.objective import Objective, Unknowns
from jbhc.solvers import Iteration, LevenbergMarquardt, solve

_COARSE_BLUR = 0.7  # columns of the coarse scan
_MOST_GAIN = 20.0  # beyond it a ray is noise
_EMPTY_RAY = 0.003  # of the thickest ray; much thinner ones hold too little to tell what they are made of
_LIGHT_REACH = 7  # cells; FBP's ringing at the edge of a dense material reaches about three to each side
_REGION_BLUR = 2.0  # pixels; it brings the noise down until a flaw of 5% stands out as an outlier

_LIGHT_MATTER = 0.04  # of the image's sum; streaks and edges alone put less into the light bands

_STEPS = 8  # of a fit; a few are enough, as the next round starts anew from a better image
_OUTLIER = 3.0  # spreads; a pair that differs by more counts less and less
_LIKELY, _CERTAIN = 0.5, 0.25  # `Flatness.powers`: a loss that levels off, and one that grows as the difference
_BALANCE_WEIGHT = 100.0  # an imbalance of 1% costs as much as an outlier
_EMPTY_BAND = 0.02  # of all bands' energy; a band with less is held more loosely

# The logit of the photoelectric share against log grey. For nylon, quartz, bone and aluminium beside titanium, iron
# and copper the slope is 1.3 to 1.7. The limits are those of plastics and of the heaviest metals.
_HARDENING_SLOPE, _HARDENING_LIMITS = 1.4, (-4.0, 2.0)
_WALK_WEIGHT = 5.0  # for one unit of log grey
_LEAST_STEP = 0.02  # of log grey, so that materials of one grey may still differ
_DENSITY_GAP = 0.2  # of log grey; closer greys are more likely one material at two densities


@dataclass(frozen=True, eq=False)
class Stage:
    """A reduced scan on which rounds are run, and the coarse one that goes with it.

    `width` is the whole detector's in mm, by which the widths of glare and scatter are set.
    """

    job: Job
    coarse: Job
    width: float

    @cached_property
    def space(self) -> Space:
        return Space.of(self.job)

    @cached_property
    def coarse_filter(self) -> ViewFilter:
        return ViewFilter(self.coarse.scan.geometry, "ramp", _COARSE_BLUR)

    def coarse_halos(self) -> Float[np.ndarray, "halo view *row column"]:
        return halos_of(self.coarse.measured, self.width / self.coarse.scan.geometry.detector_pitch)

    def without_stray(self, model: BandModel) -> Scan:
        return self.job.without_stray(*model.stray_models(self.width / self.job.scan.geometry.detector_pitch))

    def coarse_rays(self, sinogram: HostSinogram) -> HostSinogram:
        fine, coarse = self.job.scan.geometry, self.coarse.scan.geometry
        smooth = ndimage.gaussian_filter(
            sinogram, coarse.axis_pitch / fine.axis_pitch / 3, axes=range(1, sinogram.ndim)
        )
        return resampled(smooth, fine, coarse).gather().reshape(coarse.shape)

    def coarse_image(self, image: HostImage) -> HostImage:
        """Each coarse pixel is the mean of what it covers."""
        fine, coarse = self.job.grid, self.coarse.grid

        def overlaps(fine_centres: HostVector, coarse_centres: HostVector) -> Float[np.ndarray, "coarse fine"]:
            overlap = (fine.pixel_size + coarse.pixel_size) / 2 - np.abs(coarse_centres[:, None] - fine_centres)
            return (np.clip(overlap, 0, fine.pixel_size) / coarse.pixel_size).astype(np.float32)

        across = overlaps(fine.x()[0], coarse.x()[0])
        image = across @ image @ across.T
        return np.tensordot(overlaps(fine.z(), coarse.z()), image, 1) if fine.slices else image


class Fit(NamedTuple):
    """`cost` is the objective that the model leaves."""

    model: BandModel
    cost: float


@eqx.filter_jit
def _prediction_and_gain(model: BandModel, paths: BandPaths) -> tuple[Sinogram, Sinogram]:
    """The gain is how much line integral it takes to raise the measurement by 1.

    That is of the host, or of the ray's own mixture where this hardens less, just as in `Round.correction`.
    """
    strengths, shares = 1 + model.free.strengths, jax.nn.sigmoid(model.hardening_logits())
    host = jnp.zeros_like(paths).at[model.host].set(1 / strengths[model.host])
    mixture = jnp.maximum(paths, 0) + 1e-3 * paths.max() * host
    mixture /= jnp.tensordot(jnp.maximum(strengths, 0.1), mixture, 1)
    is_lighter = jnp.tensordot(shares - shares[model.host], mixture, 1) < 0
    predicted, slope = jax.jvp(model, (paths,), (jnp.where(is_lighter, mixture, host),))
    return predicted, 1 / jnp.maximum(slope, 1 / _MOST_GAIN)


@eqx.filter_jit
def _greys(flatness: Flatness, unknowns: Unknowns) -> Float[jax.Array, " point"]:
    return flatness.greys(Objective(Linear(), [flatness]).predict(unknowns))


def _coordinates(grid: Grid, pixels: np.ndarray) -> tuple[HostVector, HostVector, HostVector]:
    """x, y and z in mm, of pixels of the flattened image."""
    slices, rows, columns = np.unravel_index(pixels, (grid.slices or 1, grid.size, grid.size))
    return grid.x()[0, columns], grid.y()[rows, 0], grid.z()[slices]


def _values_at(images: Float[np.ndarray, "image *pixel"], grid: Grid, *xyz: HostVector) -> np.ndarray:
    """The images at some points, as blurred as `Stage.coarse_filter` and its interpolation would show them."""
    x, y, z = xyz
    indices = np.array([grid.z()[0] - z, grid.y()[0, 0] - y, x - grid.x()[0, 0]])[1 - images.ndim :] / grid.pixel_size
    smooth = ndimage.gaussian_filter(images, _COARSE_BLUR, axes=(-2, -1))
    return np.array([ndimage.map_coordinates(image, indices, order=1) for image in smooth])


class Round:
    """What the image of the projections `present` shows, and fits to it.

    Args:
        likeness: See `draw_pairs`.
        prior_weight: That of `UsualPhysics`.

    Attributes:
        levels: The bands' greys.
        sums: Each band's sum over the image, with the background.
        coarse_bands: The bands without the background, on the coarse grid.
        paths: Their line integrals.
    """

    def __init__(self, stage: Stage, present: HostSinogram, likeness: float, prior_weight: float) -> None:
        self.stage, self._present, self._prior_weight = stage, present, prior_weight
        image, space, rng = stage.job.reconstruct(present), stage.space, np.random.default_rng(0)
        self._regions = regions = find_regions(image, space.seen)
        self._points = draw_points(regions, space, rng)
        self._pairs = draw_pairs(self._points, regions.typical, likeness, rng)
        greys = self._points.greys
        self._bands = Bands.of(image, space.field, regions, self._points, self._pairs.spread(greys, greys))
        self.levels = self._bands.levels

        # What may be air is corrected with the rest, but is hidden from the fit. Otherwise the fit would gain by
        # dimming it, and with it any matter that is too faint to have been cut from it.
        is_dark = regions.means() < ALIKE * self._pairs.spread(greys, np.zeros(1))
        is_dark[0] = False
        self._background = is_dark[regions.labels] | space.outside | (regions.smooth < 0)
        sums, coarse_bands = [], []
        for band in map(self._bands.mixed, np.eye(BANDS)):
            sums.append(band.sum())
            coarse_bands.append(stage.coarse_image(band * ~self._background))
        self.sums, self.coarse_bands = np.array(sums), np.array(coarse_bands)
        self.paths = stage.coarse.radon(self.coarse_bands)

        places = _coordinates(stage.job.grid, self._points.pixels)
        self._inverse = PointInverse.at(stage.coarse_filter, *places)
        self._band_values = _values_at(self.coarse_bands, stage.coarse.grid, *places)

    @property
    def has_light_matter(self) -> bool:
        """Matter under half as bright as the main material. One curve would dim it, whatever the cost says."""
        greys = self.levels.greys
        return bool(self.sums[greys < greys[self.sums.argmax()] / 2].sum() > _LIGHT_MATTER * self.sums.sum())

    @property
    def usual_hardening(self) -> Float[np.ndarray, " band"]:
        """The logits that the bands' greys suggest."""
        logits = _HARDENING_SLOPE * np.log(self.levels.greys / self._pairs.typical)
        return np.clip(logits, *_HARDENING_LIMITS).astype(np.float32)

    def _projected(self, matter: Float[np.ndarray, " band"], background: Float[np.ndarray, " band"]) -> HostSinogram:
        """The line integrals of the bands, with one set of weights in matter and another in the background."""
        image = np.where(self._background, self._bands.mixed(background), self._bands.mixed(matter))
        return np.asarray(self.stage.job.radon(image))

    def _hardening_and_excess(self, model: PhotoCompton, host: int) -> tuple[HostSinogram, HostSinogram]:
        """See `Correction`. Whatever the bands miss on a ray is taken to be of the host.

        A ray that meets only lighter matter takes that matter's share. With the host's, the rounds would amplify
        any error in it, and leave streaks in the air.
        """
        shares, strengths = np.asarray(model.hardening), np.asarray(model.strengths)
        differences = shares - shares[host]
        excess = self._projected(differences * strengths, differences)
        total = self._projected(strengths, np.ones(BANDS))
        mean_difference = excess * total / (total**2 + (_EMPTY_RAY * total.max()) ** 2)
        lighter = np.clip(mean_difference, differences.min(), 0)
        lighter = ndimage.maximum_filter(lighter, _LIGHT_REACH, axes=range(1, lighter.ndim))
        return shares[host] + lighter, excess - lighter * total

    def correction(self, model: BandModel) -> Correction:
        job, primary, host = self.stage.job, jax.device_get(model.primary()), int(model.host)
        if model.several:
            hardening, excess = self._hardening_and_excess(primary.model, host)
        else:
            hardening, excess = np.full_like(job.measured, primary.model.hardening[host]), np.zeros_like(job.measured)
        sinogram = RaySolver(primary)(self.stage.without_stray(model).sinogram, hardening, excess)
        return Correction(job.scan.geometry, primary, hardening, excess, sinogram)

    @cached_property
    def _probes(self) -> Float[np.ndarray, "band view *row column"]:
        """The sum of a band times the FBP of a sinogram is that of the sinogram times the band's filtered paths."""
        paths, margin = np.asarray(self.paths), self.stage.coarse_filter.margin
        filtered = paths @ np.asarray(self._inverse.ramp)[:, margin:-margin]
        energies = np.sum(filtered * paths, tuple(range(1, paths.ndim)), keepdims=True)
        return filtered / (energies + _EMPTY_BAND * energies.sum() + 1e-30)

    def _prior(self) -> UsualPhysics:
        gaps = np.diff(np.log(self.levels.greys)).astype(np.float32)
        expected_steps = np.diff(self.usual_hardening) * gaps**2 / (gaps**2 + _DENSITY_GAP**2)
        return UsualPhysics(np.float32(self._prior_weight), expected_steps, _WALK_WEIGHT / np.sqrt(gaps + _LEAST_STEP))

    def objective(self, model: BandModel) -> Objective:
        """Exact at this model, and right to first order near it."""
        corrected, pairs = self.correction(model).sinogram, self._pairs
        image = self.stage.job.reconstruct(corrected)
        greys = np.append(self._regions.greys_of(image, self._points.pixels, _REGION_BLUR), np.float32(0))
        spreads = pairs.spread(greys, np.maximum(greys[pairs.first], greys[pairs.second]))

        # The coarse measurements are made up so that they ask for just the change that this model would bring.
        predicted, gain = jax.device_get(_prediction_and_gain(model, self.paths))
        strengths = np.asarray(model.free.strengths)
        change = self.stage.coarse_rays(corrected - self._present) - np.tensordot(strengths, self.paths, 1)
        measured = predicted + change / gain
        flatness = Flatness(
            measured=measured,
            gain=gain,
            inverse=self._inverse,
            band_values=self._band_values,
            offsets=np.zeros_like(greys[:-1]),
            first=pairs.first,
            second=pairs.second,
            weights=(pairs.used / (_OUTLIER * spreads)).astype(np.float32),
            powers=np.where(self._points.empty[pairs.first], _CERTAIN, _LIKELY).astype(np.float32),
        )
        flatness = replace(flatness, offsets=greys[:-1] - np.asarray(_greys(flatness, Unknowns(self.paths, model))))
        balance = BandBalance(measured, _BALANCE_WEIGHT * self._probes * gain)
        return jax.device_put(Objective(Linear(), [flatness, balance, self._prior()]))

    def fit(self, model: BandModel, objective: Objective | None = None, to_beat: float = np.inf) -> Fit:
        """It gives up once the steps that are left, at the last two's best pace, would not beat the cost `to_beat`."""
        costs = []

        def is_hopeless(iteration: Iteration) -> bool:
            costs.append(iteration.values["total"])
            falls = -np.diff(costs[-3:])
            return len(falls) == 2 and costs[-1] - (_STEPS - len(costs)) * falls.max() > to_beat

        step = LevenbergMarquardt("model.free", damping=1e-5)  # `BandBalance` is far stiffer than the rest
        solution = solve(
            objective or self.objective(model),
            Unknowns(self.paths, model),
            step,
            max_iterations=_STEPS,
            tolerance=2e-3,
            patience=1,
            callback=is_hopeless,
        )
        return Fit(solution.unknowns.model, float(solution.history["total"][-1]))
