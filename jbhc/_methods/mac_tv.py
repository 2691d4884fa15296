"""`mac-tv`: `mac` with total variation, for few views or a narrow range of angles.

In the symbols of `mac`, it minimises

    D(z, f)  +  lambda sum_pixels (sqrt(|grad alpha|^2 + s^2) - s)  +  nu/2 |max(-alpha, 0)|^2  +  t eta(I)

D is the data term, with an anchor that fixes the image's scale, and s is 1% of the material's grey level. Gu and
Dogandzic (2013) propose such a penalty in their conclusion; its form and weights are jbhc's.
"""

from jbhc._methods._shared.customisation import Customisation
from jbhc._methods._shared.mac_family import data_fidelity, linearised_outcome
from jbhc._methods._shared.mac_priors import coarse_start, fit_with_total_variation
from jbhc._methods.base import Job, Outcome


def mac_tv(
    job: Job,
    custom: Customisation,
    *,
    strength: float = 1.0,
    data: str = "least-squares",
    bins: int = 17,
    basis: str = "lines",
    refinements: int = 0,
) -> Outcome:
    """Estimate the spectrum and a piecewise constant image together.

    Args:
        job: The scan and its grid.
        custom: The user's own terms, model, operator and steps, and the limits of the solve.
        strength: A factor on lambda, which is set to balance the gradient that noise puts on a pixel.
        data: "least-squares", weighted by each ray's noise and the model's error, or "poisson".
        bins: J, the number of attenuations in the spectrum; at least 3.
        basis: "lines" for discrete attenuations, or "hats" for a continuous spectrum.
        refinements: How many times to narrow the grid of attenuations to the estimated spectrum and solve again.

    Returns:
        The image, the fitted model and the curve that inverts it, scaled as in `mac`.
    """
    start = coarse_start(job, custom, bins=bins, basis=basis, strength=strength)
    solution = fit_with_total_variation(
        job, custom, data_fidelity(job, data), start, strength=strength, refinements=refinements
    )
    return linearised_outcome(job, custom, solution)
