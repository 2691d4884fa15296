"""Arrays in files, with their axes in any order, read a box at a time.

A box is one slice along each axis of the array as it is stored. A kind of file only has to read a box; `Stored` turns
any choice of views and rows into boxes.
"""

import abc
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from jaxtyping import Real

from jbhc._core.frames import Frames, InMemory
from jbhc._util.arrays import Block, Indices
from jbhc._util.errors import InputError
from jbhc._util.limits import check_scan_size
from jbhc.io._files.refusal import reading

FRAME_AXES = ("view", "row", "column")
SINOGRAM_AXES = ("view", "column")

Box = tuple[slice, ...]
BoxReader = Callable[[Box], np.ndarray]


def axes_of(shape: Sequence[int], dtype: np.dtype, stated: Sequence[str] | None = None) -> tuple[str, ...]:
    """The name of each axis of an array: as stated, or else in the usual order. One that is no scan is refused."""
    if not is_real(dtype):
        raise InputError(f"The projections hold {dtype.name}; they must hold real numbers.")
    if len(shape) not in (2, 3):
        raise InputError(f"The projections have shape {tuple(shape)}; they must be (view, column) or {FRAME_AXES}.")
    usual = FRAME_AXES if len(shape) == 3 else SINOGRAM_AXES
    axes = tuple(stated or usual)
    if sorted(axes) != sorted(usual):
        raise InputError(f"The array has shape {tuple(shape)}, so `axes` must be {', '.join(usual)} in some order.")
    return axes


def in_memory(array: np.ndarray, stated_axes: Sequence[str] | None = None) -> Frames:
    """An array that was read whole, as frames."""
    axes = axes_of(array.shape, array.dtype, stated_axes)
    frames = InMemory(_as_block(array, axes))
    check_scan_size(*frames.shape)
    return frames


def _as_block(array: np.ndarray, axes: Sequence[str]) -> np.ndarray:
    """The same values as (view, row, column). A sinogram gets one row."""
    ordered = array.transpose([axes.index(name) for name in FRAME_AXES if name in axes])
    return ordered if ordered.ndim == 3 else ordered[:, None]


class _Run(NamedTuple):
    """Consecutive indices, which can be read at once."""

    in_block: slice  # their place among those asked for
    in_file: slice  # their values


