"""Rings: pixels whose offset from their neighbours is the same in every view."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jbhc._core.frames import Derived, of_views, spread
from jbhc._core.scan import Scan
from jbhc._util.arrays import Block, Frame, Indices, NumpySinogram, NumpyVector

# A median of nine columns takes out what is up to four wide. A wider one would take more of the part with it.
_MEDIAN_WINDOW = (1, 9)
_SLOPE_COLUMNS = 5  # averaged before the slope is taken, since a median leaves small steps

# Finding rings. The numbers are chosen values, tried on measured scans and on simulated tubes, wires and windings.
_SECTORS = 8  # of the views. A feature off the axis lingers at one column in two or three of them, and a ring in all
_LEAST_VIEWS = 4 * _SECTORS
_MOST_ROWS = 8  # that are looked at before all the frames are read
_NEIGHBOURS = 31  # columns, over which the strength of the rings is taken to be even
_SIGNIFICANT = 3.0  # standard errors; noise passes it in a few columns of a hundred, as the error is itself estimated
_CERTAIN = 6.0  # likewise; a round part's outline reaches about 4, and may be far stronger than the rings around it
_MEDIANS_A_DEVIATION = 1.48  # of a normal variable's size
_LEAST_OFFSET = 3e-4  # of log attenuation; a weaker ring does not show in any real scan's noise
_LEAST_SHARE = 0.1  # of the columns must have an offset, or else some column a gross one:
_GROSS = 12.0  # standard errors
_WALL = 5.0  # times the median offset nearby; more than that on both sides of the axis is a real, centred wall
_USUAL_RING = 0.03  # of log attenuation; a flat-fielded detector seldom draws a stronger one
_UNSTEADY = 0.3  # of a strong offset; if those beside it change so much between sectors, it is a moving edge
_WALL_REACH = 4  # columns, over which the two sides of a wall may differ, and over which it disturbs the median


def ring_offsets(mean: Frame) -> Frame:
    """What is narrower than five columns in the mean of all views: m - median(m), along each row.

    On a slope a median passes small offsets, so the slope, from a first median, is taken out before the second.
    """
    smooth = ndimage.median_filter(mean, _MEDIAN_WINDOW, mode="nearest")
    differences = np.diff(ndimage.uniform_filter1d(smooth, _SLOPE_COLUMNS), prepend=smooth[:, :1])
    slope = ndimage.median_filter(differences, _MEDIAN_WINDOW)
    levelled = mean - np.cumsum(slope, axis=1)
    return levelled - ndimage.median_filter(levelled, _MEDIAN_WINDOW, mode="nearest")


def found_offsets(scan: Scan) -> Frame | None:
    """The offsets that are the detector's and cannot be the part's; None if there are none to speak of.

    An offset must hold in every sector of the views, which no feature off the axis does. A feature that is centred on
    the axis does, but it shows alike on both sides of the axis, and a detector's faults do not.
    """
    views, rows, _ = scan.frames.shape
    if views < _LEAST_VIEWS:
        return None
    axis = float(scan.geometry.axis_column)
    sample_views, sample_rows = scan.sample_indices
    sample = scan.sample.reshape(len(sample_views), len(sample_rows), -1)[:, spread(len(sample_rows), _MOST_ROWS)]
    sectors = _sectors(scan.geometry.angles_deg[sample_views])
    offsets, scores = _detector_offsets(np.array([sample[some].mean(0) for some in sectors]), axis)
    if np.mean(scores > _SIGNIFICANT) < _LEAST_SHARE and scores.max() < _GROSS:
        return None
    if sample.shape[:2] == (views, rows):
        return offsets
    means = [of_views(scan.frames, some).mean() for some in _sectors(scan.geometry.angles_deg)]
    return _detector_offsets(np.array(means), axis)[0]


def _sectors(angles_deg: NumpyVector) -> list[Indices]:
    return np.array_split(np.argsort(angles_deg % 360, kind="stable"), _SECTORS)


def _detector_offsets(means: Float[np.ndarray, "sector row column"], axis: float) -> tuple[Frame, Frame]:
    """From each sector's mean frame: the offsets, and how many standard errors each one is."""
    by_sector = np.array([ring_offsets(mean) for mean in means])
    offsets = np.median(by_sector, 0)
    error = np.hypot(by_sector.std(0, ddof=1) / np.sqrt(_SECTORS), _LEAST_OFFSET / _SIGNIFICANT)

    columns = offsets.shape[1]
    opposite = np.rint(2 * axis - np.arange(columns)).astype(int)
    has_opposite = (opposite >= 0) & (opposite < columns)
    opposite = opposite.clip(0, columns - 1)

    def nearby(values: Frame) -> Frame:
        return ndimage.uniform_filter1d(values, _NEIGHBOURS)

    def widened(values: Frame) -> Frame:
        return ndimage.maximum_filter1d(values, 2 * _WALL_REACH + 1)

    median_nearby = ndimage.median_filter(np.abs(offsets), (1, _NEIGHBOURS))
    usual = median_nearby + error
    strong = widened(np.abs(offsets) * (np.abs(offsets) > _WALL * usual))
    is_matched = (strong > 0) & (~has_opposite | (strong[:, opposite] > strong / 3))
    # A wall's shadow also falls off slowly towards the axis, which bends the profile beside it. A wire's does not.
    profile = np.median(means - by_sector, 0)
    second_difference = np.zeros(2 * _WALL_REACH + 1)
    second_difference[::_WALL_REACH] = 1, -2, 1
    bend = widened(np.abs(ndimage.convolve1d(profile, second_difference, mode="nearest")))
    is_bent = bend > strong / 2
    is_on_axis = np.abs(np.arange(columns) - axis) < 2 * _WALL_REACH
    # One that is a few columns off the axis lingers through most of half a turn, and its two sides do not match.
    is_strong = np.abs(offsets) > np.maximum(_WALL * median_nearby, _USUAL_RING)
    is_passing = is_strong & (bend > np.abs(offsets) / 2) & (widened(by_sector.std(0)) > _UNSTEADY * np.abs(offsets))
    is_wall = (is_matched & (is_bent | is_on_axis)) | is_passing

    # Many walls together raise the usual offset. But then the two sides are correlated, which rings are not.
    likeness = has_opposite * nearby(offsets * offsets[:, opposite]) / nearby(offsets**2 + error**2)
    kept = ~is_wall * np.clip(2 - 3 * likeness, 0, 1) * offsets

    # An offset detector's long side has no opposite. There an offset is taken to be as strong as those nearby, unless
    # it is certainly stronger, and is shrunk by Wiener's filter.
    variance = (_MEDIANS_A_DEVIATION * median_nearby) ** 2 + np.maximum(offsets**2 - (_CERTAIN * error) ** 2, 0)
    kept *= np.where(has_opposite, 1, variance / (variance + error**2))
    return kept.astype(np.float32), np.abs(kept) / error


def suppress_rings(sinogram: NumpySinogram) -> NumpySinogram:
    """Subtract each pixel's narrow offset from every view.

    A real feature as thin that is centred on the rotation axis, such as a wire or a tube's wall, is weakened too.

    Args:
        sinogram: Finite log attenuation, (view, column) or (view, row, column).

    Returns:
        A new array of that shape, less whatever is narrower than five columns in the mean of its views.
    """
    offsets = ring_offsets(np.atleast_2d(sinogram.mean(0)))
    return sinogram - offsets.reshape(sinogram.shape[1:])


@dataclass(frozen=True, eq=False)
class Offset(Derived):
    """Frames less the same `offsets` in every view."""

    offsets: Frame

    def read(self, views: Indices, rows: Indices) -> Block:
        return self.source.read(views, rows) - self.offsets[rows]
