"""Figures before and after a correction, with no truth at hand."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from jbhc import metrics
from jbhc._core.grid import Grid
from jbhc._core.scan import Scan
from jbhc._methods.base import Job
from jbhc._radon.reconstruction import reconstruct
from jbhc._segmentation.levels import material_levels
from jbhc._util.arrays import HostImage, HostSinogram
from jbhc.prepare.plausibility import angle_warnings
from jbhc.prepare.reduction import by_row, reduced, richest_row, row_scan

_RESIDUAL_COLUMNS, _RESIDUAL_VIEWS = 600, 401
_WRONG_GEOMETRY = 10.0  # per cent of inconsistency; steel in plastic gives about 4
_OTHER_MATERIAL = 1.5  # a ratio of grey levels


def _shown_slice(scan: Scan, grid: Grid) -> int:
    """The middle slice of a volume, unless another holds much more."""
    geometry, middle = scan.geometry, len(grid.z()) // 2
    rows = geometry.mid_row - grid.z() / geometry.axis_pitch
    mass = np.interp(rows, np.arange(geometry.rows), by_row(scan, scan.sample.mean((0, 2))), left=0, right=0)
    return middle if mass[middle] >= mass.max() / 2 else int(mass.argmax())


def _residuals(
    job: Job, corrected: Scan, planes: dict[str, HostImage] | None
) -> list[tuple[HostSinogram, HostSinogram]]:
    """Before and after: one plane's projections, and what `planes` leave of them, or else what their own FBP does."""
    sinograms, images = [job.scan, corrected], list((planes or {}).values())
    if not planes:
        small = [reduced(scan, _RESIDUAL_COLUMNS, _RESIDUAL_VIEWS) for scan in sinograms]
        fine, coarse = job.scan.geometry, small[0].geometry
        row = coarse.mid_row + (richest_row(job.scan) - fine.mid_row) * fine.detector_pitch / coarse.detector_pitch
        sinograms = [row_scan(scan, row) for scan in small]
        job = replace(job, scan=sinograms[0]).reduced(_RESIDUAL_COLUMNS, _RESIDUAL_VIEWS)
        images = [job.reconstruct(scan.sinogram) for scan in sinograms]
    return [
        (scan.sinogram, scan.sinogram - np.asarray(job.radon(image)))
        for scan, image in zip(sinograms, images, strict=True)
    ]


def assess(job: Job, corrected: Scan, solved: HostImage | None) -> dict[str, Any]:
    """The fields of `Result` that compare before and after. Both are measured in the corrected image's regions."""
    grid = job.grid
    index = None if grid.slices is None else _shown_slice(job.scan, grid)

    def plane_of(scan: Scan) -> HostImage:
        if index is None:
            return job.plain if scan.frames is job.scan.frames else reconstruct(scan, grid, job.window)
        return reconstruct(scan, grid.cut(slice(index, index + 1)), job.window)[0]

    after = plane_of(corrected) if solved is None else solved if index is None else solved[index]
    planes = {"before": plane_of(job.scan), "after": after}
    if not np.isfinite(after if solved is None else solved).all():
        raise FloatingPointError("The method gave an image that is not finite.")
    # A solved image is judged itself, unless it is cropped and so cannot explain its projections.
    own = solved is not None and index is None and grid.radius >= 0.8 * job.scan.geometry.field_radius
    figures, residuals = {}, {}
    with ThreadPoolExecutor(2) as pool:  # SciPy's filters run beside each other, and beside JAX
        regions = pool.submit(metrics.regions, after)
        measured = pool.map(lambda plane: metrics.figures(plane, *regions.result()), planes.values())
        left = _residuals(job, corrected, planes if own else None)
    for stage, in_image, (sinogram, residual) in zip(planes, measured, left, strict=True):
        residuals[stage] = residual
        smooth = ndimage.gaussian_filter1d(residuals[stage], max(1, sinogram.shape[-1] / 100))
        inconsistency = float(100 * np.sqrt(np.mean(smooth**2) / (np.mean(sinogram**2) + 1e-30)))
        figures[stage] = {**in_image, "inconsistency": inconsistency}
    return {"shown_slice": index, "planes": planes, "figures": figures, "residuals": residuals}


def one_material_misfit(planes: dict[str, HostImage], figures: dict[str, dict[str, float]]) -> list[str]:
    """The warning, if any, for a method that takes the part to be of one material.

    The correction for a dense material can dim a light one out of sight, so both images are looked at.
    """
    found = [
        material_levels(plane, None, corrected=stage == "after") for stage, plane in planes.items() if plane.max() > 0
    ]
    levels = max(found, key=len, default=np.ones(1))
    if levels[-1] < _OTHER_MATERIAL * levels[0]:
        return []
    return [
        f"This method is for one material, but the image shows {len(levels)}, one {levels[-1] / levels[0]:.1f} times "
        f"as dense as another. It leaves a misfit of {figures['after']['inconsistency']:.2f}% between the views. "
        "Try auto, krumm or mbir-bhc."
    ]


def geometry_misfit(scan: Scan, figures: dict[str, dict[str, float]]) -> list[str]:
    """The warning, if any, that the views disagree by more than hardening, or the want of some, can explain."""
    geometry, least = scan.geometry, min(stage["inconsistency"] for stage in figures.values())
    explained = (
        scan.steps.get("truncated") or angle_warnings(geometry) or geometry.views < min(geometry.columns, 600) / 4
    )
    if least < _WRONG_GEOMETRY or explained:
        return []
    return [
        f"The views disagree with each other by {least:.0f}%. Check the axis column, the angles and the order of the "
        "array's axes (jbhc info shows what was assumed), and that the part did not move."
    ]
