"""What the methods for a light and a dense material share: the threshold, and the parts of MBIR."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jbhc._methods._shared.statistics import image_noise, stiffness
from jbhc._methods.base import Job
from jbhc._segmentation.levels import find_materials
from jbhc._segmentation.shares import midpoints
from jbhc._util.arrays import NumpySinogram
from jbhc._util.errors import InputError
from jbhc.objective import QGGMRF, Prediction
from jbhc.solvers import ProximalGradient

_DENSE_OVER_LIGHT = 1.8  # Jin, Bouman and Sauer's threshold of 800 HU, as a multiple of water

NOTHING_DENSE = "Nothing lies above the threshold, so the part was treated as one material. For such a part try auto."


class TwoMaterials(NamedTuple):
    """A part seen as a light and a dense material."""

    light_level: float  # the grey level of the main light material, in 1/mm
    threshold: float  # the grey level above which a pixel is dense, in 1/mm


def find_two_materials(job: Job, threshold: float | None = None) -> TwoMaterials:
    """The light material of the job's FBP, and the threshold unless that is given.

    The light material is the one of largest area, other than the brightest. The threshold lies midway between the two
    materials that flank 1.8 times its level, or between the brightest two if none is as bright as that. In a part of
    one material it is 1.8 times that material's level.

    Args:
        job: The scan and its grid.
        threshold: The grey level above which a pixel is dense, in 1/mm, if it is known.

    Returns:
        The `light_level` and the `threshold`, in 1/mm.

    Raises:
        InputError: If the threshold is not positive and finite.
    """
    if threshold is not None and not 0 < threshold < np.inf:
        raise InputError(f"The threshold is {threshold}; give a positive attenuation in 1/mm.")
    levels, areas = find_materials(job.plain)
    if len(levels) == 1:
        light_level = levels[0]
        image_threshold = _DENSE_OVER_LIGHT * light_level
    else:
        light_level = levels[areas[:-1].argmax()]
        brightest = len(levels) - 1
        first_dense = min(int(np.searchsorted(levels, _DENSE_OVER_LIGHT * light_level)), brightest)
        image_threshold = midpoints(levels)[first_dense - 1]
    return TwoMaterials(float(light_level), float(image_threshold) if threshold is None else threshold)


# What `mbir` and `mbir-bhc` share: the prior, the step on the image, and the corrected projections.
#
# Numbers in brackets are equations of Jin, Bouman and Sauer (2015).

# A solve ends when the objective falls by less than this share an iteration. A smaller one takes longer.
TOLERANCE = 3e-4

# The prior smooths differences below its c and keeps those above as edges. The paper tunes its regularisation by data
# set; here c is the larger of these two chosen shares.
_EDGE_OVER_NOISE = 0.5  # of the standard deviation of the image's noise
_EDGE_OVER_LEVEL = 0.01  # of the light material's grey level, for scans with little noise

# The potential (37) has a second derivative of at most 2, and a pixel's neighbour weights sum to 1. So a row of the
# prior's Hessian has at most 2 alpha on the diagonal, and as much again in magnitude off it.
_PRIOR_CURVATURE_BOUND = 4


def neighbour_prior(job: Job, weights: NumpySinogram, light_level: float, strength: float) -> QGGMRF:
    """The q-GGMRF prior (37). At a `strength` of 1, its alpha is the data term's stiffness at one pixel."""
    alpha = strength * stiffness(job, weights)
    edge = max(_EDGE_OVER_NOISE * image_noise(job, weights), _EDGE_OVER_LEVEL * light_level)
    return QGGMRF(weight=alpha, edge=edge)


def diagonally_scaled_step(job: Job, weights: NumpySinogram, prior: QGGMRF) -> ProximalGradient:
    """A proximal gradient step on all pixels at once, in place of the paper's coordinate descent.

    Each pixel's step is the inverse of the diagonal bound A^T W A 1 + 4 alpha on the Hessian, where A is the projector
    and W holds the rays' weights. So pixels that only dim rays cross keep up with the rest.
    """
    data_bound = job.radon.T(weights * job.radon(np.ones(job.grid.shape, np.float32)))
    hessian_bound = jnp.maximum(data_bound, 0) + _PRIOR_CURVATURE_BOUND * prior.weight
    return ProximalGradient(scaling=1 / hessian_bound)


def corrected_projections(job: Job, prediction: Prediction) -> NumpySinogram:
    """y + A x - h: the measurements y, plus what the fitted model h says that hardening took from the image's A x."""
    return np.asarray(job.measured + prediction.line_integrals - prediction.sinogram)
