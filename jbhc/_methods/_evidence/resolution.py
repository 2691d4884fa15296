"""The reduced scans on which blind corrections are fitted and judged. Their sizes bound the time and the memory."""

from dataclasses import replace
from typing import NamedTuple

from jbhc._core.geometry import field_columns
from jbhc._methods.base import Job
from jbhc._radon.coverage import coverage
from jbhc._util.arrays import divide_up


class _Size(NamedTuple):
    columns: int
    views: int


class _Limits(NamedTuple):
    """The most that a reduced scan has. They are chosen so that a plane and a volume take times of one order."""

    plane: _Size
    volume: _Size

    def of(self, job: Job) -> _Size:
        return self.volume if job.scan.geometry.rows > 1 else self.plane


_COARSE = _Limits(plane=_Size(200, 180), volume=_Size(50, 80))
_WORKING = _Limits(plane=_Size(512, 750), volume=_Size(100, 160))
_FINE = _Limits(plane=_Size(1024, 1500), volume=_Size(256, 400))

# Projecting an FBP again amplifies the aliasing of its views, unless there is a direction for about every two columns.
_COLUMNS_PER_DIRECTION = 2.1
_LEAST_COLUMNS = 64  # however few the views; with fewer, little of a part is flat


def _reduced(job: Job, limits: _Limits) -> Job:
    geometry = job.survey.scan.geometry
    most = limits.of(job)
    directions = min(geometry.views, most.views) * 180 / coverage(geometry.angles_deg, 360).span
    resolved_columns = max(_LEAST_COLUMNS, int(_COLUMNS_PER_DIRECTION * directions))
    return replace(job.survey.reduced(min(most.columns, resolved_columns), most.views), window="ramp")


def working_job(job: Job) -> Job:
    """All of the part, small enough to be reconstructed many times."""
    return _reduced(job, _WORKING)


def fine_job(job: Job) -> Job:
    """All of the part, as finely as it is ever held in memory."""
    return _reduced(job, _FINE)


def coarse_job(working: Job) -> Job:
    """Small enough for a Jacobian. A volume keeps two rows or more, since with one it would be a plane."""
    geometry = working.scan.geometry
    columns, views = _COARSE.of(working)
    if geometry.rows > 1:
        columns = max(columns, divide_up(field_columns(geometry), geometry.rows // 2))
    return working.reduced(columns, views)
