"""Data that are not what they were given as: another quantity, swapped axes, or angles in another unit."""

import numpy as np

from jbhc._core.geometry import Geometry
from jbhc._core.scan import Scan
from jbhc._radon.coverage import coverage, missing_wedge
from jbhc._util.arrays import Block, HostSinogram, HostVector
from jbhc._util.errors import InputError

_LARGEST_ATTENUATION = 150.0


def apparent_quantity(sample: HostSinogram) -> str:
    """Log attenuation is low at the detector's sides and high in the shadow; counts are the other way round."""
    finite = sample[np.isfinite(sample)]
    if not finite.size:
        return "attenuation"
    low, top = np.quantile(finite[:: max(1, finite.size // 2**18)], [0.001, 0.999])
    profile = np.clip(np.nan_to_num(sample, nan=low), low, top).reshape(-1, sample.shape[-1]).mean(0)
    width = max(1, len(profile) // 50)
    sides = min(np.median(profile[:width]), np.median(profile[-width:]))
    lowest, highest = np.quantile(profile, [0.03, 0.97])
    inverted = sides - lowest > 3 * (highest - sides) and sides - lowest > 0.05 * (top - low)
    if not inverted and top <= _LARGEST_ATTENUATION:
        return "attenuation"
    return "counts" if top > 2 else "transmission" if top > 0.5 else "ln(transmission), without the minus sign"


def _is_shadow(profile: HostVector) -> bool:
    """Empty at both ends."""
    return bool(max(profile[0], profile[-1]) < 0.05 * profile.max())


def _swings_along_rows(frames: Block) -> bool:
    """Over half a turn or more a slice's centroid swings about the axis; it cannot swing with height instead."""
    mass = frames.sum(2)
    if mass.min() < 0.2 * mass.max():  # in a stack of sinograms, only the slices that hold something
        frames = frames[mass.min(1) > 0.2 * mass.max()]
    if len(frames) < 3:
        return False
    centroids, rows = frames @ np.arange(frames.shape[2]) / frames.sum(2), np.arange(frames.shape[1])
    by_row = centroids.mean(0)
    swing = np.std(by_row - np.polyval(np.polyfit(rows, by_row, 1), rows))  # a roll only tilts it
    return bool(swing > max(0.3, 1.5 * centroids.std(0).mean()))


def check_axes(scan: Scan) -> None:
    """The part is as heavy in every view, and so is each of its slices. `scan` has air at zero."""
    sample, geometry = np.maximum(scan.sample, 0), scan.geometry
    in_order = np.argsort(geometry.angles_deg[scan.sample_indices[0]]) if len(sample) < geometry.views else ...
    frames = sample.reshape(len(sample), -1, geometry.columns)[in_order]
    by_row, by_column = frames.mean(2), frames.mean(1)
    remedy = "put the views first and the columns, which run across the axis, last, or state the order (--axes)."
    if len(frames) > 8 and _is_shadow(by_row.mean(1)):
        raise InputError(f"The first and last views are empty, so the axes look swapped; {remedy}")
    if min(frames.shape) > 8 and missing_wedge(geometry) < 20 and frames.any() and _swings_along_rows(frames):
        raise InputError(
            f"The part swings from row to row and not from view to view, so the axes look swapped; {remedy}"
        )
    moving = [np.mean((sums - sums.mean(0)) ** 2) / (np.mean(sums**2) + 1e-30) for sums in (by_row, by_column)]
    if min(frames.shape) > 8 and moving[0] > max(0.01, 10 * moving[1]):
        raise InputError(f"The part moves up and down and not from side to side, so the axes look swapped; {remedy}")


def check_quantity(scan: Scan) -> None:
    finite = scan.sample[np.isfinite(scan.sample)]
    if finite.size and np.ptp(finite) == 0:
        raise InputError(f"Every ray reads {finite[0]:g}, so there is nothing to reconstruct.")
    if (quantity := apparent_quantity(scan.sample)) != "attenuation":
        raise InputError(
            f"The sinogram looks like {quantity}; give -ln(transmission), which is 0 in air, or state what it "
            "holds (--quantity)."
        )


def angle_warnings(geometry: Geometry) -> list[str]:
    span, wedge = np.ptp(geometry.angles_deg), missing_wedge(geometry)
    if span <= 2 * np.pi + 0.1 and geometry.views > 8:
        raise InputError(f"The {geometry.views} angles span only {span:.2f}; they look like radians. Give degrees.")
    # Steps of the golden angle, 111.2 or 137.5 degrees, also add up to many turns.
    step = np.median(np.abs(np.diff(geometry.angles_deg))) if geometry.views > 1 else 0
    if span > 3600 and min(abs(step - 111.246), abs(step - 137.508), abs(step - 222.492)) > 0.1:
        return [f"The angles span {span:.0f} degrees. Were degrees converted as if they were radians?"]
    if wedge > 2:
        return [f"The views leave a missing wedge of {wedge:.0f} degrees, so edges along it are smeared."]
    fan = 2 * np.degrees(np.arcsin(geometry.field_radius * geometry.convergence))
    if (arc := coverage(geometry.angles_deg, 360).span) < 178 + fan:
        return [
            f"The views span {arc:.0f} degrees, and this fan needs {180 + fan:.0f}; the rim of the field is smeared."
        ]
    return []
