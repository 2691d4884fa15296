"""The steps that every scan takes before a method sees it, in their order."""

from collections.abc import Callable

from jbhc._core.scan import Scan, check_on_host
from jbhc.prepare import axis_order, faults, plausibility, repair, steps
from jbhc.prepare.options import Preparation

# A step returns `scan.changed(...)`, with what it found: a note or a warning for the reader, and values in `steps` for
# result.json. If it has nothing to change or to say, it returns the scan itself, which keeps the `sample` already read.
# A scan may be far larger than memory, so a step changes its frames by wrapping them, as `rings.Offset` does.
PreparationStep = Callable[[Scan, Preparation], Scan]

STEPS: tuple[PreparationStep, ...] = (
    plausibility.check_crop_and_bin,
    steps.hold_if_small,
    plausibility.check_quantity,
    axis_order.check_axis_order,
    plausibility.check_angles,
    repair.repair_zingers,
    steps.settle_closing_frame,
    repair.repair_pixels_rays_and_frames,
    steps.subtract_air,  # straight after the repair it reads no frame, since it shares that step's pass over the views
    steps.subtract_rings,
    faults.check_faults,
    steps.crop_and_bin,
    steps.hold_if_small,
    steps.note_offset_detector,
    steps.note_truncation,
)


def prepared(scan: Scan, preparation: Preparation | None = None) -> Scan:
    """The scan as `correct` hands it to a method.

    Args:
        scan: Log attenuation and its geometry, as from `jbhc.load`. It is not altered.
        preparation: Which steps to take; `Preparation()` by default.

    Returns:
        A scan whose rays are all finite. Its `steps`, `notes` and `warnings` say what was found and done.

    Raises:
        InputError: If the data are not log attenuation, the angles look like radians, the array's axes look swapped,
            over a fifth of the rays or frames are bad, or the crop or binning does not suit the detector.

    Example:
        >>> import numpy as np
        >>> from jbhc import Geometry, Scan
        >>> from jbhc.prepare import prepared
        >>> geometry = Geometry(np.arange(90) * 2.0, columns=64, detector_pitch=0.1)
        >>> disc = np.sqrt(np.maximum(1 - np.linspace(-1.5, 1.5, 64) ** 2, 0))
        >>> sinogram = np.tile(disc + 0.25, (90, 1))
        >>> sinogram[3, 30] = np.nan
        >>> scan = prepared(Scan(sinogram, geometry))
        >>> scan.steps["unmeasured_rays"], scan.notes
        (1, ('Air read 0.2500, which was subtracted.',))
    """
    check_on_host(scan, "The preparation of a scan")
    preparation = preparation or Preparation()
    for step in STEPS:
        scan = step(scan, preparation)
    return scan
