"""Faults that stay with the detector: a gap between its tiles, and a bow-tie filter. They are named, not undone."""

import numpy as np
from scipy import ndimage

from jbhc._core.scan import SHADOW, Scan
from jbhc._util.arrays import Frame

_COLUMNS = 256  # of the detectors on which these values were chosen
_LEAST_ROWS = 32  # that show whether the beam falls away up and down too
_LEAST_GAP = 0.75  # columns; sound scans read up to 0.6
_ROUNDING = 1e-4  # of the views' range; steps that change less do not change
_WALL_REACH = 3  # columns, by which a nearly centred wall's two sides may differ
_GAP_AGREEMENT = 0.5  # of the steps' signs, from -1 to 1
_BOW_TIE = 0.75  # of the beam in the middle, at both sides of the shadow; a lab's cone alone falls to about 0.85


def gap_warning(views: Frame, centre: float) -> str | None:
    """Across a gap of w columns, the step between two columns is 1 + w times the steps beside it, in every view.

    What all views share is left out, since a wall that is centred on the axis makes such a step too.
    """
    varying = ndimage.gaussian_filter1d(views - views.mean(0), len(views) / _COLUMNS * 2, axis=0, output=float)
    steps = np.moveaxis(np.lib.stride_tricks.sliding_window_view(np.diff(varying), 5, axis=1), -1, 0)
    own, beside = steps[2], np.delete(steps, 2, 0)
    size, sizes_beside = np.abs(own).mean(0), np.abs(beside).mean(1) + 1e-30
    products = own * (steps[1] + steps[3])
    agreement = products.sum(0) / (np.abs(products).sum(0) + 1e-30)
    is_inside = sizes_beside.min(0) > sizes_beside.max(0) / 3  # and not at an edge, with little to one side
    widths = (
        is_inside
        * (agreement > _GAP_AGREEMENT)
        * (size > max(size.mean(), _ROUNDING * np.ptp(views)))
        * (size / sizes_beside.max(0) - 1)
    )
    column = int(widths.argmax()) + 2
    # A wall that is nearly centred makes a sharp step on the other side of the axis too.
    from_mirror = np.abs(np.arange(len(size)) + 2.5 - (2 * centre - column - 0.5))
    is_sharp = (size > size[column - 2] / 2) & (size > 2 * ndimage.median_filter(size, 15))
    if abs(column - centre) > 2 * _WALL_REACH and is_sharp[from_mirror <= _WALL_REACH].any():
        return None
    if widths.max() < _LEAST_GAP * max(1, views.shape[1] / _COLUMNS / 2):
        return None
    return (
        f"The shadow jumps between columns {column} and {column + 1}, as it does across a gap "
        "between a detector's tiles. Export the frames with the gap filled in, or insert columns of NaN there."
    )


def with_bow_tie_named(scan: Scan, open_beam: Frame) -> Scan:
    """Warn if the flat field, less the dark, falls away to both sides within the shadow, and not up and down."""
    rows, columns = open_beam.shape
    across = ndimage.median_filter(np.median(open_beam, 0), max(1, columns // 16), mode="nearest")
    peaks = np.nan_to_num(scan.sample, posinf=0, neginf=0).reshape(-1, columns).mean(0)
    in_shadow = np.flatnonzero(peaks - peaks.min() >= SHADOW * np.ptp(peaks))
    share = across[in_shadow[[0, -1]]].max() / (across.max() or np.nan)
    along = np.median(open_beam, 1)
    is_round = 1 - along[[0, -1]].max() / (along.max() or np.nan) > (1 - share) * min(1, rows / columns) ** 2 / 2
    if not share < _BOW_TIE or (is_round and rows >= _LEAST_ROWS):
        return scan
    return scan.changed(
        warning=f"The flat field falls to {share:.0%} at both sides of the shadow, as behind a bow-tie filter. "
        "If there is one, the beam is harder there, which jbhc does not model, so do not trust a gradual change "
        "towards the rim.",
        steps={"bow_tie": True},
    )
