"""TIFF files as frames: the pages of one stack or of several, or one file a frame."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import tifffile

from jbhc._util.arrays import Block, Indices
from jbhc._util.errors import InputError
from jbhc._util.limits import THREADS, check_fits
from jbhc.io._files.refusal import reading
from jbhc.io._files.stored import FRAME_AXES, Binary, Box, BoxReader, Stored, axes_of, read_exactly

TIFF_SUFFIXES = (".tif", ".tiff")


def tiff_files(paths: Sequence[Path], stated_axes: Sequence[str] | None = None) -> Stored:
    """All in one folder. If the first holds one frame, so must the rest, and they are not opened now."""
    first = paths[0]
    with reading(first), tifffile.TiffFile(first) as tiff:
        page = _readable_page(tiff, 0)
        if not _has_several_frames(tiff):
            shape = (len(paths), *page.shape)
            axes = axes_of(shape, page.dtype, stated_axes)
            return _Files(first.parent, shape, page.dtype, axes, names=tuple(path.name for path in paths))

    stacks = []
    for path in paths:
        with reading(path):
            stacks.append(tiff_stack(path, FRAME_AXES))
            stacks[0].check_like_first(stacks[-1].stored_shape[1:], stacks[-1].dtype)
    shape = (sum(stack.stored_shape[0] for stack in stacks), *page.shape)
    return _Stacks(first.parent, shape, page.dtype, axes_of(shape, page.dtype, stated_axes), tuple(stacks))


def _has_several_frames(tiff: tifffile.TiffFile) -> bool:
    """A second page of another size is a preview."""
    if len(tiff.pages) > 1:
        return bool(tiff.pages[1].shape == tiff.pages[0].shape)
    return bool((tiff.is_imagej or tiff.is_shaped) and _page_count(tiff) > 1)


def tiff_stack(path: Path, stated_axes: Sequence[str] | None = None) -> Stored:
    """Several pages are frames. One page is a sinogram, unless three axes are stated."""
    with tifffile.TiffFile(path) as tiff:
        page = _readable_page(tiff, 0)
        series = tiff.series[0]
        pages = _page_count(tiff)
        is_sinogram = pages == 1 and len(stated_axes or ()) != 3
        shape = page.shape if is_sinogram else (pages, *page.shape)
        axes = axes_of(shape, page.dtype, stated_axes)

        is_one_raw_array = len(tiff.series) == 1 and page.is_final
        if is_one_raw_array and series.dataoffset is not None:
            return Binary(path, shape, page.dtype.newbyteorder(tiff.byteorder), axes, series.dataoffset)
        if is_sinogram:  # the one page is then a stack of one, along the axis that is not named
            return _Pages(path, (1, *shape), page.dtype, ("row", *axes))
        return _Pages(path, shape, page.dtype, axes)


def _page_count(tiff: tifffile.TiffFile) -> int:
    # ImageJ may describe only the first page of a stack, so the shape of the series is trusted before the pages.
    shape = tiff.series[0].shape
    is_one_stack = len(tiff.series) == 1 and len(shape) > 2
    pages = math.prod(shape[:-2]) if is_one_stack else len(tiff.pages)
    claimed = (tiff.imagej_metadata or {}).get("images", pages)
    if claimed != pages:
        raise InputError(f"It claims {claimed} frames but holds {pages}, so it is cut short; copy it again.")
    return pages


def _readable_page(tiff: tifffile.TiffFile, number: int) -> Any:
    page = tiff.pages[number]
    if len(page.shape) != 2:
        raise InputError(f"It holds colour pixels, of shape {page.shape}; export the frames in grey, at full depth.")
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise InputError(f"Its compression, {page.compression!r}, cannot be read; save it with LZW, or uncompressed.")
    if not page.is_final:  # it is unpacked whole, by every thread that reads
        check_fits("A compressed page", page.shape, "save it uncompressed", THREADS * page.nbytes // page.size)
    return page


class _RawPage(NamedTuple):
    """Where a page's pixels are in its file, if they lie in one piece and need no decoding."""

    offset: int
    dtype: np.dtype
    width: int

    def rows(self, file: Any, rows: slice) -> np.ndarray:
        offset = self.offset + rows.start * self.width * self.dtype.itemsize
        return read_exactly(file, offset, (rows.stop - rows.start, self.width), self.dtype)


