"""A bare array in a `.npy` file."""

from pathlib import Path

from jbhc.io._files.contents import ArrayChoice, Contents, bare_array
from jbhc.io._files.npy import npy_frames


def read(path: Path, choice: ArrayChoice) -> Contents:
    frames = npy_frames(path, start=0, stated_axes=choice.axes)
    return bare_array("NumPy array", frames, frames.dtype, path)
