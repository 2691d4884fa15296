"""Setting a scan's centre of rotation, rotation direction and detector tilt from its own data."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from jbhc._core.frames import Derived, spread
from jbhc._core.scan import Scan
from jbhc._core.vectors import require_circular
from jbhc._util.arrays import Block, Frame, Indices
from jbhc._util.errors import InputError
from jbhc.prepare.air import air_drift
from jbhc.prepare.axis import find_axis, find_rotation
from jbhc.prepare.defects import find_blank_frames, find_defects, repair_rays
from jbhc.prepare.half_turn import centre_by_mirror, opposite_views
from jbhc.prepare.reduction import richest_row, row_peaks, row_scan

_CENTRE_RESOLUTION = 0.15  # columns; an offset below this cannot be told from none
_MIRRORED_ROWS = 64  # of two opposite frames; more would average more noise away, and take longer

# In pixels at the detector's edge. A smaller tilt is left, since turning the frames blurs them.
_LEAST_TILT = 0.25
# A chosen limit. The more a frame is turned, the more of its corners is made up from its edges.
_MOST_TILT_DEG = 5.0
_PART_ROWS = 0.3  # a row crosses the part if its peak is this share of the highest
_LEAST_LEAN = 0.5  # columns between the centres of the part's top and bottom; less cannot show a tilt's sign


def aligned(scan: Scan, *, axis: bool, sense: bool, roll: float = 0.0, roll_sign_known: bool = True) -> Scan:
    """The scan with its geometry taken from the data, where they can show it, and its frames upright.

    Args:
        scan: Log attenuation, not yet repaired.
        axis: Find the centre of rotation.
        sense: Find the rotation direction.
        roll: The detector tilt in degrees, as for `unrolled`.
        roll_sign_known: If false, the data may reverse the tilt's sign.
    """
    if not (axis or sense or roll):
        return scan
    row = richest_row(scan)
    plane = _clean_plane(scan, row)
    rotation = find_rotation(plane.sinogram, plane.geometry, find_centre=axis, find_direction=sense)

    if sense:
        scan = _with_direction(scan, rotation.direction)
    if roll and scan.geometry.rows > 1 and not roll_sign_known:
        roll = _signed_tilt(scan, roll)
    if axis:
        centre = _centre_from_opposite_frames(scan) if rotation.centre is None else rotation.centre
        scan = _with_centre(scan, centre, row, roll)
    if roll:
        scan = unrolled(scan, roll).changed(steps={"roll_deg": roll})
    return scan


def _clean_plane(scan: Scan, row: float) -> Scan:
    """One detector row, free of whatever would make opposite rays differ: defects, blank frames and drift."""
    plane = row_scan(scan, row)
    geometry = plane.geometry
    defects = find_defects(plane.sinogram, geometry.axis_column)
    sinogram = repair_rays(np.where(defects, np.nan, plane.sinogram))

    blank = find_blank_frames(sinogram, geometry.angles_deg)
    good_views = np.setdiff1d(np.arange(geometry.views), blank)
    if not good_views.size:
        return plane.changed(sinogram=np.zeros_like(sinogram))
    sinogram = sinogram[good_views]

    air = air_drift(sinogram)
    if air is not None:
        sinogram = sinogram - air[:, None]
    return plane.changed(sinogram=sinogram, geometry=geometry.replace(angles_deg=geometry.angles_deg[good_views]))


def _with_direction(scan: Scan, direction: int | None) -> Scan:
    if direction is None:
        return scan.changed(steps={"sense": "as stated"})
    if direction == 1:
        return scan.changed("The data confirm the rotation direction.", steps={"sense": "confirmed"})
    warning = "The angles were negated, because only then do rays that were measured from both ends agree."
    geometry = scan.geometry.replace(angles_deg=-scan.geometry.angles_deg)
    return scan.changed(warning=warning, geometry=geometry, steps={"sense": "reversed"})


def _signed_tilt(scan: Scan, tilt_deg: float) -> float:
    """The stated tilt, or its opposite if the centres of rotation at the part's top and bottom clearly say so."""
    peaks = ndimage.uniform_filter1d(row_peaks(scan), 5)
    part_rows = np.flatnonzero(peaks >= _PART_ROWS * peaks.max())
    top_row, bottom_row = np.quantile(part_rows, [0.1, 0.9]).round()  # a little inside the part's ends
    expected_lean = np.radians(tilt_deg) * (bottom_row - top_row)
    if abs(expected_lean) < _LEAST_LEAN:
        return tilt_deg

    top_centre = _centre_in_row(scan, top_row)
    bottom_centre = _centre_in_row(scan, bottom_row)
    if top_centre is None or bottom_centre is None:
        return tilt_deg
    relative_lean = (top_centre - bottom_centre) / expected_lean  # 1 if the sign is right, and -1 if it is wrong
    return -tilt_deg if relative_lean < -0.5 else tilt_deg


