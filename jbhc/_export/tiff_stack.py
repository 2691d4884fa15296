"""TIFF stacks that Fiji opens with their voxel size. One is made empty, and then filled in any order."""

import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from jbhc._core.frames import Frames, spread
from jbhc._util.arrays import Block, NumpyImage
from jbhc.io._files.stored import FRAME_AXES, SINOGRAM_AXES, Binary

# The 4 GiB that a TIFF can address, less room for its tags. A larger stack has tags for one page, as ImageJ's do.
_LARGEST_PLAIN_TIFF = 2**32 - 2**25
# The window is known only once a stack is filled. So its place is held by numbers that are as long as any.
_NO_WINDOW = {"min": f"{0:+.6e}", "max": f"{0:+.6e}"}
# A window comes from so many slices, and leaves out noise and specks.
_WINDOW_SLICES = 16
_WINDOW_QUANTILES = (0.01, 0.9995)
_WINDOW_PIXELS = 2**18  # about so many of each slice are enough for them


class Scale(NamedTuple):
    """Attenuation in 1/mm = offset + slope x stored value."""

    offset: float
    slope: float

    def imagej_keys(self) -> dict[str, Any]:
        """Its calibration function 0 is the straight line c0 + c1 x."""
        return {"cf": 0, "c0": self.offset, "c1": self.slope, "vunit": "1/mm"}


@dataclass(frozen=True, eq=False)
class Stack(Binary):
    """The data of a TIFF stack, to be filled in and read. As frames, an image's slices are its views."""

    def write(self, first: int, values: np.ndarray) -> None:
        """Write whole entries of the first axis, from `first` on. They are on disk when this returns."""
        with self.writer() as write:
            write(first, values)

    @contextmanager
    def writer(self) -> Iterator[Callable[[int, np.ndarray], None]]:
        """Gives a function like `write`. Each call waits for the disk, while other threads make the next values."""
        with self.path.open("r+b") as file:

            def write(first: int, values: np.ndarray) -> None:
                file.seek(self.position(first, 0))
                file.write(np.ascontiguousarray(values, self.dtype).data)
                file.flush()
                os.fsync(file.fileno())

            yield write

    def state_window(self) -> None:
        """Once it is filled. ImageJ would take its window from the first slice, which is usually air."""
        window = display_window(self, is_plane=len(self.stored_shape) == 2)
        description = str(tifffile.tiffcomment(self.path))
        for key, value in zip(_NO_WINDOW, window, strict=True):
            description = re.sub(rf"(?m)^{key}=.*", f"{key}={value:+.6e}", description)
        tifffile.tiffcomment(self.path, description)


def display_window(image: Frames, is_plane: bool) -> tuple[float, float]:
    """The values to show as black and as white."""
    slices = (
        image.gather().swapaxes(0, 1)
        if is_plane
        else map(image.gather, spread(image.shape[0], _WINDOW_SLICES)[:, None])
    )
    quantiles = [np.quantile(plane.ravel()[:: plane.size // _WINDOW_PIXELS | 1], _WINDOW_QUANTILES) for plane in slices]
    black, white = float(np.min(quantiles)), float(np.max(quantiles))
    return black, white if white > black else black + 1


def existing_stack(path: Path, shape: Sequence[int], offset: int, dtype: type = np.float32) -> Stack:
    """A stack that `empty_stack` made, whose data start `offset` bytes into the file."""
    axes = FRAME_AXES if len(shape) == 3 else SINOGRAM_AXES
    return Stack(path, tuple(shape), np.dtype(dtype).newbyteorder("<"), axes, offset)


def empty_stack(
    path: Path, shape: Sequence[int], spacing: float, dtype: type = np.float32, scale: Scale | None = None
) -> Stack:
    """Create a stack of two or three axes, whose pixels are `spacing` mm apart along each."""
    metadata = {"axes": "ZYX"[-len(shape) :], "unit": "mm", "spacing": spacing, **_NO_WINDOW}
    offset_and_size = tifffile.imwrite(
        path,
        shape=tuple(shape),
        dtype=np.dtype(dtype).newbyteorder("<"),
        byteorder="<",
        photometric="minisblack",
        returnoffset=True,
        imagej=True,
        truncate=math.prod(shape) * np.dtype(dtype).itemsize > _LARGEST_PLAIN_TIFF,
        resolution=(1 / spacing, 1 / spacing),
        metadata=metadata | (scale.imagej_keys() if scale else {}),
    )
    assert offset_and_size is not None
    offset, _ = offset_and_size
    return existing_stack(path, shape, offset, dtype)


def write_tiff(path: Path, image: NumpyImage, spacing: float) -> None:
    """Write an image that is in memory, in float32."""
    stack = empty_stack(path, image.shape, spacing)
    stack.write(0, image)
    stack.state_window()


def write_converted(
    image: Frames,
    shape: Sequence[int],
    spacing: float,
    path: Path,
    convert: Callable[[Block], np.ndarray],
    dtype: type = np.float32,
    scale: Scale | None = None,
) -> None:
    """Write a function of each voxel of an image that is in a file, a few slices at a time."""
    target = empty_stack(path, shape, spacing, dtype, scale)
    for slices, block in image.blocks():
        target.write(int(slices[0]), convert(block))
    target.state_window()
