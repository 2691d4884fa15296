"""Figures before and after a correction, with no truth at hand."""

import numpy as np
from scipy import ndimage

from jbhc import metrics
from jbhc.arrays import HostImage, HostSinogram
from jbhc.grid import Grid
from jbhc.methods.job import Job
from jbhc.prepare.reduction import richest_plane
from jbhc.result import Outcome


def shown_slice(image: HostImage) -> int | None:
    """The middle slice of a volume, unless another holds much more; None for a plane."""
    if image.ndim == 2:
        return None
    mass = image.sum((1, 2))
    return len(image) // 2 if mass[len(image) // 2] > mass.max() / 2 else int(mass.argmax())


def _residual(job: Job, image: HostImage, sinogram: HostSinogram) -> HostSinogram:
    """In one plane. A cropped image cannot explain its projections, so then the whole field is used."""
    if image.ndim == 3 or job.grid.radius < 0.8 * job.scan.geometry.field_radius:
        plane = Job(richest_plane(job.scan.changed(sinogram=sinogram)), Grid(job.grid.size, job.grid.pixel_size))
        job = plane.reduced(1024, len(sinogram))
        image, sinogram = job.plain, job.measured
    return sinogram - np.asarray(job.radon(image))


def assess(job: Job, outcome: Outcome) -> tuple[dict[str, dict[str, float]], dict[str, HostSinogram]]:
    """The figures and residuals of `Result`. Both images are measured in the regions of the corrected one."""
    index = shown_slice(outcome.image)
    main, solid = metrics.regions(outcome.image if index is None else outcome.image[index])
    figures, residuals = {}, {}
    for stage, image, sinogram in (("before", job.plain, job.measured), ("after", outcome.image, outcome.corrected)):
        plane, residual = image if index is None else image[index], _residual(job, image, sinogram)
        smooth = ndimage.gaussian_filter1d(residual, max(1, residual.shape[-1] / 100))
        inconsistency = float(100 * np.sqrt(np.mean(smooth**2) / np.mean(sinogram**2)))
        residuals[stage], figures[stage] = (
            residual,
            {**metrics.figures(plane, main, solid), "inconsistency": inconsistency},
        )
    return figures, residuals
