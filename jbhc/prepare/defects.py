"""Pixels, rays and frames that measured nothing, and what stands in for them.

The thresholds are all chosen: a looser one misses faults, and a tighter one takes thin features of the part for them.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jbhc._util.arrays import Frame, Indices, NumpySinogram, NumpyVector

Lines = Float[np.ndarray, "line column"]  # detector rows, of any views
PixelMask = Bool[np.ndarray, "row column"]

_SATURATED_AIR_COLUMNS = 8  # a saturated run this wide is air, and a narrower one is a fault

_NEIGHBOURS = 7  # in a median along a row, so that up to three bad pixels may touch
_STUCK = 0.02  # the most that a stuck pixel changes over the views, relative to its neighbours
_LEAST_SWING = 1e-3  # of log attenuation; neighbours that change less cannot show that a pixel is stuck
_LEAST_OFFSET = 0.1  # of log attenuation; a smaller one is a ring
_ROUGHNESS_COLUMNS = 31  # over which the good pixels' offsets are averaged
_ROUGHNESS_MARGIN = 8  # how many times that average a defect must stand out by, beyond `_LEAST_OFFSET`
_ONE_SIDED = 4  # how many times its mirror image's offset a defect's must be

_CONTRAST_SMOOTHINGS = 16  # a shadow is averaged over one part in so many of the detector
_BLANK = 0.1  # of the contrast at nearby angles
_NEARBY_ARCS = 8  # nearby angles are one part in so many of the views, or at least the number below
_LEAST_NEARBY_VIEWS = 9


def repair_rays(sinogram: NumpySinogram) -> NumpySinogram:
    """Interpolate the rays that are not finite, linearly along their detector row.

    Args:
        sinogram: Log attenuation, (view, column) or (view, row, column), marked as `flat_field` marks it.

    Returns:
        A float32 copy. A saturated run (minus infinity) of eight columns or more is air and becomes 0. A row with no
        good ray is all NaN.

    Example:
        >>> import numpy as np
        >>> from jbhc.prepare import repair_rays
        >>> repair_rays(np.array([[1, np.nan, 3, np.inf]])).tolist()
        [[1.0, 2.0, 3.0, 3.0]]
    """
    repaired = np.array(sinogram, np.float32, order="C")
    lines = repaired.reshape(-1, repaired.shape[-1])  # a view, so writing to it changes `repaired`
    damaged = np.flatnonzero(~np.isfinite(lines).all(1))
    if damaged.size:
        damaged_lines = lines[damaged]
        _zero_saturated_air(damaged_lines)
        _interpolate_gaps(damaged_lines)
        lines[damaged] = damaged_lines
    return repaired


def finite_rays(rays: NumpySinogram) -> NumpySinogram:
    """As `repair_rays`, but a row with no good ray is 0, and rays that are all finite are not copied."""
    return rays if np.isfinite(rays).all() else np.nan_to_num(repair_rays(rays), copy=False)


def _zero_saturated_air(lines: Lines) -> None:
    saturated = np.isneginf(lines)
    if saturated.any():
        wide_run = np.ones((1, min(_SATURATED_AIR_COLUMNS, lines.shape[1])))
        lines[ndimage.binary_opening(saturated, wide_run)] = 0


def _interpolate_gaps(lines: Lines) -> None:
    """In place. A gap at the end of a line takes the value of its one good neighbour."""
    width = lines.shape[1]
    columns = np.arange(width, dtype=np.int32)
    good = np.isfinite(lines)
    # The nearest good column on each side of every ray, or -1 and `width` where there is none.
    good_to_left = np.maximum.accumulate(np.where(good, columns, -1), 1)
    good_to_right = np.minimum.accumulate(np.where(good, columns, width)[:, ::-1], 1)[:, ::-1]

    line, column = np.nonzero(~good)
    nearest_left = good_to_left[line, column]
    nearest_right = good_to_right[line, column]
    left = np.where(nearest_left < 0, nearest_right, nearest_left)
    right = np.where(nearest_right == width, nearest_left, nearest_right)

    lines[~good] = np.nan  # which is what a line with no good ray is then filled from
    left_value = lines[line, left.clip(0, width - 1)]
    right_value = lines[line, right.clip(0, width - 1)]
    lines[line, column] = left_value + (right_value - left_value) * (column - left) / np.maximum(right - left, 1)


def find_defects(sinogram: NumpySinogram, axis_column: float) -> Bool[np.ndarray, "*row column"]:
    """Find dead and hot pixels. Set them to NaN, and `repair_rays` fills them in.

    They are those that hardly change from view to view while their neighbours do, and those that are far from their
    neighbours in every view.

    Args:
        sinogram: Log attenuation, (view, column) or (view, row, column).
        axis_column: The centre of rotation, as a zero-based column. What stands out on both sides of it is a thin wall.

    Returns:
        True at each bad pixel, (column,) or (row, column).
    """
    repaired = repair_rays(sinogram)
    least = np.atleast_2d(np.fmin.reduce(repaired, 0))
    most = np.atleast_2d(np.fmax.reduce(repaired, 0))
    defects = defects_from_range(np.nan_to_num(least), np.nan_to_num(most), axis_column)
    return defects.reshape(sinogram.shape[1:])


def defects_from_range(least: Frame, most: Frame, axis_column: float) -> PixelMask:
    """As `find_defects`, from each pixel's least and greatest value over many views."""
    return _are_stuck(most - least) | _stand_out(least, most, axis_column)


