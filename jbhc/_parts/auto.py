"""`auto` on a scan in parts: one fit, on the part that tells most of the beam, and the same model for all.

The fit gives a scanner, and the photoelectric share of matter of each grey. With those held, another part needs only to
show where its matter lies. If it is mostly of a new material, that one's share is fitted there, and then holds for
every part too. So a material has the same grey in every part, and one scale is chosen for them all.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool
from scipy import ndimage

from jbhc._methods._evidence import verdict
from jbhc._methods._evidence.resolution import working_job
from jbhc._methods._evidence.weighing import weigh
from jbhc._methods.auto.correction import Correction
from jbhc._methods.auto.method import outcome_and_estimate, starvation_warnings
from jbhc._methods.auto.model import BlindModel
from jbhc._methods.auto.outcome import corrected_outcomes
from jbhc._methods.auto.rounds import Estimate, alternate, fitted_round, settled, step_on
from jbhc._methods.base import Job, Outcome
from jbhc._parts.scans import with_matter
from jbhc._segmentation.segmentation import Segmentation, segment
from jbhc._util.arrays import NumpyVector
from jbhc.objective.term import TermLike
from jbhc.physics import Calibration

# All of these are chosen values.
_OTHER_MATERIAL = 1.5  # a ratio of greys, which is more than cupping spreads one material over
_OTHER_MATTER = 0.04  # of an image's sum; streaks and edges alone put less into the bands of other greys
_LEAST_TO_FIT = 0.1  # of the fullest part's sum of squares; a part with less shows too little of the beam
_BRIGHTEST = 0.9995  # the quantile that stands for the densest matter, and ignores a few wild voxels

_MATERIALS_ALONE = step_on("strengths", "hardening")


def auto_on_parts(
    jobs: Sequence[Job], *, materials: int | None, terms: Sequence[TermLike], calibration: Calibration | None
) -> tuple[int, list[Outcome]]:
    """The index of the part that was fitted, and each part's outcome. The options are those of `auto`."""
    lead = _part_to_fit(jobs)
    outcome, estimate = outcome_and_estimate(jobs[lead], materials, terms, calibration)
    if estimate is None:
        outcomes = [replace(outcome, corrected=job.scan.frames, warnings=[]) for job in jobs]
        outcomes[lead] = outcome
        return lead, outcomes
    outcome = replace(outcome, corrected=None)

    others = [index for index in range(len(jobs)) if index != lead]
    has_matter = with_matter([job.scan for job in jobs])
    shared = as_fitted = _Shared.of(estimate)
    for index in others:
        if has_matter[index] and materials != 1:
            shared = shared.after_a_look(jobs[index])

    estimates = [estimate if shared is as_fitted else shared.followed(jobs[lead], has_matter=True)]
    estimates += [shared.followed(jobs[index], has_matter[index]) for index in others]
    first, *rest = corrected_outcomes(estimates, segment(estimates[0].image, estimates[0].job.space))
    outcomes = [
        _checked(own, estimate, lead, has_matter[index])
        for index, estimate, own in zip(others, estimates[1:], rest, strict=True)
    ]
    findings = {name: getattr(outcome, name) for name in ("status", "verdict", "warnings", "history")}
    outcomes.insert(lead, replace(first, details=outcome.details | first.details, **findings))
    return lead, outcomes


def _part_to_fit(jobs: Sequence[Job]) -> int:
    """The fullest of those that hold the densest material. One that is truncated or faulty comes last."""
    fullness = np.array([np.mean(job.scan.sample**2) for job in jobs])
    candidates = [int(index) for index in np.flatnonzero(fullness >= _LEAST_TO_FIT * fullness.max())]
    candidates = [
        index for index in candidates if not any(map(jobs[index].scan.steps.get, ("truncated", "faults")))
    ] or candidates
    densest = {index: _densest_grey(jobs[index]) for index in candidates}
    top = max(densest.values())
    dense = [index for index in candidates if densest[index] >= min(top, top / _OTHER_MATERIAL)]
    return max(dense, key=lambda index: fullness[index])


def _densest_grey(job: Job) -> float:
    return float(np.quantile(ndimage.gaussian_filter(working_job(job).plain, 1), _BRIGHTEST))


def _are_alike(greys: NumpyVector, grey: float) -> Bool[np.ndarray, " band"]:
    return np.abs(np.log(greys / grey)) < np.log(_OTHER_MATERIAL)


