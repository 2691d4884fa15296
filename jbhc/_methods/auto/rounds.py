"""The loop of every blind fit, and the rounds that `auto` runs in it.

The numbers here are chosen values, tried on simulated parts of many kinds. Each says what it guards against.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Protocol, TypeVar

import equinox as eqx
import jax
import numpy as np
from scipy import ndimage

from jbhc._core.grid import grid_for
from jbhc._methods._evidence.resolution import fine_job, working_job
from jbhc._methods._shared.linearisation import matching_scale
from jbhc._methods._shared.statistics import open_beam_counts
from jbhc._methods.auto.correction import SHARP, Correction, blur_of_edges
from jbhc._methods.auto.model import BlindModel
from jbhc._methods.auto.terms import BandBalance, Flatness, Response, UsualPhysics, ViewConsistency
from jbhc._methods.auto.user_terms import on_the_image
from jbhc._methods.base import Job
from jbhc._radon.fbp.reconstruction import reconstruct
from jbhc._segmentation.segmentation import Segmentation, segment
from jbhc._util.arrays import NumpyImage, NumpySinogram
from jbhc._util.limits import release_freed_memory
from jbhc.models import Linear
from jbhc.objective import Objective, Unknowns
from jbhc.objective.term import TermLike
from jbhc.physics import Calibration
from jbhc.prepare.reduction import cropped, richest_row, row_scan, spread_views, with_views
from jbhc.solvers import LevenbergMarquardt, solve

# The first image is the worst, so the first rounds lean on the prior, and tie regions whose greys differ more.
_FIRST_LIKENESS = 0.1
_LIKENESS_FALL = 0.3  # a factor each round
_FIRST_PRIOR = 10.0
_LAST_PRIOR = 2.0
_PRIOR_FALL = 0.5  # a factor each round

_EARLY_ROUNDS = 2  # in which the image changes wholly, so that it is neither trusted nor damped

# Rays that graze a dense insert overshoot, and would swing to and fro. So fine detail takes a shorter step.
_DAMPING = 0.5  # the share of its step that is not taken
_DETAIL_WIDTH = 6.0  # cells

# When to stop.
_LEAST_ROUNDS = 5  # the prior reaches its last weight in the fourth
_MOST_ROUNDS = 9  # it bounds the time
_FINE_ROUNDS = 2  # on the finer scan, which only has thin inserts left to correct
_SETTLED = 0.02  # of the correction; a round that changes it by less is the last
_RUNAWAY = 3.0  # times the least change so far; rounds that change by more are leading away
_NO_CHANGE = 1e-3  # of the measurements, and likewise


def step_on(*names: str) -> LevenbergMarquardt:
    """The fit's step, on these of the model's free parameters; by default on all."""
    lower = {f"model.free.{name}": 0.0 for name in ("stray", "precorrection") if name in names or not names}
    part = tuple(f"model.free.{name}" for name in names) or "model.free"
    return LevenbergMarquardt(part, damping=1e-6, lower=lower)


_STEP = step_on()
WITHOUT_STRAY = step_on("voltage", "filtration", "waves", "strengths", "hardening", "precorrection")
# A round's fit can be rough, as the next starts anew from a better image.
_STEPS = 6
_TOLERANCE = 4e-3

_BLUR_ROUNDS = (1, 2, 3, 4)  # after which it is measured; hardening and the blur's own error both sharpen edges
_BLUR_VIEWS = 720  # enough to show edges at any size
_BLUR_MARGIN = 4  # rows beside those that it is measured in; twice the widest blur, and only a median is wanted
_ONE_MATERIAL_ROUND = 3  # veiling glare looks like light matter until it has been found
# One material is taken if its cost is within such a factor of that with several, whose extra freedom always gains.
_ONE_MATERIAL_COST = 1.05
_ONE_GREY_COST = 1.3  # if nearly all matter has one grey; such parts gave up to 1.2, and parts with inserts 1.5 or more
_NEARLY_ALL = 0.97  # of the image's sum; the rest is the blur of its edges
_LIGHT_MATTER = 0.04  # of the image's sum; streaks and edges alone put less into the light bands


class Progress(Protocol):
    """What a correction has reached after so many rounds: an image on a job's grid."""

    @property
    def job(self) -> Job: ...
    @property
    def image(self) -> NumpyImage: ...
    @property
    def rounds(self) -> int: ...


State = TypeVar("State", bound=Progress)


def segmented(state: Progress) -> Segmentation:
    """Its image, as the next round sees it."""
    return segment(state.image, state.job.space, _FIRST_LIKENESS * _LIKENESS_FALL**state.rounds)


