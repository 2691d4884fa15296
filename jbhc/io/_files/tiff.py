"""TIFF stacks and frames, in and out."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from jbhc._util.arrays import HostImage
from jbhc._util.errors import InputError
from jbhc.io._files.refusal import reading
from jbhc.io._files.stored import AXES, Binary, BoxReader, Stored, axes_of, read_exactly

SUFFIXES = (".tif", ".tiff")
LARGEST_PLAIN = 2**32 - 2**25  # bytes of data, beyond which a stack is a BigTIFF


def _checked(page: Any) -> Any:
    if len(page.shape) != 2:
        raise InputError(f"It holds colour pixels, of shape {page.shape}; export the frames in grey, at full depth.")
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise InputError("Its compression needs the imagecodecs package; install that, or save it uncompressed.")
    return page


def _page_rows(tiff: tifffile.TiffFile, number: int, like: Stored, rows: slice) -> np.ndarray:
    """Only the rows themselves are read, unless the page is compressed."""
    page = _checked(tiff.pages[number])
    if page.shape != like.stored_shape[1:] or page.dtype != like.dtype:
        raise InputError(
            f"It holds {page.dtype} of {page.shape}, and the first frame {like.dtype} of {like.stored_shape[1:]}; "
            "is it from another scan?"
        )
    if not page.is_final:
        return page.asarray()[rows]
    offset = page.dataoffsets[0] + rows.start * page.shape[1] * like.dtype.itemsize
    shape, dtype = (rows.stop - rows.start, page.shape[1]), like.dtype.newbyteorder(tiff.byteorder)
    return read_exactly(tiff.filehandle, offset, shape, dtype)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class _Pages(Stored):
    @contextmanager
    def opened(self) -> Iterator[BoxReader]:
        with tifffile.TiffFile(self.path) as tiff:

            def box(index: tuple[slice, ...]) -> np.ndarray:
                numbers = range(index[0].start, index[0].stop)
                return np.array([_page_rows(tiff, number, self, index[1])[:, index[2]] for number in numbers])

            yield box


@dataclass(frozen=True, eq=False)
class _Files(Stored):
    """`path` is their folder."""

    names: tuple[str, ...]

    @contextmanager
    def opened(self) -> Iterator[BoxReader]:
        last: dict[str, tifffile.TiffFile] = {}  # it stays open, as the next box is often other rows of it

        def rows(name: str, index: tuple[slice, ...]) -> np.ndarray:
            with reading(self.path / name):
                if name not in last:
                    while last:
                        last.popitem()[1].close()
                    last[name] = tifffile.TiffFile(self.path / name)
                return _page_rows(last[name], 0, self, index[1])[:, index[2]].copy()

        try:
            yield lambda index: np.array([rows(name, index) for name in self.names[index[0]]])
        finally:
            while last:
                last.popitem()[1].close()


def tiff_files(paths: Sequence[Path], stated: Sequence[str] | None = None) -> Stored:
    """One frame a file, all in one folder."""
    with reading(paths[0]), tifffile.TiffFile(paths[0]) as tiff:
        page = _checked(tiff.pages[0])
        shape, names = (len(paths), *page.shape), tuple(path.name for path in paths)
        return _Files(paths[0].parent, shape, page.dtype, axes_of(shape, page.dtype, stated), names)


def tiff_stack(path: Path, stated: Sequence[str] | None = None) -> Stored:
    """One page is a sinogram, and several are frames."""
    with tifffile.TiffFile(path) as tiff:
        page, series = _checked(tiff.pages[0]), tiff.series[0]
        pages = math.prod(series.shape[:-2]) if len(tiff.series) == 1 and len(series.shape) > 2 else len(tiff.pages)
        if (claimed := (tiff.imagej_metadata or {}).get("images", pages)) != pages:
            raise InputError(f"It claims {claimed} frames but holds {pages}, so it is cut short; copy it again.")
        shape = page.shape if pages == 1 and len(stated or ()) != 3 else (pages, *page.shape)
        axes = axes_of(shape, page.dtype, stated)
        if len(tiff.series) == 1 and series.dataoffset is not None and page.is_final:
            return Binary(path, shape, page.dtype.newbyteorder(tiff.byteorder), axes, series.dataoffset)
        if len(shape) == 2:  # the one page is then a stack of one, along the axis that is not named
            shape, axes = (1, *shape), ("row", *axes)
        return _Pages(path, shape, page.dtype, axes)


def empty_stack(
    path: Path, shape: Sequence[int], spacing: float, dtype: type = np.float32, scale: tuple[float, float] | None = None
) -> int:
    """Create a stack with its pixel size in mm where Fiji reads it, and return the offset of its data.

    `scale` is the (offset, slope) that turn stored values into 1/mm.
    """
    big = math.prod(shape) * np.dtype(dtype).itemsize > LARGEST_PLAIN
    metadata: dict[str, Any] = {"axes": "ZYX"[-len(shape) :]}
    if big:  # Fiji opens a BigTIFF with Bio-Formats, which reads OME's tags and not ImageJ's
        metadata |= {
            f"PhysicalSize{axis}{key}": value for axis in "XYZ" for key, value in [("", spacing), ("Unit", "mm")]
        }
        metadata |= {"Description": f"1/mm = {scale[0]!r} + {scale[1]!r} x value"} if scale else {}
        layout: dict[str, Any] = {"ome": True, "bigtiff": True, "resolutionunit": "CENTIMETER"}
    else:
        metadata |= {"unit": "mm", "spacing": spacing}
        metadata |= {"cf": 0, "c0": scale[0], "c1": scale[1], "vunit": "1/mm"} if scale else {}
        layout = {"imagej": True}
    place = tifffile.imwrite(
        path,
        shape=tuple(shape),
        dtype=np.dtype(dtype).newbyteorder("<"),
        byteorder="<",
        photometric="minisblack",
        resolution=((10 if big else 1) / spacing,) * 2,
        metadata=metadata,
        returnoffset=True,
        **layout,
    )
    assert place is not None
    return place[0]


def stack_at(path: Path, shape: Sequence[int], offset: int, dtype: type = np.float32) -> Binary:
    """What `empty_stack` made, to be filled in and read."""
    return Binary(path, tuple(shape), np.dtype(dtype).newbyteorder("<"), AXES if len(shape) == 3 else AXES[::2], offset)


def write_tiff(path: Path, image: HostImage, spacing: float) -> None:
    stack_at(path, image.shape, empty_stack(path, image.shape, spacing)).write(0, image)
