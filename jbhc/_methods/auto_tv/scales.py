"""The weights of `auto-tv`'s data term and priors, which all follow from the noise.

The factors are chosen values, tried on simulated parts of many kinds.
"""

from typing import NamedTuple

import numpy as np

from jbhc._methods._shared.statistics import TINY, statistical_weights, stiffness
from jbhc._methods.base import Job
from jbhc._radon.coverage import coverage, missing_wedge
from jbhc._util.arrays import NumpyImage, NumpySinogram
from jbhc.models import Linear
from jbhc.objective import DirectionalTotalVariation, NegativityPenalty, Objective, Unknowns, WeightedLeastSquares
from jbhc.objective.term import TermLike
from jbhc.solvers import RampPreconditioner

_MODEL_ERROR = 0.3  # pixels of typical matter, on each ray; pixels cannot follow an edge better than that
_VARIATION = 0.43  # of the gradient that noise puts on a pixel; more flattens faint flaws, and less leaves streaks
_SMOOTHING = 0.26  # of a pixel's noise; less keeps fainter edges sharp, and slows the solve
# The final image is solved for under a beam that is settled, and so can afford stiffer priors.
_FINAL_SMOOTHING = 0.08
_FINAL_NEGATIVITY = 10.0  # of the data term's stiffness
_SATURATION = 1.0  # of the typical grey; a higher step costs only logarithmically, so that it keeps its contrast
_NO_SATURATION = 1e3  # likewise

_LEAST_ALONG = 0.3  # the share of total variation that is left along the rays of a narrow range
_WEDGE_FOR_NONE = 120  # degrees; the share falls linearly, as if to reach 0 at this wedge

_MOST_KNEE = 0.25  # cycles a pixel; above this the priors are as stiff as the data
_UNIT_SIZE = 384  # pixels; that of the images on which the weights were chosen


class Scales(NamedTuple):
    """All is in the units of a negative log-likelihood.

    Attributes:
        weights: The inverse variance of each ray's log attenuation, from its photons and the model's error.
        grey: A typical one, in 1/mm.
        stiffness: The data term's second derivative with respect to a pixel.
        variation: The weight of total variation.
    """

    job: Job
    weights: NumpySinogram
    grey: float
    stiffness: float
    variation: float

    @classmethod
    def of(cls, job: Job, image: NumpyImage, slopes: NumpySinogram | float, strength: float) -> "Scales":
        """`slopes` are those of each ray's log attenuation against its line integral."""
        grey = np.sum(image**2) / (np.abs(image).sum() + TINY)  # a mean weighted by grey, so that air does not count
        model_error = slopes * _MODEL_ERROR * grey * job.grid.pixel_size
        weights = (1 / (1 / (statistical_weights(job.scan) + TINY) + model_error**2)).astype(np.float32)
        pixel_stiffness = stiffness(job, weights * slopes**2)
        variation = strength * _VARIATION * np.sqrt(pixel_stiffness)
        return cls(job, weights, float(grey), pixel_stiffness, float(variation))

    @property
    def unit(self) -> float:
        """The total variation of a step of the typical grey, along 1 / `_UNIT_SIZE` of the width of each slice.

        Weights on the model are in this unit, so that they keep their sway at any resolution.
        """
        grid = self.job.grid
        return float(self.variation * self.grey * grid.size / _UNIT_SIZE * (grid.slices or 1))

    @property
    def seen(self) -> float:
        """The share of all directions that the views cover."""
        return float(1 - missing_wedge(self.job.scan.geometry) / 180)

    @property
    def preconditioner(self) -> RampPreconditioner:
        """Its ramp levels off at twice the frequency at which neighbouring views part in the image's spectrum."""
        grid = self.job.grid
        views_in_half_turn = self.job.scan.geometry.views / self.seen
        knee = min(2 * views_in_half_turn / (np.pi * grid.size), _MOST_KNEE)
        return RampPreconditioner(knee, grid.disc())

    @property
    def curvature(self) -> float:
        """The data term's, after preconditioning: stiffness / (pi f) at the frequency f, times the ramp f / knee."""
        return float(self.stiffness / (np.pi * self.preconditioner.knee))

    def data_and_sparsity(self, saturated: bool, is_final: bool = False) -> list[TermLike]:
        """The terms that every solve has. Saturation is not convex, so it must wait until the edges are in place."""
        data = WeightedLeastSquares(self.job.measured, self.weights)
        smoothing, negativity = (_FINAL_SMOOTHING, _FINAL_NEGATIVITY) if is_final else (_SMOOTHING, 1.0)
        return [data, self._variation(saturated, smoothing), NegativityPenalty(negativity * self.stiffness)]

    def total_variation(self, image: NumpyImage) -> float:
        return float(Objective(Linear(), [self._variation(saturated=False)])(Unknowns(image)))

    def _variation(self, saturated: bool, smoothing: float = _SMOOTHING) -> DirectionalTotalVariation:
        arc = coverage(self.job.scan.geometry.angles_deg, 180)
        return DirectionalTotalVariation(
            weight=self.variation,
            smoothing=float(smoothing / np.sqrt(self.stiffness)),
            saturation=float(self.grey * (_SATURATION if saturated else _NO_SATURATION)),
            angle_deg=float(arc.start + arc.span / 2),
            along=float(max(_LEAST_ALONG, 1 - (180 - arc.span) / _WEDGE_FOR_NONE)),
        )
