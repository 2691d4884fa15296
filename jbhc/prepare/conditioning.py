"""What is done to every scan before a method sees it."""

from itertools import pairwise

import numpy as np

from jbhc.errors import InputError
from jbhc.prepare.air import air_level
from jbhc.prepare.axis import find_axis
from jbhc.prepare.reduction import richest_plane
from jbhc.radon.coverage import coverage, missing_wedge
from jbhc.scan import Scan

_MOST_BAD = 0.2  # of the rays
_AXIS_RESOLUTION = 0.15  # columns; an offset below this cannot be told from none
_LARGEST_ATTENUATION = 150.0


def repair_rays(scan: Scan) -> tuple[Scan, int]:
    """NaN and infinite rays replaced from their neighbours on the detector, and how many they were."""
    bad = ~np.isfinite(scan.sinogram)
    if not bad.any():
        return scan, 0
    if bad.mean() > _MOST_BAD:
        raise InputError(f"{bad.mean():.0%} of the rays are NaN or infinite; check the flat and dark fields.")
    sinogram = scan.sinogram.copy()
    views = np.argsort(scan.geometry.angles_deg)
    for view in views:
        for line in np.atleast_2d(sinogram[view]):
            good = np.isfinite(line)
            if good.any() and not good.all():
                line[~good] = np.interp(np.flatnonzero(~good), np.flatnonzero(good), line[good])
    for order in (views, views[::-1]):  # a row with no good ray is taken from the next view
        for before, view in pairwise(order):
            np.copyto(sinogram[view], sinogram[before], where=~np.isfinite(sinogram[view]))
    return scan.changed(sinogram=np.nan_to_num(sinogram, posinf=0, neginf=0)), int(bad.sum())


def with_found_axis(scan: Scan) -> Scan:
    """The scan with its rotation axis set from the data, and a note that says so."""
    plane = richest_plane(repair_rays(scan)[0])
    axis, middle = find_axis(plane.sinogram, plane.geometry), (scan.geometry.columns - 1) / 2
    if axis is None:
        return scan.changed("The rotation axis is not stated and these views cannot show it; the middle is assumed.")
    axis = middle if abs(axis - middle) < _AXIS_RESOLUTION else round(axis, 2)
    note = f"The rotation axis is not stated; the data put it at column {axis:g} (the middle is {middle:g})."
    return scan.changed(note, geometry=scan.geometry.replace(axis_column=axis))


def _check_quantity(scan: Scan) -> None:
    """Refuse what cannot be log attenuation: that is low at the detector's sides and high in the shadow."""
    profile = scan.sinogram.reshape(-1, scan.geometry.columns).mean(0)
    sides, top = min(profile[0], profile[-1]), float(scan.sinogram.max())
    if np.ptp(scan.sinogram) == 0:
        raise InputError(f"Every ray reads {top:g}, so there is nothing to reconstruct.")
    inverted = sides - profile.min() > 3 * (profile.max() - sides) and sides - profile.min() > 0.05 * np.ptp(
        scan.sinogram
    )
    if inverted or top > _LARGEST_ATTENUATION:
        kind = "counts" if top > 2 else "transmission" if top > 0.5 else "ln(transmission), without the minus sign"
        raise InputError(f"The sinogram looks like {kind}; give -ln(transmission), which is 0 in air.")


def _angle_warnings(scan: Scan) -> list[str]:
    geometry = scan.geometry
    span, wedge = np.ptp(geometry.angles_deg), missing_wedge(geometry)
    if span <= 2 * np.pi + 0.1 and geometry.views > 8:
        raise InputError(f"The {geometry.views} angles span only {span:.2f}; they look like radians. Give degrees.")
    if span > 3600 and np.median(np.abs(np.diff(geometry.angles_deg))) < 100:
        return [f"The angles span {span:.0f} degrees. Were degrees converted as if they were radians?"]
    if wedge > 2:
        return [f"The views leave a missing wedge of {wedge:.0f} degrees, so edges along it are smeared."]
    fan = 2 * np.degrees(np.arcsin(geometry.field_radius * geometry.convergence))
    if (arc := coverage(geometry.angles_deg, 360).span) < 178 + fan:
        return [
            f"The views span {arc:.0f} degrees, and this fan needs {180 + fan:.0f}; the rim of the field is smeared."
        ]
    return []


def conditioned(scan: Scan) -> tuple[Scan, list[str]]:
    """The scan with bad rays repaired and air at zero, and warnings about it."""
    scan, repaired = repair_rays(scan)
    _check_quantity(scan)
    warnings = _angle_warnings(scan)
    if repaired:
        warnings.append(f"{repaired} rays were NaN or infinite and were replaced from their neighbours.")
    level = air_level(scan.sinogram)
    if level is None:
        warnings.append(
            "No air is seen at the detector's sides, so the part may be wider than the field of view. "
            "Its rim will be too bright, and a blind correction cannot be trusted."
        )
    elif abs(level) > 1e-4:
        scan = scan.changed(f"Air read {level:.4f}, which was subtracted.", sinogram=scan.sinogram - level)
    return scan, warnings
