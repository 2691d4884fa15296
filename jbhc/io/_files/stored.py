"""Arrays in files, with their axes in any order, read a box at a time."""

import abc
import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from jbhc._core.frames import Frames, InMemory
from jbhc._util.arrays import Block, Indices
from jbhc._util.errors import InputError
from jbhc._util.limits import check_scan_size
from jbhc.io._files.refusal import reading

AXES = ("view", "row", "column")
BoxReader = Callable[[tuple[slice, ...]], np.ndarray]


def axes_of(shape: Sequence[int], dtype: np.dtype, stated: Sequence[str] | None = None) -> tuple[str, ...]:
    """The name of each axis of an array that is to be a scan."""
    if dtype.kind not in "fiu":
        raise InputError(f"The projections hold {dtype.name}; they must hold real numbers.")
    if len(shape) not in (2, 3):
        raise InputError(f"The projections have shape {tuple(shape)}; they must be (view, column) or {AXES}.")
    usual = AXES if len(shape) == 3 else ("view", "column")
    if sorted(stated or usual) != sorted(usual):
        raise InputError(f"The array has shape {tuple(shape)}, so `axes` must be {', '.join(usual)} in some order.")
    return tuple(stated or usual)


def _runs(indices: Indices) -> Iterator[tuple[slice, slice]]:
    """Each run of consecutive indices: its place among them, and its values."""
    starts = np.flatnonzero(np.diff(indices, prepend=indices[0] - 2) != 1).tolist()
    for start, stop in zip(starts, [*starts[1:], len(indices)], strict=True):
        yield slice(start, stop), slice(int(indices[start]), int(indices[stop - 1]) + 1)


def _in_order(array: np.ndarray, axes: Sequence[str]) -> np.ndarray:
    ordered = array.transpose([axes.index(name) for name in AXES if name in axes])
    return ordered if ordered.ndim == 3 else ordered[:, None]


def held(array: np.ndarray, stated: Sequence[str] | None = None) -> Frames:
    frames = InMemory(_in_order(array, axes_of(array.shape, array.dtype, stated)))
    check_scan_size(*frames.shape)
    return frames


@dataclass(frozen=True, eq=False)
class Stored(Frames):
    """No file stays open, and none is mapped, since mapped pages would count as resident memory."""

    path: Path
    stored_shape: tuple[int, ...]
    dtype: np.dtype
    axes: tuple[str, ...]

    def __post_init__(self) -> None:
        check_scan_size(*self.shape)
        object.__setattr__(self, "path", self.path.absolute())

    @property
    def shape(self) -> tuple[int, int, int]:
        sizes = dict(zip(self.axes, self.stored_shape, strict=True))
        return sizes["view"], sizes.get("row", 1), sizes["column"]

    @abc.abstractmethod
    def opened(self) -> AbstractContextManager[BoxReader]: ...

    def read(self, views: Indices, rows: Indices) -> Block:
        block = np.empty((len(views), len(rows), self.shape[2]), np.float32)
        row_runs, columns = list(_runs(rows)), slice(0, self.shape[2])
        with reading(self.path), self.opened() as box, np.errstate(over="ignore"):
            for these, view in _runs(views):
                for those, row in row_runs:
                    index = {"view": view, "row": row, "column": columns}
                    block[these, those] = _in_order(box(tuple(index[name] for name in self.axes)), self.axes)
        return block


def read_exactly(file: IO[bytes], offset: int, shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    file.seek(offset)
    size = math.prod(shape) * dtype.itemsize
    if len(raw := file.read(size)) < size:
        raise InputError("It is cut short; copy or export it again.")
    return np.frombuffer(raw, dtype).reshape(shape)


@dataclass(frozen=True, eq=False)
class Binary(Stored):
    """An uncompressed array in C order, from `offset` on."""

    offset: int

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.offset + math.prod(self.stored_shape) * self.dtype.itemsize > self.path.stat().st_size:
            raise InputError(f"It claims an array of {self.stored_shape} but is cut short; copy or export it again.")

    def _position(self, outer: int, middle: int) -> int:
        return (
            self.offset
            + (outer * self.stored_shape[1] + middle) * math.prod(self.stored_shape[2:]) * self.dtype.itemsize
        )

    @contextmanager
    def opened(self) -> Iterator[BoxReader]:
        with self.path.open("rb") as file:

            def box(index: tuple[slice, ...]) -> np.ndarray:
                outer, middle, *inner = index
                shape = (middle.stop - middle.start, *self.stored_shape[2:])
                values = np.empty([run.stop - run.start for run in index], self.dtype)
                for at, part in enumerate(values, outer.start):
                    part[...] = read_exactly(file, self._position(at, middle.start), shape, self.dtype)[:, *inner]
                return values

            yield box

    def write(self, first: int, values: np.ndarray) -> None:
        """Whole entries of the first axis, from `first` on. They are on disk when this returns."""
        with self.path.open("r+b") as file:
            file.seek(self._position(first, 0))
            file.write(np.ascontiguousarray(values, self.dtype).data)
            file.flush()
            os.fsync(file.fileno())


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether it is in Fortran order, and the type. The file is left at the data."""
    version = np.lib.format.read_magic(file)
    return (np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0)(file)


def npy_frames(path: Path, start: int, stated: Sequence[str] | None) -> Binary:
    """The NumPy array whose header is at `start`."""
    with path.open("rb") as file:
        file.seek(start)
        shape, fortran, dtype = npy_header(file)
        axes, order = axes_of(shape, dtype, stated), -1 if fortran else 1
        return Binary(path, shape[::order], dtype, axes[::order], file.tell())
