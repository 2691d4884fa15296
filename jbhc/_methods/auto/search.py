"""The rounds of `auto`, from a plain FBP to a settled model, and the choice between models on the way."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from scipy import ndimage

from jbhc._methods._evidence.resolution import coarse_job, fine_job, working_job
from jbhc._methods._shared.linearisation import matching_scale
from jbhc._methods.auto.bands import BANDS
from jbhc._methods.auto.model import HALOS, BandModel, Parameters
from jbhc._methods.auto.rays import Correction
from jbhc._methods.auto.rounds import Fit, Round, Stage
from jbhc._methods.base import Job
from jbhc._util.arrays import HostImage, HostSinogram
from jbhc._util.limits import release_freed_memory

_MOST_ROUNDS, _FINE_ROUNDS = 9, 2
_SETTLED = 0.04  # of the correction; a round that changes it by less is the last
_NO_CHANGE = 1e-3  # of the measurements, and likewise
_ROUNDS_AFTER_STRAY = 3  # once found, stray signal creeps to its place in steps that each look settled
_DAMPING, _DETAIL_WIDTH = 0.4, 2.0  # a share of the step, and cells; it stills swings of up to twice the error

# The first image is the worst, so the first rounds lean on the prior, and tie regions whose greys differ more.
_FIRST_PRIOR, _LAST_PRIOR, _PRIOR_FALL = 10.0, 2.0, 0.5
_FIRST_LIKENESS, _LIKENESS_FALL = 0.1, 0.3
_FIRST_FITS = 3  # the gain and the outliers change much in the first round

# The cost that a rival may have, over the present model's, and the rounds in which it is tried. Without stray
# signal or a precorrection in the data, allowing for one still lowers the cost by up to a tenth or so.
_STRAY_COST, _STRAY_ROUNDS = 0.85, (1, 2, 3)
_ONE_CURVE_COST, _ONE_CURVE_ROUNDS = 1.05, (3, 4)  # glare looks like light matter until a round after it is found
_PRECORRECTION_COST, _PRECORRECTION_ROUND = 0.8, 4
_LEAST_ROUNDS = 5
_REFERENCE_DEPTH = (
    1.6  # typical rays; dense inserts lie in the thick ones, and so keep about the grey that FBP gives them
)
_STRAY_STARTS = 0.15, 0.3  # of a parameter: the least that can still move, and where a trial begins


@dataclass(frozen=True, eq=False)
class Finding:
    """The state after a round.

    Attributes:
        host_image: The main material's band in the first round, by which it is known in later ones.
        changes: By how much each round changed the correction, as a share of it.
        least_rounds: How many to run, however little they change.
    """

    round: Round
    model: BandModel
    correction: Correction
    host_image: HostImage
    changes: tuple[float, ...] = ()
    least_rounds: int = _LEAST_ROUNDS
    settled: bool = False


def _masses(this_round: Round) -> np.ndarray:
    sums = np.maximum(this_round.coarse_bands.reshape(BANDS, -1).sum(1), 0) + 1e-20
    return (sums / sums.sum()).astype(np.float32)


def _first_model(this_round: Round, several: bool) -> BandModel:
    """The reference beam is that behind a typical ray, or behind the main material's longest path if that is harder.

    With a softer one, a streak along the longest paths would come back stronger in every round.
    """
    masses, shadow = _masses(this_round), np.maximum(this_round.stage.job.measured, 0)
    host = masses.argmax()
    typical, longest = np.sum(shadow**2) / shadow.sum(), np.quantile(np.asarray(this_round.paths)[host], 0.99)
    reference = max(_REFERENCE_DEPTH * typical, longest)
    switches = np.bool_(several), np.bool_(False), np.bool_(False)
    fields = masses, np.int32(host), np.float32(reference), this_round.stage.coarse_halos(), *switches
    return BandModel(Parameters.usual(BANDS), *jax.device_put(fields)).changed(hardening=this_round.usual_hardening)


def _carried_over(finding: Finding, this_round: Round) -> BandModel:
    """The last round's model, for the bands of a new one."""
    free, greys = jax.device_get(finding.model.free), this_round.levels.greys
    old_greys = finding.round.levels.greys
    overlaps = this_round.coarse_bands.reshape(BANDS, -1) @ finding.host_image.ravel()
    hardening = np.interp(np.log(greys), np.log(old_greys), free.hardening)
    if not finding.model.several:  # only the host's logit counts, and the rest follow the prior
        hardening = this_round.usual_hardening + free.hardening[int(finding.model.host)]
        hardening -= this_round.usual_hardening[np.argmax(overlaps / greys)]
    return finding.model.changed(
        masses=_masses(this_round),
        host=np.int32(np.argmax(overlaps / greys)),
        strengths=np.zeros(BANDS, np.float32),
        hardening=hardening.astype(np.float32),
        stray=np.maximum(np.abs(free.stray), np.float32(_STRAY_STARTS[0])),
    )


