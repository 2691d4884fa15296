"""Projections that are read, or worked out, only when asked for and only in the rows asked for.

A ray's value never depends on which other views or rows are read with it, so work can be split in any way.
"""

import abc
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jbhc._util.arrays import Block, Frame, Indices, NumpyVector
from jbhc._util.limits import worked_ahead

# The size of a block, 4 MiB in float32. A larger one takes fewer reads, and more memory.
RAYS_AT_ONCE = 2**20


class Frames(abc.ABC):
    """A stack of frames, (view, row, column). Subclasses can be pickled, and read by several threads at once."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int, int]:
        """The numbers of views, rows and columns."""

    @abc.abstractmethod
    def read(self, views: Indices, rows: Indices) -> Block:
        """A new float32 array of these rows of these views."""

    def blocks(self, views: Indices | None = None, rows: Indices | None = None) -> Iterator[tuple[Indices, Block]]:
        """A few views at a time, each block with its views, while the next are read. All views and rows by default."""
        views = np.arange(self.shape[0]) if views is None else views
        rows = np.arange(self.shape[1]) if rows is None else rows
        views_at_once = max(1, RAYS_AT_ONCE // (len(rows) * self.shape[2]))
        runs = [views[first : first + views_at_once] for first in range(0, len(views), views_at_once)]
        return worked_ahead(lambda run: (run, self.read(run, rows)), runs)

    def mean(self) -> Frame:
        """The mean over the views, summed in float64."""
        total = sum(block.sum(0, dtype=float) for _, block in self.blocks())
        return np.asarray(total / self.shape[0], np.float32)

    def gather(self, views: Indices | None = None, rows: Indices | None = None) -> Block:
        """As `read`, with little memory beyond the result's. All views and rows by default."""
        view_count = self.shape[0] if views is None else len(views)
        row_count = self.shape[1] if rows is None else len(rows)
        whole = np.empty((view_count, row_count, self.shape[2]), np.float32)
        done = 0
        for _, block in self.blocks(views, rows):
            whole[done : done + len(block)] = block
            done += len(block)
        return whole


@dataclass(frozen=True, eq=False)
class InMemory(Frames):
    """Frames that are held in an array."""

    array: Block

    @property
    def shape(self) -> tuple[int, int, int]:
        views, rows, columns = self.array.shape
        return views, rows, columns

    def read(self, views: Indices, rows: Indices) -> Block:
        return self.array[np.ix_(views, rows)].astype(np.float32, copy=False)


@dataclass(frozen=True, eq=False)
class Derived(Frames):
    """Frames worked out from others of the same shape."""

    source: Frames

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.source.shape


@dataclass(frozen=True, eq=False)
class Mapped(Derived):
    """A function of each ray's value in `source`, and in each of `others`."""

    function: Callable[..., Any]
    others: tuple[Frames, ...] = ()

    def read(self, views: Indices, rows: Indices) -> Block:
        blocks = (frames.read(views, rows) for frames in (self.source, *self.others))
        return np.require(self.function(*blocks), np.float32, ["WRITEABLE"])


@dataclass(frozen=True, eq=False)
class Weighted(Derived):
    """Each view times its weight. One whose weight is 0 is not read."""

    weights: NumpyVector

    def read(self, views: Indices, rows: Indices) -> Block:
        block = np.zeros((len(views), len(rows), self.shape[2]), np.float32)
        weights = self.weights[views]
        if weights.any():
            block[weights != 0] = self.source.read(views[weights != 0], rows) * weights[weights != 0, None, None]
        return block


@dataclass(frozen=True, eq=False)
class Selected(Frames):
    """Some of the views, rows and columns of other frames."""

    source: Frames
    views: Indices
    rows: range
    columns: range

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.views), len(self.rows), len(self.columns)

    def read(self, views: Indices, rows: Indices) -> Block:
        block = self.source.read(self.views[views], rows + self.rows.start)
        return block[..., self.columns.start : self.columns.stop]


def of_views(frames: Frames, views: Indices) -> Frames:
    """Some of the views, with all their rows and columns."""
    _, rows, columns = frames.shape
    return Selected(frames, views, range(rows), range(columns))


def spread(count: int, most: int) -> Indices:
    """At most so many of `count` indices, evenly spread: the middle one of each equal part."""
    kept = min(count, max(1, most))
    return ((np.arange(kept) + 0.5) * count / kept).astype(int)
