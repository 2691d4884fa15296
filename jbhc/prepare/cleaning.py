"""Frames that are repaired as they are read, and the two passes over a scan that find what to repair."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jbhc._core.frames import Derived, Frames, spread
from jbhc._core.scan import Scan
from jbhc._util.arrays import Block, Frame, Indices, NumpyVector
from jbhc.prepare.air import Sides
from jbhc.prepare.defects import finite_rays, repair_rays, shadow_contrast

# How much each pass reads. More would miss less, and take longer on a large scan.
_RANGE_VIEWS = 48
_INSPECTED_RAYS = 2**26
_LEAST_INSPECTED_ROWS = 8
# The most views that are read, on each side, in search of one that has a missing row.
_MOST_STAND_IN_VIEWS = 32


class _StandIn(NamedTuple):
    """Some detector rows, each from the nearest view that has it."""

    values: Frame
    weights: NumpyVector  # for each row, 1 / the distance in views; 0 if none was found


@dataclass(frozen=True, eq=False)
class Cleaned(Derived):
    """Finite frames with air at zero.

    Attributes:
        air: The log attenuation to subtract from each view, (view,).
        defects: The pixels that are interpolated along their row, (row, column).
        live_rows: The row that stands in for each, (row,); itself unless it is dead.
        blank: Views that are interpolated from those next to them in `order`, as is any row with no good ray.
        order: The views, by rising angle.
    """

    air: NumpyVector
    defects: Bool[np.ndarray, "row column"]
    live_rows: Indices
    blank: Indices
    order: Indices

    @classmethod
    def of(cls, scan: Scan) -> "Cleaned":
        """With nothing yet known to be wrong."""
        views, rows, columns = scan.frames.shape
        return cls(
            source=scan.frames,
            air=np.zeros(views),
            defects=np.zeros((rows, columns), bool),
            live_rows=np.arange(rows),
            blank=np.zeros(0, int),
            order=np.argsort(scan.geometry.angles_deg, kind="stable"),
        )

    def read(self, views: Indices, rows: Indices) -> Block:
        rows = self.live_rows[rows]
        block = self._repaired_along_rows(views, rows)
        is_missing = np.isnan(block[:, :, 0])
        for index in np.flatnonzero(is_missing.any(1)):
            missing = is_missing[index]
            block[index, missing] = self._between_views(views[index], rows[missing])
        return block

    def _repaired_along_rows(self, views: Indices, rows: Indices) -> Block:
        """A row with no good ray, and so every row of a blank frame, is left all NaN."""
        block = self.source.read(views, rows)
        block -= self.air[views, None, None].astype(np.float32)
        np.copyto(block, np.nan, where=self.defects[rows])
        block[np.isin(views, self.blank)] = np.nan
        return block if np.isfinite(block).all() else repair_rays(block)

    def _between_views(self, view: int, rows: Indices) -> Frame:
        """These rows of a view, interpolated linearly between the nearest views that have them; 0 if none does."""
        before = self._stand_in(view, rows, direction=-1)
        after = self._stand_in(view, rows, direction=1)
        weighted_sum = before.weights[:, None] * before.values + after.weights[:, None] * after.values
        return weighted_sum / np.maximum(before.weights + after.weights, 1e-9)[:, None]

    def _stand_in(self, view: int, rows: Indices, direction: int) -> _StandIn:
        """From the views at lower angles if `direction` is -1, and from those at higher angles if it is 1."""
        values = np.zeros((len(rows), self.shape[2]), np.float32)
        weights = np.zeros(len(rows), np.float32)
        place = int(np.flatnonzero(self.order == view)[0])
        onward_views = self.order[place::direction][1:]
        for index in np.flatnonzero(~np.isin(onward_views, self.blank))[:_MOST_STAND_IN_VIEWS]:
            wanted = np.flatnonzero(weights == 0)
            if not wanted.size:
                break
            lines = self._repaired_along_rows(onward_views[index : index + 1], rows[wanted])[0]
            is_good = ~np.isnan(lines[:, 0])
            values[wanted[is_good]] = lines[is_good]
            weights[wanted[is_good]] = 1 / (index + 1)
        return _StandIn(values, weights)


def pixel_ranges(scan: Scan) -> tuple[Frame, Frame]:
    """Each pixel's least and greatest value in some evenly spread views; NaN in a row that is dead in all."""
    by_angle = np.argsort(scan.geometry.angles_deg % 360, kind="stable")
    views = by_angle[spread(len(by_angle), _RANGE_VIEWS)]
    least = np.full(scan.frames.shape[1:], np.nan, np.float32)
    most = least.copy()
    for _, block in scan.frames.blocks(views):
        block = repair_rays(block)
        least = np.fmin(least, np.fmin.reduce(block))
        most = np.fmax(most, np.fmax.reduce(block))
    return least, most


