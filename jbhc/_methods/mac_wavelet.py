"""`mac-wavelet`: `mac` with an l1 penalty on wavelets."""

from jbhc._methods._shared.customisation import Customisation
from jbhc._methods._shared.mac_family import outcome
from jbhc._methods._shared.sparse_priors import coarse_start, l1_estimate, setting_for
from jbhc._methods.base import Job, Outcome
from jbhc.objective import (
    Wavelet,
)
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
    """`mac` with an l1 penalty on the "haar" or "db2" `wavelet`. The other options are those of `mac_tv`."""
    setting, start = setting_for(job, data), coarse_start(job, custom, 1.0, bins, basis)
    return outcome(job, l1_estimate(job, custom, setting, start, strength, as_wavelet(wavelet), refinements))
