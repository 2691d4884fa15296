"""The data term of `mac-tv`, `mac-wavelet` and `mac-iht`, and the scales that set their priors' weights."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from jbhc._methods._shared.mac_family import scale_anchor
from jbhc._methods._shared.statistics import TINY, open_beam_counts, statistical_weights, stiffness
from jbhc._methods.base import Job
from jbhc._util.arrays import HostImage
from jbhc._util.errors import InputError
from jbhc.objective import Poisson, WeightedLeastSquares
from jbhc.objective.term import TermLike

# The standard deviation allowed for the model's own error, as a share of the peak log attenuation. It is a chosen
# value: no ray is trusted more than this, however many photons it has.
_MODEL_ERROR = 3e-3

_FBP_BLUR = 2  # pixels; a chosen value, which trades noise and fine streaks against sharp edges


@dataclass(frozen=True)
class Fidelity:
    """What holds the unknowns to the data, and the scales that make a prior's `strength` free of units.

    Attributes:
        terms: The data term, and the anchor without which the image would shrink to dodge the prior.
        material_level: The grey level of the material, in 1/mm.
        ray_weight: The data term's weight on a typical ray through the part.
        gradient_noise: The standard deviation that noise and model error give the data term's gradient at one pixel.
            A prior of this weight acts on a pixel about as hard as they do.
    """

    terms: list[TermLike]
    material_level: float
    ray_weight: float
    gradient_noise: float


def blurred_fbp(job: Job) -> HostImage:
    """The FBP, blurred within each slice, with no negative pixel and nothing outside the grid's disc."""
    return np.maximum(ndimage.gaussian_filter(job.plain, _FBP_BLUR, axes=(-2, -1)), 0) * job.grid.disc()


def data_fidelity(job: Job, data: str) -> Fidelity:
    """The "least-squares" or "poisson" data term of a scan, with its scales.

    A ray's variance v is that of its photon noise plus that of the model's error. Least squares gives it the weight
    w = 1 / v, and the Poisson term's curvature amounts to w = its count. With A the projector, the gradient at pixel j
    is sum_i A_ij w_i residual_i, whose variance is sum_i A_ij^2 w_i^2 v_i: the `stiffness` of the weights w^2 v.
    """
    variance = 1 / (statistical_weights(job.scan) + TINY) + (_MODEL_ERROR * job.scan.peak) ** 2
    data_term: TermLike
    if data == "least-squares":
        weights = 1 / variance
        data_term = WeightedLeastSquares(job.measured, weights)
    elif data == "poisson":
        weights = statistical_weights(job.scan)
        data_term = Poisson(job.measured, open_beam_counts(job.scan))
    else:
        raise InputError(f"data is {data!r}; give least-squares or poisson.")

    image = blurred_fbp(job)
    material_level = float(np.sum(image**2) / image.sum())  # a mean weighted by grey, so that air does not count
    ray_weight = stiffness(job, weights) / stiffness(job, np.ones_like(weights))
    return Fidelity(
        terms=[data_term, scale_anchor(job, ray_weight)],
        material_level=material_level,
        ray_weight=ray_weight,
        gradient_noise=np.sqrt(stiffness(job, weights**2 * variance)),
    )
