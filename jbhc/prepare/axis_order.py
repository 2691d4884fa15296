"""The step that checks whether an array's views, rows and columns are in the order that they were given in.

A part turns about the axis, so it is as heavy in every view, and so is each of its slices; it moves from side to side,
and never up and down. What no sound scan could show is refused, and what only an unusual part could gets a warning.
The thresholds are all chosen: a looser one lets a mistake through, and a tighter one doubts an unusual part.
"""

from collections.abc import Callable, Sequence
from itertools import permutations

import numpy as np
from jaxtyping import Float

from jbhc._core.geometry import is_offset
from jbhc._core.scan import Scan
from jbhc._core.vectors import VectorGeometry
from jbhc._radon.coverage import missing_wedge
from jbhc._util.arrays import Block, NumpySinogram, NumpyVector
from jbhc._util.errors import InputError
from jbhc.prepare.defects import find_blank_frames, repair_rays
from jbhc.prepare.options import Preparation

Series = Float[np.ndarray, "place *series"]  # each runs along the first axis

_AXES = ("view", "row", "column")
_FEW = 8  # views, rows or columns; so few show nothing for certain

_MOST_BLANK = 0.1  # of the views; more are no accident
_MOST_AIR = 0.9  # of the mean ray, so that something is left of a shadow that fills every plane
_EMPTY = 0.05  # of the fullest view
_STEADY = 0.15  # the most that a part's mass changes with the view in a wide fan: a standard deviation over the mean
_UNSTEADY_RATIO = 5  # of that change along the views over the same along another axis
_LEAST_UNSTEADINESS = 0.05  # a source's drift gives less
_LIGHT = 0.2  # of the heaviest detector row; a lighter one has no reliable centroid
_WIDE_WEDGE_DEG = 20  # with so much of a half turn missing, a centroid need not swing
_LEAST_SWING = 0.3  # columns
_SWING_RATIO = 1.5  # of the swing from row to row over that from view to view
_SIGN_RATIO = 2.5  # the same for a warning, which also counts the width
_LEAST_MOVEMENT = 0.01  # as `_movement` measures it
_MOVEMENT_RATIO = 10  # of the movement up and down over that from side to side
_NEGLIGIBLE_MOVEMENT = 1e-3  # about what noise and sampling give


def check_axis_order(scan: Scan, preparation: Preparation) -> Scan:
    """Refuse an array whose axes are swapped, and warn of one whose axes may be.

    It comes before the repairs, which would take the air beside a part for blank frames and its shadow for drift.
    """
    geometry = scan.geometry
    if isinstance(geometry, VectorGeometry) or is_offset(geometry):  # the shadow may then move in any way
        return scan
    frames = _shadows(scan)
    if not frames.mean() > 0:
        return scan

    proof = _proof_of_swap(frames, missing_wedge(geometry))
    sign = proof or _sign_of_swap(frames)
    if not sign:
        return scan
    stated = scan.steps["axes"].split(",") if "axes" in scan.steps else None
    remedy = reordering(_likely_roles(frames), geometry.rows, stated)
    if proof:
        raise InputError(f"{proof}, so the axes look swapped; {remedy}. The columns run across the rotation axis.")
    return scan.changed(warning=f"{sign}, so the axes may be swapped; if they are, {remedy}.")


def reordering(roles: Sequence[str], rows: int, stated_axes: Sequence[str] | None) -> str:
    """The remedy for an array whose views, rows and columns, as it was read, are really these `roles`."""
    read_as = stated_axes or [name for name in _AXES if name != "row" or rows > 1]
    order = ",".join(roles[_AXES.index(name)] for name in read_as if name in _AXES)
    if stated_axes:
        return f"try the order {order} in place of {','.join(stated_axes)}"
    return f"try --axes {order}, or save the array with the views first and the columns last"


def _shadows(scan: Scan) -> Block:
    """The scan's sample, finite, with air at about zero and no blank frames; a large one's is in order of angle."""
    frames = np.nan_to_num(repair_rays(scan.sample)).reshape(len(scan.sample), -1, scan.geometry.columns)
    sampled_views, _ = scan.sample_indices
    angles = scan.geometry.angles_deg[sampled_views]
    order = np.argsort(angles) if len(frames) < scan.geometry.views else np.arange(len(frames))
    blank = find_blank_frames(frames, angles)
    if len(blank) < _MOST_BLANK * len(frames):
        order = order[~np.isin(order, blank)]
    frames = frames[order]
    # The lowest plane across any axis is air, if anything is, and its mean has no noise.
    air = min(frames.mean(plane).min() for plane in ((0, 1), (0, 2), (1, 2)))
    return frames - np.clip(air, None, _MOST_AIR * frames.mean())


