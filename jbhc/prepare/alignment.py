"""Setting a scan's centre of rotation, rotation direction and detector tilt from its own data."""

import numpy as np

from jbhc._core.frames import spread
from jbhc._core.geometry import Geometry
from jbhc._core.scan import Scan
from jbhc._util.arrays import NumpySinogram, divide_up
from jbhc.prepare.air import Sides
from jbhc.prepare.axis import Rotation, find_rotation
from jbhc.prepare.defects import find_blank_frames, find_defects, repair_rays
from jbhc.prepare.half_turn import centre_by_mirror, opposite_views
from jbhc.prepare.pairing import Pairing
from jbhc.prepare.reduction import richest_row, row_scan, with_views
from jbhc.prepare.tilt import MOST_TILT_DEG, BinnedViews, Lean, find_lean, unrolled

# All in columns.
_RESOLUTION = 0.15  # an offset below this cannot be told from none
_HARMLESS = 0.25  # an error that does not show in the image
_CONTRADICTION = 1.0  # an error that doubles edges

_SIGNIFICANT = 4  # standard errors
_LEAST_TILT_ROWS = 12  # over fewer, a degree moves the axis by a tenth of a column at most
_MIRRORED_ROWS = 64  # of two opposite frames; more would average more noise away, and take longer
_TURNED_VIEWS = 240  # a turned row is read from many of the detector's, so not in every view


class DirectionWarning(str):
    """That the data reversed the rotation direction. Its type lets a later step that knows better withdraw it."""


class CentreWarning(str):
    """That the data contradict the stated centre of rotation; likewise."""


def aligned(
    scan: Scan, *, find: bool, centre_is_stated: bool, sense: bool, roll: float | None, roll_sign_known: bool = True
) -> Scan:
    """The scan with its geometry taken from the data, where they can show it, and its frames upright.

    Args:
        scan: Log attenuation, not yet repaired.
        find: Find the centre of rotation and the detector tilt, or check them if they are stated.
        centre_is_stated: Keep the geometry's centre of rotation.
        sense: Find the rotation direction.
        roll: The stated detector tilt in degrees, as for `unrolled`, or None.
        roll_sign_known: If false, the data may reverse the tilt's sign.
    """
    needs_sign = bool(roll) and not roll_sign_known
    if not (find or sense or needs_sign):
        return _turned(scan, roll or 0.0)
    row = richest_row(scan)
    rotation = find_rotation(*clean_plane(scan, row), find_direction=sense)
    given = float(scan.geometry.axis_column)

    lean = None
    tilt = roll or 0.0
    if (find or needs_sign) and scan.geometry.rows >= _LEAST_TILT_ROWS and rotation.likeliest_centre is not None:
        views = binned_views(_with_direction(scan, rotation.direction), rotation.likeliest_centre)
        lean = find_lean(views, row, rotation.likeliest_centre)
        if roll is not None:
            scan, tilt = _checked_tilt(scan, lean, roll, roll_sign_known)
        elif lean or rotation.centre is not None:  # else the warning about the centre says enough
            scan, tilt = _found_tilt(scan, lean)

    is_centre_free = find and not centre_is_stated
    pivot = given
    if is_centre_free and rotation.likeliest_centre is not None:
        in_mid_plane = rotation.likeliest_centre + np.tan(np.radians(tilt)) * (row - scan.geometry.mid_row)
        pivot = float(np.clip(lean.centre if lean else in_mid_plane, 0, scan.geometry.columns - 1))
    upright = _turned(scan.changed(geometry=scan.geometry.replace(axis_column=pivot)), tilt)
    if upright.frames is not scan.frames:
        rotation = _rotation_when_upright(upright, row, sense, rotation)
    scan = upright.changed(geometry=scan.geometry)
    if lean and lean.centre_uncertainty < _HARMLESS and (rotation.centre is None or rotation.uncertainty > _HARMLESS):
        rotation = rotation._replace(centre=lean.centre, uncertainty=lean.centre_uncertainty)  # from many more rows

    if sense:
        scan = _with_direction(scan, rotation.direction)
    if is_centre_free:
        return _with_centre(scan, rotation)
    return _with_centre_checked(scan, rotation) if find else scan


def _turned(scan: Scan, tilt_deg: float) -> Scan:
    return unrolled(scan, tilt_deg).changed(steps={"roll_deg": tilt_deg}) if tilt_deg else scan


