"""`mac`: Gu and Dogandzic, "Beam hardening correction via mass attenuation discretization", 2013."""

import numpy as np

from jbhc.errors import InputError
from jbhc.methods.job import Job
from jbhc.methods.linearisation import linearise
from jbhc.models import MassAttenuation, geometric_grid
from jbhc.objective import LeastSquares, LogBarrier, NegativityPenalty, Objective, Unknowns
from jbhc.radon import Radon
from jbhc.result import Outcome
from jbhc.solvers import Alternate, BarrierNewton, ConjugateGradient
from jbhc.solvers.driver import Callback

# (12) would let the noisiest air ray set the cap. Air has been brought to 1, to about this precision.
CAP = 1.002
_EMPTY_BIN = 1e-5  # the paper starts these at 0, where the barrier is infinite


def monochromatic_start(bins: int, span: float = 1e3) -> MassAttenuation:
    """Nearly all of the beam in the bin of attenuation 1, which makes the model nearly linear."""
    if bins < 3:
        raise InputError(f"bins is {bins}; a spectrum needs at least 3.")
    grid = geometric_grid(bins, span)
    return MassAttenuation(np.where(grid == 1, 1 - bins * _EMPTY_BIN, _EMPTY_BIN), grid)


def negativity_weight(job: Job) -> float:
    """The paper's nu = 1, carried from its own scale to any other.

    It had 180 views of 1024 pixels and a unit of 0.008 a pixel. The data term's stiffness grows with
    views x size x pixel_size^2, and the penalty keeps its ratio to that.
    """
    return job.scan.geometry.views * job.grid.size * job.grid.pixel_size**2 / (180 * 1024 * 0.008**2)


def mac(
    job: Job,
    *,
    bins: int = 17,
    negativity: float = 1.0,
    max_iterations: int = 1000,
    tolerance: float = 2e-3,
    callback: Callback | None = None,
) -> Outcome:
    """Estimate the image and the mass-attenuation spectrum together, from the data's consistency alone.

    It stops once the barrier is spent and the objective falls by less than `tolerance` an iteration. The
    data are then fitted as well as the model can, and with no prior more iterations only fit the noise.
    """
    objective = Objective(  # (15)
        Radon(job.scan.geometry, job.grid, mask=True),
        [
            LeastSquares(job.measured),
            NegativityPenalty(negativity * negativity_weight(job)),
            LogBarrier(1.0, CAP),
        ],
    )
    step = Alternate(ConjugateGradient("image"), BarrierNewton("model.spectrum"))  # (16), (17)
    start = Unknowns(job.plain * job.grid.disc(), monochromatic_start(bins))
    solution = job.solve(objective, start, step, max_iterations, tolerance, callback)
    corrected, curve, model, scale = linearise(solution.unknowns.model, job.measured)
    return Outcome(
        image=np.asarray(solution.unknowns.image) * scale,
        corrected=corrected,
        model=model,
        curve=curve,
        status=solution.status,
        history=solution.history,
    )
