"""Where the rotation axis projects and which way it turns, from rays that were measured from both ends.

Such a pair reads the same whatever the spectrum, so hardening does not bias the estimate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jbhc._core.geometry import Geometry
from jbhc._radon.coverage import coverage
from jbhc._util.arrays import Frame, Indices

Plane = Float[np.ndarray, "view column"]

_LEAST_PAIRED = 0.02  # of the rays
_MOST_VIEWS = 150  # compared with their opposites
_MOST_MISMATCH = 0.2
_CLEARLY_WORSE = 1.5  # the ratio of two senses' mismatches that settles which is right
_SEAM_VIEWS = 4  # on each side of a half turn's seam


class _Match(NamedTuple):
    axis: float
    mismatch: float  # 0 if opposite rays agree, and about 1 if they are unrelated


class _Opposites:
    """How well a sinogram matches its own mirror image half a turn later, about any axis and in either sense."""

    def __init__(self, sinogram: Plane, geometry: Geometry) -> None:
        arc = coverage(geometry.angles_deg, 360)
        angles = (geometry.angles_deg - arc.start) % 360
        order = np.argsort(angles)
        views, self._known = order[:: -(-geometry.views // _MOST_VIEWS)], angles[order]
        # Blur by about as much as a feature moves between views, or interpolating between them would fail.
        smooth = ndimage.gaussian_filter1d(sinogram, 1 + np.radians(np.median(arc.widths)) * geometry.columns / 8)
        if arc.closed:
            order = np.r_[order[-1], order, order[0]]
            self._known = np.r_[self._known[-1] - 360, self._known, self._known[0] + 360]
        self._geometry, self._angles = geometry, angles[views, None]
        self._own, self._ordered = smooth[views], smooth[order]

    def _pairs(self, axis: float, sense: int, stride: int) -> tuple[Plane, Plane]:
        geometry, known = self._geometry, self._known
        columns = np.arange(0, geometry.columns, stride)
        columns = columns[(2 * axis - columns >= 0) & (2 * axis - columns <= geometry.columns - 1)]
        fan = np.degrees(np.arctan((columns - axis) * geometry.axis_pitch * geometry.convergence))
        turned = (self._angles + 180 - 2 * sense * fan) % 360
        seen = (turned >= known[0]) & (turned <= known[-1])
        where = [
            np.interp(turned[seen], known, np.arange(len(known))),
            np.broadcast_to(2 * axis - columns, seen.shape)[seen],
        ]
        return self._own[:, columns][seen], ndimage.map_coordinates(self._ordered, where, order=1)

    def mismatch(self, axis: float, sense: int, stride: int = 1) -> float:
        own, opposite = self._pairs(axis, sense, stride)
        return float(np.mean((own - opposite) ** 2) / (own.var() + opposite.var() + 1e-30)) if own.size else 1.0

    def best(self, sense: int, axis: float | None = None) -> _Match | None:
        """At the given axis, or at the best one. None if too few rays have an opposite."""
        last, stride = self._geometry.columns - 1, 1 + self._geometry.columns // 96
        if self._pairs(self._geometry.axis_column, sense, stride)[0].size * stride < _LEAST_PAIRED * self._own.size:
            return None
        if axis is not None:
            return _Match(axis, self.mismatch(axis, sense))
        trials, spacing = np.linspace(0.25 * last, 0.75 * last, 33, retstep=True)
        mismatches = [self.mismatch(trial, sense, stride) for trial in trials]
        if np.ptp(mismatches) == 0:
            return None
        return _least(lambda trial: self.mismatch(trial, sense), trials[np.argmin(mismatches)], spacing)


def _least(mismatch: Callable[[float], float], axis: float, spacing: float) -> _Match:
    """Parabolas through three points, ever closer together."""
    while True:
        low, middle, high = (mismatch(axis + shift) for shift in (-spacing, 0, spacing))
        bend = low + high - 2 * middle
        axis += spacing * float(np.clip((low - high) / (2 * bend), -1, 1) if bend > 0 else np.sign(low - high))
        if spacing <= 0.5:
            return _Match(float(axis), middle)
        spacing = max(0.5, spacing / 3)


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


def opposite_views(geometry: Geometry) -> Indices | None:
    """The two views that end a parallel half turn, if they are within a step and a half of being opposite."""
    arc = coverage(geometry.angles_deg, 360)
    angles = (geometry.angles_deg - arc.start) % 360
    apart = np.abs(angles - angles.min() - 180)
    close = geometry.is_parallel and apart.min() <= min(1.5 * np.median(arc.widths), 2.0)
    return np.array([angles.argmin(), apart.argmin()]) if close else None


def axis_by_mirror(first: Frame, opposite: Frame) -> float | None:
    """From one frame and the mirror image of its opposite, which needs no air at the sides."""
    columns = first.shape[1]
    first, opposite = (frame - ndimage.uniform_filter1d(frame, max(5, columns // 8)) for frame in (first, opposite))
    shifts, likeness = np.arange(-(columns // 2), columns // 2 + 1), []
    for shift in shifts:
        own, other = first[:, max(shift, 0) : columns + shift], opposite[:, ::-1][:, max(-shift, 0) : columns - shift]
        likeness.append(np.sum(own * other) / np.sqrt(np.sum(own**2) * np.sum(other**2) + 1e-30))
    best, usual = int(np.argmax(likeness)), np.median(likeness)
    chance = np.median(np.abs(np.array(likeness) - usual)) / 0.6745
    if not 0 < best < len(shifts) - 1 or likeness[best] - usual <= min(4 * chance, 0.8):
        return None
    low, top, high = likeness[best - 1 : best + 2]
    return float(columns - 1 + shifts[best] + (low - high) / (2 * (low + high - 2 * top))) / 2


def _clearly_better(one: _Match | None, other: _Match | None) -> bool:
    return bool(
        one and other and one.mismatch < _MOST_MISMATCH and other.mismatch > _CLEARLY_WORSE * one.mismatch + 1e-6
    )


def axis_and_sense(sinogram: Plane, geometry: Geometry, *, axis: bool, sense: bool) -> tuple[float | None, int | None]:
    """Those of `find_axis` and `find_sense` that are asked for. If the axis is not, the geometry's is trusted."""
    opposites, known = _Opposites(sinogram, geometry), None if axis else geometry.axis_column
    match, found = opposites.best(1, known), None
    if match and sense and not geometry.is_parallel:
        # In a short scan the axis that fits best depends on the sense, so then the other gets a search of its own.
        other = opposites.best(-1, match.axis if coverage(geometry.angles_deg, 360).closed else known)
        if _clearly_better(match, other):
            found = 1
        elif other and other.mismatch < match.mismatch and _clearly_better(other := opposites.best(-1, known), match):
            match, found = other, -1
    if not axis:
        return None, found
    return match.axis if match and match.mismatch < _MOST_MISMATCH else _across_the_seam(sinogram, geometry), found


def find_axis(sinogram: Plane, geometry: Geometry) -> float | None:
    """The zero-based column of the rotation axis in a mid-plane sinogram; None if the views cannot tell."""
    return axis_and_sense(sinogram, geometry, axis=True, sense=False)[0]


def find_sense(sinogram: Plane, geometry: Geometry) -> int | None:
    """1 if the angles of a mid-plane sinogram turn the right way, -1 if they should be negated, or None if the
    views cannot tell. The wrong way doubles edges in a fan or cone; in a parallel beam it only mirrors the image."""
    return axis_and_sense(sinogram, geometry, axis=True, sense=True)[1]
