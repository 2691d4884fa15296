"""The method itself: find a model on reduced data, judge it, and apply it to the whole scan."""

from dataclasses import replace

import equinox as eqx
import numpy as np

from jbhc.arrays import HostSinogram
from jbhc.frames import Frames, Mapped
from jbhc.methods.auto.correction import Corrected, Straightening, one_material, several_materials
from jbhc.methods.auto.search import Finding, fitted_plane, search
from jbhc.methods.auto.verdict import judge
from jbhc.methods.job import Job
from jbhc.methods.linearisation import matching_scale
from jbhc.prepare.air import Sides
from jbhc.prepare.materials import material_levels
from jbhc.prepare.resampling import resampled
from jbhc.prepare.segmentation import material_shares
from jbhc.result import Outcome

_CENSUS_COLUMNS, _CENSUS_VIEWS = 128, 120
_MOST_TRUNCATED = 0.1  # of the fitted plane's views


def _several(job: Job, finding: Finding, measured: HostSinogram) -> tuple[HostSinogram, Straightening, list[Frames]]:
    """Segment the survey, correct it, and do both again now that the streaks are gone.

    Returns the corrected survey, and what corrects the whole scan: a function of each ray and its paths.
    """
    survey, evidence, model = job.survey, finding.evidence, finding.fit.candidate.primary()
    geometry = survey.scan.geometry
    whole = survey.reduced(geometry.columns, geometry.views, job.grid.pixel_size)
    corrected = Corrected(
        measured, np.linalg.lstsq(np.reshape(evidence.paths, (len(evidence.levels), -1)).T, finding.deglared.ravel())[0]
    )
    for _ in range(2):
        shares = material_shares(whole.reconstruct(corrected.sinogram), corrected.levels * evidence.levels)
        paths = np.array(
            [
                whole.radon(np.float32(level) * share.astype(np.float32))
                for level, share in zip(evidence.levels, shares, strict=True)
            ]
        )
        corrected, straightening = several_materials(model, paths, evidence.host, measured)
    straightening = replace(
        straightening, scale=straightening.scale * matching_scale(corrected.sinogram, survey.measured)
    )
    return corrected.sinogram, straightening, [resampled(path, geometry, job.scan.geometry) for path in paths]


def _unseen_materials(survey: Job, corrected: HostSinogram, found: int) -> list[str]:
    """The fit saw one plane of a volume."""
    census = survey.with_sinogram(corrected).reduced(_CENSUS_COLUMNS, _CENSUS_VIEWS)
    count = len(material_levels(census.plain, None, corrected=True))
    message = f"The volume shows {count} materials but the fitted plane only {found}. Try krumm, which fits all."
    return [message] if count > found else []


def _uncorrected(job: Job, reason: str, warnings: list[str], **details: float) -> Outcome:
    described = {"model": "no correction", "reason": reason, **details, "noise_amplification": 1.0}
    return Outcome(corrected=job.scan.frames, warnings=warnings, details=described)


def _noise_amplification(measured: HostSinogram, corrected: HostSinogram) -> float:
    """The typical ratio of the two sinograms' finest detail, in the part's shadow."""
    before, after = (sinogram[:: max(1, len(sinogram) // 32)] for sinogram in (measured, corrected))
    shadow = before[..., 1:-1] > 0.1 * before.max()
    roughness = [np.quantile(np.abs(np.diff(sinogram, 2))[shadow], 0.75) for sinogram in (before, after)]
    return float(roughness[1] / roughness[0]) if roughness[0] > 0 else 1.0


def auto(job: Job, *, materials: int | None = None) -> Outcome:
    """Correct a part of one or several materials, blind, with glare if the data call for it.

    Data consistency alone cannot flatten a centred disc, which fits any curve. So this takes each material
    to be of one density on the whole, fits the model that says so, and checks it against the views.

    Args:
        materials: How many there are besides air; found from the image by default.
    """
    plane, height = fitted_plane(job)
    if job.scan.steps.get("truncated") and Sides.of(plane.measured).covered_share() > _MOST_TRUNCATED:
        reason = "The part is wider than the field of view, which bends the grey level just as hardening does."
        advice = "No correction was made. Use known-spectrum or lifton, or apply the result of a scan of all the part."
        return _uncorrected(job, reason, [advice])
    finding = search(job, plane, height, materials)
    verdict, evidence = judge(job, finding), finding.evidence
    count = len(evidence.levels)
    if not verdict.apply:
        return _uncorrected(job, verdict.reason, verdict.warnings, materials=count, **verdict.details)

    scan, survey, primary = job.without_glare(finding.glare), job.survey, finding.fit.candidate.primary()
    factor = survey.scan.geometry.detector_pitch / scan.geometry.detector_pitch
    surveyed = (
        scan if survey is job else survey.without_glare(finding.glare and finding.glare.binned(factor))
    ).sinogram
    curve, samples = None, None
    if count == 1:
        curve, model, scale = one_material(primary, scan.sample, match=job.scan.sample)
        frames, levels = Mapped(scan.frames, curve), np.array([scale])
        shown = np.random.default_rng(0).integers(finding.deglared.size, size=2000)
        samples = np.ravel(evidence.paths)[shown] * scale, finding.deglared.flat[shown]
    else:
        surveyed, straightening, paths = _several(job, finding, surveyed)
        frames, levels = Mapped(scan.frames, straightening, tuple(paths)), straightening.levels
        model = eqx.tree_at(lambda model: model.strengths, primary, np.asarray(primary.strengths) * evidence.levels)
    corrected, warnings = scan.changed(sinogram=frames).held(), verdict.warnings
    if not materials and survey.grid.slices:
        warnings = warnings + _unseen_materials(survey, curve(surveyed) if curve else surveyed, count)
    return Outcome(
        corrected=corrected.frames,
        model=model,
        curve=curve,
        glare=finding.glare,
        status=finding.fit.status,
        warnings=warnings,
        details={
            "model": ("one material" if count == 1 else f"{count} materials") + (" and glare" if finding.glare else ""),
            "reason": verdict.reason,
            "materials": count,
            "attenuation_per_mm": (levels * evidence.levels).tolist(),
            "glare_percent": 100 * finding.glare.share if finding.glare else 0.0,
            **verdict.details,
            "noise_amplification": _noise_amplification(job.scan.sample, corrected.sample),
        },
        samples=samples,
    )