def alternate(state: State, improve: Callable[[State, Segmentation], State]) -> Iterator[State]:
    """Segment the image and improve it, for as long as the caller reads on."""
    while True:
        state = improve(state, segmented(state))
        release_freed_memory()
        yield state


@dataclass(frozen=True, eq=False)
class Estimate:
    """The state of `auto`.

    Attributes:
        whole, job: What is to be corrected, and the reduced form of it on which rounds are run.
        sinogram: The job's corrected projections.
        image: What the next round segments: their FBP, with the last change of fine detail damped.
        model: A `BlindModel`, or a `KnownModel` if nothing is fitted.
        correction: What made them; None at the start.
        terms: The user's own.
        materials: The user's hint of how many there are.
        calibration: The user's, if the scanner is known.
        blur_mm: The width of the scanner's blur, at the detector.
        history: By round: each term's value, and the "change" of the correction as a share of it.
    """

    whole: Job
    job: Job
    sinogram: NumpySinogram
    image: NumpyImage
    model: Any = None
    correction: Correction | None = None
    terms: Sequence[TermLike] = ()
    materials: int | None = None
    calibration: Calibration | None = None
    blur_mm: float = 0.0
    history: tuple[dict[str, float], ...] = ()

    @classmethod
    def uncorrected(cls, whole: Job, terms: Sequence[TermLike] = (), materials: int | None = None) -> "Estimate":
        job = working_job(whole)
        return cls(whole, job, job.measured, job.plain, terms=terms, materials=materials)

    @property
    def rounds(self) -> int:
        return len(self.history)

    @property
    def applied(self) -> Correction:
        """The `correction`, once there is one."""
        if self.correction is None:
            raise FloatingPointError("No round of the fit gave finite projections.")
        return self.correction

    @property
    def change(self) -> float:
        return self.history[-1]["change"]

    @property
    def is_settled(self) -> bool:
        return self.change < _SETTLED

    @property
    def is_sharp(self) -> bool:
        """The detector shows no blur but that of its cells' own width."""
        return self.blur_mm <= SHARP * self.whole.scan.geometry.detector_pitch

    def corrected_by(self, correction: Correction, **values: float) -> "Estimate":
        """After one more round. One that gives rays that are not finite leaves all as it was."""
        sinogram = correction.sinogram
        if not np.isfinite(sinogram).all():
            return replace(self, history=(*self.history, {"change": np.inf, **values}))
        change = _relative_change(self.sinogram, sinogram, self.job.measured)
        if self.rounds >= _EARLY_ROUNDS:
            back = np.float32(matching_scale(self.sinogram, sinogram)) * self.sinogram - sinogram
            fine_detail = back - ndimage.gaussian_filter(back, _DETAIL_WIDTH, axes=range(1, back.ndim))
            sinogram = sinogram + np.float32(_DAMPING) * fine_detail
        return replace(
            self,
            sinogram=correction.sinogram,
            image=self.job.reconstruct(sinogram),
            model=correction.model,
            correction=correction,
            history=(*self.history, {"change": change, **values}),
        )

    def moved_to(self, job: Job) -> "Estimate":
        """The same correction, on a finer scan."""
        sinogram = self.applied.applied_to(job).gather().reshape(job.measured.shape)
        return replace(self, job=job, sinogram=sinogram, image=job.reconstruct(sinogram))


def settled(start: Estimate, improve: Callable[[Estimate, Segmentation], Estimate]) -> tuple[Estimate, bool]:
    """Rounds on a small scan until they change little, and then two on a finer one; and whether they did settle.

    The rounds seek a fixed point. If they reach none, the last is kept, unless it has begun to lead away.
    """
    kept, least_change = None, np.inf
    for estimate in alternate(start, improve):
        if estimate.rounds < min(_LEAST_ROUNDS, _MOST_ROUNDS):
            continue
        if estimate.change > _RUNAWAY * least_change:
            break
        kept, least_change = estimate, min(least_change, estimate.change)
        if kept.is_settled or kept.rounds >= _MOST_ROUNDS:
            break
    assert kept is not None
    estimate, is_settled = kept, kept.is_settled
    if not estimate.applied.model.several:  # one curve is the same at any resolution
        return estimate, is_settled

    fine = fine_job(start.whole)
    if fine.scan.geometry.columns <= start.job.scan.geometry.columns:
        return estimate, is_settled
    *_, finer = islice(alternate(estimate.moved_to(fine), improve), _FINE_ROUNDS)
    return finer, is_settled or finer.is_settled


