"""The centre of rotation and the rotation direction, from one plane's sinogram."""

from typing import NamedTuple

from jbhc._core.geometry import Geometry
from jbhc._core.vectors import require_circular
from jbhc._radon.coverage import coverage
from jbhc.prepare.half_turn import centre_by_centroid
from jbhc.prepare.opposite_rays import Match, OppositeRays, PlaneSinogram

# Both are chosen. Stricter ones would more often leave the question open, and laxer ones more often answer it wrongly.
_MOST_MISMATCH = 0.2  # of a match that is believed
_CLEARLY_WORSE = 1.5  # the ratio of the two directions' mismatches that settles which is right


class Rotation(NamedTuple):
    """Each is None if it was not asked for, or if the views cannot tell."""

    centre: float | None  # a zero-based column
    direction: int | None  # 1 if the angles turn the right way, and -1 if they should be negated


def find_axis(sinogram: PlaneSinogram, geometry: Geometry) -> float | None:
    """Find the centre of rotation, as the column about which rays that were measured from both ends agree.

    Hardening does not bias it. A parallel half turn has too few such rays, so there the shadow's centroid is used.

    Args:
        sinogram: Finite log attenuation in the mid-plane, (view, column).
        geometry: Of that plane. Its `axis_column` need not be right; the middle half of the detector is searched.

    Returns:
        The zero-based column, or None if the views cannot tell.

    Example:
        >>> import numpy as np
        >>> from jbhc import Geometry
        >>> from jbhc.prepare import find_axis
        >>> angles = np.arange(90) * 4.0
        >>> bead_column = 35 + 10 * np.cos(np.radians(angles))
        >>> sinogram = np.exp(-((np.arange(64) - bead_column[:, None]) / 4) ** 2)
        >>> round(find_axis(sinogram, Geometry(angles, columns=64, detector_pitch=0.1)))
        35
    """
    return find_rotation(sinogram, geometry, find_centre=True, find_direction=False).centre


def find_sense(sinogram: PlaneSinogram, geometry: Geometry) -> int | None:
    """Find the rotation direction, as the one in which rays that were measured from both ends agree.

    The wrong direction doubles edges in a fan or cone. In a parallel beam it only mirrors the image.

    Args:
        sinogram: Finite log attenuation in the mid-plane, (view, column).
        geometry: Of that plane. Its `axis_column` need not be right.

    Returns:
        1 if the angles turn the right way, -1 if they should be negated, or None if the views cannot tell.
    """
    return find_rotation(sinogram, geometry, find_centre=True, find_direction=True).direction


def find_rotation(sinogram: PlaneSinogram, geometry: Geometry, *, find_centre: bool, find_direction: bool) -> Rotation:
    """`find_axis` and `find_sense` in one search. Unless the centre is to be found, the geometry's is trusted."""
    require_circular(geometry, "Matching opposite rays", "fit the vectors by descent through DirectRadon")
    rays = OppositeRays(sinogram, geometry)
    known_centre = None if find_centre else geometry.axis_column
    match = rays.best(1, known_centre)

    direction = None
    if find_direction and match is not None and not geometry.is_parallel:
        # In a short scan the centre that fits best depends on the direction, so the reverse gets a search of its own.
        is_whole_turn = coverage(geometry.angles_deg, 360).closed
        reverse = rays.best(-1, match.centre if is_whole_turn else known_centre)
        if _is_clearly_better(match, reverse):
            direction = 1
        elif reverse is not None and reverse.mismatch < match.mismatch:
            reverse = rays.best(-1, known_centre)  # now at its own best centre, in any scan
            if _is_clearly_better(reverse, match):
                direction = -1
                match = reverse

    if not find_centre:
        return Rotation(None, direction)
    if match is not None and match.mismatch < _MOST_MISMATCH:
        return Rotation(match.centre, direction)
    return Rotation(centre_by_centroid(sinogram, geometry), direction)


def _is_clearly_better(match: Match | None, rival: Match | None) -> bool:
    if match is None or rival is None:
        return False
    return match.mismatch < _MOST_MISMATCH and rival.mismatch > _CLEARLY_WORSE * match.mismatch + 1e-6
