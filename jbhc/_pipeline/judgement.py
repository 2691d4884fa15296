"""The verdict on a finished image, from measurements that had no part in choosing its correction."""

from dataclasses import replace

import numpy as np

from jbhc import metrics
from jbhc._core.grid import Grid
from jbhc._core.scan import Scan
from jbhc._methods._evidence import verdict
from jbhc._methods._evidence.artifact_left import ArtifactLeft, artifact_left
from jbhc._methods._evidence.weighing import noise_alone
from jbhc._methods._shared.linearisation import matching_scale
from jbhc._methods.base import Job, Outcome
from jbhc._pipeline.assessment import Assessment, fbp_plane, plane_and_noise
from jbhc._radon.coverage import depth_in_cone
from jbhc._segmentation.segmentation import reduced_image, segment
from jbhc._util.arrays import NumpyImage, NumpyMask, NumpyVector

_STRONGEST_RAYS = 0.99  # the quantile of a row's rays that stands for a small, dense insert
_PEAK = 0.8  # of the greatest change; the heights with so much count as one place
_NEAR_SLICES = 0.05  # of the volume's height; a slice so near to one that is judged would show the same
_SLIGHT = 0.5  # of the most that any row was changed; a height with less is not where the artifact is


def measured_left(job: Job, corrected: Scan, assessment: Assessment, keeps_gradients: bool = False) -> ArtifactLeft:
    """In a plane; or the most at the heights of a volume where the correction did the most."""
    scale = np.float32(matching_scale(corrected.sample, job.scan.sample))  # some methods have a scale of their own
    lefts = []
    for index in _judged_slices(job.scan, corrected, job.grid, assessment.shown_slice):
        if index == assessment.shown_slice:
            before, after, noise = assessment.planes["before"], assessment.planes["after"], assessment.noise
            noise = fbp_plane(job, noise_alone(corrected), index) if noise is None else noise
        else:
            before = fbp_plane(job, job.scan, index)
            after, noise = plane_and_noise(job, corrected, index)
        before, after, noise = map(reduced_image, (before, scale * after, scale * noise))
        lefts.append(artifact_left(before, segment(after), noise, keeps_gradients))
    return ArtifactLeft(*np.fmax.reduce(lefts).tolist())


def _judged_slices(measured: Scan, corrected: Scan, grid: Grid, shown: int | None) -> list[int | None]:
    """Those whose rays changed most, on the whole and at their worst; and the one shown, unless it changed little.

    That of the thickest rays is judged too, since a correction may have missed the place where it was needed.
    """
    if shown is None:
        return [None]
    geometry = measured.geometry
    _, rows = measured.sample_indices
    changes = np.abs(matching_scale(corrected.sample, measured.sample) * corrected.sample - measured.sample)
    row_of_slice = geometry.mid_row - grid.z() / geometry.axis_pitch
    is_seen = depth_in_cone(geometry, grid.radius / 2, grid.z()) >= 0

    mean_change = np.sqrt(np.mean(changes**2, (0, 2)))
    worst_change, thickest = (np.quantile(rays, _STRONGEST_RAYS, (0, 2)) for rays in (changes, measured.sample))
    slices: list[int] = []
    for by_row in (mean_change, worst_change, thickest - thickest.min()):
        by_slice = np.interp(row_of_slice, rows, by_row) * is_seen
        if not slices and by_slice[shown] >= _SLIGHT * by_slice.max():
            slices.append(shown)
        strongest = _middle_of_peak(by_slice)
        if all(abs(strongest - other) > _NEAR_SLICES * len(by_slice) for other in slices):
            slices.append(strongest)
    return list(slices)


def _middle_of_peak(values: NumpyVector) -> int:
    """Of the run around the greatest value. At its ends lie flat faces, where the cone beam draws its own artifact."""
    runs = np.cumsum(values < _PEAK * values.max())
    return int(np.median(np.flatnonzero((runs == runs[values.argmax()]) & (values >= _PEAK * values.max()))))


def judged(job: Job, outcome: Outcome, corrected: Scan, assessment: Assessment, keeps_gradients: bool) -> Outcome:
    """An outcome that has a verdict, with the figures on what is left. They can only lower the verdict."""
    noise = assessment.noise
    assert noise is not None
    host, _ = assessment.regions
    details = {
        "misfit_percent": assessment.metrics["after"]["unevenness"],
        "misfit_uncorrected_percent": assessment.metrics["before"]["unevenness"],
        "misfit_of_noise_alone_percent": metrics.unevenness(noise + _level(assessment.planes["after"], host), host),
    }
    # The method has said why it made no correction, or what truncation leaves, which is not to be told from artifact.
    if outcome.verdict == verdict.UNCHANGED or outcome.details.get("interior_scan"):
        return replace(outcome, details=outcome.details | details)

    left = measured_left(job, corrected, assessment, keeps_gradients)
    has_fault = bool(job.scan.steps.get("faults") or job.scan.steps.get("bow_tie"))  # of which the scan's warnings tell
    remains = [] if has_fault else verdict.what_remains(left)
    details |= {
        "artifact_left_percent": 100 * left.whole,
        "worst_material_left_percent": 100 * left.worst_material,
        "worst_place_left_percent": 100 * left.worst_place,
    }
    reason = {"reason": verdict.reason_for(left)}
    return replace(
        outcome,
        verdict=verdict.PARTLY_CORRECTED if remains or has_fault else outcome.verdict,
        warnings=[*remains, *outcome.warnings],
        details=reason | outcome.details | details,
    )


def _level(image: NumpyImage, region: NumpyMask) -> float:
    return float(image[region].mean()) if region.any() else 1.0
