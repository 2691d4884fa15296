"""`mac`: Gu and Dogandzic, "Beam hardening correction via mass attenuation discretization", 2013."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jbhc.errors import InputError
from jbhc.geometry import Geometry
from jbhc.grid import Grid
from jbhc.methods.customisation import Customisation
from jbhc.methods.job import Job
from jbhc.methods.linearisation import linearise
from jbhc.models import HatSpectrum, MassAttenuation, geometric_grid, refine
from jbhc.objective import LeastSquares, LogBarrier, NegativityPenalty, ScaleAnchor, Unknowns
from jbhc.objective.term import TermLike
from jbhc.radon.fast import Radon
from jbhc.result import Outcome
from jbhc.solvers import BarrierNewton, ConjugateGradient, Solution, Step

# (12) would let the noisiest air ray set the cap. Air has been brought to 1, to about this precision.
_CAP = 1.002
_EMPTY_BIN = 1e-5  # the paper starts these at 0, where the barrier is infinite
_BASES = {"lines": MassAttenuation, "hats": HatSpectrum}


def monochromatic_start(custom: Customisation, bins: int, basis: str) -> Any:
    """Nearly all of the beam in the bin of attenuation 1, which makes the model nearly linear."""
    if bins < 3 or basis not in _BASES:
        raise InputError(f"A spectrum has 3 bins or more, and its basis is {' or '.join(_BASES)}.")
    grid = geometric_grid(bins).astype(np.float32)
    spectrum = np.where(grid == 1, 1 - bins * _EMPTY_BIN, _EMPTY_BIN).astype(np.float32)
    return _BASES[basis](spectrum, grid) if custom.model is None else custom.model


def negativity_weight(geometry: Geometry, grid: Grid) -> float:
    """The paper's nu = 1, carried from its own scale to any other.

    It had 180 views of 1024 pixels and a unit of 0.008 a pixel. The data term's stiffness grows with
    views x size x pixel_size^2, and the penalty keeps its ratio to that.
    """
    return geometry.views * grid.size * grid.pixel_size**2 / (180 * 1024 * 0.008**2)


def anchor(job: Job, weight: float = 1.0) -> ScaleAnchor:
    """Holds the curve at the typical measurement, as firmly as would that many more rays of this weight."""
    shadow = np.maximum(job.measured, 0)
    return ScaleAnchor(weight * shadow.size, float(np.sum(shadow**2) / shadow.sum()))


def estimate(
    job: Job,
    custom: Customisation,
    terms: Sequence[TermLike],
    start: Unknowns,
    image_step: Step,
    tolerance: float,
    refinements: int = 0,
    barrier: float = 1.0,
) -> Solution:
    """Alternate a step on the image with (17), the barrier Newton step on the spectrum."""
    spectral = hasattr(start.model, "spectrum")
    if refinements and type(start.model) not in _BASES.values():
        raise InputError("Only a MassAttenuation or HatSpectrum model has a grid to refine.")
    radon = Radon(job.scan.geometry, job.grid, mask=True)
    objective = custom.objective(radon, [*terms, LogBarrier(barrier, _CAP)] if spectral else terms)
    steps = {"image": image_step, "model": BarrierNewton("model.spectrum" if spectral else "model")}
    solution = custom.solve(objective, start, steps, tolerance, job)
    for _ in range(refinements):
        finer = refine(solution.unknowns.model, float(objective.project(solution.unknowns).max()))
        solution = solution.followed_by(
            custom.solve(objective, Unknowns(solution.unknowns.image, finer), steps, tolerance, job)
        )
    return solution


def outcome(job: Job, solution: Solution, **details: Any) -> Outcome:
    curve, model, scale = linearise(solution.unknowns.model, job.measured)
    return Outcome(
        image=np.asarray(solution.unknowns.image) * job.grid.disc() * scale,
        corrected=curve(job.measured),
        model=model,
        curve=curve,
        status=solution.status,
        details=details,
        history=solution.history,
    )


def mac(
    job: Job,
    custom: Customisation,
    *,
    bins: int = 17,
    basis: str = "lines",
    refinements: int = 0,
    negativity: float = 1.0,
) -> Outcome:
    """Estimate the image and the mass-attenuation spectrum together, from the data's consistency alone.

    It stops once the barrier is spent and the objective falls by less than 0.2% an iteration. The data are
    then fitted as well as the model can, and with no prior more iterations only fit the noise.

    Args:
        bins: J, over a ratio of 1000.
        basis: "lines" as in the paper, or "hats" for a continuous spectrum.
        refinements: How often to narrow the grid to the estimated spectrum and solve on.
        negativity: A factor on the paper's nu.
    """
    terms: list[TermLike] = [
        LeastSquares(job.measured),
        NegativityPenalty(negativity * negativity_weight(job.scan.geometry, job.grid)),
    ]  # (15a)
    terms += [anchor(job)] if custom.terms else []
    start = Unknowns(job.plain * job.grid.disc(), monochromatic_start(custom, bins, basis))
    return outcome(job, estimate(job, custom, terms, start, ConjugateGradient("image"), 2e-3, refinements))  # (16)
