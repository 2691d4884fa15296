"""From the two images of a pair to the attenuation, the atomic number and the electron density.

Noise moves the two amounts in opposite ways. So a pair x is split as

    x = g m + n d,

where m is the part's mean pair. The guide g is the combination with the least noise, and is left alone. The rest n says
how the material differs from the mean, and holds nearly all the noise. It is smoothed by joint total variation (Haber
and Holtzman-Gazit 2013), which lets it jump where the guide has an edge:

    minimise |z - n|^2 / 2 + w sum_j sqrt(|D z|_j^2 + k^2 |D g|_j^2 + e^2),    all in units of their own noise.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jbhc._core.frames import Frames
from jbhc._methods.base import Maps
from jbhc._util.arrays import HostImage, HostVector
from jbhc.models import Linear
from jbhc.objective import LeastSquares, Objective, SmoothTotalVariation, Unknowns
from jbhc.solvers import Solution, solve

_WEIGHT = 10.0  # w; flat regions are smoothed over about three pixels
_GUIDANCE = 2.0  # k
_FLATTEST = 0.5  # e; it bounds the smoothing, and so the iterations
_GUIDE_BLUR = 1.0  # pixels, so that the guide's own noise makes no edges
_LEAST_NOISE = 1e-3  # of the mean pair's length, for scans that have none
_AIR = 0.04  # of the mean matter's grey; below it, or within the noise, there is no atomic number
_AIR_NOISE = 4.0  # standard deviations

Matrix = Float[np.ndarray, "2 2"]


@dataclass(frozen=True, eq=False)
class Chemistry(Maps):
    """Make one with `of_part`.

    Attributes:
        split: From the result's two reconstructions to the guide and the rest, each over its noise.
        joined: From those to the pair.
        at_energy: From a pair to the attenuation that the image shows.
        elements: From `Basis.elements`.
        least_guide: Below it a pixel is air.
    """

    split: Matrix
    joined: Matrix
    at_energy: HostVector
    elements: Float[np.ndarray, "3 element"]
    least_guide: float
    second: Frames | None = None
    names = ("image", "atomic_number", "electron_density")

    @classmethod
    def of_part(
        cls, second: Frames, factors: Matrix, mean: HostVector, noise: Matrix, elements: Float[np.ndarray, "3 element"]
    ) -> "Chemistry":
        """`factors` take a pair to the two reconstructions. `mean` is the part's pair, and `noise` its covariance."""
        noise = noise + (_LEAST_NOISE * np.linalg.norm(mean)) ** 2 * np.outer(mean, mean) / (mean @ mean)
        noise = noise + 1e-6 * np.trace(noise) * np.eye(2)
        channels = np.array([np.linalg.solve(noise, mean), [mean[1], -mean[0]]])
        channels /= np.sqrt(np.diag(channels @ noise @ channels.T))[:, None]
        least_guide = max(_AIR * channels[0] @ mean, _AIR_NOISE)
        split = channels @ np.linalg.inv(factors)
        return cls(split, np.linalg.inv(channels), factors[0], elements, least_guide, second)

    def smoothed(self, *planes: HostImage) -> tuple[HostImage, Solution]:
        """The guide, and the solve for the rest."""
        guide, rest = np.tensordot(self.split, planes, 1).astype(np.float32)
        smooth = ndimage.gaussian_filter(guide, _GUIDE_BLUR)
        squares = sum(np.diff(smooth, axis=axis, append=smooth.take([-1], axis)) ** 2 for axis in (0, 1))
        joint = SmoothTotalVariation(_WEIGHT, np.sqrt(_GUIDANCE**2 * squares + _FLATTEST**2))
        objective = Objective(Linear(), [LeastSquares(rest), joint])
        return guide, solve(objective, Unknowns(rest), tolerance=1e-4, patience=3, stop="plateau")

    def of_plane(self, *planes: HostImage) -> dict[str, HostImage]:
        guide, solution = self.smoothed(*planes)
        pair = np.tensordot(self.joined, [guide, np.asarray(solution.unknowns.image)], 1)
        is_matter = guide > self.least_guide
        numbers, electrons = self.of_pair(pair, is_matter)
        maps = np.tensordot(self.at_energy, pair, 1), numbers * is_matter, electrons
        return {name: plane.astype(np.float32) for name, plane in zip(self.names, maps, strict=True)}

    def of_pair(self, pair: np.ndarray, is_matter: np.ndarray | bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The atomic number and the electron density. What is not matter is given the mean matter's ratio."""
        numbers, ratios, electrons = self.elements
        low, high = pair
        usual = self.joined[0, 0] / self.joined[1, 0]
        ratio = np.where(is_matter, low / np.maximum(high, 1e-12), usual)
        return np.interp(ratio, ratios, numbers), high * np.interp(ratio, ratios, electrons)
