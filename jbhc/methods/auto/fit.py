"""Fitting a model to a segmentation by the artifacts that its misfit would leave in the image.

On the sinogram the misfit is dominated by the outline's errors and the detector's blur. In the image those
stay at the edges, and real density differences stay where they are, so both can be given little weight.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float
from scipy import ndimage

from jbhc.arrays import HostSinogram, HostVector, Scalar, ScalarLike, Sinogram, SinogramLike
from jbhc.methods.auto.candidate import Candidate, Parameters, Paths
from jbhc.methods.job import Job
from jbhc.methods.statistics import statistical_weights
from jbhc.models import Linear
from jbhc.objective import Objective, Prediction, Squares, Unknowns
from jbhc.prepare.reduction import spread_views
from jbhc.radon.filtering import ViewFilter
from jbhc.radon.points import PointInverse
from jbhc.solvers import LevenbergMarquardt, solve

_VIEWS = 120
_POINTS, _BLUR = 5000, 1.5  # at which the image is judged, and over how many columns each is averaged
_EDGE_WEIGHT, _AIR_WEIGHT = 0.1, 0.5
_LARGE, _WORTH = 0.03, 1.5e-3  # of the grey level: an artifact that is an outlier to any fit, and one that matters
_RIDGE = 1e-2  # only enough to hold what the data leave free


class Fit(NamedTuple):
    """`misfit` is the typical artifact left, as a share of the grey level; see `Evidence.misfit`."""

    candidate: Candidate
    misfit: float
    status: str


class _Artifacts(Squares):
    measured: SinogramLike
    gain: Sinogram
    inverse: PointInverse
    weights: Float[np.ndarray, " point"]
    outlier: ScalarLike  # artifacts larger than this count less and less

    def seen(self, misfit: SinogramLike) -> Float[Array, " point"]:
        return self.outlier * jnp.arcsinh(self.inverse(self.gain * misfit) * self.weights / self.outlier)

    def residual(self, prediction: Prediction) -> Float[Array, " point"]:
        return self.seen(self.measured - prediction.sinogram)


class _NearUsual(Squares):
    usual: Parameters

    def residual(self, prediction: Prediction) -> Float[Array, " parameter"]:
        return _RIDGE * (ravel_pytree(prediction.model.free)[0] - ravel_pytree(self.usual)[0])


@eqx.filter_jit
def _gain(candidate: Candidate, paths: Paths, host: Scalar) -> Sinogram:
    """How much a correction would amplify each ray, relative to a thin one's."""
    along = jnp.zeros_like(paths).at[host].set(1)
    slope = jax.jvp(candidate.sharp, (jnp.maximum(paths, 0),), (along,))[1]
    return 1 / jnp.maximum(slope, 0.05 * slope.max())


_seen, _predict = eqx.filter_jit(_Artifacts.seen), eqx.filter_jit(Candidate.__call__)


def improves(before: float, after: float, share: float) -> bool:
    """Whether the misfit that went is worth removing, and more than `share` of what is left, noise included."""
    return before**2 - after**2 > max(_WORTH, share * after) ** 2


