"""Segment, fit and correct one plane until its materials and its model settle."""

from dataclasses import dataclass, replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jbhc.arrays import HostImage, HostSinogram, HostVector
from jbhc.methods.auto.candidate import GLARE_WIDTHS
from jbhc.methods.auto.correction import Corrected, one_material, several_materials
from jbhc.methods.auto.fit import Evidence, Fit, improves
from jbhc.methods.job import Job
from jbhc.models import Glare
from jbhc.prepare.materials import find_materials, grouped
from jbhc.prepare.reduction import reduced, richest_row, row_scan
from jbhc.prepare.segmentation import material_shares

_FIT_COLUMNS, _FIT_VIEWS = 600, 401
_PASSES, _SETTLED = 8, 6e-3
_LEAST_GLARE_WIDTH = 4.0  # columns; anything narrower is the detector's resolution
_LEAST_DIM_AREA = 0.1  # of the main material's
_GLARE_SHARE, _MATERIAL_SHARE = 0.4, 0.7  # of the misfit left, which each must remove to be kept


@dataclass(frozen=True)
class Finding:
    """The state after a pass. `without_glare` is the misfit of the best model that has none."""

    evidence: Evidence
    fit: Fit
    without_glare: float
    glare: Glare | None
    deglared: HostSinogram
    corrected: Corrected


@eqx.filter_jit
def _halos(glare: Glare, sinogram: HostSinogram, row: Array) -> Float[Array, "blur view column"]:
    halos = jax.lax.map(lambda view: glare.halos(jnp.atleast_2d(view))[:, row], sinogram)
    return jnp.maximum(halos.swapaxes(0, 1), 0)


def material_levels(image: HostImage, count: int | None, corrected: bool) -> HostVector:
    """Small patches darker than the main material are pores or partial volumes, and harden nothing of note."""
    levels, areas = find_materials(image, count, corrected=corrected)
    return levels if count else levels[(levels >= levels[areas.argmax()]) | (areas > _LEAST_DIM_AREA * areas.max())]


def _one_pass(evidence: Evidence, glare: Glare, previous: Finding | None) -> Finding:
    """Glare is tried whenever the materials are new, and kept only if it explains what hardening cannot."""
    if previous:
        fit = evidence.fit(previous.fit.candidate)
        without = previous.without_glare if previous.glare else fit.misfit
    else:
        fit = evidence.fit(evidence.start())
        without = fit.misfit
        if improves(without, evidence.noise(fit.candidate), _GLARE_SHARE):
            rival = evidence.fit(evidence.start().switched(True, True))
            fit = rival if improves(without, evidence.misfit(rival.candidate, fit.candidate), _GLARE_SHARE) else fit
    return _corrected(evidence, fit, without, glare)


def _corrected(evidence: Evidence, fit: Fit, without: float, glare: Glare) -> Finding:
    job = evidence.job
    amounts, model = np.asarray(fit.candidate.amounts()), fit.candidate.primary()
    stray = np.tensordot(amounts, evidence.halos, 1) * np.exp(np.minimum(job.measured, 30))
    deglared = job.measured - np.log(np.maximum(1 - stray, 0.05) / (1 - amounts.sum()))
    one = len(evidence.levels) == 1
    corrected = (
        one_material(model, deglared) if one else several_materials(model, evidence.paths, evidence.host, deglared)
    )
    return Finding(evidence, fit, without, Glare(amounts, glare.widths) if amounts.any() else None, deglared, corrected)


def _distinct(finding: Finding) -> bool:
    """Two classes that the fit gives nearly one level are one material, seen through cupping."""
    levels = np.sort(finding.corrected.levels * finding.evidence.levels)
    return len(grouped([(level, 1.0) for level in levels], None).levels) == len(levels)


def _without_needless_glare(finding: Finding) -> Finding:
    """In the first pass glare can make up for a poor segmentation, so it has to prove itself again."""
    if not finding.glare:
        return finding
    evidence = finding.evidence
    plain = evidence.fit(finding.fit.candidate.switched(True, False))
    if improves(plain.misfit, evidence.misfit(finding.fit.candidate, plain.candidate), _GLARE_SHARE):
        return replace(finding, without_glare=plain.misfit)
    return _corrected(evidence, plain, plain.misfit, finding.glare)


def search(job: Job, materials: int | None) -> Finding:
    """The fit sees one detector row of at most 600 columns and 400 views, so its cost hardly grows with the scan.

    Streaks can hide a material or fake one, so the materials are counted again after every pass.
    """
    small = reduced(job.scan, _FIT_COLUMNS, _FIT_VIEWS)
    row = richest_row(small)
    plane = replace(job, scan=row_scan(small, row)).reduced(_FIT_COLUMNS, _FIT_VIEWS)
    glare = Glare(np.zeros(len(GLARE_WIDTHS)), np.maximum(GLARE_WIDTHS * small.geometry.columns, _LEAST_GLARE_WIDTH))
    halos = _halos(glare, small.sinogram, jnp.array(round(row)))

    def fresh(image: HostImage, levels: HostVector) -> Finding:
        return _one_pass(Evidence(plane, material_shares(image, levels), levels, halos), glare, None)

    finding = fresh(plane.plain, material_levels(plane.plain, materials, corrected=False))
    tried, settled = {len(finding.evidence.levels)}, True
    for _ in job.passes(_PASSES):
        previous, units = finding, finding.evidence.levels
        image = plane.reconstruct(previous.corrected.sinogram)
        # The paths keep their unit, so that the fitted strengths still hold.
        evidence = Evidence(plane, material_shares(image, previous.corrected.levels * units), units, halos)
        finding = _one_pass(evidence, glare, previous)
        recount = material_levels(image, materials, corrected=True)
        if len(recount) not in tried:
            tried.add(len(recount))
            fewer, more = sorted([finding, fresh(image, recount)], key=lambda one: len(one.evidence.levels))
            chosen = more if _distinct(more) and improves(fewer.fit.misfit, more.fit.misfit, _MATERIAL_SHARE) else fewer
            if chosen is not finding:
                finding = chosen
                continue
        if np.std(finding.corrected.sinogram - previous.corrected.sinogram) < _SETTLED * np.std(plane.measured):
            break
    else:
        settled = False
    finding = _without_needless_glare(finding)
    finding = finding if settled else replace(finding, fit=finding.fit._replace(status="max_iterations"))
    factor = job.scan.geometry.detector_pitch / small.geometry.detector_pitch
    return replace(finding, glare=finding.glare and Glare(finding.glare.amounts, finding.glare.widths / factor))