def fitted_round(last: Estimate, segmentation: Segmentation, step: LevenbergMarquardt = _STEP) -> Estimate:
    """Fit the model under which this segmentation's regions would be flat, and correct the scan with it."""
    job = last.job
    model = BlindModel.of(job.scan, segmentation, last.model)
    if last.calibration and last.model is None:
        model = model.calibrated(last.calibration, job.scan.geometry)
    if last.materials == 1:
        model = model.changed(several=False)
    if last.rounds in _BLUR_ROUNDS and step is _STEP:  # any other step holds the scanner
        last = replace(last, blur_mm=measured_blur_mm(last))
    correction = Correction.of(job, segmentation, model, last.blur_mm)
    response = Response.of(job, segmentation, correction)
    prior_weight = max(_LAST_PRIOR, _FIRST_PRIOR * _PRIOR_FALL**last.rounds)
    terms = [
        Flatness.of(job, segmentation, response, job.reconstruct(correction.sinogram), last.rounds < _EARLY_ROUNDS),
        BandBalance.of(response),
        ViewConsistency.of(response),
        UsualPhysics.of(segmentation.greys, segmentation.typical, prior_weight, last.is_sharp),
        *on_the_image(last.terms, last.whole, job, response, correction.sinogram),
    ]
    arrays, rest = eqx.partition(Objective(Linear(), terms, make_sinogram=response.make_sinogram), eqx.is_array)
    objective = eqx.combine(jax.device_put(arrays), rest)
    del correction

    model, values = _fitted(objective, response, model, step)
    if last.rounds == _ONE_MATERIAL_ROUND and last.materials is None and not has_light_matter(segmentation):
        one_material, its_values = _fitted(objective, response, model.changed(several=False), step)
        allowed = _ONE_GREY_COST if segmentation.masses.max() > _NEARLY_ALL else _ONE_MATERIAL_COST
        if its_values["flatness"] < allowed * values["flatness"]:
            model, values = one_material, its_values
    return last.corrected_by(Correction.of(job, segmentation, model, last.blur_mm), **values)


def _fitted(
    objective: Objective, response: Response, model: BlindModel, step: LevenbergMarquardt
) -> tuple[BlindModel, dict[str, float]]:
    """With each term's value."""
    start = Unknowns(response.paths, model)
    solution = solve(objective, start, step, max_iterations=_STEPS, tolerance=_TOLERANCE, patience=1, stop="plateau")
    return solution.unknowns.model, {name: float(values[-1]) for name, values in solution.history.items()}


def has_light_matter(segmentation: Segmentation) -> bool:
    """Matter under half as bright as the main material. One curve would dim it, whatever the cost says."""
    greys, masses = segmentation.greys, segmentation.masses
    return bool(masses[greys < greys[masses.argmax()] / 2].sum() > _LIGHT_MATTER)


def measured_blur_mm(estimate: Estimate) -> float:
    """From the richest row, as corrected so far and at the detector's own resolution."""
    scan = estimate.whole.scan
    geometry = scan.geometry
    if geometry.rows == 1 and estimate.job.scan.geometry.columns == geometry.columns:
        image = estimate.job.reconstruct(estimate.sinogram)
    else:
        richest = richest_row(scan)
        rows = slice(max(0, int(richest) - _BLUR_MARGIN), min(geometry.rows, int(richest) + 2 + _BLUR_MARGIN))
        strip = _job_of_rows(estimate.whole, rows)
        corrected = strip.scan.changed(sinogram=estimate.applied.applied_to(strip))
        row = row_scan(with_views(corrected, spread_views(geometry, _BLUR_VIEWS)), richest - rows.start)
        image = reconstruct(row, grid_for(row.geometry))
    return blur_of_edges(image) * float(geometry.detector_pitch)


def _job_of_rows(job: Job, rows: slice) -> Job:
    """The job for a run of the detector's rows. It keeps the `survey` and the photon count of the whole scan."""
    if job.scan.geometry.rows == 1:
        return job
    strip = replace(job, scan=cropped(job.scan, rows).changed(open_beam_counts=open_beam_counts(job.scan)))
    vars(strip)["survey"] = job.survey  # fills the cached property
    return strip


def _relative_change(before: NumpySinogram, after: NumpySinogram, measured: NumpySinogram) -> float:
    """From one correction of the measurements to the next, as a share of the later one. A change of scale is none."""
    old_correction = matching_scale(before, measured) * before - measured
    new_correction = matching_scale(after, measured) * after - measured
    negligible = _NO_CHANGE / _SETTLED * np.std(measured)
    return float(np.std(new_correction - old_correction) / (np.std(new_correction) + negligible))
