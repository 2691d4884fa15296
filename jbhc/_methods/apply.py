"""`jbhc apply`: the curve of an earlier result, on another scan of the same part at the same settings."""

import numpy as np

from jbhc._core.curves import Curve
from jbhc._methods._shared.linearisation import extrapolation_warnings
from jbhc._methods._shared.scanner_frames import curve_frames
from jbhc._methods.base import Job, Outcome
from jbhc._util.errors import InputError
from jbhc.models import Blur, Glare, Scanner, Scatter

# Ratios of the larger to the smaller of two scans' peak log attenuations. They are chosen values, which trade false
# alarms on a part that was mounted differently against a curve applied to the wrong part.
_SUSPECT_PEAK_RATIO = 1.15
_REFUSED_PEAK_RATIO = 1.5

_LEAST_PEAK = 1e-9  # keeps the ratio finite for a scan of air

# Noise alone carries a few rays past the end of a curve that was made on a scan's own range. So only rays beyond this
# chosen multiple of it are reported.
_RANGE_MARGIN = 1.05


def apply(
    job: Job,
    *,
    curve: Curve,
    glare: Glare | None,
    scatter: Scatter | None,
    blur: Blur | None = None,
    air: float = 0.0,
    original_peak: float,
    original_pitch: float,
) -> Outcome:
    """Undo the stray signal and the blur that an earlier result found, and apply its curve to every ray.

    Args:
        job: The new scan and its grid.
        curve: The earlier result's correction, from measured to corrected log attenuation.
        glare: Its veiling glare, if any, with widths in the earlier scan's detector cells.
        scatter: Its scatter, if any, with widths in the same cells.
        blur: Its blur, if any, likewise.
        air: What it found every ray to read too much.
        original_peak: The earlier scan's peak log attenuation.
        original_pitch: The earlier scan's detector pitch, in mm.

    Returns:
        The corrected projections, with a warning if the two scans differ or rays lie beyond the curve's range.

    Raises:
        InputError: If the peaks differ too much for the part and the settings to be the same.
    """
    warnings = _check_same_part(job.scan.peak, original_peak)
    binning = job.scan.geometry.detector_pitch / original_pitch
    scanner = Scanner(None, blur, glare, scatter, air=air).binned(binning)
    direct = job.without_stray(scanner.glare, scanner.scatter)
    warnings += extrapolation_warnings(direct, curve, margin=_RANGE_MARGIN)
    return Outcome(
        corrected=curve_frames(job, scanner, curve),
        model=None,
        curve=curve,
        glare=scanner.glare,
        scatter=scanner.scatter,
        scanner=scanner,
        status="converged",
        warnings=warnings,
    )


def _check_same_part(peak: float, original_peak: float) -> list[str]:
    """Warn or refuse if the peaks differ, since the same part at the same settings attenuates about as much."""
    log_ratio = np.log(max(peak, _LEAST_PEAK) / original_peak)
    larger_over_smaller = np.exp(abs(log_ratio))
    comparison = f"The scan's log attenuation reaches {peak:.2f}, and the first scan's {original_peak:.2f}"
    if larger_over_smaller > _REFUSED_PEAK_RATIO:
        raise InputError(f"{comparison}, so it is not the same part and settings. Run `jbhc correct` on it.")
    if larger_over_smaller > _SUSPECT_PEAK_RATIO:
        return [f"{comparison}. Check that the part and the settings are the same."]
    return []
