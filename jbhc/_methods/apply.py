"""A curve from an earlier result, on another scan."""

import numpy as np

from jbhc._core.curves import Curve
from jbhc._core.frames import Mapped
from jbhc._methods._shared.linearisation import sampled_beyond_range
from jbhc._methods.base import Job, Outcome
from jbhc._util.errors import InputError
from jbhc.models import Glare, Scatter

_UNLIKE, _IMPOSSIBLE = 1.15, 1.5  # ratios of two scans' peak attenuation


def check_same_part(peak: float, original_peak: float) -> list[str]:
    """The same part at the same settings attenuates about as much."""
    ratio = np.exp(abs(np.log(max(peak, 1e-9) / original_peak)))
    fact = f"The scan's log attenuation reaches {peak:.2f}, and the first scan's {original_peak:.2f}"
    if ratio > _IMPOSSIBLE:
        raise InputError(f"{fact}, so it is not the same part and settings. Run `jbhc correct` on it.")
    return [f"{fact}. Check that the part and the settings are the same."] if ratio > _UNLIKE else []


def apply(
    job: Job, *, curve: Curve, glare: Glare | None, scatter: Scatter | None, original_peak: float, original_pitch: float
) -> Outcome:
    warnings = check_same_part(job.scan.peak, original_peak)
    binning = job.scan.geometry.detector_pitch / original_pitch
    glare, scatter = glare and glare.binned(binning), scatter and scatter.binned(binning)
    scan = job.without_stray(glare, scatter)
    # Noise alone carries a few rays past the end of a curve that was made on a scan's own range.
    warnings += sampled_beyond_range(scan, curve, margin=1.05)
    return Outcome(
        corrected=Mapped(scan.frames, curve), model=None, curve=curve, glare=glare, scatter=scatter, warnings=warnings
    )
