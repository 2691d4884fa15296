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
from jbhc._util.limits import MOST_VIEWS, THREADS, check_fits
from jbhc.io._files.contents import stated_tube
from jbhc.io._files.stored import BoxReader, Stored, axes_of, is_real
from jbhc.io._files.text import simplified

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".nx")

# What to multiply by, for each name of a unit. An angle with no unit is in degrees.
TO_DEGREES = {"deg": 1.0, "degree": 1.0, "": 1.0, "rad": 180 / np.pi, "radian": 180 / np.pi, "mrad": 0.18 / np.pi}
TO_MILLIMETRES = {
    **dict.fromkeys(("m", "meter", "metre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 10.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(("um", "micron", "micrometer", "micrometre"), 1e-3),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-6),
}
_TO_KILOVOLTS = {"kv": 1.0, "v": 1e-3}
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
            dataset = file[self.name]
            _load_filters(dataset)  # this may be a worker, which has not yet
            yield dataset.__getitem__


def _load_filters(dataset: h5py.Dataset) -> None:
    """Make its compression readable. A virtual dataset does not show that of its sources."""
    properties = dataset.id.get_create_plist()
    codes = [properties.get_filter(number)[0] for number in range(properties.get_nfilters())]
    if dataset.is_virtual or not all(map(h5py.h5z.filter_avail, codes)):
        import hdf5plugin  # noqa: F401, which registers bitshuffle, LZ4, Blosc, Zstandard and others

    for code in codes:
        if not h5py.h5z.filter_avail(code):
            raise InputError(f"`{dataset.name}` needs HDF5 filter {code}; install its plugin, or repack it with gzip.")


def _check_sources(dataset: h5py.Dataset) -> None:
    """HDF5 reads zeros, with no error, in place of a virtual dataset's missing file."""
    folder = Path(dataset.file.filename).parent
    names = {source.file_name for source in dataset.virtual_sources()} if dataset.is_virtual else set()
    for name in sorted(names):
        is_pattern = "%b" in name
        if not (is_pattern or any(path.exists() for path in (folder / name, folder / Path(name).name, Path(name)))):
            raise InputError(f"`{dataset.name}` takes frames from {name}, which is missing; put it in place.")


def frames_of(dataset: h5py.Dataset, stated_axes: Sequence[str] | None = None) -> DatasetFrames:
    """The dataset as frames. They are read from the file that really holds it, which a link may have led to."""
    _load_filters(dataset)
    _check_sources(dataset)
    if dataset.chunks:  # each is unpacked whole, by every thread that reads
        check_fits("A chunk", dataset.chunks, "repack it with smaller chunks", THREADS * dataset.dtype.itemsize)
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
    _load_filters(dataset)
    values = np.ravel(dataset[()]).astype(float)
    if factors is None:
        return values

    stated_unit = as_text(dataset.attrs.get("units", dataset.attrs.get("unit", "")))
    unit = simplified(stated_unit).removesuffix("s")
    if unit not in factors:
        known = ", ".join(name for name in factors if name)
        has = f"the unit {stated_unit!r}" if stated_unit else "no unit"
        raise InputError(f"`{dataset.name}` has {has}; set its `units` to one of {known}.")
    return values * factors[unit]


def is_true(group: h5py.Group, name: str) -> bool:
    """A flag, which may be stored as a Boolean, a number or a word. One that is absent is false."""
    dataset = dataset_in(group, name)
    return dataset is not None and dataset.size == 1 and as_text(dataset[()]).lower() in ("true", "1", "1.0", "yes")


def length_mm(group: h5py.Group, name: str, warnings: list[str], usual_unit: str | None = None) -> float | None:
    """The magnitude of a length; None if it is absent, zero or not finite.

    It is None too, with a sentence in `warnings`, if it cannot be read, or has no unit and the format no `usual_unit`.
    """
    dataset = dataset_in(group, name)
    if dataset is None:
        return None
    factors = TO_MILLIMETRES | ({"": TO_MILLIMETRES[usual_unit]} if usual_unit else {})
    try:
        length = abs(float(numbers(dataset, factors)[0]))
    except InputError as error:
        warnings.append(f"A length in the file is not used. {error}")
        return None
    return length if 0 < length < np.inf else None


def tube_facts(instrument: Any) -> dict[str, Any]:
    """The voltage and the filter, if an instrument's group states them as NeXus or Data Exchange would."""
    if not isinstance(instrument, h5py.Group):
        return {}
    voltage = dataset_in(instrument, "source/voltage")
    kv = None
    if voltage is not None and voltage.size == 1 and is_real(voltage.dtype):
        kv = voltage[()].item() * _TO_KILOVOLTS.get(as_text(voltage.attrs.get("units", "")).lower(), 0)
    filter = dataset_in(instrument, "filter/description", "attenuator/type")
    return stated_tube(kv, as_text(filter[()]) if filter is not None and filter.size == 1 else None)
