"""`fbp`: no correction."""

from jbhc._methods.base import Job, Outcome


def fbp(job: Job) -> Outcome:
    """Filtered back-projection of the measurements as they are. It has no options.

    Args:
        job: The scan and its grid.

    Returns:
        The measured projections. As with any outcome that has no image, the pipeline reconstructs them.
    """
    return Outcome(corrected=job.scan.frames, status="converged")
