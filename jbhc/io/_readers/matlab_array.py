"""A bare array in a `.mat` file of any version."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from jbhc._util.errors import InputError
from jbhc.io._files.contents import ArrayChoice, Contents, bare_array
from jbhc.io._files.hdf5 import dataset_in, open_hdf5
from jbhc.io._files.matlab import frames_of_variable, is_version_73, read_variable, variable_shapes
from jbhc.io._files.stored import in_memory

_FORMAT = "MATLAB array"
_NAMES_LISTED = 8  # in a refusal; enough to choose from


def read(path: Path, choice: ArrayChoice) -> Contents:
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