def _best_model(this_round: Round, start: BandModel, number: int, may_be_one_curve: bool) -> BandModel:
    """The start, fitted; or a rival that earns its place. Rivals are fitted to the same objective."""
    objective = this_round.objective(start)
    fit = this_round.fit(start, objective)

    def challenge(best: Fit, cost_ratio: float, **changes: Any) -> Fit:
        rival = this_round.fit(best.model.changed(**changes), objective, cost_ratio * best.cost)
        return rival if rival.cost < cost_ratio * best.cost else best

    if number in _STRAY_ROUNDS and not start.has_stray:
        fit = challenge(fit, _STRAY_COST, has_stray=np.True_, stray=np.full(HALOS, _STRAY_STARTS[1], np.float32))
        if fit.model.has_stray:
            objective = this_round.objective(fit.model)
            fit = this_round.fit(fit.model, objective)
    if number == _PRECORRECTION_ROUND and start.several:
        fit = challenge(fit, _PRECORRECTION_COST, precorrected=np.True_)
    if number in _ONE_CURVE_ROUNDS and may_be_one_curve and start.several and not this_round.has_light_matter:
        fit = challenge(fit, _ONE_CURVE_COST, several=np.False_, precorrected=np.False_)
    return fit.model


def _round(stage: Stage, present: HostSinogram, number: int) -> Round:
    likeness = _FIRST_LIKENESS * _LIKENESS_FALL**number
    return Round(stage, present, likeness, max(_LAST_PRIOR, _FIRST_PRIOR * _PRIOR_FALL**number))


def _first_finding(stage: Stage, several: bool) -> Finding:
    this_round = _round(stage, stage.job.measured, 0)
    model = _first_model(this_round, several)
    for _ in range(_FIRST_FITS):
        model = this_round.fit(model).model
    return Finding(this_round, model, this_round.correction(model), this_round.coarse_bands[int(model.host)], (1.0,))


def _damped(correction: Correction, present: HostSinogram) -> Correction:
    """Rays that graze a dense insert overshoot, and would swing to and fro. So fine detail takes a shorter step."""
    step = correction.sinogram - np.float32(matching_scale(present, correction.sinogram)) * present
    detail = step - ndimage.gaussian_filter(step, _DETAIL_WIDTH, axes=range(1, step.ndim))
    return correction._replace(sinogram=correction.sinogram - _DAMPING * detail)


def _next_finding(finding: Finding, stage: Stage, present: HostSinogram, may_be_one_curve: bool) -> Finding:
    number, measured = len(finding.changes), stage.job.measured
    this_round = _round(stage, present, number)
    model = _best_model(this_round, _carried_over(finding, this_round), number, may_be_one_curve)
    correction = _damped(this_round.correction(model), present)
    before, after = (matching_scale(rays, measured) * rays - measured for rays in (present, correction.sinogram))
    change = float(np.std(after - before) / (np.std(after) + _NO_CHANGE / _SETTLED * np.std(measured)))
    found_stray = model.has_stray and not finding.model.has_stray
    return replace(
        finding,
        round=this_round,
        model=model,
        correction=correction,
        changes=(*finding.changes, change),
        least_rounds=number + 1 + _ROUNDS_AFTER_STRAY if found_stray else finding.least_rounds,
        settled=change < _SETTLED,
    )


def search(job: Job, materials: int | None) -> Finding:
    """Rounds on a small scan until the model settles; then, for several materials, two on a finer one."""
    working, geometry = working_job(job), job.scan.geometry
    stage = Stage(working, coarse_job(working), geometry.columns * float(geometry.detector_pitch))
    finding = _first_finding(stage, several=materials != 1)
    while len(finding.changes) < (finding.least_rounds if finding.settled else _MOST_ROUNDS):
        finding = _next_finding(finding, stage, finding.correction.sinogram, materials is None)

    fine = fine_job(job)
    if not finding.model.several or fine.scan.geometry.columns <= working.scan.geometry.columns:
        return finding
    stage, settled = replace(stage, job=fine), finding.settled
    frames = finding.correction.applied_to(stage.without_stray(finding.model).frames, fine.scan.geometry)
    present = frames.gather().reshape(fine.scan.geometry.shape)
    for _ in range(_FINE_ROUNDS):
        finding = _next_finding(finding, stage, present, may_be_one_curve=False)
        present = finding.correction.sinogram
        release_freed_memory()
    return replace(finding, settled=settled or finding.settled)
