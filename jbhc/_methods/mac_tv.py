"""`mac-tv`: `mac` with total variation, for few views or a narrow range of angles."""

from jbhc._methods._shared.customisation import Customisation
from jbhc._methods._shared.mac_family import outcome
from jbhc._methods._shared.sparse_priors import coarse_start, setting_for, tv_estimate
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
    """`mac` with smoothed total variation.

    Args:
        strength: A factor on the prior's weight, which is set to balance the pull of the noise.
        data: "least-squares", weighted by each ray's noise and the model's error, or "poisson".
        bins, basis, refinements: As for `mac`.
    """
    start = coarse_start(job, custom, strength, bins, basis)
    return outcome(job, tv_estimate(job, custom, setting_for(job, data), start, strength, refinements))
