"""One look at every view of a scan, and the frames that are clean of what it found."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jbhc._core.frames import Derived, spread
from jbhc._core.scan import Scan
from jbhc._util.arrays import Block, Frame, HostVector, Indices
from jbhc.prepare.air import Sides
from jbhc.prepare.defects import repair_rays, shadow_contrast

_INSPECTED_RAYS, _LEAST_ROWS = 2**26, 8
_RANGE_VIEWS = 48
_FARTHEST_STAND_IN = 32  # views


@dataclass(frozen=True, eq=False)
class Cleaned(Derived):
    """Finite frames with air at zero.

    Attributes:
        air: Subtracted from each view.
        defects: Pixels that are interpolated.
        live_rows: The row that stands in for each; itself unless it is dead.
        blank: Views that are interpolated from those next to them in `order`, as is any row with no good ray.
    """

    air: HostVector
    defects: Bool[np.ndarray, "row column"]
    live_rows: Indices
    blank: Indices
    order: Indices

    @classmethod
    def of(cls, scan: Scan) -> "Cleaned":
        """With nothing yet known to be wrong."""
        (views, rows, columns), order = scan.frames.shape, np.argsort(scan.geometry.angles_deg, kind="stable")
        return cls(scan.frames, np.zeros(views), np.zeros((rows, columns), bool), np.arange(rows), order[:0], order)

    def _repaired(self, views: Indices, rows: Indices) -> Block:
        block = self.source.read(views, rows) - self.air[views, None, None].astype(np.float32)
        block[:, self.defects[rows]] = np.nan
        block[np.isin(views, self.blank)] = np.nan
        return repair_rays(block)

    def _nearest(self, view: int, rows: Indices, step: int) -> tuple[Frame, HostVector]:
        """These rows in the nearest views on one side that have them, and the inverse of how far those are."""
        found, nearness = np.zeros((len(rows), self.shape[2]), np.float32), np.zeros(len(rows), np.float32)
        onwards = self.order[int(np.flatnonzero(self.order == view)[0]) :: step][1:]
        for distance in np.flatnonzero(~np.isin(onwards, self.blank))[:_FARTHEST_STAND_IN]:
            if not (wanted := np.flatnonzero(nearness == 0)).size:
                break
            lines = self._repaired(onwards[distance : distance + 1], rows[wanted])[0]
            good = ~np.isnan(lines[:, 0])
            found[wanted[good]], nearness[wanted[good]] = lines[good], 1 / (distance + 1)
        return found, nearness

    def read(self, views: Indices, rows: Indices) -> Block:
        rows = self.live_rows[rows]
        block = self._repaired(views, rows)
        for at in np.flatnonzero(np.isnan(block[:, :, 0]).any(1)):
            empty = np.isnan(block[at, :, 0])
            (before, near), (after, far) = (self._nearest(views[at], rows[empty], step) for step in (-1, 1))
            block[at, empty] = (near[:, None] * before + far[:, None] * after) / np.maximum(near + far, 1e-9)[:, None]
        return block


@dataclass(frozen=True, eq=False)
class Offset(Derived):
    """Less the same frame in every view."""

    offsets: Frame

    def read(self, views: Indices, rows: Indices) -> Block:
        return self.source.read(views, rows) - self.offsets[rows]


def pixel_ranges(scan: Scan) -> tuple[Frame, Frame]:
    """Each pixel's least and greatest value in some of the views; NaN in a row that is dead in all."""
    views = np.argsort(scan.geometry.angles_deg % 360, kind="stable")
    least, most = np.full((2, *scan.frames.shape[1:]), np.nan, np.float32)
    for _, block in scan.frames.blocks(views[spread(len(views), _RANGE_VIEWS)]):
        block = repair_rays(block)
        least, most = np.fmin(least, np.fmin.reduce(block)), np.fmax(most, np.fmax.reduce(block))
    return least, most


class Inspection(NamedTuple):
    """The counts are of each view's rays, scaled up from the rows looked at unless those are `all_rows`."""

    sides: Sides
    contrast: HostVector
    unmeasured: HostVector
    saturated: HostVector
    all_rows: bool


def inspect(scan: Scan, cleaned: Cleaned) -> Inspection:
    """Of a large scan, only some evenly spread rows are read."""
    views, height, columns = scan.frames.shape
    rows, parts = spread(height, max(_LEAST_ROWS, _INSPECTED_RAYS // (views * columns))), []
    live = np.flatnonzero(cleaned.live_rows[rows] == rows)
    for _, block in scan.frames.blocks(rows=rows):
        saturated = np.isneginf(block).sum((1, 2))
        unmeasured = (~np.isfinite(block)).sum((1, 2)) - saturated
        block[:, cleaned.defects[rows]] = np.nan
        block = np.nan_to_num(repair_rays(block[:, live] if live.size else block), copy=False)
        parts.append((*Sides.of(block), shadow_contrast(block), unmeasured, saturated))
    strips, tops, contrast, unmeasured, saturated = map(np.concatenate, zip(*parts, strict=True))
    scale = height / len(rows)
    return Inspection(Sides(strips, tops), contrast, unmeasured * scale, saturated * scale, len(rows) == height)
