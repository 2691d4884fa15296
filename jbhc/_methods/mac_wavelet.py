"""`mac-wavelet`: `mac` with an l1 penalty on wavelets, for few views or a narrow range of angles.

In the symbols of `mac`, it minimises

    D(z, f)  +  lambda |W alpha|_1  +  t eta(I)        subject to alpha >= 0

D is the data term, with an anchor that fixes the image's scale, and W gives the image's wavelet detail coefficients.
Gu and Dogandzic (2013) propose such a penalty in their conclusion; its form and weights are jbhc's.
"""

from jbhc._methods._shared.customisation import Customisation
from jbhc._methods._shared.mac_family import data_fidelity, linearised_outcome
from jbhc._methods._shared.mac_priors import coarse_start, fit_with_wavelet_l1
from jbhc._methods.base import Job, Outcome
from jbhc.objective import Wavelet
from jbhc.objective.wavelets import as_wavelet


def mac_wavelet(
    job: Job,
    custom: Customisation,
    *,
    strength: float = 1.0,
    wavelet: Wavelet | str = "haar",
    data: str = "least-squares",
    bins: int = 17,
    basis: str = "lines",
    refinements: int = 0,
) -> Outcome:
    """Estimate the spectrum together with an image that is sparse in wavelets.

    Args:
        job: The scan and its grid.
        custom: The user's own terms, model, operator and steps, and the limits of the solve.
        strength: A factor on lambda, which is set to balance the gradient that noise puts on a pixel.
        wavelet: "haar", "db2", or a `Wavelet`.
        data: "least-squares", weighted by each ray's noise and the model's error, or "poisson".
        bins: J, the number of attenuations in the spectrum; at least 3.
        basis: "lines" for discrete attenuations, or "hats" for a continuous spectrum.
        refinements: How many times to narrow the grid of attenuations to the estimated spectrum and solve again.

    Returns:
        The image, the fitted model and the curve that inverts it, scaled as in `mac`.
    """
    fidelity = data_fidelity(job, data)
    start = coarse_start(job, custom, bins=bins, basis=basis)
    solution = fit_with_wavelet_l1(
        job, custom, fidelity, start, strength=strength, wavelet=as_wavelet(wavelet), refinements=refinements
    )
    return linearised_outcome(job, custom, solution)