def _median_of_neighbours(frame: Frame, mode: str = "mirror") -> Frame:
    return ndimage.median_filter(frame, (1, _NEIGHBOURS), mode=mode)


def _are_stuck(swing: Frame) -> PixelMask:
    # Unmirrored, so that air at the very edge, beside the shadow, is not taken for stuck.
    usual_swing = _median_of_neighbours(swing, mode="nearest")
    return (swing < _STUCK * usual_swing) & (usual_swing > _LEAST_SWING)


def _stand_out(least: Frame, most: Frame, axis_column: float) -> PixelMask:
    """The pixels whose least and greatest values are both far from their neighbours', in the same direction."""
    least_offset = least - _median_of_neighbours(least)
    most_offset = most - _median_of_neighbours(most)
    same_direction = least_offset * most_offset > 0
    offset = np.where(same_direction, np.minimum(np.abs(least_offset), np.abs(most_offset)), 0)
    roughness = ndimage.uniform_filter1d(np.minimum(np.abs(most_offset), _LEAST_OFFSET), _ROUGHNESS_COLUMNS)
    is_far = offset > _LEAST_OFFSET + _ROUGHNESS_MARGIN * roughness

    # A thin wall that is centred on the axis also stands out in every view, but it does so on both sides.
    columns = least.shape[1]
    mirrored_columns = np.rint(2 * axis_column - np.arange(columns)).astype(int).clip(0, columns - 1)
    mirrored_offset = ndimage.maximum_filter1d(offset, 3)[:, mirrored_columns]  # give or take a column
    return is_far & (mirrored_offset < offset / _ONE_SIDED)


def find_blank_frames(sinogram: NumpySinogram, angles_deg: NumpyVector) -> Indices:
    """Find the views that show no shadow although those at nearby angles do: the beam was off, or the part was out.

    Args:
        sinogram: Log attenuation, (view, column) or (view, row, column).
        angles_deg: Each view's angle, (view,), in any order.

    Returns:
        The zero-based indices of those views, rising.
    """
    contrast = shadow_contrast(repair_rays(sinogram))
    return blank_from_contrast(contrast, np.asarray(angles_deg))


def shadow_contrast(sinogram: NumpySinogram) -> Float[np.ndarray, " view"]:
    """The standard deviation of each view across the detector, with noise averaged away."""
    profiles = sinogram.reshape(len(sinogram), -1, sinogram.shape[-1]).mean(1)
    window = max(1, profiles.shape[1] // _CONTRAST_SMOOTHINGS)
    return ndimage.uniform_filter1d(profiles, window).std(1)


def blank_from_contrast(contrast: NumpyVector, angles_deg: NumpyVector) -> Indices:
    """As `find_blank_frames`, from each view's `shadow_contrast`."""
    by_angle = np.argsort(angles_deg % 360, kind="stable")
    contrast = contrast[by_angle]
    window = max(_LEAST_NEARBY_VIEWS, len(by_angle) // _NEARBY_ARCS)
    usual = ndimage.median_filter(np.nan_to_num(contrast), window, mode="mirror")
    has_shadow = contrast >= _BLANK * usual  # false for NaN too
    return np.sort(by_angle[~has_shadow])
