"""Undoing what a file says of its frames: that the detector was mirrored, and that the picture moved between views.

No format's shifts have a confirmed sign, so the data are asked. Of a part that turns steadily, each row's sum and the
centre of mass along the rows follow the first harmonics of the angle, and a wrong shift adds to what is left over.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jbhc._core.frames import Derived, spread
from jbhc._core.geometry import Geometry
from jbhc._core.scan import Scan
from jbhc._util.arrays import Block, Indices, NumpyVector
from jbhc.io._files.contents import Contents, Flips
from jbhc.io._files.shifts import Shifted, Shifts

# Whole frames that are read to check the signs. It is chosen: many more than the five terms that are fitted to them.
_VIEWS_CHECKED = 64
_LEAST_VIEWS = 16
# The file is overruled only if that leaves this share of the residual. It is chosen to be beyond chance, and beyond
# the 0.7 to which interpolation can smooth noise.
_CLEARLY_LESS = 1 / 3
# Shifts that depart less from the harmonics, in pixels, cannot show their sign. It is chosen to be above the error
# with which pixels sample a centre of mass.
_LEAST_TELLING_SHIFT = 0.1
# A part has no centre of mass if it leaves the frame: if an outermost column has this share of the peak. It is chosen
# to be above the noise of a column's sum.
_TRUNCATED_SHARE = 0.05

_ByView = Float[np.ndarray, "view ..."]


def steadied(scan: Scan, contents: Contents, upright: Geometry) -> Scan:
    """The scan of log attenuation, with its frames upright and each moved back by its shift. Bad pixels are NaN."""
    frames = _Masked(scan.frames, *np.transpose(contents.bad_pixels)) if contents.bad_pixels else scan.frames
    frames = _Transposed(frames) if contents.flips.transposed else frames
    frames = _Flipped(frames, contents.flips) if any(contents.flips) else frames
    if frames is not scan.frames:
        scan = scan.changed(sinogram=frames, geometry=upright)
    if contents.shifts is None:
        return scan

    expected = 0 if contents.are_shifted else 1
    signs = _signs(scan, contents.shifts, expected)
    for direction, sign in zip(("vertical", "horizontal"), signs, strict=True):
        if sign != expected:
            outcome = {1: "applied", -1: "reversed", 0: "left out"}[sign]
            warning = f"The file's {direction} shifts were {outcome}, because only then does the part turn steadily."
            scan = scan.changed(warning=warning)
    if not any(signs):
        return scan
    shifts = Shifts(signs.down * contents.shifts.down, signs.right * contents.shifts.right)
    return scan.changed(sinogram=Shifted(scan.frames, shifts))


@dataclass(frozen=True, eq=False)
class _Masked(Derived):
    bad_rows: Indices
    bad_columns: Indices

    def read(self, views: Indices, rows: Indices) -> Block:
        block = self.source.read(views, rows)
        among_rows, which = np.nonzero(rows[:, None] == self.bad_rows)
        block[:, among_rows, self.bad_columns[which]] = np.nan
        return block


@dataclass(frozen=True, eq=False)
class _Transposed(Derived):
    """A row is then a stored column, for which the whole frame is read."""

    @property
    def shape(self) -> tuple[int, int, int]:
        views, rows, columns = self.source.shape
        return views, columns, rows

    def read(self, views: Indices, rows: Indices) -> Block:
        stored_rows = np.arange(self.source.shape[1])
        return np.array([self.source.read(view, stored_rows)[0, :, rows] for view in views[:, None]])


@dataclass(frozen=True, eq=False)
class _Flipped(Derived):
    flips: Flips

    def read(self, views: Indices, rows: Indices) -> Block:
        if self.flips.up_down:  # the rows are read in the file's order, in which they form runs
            block = self.source.read(views, self.shape[1] - 1 - rows[::-1])[:, ::-1]
        else:
            block = self.source.read(views, rows)
        return np.ascontiguousarray(block[..., ::-1] if self.flips.left_right else block)


class _Signs(NamedTuple):
    """What to multiply the file's shifts by: 1, -1, or 0 if the frames were moved already."""

    down: int
    right: int


def _signs(scan: Scan, shifts: Shifts, expected: int) -> _Signs:
    views = spread(scan.geometry.views, _VIEWS_CHECKED)
    if len(views) < _LEAST_VIEWS:
        return _Signs(expected, expected)
    row_sums, column_sums = _sums(scan, views)
    angles = np.radians(scan.geometry.angles_deg[views])
    down = shifts.down[views]
    right = shifts.right[views]

    signs = _Signs(_steadiest_sign(lambda sign: _moved(row_sums, sign * down), down, angles, expected), expected)
    if (centres := _centres_of_mass(column_sums)) is not None:
        signs = signs._replace(right=_steadiest_sign(lambda sign: centres + sign * right, right, angles, expected))
    return signs


def _sums(scan: Scan, views: Indices) -> tuple[Float[np.ndarray, "view row"], Float[np.ndarray, "view column"]]:
    row_sums = []
    column_sums = []
    for _, block in scan.frames.blocks(views):
        measured = np.where(np.isfinite(block), block, 0)
        row_sums.append(measured.sum(2, dtype=float))
        column_sums.append(measured.sum(1, dtype=float))
    return np.concatenate(row_sums), np.concatenate(column_sums)


def _moved(row_sums: Float[np.ndarray, "view row"], down: NumpyVector) -> Float[np.ndarray, "view row"]:
    """Each view's sums, moved, and less their mean, which follows the source's brightness."""
    rows = np.arange(row_sums.shape[1])
    moved = np.array([np.interp(rows - shift, rows, sums) for sums, shift in zip(row_sums, down, strict=True)])
    return moved - moved.mean(1, keepdims=True)


def _centres_of_mass(column_sums: Float[np.ndarray, "view column"]) -> NumpyVector | None:
    """In columns. None if the part leaves the frame, or there is none."""
    edges = column_sums[:, [0, -1]]
    mass = column_sums - edges.mean(1, keepdims=True)
    leaves_frame = np.abs(edges[:, 0] - edges[:, 1]).max() > _TRUNCATED_SHARE * mass.max()
    if leaves_frame or not (mass.sum(1) > 0).all():
        return None
    return mass @ np.arange(mass.shape[1]) / mass.sum(1)


def _steadiest_sign(
    with_sign: Callable[[int], _ByView], shifts: NumpyVector, angles: NumpyVector, expected: int
) -> int:
    if _residual(shifts, angles) < _LEAST_TELLING_SHIFT:
        return expected
    residuals = {sign: _residual(with_sign(sign), angles) for sign in (1, -1, 0)}
    best = min(residuals, key=residuals.__getitem__)
    return best if residuals[best] < _CLEARLY_LESS * residuals[expected] else expected


def _residual(values: _ByView, angles: NumpyVector) -> float:
    """The root mean square of what two harmonics leave. A parallel beam needs one, and perspective adds the second."""
    terms = [np.ones_like(angles), np.cos(angles), np.sin(angles), np.cos(2 * angles), np.sin(2 * angles)]
    basis = np.stack(terms, 1)
    coefficients, *_ = np.linalg.lstsq(basis, values)
    return float(np.sqrt(np.mean((values - basis @ coefficients) ** 2)))
