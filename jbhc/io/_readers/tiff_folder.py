"""A bare array as a folder of numbered TIFF files, one a frame."""

from pathlib import Path

from jbhc.io._files.contents import ArrayChoice, Contents, bare_array
from jbhc.io._files.series import largest_series
from jbhc.io._files.tiff import tiff_files


def read(path: Path, choice: ArrayChoice) -> Contents:
    series = largest_series(path)
    paths = series.all_paths()
    frames = tiff_files(paths, choice.axes)
    contents = bare_array("TIFF frames", frames, frames.dtype, *paths)
    contents.notes += series.notes()
    return contents
