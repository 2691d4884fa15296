"""Whether a finding should be applied, and what the user should know about it."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jbhc.arrays import HostSinogram
from jbhc.methods.auto.fit import improves
from jbhc.methods.auto.search import Finding
from jbhc.methods.job import Job
from jbhc.methods.linearisation import predicted
from jbhc.methods.statistics import open_beam_counts
from jbhc.radon.coverage import coverage

_SIGNIFICANT = 0.25  # fitting noise removes about a fifth as much
_POOR_FIT = 0.02
_STARVED_COUNTS, _STARVED_SHARE = 20, 1e-3
_VIEWS_A_PIXEL = 0.15  # of the part's width, below which FBP's streaks dominate


class Verdict(NamedTuple):
    apply: bool
    reason: str
    details: dict[str, float]
    warnings: list[str]


def _inconsistent(job: Job, sinogram: HostSinogram) -> HostSinogram:
    """The smooth part of a sinogram that is the projection of no image."""
    left = sinogram - np.asarray(job.radon(job.reconstruct(sinogram)))
    ordered = left[np.argsort(job.scan.geometry.angles_deg % 360)]
    return ndimage.gaussian_filter(ordered, (len(left) / 90, left.shape[1] / 30))


def support(finding: Finding) -> tuple[float, float]:
    """How much of the fitted hardening the views themselves show, 1 being all, and the doubt in that.

    Hardening makes the views of an asymmetric part disagree with each other; real density differences do
    not. So unlike the fit this assumes nothing about flatness.
    """
    job, paths = finding.evidence.job, np.asarray(finding.evidence.paths)
    straight = np.tensordot(finding.corrected.levels, paths, 1).astype(np.float32)
    bent = np.asarray(predicted(finding.fit.candidate.primary(), paths))
    expected, seen = (_inconsistent(job, sinogram - straight) for sinogram in (bent, finding.deglared))
    size = float(np.linalg.norm(expected)) + 1e-30
    share = float(np.vdot(expected, seen)) / size**2
    floor = 3e-3 * np.linalg.norm(bent - straight)  # what the operators leave of a consistent sinogram
    return share, float(np.linalg.norm(seen - share * expected) / 2 + floor) / size


def _scan_warnings(job: Job, finding: Finding) -> list[str]:
    warnings, geometry = [], job.scan.geometry
    starved = float(np.mean(job.scan.sample > np.log(open_beam_counts(job.scan) / _STARVED_COUNTS)))
    if starved > _STARVED_SHARE:
        warnings.append(
            f"{starved:.1%} of the rays are starved, with fewer than about {_STARVED_COUNTS} photons. No correction "
            "can restore them; expect streaks along the thickest paths, and raise the voltage or the exposure."
        )
    width = (
        np.mean(finding.deglared > 0.05 * job.scan.peak)
        * geometry.columns
        * min(1, geometry.axis_pitch / job.grid.pixel_size)
    )
    directions = 180 / np.median(coverage(geometry.angles_deg, 180).widths)
    if directions < _VIEWS_A_PIXEL * width * 1.25:
        warnings.append(
            f"{geometry.views} views are too few for this image, and leave streaks. For one material try mac-tv."
        )
    return warnings


def judge(job: Job, finding: Finding) -> Verdict:
    evidence, fit, warnings = finding.evidence, finding.fit, _scan_warnings(job, finding)
    linear = evidence.fit(fit.candidate.switched(False, False))
    before, after = linear.misfit, evidence.misfit(fit.candidate, linear.candidate)
    share, doubt = support(finding)
    details = {
        "misfit_uncorrected_percent": 100 * before,
        "hardening_seen_between_views": share,
        "hardening_seen_uncertainty": doubt,
    }
    if not improves(before, after, _SIGNIFICANT):
        reason = f"No hardening is seen: the misfit is {before:.2%} without a correction and {after:.2%} with one."
        apply, left = False, before
    elif share + 2 * doubt < 0.5 and not finding.glare:
        reason = "The views agree with each other as they are, so the unevenness is real density."
        apply, left = False, before
    else:
        reason = f"The correction cuts the misfit from {before:.2%} to {after:.2%}."
        if finding.glare:
            reason += f" Without glare it would leave {finding.without_glare:.2%}."
        apply, left = True, fit.misfit
        if doubt > 1:
            warnings.append(
                "The part is too symmetric for its views to confirm the hardening, so its flatness was assumed and not "
                "measured. A real, gradual change of density from rim to core would have been removed as well."
            )
        elif abs(share - 1) > 0.2 + 2 * doubt:
            warnings.append(
                f"The views show {share:.0%} of the hardening that would make the part flat. Real changes of density "
                "may have been taken for hardening, so do not trust gradual ones."
            )
    noise = evidence.noise(fit.candidate if apply else linear.candidate)
    if left**2 - noise**2 > _POOR_FIT**2:
        warnings.append(
            f"The fit is poor: it leaves a misfit of {left:.1%} of the grey level. The part may have more materials "
            "than were found, a K-edge or real changes of density, or the scan strong scatter. Check the image, "
            "or state the number of materials."
        )
    return Verdict(
        apply, reason, {"misfit_percent": 100 * left, "misfit_of_noise_alone_percent": 100 * noise, **details}, warnings
    )
