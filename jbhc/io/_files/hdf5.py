"""HDF5 files: their datasets as frames, their units, and the Data Exchange layout."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jbhc._util.errors import InputError
from jbhc._util.limits import MOST_VIEWS
from jbhc.io._files.stored import BoxReader, Stored, axes_of
from jbhc.io._files.text import simplified
from jbhc.io._readers.reading import Reading, saturation_of

DEGREES = {"deg": 1.0, "degree": 1.0, "": 1.0, "rad": 180 / np.pi, "radian": 180 / np.pi, "mrad": 0.18 / np.pi}
MILLIMETRES = {
    **dict.fromkeys(("m", "meter", "metre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 10.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(("um", "micron", "micrometer", "micrometre"), 1e-3),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-6),
}
_CACHE_BYTES = 2**25


@dataclass(frozen=True, eq=False)
class Dataset(Stored):
    name: str

    @contextmanager
    def opened(self) -> Iterator[BoxReader]:
        with h5py.File(self.path, "r", rdcc_nbytes=_CACHE_BYTES, locking=False) as file:
            yield file[self.name].__getitem__


def frames_of(dataset: h5py.Dataset, axes: Sequence[str] | None = None) -> Dataset:
    """It is opened again in the file that really holds it, which a link may have led to."""
    pipeline = dataset.id.get_create_plist()
    for number in range(pipeline.get_nfilters()):
        if not h5py.h5z.filter_avail(code := pipeline.get_filter(number)[0]):
            raise InputError(f"`{dataset.name}` needs HDF5 filter {code}; install its plugin, or repack it with gzip.")
    named = axes_of(dataset.shape, dataset.dtype, axes)
    return Dataset(Path(dataset.file.filename), dataset.shape, dataset.dtype, named, dataset.name)


def member(group: h5py.Group, name: str) -> Any:
    """None if it is absent or a broken link."""
    try:
        return group[name]
    except (KeyError, OSError, RuntimeError):
        return None


def dataset_in(group: h5py.Group, *names: str) -> h5py.Dataset | None:
    return next((found for name in names if isinstance(found := member(group, name), h5py.Dataset)), None)


def as_text(value: Any) -> str:
    value = np.ravel(value)[0] if np.size(value) else ""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def numbers(dataset: h5py.Dataset, units: Mapping[str, float] | None = None) -> np.ndarray:
    """A short list of numbers, converted by its `units` attribute."""
    if dataset.dtype.kind not in "fiu" or not 0 < (dataset.size or 0) <= 2 * MOST_VIEWS:
        raise InputError(f"`{dataset.name}` must hold from 1 to {2 * MOST_VIEWS} numbers, and it does not.")
    values = np.ravel(dataset[()]).astype(float)
    if units is None:
        return values
    stated = as_text(dataset.attrs.get("units", dataset.attrs.get("unit", "")))
    if (unit := simplified(stated).removesuffix("s")) not in units:
        raise InputError(
            f"`{dataset.name}` has the unit {stated!r}; set its `units` to one of {', '.join(filter(None, units))}."
        )
    return values * units[unit]


def length(group: h5py.Group, name: str, notes: list[str]) -> float | None:
    """In mm. One with no unit could be anything, so it is not used."""
    if (dataset := dataset_in(group, name)) is None:
        return None
    if not {"units", "unit"} & set(dataset.attrs):
        notes.append(f"`{dataset.name}` has no unit, so it was not used.")
        return None
    value = abs(float(numbers(dataset, MILLIMETRES)[0]))
    return value if 0 < value < np.inf else None


def _field(group: h5py.Group, name: str) -> Any:
    if (dataset := dataset_in(group, name)) is None or not dataset.size:
        return None
    if dataset.ndim == 2:  # one frame, whose first axis is then read as views
        return frames_of(dataset).gather()[:, 0]
    return frames_of(dataset)


def read_exchange(file: h5py.File, axes: Sequence[str] | None) -> Reading:
    if (data := dataset_in(file, "exchange/data")) is None:
        raise InputError("Its /exchange/data is missing or a broken link; restore the file that it leads to.")
    names = {"theta": "view", "y": "row", "x": "column"}
    order = [names.get(name, "") for name in as_text(data.attrs.get("axes", "")).split(":")]
    frames = frames_of(data, axes or (order if all(order) else None))
    facts = {"flat": _field(file, "exchange/data_white"), "dark": _field(file, "exchange/data_dark")}
    reading = Reading(
        "Data Exchange", frames.shape, frames, facts, (frames.path,), saturation=saturation_of(data.dtype)
    )
    if (theta := dataset_in(file, "exchange/theta")) is not None:
        facts["angles_deg"] = numbers(theta, DEGREES)
    detector = "measurement/instrument/detector"
    facts["detector_pitch_mm"] = length(file, f"{detector}/actual_pixel_size_x", reading.notes)
    return reading
