"""MATLAB's .mat files. From version 7.3 on they are HDF5 and are read in parts; before it a variable is read whole."""

import math
import struct
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import h5py
from scipy.io import loadmat, whosmat

from jbhc._core.frames import Frames
from jbhc._util.limits import check_fits
from jbhc.io._files.hdf5 import frames_of
from jbhc.io._files.stored import axes_of

_DOUBLE_BYTES = 8  # MATLAB's usual type
_HEADER_BYTES = 128
_COMPRESSED = 15  # the type miCOMPRESSED
_ENOUGH_FOR_A_TAG = 4096  # compressed bytes, with zlib's tables


def is_version_73(path: Path) -> bool:
    return h5py.is_hdf5(path)


def frames_of_variable(dataset: h5py.Dataset, stated_axes: Sequence[str] | None) -> Frames:
    """A variable in version 7.3. The axes are stated as MATLAB shows them, and it stores them in reverse."""
    shown_axes = axes_of(dataset.shape[::-1], dataset.dtype, stated_axes)
    return frames_of(dataset, shown_axes[::-1])


def variable_shapes(path: Path) -> dict[str, tuple[int, ...]]:
    """The shape of each variable, before version 7.3."""
    with path.open("rb") as file:
        return {name: shape for name, shape, _ in whosmat(file)}


def read_variable(path: Path, name: str, shape: Sequence[int]) -> Any:
    """One variable of a known shape, before version 7.3. A struct becomes a dictionary."""
    remedy = "save it with -v7.3, which is read in parts"
    check_fits(f"`{name}`", shape, remedy, itemsize=_DOUBLE_BYTES)
    with path.open("rb") as file:
        if math.prod(shape) == 1:  # a struct, whose shape says nothing of what it holds
            names = [listed for listed, *_ in whosmat(file)]
            check_fits(f"`{name}`", (_unpacked_bytes(file, names.index(name)),), remedy, itemsize=1)
        return loadmat(file, simplify_cells=True, variable_names=[name])[name]


def _unpacked_bytes(file: IO[bytes], index: int) -> int:
    """Of one of the variables. Each starts with its type and its length, and so does what a compressed one holds."""
    file.seek(0)
    tag = struct.Struct("<II" if file.read(_HEADER_BYTES).endswith(b"IM") else ">II")
    kind, length = tag.unpack(file.read(tag.size))
    for _ in range(index):
        file.seek(length, 1)
        kind, length = tag.unpack(file.read(tag.size))
    if kind == _COMPRESSED:
        _, length = tag.unpack(zlib.decompressobj().decompress(file.read(_ENOUGH_FOR_A_TAG), tag.size))
    return int(length)
