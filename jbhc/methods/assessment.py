"""Figures before and after a correction, with no truth at hand."""

import numpy as np

from jbhc import metrics
from jbhc.arrays import HostImage, HostSinogram
from jbhc.methods.job import Job
from jbhc.result import Outcome


def assess(job: Job, outcome: Outcome) -> tuple[dict[str, dict[str, float]], dict[str, HostSinogram]]:
    """The figures and residuals of `Result`. Both images are measured in the regions of the corrected one."""
    region = metrics.body(outcome.image)
    figures, residuals = {}, {}
    stages: dict[str, tuple[HostImage, HostSinogram]] = {
        "before": (job.plain, job.measured),
        "after": (outcome.image, outcome.corrected),
    }
    for stage, (image, sinogram) in stages.items():
        residuals[stage] = sinogram - np.asarray(job.radon(image))
        figures[stage] = {
            "cupping": metrics.cupping(image, region),
            "unevenness": metrics.unevenness(image, region),
            "streaks": metrics.streaks(image, region),
            "inconsistency": float(100 * np.linalg.norm(residuals[stage]) / np.linalg.norm(sinogram)),
        }
    return figures, residuals
