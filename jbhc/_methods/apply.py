"""`jbhc apply`: an earlier result's correction, on a further part of the same materials at the same settings.

One material is corrected by the earlier curve. For several, the earlier scanner and materials are held, and only where
each material lies is found. Either way the scale of grey is the earlier one.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from jbhc._core.curves import Curve
from jbhc._core.scan import Scan
from jbhc._methods._evidence import verdict
from jbhc._methods._evidence.weighing import weigh
from jbhc._methods._shared.known import KnownModel, kept_apart, matter_in
from jbhc._methods._shared.linearisation import extrapolation_warnings
from jbhc._methods._shared.scanner_frames import ByCurve, curve_frames
from jbhc._methods._shared.uncertainty import TRUNCATION, UNCHECKED_INTERIOR, air_warnings
from jbhc._methods.auto.method import starvation_warnings, unchanged
from jbhc._methods.auto.model import scanner_details
from jbhc._methods.auto.outcome import with_frames
from jbhc._methods.auto.rounds import Estimate
from jbhc._methods.base import Job, Outcome
from jbhc._segmentation.segmentation import Segmentation, segment
from jbhc._util.arrays import NumpyVector
from jbhc.models import Blur, Glare, PhotoCompton, Scanner, Scatter
from jbhc.physics.calibration import is_same_voltage

# A ratio of peak log attenuations. It is chosen to pass a part that was mounted differently.
_THICKER = 1.3
_OTHER_GREY = 0.05  # porosity and the grade of an alloy or a plastic explain so much

# Noise alone carries a few rays past the end of a curve that was made on a scan's own range. So only rays beyond this
# chosen multiple of it are reported.
_RANGE_MARGIN = 1.05


def apply(
    job: Job,
    *,
    curve: Curve | None = None,
    beam: PhotoCompton | None = None,
    glare: Glare | None,
    scatter: Scatter | None,
    blur: Blur | None,
    air: float,
    precorrection: float = 0.0,
    levels: NumpyVector | None,
    fills_rays: bool,
    helped: bool,
    original_peak: float,
    original_pitch: float,
    original_kv: float | None,
) -> Outcome:
    """Correct a scan as an earlier one was, and judge whether that suits it.

    Args:
        job: The new scan and its grid.
        curve: For one material: from measured to corrected log attenuation.
        beam: For several: their greys in 1/mm and their hardening.
        glare, scatter, blur, air, precorrection: The stages of the earlier `Scanner`, in its detector's cells.
        levels: The greys of the materials in the earlier image, if they are known.
        fills_rays: Whether starved rays are filled in, as `auto` does.
        helped: Whether the correction made the earlier image flatter.
        original_peak, original_pitch, original_kv: The earlier scan's peak log attenuation, pitch in mm and voltage.

    Returns:
        The corrected projections and a verdict. They are those measured if the correction is for something else, and
        would make the image worse.
    """
    geometry = job.scan.geometry
    stages = Scanner(ByCurve.of(curve) if curve else beam, None, glare, scatter, precorrection, air)
    binning = geometry.detector_pitch / original_pitch
    greys, shares = (beam.strengths, [beam.hardening]) if beam else (np.ones(1), np.zeros((0, 1)))
    blur_mm = float(blur.width) * original_pitch if blur else 0.0
    model = KnownModel(stages.binned(binning), geometry.columns, blur_mm, kept_apart(greys), np.array(shares))
    estimate, is_settled = model.estimate(job)

    scanner = replace(stages, beam=beam, blur=blur).binned(binning)
    details: dict[str, Any] = {"model": f"the earlier {'materials' if beam else 'curve'}", **scanner_details(scanner)}
    details |= {"hidden_gradient_percent": 0.0} | ({} if levels is None else {"attenuation_per_mm": levels.tolist()})
    outcome = Outcome(model=None, curve=curve, scanner=scanner, glare=scanner.glare, scatter=scanner.scatter)
    outcome = _corrected(replace(outcome, details=details), estimate, levels, fills_rays)

    differences = _other_settings(job.scan, original_peak, original_kv)
    doubts = air_warnings(job.scan)
    if curve:
        doubts += extrapolation_warnings(job.without_stray(scanner.glare, scanner.scatter), curve, _RANGE_MARGIN)
    if job.scan.steps.get("truncated"):
        doubts.append(TRUNCATION)
        outcome = replace(outcome, details=outcome.details | UNCHECKED_INTERIOR)
    elif not job.scan.steps.get("faults"):  # whose image says nothing of the materials
        segmentation = segment(estimate.image, estimate.job.space)
        differences += _other_matter(segmentation, levels)
        if weigh(estimate.job, estimate.sinogram, segmentation).is_worse:
            reason = "The earlier correction makes this image less flat than plain FBP."
            if differences or helped:
                advice = f"{reason} None was made, so the scale of grey is not the earlier one. Run `jbhc correct`."
                return unchanged(job, reason, [advice, *differences])
            doubts.append(f"{reason} Check the materials and the settings, or run `jbhc correct`.")

    warnings = differences + doubts
    return replace(
        outcome,
        status="converged" if is_settled else "max_iterations",
        verdict=verdict.CORRECTED if is_settled and not warnings else verdict.PARTLY_CORRECTED,
        warnings=[*warnings, *starvation_warnings(outcome, job)],
    )


def _corrected(outcome: Outcome, estimate: Estimate, levels: NumpyVector | None, fills_rays: bool) -> Outcome:
    """With its frames, and with all that is needed to apply it once more."""
    job, scanner = estimate.whole, outcome.scanner
    assert scanner is not None
    if outcome.curve:
        frames = curve_frames(job, scanner, outcome.curve)
        if not fills_rays:
            return replace(outcome, corrected=frames)
        return with_frames(outcome, estimate, estimate.applied.with_fill(frames, job.scan.geometry, 1.0))

    assert levels is not None
    beam = scanner.beam
    bands = {"greys": np.asarray(beam.strengths), "hardening": np.asarray(beam.hardening)}
    model = replace(
        beam, strengths=levels, hardening=np.interp(np.log(levels), np.log(bands["greys"]), bands["hardening"])
    )
    outcome = replace(outcome, model=model, scanner=replace(scanner, beam=model), bands=bands)
    return with_frames(outcome, estimate, estimate.applied.applied_to(job))


def _other_settings(scan: Scan, original_peak: float, original_kv: float | None) -> list[str]:
    warnings = []
    if scan.tube_kv and original_kv and not is_same_voltage(scan.tube_kv, original_kv):
        warnings.append(f"The scan's voltage is {scan.tube_kv:g} kV, and the first scan's was {original_kv:g} kV.")
    if scan.peak > _THICKER * original_peak:
        warnings.append(
            f"The scan's log attenuation reaches {scan.peak:.2f}, and the first scan's {original_peak:.2f}, so thick "
            "paths are extrapolated. Fit the thickest part of a series, and apply that to the rest."
        )
    return warnings


def _other_matter(segmentation: Segmentation, levels: NumpyVector | None) -> list[str]:
    """The first of any greys that the earlier image did not have."""
    if levels is None:
        return []
    found = matter_in(segmentation, levels)
    return [
        f"About {100 * matter.share:.3g}% of the part is {matter.ratio:.2f} times as bright as the nearest material of "
        "the first scan. Unless that is real, it is another material, or the voltage, filter or detector has changed."
        for matter in found
        if matter.is_strange or (matter is found[0] and abs(matter.ratio - 1) > _OTHER_GREY)
    ][:1]
