"""`mac`: Gu and Dogandzic, "Beam hardening correction via mass attenuation discretization", 2013.

The part is of one unknown material, and the spectrum is unknown too. The beam is split into J bins by the
attenuation mu_j that it meets, on the fixed geometric grid (8), and I_j is its share in bin j. With Phi the Radon
transform, an image alpha then predicts the log attenuation

    f = -ln sum_j I_j exp(-mu_j Phi alpha)                                     (5b), (14a)

The image and the spectrum are fitted together to the measured log attenuation z, by minimising

    1/2 |z - f|^2  +  nu/2 |max(-alpha, 0)|^2  +  t eta(I)                     (15a)

    eta(I) = -sum_j ln I_j - ln(I_max - sum_j I_j)                             (15b)

The second term discourages negative pixels. The barrier eta keeps every bin positive and the whole beam below
I_max, and its weight t is lowered as the fit settles. A conjugate-gradient step on the image (16) alternates with a
Newton step on the spectrum (17). docs/papers.md lists the departures from the paper.
"""

from jbhc._methods._shared.customisation import Customisation
from jbhc._methods._shared.mac_family import (
    linearised_outcome,
    negativity_weight,
    scale_anchor,
    solve_and_refine,
    spectrum_barrier,
    spectrum_step,
    starting_model,
)
from jbhc._methods.base import Job, Outcome
from jbhc.objective import LeastSquares, NegativityPenalty, Unknowns
from jbhc.objective.term import TermLike
from jbhc.solvers import ConjugateGradient

_FIRST_BARRIER_WEIGHT = 1.0  # the paper lowers t from 1 (section 3.1)

# The solve ends once t is spent and the objective falls by less than this share an iteration. It is a chosen value,
# where the paper runs 10,000 iterations: with no prior, those that follow only fit the noise.
_TOLERANCE = 2e-3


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

    Args:
        job: The scan and its grid.
        custom: The user's own terms, model, operator and steps, and the limits of the solve.
        bins: J, at least 3. The grid spans a ratio of 1000, and the paper has 17 bins.
        basis: "lines" for discrete attenuations as in the paper, or "hats" for a continuous spectrum.
        refinements: How many times to narrow the grid to the estimated spectrum and solve again.
        negativity: A factor on nu, which is the paper's nu = 1 converted to this scan's units.

    Returns:
        The image, the fitted model, and the curve that inverts it. The data leave the image's scale free (9), so
        it is chosen to bring the corrected projections closest to the measured ones.
    """
    model = starting_model(custom, bins, basis)  # a monochromatic beam
    start = Unknowns(image=job.plain * job.grid.disc(), model=model)  # the FBP, in the paper's circular mask

    nu = negativity * negativity_weight(job.scan.geometry, job.grid)
    terms: list[TermLike] = [LeastSquares(job.measured), NegativityPenalty(nu)]  # (15a)
    if custom.terms:  # a free scale would let the image shrink to dodge the user's penalties
        terms.append(scale_anchor(job))
    terms += spectrum_barrier(model, _FIRST_BARRIER_WEIGHT)  # (15b)

    steps = {
        "image": ConjugateGradient("image"),  # (16)
        "model": spectrum_step(model),  # (17)
    }
    solution = solve_and_refine(job, custom, terms, start, steps, tolerance=_TOLERANCE, refinements=refinements)
    return linearised_outcome(job, custom, solution)
