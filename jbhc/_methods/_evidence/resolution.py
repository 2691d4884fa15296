"""The reduced scans on which blind corrections are fitted and judged. Their sizes bound the time and the memory."""

from dataclasses import replace

from jbhc._methods.base import Job
from jbhc._radon.coverage import coverage

# The most columns and views, for a plane and for a volume.
_COARSE = (200, 180), (50, 80)
_WORKING = (512, 750), (100, 160)
_FINE = (1024, 1500), (256, 400)

# Projecting an FBP again amplifies the aliasing of its views, unless there is a direction for about every two columns.
_COLUMNS_A_DIRECTION, _LEAST_COLUMNS = 2.1, 64


def _reduced(job: Job, sizes: tuple[tuple[int, int], tuple[int, int]]) -> Job:
    geometry = job.survey.scan.geometry
    columns, views = sizes[job.scan.geometry.rows > 1]
    directions = min(geometry.views, views) * 180 / coverage(geometry.angles_deg, 360).span
    columns = min(columns, max(_LEAST_COLUMNS, int(_COLUMNS_A_DIRECTION * directions)))
    return replace(job.survey.reduced(columns, views), window="ramp")


def working_job(job: Job) -> Job:
    """All of the part, small enough to be reconstructed many times."""
    return _reduced(job, _WORKING)


def fine_job(job: Job) -> Job:
    """All of the part, as finely as it is ever held in memory."""
    return _reduced(job, _FINE)


def coarse_job(working: Job) -> Job:
    """Small enough for a Jacobian."""
    return working.reduced(*_COARSE[working.scan.geometry.rows > 1])