class Inspection(NamedTuple):
    """What one pass over every view shows.

    Attributes:
        sides: The detector's sides, in the rows that were read.
        contrast: Each view's `shadow_contrast`, (view,).
        unmeasured: How many rays of each view are NaN or at or below dark, (view,).
        saturated: How many are saturated, (view,).
        all_rows: Whether every row was read. If not, the two counts are scaled up from those that were.
    """

    sides: Sides
    contrast: NumpyVector
    unmeasured: NumpyVector
    saturated: NumpyVector
    all_rows: bool


def inspected_rows(frames: Frames) -> Indices:
    """The rows that a pass over every view reads: all, or of a large scan some that are evenly spread."""
    views, rows, columns = frames.shape
    return spread(rows, max(_LEAST_INSPECTED_ROWS, _INSPECTED_RAYS // (views * columns)))


def inspect(cleaned: Cleaned) -> Inspection:
    """Read every view of `cleaned.source`, passing over its known defects and dead rows, in `inspected_rows`."""
    row_count = cleaned.shape[1]
    rows = inspected_rows(cleaned)
    live = np.flatnonzero(cleaned.live_rows[rows] == rows)

    sides, contrast, unmeasured, saturated = [], [], [], []
    for _, block in cleaned.source.blocks(rows=rows):
        saturated_rays = np.array([np.count_nonzero(frame == -np.inf) for frame in block])
        not_finite_rays = np.array([np.count_nonzero(~np.isfinite(frame)) for frame in block])
        saturated.append(saturated_rays)
        unmeasured.append(not_finite_rays - saturated_rays)

        np.copyto(block, np.nan, where=cleaned.defects[rows])
        if live.size:
            block = block[:, live]
        block = finite_rays(block)
        sides.append(Sides.of(block))
        contrast.append(shadow_contrast(block))

    scale = row_count / len(rows)
    return Inspection(
        sides=Sides.joined(sides),
        contrast=np.concatenate(contrast),
        unmeasured=np.concatenate(unmeasured) * scale,
        saturated=np.concatenate(saturated) * scale,
        all_rows=len(rows) == row_count,
    )


@dataclass(frozen=True, eq=False)
class Inspected(Derived):
    """Cleaned frames that remember their sides, so that air can be measured without another pass over the views.

    Attributes:
        sides: Of the views that are not blank.
    """

    source: Cleaned
    sides: Sides

    @classmethod
    def of(cls, scan: Scan) -> "Inspected":
        """The scan's own frames if they come straight from the repair. Any others have to be read."""
        if isinstance(scan.frames, cls):
            return scan.frames
        cleaned = Cleaned.of(scan)
        return cls(cleaned, inspect(cleaned).sides)

    @classmethod
    def removed_from(cls, scan: Scan) -> Scan:
        """The scan without the sides, which would otherwise be sent with its frames to every worker."""
        return scan.changed(sinogram=scan.frames.source) if isinstance(scan.frames, cls) else scan

    def read(self, views: Indices, rows: Indices) -> Block:
        return self.source.read(views, rows)
