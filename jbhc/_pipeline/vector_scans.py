"""What the pipeline does differently for a scan with vectors for each view."""

from dataclasses import replace

from jbhc._core.scan import Scan
from jbhc._core.vectors import VectorGeometry
from jbhc._methods.base import Job
from jbhc._pipeline.catalogue import METHODS, Method
from jbhc._radon.fbp.reconstruction import on_circle
from jbhc._util.errors import InputError


def check_geometry_suits(method: Method, scan: Scan) -> None:
    """Only a method that solves for the image can follow any rays. The others end in FBP."""
    if isinstance(scan.geometry, VectorGeometry) and not method.model_based:
        iterative = ", ".join(name for name, record in METHODS.items() if record.model_based)
        raise InputError(
            f"The method {method.name} rests on FBP, which needs a circular Geometry. "
            f"With a VectorGeometry use one of {iterative}."
        )


def for_assessment(job: Job, corrected: Scan) -> tuple[Job, Scan]:
    """Both on the nearest circle, since the metrics and the checks of a result compare it with FBP."""
    if not isinstance(job.scan.geometry, VectorGeometry):
        return job, corrected
    scan = on_circle(job.scan)
    return replace(job, scan=scan), scan if corrected is job.scan else on_circle(corrected)
