"""Setting a scan's axis, sense of rotation and roll from its own data."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from jbhc._core.frames import Derived, spread
from jbhc._core.scan import Scan
from jbhc._util.arrays import Block, Indices
from jbhc._util.errors import InputError
from jbhc.prepare.air import air_drift
from jbhc.prepare.axis import axis_and_sense, axis_by_mirror, find_axis, opposite_views
from jbhc.prepare.defects import find_blank_frames, find_defects, repair_rays
from jbhc.prepare.reduction import richest_row, row_peaks, row_scan

_AXIS_RESOLUTION = 0.15  # columns; an offset below this cannot be told from none
_LEAST_ROLL = 0.25  # pixels, at the detector's edge
_MOST_ROLL_DEG = 5.0
_MIRRORED_ROWS = 64


@dataclass(frozen=True, eq=False)
class _Unrolled(Derived):
    """Turned about (`row`, `column`), so that an axis that leaned right towards the top is upright."""

    radians: float
    row: float
    column: float

    def read(self, views: Indices, rows: Indices) -> Block:
        cos, sin, (_, height, width) = np.cos(self.radians), np.sin(self.radians), self.shape
        down, right = rows[:, None] - self.row, np.arange(width) - self.column
        row = np.clip(self.row + down * cos + right * sin, 0, height - 1)
        column = np.clip(self.column + right * cos - down * sin, 0, width - 1)
        above, left = np.minimum(row.astype(np.int32), height - 2), np.minimum(column.astype(np.int32), width - 2)
        low, far = (row - above).astype(np.float32), (column - left).astype(np.float32)
        needed = np.union1d(above, above + 1)
        corner = np.searchsorted(needed, above) * width + left
        block = self.source.read(views, needed).reshape(len(views), -1)
        with np.errstate(invalid="ignore"):
            top, bottom = ((1 - far) * block[:, at] + far * block[:, at + 1] for at in (corner, corner + width))
            return (1 - low) * top + low * bottom


def unrolled(scan: Scan, roll_deg: float) -> Scan:
    """The frames turned upright, for an axis that leans by `roll_deg` towards higher columns at the top."""
    geometry = scan.geometry
    if not abs(roll_deg) <= _MOST_ROLL_DEG:
        raise InputError(f"The axis is rolled by {roll_deg} degrees; jbhc turns frames by {_MOST_ROLL_DEG:g} at most.")
    if abs(np.radians(roll_deg)) * geometry.rows / 2 < _LEAST_ROLL:
        return scan
    frames = _Unrolled(scan.frames, np.radians(roll_deg), geometry.mid_row, geometry.axis_column)
    return scan.changed(f"The frames were turned by {roll_deg:.3g} degrees, the roll of the axis.", sinogram=frames)


def _clean_plane(scan: Scan, row: float) -> Scan:
    """Free of whatever would make opposite rays differ."""
    plane = row_scan(scan, row)
    geometry = plane.geometry
    defects = find_defects(plane.sinogram, geometry.axis_column)
    sinogram = repair_rays(np.where(defects, np.nan, plane.sinogram))
    kept = np.setdiff1d(np.arange(geometry.views), find_blank_frames(sinogram, geometry.angles_deg))
    if not kept.size:
        return plane.changed(sinogram=np.zeros_like(sinogram))
    drift = air_drift(sinogram[kept])
    sinogram = sinogram[kept] - (0 if drift is None else drift[:, None])
    return plane.changed(sinogram=sinogram, geometry=geometry.replace(angles_deg=geometry.angles_deg[kept]))


def _with_sense(scan: Scan, sense: int | None) -> Scan:
    scan = scan.changed(steps={"sense": {1: "confirmed", -1: "reversed", None: "as stated"}[sense]})
    if sense == -1:
        warning = "The angles were negated, because only then do rays that were measured from both ends agree."
        return scan.changed(warning=warning, geometry=scan.geometry.replace(angles_deg=-scan.geometry.angles_deg))
    return scan.changed("The data confirm the sense of rotation.") if sense else scan


def _with_roll_sign(scan: Scan, roll_deg: float) -> float:
    """The stated roll, or its opposite if the axis in the part's top and bottom rows clearly says so."""
    peaks = ndimage.uniform_filter1d(row_peaks(scan), 5)
    ends = np.quantile(np.flatnonzero(peaks >= 0.3 * peaks.max()), [0.1, 0.9]).round()
    expected = np.radians(roll_deg) * np.ptp(ends)
    if abs(expected) < 0.5:
        return roll_deg
    planes = [_clean_plane(scan, row) for row in ends]
    top, bottom = (find_axis(plane.sinogram, plane.geometry) for plane in planes)
    return -roll_deg if top is not None and bottom is not None and (top - bottom) / expected < -0.5 else roll_deg


def aligned(scan: Scan, *, axis: bool, sense: bool, roll: float = 0.0, roll_sign_known: bool = True) -> Scan:
    """The scan with its `axis` and `sense` taken from the data, where they can show them, and upright."""
    if not (axis or sense or roll):
        return scan
    row = richest_row(scan)
    plane = _clean_plane(scan, row)
    found, turn = axis_and_sense(plane.sinogram, plane.geometry, axis=axis, sense=sense)
    scan = _with_sense(scan, turn) if sense else scan
    if roll and scan.geometry.rows > 1:
        roll = roll if roll_sign_known else _with_roll_sign(scan, roll)
    if axis:
        if found is None and (pair := opposite_views(scan.geometry)) is not None:
            frames = scan.frames.gather(pair, spread(scan.geometry.rows, _MIRRORED_ROWS))
            found = axis_by_mirror(*np.nan_to_num(repair_rays(frames)))
        given = float(scan.geometry.axis_column)
        if found is None or not 0 <= found <= scan.geometry.columns - 1:
            note = f"These views cannot show the rotation axis, so it is taken to be at column {given:g}."
            scan = scan.changed(note, steps={"axis": "assumed"})
        else:
            found += np.radians(roll) * (row - scan.geometry.mid_row)
            found = given if abs(found - given) < _AXIS_RESOLUTION else round(found, 2)
            note = f"The data put the rotation axis at column {found:g}; {given:g} would have been assumed."
            scan = scan.changed(note, geometry=scan.geometry.replace(axis_column=found), steps={"axis": "found"})
    return unrolled(scan, roll).changed(steps={"roll_deg": roll}) if roll else scan
