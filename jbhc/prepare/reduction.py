"""Smaller scans that still show the same part: binned, cropped, or thinned to fit on."""

from dataclasses import dataclass

import numpy as np

from jbhc._core.frames import RAYS_AT_ONCE, Frames, Selected, of_views
from jbhc._core.geometry import Geometry
from jbhc._core.scan import Scan
from jbhc._util.arrays import Block, HostVector, Indices
from jbhc._util.errors import InputError

SURVEY_VOXELS, _SURVEY_RAYS = 2**22, 2**23
_LEAST_SURVEY_VIEWS = 200


@dataclass(frozen=True, eq=False)
class _Binned(Frames):
    source: Frames
    tall: int
    wide: int

    @property
    def shape(self) -> tuple[int, int, int]:
        views, rows, columns = self.source.shape
        return views, rows // self.tall, columns // self.wide

    def read(self, views: Indices, rows: Indices) -> Block:
        fine, columns = (rows[:, None] * self.tall + np.arange(self.tall)).ravel(), self.shape[2]
        binned = []
        for _, block in self.source.blocks(views, fine):
            block = block.reshape(len(block), len(rows), self.tall, -1).sum(2)
            binned.append(sum(block[..., at : columns * self.wide : self.wide] for at in range(self.wide)))
        return np.concatenate(binned) / np.float32(self.tall * self.wide)


def binned(scan: Scan, factor: int) -> Scan:
    """The mean log attenuation of squares of so many pixels a side. Every point keeps its place in mm."""
    geometry = scan.geometry
    if not 1 <= factor <= geometry.columns // 2 or factor % 1:
        raise InputError(f"The binning is {factor}; give a whole number from 1 to {geometry.columns // 2}.")
    if factor == 1:
        return scan
    frames = _Binned(scan.frames, min(int(factor), geometry.rows), int(factor))
    _, rows, columns = frames.shape
    smaller = geometry.replace(
        columns=columns,
        rows=rows,
        detector_pitch=geometry.detector_pitch * factor,
        axis_column=np.clip((geometry.axis_column + 0.5) / factor - 0.5, 0, columns - 1),
        mid_row=(geometry.mid_row - (frames.tall - 1) / 2) / factor,
    )
    counts = scan.open_beam_counts and scan.open_beam_counts * factor * frames.tall
    return scan.changed(sinogram=frames, geometry=smaller, open_beam_counts=counts)


def _run(name: str, chosen: slice | None, count: int) -> range:
    if not isinstance(chosen := chosen or slice(None), slice):
        raise InputError(f"The {name} are {chosen}; give a slice, as in slice(10, 200).")
    inside = all(end is None or -count <= end <= count for end in (chosen.start, chosen.stop))
    if chosen.step not in (None, 1) or not inside or not range(count)[chosen]:
        raise InputError(f"The {name} {chosen.start}:{chosen.stop} are not a run within the detector's 0:{count}.")
    return range(count)[chosen]


def cropped(scan: Scan, rows: slice | None = None, columns: slice | None = None) -> Scan:
    """A run of the detector's rows and of its columns. Every point keeps its place in mm."""
    geometry = scan.geometry
    tall, wide = _run("rows", rows, geometry.rows), _run("columns", columns, geometry.columns)
    if not wide[0] <= geometry.axis_column <= wide[-1]:
        raise InputError(f"The columns {wide.start}:{wide.stop} leave out the axis, at {geometry.axis_column:g}.")
    smaller = geometry.replace(
        rows=len(tall),
        columns=len(wide),
        axis_column=geometry.axis_column - wide.start,
        mid_row=geometry.mid_row - tall.start,
    )
    return scan.changed(sinogram=Selected(scan.frames, np.arange(geometry.views), tall, wide), geometry=smaller)


def with_views(scan: Scan, views: Indices) -> Scan:
    geometry = scan.geometry.replace(angles_deg=scan.geometry.angles_deg[views])
    return scan.changed(sinogram=of_views(scan.frames, views), geometry=geometry)


def spread_views(geometry: Geometry, most: int) -> Indices:
    """The indices of at most so many views, evenly spread."""
    order = np.argsort(geometry.angles_deg % 360, kind="stable")
    return order[:: -(-geometry.views // most)]


def reduced(scan: Scan, columns: int, views: int) -> Scan:
    """Binned to at most about `columns` columns, in square cells, and thinned to at most `views` views."""
    geometry = scan.geometry
    factor = -(-geometry.columns // columns)
    if factor == 1 and geometry.views <= views:
        return scan
    return binned(with_views(scan, spread_views(geometry, views)), factor)


def survey(scan: Scan) -> Scan:
    """All of the part, at a size that any method can hold: the scan itself if it is a plane or is that small.

    The size depends on the scan alone, so that no result depends on the memory at hand.
    """
    views, rows, columns = scan.frames.shape
    geometry, factor = scan.geometry, 1
    # The rays of rows that lie off the mid-plane climb through more slices than there are rows.
    climb = 2 * geometry.field_radius * geometry.convergence * max(0, -geometry.mid_row, geometry.mid_row - rows)
    while max(1, (rows + climb) // factor) * (columns // factor) ** 2 > SURVEY_VOXELS:
        factor += 1
    most = max(_LEAST_SURVEY_VIEWS, _SURVEY_RAYS // (max(1, rows // factor) * (columns // factor)))
    if rows == 1 or (factor == 1 and views <= most):
        return scan
    small = binned(with_views(scan, spread_views(scan.geometry, most)), factor)
    return small.changed(sinogram=small.frames.gather())


def row_scan(scan: Scan, row: float) -> Scan:
    """One detector row, as a scan of its own. In a cone beam that is exact only in the mid-plane."""
    geometry = scan.geometry
    if geometry.rows == 1:
        return scan
    row = float(np.clip(row, 0, geometry.rows - 1))
    above = min(int(row), geometry.rows - 2)
    share, pair = row - above, scan.frames.gather(rows=np.array([above, above + 1]))
    plane = (1 - share) * pair[:, 0] + share * pair[:, 1]
    return scan.changed(sinogram=plane, geometry=geometry.replace(rows=1, mid_row=0))


def by_row(scan: Scan, values: HostVector) -> HostVector:
    """Values for the rows of `scan.sample`, interpolated to all rows."""
    return np.interp(np.arange(scan.geometry.rows), scan.sample_indices[1], values)


def row_peaks(scan: Scan) -> HostVector:
    """How much each row's thickest rays attenuate, above its thinnest."""
    views = scan.sample[:: max(1, len(scan.sample) * scan.sample[0].size // RAYS_AT_ONCE)]
    least, most = np.quantile(np.nan_to_num(views, posinf=0, neginf=0), [0.01, 0.99], axis=(0, 2))
    return by_row(scan, most - least)


def richest_row(scan: Scan) -> float:
    """The row nearest the mid-plane among those that reach nearly the scan's greatest attenuation."""
    if scan.geometry.rows == 1:
        return 0.0
    peaks = row_peaks(scan)
    rich = np.flatnonzero(peaks >= 0.85 * peaks.max())
    distance = np.abs(rich - scan.geometry.mid_row)
    return float(np.clip(scan.geometry.mid_row, 0, len(peaks) - 1) if distance.min() < 1 else rich[distance.argmin()])
