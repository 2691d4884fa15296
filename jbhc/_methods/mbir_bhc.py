"""`mbir-bhc`: Jin, Bouman and Sauer, "A model-based image reconstruction algorithm with simultaneous beam hardening
correction for X-ray CT", 2015.

Each pixel has an attenuation x_j and a label b_j, which is 0 for the light material and 1 for the dense one. With A
the projector, a ray's expected log attenuation is a polynomial in its line integrals through the two:

    p_L = A (x (1 - b)),    p_H = A (x b)                                          (20), (21)

    h = p_L + p_H + sum gamma_kl p_L^k p_H^l                                       (22) to (25)

The image x >= 0, the labels b and the coefficients gamma are fitted together to the measurements y, by minimising

    1/2 sum_i w_i (y_i - h_i)^2                                                    (40), (61)
      + alpha sum_{j,k} g_jk rho(x_j - x_k)
      + eta sum_{j,k} g_jk [b_j != b_k]
      + beta sum_j (max(x_j - T, 0) (1 - b_j) + max(T - x_j, 0) b_j)

The weights w are those of (35). The sums over {j,k} are over neighbouring pixels, with weights g_jk by inverse
distance, and rho is the q-GGMRF potential (37). The last term ties each label to the side of the threshold T on which
its pixel lies. Steps on gamma, x and b alternate. docs/papers.md lists the departures from the paper.
"""

import numpy as np

from jbhc import physics
from jbhc._methods._shared.customisation import Customisation
from jbhc._methods._shared.flattening import flattened_fbp
from jbhc._methods._shared.linearisation import matching_scale
from jbhc._methods._shared.statistics import statistical_weights, stiffness
from jbhc._methods._shared.two_materials import (
    NOTHING_DENSE,
    TOLERANCE,
    corrected_projections,
    diagonally_scaled_step,
    find_two_materials,
    neighbour_prior,
)
from jbhc._methods.base import Job, Outcome
from jbhc._radon.projectors.direct import DirectRadon
from jbhc._util.errors import InputError
from jbhc.models import TwoMaterialPolynomial, free_powers
from jbhc.objective import LabelPrior, NonNegative, Prediction, ThresholdCoupling, Unknowns, WeightedLeastSquares
from jbhc.solvers import BarrierNewton, FlipLabels, Solution, Step
from jbhc.solvers.nonsmooth.coordinate_descent import CoordinateDescent

# eta, in units of beta T. It is a chosen value, where the paper tunes by data set. At 0.1, a lone pixel keeps a label
# unlike all its neighbours' if it lies more than about 0.1 T beyond the threshold.
_LABEL_PRIOR_WEIGHT = 0.1

_LABEL_STEP_EVERY = 5  # iterations; a chosen value, since labels settle long before the image does


def mbir_bhc(
    job: Job,
    custom: Customisation,
    *,
    order: int = 2,
    precorrected: bool = False,
    spectrum: physics.Spectrum | None = None,
    threshold: float | None = None,
    strength: float = 1.0,
    label_strength: float = 1.0,
    coupling_strength: float = 1.0,
    electronic_noise: float = 0.0,
    solver: str = "fast",
) -> Outcome:
    """Estimate the image, the labels of a light and a dense material, and the polynomial together.

    Args:
        job: The scan and its grid.
        custom: The user's own terms, model, operator and steps, and the limits of the solve.
        order: The polynomial's order, 2 or 3.
        precorrected: Whether the data are already linear in the light material, as in (32).
        spectrum: If given, raw data are first precorrected for water under this spectrum.
        threshold: T, in 1/mm; found from the image by default.
        strength: A factor on alpha, which smooths the image. Like eta and beta, alpha is chosen from the data.
        label_strength: A factor on eta, which smooths the labels.
        coupling_strength: A factor on beta, which ties the labels to the threshold.
        electronic_noise: The standard deviation of the detector's own noise in photons, for the weights (35).
        solver: "fast" to move all pixels at once, or "icd" for the paper's iterative coordinate descent.

    Returns:
        The image, the labels and the polynomial. `details` gives T as "threshold_per_mm", and the factor from the
        polynomial's units to the image's as "image_over_model_scale".
    """
    if order not in (2, 3) or solver not in ("fast", "icd") or (precorrected and spectrum):
        raise InputError("mbir-bhc takes order 2 or 3, solver fast or icd, and a spectrum only for raw data.")
    weights = statistical_weights(job.scan, electronic_noise)  # (35), from the counts before any precorrection
    if spectrum:
        precorrection = physics.water_precorrection(spectrum, job.measured.max())
        job = job.with_sinogram(precorrection(job.measured))
        precorrected = True
    materials = find_two_materials(job, threshold)
    threshold = materials.threshold

    prior = neighbour_prior(job, weights, materials.light_level, strength)
    beta = stiffness(job, weights) * threshold  # the data term's gradient at a pixel that is wrong by T
    terms = [  # (40)
        WeightedLeastSquares(job.measured, weights),  # (34)
        prior,  # (37)
        LabelPrior(label_strength * _LABEL_PRIOR_WEIGHT * beta * threshold),  # (39)
        ThresholdCoupling(coupling_strength * beta, threshold),  # (38)
        NonNegative(),
    ]

    # The paper starts from the plain FBP. But grey levels and coefficients trade against each other along a valley in
    # which alternation hardly moves, so where it starts decides where it ends.
    start = Unknowns(
        image=np.maximum(flattened_fbp(job, materials, precorrected), 0),
        model=_linear_polynomial(order, precorrected) if custom.model is None else custom.model,
        labels=job.plain > threshold,  # (57)
    )

    steps: dict[str, Step] = {"model": BarrierNewton("model")}  # one Newton step on a quadratic is (42)
    if solver == "icd":
        radon = DirectRadon(job.scan.geometry, job.grid)
        objective = custom.objective(radon, terms)
        steps["image"] = CoordinateDescent(radon.reach())  # (47) for the pixels and (58) for their labels
    else:
        objective = custom.objective(job.radon, terms)
        steps["image"] = diagonally_scaled_step(job, weights, prior)
        steps["labels"] = FlipLabels(every=_LABEL_STEP_EVERY)  # (58), for many labels at once
    solution = custom.solve(job, objective, start, steps, tolerance=TOLERANCE)

    prediction = objective.predict(solution.unknowns)
    return _outcome(job, solution, prediction, threshold=threshold, precorrected=precorrected)


def _linear_polynomial(order: int, precorrected: bool) -> TwoMaterialPolynomial:
    """h with every free coefficient at 0: a beam that does not harden."""
    powers = free_powers(order, precorrected)
    return TwoMaterialPolynomial(np.zeros(len(powers), np.float32), powers)


def _outcome(job: Job, solution: Solution, prediction: Prediction, *, threshold: float, precorrected: bool) -> Outcome:
    """Precorrected data fix the scale by their light material. Raw data take the matching scale, as in `mac`."""
    corrected = corrected_projections(job, prediction)
    scale = 1.0 if precorrected else matching_scale(corrected, job.measured)
    return Outcome(
        image=np.asarray(prediction.image) * scale,
        corrected=corrected * scale,
        model=prediction.model,
        extra=prediction.extra,
        labels=np.asarray(prediction.labels, np.int8),
        status=solution.status,
        warnings=[] if np.any(prediction.labels) else [NOTHING_DENSE],
        details={"threshold_per_mm": threshold, "image_over_model_scale": scale},
        history=solution.history,
    )
