"""PNG files as frames, of 8 or 16 bits."""

import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from jaxtyping import UInt

from jbhc._util.errors import InputError
from jbhc._util.limits import check_scan_size
from jbhc.io._files.refusal import reading
from jbhc.io._files.stored import Box, BoxReader, Stored, axes_of

PNG_SUFFIX = ".png"
# Every PNG file starts with its signature, and the length and name of its header, and then its width and height.
_START = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"
_WIDTH_AND_HEIGHT = struct.Struct(">II")


def read_png(path: Path) -> UInt[np.ndarray, "row column"]:
    """The grey values. Grey that was saved as equal colours, or with an alpha channel, is read too."""
    import imagecodecs

    with reading(path):
        with path.open("rb") as file:
            header = file.read(len(_START) + _WIDTH_AND_HEIGHT.size)
        if len(header) < len(_START) + _WIDTH_AND_HEIGHT.size or not header.startswith(_START):
            raise InputError("It is not a PNG file, or is cut short; export it again.")
        columns, rows = _WIDTH_AND_HEIGHT.unpack_from(header, len(_START))
        check_scan_size(1, rows, columns)

        pixels = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
        has_colours = pixels.shape[2] >= 3
        if has_colours and (pixels[..., 1:3] != pixels[..., :1]).any():
            raise InputError("It holds colour pixels; export the frames in grey, at full depth.")
        return pixels[..., 0]


def png_files(paths: Sequence[Path], stated_axes: Sequence[str] | None = None) -> Stored:
    """One frame a file, all in one folder. Only the first is opened now."""
    first = read_png(paths[0])
    shape = (len(paths), *first.shape)
    axes = axes_of(shape, first.dtype, stated_axes)
    return _Files(paths[0].parent, shape, first.dtype, axes, names=tuple(path.name for path in paths))


@dataclass(frozen=True, eq=False)
class _Files(Stored):
    """The files that are named. `path` is their folder."""

    names: tuple[str, ...]

    @contextmanager
    def opened(self) -> Iterator[BoxReader]:
        # The last frame is kept, as the next box is often other rows of it.
        frame = lru_cache(maxsize=1)(self._frame)

        def read_box(box: Box) -> np.ndarray:
            files, rows, columns = box
            return np.array([frame(name)[rows, columns].copy() for name in self.names[files]])

        yield read_box

    def _frame(self, name: str) -> UInt[np.ndarray, "row column"]:
        with reading(self.path / name):
            frame = read_png(self.path / name)
            self.check_like_first(frame.shape, frame.dtype)
        return frame
