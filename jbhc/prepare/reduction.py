"""Smaller scans that still show the same part: binned, cropped, or thinned to fit on."""

from dataclasses import dataclass

import numpy as np

from jbhc._core.frames import RAYS_AT_ONCE, Frames, Selected, of_views
from jbhc._core.geometry import Geometry, field_columns, is_offset
from jbhc._core.scan import Scan
from jbhc._core.vectors import binned_cells, select_cells, select_views
from jbhc._util.arrays import Block, Indices, NumpyVector, checked_run, divide_up
from jbhc._util.errors import InputError

# The size of a survey: 16 MiB of voxels and 32 MiB of rays in float32. It is chosen: a larger one shows finer detail to
# a method, which then takes longer and needs more memory.
SURVEY_VOXELS = 2**22
_SURVEY_RAYS = 2**23
_LEAST_SURVEY_VIEWS = 200  # even if they hold more rays than that; fewer would streak more
# The quantiles that stand for a row's thinnest and thickest rays, which a few outliers do not move.
_THINNEST_AND_THICKEST = (0.01, 0.99)
# A row is rich if it reaches this share of the greatest attenuation. A lower share finds one nearer the mid-plane.
_RICH_SHARE = 0.85


def binned(scan: Scan, factor: int) -> Scan:
    """The mean log attenuation of squares of detector pixels. Every point keeps its place in mm.

    Args:
        scan: Any scan. Rows and columns that fill no whole square are dropped, but fewer rows than `factor` make one.
            With an offset detector the squares are laid out from the centre of rotation.
        factor: Pixels a side of each square.

    Returns:
        A scan with `factor` times the pitch, and the open beam's counts summed over a square.

    Raises:
        InputError: If the factor is not a whole number from 1 to half of the columns.
    """
    geometry = scan.geometry
    if not 1 <= factor <= geometry.columns // 2 or factor % 1:
        raise InputError(f"The binning is {factor}; give a whole number from 1 to {geometry.columns // 2}.")
    if factor == 1:
        return scan
    if is_offset(geometry):
        scan = _with_bins_about_the_axis(scan, int(factor))
        geometry = scan.geometry
    frames = _Binned(scan.frames, bin_rows=min(int(factor), geometry.rows), bin_columns=int(factor))
    smaller = binned_cells(geometry, frames.bin_rows, frames.bin_columns)
    counts = None if scan.open_beam_counts is None else scan.open_beam_counts * factor * frames.bin_rows
    return scan.changed(sinogram=frames, geometry=smaller, open_beam_counts=counts)


def _with_bins_about_the_axis(scan: Scan, factor: int) -> Scan:
    """Less the first few columns, so that the centre of rotation falls in the middle of a bin or between two.

    Few bins may be left on an offset detector's short side. Their weights add up only if they mirror the long side's.
    """
    geometry = scan.geometry
    first = round((geometry.axis_column + 0.5) % (factor / 2))
    has_room = first <= geometry.axis_column and geometry.columns - first >= 2 * factor
    return cropped(scan, columns=slice(first, None)) if first and has_room else scan


@dataclass(frozen=True, eq=False)
class _Binned(Frames):
    """The means of bins of `bin_rows` x `bin_columns` pixels."""

    source: Frames
    bin_rows: int
    bin_columns: int

    @property
    def shape(self) -> tuple[int, int, int]:
        views, rows, columns = self.source.shape
        return views, rows // self.bin_rows, columns // self.bin_columns

    def read(self, views: Indices, rows: Indices) -> Block:
        source_rows = (rows[:, None] * self.bin_rows + np.arange(self.bin_rows)).ravel()
        sums = [self._summed(block) for _, block in self.source.blocks(views, source_rows)]
        return np.concatenate(sums) / np.float32(self.bin_rows * self.bin_columns)

    def _summed(self, block: Block) -> Block:
        views, _, columns = block.shape
        row_sums = block.reshape(views, -1, self.bin_rows, columns).sum(2)
        in_whole_bins = row_sums[..., : columns - columns % self.bin_columns]
        return np.asarray(sum(in_whole_bins[..., first :: self.bin_columns] for first in range(self.bin_columns)))


def cropped(scan: Scan, rows: slice | None = None, columns: slice | None = None) -> Scan:
    """A run of the detector's rows and of its columns. Every point keeps its place in mm.

    Args:
        scan: Any scan.
        rows: Counted from the top, with no step. All by default.
        columns: Likewise, from the left.

    Returns:
        The scan that so small a detector would have measured.

    Raises:
        InputError: If either is not a slice that picks a run within the detector, or if the columns leave out the
            centre of rotation.
    """
    geometry = scan.geometry
    kept_rows = _detector_run("rows", rows, geometry.rows)
    kept_columns = _detector_run("columns", columns, geometry.columns)
    if not kept_columns[0] <= geometry.axis_column <= kept_columns[-1]:
        raise InputError(
            f"The columns {kept_columns.start}:{kept_columns.stop} leave out the centre of rotation, "
            f"at {geometry.axis_column:g}."
        )
    smaller = select_cells(geometry, len(kept_rows), len(kept_columns), kept_rows.start, kept_columns.start)
    frames = Selected(scan.frames, np.arange(geometry.views), kept_rows, kept_columns)
    return scan.changed(sinogram=frames, geometry=smaller)


