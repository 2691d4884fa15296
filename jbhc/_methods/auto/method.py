"""The method itself: find a model on reduced data, judge it, and apply it to the whole scan."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np

from jbhc._core.frames import Mapped
from jbhc._core.scan import Scan
from jbhc._methods._evidence import verdict
from jbhc._methods._evidence.weighing import Evidence, weigh
from jbhc._methods._shared.linearisation import linearise, matching_scale
from jbhc._methods._shared.statistics import open_beam_counts
from jbhc._methods.auto.search import Finding, search
from jbhc._methods.auto.starvation import Quietening
from jbhc._methods.base import Job, Outcome
from jbhc._radon.coverage import coverage
from jbhc._util.arrays import HostSinogram, HostVector
from jbhc._util.errors import InputError
from jbhc.models import MassAttenuation
from jbhc.prepare.air import Sides

_MOST_TRUNCATED = 0.1  # of the rows that cross the part
_STARVED_COUNTS, _STARVED_SHARE = 20, 1e-3
_DIRECTIONS_A_PIXEL = 0.19  # of the part's width, below which FBP's own streaks dominate
_LEAST_MATERIAL = 0.02  # of the image's sum, for a band to be listed as a material
_ANOTHER_MATERIAL = (0.15, 0.3)  # in log grey and the hardening's logit; within both it is one at another density


def _scan_warnings(job: Job) -> list[str]:
    warnings, scan, geometry = [], job.scan, job.scan.geometry
    starved = float(np.mean(scan.sample > np.log(open_beam_counts(scan) / _STARVED_COUNTS)))
    if starved > _STARVED_SHARE:
        warnings.append(
            f"{starved:.1%} of the rays are starved, with fewer than about {_STARVED_COUNTS} photons. No correction "
            "can restore them; expect streaks along the thickest paths, and raise the voltage or the exposure."
        )
    shadow_columns = np.mean(scan.sample > 0.05 * scan.peak, (0, -1)).max() * geometry.columns
    width = shadow_columns * min(1, geometry.axis_pitch / job.grid.pixel_size)
    if 180 / np.median(coverage(geometry.angles_deg, 180).widths) < _DIRECTIONS_A_PIXEL * width:
        warnings.append(
            f"{geometry.views} views are too few for this image, and leave streaks. For one material try mac-tv."
        )
    return warnings


def _evidence_details(evidence: Evidence, applied: bool) -> dict[str, float]:
    return {
        "misfit_percent": 100 * (evidence.after if applied else evidence.before),
        "misfit_of_noise_alone_percent": 100 * evidence.noise,
        "misfit_uncorrected_percent": 100 * evidence.before,
        "hardening_seen_between_views": evidence.support,
        "hardening_seen_uncertainty": evidence.doubt,
    }


def _unchanged(job: Job, reason: str, warnings: list[str], **details: Any) -> Outcome:
    described = {"model": "no correction", "reason": reason, **details, "noise_amplification": 1.0}
    return Outcome(corrected=job.scan.frames, verdict=verdict.UNCHANGED, warnings=warnings, details=described)


def _material_bands(finding: Finding) -> list[int]:
    """The bands to list as materials: the host, those at peaks, and the heaviest of any much brighter ones."""
    (greys, peaks), sums = finding.round.levels, finding.round.sums
    host, shares = int(finding.model.host), sums / sums.sum()
    if not finding.model.several:
        return [host]
    places = np.c_[np.log(greys), np.asarray(finding.model.hardening_logits())] / _ANOTHER_MATERIAL
    listed = {host}
    for band in np.argsort(-shares):
        is_new = all(np.abs(places[band] - places[other]).max() > 1 for other in listed)
        if is_new and greys[band] in peaks and shares[band] > _LEAST_MATERIAL:
            listed.add(int(band))
    thin = np.where(greys > 1.5 * greys[max(listed)], shares, 0)
    return sorted(listed | {int(thin.argmax())} if thin.sum() > _LEAST_MATERIAL else listed)


def _by_one_curve(job: Job, finding: Finding, direct: Scan) -> tuple[Outcome, HostVector]:
    """Invert the curve. The bands have shaped it, but do not reach the image. Also returns the material's grey."""
    fitted, stage, host = finding.correction.primary.model, finding.round.stage, int(finding.model.host)
    share = float(fitted.hardening[host])
    attenuation = (1 - share) * np.asarray(fitted.compton) + share * np.asarray(fitted.photoelectric)
    curve, model, scale = linearise(MassAttenuation(fitted.spectrum, attenuation), direct.sample, job.scan.sample)
    measured = stage.without_stray(finding.model).sinogram
    line_integrals = np.asarray(stage.job.radon(stage.job.reconstruct(finding.correction.sinogram)))
    shown = np.random.default_rng(0).integers(measured.size, size=2000)
    samples = scale * line_integrals.flat[shown], measured.flat[shown]
    outcome = Outcome(corrected=Mapped(direct.frames, curve), model=model, curve=curve, samples=samples)
    return outcome, scale * finding.round.levels.greys[[host]] * fitted.strengths[host]


