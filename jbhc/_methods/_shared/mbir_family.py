"""What `mbir` and `mbir-bhc` share: the prior, the step on the image, and the corrected projections.

Numbers in brackets are equations of Jin, Bouman and Sauer (2015).
"""

import jax.numpy as jnp
import numpy as np

from jbhc._methods._shared.statistics import image_noise, stiffness
from jbhc._methods.base import Job
from jbhc._util.arrays import HostSinogram
from jbhc.objective import QGGMRF, Prediction
from jbhc.solvers import ProximalGradient

# A solve ends when the objective falls by less than this share an iteration. A smaller one takes longer.
TOLERANCE = 3e-4

# The prior smooths differences below its c and keeps those above as edges. The paper tunes its regularisation by data
# set; here c is the larger of these two chosen shares.
_EDGE_OVER_NOISE = 0.5  # of the standard deviation of the image's noise
_EDGE_OVER_LEVEL = 0.01  # of the light material's grey level, for scans with little noise

# The potential (37) has a second derivative of at most 2, and a pixel's neighbour weights sum to 1. So a row of the
# prior's Hessian has at most 2 alpha on the diagonal, and as much again in magnitude off it.
_PRIOR_CURVATURE_BOUND = 4


def neighbour_prior(job: Job, weights: HostSinogram, light_level: float, strength: float) -> QGGMRF:
    """The q-GGMRF prior (37). At a `strength` of 1, its alpha is the data term's stiffness at one pixel."""
    alpha = strength * stiffness(job, weights)
    edge = max(_EDGE_OVER_NOISE * image_noise(job, weights), _EDGE_OVER_LEVEL * light_level)
    return QGGMRF(weight=alpha, edge=edge)


def diagonally_scaled_step(job: Job, weights: HostSinogram, prior: QGGMRF) -> ProximalGradient:
    """A proximal gradient step on all pixels at once, in place of the paper's coordinate descent.

    Each pixel's step is the inverse of the diagonal bound A^T W A 1 + 4 alpha on the Hessian, where A is the projector
    and W holds the rays' weights. So pixels that only dim rays cross keep up with the rest.
    """
    data_bound = job.radon.T(weights * job.radon(np.ones(job.grid.shape, np.float32)))
    hessian_bound = jnp.maximum(data_bound, 0) + _PRIOR_CURVATURE_BOUND * prior.weight
    return ProximalGradient(scaling=1 / hessian_bound)


def corrected_projections(job: Job, prediction: Prediction) -> HostSinogram:
    """y + A x - h: the measurements y, plus what the fitted model h says that hardening took from the image's A x."""
    return np.asarray(job.measured + prediction.line_integrals - prediction.sinogram)