class Evidence:
    """One segmentation of a plane, against which candidates are fitted and compared."""

    def __init__(
        self,
        job: Job,
        shares: Float[np.ndarray, "material y x"],
        levels: HostVector,
        halos: Float[np.ndarray, "blur view column"],
    ) -> None:
        self.job, self.levels = job, levels.astype(np.float32)
        self.host = int(shares.sum((1, 2)).argmax())
        self.paths = job.radon(shares.astype(np.float32) * self.levels[:, None, None])
        self._views, self.halos = spread_views(job.scan.geometry, _VIEWS), halos
        self._paths = jnp.asarray(np.asarray(self.paths)[:, self._views])
        few = job.scan.geometry.replace(angles_deg=job.scan.geometry.angles_deg[self._views])
        labels = np.concatenate([1 - shares.sum(0, keepdims=True), shares]).argmax(0)
        edges = ndimage.maximum_filter(labels, 3) != ndimage.minimum_filter(labels, 3)
        away = np.clip((ndimage.distance_transform_edt(~edges) - 1) / 2, _EDGE_WEIGHT, 1)
        # Small regions get more than their share of the points, and bright ones are judged relative to their level.
        field = job.grid.disc(0.98 * job.scan.geometry.field_radius)
        chance = field * np.sqrt(away) / np.sqrt(np.bincount(labels.ravel()) + 100)[labels]
        points = np.sort(np.random.default_rng(0).choice(chance.size, _POINTS, p=chance.ravel() / chance.sum()))
        rows, columns = np.unravel_index(points, chance.shape)
        self._inverse = PointInverse.at(ViewFilter(few, "ramp", _BLUR), job.grid.x()[0, columns], job.grid.y()[rows, 0])
        grey = np.r_[levels[self.host] / _AIR_WEIGHT, np.maximum(levels, levels[self.host])]
        self._weights = (away / grey[labels])[rows, columns].astype(np.float32)

    def _thinned(self, rays: HostSinogram) -> HostSinogram:
        """A few views, each averaged with the neighbours that it stands for."""
        order = spread_views(self.job.scan.geometry, len(rays))
        stride = -(-len(rays) // _VIEWS)
        return ndimage.uniform_filter1d(rays[order], stride, axis=0, mode="nearest")[::stride]

    def _left(self, candidate: Candidate) -> HostSinogram:
        """The misfit has no edges, so unlike the measurements it can be averaged over views."""
        everywhere = eqx.tree_at(lambda candidate: candidate.halos, candidate, self.halos)
        return self._thinned(self.job.measured - np.asarray(_predict(everywhere, self.paths)))

    def _artifacts(self, candidate: Candidate, outlier: float, left: HostSinogram) -> _Artifacts:
        gain, measured = (
            _gain(candidate, self._paths, jnp.array(self.host)),
            np.asarray(_predict(candidate, self._paths)) + left,
        )
        return _Artifacts(measured, gain, self._inverse, self._weights, jnp.float32(outlier))

    def _size(self, judge: Candidate, left: HostSinogram) -> HostVector:
        return np.abs(_seen(self._artifacts(judge, _LARGE, left), left))

    def start(self) -> Candidate:
        peak, halos = jnp.float32(self.job.scan.peak), jnp.asarray(np.asarray(self.halos)[:, self._views])
        return Candidate(Parameters.usual(len(self.levels)), jnp.float32(1), jnp.float32(0), peak, halos)

    def misfit(self, candidate: Candidate, judge: Candidate | None = None) -> float:
        """The typical artifact left, noise included, as a share of the grey level.

        Rivals are compared under one `judge`, whose noise amplification they then share.
        """
        return float(np.sqrt(np.mean(self._size(judge or candidate, self._left(candidate)) ** 2)))

    def noise(self, candidate: Candidate) -> float:
        """The misfit that photon noise alone would leave."""
        spread = 1 / np.sqrt(statistical_weights(self.job.scan) + 1)
        noise = np.random.default_rng(0).standard_normal(spread.shape, np.float32) * spread
        return float(np.sqrt(np.mean(self._size(candidate, self._thinned(noise)) ** 2)))

    def fit(self, candidate: Candidate) -> Fit:
        """Twice over, since what counts as an outlier shrinks as the fit improves."""
        usual = _NearUsual(Parameters.usual(len(self.levels)))
        for tolerance, patience in ((2e-2, 1), (1e-3, 2)):
            left = self._left(candidate)
            outlier = max(2 * float(np.quantile(self._size(candidate, left), 0.7)), 2e-3)
            objective = Objective(Linear(), [self._artifacts(candidate, outlier, left), usual])
            start, step = Unknowns(self._paths, candidate), LevenbergMarquardt("model.free")
            solution = solve(objective, start, step, max_iterations=60, tolerance=tolerance, patience=patience)
            candidate = solution.unknowns.model
        return Fit(candidate, self.misfit(candidate), solution.status)