def _raw_page(tiff: tifffile.TiffFile, number: int, stack: Stored) -> _RawPage | None:
    """None if the page has to be decoded. One that does not fit `stack` is refused."""
    page = _readable_page(tiff, number)
    stack.check_like_first(page.shape, page.dtype)
    if not page.is_final:
        return None
    return _RawPage(page.dataoffsets[0], stack.dtype.newbyteorder(tiff.byteorder), page.shape[1])


def _read_page(tiff: tifffile.TiffFile, number: int, rows: slice, columns: slice, stack: Stored) -> np.ndarray:
    """Part of one page of `stack`. Only these rows are read, unless the page is compressed."""
    raw = _raw_page(tiff, number, stack)
    if raw is None:
        return tiff.pages[number].asarray()[rows, columns]
    return raw.rows(tiff.filehandle, rows)[:, columns]


@dataclass(frozen=True, eq=False)
class _Pages(Stored):
    """A stack whose pages are read one by one."""

    @contextmanager
    def opened(self) -> Iterator[BoxReader]:
        with tifffile.TiffFile(self.path) as tiff:
            yield partial(self._read_box, tiff)

    def _read_box(self, tiff: tifffile.TiffFile, box: Box) -> np.ndarray:
        pages, rows, columns = box
        return np.array([_read_page(tiff, number, rows, columns, self) for number in range(pages.start, pages.stop)])


@dataclass(frozen=True, eq=False)
class _Stacks(Stored):
    """The pages of several files, one after another. `path` is their folder."""

    stacks: tuple[Stored, ...]

    @contextmanager
    def opened(self) -> Iterator[BoxReader]:
        yield self._read_box

    def _read_box(self, box: Box) -> np.ndarray:
        pages, *within = box
        pieces = []
        first = 0
        for stack in self.stacks:
            count = stack.stored_shape[0]
            own = slice(max(pages.start - first, 0), min(pages.stop - first, count))
            if own.start < own.stop:
                with reading(stack.path), stack.opened() as read_box:
                    pieces.append(read_box((own, *within)))
            first += count
        return np.concatenate(pieces)


class _LastOpened:
    """Keeps one file open, as the next box is often other rows of the same frame."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._name: str | None = None
        self._file: IO[bytes] | None = None

    def open(self, name: str) -> IO[bytes]:
        if self._file is None or name != self._name:
            self.close()
            self._file = (self._folder / name).open("rb")
            self._name = name
        return self._file

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None


@dataclass(frozen=True, eq=False)
class _Files(Stored):
    """The first page of each file that is named. `path` is their folder.

    Parsing a file's tags takes longer than reading a few of its rows, so `raw_pages` keeps what they said, by name.
    """

    names: tuple[str, ...]
    raw_pages: dict[str, _RawPage | None] = field(default_factory=dict, repr=False)

    def read(self, views: Indices, rows: Indices) -> Block:
        """Scattered rows are read a frame at a time, so that its file is not opened anew for each."""
        read = super().read
        if self.axes[0] != "view" or len(views) < 2 or np.all(np.diff(rows) == 1):
            return read(views, rows)
        return np.concatenate([read(view, rows) for view in views[:, None]])

    @contextmanager
    def opened(self) -> Iterator[BoxReader]:
        with closing(_LastOpened(self.path)) as last_opened:
            yield partial(self._read_box, last_opened)

    def _read_box(self, last_opened: _LastOpened, box: Box) -> np.ndarray:
        files, rows, columns = box
        values = np.empty([side.stop - side.start for side in box], self.dtype)
        for name, target in zip(self.names[files], values, strict=True):
            try:
                target[...] = self._read_rows(last_opened, name, rows)[:, columns]
            except Exception:
                with reading(self.path / name):  # only on failure, since making a path takes as long as reading a row
                    raise
        return values

    def _read_rows(self, last_opened: _LastOpened, name: str, rows: slice) -> np.ndarray:
        if raw := self.raw_pages.get(name):
            return raw.rows(last_opened.open(name), rows)
        with tifffile.TiffFile(self.path / name) as tiff:
            if _has_several_frames(tiff):
                raise InputError("It holds several pages, and the first file one frame; is it from another scan?")
            self.raw_pages[name] = _raw_page(tiff, 0, self)
            return _read_page(tiff, 0, rows, slice(None), self)
