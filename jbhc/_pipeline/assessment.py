"""Metrics of one slice before and after a correction, with no truth at hand."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jbhc import metrics
from jbhc._core.grid import Grid
from jbhc._core.scan import Scan
from jbhc._methods._evidence.weighing import alternate_views, noise_alone
from jbhc._methods.base import Job
from jbhc._radon.fbp.reconstruction import reconstruct
from jbhc._util.arrays import NumpyImage, NumpyMask, NumpySinogram
from jbhc.prepare.reduction import by_row, reduced, richest_row, row_scan

# The most that a residual has. It is smooth, and the report shows it no larger.
RESIDUAL_COLUMNS = 600
_RESIDUAL_VIEWS = 401

_SMOOTHINGS_ACROSS = 100  # a residual is blurred by 1% of the detector, which takes out noise and leaves hardening
_NEARLY_WHOLE = 0.8  # of the field's radius; a smaller image is a crop, and cannot explain its projections


class Assessment(NamedTuple):
    """Each dictionary has the keys "before" and "after". `Result` says what they hold.

    `noise` is a draw of the noise in the plane after, if that was asked for.
    """

    shown_slice: int | None
    planes: dict[str, NumpyImage]
    regions: tuple[NumpyMask, NumpyMask]
    metrics: dict[str, dict[str, float]]
    residuals: dict[str, NumpySinogram]
    noise: NumpyImage | None


class _Reprojection(NamedTuple):
    """One plane's projections y, and their residual y - A x against its image x."""

    sinogram: NumpySinogram
    residual: NumpySinogram

    @classmethod
    def of(cls, job: Job, scan: Scan, image: NumpyImage) -> "_Reprojection":
        return cls(scan.sinogram, scan.sinogram - np.asarray(job.radon(image)))

    @classmethod
    def of_fbp(cls, job: Job, scan: Scan) -> "_Reprojection":
        return cls.of(job, scan, job.reconstruct(scan.sinogram))

    def inconsistency(self) -> float:
        """100 |blur(y - A x)| / |y|: the part of the projections that no image has, in per cent."""
        blur = max(1, self.sinogram.shape[-1] / _SMOOTHINGS_ACROSS)
        smooth = ndimage.gaussian_filter1d(self.residual, blur)
        return float(100 * np.sqrt(np.mean(smooth**2) / (np.mean(self.sinogram**2) + 1e-30)))


class Baseline(NamedTuple):
    """The measured scan's richest row at a reduced size, against that row's own FBP. No method changes it."""

    row_job: Job
    reprojection: _Reprojection

    @classmethod
    def of(cls, job: Job) -> "Baseline":
        row = _row_of(job.scan, job.scan)
        row_job = replace(job, scan=row).reduced(RESIDUAL_COLUMNS, _RESIDUAL_VIEWS)
        return cls(row_job, _Reprojection.of_fbp(row_job, row))


def assess(
    job: Job, corrected: Scan, solved: NumpyImage | None, baseline: Baseline | None = None, with_noise: bool = False
) -> Assessment:
    """Compare plain FBP with the `solved` image, or else with the FBP of the `corrected` scan.

    Both are measured in the regions of the corrected image. The job's `baseline` is worked out here unless it is given.
    """
    shown_slice = None if job.grid.slices is None else _shown_slice(job.scan, job.grid)
    noise = None
    if with_noise:
        after, noise = plane_and_noise(job, corrected, shown_slice)
    elif solved is None:
        after = fbp_plane(job, corrected, shown_slice)
    if solved is not None:
        after = solved if shown_slice is None else solved[shown_slice]
    if not np.isfinite(after if solved is None else solved).all():
        raise FloatingPointError("The method gave an image that is not finite.")
    planes = {"before": fbp_plane(job, job.scan, shown_slice), "after": after}
    scans = {"before": job.scan, "after": corrected}

    covers_field = job.grid.radius >= _NEARLY_WHOLE * job.scan.geometry.field_radius
    with ThreadPoolExecutor(2) as pool:  # SciPy's filters run beside each other, and beside JAX
        regions = pool.submit(metrics.regions, after)
        in_image = pool.map(lambda plane: metrics.figures(plane, *regions.result()), planes.values())
        if solved is not None and shown_slice is None and covers_field:
            reprojections = {stage: _Reprojection.of(job, scans[stage], planes[stage]) for stage in planes}
        else:
            row_job, before = baseline or Baseline.of(job)
            reprojections = {"before": before, "after": _Reprojection.of_fbp(row_job, _row_of(corrected, job.scan))}

    all_metrics = {
        stage: {**values, "inconsistency": reprojections[stage].inconsistency()}
        for stage, values in zip(planes, in_image, strict=True)
    }
    residuals = {stage: reprojection.residual for stage, reprojection in reprojections.items()}
    return Assessment(shown_slice, planes, regions.result(), all_metrics, residuals, noise)


def _shown_slice(scan: Scan, grid: Grid) -> int:
    """The middle slice of a volume, unless another holds over twice as much matter."""
    geometry = scan.geometry
    matter_by_row = by_row(scan, scan.sample.mean((0, 2)))
    row_of_slice = geometry.mid_row - grid.z() / geometry.axis_pitch
    matter = np.interp(row_of_slice, np.arange(geometry.rows), matter_by_row, left=0, right=0)
    middle = len(matter) // 2
    return middle if matter[middle] >= matter.max() / 2 else int(matter.argmax())


def fbp_plane(job: Job, scan: Scan, index: int | None) -> NumpyImage:
    """The slice `index` of a scan's FBP on the job's grid; None for a plane."""
    if index is not None:
        return reconstruct(scan, job.grid.cut(slice(index, index + 1)), job.window)[0]
    if scan.frames is job.scan.frames:
        return job.plain
    return reconstruct(scan, job.grid, job.window)


def plane_and_noise(job: Job, scan: Scan, index: int | None) -> tuple[NumpyImage, NumpyImage]:
    """As `fbp_plane`, with a draw of its noise. A volume's rays are dear to correct, so each is read once."""
    if index is None:
        return fbp_plane(job, scan, index), fbp_plane(job, noise_alone(scan), index)
    even, odd = (fbp_plane(job, half, index) for half in alternate_views(scan))
    return even + odd, even - odd


def _row_of(scan: Scan, measured: Scan) -> Scan:
    """At a reduced size, the row of `scan` that is the richest in the `measured` one."""
    small = reduced(scan, RESIDUAL_COLUMNS, _RESIDUAL_VIEWS)
    fine = measured.geometry
    coarse = small.geometry
    row = coarse.mid_row + (richest_row(measured) - fine.mid_row) * fine.detector_pitch / coarse.detector_pitch
    return row_scan(small, row)
