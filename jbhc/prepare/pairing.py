"""Which rays of a scan were measured from both ends.

The ray of view angle b that passes t columns to the right of the centre of rotation is met again from behind at

    b' = b + 180 - 2 s g,    t' = -t,

where g is the ray's fan angle in degrees and s is 1, or -1 if the stated angles turn the wrong way. Neither depends on
where the centre is, so the same pairs serve for every trial centre.

Half a turn has few pairs, or none. But its first view stands for the half step before it, and its last for the half
step after, so the views are continued linearly that far. The place where those two meet is called the seam.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from jbhc._core.frames import spread
from jbhc._core.geometry import Geometry
from jbhc._radon.coverage import coverage
from jbhc._util.arrays import Indices, NumpySinogram, NumpyVector

_DECIMALS = 4  # angles that agree to so many decimals of a degree are one view
# In steps beyond the last view. It is a little over a half, so that a narrow fan has pairs on both sides of the axis.
_MOST_CONTINUED = 0.75
_LEAST_END_VIEWS = 3  # at each end of an arc: two to continue it from, and one to spare for a blank frame
# Of the views at an end, how many fewer are kept in between. Those show which pixels are bad, and how air drifts.
_SPARSER_BETWEEN = 2


class Pairs(NamedTuple):
    """Each has one entry a pair. The views are fractional indices into `Pairing.extended` views."""

    view: NumpyVector
    opposite_view: NumpyVector
    offset: NumpyVector  # t


class Pairing:
    """The views of a scan in order of angle, with one more at each end.

    Attributes:
        closed: Whether they make a full turn.
        blur: In columns: about as far as a feature moves between views. Finer detail cannot be interpolated.
    """

    def __init__(self, geometry: Geometry) -> None:
        arc = coverage(geometry.angles_deg, 360)
        from_start = np.round((geometry.angles_deg - arc.start) % 360, _DECIMALS)
        angles, self._order = np.unique(from_start, return_index=True)
        self._geometry = geometry
        self.closed = arc.closed and len(angles) > 1

        steps = np.diff(angles) if len(angles) > 1 else np.ones(1)
        if self.closed:
            self._angles = np.r_[angles[-1] - 360, angles, angles[0] + 360]
            self._own_angles = angles
            self._last_angle = np.inf
        else:
            self._angles = np.r_[angles[0] - steps[0], angles, angles[-1] + steps[-1]]
            self._last_angle = angles[-1] + _MOST_CONTINUED * steps[-1]
            early = np.r_[angles[0] - steps[0] / 2, angles]
            self._own_angles = early[early + 180 - _widest_fan(geometry) <= self._last_angle]
        step = np.median(steps[: max(1, len(self._own_angles))])
        self.blur = float(1 + np.radians(step) * geometry.columns / 8)

    def extended(self, views: NumpySinogram) -> NumpySinogram:
        """A full turn wraps round, and any other arc is continued linearly."""
        widths = [(1, 1)] + [(0, 0)] * (views.ndim - 1)
        if self.closed:
            return np.pad(views[self._order], widths, "wrap")
        return np.pad(views[self._order], widths, "reflect", reflect_type="odd")

    def view_at(self, places: np.ndarray) -> Indices:
        """The scan's view that is nearest to each of these fractional indices into the extended views."""
        return np.pad(self._order, 1, "wrap" if self.closed else "edge")[np.rint(places).astype(int)]

    def departures(self, views: int) -> sparse.csr_array:
        """The matrix that takes each view less the line between its neighbours. That is 0 at the ends of an arc."""
        inner = np.arange(1, len(self._order) + 1)[slice(None) if self.closed else slice(1, -1)]
        before, own, after = (self._angles[inner + step] for step in (-1, 0, 1))
        share = (own - before) / (after - before)
        weights = np.r_[share - 1, np.ones(len(inner)), -share]
        columns = self.view_at(np.r_[inner - 1, inner, inner + 1])
        return sparse.csr_array((weights, (np.tile(self.view_at(inner), 3), columns)), shape=(views, views))

    def averaged(self, views: NumpySinogram, arc_deg: float) -> NumpySinogram:
        """Each view of a full turn, replaced by the mean of those within an arc about it."""
        count = len(self._order)
        half_width = round(count * arc_deg / 720)
        means = views.copy()
        means[self._order] = ndimage.uniform_filter1d(views[self._order], 2 * half_width + 1, axis=0, mode="wrap")
        return means

    def pairs(self, offsets: NumpyVector, direction: int, most_views: int) -> Pairs:
        """Those at these offsets t, of at most so many views. `direction` is s."""
        geometry = self._geometry
        own = self._own_angles[spread(len(self._own_angles), most_views), None]
        fan_angles = np.degrees(np.arctan(offsets * geometry.axis_pitch * geometry.convergence))
        opposite = own + 180 - 2 * direction * fan_angles
        if self.closed:
            opposite %= 360
        measured = opposite <= self._last_angle
        indices = np.arange(len(self._angles))
        return Pairs(
            view=np.broadcast_to(np.interp(own, self._angles, indices), measured.shape)[measured],
            opposite_view=np.interp(opposite[measured], self._angles, indices),
            offset=np.broadcast_to(offsets, measured.shape)[measured],
        )

    def telling_views(self, most: int) -> Indices:
        """About so many of the scan's views: evenly spread over a full turn, and else mostly those that have pairs."""
        count = len(self._order)
        if self.closed or count <= most:
            return self._order[spread(count, most)]
        paired = min(count, max(_LEAST_END_VIEWS, len(self._own_angles) + 1))
        per_end = most // 2
        early = np.linspace(0, paired - 1, min(paired, per_end)).round().astype(int)
        between = spread(count, per_end // _SPARSER_BETWEEN)
        between = between[(between >= paired) & (between < count - paired)]
        return self._order[np.unique(np.r_[early, between, count - 1 - early])]


def _widest_fan(geometry: Geometry) -> float:
    """In degrees, the most that 2 g can be: a pair needs room on both sides of the centre."""
    return float(2 * np.degrees(np.arctan(geometry.columns / 2 * geometry.axis_pitch * geometry.convergence)))
