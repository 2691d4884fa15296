"""Which directions a scan covers, and the weight that each ray takes in a back-projection."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jbhc._core.geometry import Geometry
from jbhc._util.arrays import HostVector

_TAPER_DEG = 20.0  # over which a short scan's views fade in and out


class Coverage(NamedTuple):
    """In degrees: the arc that each view stands for, and the start and length of the arc they span."""

    widths: HostVector
    start: float
    span: float
    closed: bool


def coverage(angles_deg: HostVector, period: float) -> Coverage:
    """Share a circle of `period` degrees among the views. Repeated angles share their arc equally.

    A gap far wider than the others is a missing wedge, and no view is given its weight.
    """
    rounded = np.round(np.mod(angles_deg, period), 4) % period
    distinct, index, repeats = np.unique(rounded, return_inverse=True, return_counts=True)
    gaps = np.diff(distinct, append=distinct[0] + period)
    widest = int(gaps.argmax())
    others = np.sort(np.delete(gaps, widest)) if len(gaps) > 1 else gaps
    # The gap that holds the median angle, which views that nearly coincide cannot drag down.
    usual = others[np.searchsorted(np.cumsum(others), others.sum() / 2)]
    missing = gaps > max(8 * usual, 5.0)
    missing[widest] |= gaps[widest] > max(3 * others[-1], 5.0)
    span = period - (gaps[widest] - usual if missing[widest] else 0)
    gaps = np.where(missing, usual, gaps)
    widths = (gaps + np.roll(gaps, 1)) / 2 / repeats
    start = distinct[(widest + 1) % len(distinct)] - gaps[widest] / 2
    return Coverage(widths[index], float(start), float(span), not missing[widest])


def missing_wedge(geometry: Geometry) -> float:
    """Degrees of directions in which no ray crosses the axis."""
    return max(0.0, 180 - coverage(geometry.angles_deg, 180).widths.sum())


def ray_weights(geometry: Geometry) -> Float[np.ndarray, "view column"]:
    """Radians of arc for each ray, such that every measured line counts once in all.

    In a short fan or cone scan, a line that was measured twice is shared smoothly between its two rays,
    as in Parker's weights.
    """
    arc = coverage(geometry.angles_deg, 180 if geometry.is_parallel else 360)
    widths = np.radians(arc.widths)[:, None] * np.ones(geometry.columns)
    if geometry.is_parallel:
        return widths
    if arc.closed:
        return widths / 2

    def presence(angle: Float[np.ndarray, "view column"]) -> Float[np.ndarray, "view column"]:
        into = (angle - arc.start) % 360
        return np.sin(np.pi / 2 * np.clip(np.minimum(into, arc.span - into) / _TAPER_DEG, 0, 1)) ** 2

    angle = geometry.angles_deg[:, None]
    own = presence(angle) + 1e-12
    return widths * own / (own + presence(opposite_angles(geometry)))


def opposite_angles(geometry: Geometry) -> Float[np.ndarray, "view column"]:
    """The view angle at which each mid-plane ray is met again from behind, in the mirrored column."""
    fan = np.degrees(np.arctan(geometry.column_positions() * geometry.convergence))
    return geometry.angles_deg[:, None] + 180 - 2 * fan
