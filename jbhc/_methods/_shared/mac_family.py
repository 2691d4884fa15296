"""What the four `mac` methods share: the start, the alternation with the spectrum, and the outcome."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid
from jbhc._methods._shared.customisation import Customisation
from jbhc._methods._shared.linearisation import linearise
from jbhc._methods.base import Job, Outcome
from jbhc._radon.fast import Radon
from jbhc._util.errors import InputError
from jbhc.models import HatSpectrum, MassAttenuation, geometric_grid, refine
from jbhc.objective import LogBarrier, ScaleAnchor, Unknowns
from jbhc.objective.term import TermLike
from jbhc.solvers import BarrierNewton, Solution, Step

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
