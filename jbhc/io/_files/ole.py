"""Microsoft's compound files (OLE), which hold a tree of named streams in chains of sectors.

olefile reads the directory and the small streams. It would read the whole allocation table again at each opening, and
a whole stream for one row of it. So the places of the frames are noted once, and they are then read from the file.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import olefile

from jbhc._core.frames import Frames
from jbhc._util.arrays import Indices, NumpyVector
from jbhc._util.errors import InputError
from jbhc.io._files.stored import FRAME_AXES, Box, BoxReader, Stored, in_memory, read_exactly

_DAMAGED = "It is damaged or cut short; copy it again."
_BYTE = np.dtype(np.uint8)


class _Run(NamedTuple):
    """Bytes of a stream that follow one another in the file."""

    offset: int
    size: int


class CompoundFile:
    """An open file. Streams are named by their paths, in any case."""

    def __init__(self, path: Path, ole: olefile.OleFileIO) -> None:
        self._path = path
        self._ole = ole
        self._entries = dict(_streams_under(ole.root, ""))

    def __contains__(self, name: str) -> bool:
        return name.lower() in self._entries

    def numbers(self, name: str, dtype: str, count: int) -> NumpyVector:
        """The first so many of a stream's. They must be finite."""
        size = count * np.dtype(dtype).itemsize
        self._entry(name, size)
        values = np.frombuffer(self._ole.openstream(name).read(size), dtype, count)
        if not np.isfinite(values).all():
            raise InputError(f"Its `{name}` is not finite. {_DAMAGED}")
        return values.astype(float)

    def number(self, name: str, dtype: str) -> float:
        return float(self.numbers(name, dtype, 1)[0])

    def text(self, name: str) -> str:
        """Up to its first null."""
        return str(self._ole.openstream(name).read().partition(b"\0")[0].decode("latin-1"))

    def frames(self, names: Sequence[str], frame_shape: tuple[int, int], dtype: np.dtype) -> Frames:
        """One frame a stream."""
        size = math.prod(frame_shape) * dtype.itemsize
        entries = [self._entry(name, size) for name in names]
        for name, entry in zip(names, entries, strict=True):
            if entry.size != size:
                raise InputError(f"Its `{name}` is larger than a frame of {frame_shape}; is it binned as they are?")
        if size < self._ole.minisectorcutoff:  # such streams share sectors
            frames = [np.frombuffer(self._ole.openstream(name).read(), dtype).reshape(frame_shape) for name in names]
            return in_memory(np.array(frames))
        runs = tuple(self._runs(entry.isectStart, size) for entry in entries)
        return _Streams(self._path, (len(names), *frame_shape), dtype, FRAME_AXES, runs)

    def _entry(self, name: str, least_size: int) -> Any:
        if name not in self:
            raise InputError(f"It has no `{name}`. The scan was stopped early, or the file is damaged; copy it again.")
        entry = self._entries[name.lower()]
        if entry.size < least_size:
            raise InputError(f"Its `{name}` has {entry.size} bytes, and should have {least_size}. {_DAMAGED}")
        return entry

    @cached_property
    def _ends_of_runs(self) -> Indices:
        """The sectors whose chain does not go on in the next sector, and the last of all."""
        following = np.asarray(self._ole.fat)
        is_end = following != np.arange(1, len(following) + 1, dtype=following.dtype)
        is_end[-1] = True
        return np.flatnonzero(is_end)

    def _runs(self, sector: int, size: int) -> tuple[_Run, ...]:
        sector_size = self._ole.sectorsize
        file_size = self._path.stat().st_size
        runs = []
        visited = set()
        while size > 0:
            if sector >= len(self._ole.fat) or sector in visited:
                raise InputError(_DAMAGED)
            visited.add(sector)
            last = int(self._ends_of_runs[np.searchsorted(self._ends_of_runs, sector)])
            offset = (sector + 1) * sector_size  # the header comes before sector 0
            run = _Run(offset, min(size, (last + 1 - sector) * sector_size))
            if run.offset + run.size > file_size:
                raise InputError(_DAMAGED)
            runs.append(run)
            size -= run.size
            sector = self._ole.fat[last]
        return tuple(runs)


@contextmanager
def compound_file(path: Path) -> Iterator[CompoundFile]:
    with path.open("rb") as file:
        if file.read(len(olefile.MAGIC)) != olefile.MAGIC:
            raise InputError(f"It does not start as a {path.suffix} file does. If it is damaged, copy it again.")
        with olefile.OleFileIO(file) as ole:
            yield CompoundFile(path, ole)


def _streams_under(storage: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for entry in storage.kids:
        name = prefix + entry.name.lower()
        if entry.entry_type == olefile.STGTY_STREAM:
            yield name, entry
        else:
            yield from _streams_under(entry, f"{name}/")


@dataclass(frozen=True, eq=False)
class _Streams(Stored):
    """`runs` are those of each view's stream."""

    runs: tuple[tuple[_Run, ...], ...]

    @contextmanager
    def opened(self) -> Iterator[BoxReader]:
        with self.path.open("rb") as file:
            yield partial(self._read_box, file)

    def _read_box(self, file: IO[bytes], box: Box) -> np.ndarray:
        views, rows, columns = box
        width = self.stored_shape[2]
        row_bytes = width * self.dtype.itemsize
        raw = [_bytes_of(file, runs, rows.start * row_bytes, rows.stop * row_bytes) for runs in self.runs[views]]
        return np.array(raw).view(self.dtype).reshape(len(raw), -1, width)[..., columns]


def _bytes_of(file: IO[bytes], runs: Sequence[_Run], start: int, stop: int) -> np.ndarray:
    """From `start` to `stop` in a stream."""
    pieces = []
    position = 0
    for run in runs:
        first = max(start - position, 0)
        last = min(stop - position, run.size)
        if first < last:
            pieces.append(read_exactly(file, run.offset + first, [last - first], _BYTE))
        position += run.size
    return np.concatenate(pieces)
