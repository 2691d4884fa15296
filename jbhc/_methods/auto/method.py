"""The method itself: find a model on reduced data, judge it, and apply it to the whole scan or decline to."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jbhc._core.geometry import field_columns
from jbhc._core.scan import SHADOW
from jbhc._methods._evidence import verdict
from jbhc._methods._evidence.weighing import Evidence, weigh
from jbhc._methods._shared.statistics import open_beam_counts
from jbhc._methods._shared.uncertainty import calibration_warnings
from jbhc._methods.auto.correction import STARVED_COUNTS
from jbhc._methods.auto.outcome import corrected_outcomes
from jbhc._methods.auto.rounds import WITHOUT_STRAY, Estimate, fitted_round, has_light_matter, settled, step_on
from jbhc._methods.auto.user_terms import check_terms
from jbhc._methods.base import Job, Outcome
from jbhc._radon.coverage import coverage, has_wedge
from jbhc._segmentation.segmentation import Segmentation, segment
from jbhc._util.errors import InputError
from jbhc.objective.term import TermLike
from jbhc.physics import Calibration
from jbhc.prepare.air import Sides

# All of these are chosen values.
_MOST_TRUNCATED = 0.1  # of the rows that cross the part; with fewer, the rest still carry the fit
_STARVED_SHARE = 1e-3  # of the rays; fewer make no visible streak
_DIRECTIONS_PER_PIXEL = 0.19  # of the part's width, below which FBP's own streaks dominate

_KNOWN_SCANNER = step_on("strengths", "hardening", "air")


def auto(
    job: Job, *, materials: int | None = None, terms: Sequence[TermLike] = (), calibration: Calibration | None = None
) -> Outcome:
    """Correct a part of any materials, blind, with the scanner's blur, veiling glare and scatter.

    Data consistency alone cannot flatten a centred disc, which fits any curve. So this takes each region of the image
    to be of one density on the whole, fits the physical model that says so, and checks it against the views.

    Args:
        job: The scan and its grid.
        materials: A hint of how many there are besides air. With 1 the correction is one curve; with more it
            never is. Nothing else depends on the number.
        terms: Smooth terms to add to the fit's objective. They move the model, and the image only through it.
            docs/own-methods.md says what they see.
        calibration: From `jbhc.calibrate`. Its spectrum, blur and stray signal are then held, and only the materials
            are fitted. Grey values are still known only up to a factor.

    Returns:
        The corrected projections and the verdict on them. If that is "unchanged", they are those measured.

    Raises:
        InputError: If `materials` is less than 1, a term is not smooth, the image is too large for terms, or the
            scan states another voltage than the calibration's.
    """
    outcome, _ = outcome_and_estimate(job, materials, terms, calibration)
    return outcome


def outcome_and_estimate(
    job: Job, materials: int | None, terms: Sequence[TermLike], calibration: Calibration | None
) -> tuple[Outcome, Estimate | None]:
    """As `auto`, with the estimate that was applied, if any was."""
    if materials is not None and materials < 1:
        raise InputError(f"The number of materials is {materials}; give 1 or more, or leave it out.")
    check_terms(job, terms)
    if faults := job.scan.steps.get("faults"):
        reason = f"The scan has a fault that a fit would take for hardening: {' and '.join(dict.fromkeys(faults))}."
        advice = "No correction was made. Mend the fault, or ask for a fit in spite of it (--no-find-faults)."
        return unchanged(job, reason, [advice]), None
    if job.scan.steps.get("truncated") and _truncated_share(job) > _MOST_TRUNCATED:
        reason = "The part is wider than the field of view, which bends the grey level just as hardening does."
        advice = (
            "No correction was made. Give a calibration and name the materials, or apply the result of a scan of all "
            "the part."
        )
        return unchanged(job, reason, [advice]), None

    warnings = _few_view_warnings(job) + (calibration_warnings(job.scan, calibration) if calibration else [])
    attempt = _Attempt.of(job, materials, terms, calibration)
    if not attempt.evidence.is_better and attempt.estimate.applied.model.several:
        one_curve = _Attempt.of(job, 1, terms, calibration)
        if one_curve.evidence.is_better:
            cause = verdict.reason_against(attempt.evidence)
            warnings.append(f"The fit of several materials failed, so one curve was used. {cause}")
            attempt = one_curve
    if attempt.evidence.is_better:
        return _corrected(job, attempt, warnings), attempt.estimate
    return _declined(job, attempt, warnings), None


class _Attempt(NamedTuple):
    """A correction, the segmentation of its image, and the evidence on whether it does any good."""

    estimate: Estimate
    is_settled: bool
    segmentation: Segmentation
    evidence: Evidence

    @classmethod
    def of(
        cls, job: Job, materials: int | None, terms: Sequence[TermLike], calibration: Calibration | None
    ) -> "_Attempt":
        start = Estimate.uncorrected(job, terms, materials)
        next_round = fitted_round
        if calibration:
            start = replace(start, calibration=calibration, blur_mm=calibration.blur_mm)
            next_round = partial(fitted_round, step=_KNOWN_SCANNER)
        elif job.scan.steps.get("bow_tie"):  # which would be taken for glare
            next_round = partial(fitted_round, step=WITHOUT_STRAY)
        estimate, is_settled = settled(start, next_round)
        segmentation = segment(estimate.image, estimate.job.space)
        return cls(estimate, is_settled, segmentation, weigh(estimate.job, estimate.sinogram, segmentation))


def _truncated_share(job: Job) -> float:
    return Sides.of(job.scan.sample).bounding_the_field(job.scan.geometry).covered_share()


def _corrected(job: Job, attempt: _Attempt, warnings: list[str]) -> Outcome:
    """The outcome of a correction that is better than plain FBP. The finished image may still lower its verdict."""
    estimate, is_settled, segmentation, evidence = attempt
    (outcome,) = corrected_outcomes([estimate], segmentation)
    stray = (outcome.details["glare_percent"] + outcome.details["scatter_percent"]) / 100
    shortcomings = []
    if not estimate.applied.model.several and has_light_matter(segmentation):
        shortcomings.append(
            "The part also holds a much lighter material, which a single curve leaves dim and streaked."
        )
    return replace(
        outcome,
        status="converged" if is_settled else "max_iterations",
        verdict=verdict.CORRECTED if is_settled and not shortcomings else verdict.PARTLY_CORRECTED,
        warnings=[*shortcomings, *starvation_warnings(outcome, job), *warnings, *verdict.doubts_about(evidence)],
        details=outcome.details
        | _views_details(evidence)
        | {"hidden_gradient_percent": 100 * evidence.hidden_gradient(stray)},
    )


def _declined(job: Job, attempt: _Attempt, warnings: list[str]) -> Outcome:
    """The outcome of a correction that is no better than plain FBP. It warns unless none was needed."""
    evidence = attempt.evidence
    # None was needed if the views show no hardening of the fitted kind, or the image was flat already.
    needed_none = evidence.is_contradicted or evidence.was_flat
    if evidence.has_lost_matter or not needed_none:
        warnings = [*warnings, "No fit did better than plain FBP, so the image is uncorrected, and is not flat."]
    materials = len(attempt.segmentation.materials.levels)
    return unchanged(job, verdict.reason_against(evidence), warnings, materials=materials, **_views_details(evidence))


def unchanged(job: Job, reason: str, warnings: list[str], **more_details: Any) -> Outcome:
    """The outcome that is plain FBP."""
    details = {"model": "no correction", "reason": reason, **more_details}
    details |= {"noise_amplification": 1.0, "hidden_gradient_percent": 0.0}
    outcome = Outcome(corrected=job.scan.frames, status="converged", verdict=verdict.UNCHANGED, details=details)
    return replace(outcome, warnings=[*starvation_warnings(outcome, job), *warnings])


def _views_details(evidence: Evidence) -> dict[str, float]:
    """The keys are stored in `result.json`."""
    return {
        "hardening_seen_between_views": evidence.consistent_fraction,
        "hardening_seen_uncertainty": evidence.uncertainty,
    }


def starvation_warnings(outcome: Outcome, job: Job) -> list[str]:
    starved_attenuation = np.log(open_beam_counts(job.scan) / STARVED_COUNTS)
    starved_share = float(np.mean(job.scan.sample > starved_attenuation))
    if starved_share <= _STARVED_SHARE:
        return []
    consequence = "Expect streaks along the thickest paths."
    if outcome.details.get("starved_rays_filled"):
        consequence = "They were filled in from the model, so a flaw that only they cross is not shown."
    return [
        f"{starved_share:.1%} of the rays are starved, with fewer than about {STARVED_COUNTS:.0f} photons. "
        f"{consequence} Raise the voltage or the exposure."
    ]


def _few_view_warnings(job: Job) -> list[str]:
    geometry = job.scan.geometry
    if has_wedge(geometry):
        return ["The range of angles is too narrow for FBP, on which this correction rests. Try auto-tv."]
    in_shadow = job.scan.sample > SHADOW * job.scan.peak
    shadow_columns = np.mean(in_shadow, (0, -1)).max() * field_columns(geometry)  # in the widest row
    width_in_pixels = shadow_columns * min(1, geometry.axis_pitch / job.grid.pixel_size)
    directions = 180 / np.median(coverage(geometry.angles_deg, 180).widths)
    if directions >= _DIRECTIONS_PER_PIXEL * width_in_pixels:
        return []
    return [f"{geometry.views} views are too few for this image, and leave streaks. Try auto-tv."]
