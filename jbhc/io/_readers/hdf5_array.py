"""A bare array: the dataset that the user names, in any HDF5 file."""

from pathlib import Path

from jbhc._util.errors import InputError
from jbhc.io._files.contents import ArrayChoice, Contents, bare_array
from jbhc.io._files.hdf5 import dataset_in, frames_of, open_hdf5


def read(path: Path, choice: ArrayChoice) -> Contents:
    """It is the last HDF5 format to be tried, so it refuses a file that none has known."""
    if not choice.variable:
        raise InputError("It has neither /exchange nor a detector with `image_key`; name its projections (--variable).")
    with open_hdf5(path) as file:
        dataset = dataset_in(file, choice.variable)
        if dataset is None:
            raise InputError(f"It has no dataset `{choice.variable}`; give the full path of one.")
        frames = frames_of(dataset, choice.axes)
    return bare_array("HDF5 array", frames, frames.dtype, frames.path)
