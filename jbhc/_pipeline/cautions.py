"""The warnings of a result: the scan's, the method's, and those that only the finished image shows."""

import numpy as np

from jbhc._core.geometry import field_columns
from jbhc._core.scan import Scan
from jbhc._methods._evidence.verdict import second_opinion
from jbhc._methods.base import Job, Outcome
from jbhc._pipeline.assessment import RESIDUAL_COLUMNS, Assessment
from jbhc._pipeline.catalogue import Method
from jbhc._pipeline.judgement import measured_left
from jbhc._segmentation.levels import material_levels
from jbhc.prepare.plausibility import angle_warnings

_WRONG_GEOMETRY = 10.0  # per cent of inconsistency; the hardening of steel in plastic gives about 4
_COLUMNS_PER_VIEW = 4  # with fewer views than this, FBP's own streaks make the views seem to disagree
_UNEXPLAINED = 2.0  # times plain FBP's inconsistency; a chosen margin, as a prior may trade some of it for less noise
_IMAGE_METRICS = ("cupping", "unevenness", "streaks")
_OTHER_MATERIAL = 1.5  # a ratio of grey levels, chosen to be more than cupping spreads one material over
_PLAIN_CUPPING = 2.0  # per cent; noise and the blur of edges give less
_CUPPING_LEFT = 0.3  # of what there was; a spectrum that is only a little off leaves less

_UNFINISHED = {
    "max_iterations": "The fit had not converged when it reached its limit of iterations.",
    "stalled": "The fit stalled before it converged: its steps no longer lower the objective.",
    "diverged": "The fit diverged; the result is its last finite state and should not be trusted.",
    "stopped": "The fit was stopped by the callback before it converged.",
}


def all_warnings(method: Method, job: Job, outcome: Outcome, corrected: Scan, assessment: Assessment) -> list[str]:
    """Those about the scan come first, as they may be the cause of the others."""
    scan = job.scan
    was_changed = corrected is not scan
    warnings = list(scan.warnings)
    if scan.corrected_by and was_changed:
        warnings.append(
            f"The scan had already been corrected by {scan.corrected_by}, so it is now corrected twice. "
            "Give it as it was measured."
        )
    warnings += _wrong_geometry(scan, assessment)
    if outcome.status in _UNFINISHED:
        warnings.append(_UNFINISHED[outcome.status])
    warnings += outcome.warnings
    if method.one_material:
        warnings += _several_materials(assessment) or _wrong_material(scan, outcome, assessment)
    doubts = _doubts_from_metrics(assessment) if method.is_own else []
    if method.needs_second_opinion and was_changed and not doubts:
        doubts = second_opinion(job, corrected, measured_left(job, corrected, assessment))
    if outcome.verdict and was_changed:
        doubts += _worse_by_metrics(assessment)
    return warnings + doubts


def _wrong_geometry(scan: Scan, assessment: Assessment) -> list[str]:
    """The warning, if any, that the views disagree by more than hardening or missing data can explain."""
    geometry = scan.geometry
    has_few_views = geometry.views < min(field_columns(geometry), RESIDUAL_COLUMNS) / _COLUMNS_PER_VIEW
    if has_few_views or scan.steps.get("truncated") or scan.steps.get("faults") or angle_warnings(geometry):
        return []
    inconsistency = min(stage["inconsistency"] for stage in assessment.metrics.values())
    if inconsistency < _WRONG_GEOMETRY:
        return []
    return [
        f"The views disagree with each other by {inconsistency:.0f}%. Check the centre of rotation, the angles and "
        "the order of the array's axes (jbhc info shows what was assumed), and that the part did not move."
    ]


def _doubts_from_metrics(assessment: Assessment) -> list[str]:
    """For a user's method, whose image may be anything. `second_opinion` sees only the projections."""
    before = assessment.metrics["before"]
    after = assessment.metrics["after"]
    doubts = []
    is_explained = after["inconsistency"] <= max(_WRONG_GEOMETRY, _UNEXPLAINED * before["inconsistency"])
    if not is_explained:  # also where it is too large to measure
        doubts.append(
            f"The image leaves {after['inconsistency']:.0f}% of its projections unexplained, and plain FBP "
            f"{before['inconsistency']:.0f}%. Check that it is in 1/mm, on the job's grid."
        )
    if not any(abs(after[name]) < abs(before[name]) for name in _IMAGE_METRICS):
        doubts.append("The image is no better than plain FBP in cupping, non-uniformity or streaks.")
    return doubts


def _worse_by_metrics(assessment: Assessment) -> list[str]:
    """The warning, if any, that the report's metrics contradict a verdict, which rests on other evidence."""
    before = assessment.metrics["before"]
    after = assessment.metrics["after"]
    if not all(abs(after[name]) > abs(before[name]) for name in _IMAGE_METRICS):
        return []
    return ["Cupping, non-uniformity and streaks are all higher than in plain FBP. Compare it with --method fbp."]


def _wrong_material(scan: Scan, outcome: Outcome, assessment: Assessment) -> list[str]:
    """The warning, if any, for a method that was told the material and the spectrum, and left the part cupped."""
    if "material" not in outcome.details or scan.steps.get("truncated"):
        return []
    before, after = (assessment.metrics[stage]["cupping"] for stage in ("before", "after"))
    if not abs(after) > max(_PLAIN_CUPPING, _CUPPING_LEFT * abs(before)):
        return []
    return [
        f"Cupping is {after:.1f}% after the correction, and was {before:.1f}%. Unless that is real, the material or "
        "the spectrum is not the scan's. Try auto, or calibrate the scanner (jbhc calibrate)."
    ]


def _several_materials(assessment: Assessment) -> list[str]:
    """The warning, if any, for a method that takes the part to be of one material.

    The correction for a dense material can dim a light one out of sight, so both images are looked at.
    """
    levels_by_stage = [
        material_levels(plane, None, corrected=stage == "after")
        for stage, plane in assessment.planes.items()
        if plane.max() > 0
    ]
    levels = max(levels_by_stage, key=len, default=np.ones(1))
    if levels[-1] < _OTHER_MATERIAL * levels[0]:
        return []
    inconsistency = assessment.metrics["after"]["inconsistency"]
    return [
        f"This method is for one material, but the image shows {len(levels)}, one {levels[-1] / levels[0]:.1f} times "
        f"as dense as another. It leaves a residual of {inconsistency:.2f}% between the views. "
        "Try auto, krumm or mbir-bhc."
    ]
