"""Data Exchange: HDF5 with `data`, `data_white`, `data_dark` and `theta` under `/exchange`. The beam is parallel."""

from pathlib import Path

import h5py
import numpy as np

from jbhc._core.frames import Frames
from jbhc._util.arrays import Frame
from jbhc._util.errors import InputError
from jbhc.io._files.contents import ArrayChoice, Contents, saturation_of
from jbhc.io._files.hdf5 import (
    TO_DEGREES,
    as_text,
    dataset_in,
    frames_of,
    length_mm,
    member,
    numbers,
    open_hdf5,
    tube_facts,
)

_AXIS_NAMES = {"theta": "view", "y": "row", "x": "column"}
# Where the pixel size at the sample may be, best first, and its unit if it states none.
_PITCHES = {
    "measurement/instrument/detector/actual_pixel_size_x": None,
    "measurement/instrument/detection_system/objective/resolution": "um",
    "measurement/instrument/objective/resolution": "um",
}
# The camera's own pixel size, which says nothing of the optics before it.
_CAMERA_PIXELS = ("measurement/instrument/detector/pixel_size", "measurement/instrument/detector/pixel_size_x")
# Two pixel sizes agree if they differ by less than this share. It is chosen to pass three rounded digits.
_PITCH_TOLERANCE = 0.01


def read(path: Path, choice: ArrayChoice) -> Contents | None:
    """None if the file has no `/exchange`, or if the user names a dataset."""
    if choice.variable:
        return None
    with open_hdf5(path) as file:
        if "exchange" not in file:
            return None
        data = dataset_in(file, "exchange/data")
        if data is None:
            raise InputError("Its /exchange/data is missing or a broken link; restore the file that it leads to.")
        frames = frames_of(data, choice.axes or _own_axes(data))

        warnings: list[str] = []
        facts: dict[str, object] = {
            "flat": _field(file, "exchange/data_white", _level(file, "flat", warnings), warnings),
            "dark": _field(file, "exchange/data_dark", _level(file, "dark", warnings), warnings),
        }
        theta = dataset_in(file, "exchange/theta")
        if theta is not None:
            facts["angles_deg"] = numbers(theta, TO_DEGREES)
        facts["detector_pitch_mm"] = _pitch_mm(file, warnings)
        facts |= tube_facts(member(file, "measurement/instrument"))

    return Contents(
        "Data Exchange",
        frames.shape,
        frames,
        facts,
        files=(frames.path,),
        warnings=warnings,
        saturation=saturation_of(frames.dtype),
        needs_pitch=False,
    )


def _own_axes(data: h5py.Dataset) -> list[str] | None:
    """The order in its `axes` attribute, such as "theta:y:x"; None unless every name there is known."""
    names = as_text(data.attrs.get("axes", "")).split(":")
    names = [name.removesuffix("_white").removesuffix("_dark") for name in names]
    if all(name in _AXIS_NAMES for name in names):
        return [_AXIS_NAMES[name] for name in names]
    return None


def _field(file: h5py.File, name: str, level: float | None, warnings: list[str]) -> Frames | Frame | float | None:
    """The frames of a flat or a dark field; or else the `level` that stands for them."""
    dataset = dataset_in(file, name)
    if dataset is None and file.get(name, getlink=True) is not None:
        warnings.append(f"`/{name}` is a broken link, so its frames are not used; restore the file that it leads to.")
    if dataset is None or not dataset.size:
        return level
    if dataset.size == 1:
        return float(numbers(dataset)[0]) or level

    if dataset.ndim == 2:  # one frame, whose rows are read as the views of a sinogram
        frame = frames_of(dataset).gather()[:, 0]
        return frame if level is None or frame.any() else level
    frames = frames_of(dataset, _own_axes(dataset))
    are_placeholders = level is not None and not any(block.any() for _, block in frames.blocks())
    return level if are_placeholders else frames


def _level(file: h5py.File, kind: str, warnings: list[str]) -> float | None:
    """The one value of the "flat" or the "dark" field. Files that have frames instead leave it at zero."""
    name = f"{kind}_field_value"
    dataset = dataset_in(file, f"process/acquisition/{kind}_fields/{name}", f"measurement/instrument/detector/{name}")
    if dataset is None:
        return None
    try:
        level = float(np.mean(numbers(dataset)))
    except InputError as error:
        warnings.append(f"The {kind} level is not used. {error}")
        return None
    return level if 0 < level < np.inf else None


def _pitch_mm(file: h5py.File, warnings: list[str]) -> float | None:
    lengths = {name: length_mm(file, name, warnings, unit) for name, unit in _PITCHES.items()}
    stated = {name: length for name, length in lengths.items() if length}
    if not stated:
        if (camera_pixel := dataset_in(file, *_CAMERA_PIXELS)) is not None:
            warnings.append(f"`{camera_pixel.name}` is not used, since optics may lie between sample and camera.")
        return None

    pitch = next(iter(stated.values()))
    for name, length in stated.items():
        if abs(length / pitch - 1) > _PITCH_TOLERANCE:
            warnings.append(f"`/{name}` is {length:g} mm and is not used; the file also states {pitch:g} mm.")
    return pitch
