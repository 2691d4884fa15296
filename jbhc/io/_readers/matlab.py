"""MATLAB files, version 7.3 included: scans of the Helsinki Tomography Challenge, and bare arrays."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import loadmat, whosmat

from jbhc._core.frames import Frames
from jbhc._util.errors import InputError
from jbhc._util.limits import check_fits
from jbhc.io._files.fields import Fields
from jbhc.io._files.hdf5 import dataset_in, frames_of, member, numbers
from jbhc.io._files.stored import axes_of, held
from jbhc.io._readers.reading import Reading, saturation_of

_STRUCTS = ("CtDataFull", "CtDataLimited")
_PARAMETERS = {
    "detector_pitch_mm": "pixelSizePost",
    "source_to_axis_mm": "distanceSourceOrigin",
    "source_to_detector_mm": "distanceSourceDetector",
}


def chosen_array(shapes: Mapping[str, Sequence[int]], variable: str | None) -> str:
    """The variable that is named, or else the only one that could be a scan."""
    arrays = [name for name, shape in shapes.items() if sum(size > 1 for size in shape) >= 2]
    if variable in shapes or (variable is None and len(arrays) == 1):
        return variable or arrays[0]
    raise InputError(
        f"Of arrays that could be projections it holds {', '.join(arrays[:8]) or 'none'}; "
        + ("name one (--variable)." if arrays else "is it the right file?")
    )


def _helsinki(path: Path, frames: Frames, parameters: Any) -> Reading:
    if not isinstance(parameters, dict):
        raise InputError("Its struct has no `parameters`, so it is not a Helsinki scan.")
    fields = Fields(parameters)
    facts: dict[str, Any] = {key: fields.number(name) for key, name in _PARAMETERS.items()}
    facts |= {"angles_deg": fields.array("angles"), "quantity": "attenuation"}
    return Reading("Helsinki", frames.shape, frames, facts, (path,))


def _from_hdf5(dataset: Any, axes: Sequence[str] | None) -> Frames:
    """MATLAB stores its axes in reverse."""
    if not isinstance(dataset, h5py.Dataset):
        raise InputError("Its struct has no `sinogram`, so it is not a Helsinki scan.")
    return frames_of(dataset, axes_of(dataset.shape[::-1], dataset.dtype, axes)[::-1])


def _version_73(path: Path, axes: Sequence[str] | None, variable: str | None) -> Reading:
    with h5py.File(path, "r", locking=False) as file:
        if not variable and (struct := next((file[name] for name in _STRUCTS if name in file), None)) is not None:
            names = ("angles", *_PARAMETERS.values())
            found = {name: dataset_in(struct, f"parameters/{name}") for name in names}
            parameters = {name: numbers(dataset) for name, dataset in found.items() if dataset is not None}
            return _helsinki(path, _from_hdf5(member(struct, "sinogram"), axes), parameters)
        shapes = {name: dataset.shape for name in file if (dataset := dataset_in(file, name)) is not None}
        dataset = file[chosen_array(shapes, variable)]
        frames = _from_hdf5(dataset, axes)
        return Reading("MATLAB array", frames.shape, frames, {}, (path,), saturation=saturation_of(dataset.dtype))


def read_matlab(path: Path, axes: Sequence[str] | None, variable: str | None) -> Reading:
    if h5py.is_hdf5(path):
        return _version_73(path, axes, variable)
    with path.open("rb") as file:
        shapes = {name: shape for name, shape, _ in whosmat(file)}
        name = variable or next((name for name in _STRUCTS if name in shapes), None)
        name = name if name in _STRUCTS and name in shapes else chosen_array(shapes, variable)
        check_fits(f"`{name}`", shapes[name], "save it with -v7.3, which is read in parts", itemsize=8)
        value = loadmat(file, simplify_cells=True, variable_names=[name])[name]
    if name in _STRUCTS:
        value = value if isinstance(value, dict) else {}
        return _helsinki(path, held(Fields(value).array("sinogram"), axes), value.get("parameters"))
    frames = held(np.asarray(value), axes)
    return Reading("MATLAB array", frames.shape, frames, {}, (path,), saturation=saturation_of(value.dtype))