def _main_band(model: BlindModel) -> tuple[float, float]:
    """Its grey, and the logit of its photoelectric share."""
    band = int(np.argmax(model.masses))
    return float(model.fitted_greys()[band]), float(model.logits()[band])


class _Shared(NamedTuple):
    """What is carried from the fitted part to the others.

    Attributes:
        model: The scanner, and the hardening at some greys. At any other it follows the usual trend.
        host: The grey and the logit of the fitted part's main material.
        material_greys: Those that have been seen as materials.
    """

    model: BlindModel
    blur_mm: float
    host: tuple[float, float]
    material_greys: NumpyVector

    @classmethod
    def of(cls, estimate: Estimate) -> "_Shared":
        model = estimate.applied.model.held()
        host = _main_band(model)
        greys = segment(estimate.image, estimate.job.space).materials.levels if model.several else np.zeros(0)
        return cls(model, estimate.blur_mm, host, np.append(greys, host[0]))

    def after_a_look(self, job: Job) -> "_Shared":
        """With room for several materials if this part holds any but the host, and with its main one if that is new."""
        first = self._as_the_host(job)
        seen = segment(first.image, first.job.space)
        if seen.masses[~_are_alike(seen.greys, self.host[0])].sum() < _OTHER_MATTER:
            return self
        shared = self if self.model.several else self._with_bands(np.array(self.host[:1]), np.array(self.host[1:]))
        is_known = _are_alike(self.material_greys, seen.greys[seen.masses.argmax()]).any()
        if is_known or job.scan.steps.get("truncated"):
            return shared

        start = replace(first, model=shared.model, history=())
        fitted, _ = settled(start, partial(fitted_round, step=_MATERIALS_ALONE))
        if not weigh(fitted.job, fitted.sinogram).is_better:
            return shared
        return shared._with_material(*_main_band(fitted.applied.model))

    def followed(self, job: Job, has_matter: bool) -> Estimate:
        """The rounds of `auto`, with nothing fitted."""
        first = self._as_the_host(job)
        return settled(first, self._round)[0] if has_matter and self.model.several else first

    def _as_the_host(self, job: Job) -> Estimate:
        """Every ray, as if it met only the fitted part's main material."""
        logits = np.full(len(self.model.greys), self.host[1])
        one_material = self._replace(model=self.model.changed(several=False, hardening=logits))
        return next(alternate(replace(Estimate.uncorrected(job), blur_mm=self.blur_mm), one_material._round))

    def _round(self, last: Estimate, segmentation: Segmentation) -> Estimate:
        model = BlindModel.of(last.job.scan, segmentation, self.model)
        return last.corrected_by(Correction.of(last.job, segmentation, model, self.blur_mm))

    def _with_material(self, grey: float, logit: float) -> "_Shared":
        """It replaces what the prior gave for greys like its own."""
        greys = self.model.fitted_greys()
        is_seen = np.array([_are_alike(self.material_greys, known).any() for known in greys])
        is_kept = is_seen | ~_are_alike(greys, grey)
        bands = np.append(greys[is_kept], grey), np.append(np.asarray(self.model.logits())[is_kept], logit)
        return self._with_bands(*bands)._replace(material_greys=np.append(self.material_greys, grey))

    def _with_bands(self, greys: NumpyVector, logits: NumpyVector) -> "_Shared":
        order = np.argsort(greys)
        even = np.full(len(greys), 1 / len(greys))
        bands = {"greys": greys[order], "hardening": logits[order], "masses": even, "strengths": 0 * even}
        return self._replace(model=self.model.changed(several=True, **bands))


def _checked(outcome: Outcome, estimate: Estimate, lead: int, has_matter: bool) -> Outcome:
    """The outcome of a part that was not fitted, with its own warnings."""
    job = estimate.whole
    doubts = []
    if has_matter and job.scan.steps.get("truncated"):
        doubts = ["This part is wider than the field of view, so its correction could not be checked."]
    elif has_matter:
        evidence = weigh(estimate.job, estimate.sinogram)
        if evidence.has_lost_matter or not (evidence.is_flatter or evidence.was_flat):
            doubts = [f"The correction of part {lead + 1} does not suit this part. {verdict.reason_against(evidence)}"]
    return replace(
        outcome,
        status="converged",
        verdict=verdict.PARTLY_CORRECTED if doubts else verdict.CORRECTED,
        warnings=[*doubts, *starvation_warnings(outcome, job)],
        details={"model": outcome.details["model"], "reason": f"The correction is that of part {lead + 1}."},
        history={},
    )