def _detector_run(name: str, chosen: slice | None, count: int) -> range:
    return checked_run(chosen or slice(None), count, name=name, within="the detector's", example="slice(10, 200)")


def with_views(scan: Scan, views: Indices) -> Scan:
    """The scan of these views alone, in this order."""
    geometry = select_views(scan.geometry, views)
    return scan.changed(sinogram=of_views(scan.frames, views), geometry=geometry)


def spread_views(geometry: Geometry, most: int) -> Indices:
    """The indices of at most so many views: every n-th, in order of angle."""
    by_angle = np.argsort(geometry.angles_deg % 360, kind="stable")
    return by_angle[:: divide_up(geometry.views, most)]


def reduced(scan: Scan, columns: int, views: int) -> Scan:
    """Binned in square cells to about `columns` across the field of view or fewer, and thinned to `views` views."""
    geometry = scan.geometry
    factor = divide_up(field_columns(geometry), columns)
    if factor == 1 and geometry.views <= views:
        return scan
    return binned(with_views(scan, spread_views(geometry, views)), factor)


def survey(scan: Scan) -> Scan:
    """All of the part, at a size that any method can hold: the scan itself if it is a plane or is that small.

    The size depends on the scan alone, so that no result depends on the memory at hand.
    """
    views, rows, columns = scan.frames.shape
    if rows == 1:
        return scan
    factor = _survey_binning(scan.geometry)
    rays_per_view = max(1, rows // factor) * (columns // factor)
    most_views = max(_LEAST_SURVEY_VIEWS, _SURVEY_RAYS // rays_per_view)
    if factor == 1 and views <= most_views:
        return scan
    small = binned(with_views(scan, spread_views(scan.geometry, most_views)), factor)
    return small.changed(sinogram=small.frames.gather())


def _survey_binning(geometry: Geometry) -> int:
    """The least factor at which the slices that the rays cross hold no more than `SURVEY_VOXELS`."""
    # The rays of rows that lie off the mid-plane climb through more slices than there are rows.
    rows_from_mid_plane = max(0, -geometry.mid_row, geometry.mid_row - geometry.rows)
    climb = 2 * geometry.field_radius * geometry.convergence * rows_from_mid_plane
    slices = geometry.rows + climb
    factor = 1
    while max(1, slices // factor) * (field_columns(geometry) // factor) ** 2 > SURVEY_VOXELS:
        factor += 1
    return factor


def row_scan(scan: Scan, row: float) -> Scan:
    """One detector row, or a blend of two, as a scan of its own. In a cone beam that is exact only in the mid-plane."""
    geometry = scan.geometry
    if geometry.rows == 1:
        return scan
    row = float(np.clip(row, 0, geometry.rows - 1))
    upper = min(int(row), geometry.rows - 2)
    lower_share = row - upper
    pair = scan.frames.gather(rows=np.array([upper, upper + 1]))
    sinogram = (1 - lower_share) * pair[:, 0] + lower_share * pair[:, 1]
    return scan.changed(sinogram=sinogram, geometry=geometry.replace(rows=1, mid_row=0))


def by_row(scan: Scan, values: NumpyVector) -> NumpyVector:
    """Values for the rows of `scan.sample`, interpolated to all rows."""
    _, sample_rows = scan.sample_indices
    return np.interp(np.arange(scan.geometry.rows), sample_rows, values)


def row_peaks(scan: Scan) -> NumpyVector:
    """How much each row's thickest rays attenuate, above its thinnest."""
    stride = max(1, scan.sample.size // RAYS_AT_ONCE)
    views = np.nan_to_num(scan.sample[::stride], posinf=0, neginf=0)
    thinnest, thickest = np.quantile(views, _THINNEST_AND_THICKEST, axis=(0, 2))
    return by_row(scan, thickest - thinnest)


def richest_row(scan: Scan) -> float:
    """The row nearest the mid-plane among those that reach nearly the scan's greatest attenuation."""
    geometry = scan.geometry
    if geometry.rows == 1:
        return 0.0
    peaks = row_peaks(scan)
    rich_rows = np.flatnonzero(peaks >= _RICH_SHARE * peaks.max())
    distances = np.abs(rich_rows - geometry.mid_row)
    if distances.min() < 1:  # the mid-plane itself will do, though it may lie between two rows
        return float(np.clip(geometry.mid_row, 0, geometry.rows - 1))
    return float(rich_rows[distances.argmin()])
