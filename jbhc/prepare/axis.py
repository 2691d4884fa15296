"""Where the rotation axis projects, found from rays that were measured from both ends.

Such a pair reads the same whatever the spectrum, so hardening does not bias the estimate.
"""

import numpy as np
from jaxtyping import Float
from scipy import ndimage, optimize

from jbhc.geometry import Geometry
from jbhc.radon.coverage import coverage, opposite_angles

Plane = Float[np.ndarray, "view column"]

_LEAST_PAIRED = 0.02  # of the rays
_MOST_VIEWS = 180  # compared with their opposites
_SEAM_VIEWS = 4  # on each side of a half turn's seam


def _by_opposite_rays(sinogram: Plane, geometry: Geometry) -> float | None:
    """The column about which the sinogram best matches its own mirror image half a turn later."""
    arc = coverage(geometry.angles_deg, 360)
    angles = (geometry.angles_deg - arc.start) % 360
    order = np.argsort(angles)
    known = angles[order]
    if arc.closed:
        order, known = np.r_[order[-1], order, order[0]], np.r_[known[-1] - 360, known, known[0] + 360]
    # Blur by about as much as a feature moves between views, or interpolating between them would fail.
    columns = np.arange(geometry.columns)
    smooth = ndimage.gaussian_filter1d(sinogram, 1 + np.radians(np.median(arc.widths)) * len(columns) / 8)
    views = np.argsort(angles)[:: max(1, geometry.views // _MOST_VIEWS)]
    probe = geometry.replace(angles_deg=angles[views])
    ordered = smooth[order]

    def pairs(axis: float, stride: int = 1) -> tuple[Plane, Plane]:
        turned = opposite_angles(probe.replace(axis_column=axis))[:, ::stride] % 360
        mirrored = np.broadcast_to(2 * axis - columns[::stride], turned.shape)
        seen = (turned >= known[0]) & (turned <= known[-1]) & (mirrored >= 0) & (mirrored <= columns[-1])
        where = [np.interp(turned[seen], known, np.arange(len(known))), mirrored[seen]]
        return smooth[views, ::stride][seen], ndimage.map_coordinates(ordered, where, order=1)

    def mismatch(axis: float, stride: int = 1) -> float:
        own, opposite = pairs(axis, stride)
        return float(np.mean((own - opposite) ** 2) / (own.var() + opposite.var() + 1e-30)) if own.size else 1.0

    if pairs(geometry.axis_column)[0].size < _LEAST_PAIRED * len(views) * len(columns):
        return None
    trials, spacing = np.linspace(0.25 * columns[-1], 0.75 * columns[-1], 65, retstep=True)
    mismatches = [mismatch(axis, 1 + len(columns) // 128) for axis in trials]
    if min(mismatches) > 0.2 or np.ptp(mismatches) == 0:
        return None
    best = trials[np.argmin(mismatches)]
    bounds = max(0, best - 1.5 * spacing), min(columns[-1], best + 1.5 * spacing)
    return float(optimize.minimize_scalar(mismatch, bounds=bounds, options={"xatol": 0.005}).x)


def _across_the_seam(sinogram: Plane, geometry: Geometry) -> float | None:
    """For a parallel half turn: the shadow's centroid runs on smoothly into its own mirror image."""
    arc = coverage(geometry.angles_deg, 360)
    if not geometry.is_parallel or not coverage(geometry.angles_deg, 180).closed:
        return None
    angles = (geometry.angles_deg - arc.start) % 360
    near = np.argsort(np.minimum(angles, np.abs(angles - 180)))[: max(2 * _SEAM_VIEWS, geometry.views // 16)]
    late = angles[near] > 90
    shadow = sinogram[near] - np.median(sinogram[near][:, [0, -1]])
    shadow = np.maximum(shadow - 0.05 * shadow.max(), 0)
    if (
        len(near) < 2 * _SEAM_VIEWS
        or late.all()
        or not late.any()
        or shadow[:, [0, -1]].any()
        or not shadow.any(1).all()
    ):
        return None
    centroid = shadow @ np.arange(geometry.columns) / shadow.sum(1)
    smooth_part = np.vander(np.radians(angles[near] - 180 * late), 4) * np.where(late, -1, 1)[:, None]
    axis = np.linalg.lstsq(np.c_[np.ones(len(near)), smooth_part], centroid)[0][0]
    return float(axis) if 0 <= axis <= geometry.columns - 1 else None


def find_axis(sinogram: Plane, geometry: Geometry) -> float | None:
    """The zero-based column of the rotation axis in a mid-plane sinogram; None if the views cannot tell."""
    axis = _by_opposite_rays(sinogram, geometry)
    return _across_the_seam(sinogram, geometry) if axis is None else axis
