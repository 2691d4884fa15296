"""`mbir-bhc` and its baseline `mbir`: Jin, Bouman and Sauer, "A model-based image reconstruction algorithm
with simultaneous beam hardening correction for X-ray CT", 2015."""

import numpy as np

from jbhc import physics
from jbhc._methods._shared.customisation import Customisation
from jbhc._methods._shared.linearisation import matching_scale
from jbhc._methods._shared.statistics import statistical_weights, stiffness
from jbhc._methods._shared.two_materials import NOTHING_DENSE, light_and_threshold
from jbhc._methods.base import Job, Outcome
from jbhc._methods.ebhc import flattest, template_projections
from jbhc._methods.mbir import TOLERANCE, all_pixels_at_once, neighbour_prior
from jbhc._radon.direct import DirectRadon
from jbhc._util.arrays import HostImage
from jbhc._util.errors import InputError
from jbhc.models import TwoMaterialPolynomial, free_powers
from jbhc.objective import LabelPrior, NonNegative, ThresholdCoupling, Unknowns, WeightedLeastSquares
from jbhc.solvers import BarrierNewton, FlipLabels, Step
from jbhc.solvers.coordinate_descent import CoordinateDescent


def _flat_start(job: Job, light: float, threshold: float, precorrected: bool) -> HostImage:
    """The FBP, with its streaks and cupping taken out as `ebhc` would.

    The paper starts from the FBP itself. But grey levels and coefficients trade against each other along a
    valley in which alternation hardly moves, so where it starts decides where it ends.
    """
    p0, p1 = template_projections(job, light, threshold)
    images = job.reconstruct(np.array([p0 * p1, p1**2]))
    dimming = np.zeros(2)
    if not precorrected:  # the square of the whole, less what would only change the scale
        square = job.reconstruct(p0**2)
        dimming = np.r_[dimming, np.vdot(square, job.plain) / np.vdot(job.plain, job.plain)]
        images = np.array([*images, square - dimming[-1] * job.plain])
    coefficients = np.asarray(flattest(job, threshold, images).unknowns)
    start = ((job.plain + np.tensordot(coefficients, images, 1)) / (1 - coefficients @ dimming)).astype(np.float32)
    # Undoing hardening brightens an image, within reason. Anything else means too few flat pixels to judge by.
    gain = np.quantile(start, 0.99) / np.quantile(job.plain, 0.99)
    return start if 0.9 < gain < (1.8 if precorrected else 3) else job.plain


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
        order: Of the polynomial, 2 or 3.
        precorrected: The data are already linear in the light material.
        spectrum: Precorrect raw data for water with this spectrum first.
        threshold: T, in 1/mm; found from the image by default.
        strength, label_strength, coupling_strength: Factors on the alpha, eta and beta chosen from the data.
        electronic_noise: Its standard deviation in photons, for the weights (35).
        solver: "fast", or "icd" for the paper's coordinate descent.
    """
    if order not in (2, 3) or solver not in ("fast", "icd") or (precorrected and spectrum):
        raise InputError("mbir-bhc takes order 2 or 3, solver fast or icd, and a spectrum only for raw data.")
    weights = statistical_weights(job.scan, electronic_noise)
    if spectrum:
        job, precorrected = (
            job.with_sinogram(physics.water_precorrection(spectrum, job.measured.max())(job.measured)),
            True,
        )
    light, threshold = light_and_threshold(job, threshold)
    prior, beta = neighbour_prior(job, weights, light, strength), stiffness(job, weights) * threshold
    terms = [  # (40)
        WeightedLeastSquares(job.measured, weights),
        prior,
        LabelPrior(label_strength * 0.1 * beta * threshold),
        ThresholdCoupling(coupling_strength * beta, threshold),
        NonNegative(),
    ]
    powers = free_powers(order, precorrected)
    model = TwoMaterialPolynomial(np.zeros(len(powers), np.float32), powers) if custom.model is None else custom.model
    start = Unknowns(
        np.maximum(_flat_start(job, light, threshold, precorrected), 0), model, job.plain > threshold
    )  # (57)
    steps: dict[str, Step] = {"model": BarrierNewton("model")}  # one Newton step on a quadratic is (42)
    if solver == "icd":
        radon = DirectRadon(job.scan.geometry, job.grid)
        objective, steps["image"] = custom.objective(radon, terms), CoordinateDescent(radon.reach())
    else:
        objective = custom.objective(job.radon, terms)
        steps |= {"image": all_pixels_at_once(job, weights, prior), "labels": FlipLabels(every=5)}
    solution = custom.solve(objective, start, steps, TOLERANCE, job)

    found = objective.predict(solution.unknowns)
    corrected = np.asarray(job.measured + found.line_integrals - found.sinogram)
    # Precorrected data fix the scale by their light material. Raw data follow the rule for blind methods.
    scale = 1.0 if precorrected else matching_scale(corrected, job.measured)
    return Outcome(
        image=np.asarray(found.image) * scale,
        corrected=corrected * scale,
        model=found.model,
        labels=np.asarray(found.labels, np.int8),
        status=solution.status,
        warnings=[] if np.any(found.labels) else [NOTHING_DENSE],
        details={"threshold_per_mm": threshold, "image_over_model_scale": scale},
        history=solution.history,
    )
