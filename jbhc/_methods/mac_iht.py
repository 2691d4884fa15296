"""`mac-iht`: `mac` by iterative hard thresholding of wavelets."""

import numpy as np

from jbhc._methods._shared.customisation import Customisation
from jbhc._methods._shared.mac_family import estimate, outcome
from jbhc._methods._shared.sparse_priors import WAVELET_TOLERANCE, coarse_start, l1_estimate, setting_for
from jbhc._methods.base import Job, Outcome
from jbhc._util.errors import InputError
from jbhc.objective import (
    NonNegative,
    Wavelet,
)
from jbhc.objective.term import TermLike
from jbhc.objective.wavelets import as_wavelet
from jbhc.solvers import HardThresholding

_SIGNIFICANT = 0.1  # the least wavelet coefficient that hard thresholding counts, in that same unit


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
    """`mac` by iterative hard thresholding. Options are those of `mac_wavelet`.

    Hard thresholding cannot find a support from a streaky start, so it starts from the l1 estimate. It keeps
    as many coefficients as are significant there, divided by `strength`.
    """
    if not strength > 0:
        raise InputError("mac-iht needs a strength above 0.")
    transform = as_wavelet(wavelet)
    setting, start = setting_for(job, data), coarse_start(job, custom, 1.0, bins, basis)
    first = l1_estimate(job, custom, setting, start, 1.0, transform, refinements)
    significant = np.abs(transform(first.unknowns.image)) > _SIGNIFICANT * setting.level
    keep = round(np.sum(significant & transform.details(job.grid.shape)) / strength)
    terms: list[TermLike] = [*setting.terms, NonNegative()]
    second = estimate(
        job,
        custom,
        terms,
        first.unknowns,
        HardThresholding(float(keep), transform),
        WAVELET_TOLERANCE,
        0,
        1e-3 * setting.weight,
    )
    return outcome(job, second, coefficients_kept=keep)
