"""How well the rays that were measured from both ends agree, about a trial centre of rotation.

With the centre at column c, the ray of view angle b and column u is met again from behind at

    b' = b + 180 - 2 s g,    u' = 2 c - u,

where g is the ray's fan angle in degrees and s is 1, or -1 if the stated angles turn the wrong way. Over all pairs of
a ray y and its opposite y',

    mismatch = mean((y - y')^2) / (var(y) + var(y')).

Such a pair reads the same whatever the spectrum, so hardening does not bias the estimate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jbhc._core.geometry import Geometry
from jbhc._radon.coverage import coverage
from jbhc._util.arrays import HostVector

PlaneSinogram = Float[np.ndarray, "view column"]

_LEAST_PAIRED = 0.02  # a chosen share of the rays; fewer pairs could agree by chance
# The size of the search. More of each would be surer, and slower.
_MOST_VIEWS = 150  # compared with their opposites
_COARSE_COLUMNS = 96  # about so many are compared in the first, coarse search
_COARSE_TRIALS = 33  # over the middle half of the detector
_NARROWING = 3  # what the spacing of the trials is then divided by, each time
_FINEST_SPACING = 0.5  # columns


class Match(NamedTuple):
    centre: float  # a zero-based column
    mismatch: float  # 0 if opposite rays agree, and about 1 if they are unrelated


class _Pairs(NamedTuple):
    own: HostVector  # y
    opposite: HostVector  # y'


class OppositeRays:
    """A sinogram, ready to be compared with its mirror image half a turn later."""

    def __init__(self, sinogram: PlaneSinogram, geometry: Geometry) -> None:
        arc = coverage(geometry.angles_deg, 360)
        angles = (geometry.angles_deg - arc.start) % 360
        by_angle = np.argsort(angles)
        # Blur by about as much as a feature moves between views, or interpolating between them would fail.
        blur = 1 + np.radians(np.median(arc.widths)) * geometry.columns / 8
        smooth = ndimage.gaussian_filter1d(sinogram, blur)
        self._geometry = geometry

        # The views whose rays are compared.
        stride = -(-geometry.views // _MOST_VIEWS)
        compared = by_angle[::stride]
        self._own_angles = angles[compared, None]
        self._own_views = smooth[compared]

        # All views, among which the opposites are interpolated. A whole turn wraps round by one view at each end.
        self._all_angles = angles[by_angle]
        if arc.closed:
            by_angle = np.r_[by_angle[-1], by_angle, by_angle[0]]
            self._all_angles = np.r_[self._all_angles[-1] - 360, self._all_angles, self._all_angles[0] + 360]
        self._all_views = smooth[by_angle]

    def best(self, direction: int, centre: float | None = None) -> Match | None:
        """The match at the given centre, or else at the best one. None if too few rays have an opposite."""
        geometry = self._geometry
        stride = 1 + geometry.columns // _COARSE_COLUMNS
        paired_rays = self._pairs(geometry.axis_column, direction, stride).own.size * stride
        if paired_rays < _LEAST_PAIRED * self._own_views.size:
            return None
        if centre is not None:
            return Match(centre, self._mismatch(centre, direction))

        last_column = geometry.columns - 1
        trials, spacing = np.linspace(0.25 * last_column, 0.75 * last_column, _COARSE_TRIALS, retstep=True)
        mismatches = [self._mismatch(trial, direction, stride) for trial in trials]
        if np.ptp(mismatches) == 0:
            return None
        return _refined(lambda trial: self._mismatch(trial, direction), trials[np.argmin(mismatches)], spacing)

    def _mismatch(self, centre: float, direction: int, stride: int = 1) -> float:
        own, opposite = self._pairs(centre, direction, stride)
        if not own.size:
            return 1.0
        return float(np.mean((own - opposite) ** 2) / (own.var() + opposite.var() + 1e-30))

    def _pairs(self, centre: float, direction: int, stride: int) -> _Pairs:
        """The rays of every `stride`-th column whose opposites were measured too."""
        geometry = self._geometry
        columns = np.arange(0, geometry.columns, stride)
        opposite_columns = 2 * centre - columns
        on_detector = (opposite_columns >= 0) & (opposite_columns <= geometry.columns - 1)
        columns = columns[on_detector]
        opposite_columns = opposite_columns[on_detector]

        fan_angles = np.degrees(np.arctan((columns - centre) * geometry.axis_pitch * geometry.convergence))
        opposite_angles = (self._own_angles + 180 - 2 * direction * fan_angles) % 360
        measured = (opposite_angles >= self._all_angles[0]) & (opposite_angles <= self._all_angles[-1])

        at_view = np.interp(opposite_angles[measured], self._all_angles, np.arange(len(self._all_angles)))
        at_column = np.broadcast_to(opposite_columns, measured.shape)[measured]
        return _Pairs(
            own=self._own_views[:, columns][measured],
            opposite=ndimage.map_coordinates(self._all_views, [at_view, at_column], order=1),
        )


def _refined(mismatch_at: Callable[[float], float], centre: float, spacing: float) -> Match:
    """Move to the vertex of a parabola through three trials, which lie closer together each time."""
    while True:
        left = mismatch_at(centre - spacing)
        middle = mismatch_at(centre)
        right = mismatch_at(centre + spacing)
        curvature = left + right - 2 * middle
        has_minimum = curvature > 0
        move = np.clip((left - right) / (2 * curvature), -1, 1) if has_minimum else np.sign(left - right)
        centre += spacing * float(move)
        if spacing <= _FINEST_SPACING:
            return Match(float(centre), middle)
        spacing = max(_FINEST_SPACING, spacing / _NARROWING)
