"""`mac-iht`: `mac` by iterative hard thresholding of wavelets, for few views or a narrow range of angles.

In the symbols of `mac`, it minimises

    D(z, f)  +  t eta(I)        subject to |W alpha|_0 <= k and alpha >= 0

D is the data term, with an anchor that fixes the image's scale. W gives the image's wavelet detail coefficients, of
which at most k are not zero. Gu and Dogandzic (2013) propose a hard-thresholding step in their conclusion; the start
and the choice of k are jbhc's.
"""

import numpy as np

from jbhc._methods._shared.customisation import Customisation
from jbhc._methods._shared.mac_family import (
    data_fidelity,
    linearised_outcome,
    solve_and_refine,
    spectrum_barrier,
    spectrum_step,
)
from jbhc._methods._shared.mac_priors import WAVELET_TOLERANCE, coarse_start, fit_with_wavelet_l1
from jbhc._methods.base import Job, Outcome
from jbhc._util.errors import InputError
from jbhc.objective import NonNegative, Wavelet
from jbhc.objective.term import TermLike
from jbhc.objective.wavelets import as_wavelet
from jbhc.solvers import HardThresholding

# The least coefficient that counts towards k, as a share of the material's grey level. It is a chosen value: a lower
# one keeps fainter detail, and more noise.
_SIGNIFICANT = 0.1

# The barrier's first weight t, in units of a typical ray's weight. It is a chosen value, a tenth of the l1 fit's,
# since the spectrum starts already fitted.
_FIRST_BARRIER_WEIGHT = 1e-3


def mac_iht(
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
    """Estimate the spectrum together with an image that has only k wavelet detail coefficients.

    Hard thresholding cannot find a support from a streaky start, so it starts from the estimate of `mac-wavelet`.

    Args:
        job: The scan and its grid.
        custom: The user's own terms, model, operator and steps, and the limits of each solve.
        strength: k is the number of significant coefficients in that estimate, divided by this. It is above 0.
        wavelet: "haar", "db2", or a `Wavelet`.
        data: "least-squares", weighted by each ray's noise and the model's error, or "poisson".
        bins: J, the number of attenuations in the spectrum; at least 3.
        basis: "lines" for discrete attenuations, or "hats" for a continuous spectrum.
        refinements: How many times that estimate narrows the grid of attenuations and solves again.

    Returns:
        The image, the fitted model and the curve that inverts it, scaled as in `mac`. `details` gives k as
        "coefficients_kept".
    """
    if not strength > 0:
        raise InputError("mac-iht needs a strength above 0.")
    transform = as_wavelet(wavelet)
    fidelity = data_fidelity(job, data)
    start = coarse_start(job, custom, bins=bins, basis=basis)
    l1_estimate = fit_with_wavelet_l1(
        job, custom, fidelity, start, strength=1.0, wavelet=transform, refinements=refinements
    ).unknowns

    is_significant = np.abs(transform(l1_estimate.image)) > _SIGNIFICANT * fidelity.material_level
    is_detail = transform.details(job.grid.shape)
    coefficients_kept = round(np.sum(is_significant & is_detail) / strength)

    terms: list[TermLike] = [
        *fidelity.terms,
        NonNegative(),
        *spectrum_barrier(l1_estimate.model, _FIRST_BARRIER_WEIGHT * fidelity.ray_weight),
    ]
    steps = {
        "image": HardThresholding(float(coefficients_kept), transform),
        "model": spectrum_step(l1_estimate.model),
    }
    solution = solve_and_refine(job, custom, terms, l1_estimate, steps, tolerance=WAVELET_TOLERANCE, refinements=0)
    return linearised_outcome(job, custom, solution, coefficients_kept=coefficients_kept)