def _rotation_when_upright(scan: Scan, row: float, sense: bool, before: Rotation) -> Rotation:
    """A row of tilted frames crosses the part aslant, so the search is made again."""
    few = thinned(_with_direction(scan, before.direction), _TURNED_VIEWS)
    rotation = find_rotation(*clean_plane(few, row), find_direction=sense)
    if rotation.direction is None:
        return rotation._replace(direction=before.direction)
    return rotation._replace(direction=rotation.direction * (before.direction or 1))


def _with_direction(scan: Scan, direction: int | None) -> Scan:
    if direction is None:
        return scan.changed(steps={"sense": "as stated"})
    if direction == 1:
        return scan.changed("The data confirm the rotation direction.", steps={"sense": "confirmed"})
    warning = DirectionWarning(
        "The angles were negated, because only then do rays that were measured from both ends agree."
    )
    geometry = scan.geometry.replace(angles_deg=-scan.geometry.angles_deg)
    return scan.changed(warning=warning, geometry=geometry, steps={"sense": "reversed"})


def _differs(lean: Lean, tilt_deg: float, rows: int, columns: float) -> bool:
    """Whether the data's tilt is clearly not this one, and so many columns from it in the first and last rows."""
    difference = abs(lean.degrees - tilt_deg)
    return difference > _SIGNIFICANT * lean.uncertainty and np.radians(difference) * rows / 2 > columns


def _found_tilt(scan: Scan, lean: Lean | None) -> tuple[Scan, float]:
    """The scan with what there is to say of its tilt, and the tilt to undo: 0 unless the data clearly show one."""
    remedy = "If edges are doubled towards the top and bottom, state it with --detector-tilt."
    unknown = f"These views cannot show the detector tilt, so none is assumed. {remedy}"
    if lean is None:
        return scan.changed(warning=unknown), 0.0
    if not _differs(lean, 0, scan.geometry.rows, _HARMLESS):
        may_misplace_by = (abs(lean.degrees) + lean.uncertainty) * lean.lever
        return (scan.changed(warning=unknown) if may_misplace_by > 2 * _HARMLESS else scan), 0.0

    tilt = round(lean.degrees, 3)
    if abs(tilt) > MOST_TILT_DEG:
        warning = f"The detector tilt seems to be {tilt:.0f} degrees, which is too much to undo; edges will be doubled."
        return scan.changed(warning=warning), 0.0
    if lean.uncertainty * lean.lever > _HARMLESS:
        warning = f"The data show the detector tilt only roughly: {tilt:.2f} +- {lean.uncertainty:.2f} degrees."
        return scan.changed(warning=f"{warning} {remedy}"), tilt
    return scan.changed(f"The data show a detector tilt of {tilt:.3g} degrees."), tilt


def _checked_tilt(scan: Scan, lean: Lean | None, stated: float, is_sign_known: bool) -> tuple[Scan, float]:
    """As `_found_tilt`, for a stated one. It is kept, but for a sign that was only inferred."""
    if lean is None:
        return scan, stated
    is_nearer_opposite = abs(lean.degrees + stated) < abs(lean.degrees)
    if not is_sign_known and is_nearer_opposite and _differs(lean, stated, scan.geometry.rows, _HARMLESS):
        stated = -stated
    if _differs(lean, stated, scan.geometry.rows, _CONTRADICTION):
        warning = (
            f"The detector tilt is stated as {stated:.3g} degrees, which was used, but the data show "
            f"{lean.degrees:.2f}. If edges are doubled towards the top and bottom, state that with --detector-tilt."
        )
        scan = scan.changed(warning=warning)
    return scan, stated


def _centre_from_opposite_frames(scan: Scan) -> float | None:
    """The last resort, for a parallel half turn of a part that is wider than the detector."""
    views = opposite_views(scan.geometry)
    if views is None:
        return None
    frames = scan.frames.gather(views, spread(scan.geometry.rows, _MIRRORED_ROWS))
    first, opposite = np.nan_to_num(repair_rays(frames))
    return centre_by_mirror(first, opposite)


