"""HDF5 files: their datasets as frames, and as numbers with units.

Real files have broken links beside good ones, so a broken link counts as absent.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jbhc._util.errors import InputError
from jbhc._util.limits import MOST_VIEWS
from jbhc.io._files.fields import is_real
from jbhc.io._files.stored import BoxReader, Stored, axes_of
from jbhc.io._files.text import simplified

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".nx")

# What to multiply by, for each name of a unit. An angle with no unit is in degrees.
TO_DEGREES = {"deg": 1.0, "degree": 1.0, "": 1.0, "rad": 180 / np.pi, "radian": 180 / np.pi, "mrad": 0.18 / np.pi}
_TO_MILLIMETRES = {
    **dict.fromkeys(("m", "meter", "metre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 10.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(("um", "micron", "micrometer", "micrometre"), 1e-3),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-6),
}
# HDF5's cache of chunks. It is chosen: a larger one takes memory, and spares decompressing a chunk for each box.
_CHUNK_CACHE_BYTES = 2**25
# A list has one number a frame, and a file may hold flats and darks as well as views.
_LONGEST_LIST = 2 * MOST_VIEWS


def open_hdf5(path: Path, **options: Any) -> h5py.File:
    """For reading, and with no lock, which some file systems cannot give."""
    return h5py.File(path, "r", locking=False, **options)


@dataclass(frozen=True, eq=False)
class DatasetFrames(Stored):
    """The dataset whose full path within its file is `name`."""

    name: str

    @contextmanager
    def opened(self) -> Iterator[BoxReader]:
        with open_hdf5(self.path, rdcc_nbytes=_CHUNK_CACHE_BYTES) as file:
            yield file[self.name].__getitem__


def frames_of(dataset: h5py.Dataset, stated_axes: Sequence[str] | None = None) -> DatasetFrames:
    """The dataset as frames. They are read from the file that really holds it, which a link may have led to."""
    properties = dataset.id.get_create_plist()
    for number in range(properties.get_nfilters()):
        code, *_ = properties.get_filter(number)
        if not h5py.h5z.filter_avail(code):
            raise InputError(f"`{dataset.name}` needs HDF5 filter {code}; install its plugin, or repack it with gzip.")
    axes = axes_of(dataset.shape, dataset.dtype, stated_axes)
    return DatasetFrames(Path(dataset.file.filename), dataset.shape, dataset.dtype, axes, dataset.name)


def member(group: h5py.Group, name: str) -> Any:
    """The group or dataset of that name; None if it is absent."""
    try:
        return group[name]
    except (KeyError, OSError, RuntimeError):
        return None


def dataset_in(group: h5py.Group, *names: str) -> h5py.Dataset | None:
    """The first of these that is a dataset, if any is."""
    for name in names:
        found = member(group, name)
        if isinstance(found, h5py.Dataset):
            return found
    return None


def as_text(value: Any) -> str:
    """Text, which HDF5 may hold as bytes, or as an array of one string."""
    first = np.ravel(value)[0] if np.size(value) else ""
    return first.decode(errors="replace") if isinstance(first, bytes) else str(first)


def numbers(dataset: h5py.Dataset, factors: Mapping[str, float] | None = None) -> np.ndarray:
    """A short list of numbers. If `factors` are given, it is multiplied by the one for its `units` attribute."""
    size = dataset.size or 0  # None if it has no shape
    if not is_real(dataset.dtype) or not 0 < size <= _LONGEST_LIST:
        raise InputError(f"`{dataset.name}` must hold from 1 to {_LONGEST_LIST} numbers, and it does not.")
    values = np.ravel(dataset[()]).astype(float)
    if factors is None:
        return values

    stated_unit = as_text(dataset.attrs.get("units", dataset.attrs.get("unit", "")))
    unit = simplified(stated_unit).removesuffix("s")
    if unit not in factors:
        known = ", ".join(name for name in factors if name)
        raise InputError(f"`{dataset.name}` has the unit {stated_unit!r}; set its `units` to one of {known}.")
    return values * factors[unit]


def length_mm(group: h5py.Group, name: str, notes: list[str]) -> float | None:
    """The magnitude of a length; None if it is absent, zero or not finite.

    One with no unit could be anything, so it is None too, and a sentence is added to `notes`.
    """
    dataset = dataset_in(group, name)
    if dataset is None:
        return None
    if "units" not in dataset.attrs and "unit" not in dataset.attrs:
        notes.append(f"`{dataset.name}` has no unit, so it was not used.")
        return None
    length = abs(float(numbers(dataset, _TO_MILLIMETRES)[0]))
    return length if 0 < length < np.inf else None
