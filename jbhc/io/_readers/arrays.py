"""Bare arrays, which say nothing of their geometry."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from jbhc._util.errors import InputError
from jbhc.io._files.contents import ArrayChoice, Contents, bare_array
from jbhc.io._files.hdf5 import dataset_in, frames_of, open_hdf5
from jbhc.io._files.matlab import frames_of_variable, is_version_73, read_variable, variable_shapes
from jbhc.io._files.png import PNG_SUFFIX, read_png
from jbhc.io._files.series import image_files, largest_series
from jbhc.io._files.stored import in_memory, npy_frames
from jbhc.io._files.tiff import tiff_stack

# A bare array in a `.npy` file.


def read_numpy(path: Path, choice: ArrayChoice) -> Contents:
    frames = npy_frames(path, start=0, stated_axes=choice.axes)
    return bare_array("NumPy array", frames, frames.dtype, path)


# A bare array in one TIFF file: a stack of frames, or a sinogram.


def read_tiff(path: Path, choice: ArrayChoice) -> Contents:
    frames = tiff_stack(path, choice.axes)
    return bare_array("TIFF stack", frames, frames.dtype, path)


# A bare array in one PNG file: a sinogram, or one frame of a flat or a dark field.


def read_png_image(path: Path, choice: ArrayChoice) -> Contents:
    pixels = read_png(path)
    return bare_array("PNG image", in_memory(pixels, choice.axes), pixels.dtype, path)


# A bare array as a folder of numbered TIFF or PNG files, one a frame.


def read_folder(path: Path, choice: ArrayChoice) -> Contents:
    series = largest_series(path)
    paths = series.all_paths()
    frames = image_files(paths, choice.axes)
    kind = "PNG" if paths[0].suffix.lower() == PNG_SUFFIX else "TIFF"
    contents = bare_array(f"{kind} frames", frames, frames.dtype, *paths)
    contents.notes += series.notes()
    return contents


# A bare array: the dataset that the user names, in any HDF5 file.


def read_hdf5(path: Path, choice: ArrayChoice) -> Contents:
    """It is the last HDF5 format to be tried, so it refuses a file that none has known."""
    if not choice.variable:
        raise InputError("It has neither /exchange nor a detector with `image_key`; name its projections (--variable).")
    with open_hdf5(path) as file:
        dataset = dataset_in(file, choice.variable)
        if dataset is None:
            raise InputError(f"It has no dataset `{choice.variable}`; give the full path of one.")
        frames = frames_of(dataset, choice.axes)
    return bare_array("HDF5 array", frames, frames.dtype, frames.path)


# A bare array in a `.mat` file of any version.

_FORMAT = "MATLAB array"
_NAMES_LISTED = 8  # in a refusal; enough to choose from


def read_matlab(path: Path, choice: ArrayChoice) -> Contents:
    if is_version_73(path):
        return _read_version_73(path, choice)
    shapes = variable_shapes(path)
    name = _chosen_name(shapes, choice.variable)
    array = np.asarray(read_variable(path, name, shapes[name]))
    return bare_array(_FORMAT, in_memory(array, choice.axes), array.dtype, path)


def _read_version_73(path: Path, choice: ArrayChoice) -> Contents:
    with open_hdf5(path) as file:
        shapes = {name: file[name].shape for name in file if dataset_in(file, name) is not None}
        dataset = file[_chosen_name(shapes, choice.variable)]
        return bare_array(_FORMAT, frames_of_variable(dataset, choice.axes), dataset.dtype, path)


def _chosen_name(shapes: Mapping[str, Sequence[int]], variable: str | None) -> str:
    """The variable that is named, or else the only one that could be a scan."""
    # MATLAB gives two axes even to a number or a list, so only axes longer than 1 count.
    candidates = [name for name, shape in shapes.items() if sum(size > 1 for size in shape) >= 2]
    if variable is None and len(candidates) == 1:
        return candidates[0]
    if variable is not None and variable in shapes:
        return variable
    listed = ", ".join(candidates[:_NAMES_LISTED]) or "none"
    remedy = "name one (--variable)." if candidates else "is it the right file?"
    raise InputError(f"Of arrays that could be projections it holds {listed}; {remedy}")