def _by_bands(job: Job, finding: Finding, direct: Scan) -> tuple[Outcome, HostVector]:
    """Solve each ray. The model that is reported takes lengths in mm of each material, whose greys are returned too."""
    correction, geometry = finding.correction, direct.geometry
    sample = direct.changed(sinogram=correction.applied_to(direct.frames, geometry)).sample
    scale, quietening = matching_scale(sample, job.scan.sample), Quietening.needed_by(direct.sample, sample)
    frames = correction.applied_to(Mapped(direct.frames, quietening) if quietening else direct.frames, geometry, scale)

    bands, fitted = _material_bands(finding), correction.primary.model
    strengths = (finding.round.levels.greys * fitted.strengths)[bands]
    model: Any = replace(fitted, strengths=strengths, hardening=fitted.hardening[np.array(bands)])
    if finding.model.precorrected:
        model = eqx.tree_at(lambda primary: primary.model, correction.primary, model)
    return Outcome(
        corrected=frames, model=model, details={"starved_rays_smoothed": bool(quietening)}
    ), scale * strengths


def _noise_amplification(measured: HostSinogram, corrected: HostSinogram) -> float:
    """The typical ratio of the two sinograms' finest detail, in the part's shadow."""
    before, after = (sinogram[:: max(1, len(sinogram) // 32)] for sinogram in (measured, corrected))
    shadow = before[..., 1:-1] > 0.1 * before.max()
    roughness = [np.quantile(np.abs(np.diff(sinogram, 2))[shadow], 0.75) for sinogram in (before, after)]
    return float(roughness[1] / roughness[0]) if roughness[0] > 0 else 1.0


def _applied(job: Job, finding: Finding, evidence: Evidence, warnings: list[str]) -> Outcome:
    glare, scatter = finding.model.stray_models(job.scan.geometry.columns)
    direct = job.without_stray(glare, scatter)
    outcome, greys = (_by_bands if finding.model.several else _by_one_curve)(job, finding, direct)
    corrected = direct.changed(sinogram=outcome.corrected).held()
    materials = "several materials" if finding.model.several else "one material"
    extras = {"glare": glare, "scatter": scatter, "a precorrection": finding.model.precorrected}
    remains = [] if evidence.leaves_little else [verdict.what_remains(evidence)]
    if not finding.model.several and finding.round.has_light_matter:
        remains.append("The part also holds a much lighter material, which one curve dims and leaves streaks in.")
    return replace(
        outcome,
        corrected=corrected.frames,
        glare=glare,
        scatter=scatter,
        status="converged" if finding.settled else "max_iterations",
        verdict=verdict.PARTLY_CORRECTED if remains else verdict.verdict_of(evidence),
        warnings=[*remains, *warnings, *verdict.doubts_about(evidence)],
        history={"change": np.array(finding.changes)},
        details={
            "model": " and ".join([materials, *(name for name, fitted in extras.items() if fitted)]),
            "reason": verdict.reason_for(evidence),
            "materials": len(greys),
            "attenuation_per_mm": greys.tolist(),
            "glare_percent": 100 * glare.share if glare else 0.0,
            "scatter_percent": 100 * float(np.sum(np.asarray(scatter.amounts))) if scatter else 0.0,
            "artifact_left_percent": 100 * evidence.share_left,
            **_evidence_details(evidence, applied=True),
            **outcome.details,
            "noise_amplification": _noise_amplification(job.scan.sample, corrected.sample),
        },
    )


def _searched(job: Job, materials: int | None) -> tuple[Finding, Evidence]:
    finding = search(job, materials)
    stage = finding.round.stage
    return finding, weigh(stage.job, finding.correction.sinogram, stage.space)


def auto(job: Job, *, materials: int | None = None) -> Outcome:
    """Correct a part of any materials, blind, with glare and scatter if the data call for them.

    Data consistency alone cannot flatten a centred disc, which fits any curve. So this takes each region of the image
    to be of one density on the whole, fits the physical model that says so, and checks it against the views.

    Args:
        materials: A hint of how many there are besides air. With 1 the correction is one curve, which `jbhc apply` can
            reuse; with more it never is. Nothing else depends on the number.
    """
    if materials is not None and materials < 1:
        raise InputError(f"The number of materials is {materials}; give 1 or more, or leave it out.")
    if job.scan.steps.get("truncated") and Sides.of(job.scan.sample).covered_share() > _MOST_TRUNCATED:
        reason = "The part is wider than the field of view, which bends the grey level just as hardening does."
        advice = "No correction was made. Use known-spectrum or lifton, or apply the result of a scan of all the part."
        return _unchanged(job, reason, [advice])

    warnings = _scan_warnings(job)
    finding, evidence = _searched(job, materials)
    if not evidence.is_better and finding.model.several:
        simpler, its_evidence = _searched(job, 1)
        if its_evidence.is_better:
            warnings.append(
                f"The fit of several materials failed, so one curve was used. {verdict.reason_for(evidence)}"
            )
            finding, evidence = simpler, its_evidence
    if evidence.is_better:
        return _applied(job, finding, evidence, warnings)
    if evidence.has_lost_matter or not (evidence.is_contradicted or evidence.was_flat):
        warnings.append(f"No fit did better than plain FBP, whose non-uniformity is {evidence.before:.1%}.")
    details = _evidence_details(evidence, applied=False)
    return _unchanged(job, verdict.reason_for(evidence), warnings, materials=len(_material_bands(finding)), **details)
