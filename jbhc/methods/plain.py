"""`fbp`: no correction."""

from jbhc.methods.job import Job
from jbhc.result import Outcome


def plain(job: Job) -> Outcome:
    """Filtered back-projection of the measurements as they are."""
    return Outcome(corrected=job.scan.frames)
