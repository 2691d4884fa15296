"""Segment, fit and correct one plane until its materials and its model settle."""

from dataclasses import dataclass, replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jbhc.arrays import HostImage, HostSinogram, HostVector
from jbhc.methods.auto.candidate import GLARE_WIDTHS
from jbhc.methods.auto.correction import Corrected, corrected_by
from jbhc.methods.auto.fit import Evidence, Fit, improves
from jbhc.methods.job import Job
from jbhc.models import Glare
from jbhc.models.glare import less_stray
from jbhc.prepare.materials import grouped, material_levels
from jbhc.prepare.reduction import reduced, richest_row, row_scan
from jbhc.prepare.resampling import resampled
from jbhc.prepare.segmentation import material_shares

_FIT_COLUMNS, _FIT_VIEWS = 600, 401
_PASSES, _SETTLED = 8, 6e-3
_LEAST_GLARE_WIDTH = 4.0  # columns; anything narrower is the detector's resolution
_MOST_GLARE = 0.5  # of the signal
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
def _halos(glare: Glare, sinogram: HostSinogram, row: np.integer) -> Float[Array, "blur view column"]:
    halos = jax.lax.map(lambda view: glare.halos(jnp.atleast_2d(view))[:, row], sinogram)
    return jnp.maximum(halos.swapaxes(0, 1), 0)


def _plausible(fit: Fit) -> bool:
    """Glare that is most of the signal stands in for something that the model lacks, such as a material."""
    return float(np.sum(fit.candidate.amounts())) < _MOST_GLARE


def _one_pass(evidence: Evidence, glare: Glare, previous: Finding | None) -> Finding:
    """Glare is tried whenever the materials are new, and kept only if it explains what hardening cannot."""
    if previous and _plausible(fit := evidence.fit(previous.fit.candidate)):
        without = previous.without_glare if previous.glare else fit.misfit
    else:
        fit = evidence.fit(evidence.start())
        without = fit.misfit
        if improves(without, evidence.noise(fit.candidate), _GLARE_SHARE):
            rival = evidence.fit(evidence.start().switched(True, True))
            if _plausible(rival) and improves(without, evidence.misfit(rival.candidate, fit.candidate), _GLARE_SHARE):
                fit = rival
    return _corrected(evidence, fit, without, glare)


def _corrected(evidence: Evidence, fit: Fit, without: float, glare: Glare) -> Finding:
    found = Glare(np.asarray(fit.candidate.amounts()), glare.widths)
    amounts, deglared = np.asarray(found.amounts), evidence.job.measured
    if amounts.any():
        deglared = np.asarray(less_stray(found.share, deglared, np.tensordot(amounts, evidence.halos, 1)))
    corrected = corrected_by(fit.candidate.primary(), evidence.paths, evidence.host, deglared)
    return Finding(evidence, fit, without, found if amounts.any() else None, deglared, corrected)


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


def fitted_plane(job: Job) -> tuple[Job, float]:
    """One row of at most 600 columns and 400 views, so that the fit's cost hardly grows with the scan; and its
    height in mm, as in `Geometry.row_positions`."""
    geometry, small = job.scan.geometry, reduced(job.scan, _FIT_COLUMNS, _FIT_VIEWS)
    height = (geometry.mid_row - richest_row(job.scan)) * geometry.axis_pitch
    plane = row_scan(small, small.geometry.mid_row - height / small.geometry.axis_pitch)
    return replace(job, scan=plane).reduced(_FIT_COLUMNS, _FIT_VIEWS), height


def _plane_halos(job: Job, plane: Job, height: float, glare: Glare) -> Float[np.ndarray, "blur view column"]:
    """Glare comes from the whole detector, so in a volume its halos are taken from the survey."""
    fine = plane.scan.geometry
    scan = plane.scan if job.scan.geometry.rows == 1 else reduced(job.survey.scan, _FIT_COLUMNS, _FIT_VIEWS)
    coarse = scan.geometry
    row = int(np.clip(round(coarse.mid_row - height / coarse.axis_pitch), 0, coarse.rows - 1))
    halos = np.asarray(_halos(glare.binned(coarse.detector_pitch / fine.detector_pitch), scan.sinogram, np.int32(row)))
    coarse = coarse if coarse is fine else coarse.replace(rows=1, mid_row=0)
    return np.array([resampled(halo, coarse, fine).gather()[:, 0] for halo in halos])


def search(job: Job, plane: Job, height: float, materials: int | None) -> Finding:
    """Streaks can hide a material or fake one, so the materials are counted again after every pass."""
    columns = plane.scan.geometry.columns
    glare = Glare(np.zeros(len(GLARE_WIDTHS)), np.maximum(GLARE_WIDTHS * columns, _LEAST_GLARE_WIDTH))
    halos = _plane_halos(job, plane, height, glare)

    def fresh(image: HostImage, levels: HostVector) -> Finding:
        return _one_pass(Evidence(plane, material_shares(image, levels), levels, halos), glare, None)

    finding = fresh(plane.plain, material_levels(plane.plain, materials, corrected=False))
    tried, settled = {len(finding.evidence.levels)}, True
    for _ in range(_PASSES):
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
    factor = job.scan.geometry.detector_pitch / plane.scan.geometry.detector_pitch
    return replace(finding, glare=finding.glare and finding.glare.binned(factor))
