"""What the four `mac` methods share: the starting model, the spectrum's barrier and step, the solve and the outcome.

Numbers in brackets are equations of Gu and Dogandzic (2013), and mac.py defines the symbols.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid
from jbhc._methods._shared.customisation import Customisation
from jbhc._methods._shared.linearisation import linearise
from jbhc._methods._shared.statistics import TINY, open_beam_counts, statistical_weights, stiffness
from jbhc._methods.base import Job, Outcome
from jbhc._radon.projectors.fast import fastest_operator
from jbhc._util.arrays import NumpyImage
from jbhc._util.errors import InputError
from jbhc.models import HatSpectrum, MassAttenuation, geometric_grid, refine
from jbhc.objective import LogBarrier, Poisson, ScaleAnchor, Unknowns, WeightedLeastSquares
from jbhc.objective.term import TermLike
from jbhc.solvers import BarrierNewton, Solution, Step

_BASES = {"lines": MassAttenuation, "hats": HatSpectrum}

# I_max of (11). The paper's choice (12) would let the noisiest air ray set it. Preparation has brought air to a
# transmission of 1, to about this precision.
_LARGEST_OPEN_BEAM = 1.002

# The paper starts all bins but one at 0, where the barrier is infinite. This is a chosen small share.
_EMPTY_BIN = 1e-5

# The experiment in which the paper sets nu = 1. The paper prints only the size. The views are those of the authors'
# poster, quoted second-hand, and the unit is that of their simulation, in g/cm^2 a pixel.
_PAPER_SIZE = 1024
_PAPER_VIEWS = 180
_PAPER_PIXEL_SIZE = 0.008


def starting_model(custom: Customisation, bins: int, basis: str) -> Any:
    """The user's model, or else the paper's start: nearly all of the beam in the bin where mu = 1 (section 3.1).

    That model is nearly linear, so the FBP is the image that goes with it.
    """
    if bins < 3 or basis not in _BASES:
        raise InputError(f"A spectrum has 3 bins or more, and its basis is {' or '.join(_BASES)}.")
    if custom.model is not None:
        return custom.model
    attenuations = geometric_grid(bins).astype(np.float32)
    spectrum = np.where(attenuations == 1, 1 - bins * _EMPTY_BIN, _EMPTY_BIN).astype(np.float32)
    return _BASES[basis](spectrum, attenuations)


def negativity_weight(geometry: Geometry, grid: Grid) -> float:
    """The paper's nu = 1, carried from its own scale to any other.

    The data term's stiffness grows with views x size x pixel_size^2, and the penalty keeps its ratio to that.
    """
    stiffness = geometry.views * grid.size * grid.pixel_size**2
    paper_stiffness = _PAPER_VIEWS * _PAPER_SIZE * _PAPER_PIXEL_SIZE**2
    return stiffness / paper_stiffness


def scale_anchor(job: Job, ray_weight: float = 1.0) -> ScaleAnchor:
    """A term that fixes the scale which a blind model leaves free (9), by holding model(p) = p at a typical p.

    Without it an image can shrink to dodge a prior. The typical p is a mean of the measurements, weighted by
    themselves so that rays through air do not count.

    Args:
        job: The scan and its grid.
        ray_weight: The data term's weight on a typical ray.

    Returns:
        A term that holds as firmly as would the scan's number of rays again, each of that weight.
    """
    attenuation = np.maximum(job.measured, 0)
    typical_attenuation = float(np.sum(attenuation**2) / attenuation.sum())
    return ScaleAnchor(weight=ray_weight * attenuation.size, path=typical_attenuation)


def spectrum_barrier(model: Any, first_weight: float) -> list[TermLike]:
    """t eta(I) of (15), with t starting at `first_weight`. A user's model that has no spectrum gets no term."""
    if not hasattr(model, "spectrum"):
        return []
    return [LogBarrier(weight=first_weight, cap=_LARGEST_OPEN_BEAM)]


def spectrum_step(model: Any) -> Step:
    """The Newton step (17b) on the spectrum, which also lowers t. A user's model that has none is fitted whole."""
    return BarrierNewton("model.spectrum" if hasattr(model, "spectrum") else "model")


def solve_and_refine(
    job: Job,
    custom: Customisation,
    terms: Sequence[TermLike],
    start: Unknowns,
    steps: Mapping[str, Step],
    *,
    tolerance: float,
    refinements: int,
) -> Solution:
    """Minimise the sum of `terms` by alternating `steps`, and again after each refinement of the grid of mu.

    A refinement narrows the grid to the estimated spectrum, as the paper's conclusion proposes.
    """
    if refinements and type(start.model) not in _BASES.values():
        raise InputError("Only a MassAttenuation or HatSpectrum model has a grid to refine.")
    radon = fastest_operator(job.scan.geometry, job.grid, mask=True)
    objective = custom.objective(radon, terms)
    solution = custom.solve(job, objective, start, steps, tolerance=tolerance)
    for _ in range(refinements):
        longest_path = float(objective.project(solution.unknowns).max())
        refined_model = refine(solution.unknowns.model, longest_path)
        restart = Unknowns(solution.unknowns.image, refined_model, extra=solution.unknowns.extra)
        solution = solution.followed_by(custom.solve(job, objective, restart, steps, tolerance=tolerance))
    return solution


def linearised_outcome(job: Job, custom: Customisation, solution: Solution, **details: Any) -> Outcome:
    """The solved image, and the projections that inverting the fitted model gives, both at the matching scale."""
    unknowns = solution.unknowns
    image = np.asarray(custom.image(unknowns)) * job.grid.disc()
    measured = job.measured
    if custom.make_sinogram:  # what it adds to the model is no part of the hardening
        paths = (custom.operator or job.radon)(image)
        measured = measured - np.asarray(custom.make_sinogram(paths, unknowns) - unknowns.model(paths))
    linearised = linearise(unknowns.model, measured, job.measured)
    return Outcome(
        image=image * linearised.scale,
        corrected=linearised.curve(measured),
        model=linearised.model,
        curve=None if custom.make_sinogram else linearised.curve,  # alone it would not repeat this correction
        extra=unknowns.extra,
        status=solution.status,
        details=details,
        history=solution.history,
    )


# The data term of `mac-tv`, `mac-wavelet` and `mac-iht`, and the scales that set their priors' weights.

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


def blurred_fbp(job: Job) -> NumpyImage:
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
