"""Scans of the Helsinki Tomography Challenge: a MATLAB struct with a `sinogram` of log attenuation and `parameters`."""

from collections.abc import Container
from pathlib import Path
from typing import Any

from jbhc._core.frames import Frames
from jbhc._util.errors import InputError
from jbhc.io._files.contents import ArrayChoice, Contents, stated_tube
from jbhc.io._files.hdf5 import dataset_in, numbers, open_hdf5
from jbhc.io._files.matlab import frames_of_variable, is_version_73, read_variable, variable_shapes
from jbhc.io._files.stored import Fields, in_memory

_STRUCT_NAMES = ("CtDataFull", "CtDataLimited")
# The parameter that holds each fact.
_PARAMETERS = {
    "detector_pitch_mm": "pixelSizePost",
    "source_to_axis_mm": "distanceSourceOrigin",
    "source_to_detector_mm": "distanceSourceDetector",
}


def read(path: Path, choice: ArrayChoice) -> Contents | None:
    """None if the file has no such struct, or if the user names another variable."""
    if is_version_73(path):
        return _read_version_73(path, choice)
    shapes = variable_shapes(path)
    struct_name = _struct_name(shapes, choice)
    if struct_name is None:
        return None

    struct = read_variable(path, struct_name, shapes[struct_name])
    fields = Fields(struct if isinstance(struct, dict) else {})
    frames = in_memory(fields.array("sinogram"), choice.axes)
    parameters = fields.values.get("parameters")
    if not isinstance(parameters, dict):
        raise InputError("Its struct has no `parameters`, so it is not a Helsinki scan.")
    return _contents(path, frames, Fields(parameters))


def _struct_name(variables: Container[str], choice: ArrayChoice) -> str | None:
    """The struct that the user names, or else the first that the file has."""
    names = [name for name in _STRUCT_NAMES if name in variables]
    if choice.variable:
        names = [name for name in names if name == choice.variable]
    return names[0] if names else None


def _read_version_73(path: Path, choice: ArrayChoice) -> Contents | None:
    with open_hdf5(path) as file:
        struct_name = _struct_name(file, choice)
        if struct_name is None:
            return None
        struct = file[struct_name]

        parameters = {}
        for name in ("angles", *_PARAMETERS.values()):
            dataset = dataset_in(struct, f"parameters/{name}")
            if dataset is not None:
                parameters[name] = numbers(dataset)

        sinogram = dataset_in(struct, "sinogram")
        if sinogram is None:
            raise InputError("Its struct has no `sinogram`, so it is not a Helsinki scan.")
        return _contents(path, frames_of_variable(sinogram, choice.axes), Fields(parameters))


def _contents(path: Path, frames: Frames, parameters: Fields) -> Contents:
    facts: dict[str, Any] = {key: parameters.number(name) for key, name in _PARAMETERS.items()}
    facts["angles_deg"] = parameters.array("angles")
    facts["quantity"] = "attenuation"
    material, thickness = (parameters.values.get(name) for name in ("xRayFilter", "xRayFilterThickness"))
    filter = f"{material} {thickness} mm" if isinstance(material, str) and thickness else material
    facts |= stated_tube(parameters.values.get("voltage"), filter)
    return Contents("Helsinki", frames.shape, frames, facts, files=(path,))
