"""Which directions a scan covers, and the weight that each ray takes in a back-projection."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jbhc._core.geometry import LEFT, Geometry, is_offset, long_side, side_widths
from jbhc._core.vectors import require_circular
from jbhc._util.arrays import NumpyVector

ByRay = Float[np.ndarray, "view column"]

# Angles that agree to so many decimals of a degree are repeats of one view.
_DECIMALS = 4
# When a gap between views is a missing wedge. These are chosen: lower values take the gaps of irregular views for
# wedges, and higher ones let the views beside a wedge take its weight, and streak.
_LEAST_WEDGE_DEG = 5.0
_WEDGE_OVER_USUAL = 8  # any gap, over the usual one
_WEDGE_OVER_SECOND = 3  # or the widest gap, over the second widest
_WIDE_WEDGE_DEG = 30.0  # a chosen value; total variation alone fills in a narrower wedge
# The arc over which a short scan's views fade in and out. A longer one is smoother, and uses their photons less evenly.
_TAPER_DEG = 20.0
# Keeps the whole weight on a ray at the very end of a short scan, if its line was measured only once.
_LEAST_PRESENCE = 1e-12


class Coverage(NamedTuple):
    """How the views share a circle, in degrees."""

    widths: NumpyVector  # of the arc that each view stands for
    start: float  # of the arc that they span together
    span: float  # its length
    closed: bool  # whether it is the whole circle


def coverage(angles_deg: NumpyVector, period: float) -> Coverage:
    """Share a circle of `period` degrees among the views. Repeated angles share their arc equally.

    Each view stands for half of the gap on either side. A gap far wider than the others is a missing wedge, and no
    view is given its weight: it counts as a usual gap.
    """
    rounded = np.round(np.mod(angles_deg, period), _DECIMALS) % period
    distinct, index, repeats = np.unique(rounded, return_inverse=True, return_counts=True)
    gaps = np.diff(distinct, append=distinct[0] + period)  # each after its angle
    widest = int(gaps.argmax())
    usual, is_wedge = _usual_gap_and_wedges(gaps, widest)

    closed = not is_wedge[widest]
    span = period if closed else period - (gaps[widest] - usual)
    gaps = np.where(is_wedge, usual, gaps)
    widths = (gaps + np.roll(gaps, 1)) / 2 / repeats
    first_angle = distinct[(widest + 1) % len(distinct)]
    start = first_angle - gaps[widest] / 2
    return Coverage(widths[index], float(start), float(span), closed)


def _usual_gap_and_wedges(gaps: NumpyVector, widest: int) -> tuple[float, Bool[np.ndarray, " gap"]]:
    others = np.sort(np.delete(gaps, widest)) if len(gaps) > 1 else gaps
    # The gap that holds the median angle, which views that nearly coincide cannot drag down.
    usual = others[np.searchsorted(np.cumsum(others), others.sum() / 2)]
    is_wedge = gaps > max(_WEDGE_OVER_USUAL * usual, _LEAST_WEDGE_DEG)
    is_wedge[widest] |= gaps[widest] > max(_WEDGE_OVER_SECOND * others[-1], _LEAST_WEDGE_DEG)
    return usual, is_wedge


def missing_wedge(geometry: Geometry) -> float:
    """Degrees of directions in which no ray crosses the rotation axis."""
    return max(0.0, 180 - coverage(geometry.angles_deg, 180).widths.sum())


def has_wedge(geometry: Geometry) -> bool:
    """Whether so many directions are missing that only a strong prior can fill them in."""
    return missing_wedge(geometry) >= _WIDE_WEDGE_DEG


def is_half_field(geometry: Geometry) -> bool:
    """Whether an offset detector makes a full turn, so that its long side measures all that its short side misses."""
    return is_offset(geometry) and coverage(geometry.angles_deg, 360).closed


def ray_weights(geometry: Geometry) -> ByRay:
    """Radians of arc for each ray, such that every measured line counts once in all.

    In a short fan or cone scan, a line that was measured twice is shared smoothly between its two rays, as in Parker's
    weights. A ray in the view at angle a, whose line is met again at a', takes

        width(a) c(a) / (c(a) + c(a')),

    where the presence c is 1 within the scan's arc and fades to 0 at its ends. In a full turn with an offset detector,
    the presence is that of a ray's column, and fades to 0 at the edge of the short side.

    Args:
        geometry: A circular scan.

    Returns:
        The weights, of shape (view, column).

    Raises:
        InputError: If the geometry is a `VectorGeometry`.
    """
    require_circular(geometry, "Weighting rays for FBP", "use an iterative method of jbhc.correct")
    if is_half_field(geometry):
        return np.radians(coverage(geometry.angles_deg, 360).widths)[:, None] * _column_shares(geometry)
    arc = coverage(geometry.angles_deg, 180 if geometry.is_parallel else 360)
    widths = np.radians(arc.widths)[:, None] * np.ones(geometry.columns)
    if geometry.is_parallel:
        return widths
    if arc.closed:
        return widths / 2

    own = _presence(geometry.angles_deg[:, None], arc) + _LEAST_PRESENCE
    opposite = _presence(opposite_angles(geometry), arc)
    return widths * own / (own + opposite)


def _column_shares(geometry: Geometry) -> NumpyVector:
    """c(t) / (c(t) + c(-t)), for the column that is t from the centre of rotation towards the long side.

    The fade spans the columns that have an opposite, or as many as have none if those are fewer. The rest then count
    a half each, which uses their photons best.
    """
    short, long = sorted(side_widths(geometry))
    fade = min(2 * short, long - short)
    offsets = (np.arange(geometry.columns) - geometry.axis_column) * (-1 if long_side(geometry) == LEFT else 1)
    own, opposite = np.sin(np.pi / 2 * np.clip((short + np.array([offsets, -offsets])) / fade, 0, 1)) ** 2
    return np.asarray(own / (own + opposite))


def _presence(angles_deg: ByRay, arc: Coverage) -> ByRay:
    from_start = (angles_deg - arc.start) % 360
    from_nearer_end = np.minimum(from_start, arc.span - from_start)
    return np.sin(np.pi / 2 * np.clip(from_nearer_end / _TAPER_DEG, 0, 1)) ** 2


def opposite_angles(geometry: Geometry) -> ByRay:
    """The view angle at which each mid-plane ray is met again from behind, in the mirrored column."""
    fan_angles = np.degrees(np.arctan(geometry.column_positions() * geometry.convergence))
    return geometry.angles_deg[:, None] + 180 - 2 * fan_angles


def depth_in_cone(geometry: Geometry, radius: Any, z: Any) -> Float[np.ndarray, "..."]:
    """In mm, how far a point could rise or sink before its shadow left the detector in some view.

    Its distance from the rotation axis and its height broadcast against each other.
    """
    narrowing = radius * geometry.convergence
    highest, lowest = geometry.row_positions()[[0, -1]]
    return np.minimum(highest - abs(highest) * narrowing - z, z - lowest - abs(lowest) * narrowing)
