"""A bare array in one TIFF file: a stack of frames, or a sinogram."""

from pathlib import Path

from jbhc.io._files.contents import ArrayChoice, Contents, bare_array
from jbhc.io._files.tiff import tiff_stack


def read(path: Path, choice: ArrayChoice) -> Contents:
    frames = tiff_stack(path, choice.axes)
    return bare_array("TIFF stack", frames, frames.dtype, path)
