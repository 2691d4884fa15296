"""`mbir`: the baseline of Jin, Bouman and Sauer, with no correction."""

import jax.numpy as jnp
import numpy as np

from jbhc._methods._shared.customisation import Customisation
from jbhc._methods._shared.statistics import image_noise, statistical_weights, stiffness
from jbhc._methods._shared.two_materials import light_and_threshold
from jbhc._methods.base import Job, Outcome
from jbhc._util.arrays import HostSinogram
from jbhc.objective import QGGMRF, NonNegative, Unknowns, WeightedLeastSquares
from jbhc.solvers import BarrierNewton, ProximalGradient

TOLERANCE = 3e-4


def neighbour_prior(job: Job, weights: HostSinogram, light: float, strength: float) -> QGGMRF:
    """As stiff as the data at the scale of a pixel, and linear above the noise or 1% of the light material."""
    return QGGMRF(strength * stiffness(job, weights), max(image_noise(job, weights) / 2, 0.01 * light))


def all_pixels_at_once(job: Job, weights: HostSinogram, prior: QGGMRF) -> ProximalGradient:
    """Each pixel's step is the inverse of a diagonal bound on the Hessian, so that dark regions keep up."""
    bound = job.radon.T(weights * job.radon(np.ones(job.grid.shape, np.float32)))
    return ProximalGradient(1 / (jnp.maximum(bound, 0) + 4 * prior.weight))


def mbir(
    job: Job,
    custom: Customisation,
    *,
    strength: float = 1.0,
    electronic_noise: float = 0.0,
) -> Outcome:
    """(60): model-based reconstruction with a beam that does not harden. Options are those of `mbir_bhc`."""
    weights = statistical_weights(job.scan, electronic_noise)
    prior = neighbour_prior(job, weights, light_and_threshold(job, None)[0], strength)
    objective = custom.objective(job.radon, [WeightedLeastSquares(job.measured, weights), prior, NonNegative()])
    steps = {"image": all_pixels_at_once(job, weights, prior), "model": BarrierNewton("model")}
    solution = custom.solve(objective, Unknowns(np.maximum(job.plain, 0), custom.model), steps, TOLERANCE, job)
    found = objective.predict(solution.unknowns)
    corrected = (
        job.measured if custom.model is None else np.asarray(job.measured + found.line_integrals - found.sinogram)
    )
    return Outcome(
        image=np.asarray(found.image),
        corrected=corrected,
        model=found.model,
        status=solution.status,
        history=solution.history,
    )