def _runs(indices: Indices) -> list[_Run]:
    steps = np.diff(indices, prepend=indices[0] - 2)  # so that the first index starts a run
    starts = np.flatnonzero(steps != 1).tolist()
    stops = [*starts[1:], len(indices)]
    return [
        _Run(in_block=slice(start, stop), in_file=slice(int(indices[start]), int(indices[stop - 1]) + 1))
        for start, stop in zip(starts, stops, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class Stored(Frames):
    """Frames that stay in a file. A subclass gives `opened`.

    No file stays open between reads, and none is mapped, since mapped pages would count as resident memory.

    Attributes:
        path: The file. It is made absolute.
        stored_shape: The array's shape in the file.
        dtype: Its type there.
        axes: The name of each of its axes there.
    """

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
    def opened(self) -> AbstractContextManager[BoxReader]:
        """Open the file, and give a function that reads a box from it."""

    def check_like_first(self, shape: tuple[int, ...], dtype: np.dtype) -> None:
        """Refuse a page or a file that does not fit the stack."""
        if shape != self.stored_shape[1:] or dtype != self.dtype:
            raise InputError(
                f"It holds {dtype} of {shape}, and the first frame {self.dtype} of {self.stored_shape[1:]}; "
                "is it from another scan?"
            )

    def read(self, views: Indices, rows: Indices) -> Block:
        columns = self.shape[2]
        block = np.empty((len(views), len(rows), columns), np.float32)
        row_runs = _runs(rows)
        # A value beyond float32 becomes infinite, which marks a ray that was not measured.
        with reading(self.path), self.opened() as read_box, np.errstate(over="ignore"):
            for view_run in _runs(views):
                for row_run in row_runs:
                    along = {"view": view_run.in_file, "row": row_run.in_file, "column": slice(0, columns)}
                    values = read_box(tuple(along[name] for name in self.axes))
                    block[view_run.in_block, row_run.in_block] = _as_block(values, self.axes)
        return block


def read_exactly(file: IO[bytes], offset: int, shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    """The array in C order that starts so many bytes into the file."""
    size = math.prod(shape) * dtype.itemsize
    file.seek(offset)
    raw = file.read(size)
    if len(raw) < size:
        raise InputError("It is cut short; copy or export it again.")
    return np.frombuffer(raw, dtype).reshape(shape)


@dataclass(frozen=True, eq=False)
class Binary(Stored):
    """An uncompressed array in C order, which starts `offset` bytes into its file."""

    offset: int

    def __post_init__(self) -> None:
        super().__post_init__()
        end = self.offset + math.prod(self.stored_shape) * self.dtype.itemsize
        if end > self.path.stat().st_size:
            raise InputError(f"It claims an array of {self.stored_shape} but is cut short; copy or export it again.")

    def position(self, outer: int, middle: int) -> int:
        """The byte of the file at which `array[outer, middle]` starts."""
        entries_before = outer * self.stored_shape[1] + middle
        entry_bytes = math.prod(self.stored_shape[2:]) * self.dtype.itemsize
        return self.offset + entries_before * entry_bytes

    @contextmanager
    def opened(self) -> Iterator[BoxReader]:
        with self.path.open("rb") as file:
            yield partial(self._read_box, file)

    def _read_box(self, file: IO[bytes], box: Box) -> np.ndarray:
        """One read for each index of the first axis. A third axis is read whole, and cut afterwards."""
        outer, middle, *inner = box
        shape_of_read = (middle.stop - middle.start, *self.stored_shape[2:])
        values = np.empty([side.stop - side.start for side in box], self.dtype)
        for index, target in enumerate(values, outer.start):
            uncut = read_exactly(file, self.position(index, middle.start), shape_of_read, self.dtype)
            target[...] = uncut[:, *inner]
        return values


# Named values out of a binary file, checked.


def is_real(dtype: np.dtype) -> bool:
    """Whether it is a type of float or of integer."""
    return dtype.kind in "fiu"


class Fields:
    """A mapping from a file, whose missing or mistyped entries are refused by name."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.values = values

    def array(self, key: str) -> Real[np.ndarray, "..."]:
        if key not in self.values:
            raise InputError(f"It has no `{key}`, only {', '.join(self.values) or 'nothing'}; add that key.")
        array = np.asarray(self.values[key])
        if not is_real(array.dtype):
            raise InputError(f"`{key}` holds {array.dtype.name}; it must hold real numbers.")
        return array

    def number(self, key: str) -> float:
        array = self.array(key)
        if array.size != 1:
            raise InputError(f"`{key}` has shape {array.shape}; it must be one number.")
        return float(array.item())


# NumPy's .npy layout, as a file of its own or within an .npz archive.


class NpyHeader(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype

    @property
    def data_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def npy_header(file: IO[bytes]) -> NpyHeader:
    """Read the header, which leaves the file at the data."""
    if np.lib.format.read_magic(file) == (1, 0):
        return NpyHeader(*np.lib.format.read_array_header_1_0(file))
    return NpyHeader(*np.lib.format.read_array_header_2_0(file))


def npy_frames(path: Path, start: int, stated_axes: Sequence[str] | None) -> Binary:
    """The array whose header is `start` bytes into the file."""
    with path.open("rb") as file:
        file.seek(start)
        shape, fortran_order, dtype = npy_header(file)
        data_offset = file.tell()
    axes = axes_of(shape, dtype, stated_axes)
    if fortran_order:  # which is C order with the axes reversed
        return Binary(path, shape[::-1], dtype, axes[::-1], data_offset)
    return Binary(path, shape, dtype, axes, data_offset)