def _with_centre(scan: Scan, rotation: Rotation) -> Scan:
    geometry = scan.geometry
    given = float(geometry.axis_column)
    remedy = "If edges are doubled, state it with --centre-of-rotation."
    centre = rotation.centre
    warning = None
    if centre is not None and rotation.uncertainty > _HARMLESS:
        warning = f"The data show the centre of rotation only to {rotation.uncertainty:.1f} columns. {remedy}"
    if centre is None:
        centre = _centre_from_opposite_frames(scan)
        likeliest = rotation.likeliest_centre
        if centre is not None and (likeliest is None or abs(centre - likeliest) > _CONTRADICTION):
            warning = f"The centre of rotation rests on two frames alone, which may match by chance. {remedy}"
    if centre is None or not 0 <= centre <= geometry.columns - 1:
        warning = f"These views cannot show the centre of rotation, so it is taken to be at column {given:g}. {remedy}"
        return scan.changed(warning=warning, steps={"axis": "assumed"})

    found = given if abs(centre - given) < _RESOLUTION else round(centre, 2)
    note = f"The data put the centre of rotation at column {found:g}; {given:g} would have been assumed."
    return scan.changed(note, warning, geometry=geometry.replace(axis_column=found), steps={"axis": "found"})


def _with_centre_checked(scan: Scan, rotation: Rotation) -> Scan:
    stated = float(scan.geometry.axis_column)
    if rotation.centre is None or abs(rotation.centre - stated) < _CONTRADICTION + _SIGNIFICANT * rotation.uncertainty:
        return scan
    return scan.changed(
        warning=CentreWarning(
            f"The centre of rotation is stated as column {stated:g}, which was used, but the data put it at "
            f"{rotation.centre:.2f}. If edges are doubled, state that with --centre-of-rotation."
        )
    )


# The little of a scan that is read to align it, free of whatever would make opposite rays differ.

# How much is read for the tilt. More would average more noise away, and take longer.
_TILT_RAYS = 2**24
_TILT_VIEWS = (48, 120)  # the least and the most, however large or small a frame is
_MOST_BINS = 256  # along each side of a frame


def clean_plane(scan: Scan, row: float) -> tuple[NumpySinogram, Geometry]:
    """One detector row of every view."""
    plane = row_scan(scan, row)
    return _cleaned(plane.sinogram, plane.geometry, plane.geometry.axis_column)


def thinned(scan: Scan, views: int) -> Scan:
    """About so many views, chosen to keep the rays that were measured from both ends."""
    return with_views(scan, Pairing(scan.geometry).telling_views(views))


def binned_views(scan: Scan, centre: float) -> BinnedViews:
    """All rows of a few views. `centre` is roughly the centre of rotation."""
    _, rows, columns = scan.frames.shape
    few = thinned(scan, int(np.clip(_TILT_RAYS // (rows * columns), *_TILT_VIEWS)))
    bin_rows = divide_up(rows, _MOST_BINS)
    bin_columns = divide_up(columns, _MOST_BINS)
    shape = (-1, rows // bin_rows, bin_rows, columns // bin_columns, bin_columns)
    blocks = []
    for _, block in few.frames.blocks():
        in_whole_bins = repair_rays(block)[:, : rows - rows % bin_rows, : columns - columns % bin_columns]
        blocks.append(in_whole_bins.reshape(shape).mean(2).mean(-1))
    values, geometry = _cleaned(np.concatenate(blocks), few.geometry, (centre + 0.5) / bin_columns - 0.5)
    return BinnedViews(values, geometry, bin_rows, bin_columns)


def _cleaned(sinogram: NumpySinogram, geometry: Geometry, centre: float) -> tuple[NumpySinogram, Geometry]:
    """Without bad pixels, blank frames and drift."""
    sinogram = repair_rays(sinogram)
    if sinogram.ndim > 2:
        sinogram = _without_dead_rows(sinogram)
    blank = find_blank_frames(sinogram, geometry.angles_deg)
    good_views = np.setdiff1d(np.arange(geometry.views), blank)
    if not good_views.size:
        return np.zeros_like(sinogram), geometry
    sinogram = sinogram[good_views]
    sinogram = np.nan_to_num(repair_rays(np.where(find_defects(sinogram, centre), np.nan, sinogram)))

    sides = Sides.of(sinogram).clear_of_the_part()
    level = sides.level()
    if level is not None:
        sinogram = (sinogram.T - sides.by_view(level).astype(np.float32)).T
    return sinogram, geometry.replace(angles_deg=geometry.angles_deg[good_views])


def _without_dead_rows(frames: NumpySinogram) -> NumpySinogram:
    """A row with no good ray is interpolated from those above and below it."""
    return repair_rays(frames.swapaxes(1, 2)).swapaxes(1, 2) if np.isnan(frames[..., 0]).any() else frames
