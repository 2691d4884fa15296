"""Pixels, rays and frames that measured nothing, and what stands in for them."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jbhc._util.arrays import Frame, HostSinogram, HostVector, Indices

_NEIGHBOURS = 7  # along a row, so that up to three bad pixels may touch
_LEAST_OFFSET = 0.1  # of log attenuation; a smaller one is a ring
_WIDE = 8  # columns


def repair_rays(sinogram: HostSinogram) -> HostSinogram:
    """A copy in which rays that are not finite are interpolated along their detector row.

    A wide saturated run (minus infinity) is air and becomes 0. A row with no good ray stays NaN.
    """
    repaired = np.array(sinogram, np.float32, order="C")
    lines = repaired.reshape(-1, repaired.shape[-1])
    touched = np.flatnonzero(~np.isfinite(lines).all(1))
    if not touched.size:
        return repaired
    values, index = lines[touched], np.arange(lines.shape[1], dtype=np.int32)
    if (saturated := np.isneginf(values)).any():
        values[ndimage.binary_opening(saturated, np.ones((1, min(_WIDE, len(index)))))] = 0
    good = np.isfinite(values)
    left = np.maximum.accumulate(np.where(good, index, -1), 1)
    right = np.minimum.accumulate(np.where(good, index, len(index))[:, ::-1], 1)[:, ::-1]
    line, column = np.nonzero(~good)
    left, right = left[line, column], right[line, column]
    left, right = np.where(left < 0, right, left), np.where(right == len(index), left, right)
    values[~good] = np.nan
    low, high = (values[line, side.clip(0, len(index) - 1)] for side in (left, right))
    values[line, column] = low + (high - low) * (column - left) / np.maximum(right - left, 1)
    lines[touched] = values
    return repaired


def defects_from_range(least: Frame, most: Frame, axis_column: float) -> Bool[np.ndarray, "row column"]:
    """From each pixel's least and greatest value over many views; see `find_defects`."""

    def usual(frame: Frame, mode: str = "mirror") -> Frame:
        return ndimage.median_filter(frame, (1, _NEIGHBOURS), mode=mode)

    swing = usual(most - least, "nearest")  # so that air at the very edge, beside the shadow, is not taken for stuck
    stuck = (most - least < 0.02 * swing) & (swing > 1e-3)
    low, high = least - usual(least), most - usual(most)
    offset = np.where(low * high > 0, np.minimum(np.abs(low), np.abs(high)), 0)
    # A thin wall that is centred on the axis also stands out in every view, but it does so on both sides.
    mirror = np.rint(2 * axis_column - np.arange(least.shape[1])).astype(int)
    opposite = ndimage.maximum_filter1d(offset, 3)[:, mirror.clip(0, len(mirror) - 1)]
    scatter = ndimage.uniform_filter1d(np.minimum(np.abs(high), _LEAST_OFFSET), 31)
    return stuck | ((offset > _LEAST_OFFSET + 8 * scatter) & (opposite < offset / 4))


def find_defects(sinogram: HostSinogram, axis_column: float) -> Bool[np.ndarray, "*row column"]:
    """Dead and hot pixels: those that hardly change from view to view while their neighbours do, and those
    that are far from their neighbours in every view. Set them to NaN, and `repair_rays` fills them in."""
    least, most = (np.atleast_2d(extreme(repair_rays(sinogram), 0)) for extreme in (np.fmin.reduce, np.fmax.reduce))
    return defects_from_range(np.nan_to_num(least), np.nan_to_num(most), axis_column).reshape(sinogram.shape[1:])


def shadow_contrast(sinogram: HostSinogram) -> Float[np.ndarray, " view"]:
    """The spread of each view's values across the detector, with noise averaged away."""
    profile = sinogram.reshape(len(sinogram), -1, sinogram.shape[-1]).mean(1)
    return ndimage.uniform_filter1d(profile, max(1, profile.shape[1] // 16)).std(1)


def blank_from_contrast(contrast: HostVector, angles_deg: HostVector) -> Indices:
    order = np.argsort(angles_deg % 360, kind="stable")
    usual = ndimage.median_filter(np.nan_to_num(contrast[order]), max(9, len(order) // 8), mode="mirror")
    return np.sort(order[~(contrast[order] >= 0.1 * usual)])


def find_blank_frames(sinogram: HostSinogram, angles_deg: HostVector) -> Indices:
    """The views that show no shadow although those at nearby angles do: the beam was off, or the part was out."""
    return blank_from_contrast(shadow_contrast(repair_rays(sinogram)), np.asarray(angles_deg))
