"""NumPy's .npy layout, as a file of its own or within an .npz archive."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from jbhc.io._files.stored import Binary, axes_of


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
