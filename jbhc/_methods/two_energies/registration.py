"""Bringing the rays of a second scan onto those of the first, if the part has turned or shifted between them.

It is done on the projections, since the two measurements of a ray must be solved together.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage, optimize

from jbhc._core.frames import Frames, InMemory, spread
from jbhc._core.geometry import Geometry
from jbhc._core.scan import SHADOW, Scan
from jbhc._methods.base import Job
from jbhc._radon.coverage import coverage
from jbhc._util.arrays import Block, Indices
from jbhc._util.errors import InputError
from jbhc.prepare.reduction import reduced

# The search: columns of the scans that are compared, and how many of the first's views and rows are.
_COARSE_COLUMNS = 64
_FINE_COLUMNS = (192, 640)
_VIEWS = 48
_ROWS = 16
_TRIAL_TURNS = np.radians(np.arange(-180, 180, 3.0))  # at the coarse size a part's rim moves by about a cell
_STARTS = 4  # of those, which are refined

# What is compared: detail between these widths in cells, over its own strength nearby. Contrast differs with energy.
_DETAIL_WIDTHS = (1.5, 4.0)
_VIEW_BLUR = 1.5  # views. Interpolation smooths any noise that is finer than this, which would favour moving
_STRENGTH_WIDTH = 6.0
_FAINT_DETAIL = 0.5  # of the detail's root mean square; what is fainter, such as noise, counts for less

_LEAST_LIKENESS = 0.9  # the correlation of that detail. One part gave 0.94 or more, and two like ones up to 0.87
_WORTH_MOVING = 0.95  # of the mismatch, that a move must get below. A round part can be turned to no purpose
_NEGLIGIBLE = 0.05  # cells; to interpolate would do more harm than such a shift does
_MOST_SLANT = 0.5  # cells, by which a cone's ray may leave its twin within the part
_MOST_UNSEEN = 0.01  # of the rays, which the second scan's angles may miss


class Move(NamedTuple):
    """Of the part from the first scan to the second: about the axis in radians, and across it and up it in mm."""

    turn: float = 0.0
    x: float = 0.0
    y: float = 0.0
    z: float = 0.0


def _places(first: Geometry, second: Geometry, move: Move, views: Indices, rows: Indices) -> tuple[np.ndarray, ...]:
    """The angle in degrees and the column, (view, column), and the row, (view, row, column), of each ray's twin.

    In a fan the twin is the same line through the part. In a cone it meets that line where it passes the axis.
    """
    across = first.column_positions()
    fan = np.arctan(across * first.convergence)
    direction = np.radians(first.angles_deg[views])[:, None] - fan
    distance = across * np.cos(fan) + move.x * np.cos(direction) + move.y * np.sin(direction)
    own_fan = np.arcsin(np.clip(distance * second.convergence, -0.99, 0.99))
    column = second.axis_column + distance / np.cos(own_fan) / second.axis_pitch

    along = move.y * np.cos(direction) - move.x * np.sin(direction)
    height = first.row_positions()[rows, None] * np.cos(fan) ** 2 + move.z
    enlargement = 1 / (np.cos(own_fan) * (np.cos(own_fan) + along * second.convergence))
    row = second.mid_row - height * enlargement[:, None] / second.axis_pitch
    return np.degrees(direction + move.turn + own_fan), column, row


@dataclass(frozen=True, eq=False)
class Moved(Frames):
    """The frames of the `second` geometry, on the rays of the `first`. They are cubic between columns, else linear."""

    source: Frames
    first: Geometry
    second: Geometry
    move: Move

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.first.views, self.first.rows, self.first.columns

    def read(self, views: Indices, rows: Indices) -> Block:
        angle, column, row = _places(self.first, self.second, self.move, views, rows)
        order = np.argsort(self.second.angles_deg % 360, kind="stable")
        circle = np.r_[order[-1], order, order[0]]
        degrees = self.second.angles_deg[circle] % 360 + np.r_[-360, 0 * order, 360]
        view = np.interp(angle % 360, degrees, np.arange(len(circle)))

        view_taps = [(circle[index], weight) for index, weight in _linear_taps(view, len(circle))]
        row_taps = _linear_taps(row, self.second.rows)
        some_views = np.unique([index for index, _ in view_taps])
        first_row, last_row = row_taps[0][0].min(), row_taps[-1][0].max()
        values = self.source.read(some_views, np.arange(first_row, last_row + 1))

        block = np.zeros(row.shape, np.float32)
        for view_index, view_weight in view_taps:
            at_view = np.searchsorted(some_views, view_index)[:, None]
            for column_index, column_weight in _cubic_taps(column, self.second.columns):
                weight = (view_weight * column_weight)[:, None]
                for row_index, row_weight in row_taps:
                    block += weight * row_weight * values[at_view, row_index - first_row, column_index[:, None]]
        return block


def _linear_taps(places: np.ndarray, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Indices and their weights. Beyond either end, the end's value holds."""
    places = np.clip(places, 0, count - 1)
    before = places.astype(int)
    t = (places - before).astype(np.float32)
    return [(before, 1 - t), (np.minimum(before + 1, count - 1), t)][:count]


