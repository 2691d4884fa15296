"""`mbir`: model-based reconstruction with no correction, which Jin, Bouman and Sauer (2015) call MBIR-mono.

Over images x >= 0, it minimises

    1/2 sum_i w_i (y_i - (A x)_i)^2  +  alpha sum_{j,k} g_jk rho(x_j - x_k)        (60), (61)

Ray i measures the log attenuation y_i and has the weight w_i of (35), and A is the projector. The second sum is over
neighbouring pixels, with weights g_jk by inverse distance and the q-GGMRF potential rho of (37).
"""

import numpy as np

from jbhc._methods._shared.customisation import Customisation
from jbhc._methods._shared.statistics import statistical_weights
from jbhc._methods._shared.two_materials import (
    TOLERANCE,
    corrected_projections,
    diagonally_scaled_step,
    find_two_materials,
    neighbour_prior,
)
from jbhc._methods.base import Job, Outcome
from jbhc.objective import NonNegative, Unknowns, WeightedLeastSquares
from jbhc.solvers import BarrierNewton


def mbir(
    job: Job,
    custom: Customisation,
    *,
    strength: float = 1.0,
    electronic_noise: float = 0.0,
) -> Outcome:
    """Reconstruct with a prior that removes noise, as if the beam did not harden.

    Args:
        job: The scan and its grid.
        custom: The user's own terms, model, operator and steps, and the limits of the solve.
        strength: A factor on alpha, which is chosen from the data.
        electronic_noise: The standard deviation of the detector's own noise in photons, for the weights (35).

    Returns:
        The image. The projections are the measured ones, unless the user gave a `model` or `make_sinogram`.
    """
    weights = statistical_weights(job.scan, electronic_noise)  # (35)
    light_level = find_two_materials(job).light_level
    prior = neighbour_prior(job, weights, light_level, strength)  # (37)
    objective = custom.objective(job.radon, [WeightedLeastSquares(job.measured, weights), prior, NonNegative()])  # (60)

    steps = {
        "image": diagonally_scaled_step(job, weights, prior),
        "model": BarrierNewton("model"),  # runs only if the user gave a model with something to fit
    }
    solution = custom.solve(
        job, objective, Unknowns(np.maximum(job.plain, 0), custom.model), steps, tolerance=TOLERANCE
    )

    prediction = objective.predict(solution.unknowns)
    is_linear = custom.model is None and custom.make_sinogram is None
    return Outcome(
        image=np.asarray(prediction.image),
        corrected=job.scan.sinogram if is_linear else corrected_projections(job, prediction),
        model=prediction.model,
        extra=prediction.extra,
        status=solution.status,
        history=solution.history,
    )
