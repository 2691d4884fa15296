"""The objective of `auto`'s fit. The unknown image is a stack of band paths, and the model a `BandModel`."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jbhc._methods.auto.model import BandModel
from jbhc._radon.points import PointInverse
from jbhc._util.arrays import HostVector, Scalar, Sinogram
from jbhc.objective import Prediction, Squares

_TRACE = 0.01  # of the points' mean grey; a point with less than this has no matter to dim
_MOST_DIMMING = 0.1  # it keeps a trial step from dividing by 0

# Standard deviations of the prior.
_STRENGTH_DEVIATION = 0.3  # beside `BandBalance`, this holds only the strengths of nearly empty bands
_MEAN_LOGIT_DEVIATION = 1.5  # a part's photoelectric share is between 5 and 95%

# The prior on hardening: the logit of the photoelectric share against log grey.
_HARDENING_SLOPE = 1.4  # for nylon, quartz, bone and aluminium beside titanium, iron and copper it is 1.3 to 1.7
_HARDENING_LIMITS = (-4.0, 2.0)  # those of plastics and of the heaviest metals
_WALK_WEIGHT = 5.0  # for one unit of log grey
_LEAST_STEP = 0.02  # of log grey, so that materials of one grey may still differ
_DENSITY_GAP = 0.2  # of log grey; closer greys are more likely one material at two densities


def usual_hardening(greys: HostVector, typical: float) -> Float[np.ndarray, " band"]:
    """The logits that the bands' greys suggest."""
    return np.clip(_HARDENING_SLOPE * np.log(greys / typical), *_HARDENING_LIMITS).astype(np.float32)


def _relative_strengths(prediction: Prediction) -> Float[Array, " band"]:
    """The bands' strengths at a scale that the fit cannot shrink."""
    strengths = 1 + prediction.model.free.strengths
    return strengths / (strengths @ prediction.model.masses)


class Flatness(Squares):
    """Pairs of points that lie in one material should have one grey value in the corrected image.

        u = sum_b a_b f_b + FBP(g (y - model)) + offsets
        residual = d / (1 + d^2)^q,    d = w (u_first - u_second) / s_first

    f_b are the bands of the present image, and a_b their fitted strengths. Only y - model is back-projected. It has
    no edges, so a few coarse views are enough for it. With q = 1/2 this is Geman and McClure's loss, under which a
    pair that straddles a flaw or a missed edge has no say.

    s is the mean of a over the bands at a point. Dividing by it leaves nothing to gain from dimming a light material
    along with the streaks in it.

    Attributes:
        measured: y.
        gain: g, by how much a correction amplifies each ray.
        inverse: FBP at the points.
        band_values: f_b at the points.
        offsets: What makes u exact, at full resolution, for the model that the fit starts from.
        first, second: The points of each pair. The index after the last point's stands for the value 0.
        weights: w, the inverse of the difference at which a pair becomes an outlier.
        powers: q.
    """

    measured: Sinogram
    gain: Sinogram
    inverse: PointInverse
    band_values: Float[Array | np.ndarray, "band point"]
    offsets: Float[Array | np.ndarray, " point"]
    first: Int[Array | np.ndarray, " pair"]
    second: Int[Array | np.ndarray, " pair"]
    weights: Float[Array | np.ndarray, " pair"]
    powers: Float[Array | np.ndarray, " pair"]

    def greys(self, prediction: Prediction) -> Float[Array, " point"]:
        """u."""
        bands = _relative_strengths(prediction) @ self.band_values
        return bands + self.inverse(self.gain * (self.measured - prediction.sinogram)) + self.offsets

    def _dimming(self, prediction: Prediction) -> Float[Array, " point"]:
        """s."""
        amounts = jnp.maximum(self.band_values, 0)
        trace = _TRACE * amounts.sum(0).mean()
        dimming = (_relative_strengths(prediction) @ amounts + trace) / (amounts.sum(0) + trace)
        return jnp.maximum(dimming, _MOST_DIMMING)

    def residual(self, prediction: Prediction) -> Float[Array, " pair"]:
        greys = jnp.append(self.greys(prediction), 0)
        differences = self.weights * (greys[self.first] - greys[self.second]) / self._dimming(prediction)[self.first]
        return differences / (1 + differences**2) ** self.powers


class BandBalance(Squares):
    """Each band must account for its own share of the measurements: over a band, the image of y - model averages 0.

    This fixes the bands' strengths, so that no matter can be dimmed to make the image flatter.

    Attributes:
        measured: y.
        probes: For each band, the weights on y - model that give that average, over the band's grey.
    """

    measured: Sinogram
    probes: Float[Array, "band view *row column"]

    def residual(self, prediction: Prediction) -> Float[Array, " band"]:
        return jnp.tensordot(self.probes, self.measured - prediction.sinogram, self.measured.ndim)


class UsualPhysics(Squares):
    """A Gaussian prior, which settles what the image leaves open.

    From one band to the next, the logit of the photoelectric share takes a step of a random walk that drifts upwards,
    since denser materials tend to be of heavier elements.

    Attributes:
        weight: Of the prior on everything else.
        expected_steps, step_weights: The mean of each step of the walk, and the weight on a departure from it.
    """

    weight: Scalar | np.float32
    expected_steps: Float[Array, " step"]
    step_weights: Float[Array, " step"]

    @classmethod
    def of(cls, greys: HostVector, typical: float, weight: float) -> "UsualPhysics":
        """Over a gap d in log grey, the walk's variance grows as d, and its drift fades out below `_DENSITY_GAP`."""
        gaps = np.diff(np.log(greys)).astype(np.float32)
        expected_steps = np.diff(usual_hardening(greys, typical)) * gaps**2 / (gaps**2 + _DENSITY_GAP**2)
        return cls(np.float32(weight), expected_steps, _WALK_WEIGHT / np.sqrt(gaps + _LEAST_STEP))

    def residual(self, prediction: Prediction) -> Float[Array, " parameter"]:
        return self.of_model(prediction.model)

    def of_model(self, model: BandModel) -> Float[Array, " parameter"]:
        free = model.free
        scanner = jnp.r_[free.filtration, free.spectrum_shape, free.compton_power, free.precorrection, free.stray]
        mean_logit = model.masses @ model.hardening_logits()
        part = jnp.r_[free.strengths / _STRENGTH_DEVIATION, mean_logit / _MEAN_LOGIT_DEVIATION]
        walk = self.step_weights * (jnp.diff(free.hardening) - self.expected_steps)
        return jnp.r_[self.weight * scanner, self.weight * part, walk]