def _cubic_taps(places: np.ndarray, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Likewise, of the Catmull-Rom spline. It blurs edges far less."""
    (before, s), (_, t) = _linear_taps(places, count)
    weights = -t * s * s / 2, s * (1 + t - 1.5 * t * t), t * (1 + s - 1.5 * s * s), -s * t * t / 2
    return [(np.clip(before + step, 0, count - 1), weight) for step, weight in zip(range(-1, 3), weights, strict=True)]


class _Comparison(NamedTuple):
    """The detail of two scans at one size: some rays of the first, and all of the second."""

    first: Scan
    second: Scan
    views: Indices
    rows: Indices
    detail: Block

    @classmethod
    def of(cls, first: Scan, second: Scan, columns: int) -> "_Comparison":
        first, second = (_detail(reduced(scan, columns, 2 * columns)) for scan in (first, second))
        views, rows = spread(first.geometry.views, _VIEWS), spread(first.geometry.rows, _ROWS)
        return cls(first, second, views, rows, first.frames.read(views, rows))

    def residual(self, move: Move) -> Float[np.ndarray, " ray"]:
        """Its square sums to 1 less the correlation."""
        moved = Moved(self.second.frames, self.first.geometry, self.second.geometry, move).read(self.views, self.rows)
        ours, theirs = (values.ravel() / (np.linalg.norm(values) + 1e-30) for values in (self.detail, moved))
        return (ours - theirs).astype(float) / np.sqrt(2)

    def mismatch(self, move: Move) -> float:
        return float(np.sum(self.residual(move) ** 2))

    def refined(self, start: Move) -> Move:
        """In units of a cell at the rim, with a slight pull towards the start for what the part does not show."""
        geometry = self.first.geometry
        units = geometry.axis_pitch * np.array([1 / geometry.field_radius, 1, 1, 1][: 3 + (geometry.rows > 1)])

        def moved(steps: np.ndarray) -> Move:
            return Move(*(start[: len(units)] + units * steps))

        def residual(steps: np.ndarray) -> np.ndarray:
            return np.r_[self.residual(moved(steps)), 0.01 * steps]

        def slopes(steps: np.ndarray) -> np.ndarray:
            return np.transpose(
                [(residual(steps + step) - residual(steps - step)) / 0.2 for step in 0.1 * np.eye(len(units))]
            )

        return moved(optimize.least_squares(residual, 0 * units, slopes, ftol=1e-4, max_nfev=12).x)


def _detail(scan: Scan) -> Scan:
    order = np.argsort(scan.geometry.angles_deg)
    frames = scan.frames.gather()
    frames[order] = ndimage.gaussian_filter1d(frames[order], _VIEW_BLUR, axis=0, mode="nearest")
    fine, smooth = (ndimage.gaussian_filter(frames, width, axes=(1, 2), mode="nearest") for width in _DETAIL_WIDTHS)
    squares = (fine - smooth) ** 2
    strength = ndimage.gaussian_filter(squares, _STRENGTH_WIDTH, axes=(1, 2)) + _FAINT_DETAIL**2 * squares.mean()
    return scan.changed(sinogram=InMemory((fine - smooth) / np.sqrt(strength + 1e-30)))


def _centre(scan: Scan) -> tuple[complex, float]:
    """Of the shadow, with its contrast flattened: x + iy in mm, and z."""
    geometry = scan.geometry
    matter = np.clip(scan.frames.gather() / (4 * SHADOW * scan.peak) - 0.25, 0, 1) + 1e-9
    by_view = matter.sum(1) @ geometry.column_positions() / matter.sum((1, 2))
    angles = np.radians(geometry.angles_deg)
    x, y = np.linalg.lstsq(np.c_[np.cos(angles), np.sin(angles)], by_view, rcond=None)[0]
    return complex(x, y), float(matter.sum((0, 2)) @ geometry.row_positions() / matter.sum())


def found_move(first: Job, second: Job) -> Move:
    """Try every turn on coarse scans, and refine the best on finer ones.

    Raises:
        InputError: If no move makes the scans alike, or the second lacks rays that the move needs.
    """
    scans = first.survey.scan, second.survey.scan
    coarse = _Comparison.of(*scans, _COARSE_COLUMNS)
    (ours, our_z), (theirs, their_z) = (_centre(reduced(scan, _COARSE_COLUMNS, 2 * _VIEWS)) for scan in scans)
    shifts = theirs * np.exp(-1j * _TRIAL_TURNS) - ours
    trials = [
        Move(turn, shift.real, shift.imag, their_z - our_z) for turn, shift in zip(_TRIAL_TURNS, shifts, strict=True)
    ]
    costs = np.array([coarse.mismatch(trial) for trial in trials])
    dips = np.flatnonzero(costs == ndimage.minimum_filter1d(costs, 5, mode="wrap"))
    turned = [coarse.refined(trials[index]) for index in dips[np.argsort(costs[dips])][:_STARTS]]
    unturned = coarse.refined(Move())

    for columns in _FINE_COLUMNS:
        fine = _Comparison.of(*scans, columns)
        unturned = fine.refined(unturned)
        turned = [min(map(fine.refined, turned), key=fine.mismatch)]
    move = Move()
    for other in (unturned, *turned):
        move = other if fine.mismatch(other) < _WORTH_MOVING * fine.mismatch(move) else move

    if 1 - fine.mismatch(move) < _LEAST_LIKENESS:
        raise InputError(
            f"The two scans do not register: however the part is turned and shifted, their edges agree to only "
            f"{1 - fine.mismatch(move):.0%}. Scan one part twice, without moving it."
        )
    _check_covered(first.scan.geometry, second.scan.geometry, move)
    return move


def _check_covered(first: Geometry, second: Geometry, move: Move) -> None:
    angle, _, _ = _places(first, second, move, spread(first.views, 360), np.zeros(1, int))
    arc = coverage(second.angles_deg, 360)
    if not arc.closed and np.mean((angle - arc.start) % 360 > arc.span) > _MOST_UNSEEN:
        raise InputError(
            f"The part has turned by {np.degrees(move.turn):.3g} degrees between the scans, and the second's angles do "
            "not cover the first's. Scan a full turn, or do not move the part."
        )
    top = np.abs(first.row_positions()).max()
    slope = first.convergence * (abs(move.z) + top * first.convergence * np.hypot(move.x, move.y))
    if slope * first.columns / 2 > _MOST_SLANT:
        raise InputError(
            f"The part has moved by {np.linalg.norm(move[1:]):.3g} mm between the scans, so that the cone's rays cross "
            "it at other slopes. Scan it twice without moving it."
        )


def on_first_rays(frames: Frames, first: Geometry, second: Geometry, move: Move) -> Frames:
    """The second scan's frames as they are, if its rays are the first's already."""
    if frames.shape == (first.views, first.rows, first.columns):
        angle, column, row = _places(first, second, move, np.arange(first.views), np.array([0, first.rows - 1]))
        turned = np.radians((angle - second.angles_deg[:, None] + 180) % 360 - 180) * first.columns / 2
        shifts = turned, column - np.arange(first.columns), row - np.array([[0], [first.rows - 1]])
        if max(np.abs(shift).max() for shift in shifts) < _NEGLIGIBLE:
            return frames
    return Moved(frames, first, second, move)
