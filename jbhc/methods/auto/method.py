"""The method itself: find a model on reduced data, judge it, and apply it to the whole scan."""

from dataclasses import replace

import equinox as eqx
import numpy as np

from jbhc.arrays import HostSinogram
from jbhc.methods.auto.correction import Corrected, one_material, several_materials
from jbhc.methods.auto.search import Finding, material_levels, search
from jbhc.methods.auto.verdict import judge
from jbhc.methods.job import Job
from jbhc.methods.linearisation import matching_scale
from jbhc.prepare.reduction import reduced
from jbhc.prepare.segmentation import material_shares
from jbhc.result import Outcome

_SURVEY_COLUMNS, _SURVEY_VIEWS = 128, 120


def _several(job: Job, finding: Finding, measured: HostSinogram) -> Corrected:
    """Segment the whole scan, correct it, and do both again now that the streaks are gone."""
    whole = job.with_sinogram(measured).reduced(job.scan.geometry.columns, job.scan.geometry.views, job.grid.pixel_size)
    evidence, model = finding.evidence, finding.fit.candidate.primary()
    corrected = Corrected(
        measured, np.linalg.lstsq(np.reshape(evidence.paths, (len(evidence.levels), -1)).T, finding.deglared.ravel())[0]
    )
    for _ in range(2):
        shares = material_shares(whole.reconstruct(corrected.sinogram), corrected.levels * evidence.levels)
        paths = whole.radon((shares.T * evidence.levels).T.astype(np.float32))
        corrected = several_materials(model, paths, evidence.host, measured)
    return corrected


def _unseen_materials(job: Job, corrected: HostSinogram, found: int) -> list[str]:
    """The fit saw one plane of a volume."""
    if job.grid.slices is None:
        return []
    survey = replace(job, scan=reduced(job.scan.changed(sinogram=corrected), _SURVEY_COLUMNS, _SURVEY_VIEWS))
    count = len(material_levels(survey.reduced(_SURVEY_COLUMNS, _SURVEY_VIEWS).plain, None, corrected=True))
    message = f"The volume shows {count} materials but the fitted plane only {found}. Try krumm, which fits all."
    return [message] if count > found else []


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
    finding = search(job, materials)
    verdict, evidence = judge(job, finding), finding.evidence
    count = len(evidence.levels)
    if not verdict.apply:
        details = {"model": "no correction", "reason": verdict.reason, "materials": count, **verdict.details}
        return Outcome(
            image=job.plain,
            corrected=job.measured,
            warnings=verdict.warnings,
            details=details | {"noise_amplification": 1.0},
        )

    measured = np.asarray(finding.glare.remove(job.measured)) if finding.glare else job.measured
    primary = finding.fit.candidate.primary()
    if count == 1:
        corrected = one_material(primary, measured, match=job.measured)
        shown = np.random.default_rng(0).integers(finding.deglared.size, size=2000)
        model, samples = (
            corrected.model,
            (np.ravel(evidence.paths)[shown] * corrected.levels[0], finding.deglared.flat[shown]),
        )
    else:
        corrected = _several(job, finding, measured)
        scale = matching_scale(corrected.sinogram, job.measured)
        corrected = Corrected(corrected.sinogram * scale, corrected.levels * scale)
        model, samples = eqx.tree_at(lambda model: model.strengths, primary, primary.strengths * evidence.levels), None
    return Outcome(
        image=job.reconstruct(corrected.sinogram),
        corrected=corrected.sinogram,
        model=model,
        curve=corrected.curve,
        glare=finding.glare,
        status=finding.fit.status,
        warnings=verdict.warnings + ([] if materials else _unseen_materials(job, corrected.sinogram, count)),
        details={
            "model": ("one material" if count == 1 else f"{count} materials") + (" and glare" if finding.glare else ""),
            "reason": verdict.reason,
            "materials": count,
            "attenuation_per_mm": (corrected.levels * evidence.levels).tolist(),
            "glare_percent": 100 * float(finding.glare.amounts.sum()) if finding.glare else 0.0,
            **verdict.details,
            "noise_amplification": _noise_amplification(job.measured, corrected.sinogram),
        },
        samples=samples,
    )
