"""`mac`: Gu and Dogandzic, "Beam hardening correction via mass attenuation discretization", 2013."""

from jbhc._methods._shared.customisation import Customisation
from jbhc._methods._shared.mac_family import anchor, estimate, monochromatic_start, negativity_weight, outcome
from jbhc._methods.base import Job, Outcome
from jbhc.objective import LeastSquares, NegativityPenalty, Unknowns
from jbhc.objective.term import TermLike
from jbhc.solvers import ConjugateGradient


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