def _centre_in_row(scan: Scan, row: float) -> float | None:
    plane = _clean_plane(scan, row)
    return find_axis(plane.sinogram, plane.geometry)


def _centre_from_opposite_frames(scan: Scan) -> float | None:
    """The last resort, for a parallel half turn of a part that is wider than the detector."""
    views = opposite_views(scan.geometry)
    if views is None:
        return None
    frames = scan.frames.gather(views, spread(scan.geometry.rows, _MIRRORED_ROWS))
    first, opposite = np.nan_to_num(repair_rays(frames))
    return centre_by_mirror(first, opposite)


def _with_centre(scan: Scan, centre: float | None, row: float, tilt_deg: float) -> Scan:
    """`centre` was found in `row`. The geometry holds that of the mid-plane, which differs if there is a tilt."""
    geometry = scan.geometry
    given = float(geometry.axis_column)
    if centre is None or not 0 <= centre <= geometry.columns - 1:
        note = f"These views cannot show the centre of rotation, so it is taken to be at column {given:g}."
        return scan.changed(note, steps={"axis": "assumed"})

    in_mid_plane = centre + np.radians(tilt_deg) * (row - geometry.mid_row)
    found = given if abs(in_mid_plane - given) < _CENTRE_RESOLUTION else round(in_mid_plane, 2)
    note = f"The data put the centre of rotation at column {found:g}; {given:g} would have been assumed."
    return scan.changed(note, geometry=geometry.replace(axis_column=found), steps={"axis": "found"})


def unrolled(scan: Scan, roll_deg: float) -> Scan:
    """Undo a detector tilt, by turning the frames about the point where the rotation axis meets the mid-plane.

    Args:
        scan: A scan with several detector rows.
        roll_deg: The tilt in degrees; positive if the rotation axis leans towards higher columns at the top.

    Returns:
        A scan whose frames are turned as they are read; the scan itself if its top and bottom rows would move by less
        than a quarter of a pixel.

    Raises:
        InputError: If the tilt is over 5 degrees.
    """
    geometry = require_circular(scan.geometry, "Turning the frames", "tilt its column_step and row_step instead")
    if not abs(roll_deg) <= _MOST_TILT_DEG:  # which refuses NaN too
        raise InputError(f"The detector tilt is {roll_deg} degrees; jbhc turns frames by {_MOST_TILT_DEG:g} at most.")
    if abs(np.radians(roll_deg)) * geometry.rows / 2 < _LEAST_TILT:
        return scan
    frames = _Unrolled(scan.frames, np.radians(roll_deg), geometry.mid_row, geometry.axis_column)
    return scan.changed(f"The frames were turned by {roll_deg:.3g} degrees, the detector tilt.", sinogram=frames)


@dataclass(frozen=True, eq=False)
class _Unrolled(Derived):
    """Turned about (`row`, `column`), so that an axis that leaned right towards the top is upright.

    Each pixel is interpolated bilinearly between four of the source's. Beyond the source, its edge is repeated.
    """

    radians: float
    row: float
    column: float

    def read(self, views: Indices, rows: Indices) -> Block:
        _, height, width = self.shape
        cos = np.cos(self.radians)
        sin = np.sin(self.radians)
        down = rows[:, None] - self.row
        right = np.arange(width) - self.column
        source_row = np.clip(self.row + down * cos + right * sin, 0, height - 1)
        source_column = np.clip(self.column + right * cos - down * sin, 0, width - 1)

        upper_row = np.minimum(source_row.astype(np.int32), height - 2)
        left_column = np.minimum(source_column.astype(np.int32), width - 2)
        lower_weight = (source_row - upper_row).astype(np.float32)
        right_weight = (source_column - left_column).astype(np.float32)

        # Only the rows that are needed are read, and each frame is flattened so that one index finds a pixel.
        needed_rows = np.union1d(upper_row, upper_row + 1)
        pixels = self.source.read(views, needed_rows).reshape(len(views), -1)
        upper_left = np.searchsorted(needed_rows, upper_row) * width + left_column
        lower_left = upper_left + width
        upper = _between(pixels[:, upper_left], pixels[:, upper_left + 1], right_weight)
        lower = _between(pixels[:, lower_left], pixels[:, lower_left + 1], right_weight)
        return _between(upper, lower, lower_weight)


def _between(first: Block, second: Block, second_weight: Frame) -> Block:
    """Linear interpolation in which a ray with no weight has no say.

    Saturated and dark rays are still infinite here, and 0 times infinity would turn them and their neighbours to NaN.
    """
    with np.errstate(invalid="ignore"):
        mixed = (1 - second_weight) * first + second_weight * second
    only_first = second_weight == 0
    only_second = second_weight == 1
    mixed[:, only_first] = first[:, only_first]
    mixed[:, only_second] = second[:, only_second]
    return mixed