def _proof_of_swap(frames: Block, wedge_deg: float) -> str | None:
    views, rows, columns = frames.shape
    if views > _FEW and _ends_in_air(frames.mean((1, 2))) and _has_other_views(frames):
        return "The first and last views are empty"
    if min(views, rows) <= _FEW:
        return None
    if columns > _FEW and wedge_deg < _WIDE_WEDGE_DEG and _swings_along_rows(frames):
        return "The part swings from row to row and not from view to view"
    if _movement(frames.mean(2)) > max(_LEAST_MOVEMENT, _MOVEMENT_RATIO * _movement(frames.mean(1))):
        return "The part moves up and down and not from side to side"
    return None


def _sign_of_swap(frames: Block) -> str | None:
    views, rows, columns = frames.shape
    by_view = _unsteadiness(frames.mean((1, 2)))
    by_row = _unsteadiness(frames.mean((0, 2)))
    by_column = _unsteadiness(frames.mean((0, 1)))
    if min(views, columns) > _FEW and by_view > max(_LEAST_UNSTEADINESS, _UNSTEADY_RATIO * by_column):
        return "The part's mass changes from view to view and not from column to column"
    if rows <= _FEW:
        return None
    if by_column < _STEADY and by_row > max(_STEADY, _UNSTEADY_RATIO * by_column) and _ends_in_air(frames.mean((0, 2))):
        return "The shadow is level from side to side, and has air above and below it"
    # Where a turned part narrows or has a cavity, its slices change in mass by more than they do in width.
    swing_with_row = _swing(frames.transpose(1, 0, 2), _bending)
    if swing_with_row > _SIGN_RATIO * max(by_row, _swing(frames, _deviation), _NEGLIGIBLE_MOVEMENT):
        return "The shadow changes from row to row as that of a turning part would, and not from view to view"
    return None


def _swing(frames: Block, measure: Callable[[Series], float]) -> float:
    """How much the place and the width of a row's shadow change along the first axis, as a share of its width."""
    if len(frames) < 3:
        return 0.0
    weights = np.maximum(frames, 1e-30).astype(float)
    weights /= weights.sum(2, keepdims=True)
    columns = np.arange(frames.shape[2])
    centroids = weights @ columns
    widths = np.sqrt(np.maximum(weights @ columns**2 - centroids**2, 0))
    return float(np.hypot(measure(centroids), measure(widths)) / max(widths.mean(), 1))


def _deviation(values: Series) -> float:
    return float(np.std(values - values.mean(0)))


def _bending(values: Series) -> float:
    """Their standard deviation about a straight line, which is all that a detector tilt or a taper would give."""
    places = np.arange(len(values))
    slope, offset = np.polyfit(places, values, 1)
    return float(np.std(values - np.multiply.outer(places, slope) - offset))


def _likely_roles(frames: Block) -> tuple[str, ...]:
    """The order in which the part moves most from side to side, and least up and down."""
    if frames.shape[1] == 1:
        return "column", "row", "view"
    candidates = []
    for roles in permutations(_AXES):
        ordered = frames.transpose([roles.index(name) for name in _AXES])
        sideways = _movement(ordered.mean(1))
        up_and_down = _movement(ordered.mean(2))
        candidates.append(((up_and_down + _NEGLIGIBLE_MOVEMENT) / (sideways + _NEGLIGIBLE_MOVEMENT), roles))
    _, roles = min(candidates[1:])  # the first is the order that was doubted
    return roles


def _unsteadiness(masses: NumpyVector) -> float:
    return float(masses.std() / (masses.mean() + 1e-30))


def _has_other_views(frames: Block) -> bool:
    """Whether the columns or the rows could be the views. A part that leaves an offset detector crosses its side."""
    by_column = frames.mean((0, 1))
    if _unsteadiness(by_column) < _STEADY:
        return True
    return frames.shape[1] > 1 and _unsteadiness(frames.mean((0, 2))) < _STEADY and _ends_in_air(by_column)


def _ends_in_air(masses: NumpyVector) -> bool:
    return bool(max(masses[0], masses[-1]) < _EMPTY * masses.max())


def _swings_along_rows(frames: Block) -> bool:
    """Over half a turn or more a slice's centroid swings about the axis; it cannot swing with height instead."""
    frames = np.maximum(frames, 0)
    mass = frames.sum(2)
    if mass.min() < _LIGHT * mass.max():  # in a stack of sinograms, keep only the slices that hold something
        frames = frames[mass.min(1) > _LIGHT * mass.max()]
    if len(frames) < 3:
        return False
    centroids = frames @ np.arange(frames.shape[2]) / frames.sum(2)
    swing_with_view = centroids.std(0).mean()

    swing_with_row = _bending(centroids.mean(0))
    return bool(swing_with_row > max(_LEAST_SWING, _SWING_RATIO * swing_with_view))


def _movement(profiles: NumpySinogram) -> float:
    """The variance of a profile from view to view, over its mean square."""
    return np.mean((profiles - profiles.mean(0)) ** 2) / (np.mean(profiles**2) + 1e-30)
