"""Data Exchange: HDF5 with `data`, `data_white`, `data_dark` and `theta` under `/exchange`. The beam is parallel."""

from pathlib import Path

import h5py

from jbhc._core.frames import Frames
from jbhc._util.arrays import Frame
from jbhc._util.errors import InputError
from jbhc.io._files.contents import ArrayChoice, Contents, saturation_of
from jbhc.io._files.hdf5 import TO_DEGREES, as_text, dataset_in, frames_of, length_mm, numbers, open_hdf5

_AXIS_NAMES = {"theta": "view", "y": "row", "x": "column"}
_PITCH = "measurement/instrument/detector/actual_pixel_size_x"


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

        notes: list[str] = []
        facts: dict[str, object] = {
            "flat": _field(file, "exchange/data_white"),
            "dark": _field(file, "exchange/data_dark"),
        }
        theta = dataset_in(file, "exchange/theta")
        if theta is not None:
            facts["angles_deg"] = numbers(theta, TO_DEGREES)
        facts["detector_pitch_mm"] = length_mm(file, _PITCH, notes)

    return Contents(
        "Data Exchange",
        frames.shape,
        frames,
        facts,
        files=(frames.path,),
        notes=notes,
        saturation=saturation_of(frames.dtype),
        needs_pitch=False,
    )


def _own_axes(data: h5py.Dataset) -> list[str] | None:
    """The order in its `axes` attribute, such as "theta:y:x"; None unless every name there is known."""
    names = as_text(data.attrs.get("axes", "")).split(":")
    if all(name in _AXIS_NAMES for name in names):
        return [_AXIS_NAMES[name] for name in names]
    return None


def _field(file: h5py.File, name: str) -> Frames | Frame | None:
    """The frames of a flat or a dark field, if there are any."""
    dataset = dataset_in(file, name)
    if dataset is None or not dataset.size:
        return None
    if dataset.ndim == 2:  # one frame, whose rows are read as the views of a sinogram
        return frames_of(dataset).gather()[:, 0]
    return frames_of(dataset)
