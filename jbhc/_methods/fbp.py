"""`fbp`: no correction."""

from jbhc._methods.base import Job, Outcome


def fbp(job: Job) -> Outcome:
    """Filtered back-projection of the measurements as they are."""
    return Outcome(corrected=job.scan.frames)
