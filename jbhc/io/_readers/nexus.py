"""NeXus files of tomography, in the manner of NXtomo."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jbhc._core.frames import of_views
from jbhc._core.scan import Scan
from jbhc._util.errors import InputError
from jbhc._util.version import __version__
from jbhc.io._files.hdf5 import DEGREES, as_text, dataset_in, frames_of, length, member, numbers
from jbhc.io._readers.reading import Reading, saturation_of

_PROJECTION, _FLAT, _DARK = 0, 1, 2
_PARALLEL = 2e-3  # the detector's width over its distance from the source, below which the beam is parallel
_OWN = ("axis_column", "mid_row", "open_beam_counts")


def _groups(group: Any) -> Iterator[h5py.Group]:
    names = group if isinstance(group, h5py.Group) else ()
    return (found for name in names if isinstance(found := member(group, name), h5py.Group))


def _detectors(file: h5py.File) -> Iterator[tuple[h5py.Group, h5py.Group]]:
    """Each entry or sub-entry with a detector that has image keys, whatever either is called."""
    for top in _groups(file):
        entries = [entry for entry in _groups(top) if member(entry, "instrument") is not None]
        for entry in (*entries, top):
            groups = _groups(member(entry, "instrument"))
            if found := [(entry, detector) for detector in groups if dataset_in(detector, "image_key") is not None]:
                yield from found
                break


def _angles(entry: h5py.Group, count: int, notes: list[str]) -> np.ndarray | None:
    """NXtomo's own field, or else a list of as many angles beside the frames."""
    if (dataset := dataset_in(entry, "sample/rotation_angle", "data/rotation_angle")) is None:
        for group in sorted(_groups(entry), key=lambda group: dataset_in(group, "data") is None):
            names = [name for name in group if any(word in name.lower() for word in ("theta", "rot", "angle"))]
            lists = (found for name in sorted(names, key=len) if (found := dataset_in(group, name)) is not None)
            if (dataset := next((found for found in lists if found.shape == (count,)), None)) is not None:
                name = next(name for name in names if member(group, name) == dataset)
                notes.append(f"It has no sample/rotation_angle, so the angles are those of {group.name}/{name}.")
                break
        else:
            return None
    if "units" not in dataset.attrs:
        notes.append("The angles have no unit, and are taken as degrees.")
    return numbers(dataset, DEGREES)


def _distances(entry: h5py.Group, detector: h5py.Group, columns: int, notes: list[str]) -> dict[str, Any]:
    pitch, tall = (length(detector, f"{axis}_pixel_size", notes) for axis in "xy")
    if pitch and tall and abs(tall / pitch - 1) > 1e-3:
        raise InputError("Its detector's pixels are not square, which jbhc needs; resample the frames.")
    near, behind = length(entry, "instrument/source/distance", notes), length(detector, "distance", notes) or 0.0
    if not (near and pitch):
        return {"detector_pitch_mm": pitch}
    if columns * pitch / (near + behind) < _PARALLEL:
        notes.append(f"The source is {near / 1000:.3g} m away, so far that the pitch is only scaled back to the axis.")
        return {"detector_pitch_mm": pitch * near / (near + behind)}
    return {"detector_pitch_mm": pitch, "source_to_axis_mm": near, "source_to_detector_mm": near + behind}


def read_nexus(file: h5py.File, axes: Sequence[str] | None) -> Reading | None:
    """None if the file has no detector with image keys."""
    if not (found := list(_detectors(file))):
        return None
    whole = [pair for pair in found if dataset_in(pair[1], "data") is not None]
    entry, detector = (whole or found)[0]
    if (data := dataset_in(detector, "data")) is None:
        target = getattr(detector.get("data", getlink=True), "filename", "the file that holds the frames")
        raise InputError(f"Its {detector.name}/data is missing or a broken link; put {target} in place beside it.")
    stack, keys = frames_of(data, axes), numbers(detector["image_key"])
    notes = [f"It holds {len(whole)} scans, of which {detector.name} is read."] if len(whole) > 1 else []
    if len(keys) != stack.shape[0] or not np.any(keys == _PROJECTION):
        raise InputError(
            f"It has {stack.shape[0]} frames and {len(keys)} image keys, of which {np.sum(keys == _PROJECTION)} are "
            "projections; was the scan cut short?"
        )
    if (control := dataset_in(detector, "image_key_control")) is not None and control.size == len(keys):
        keys[numbers(control) == -1] = -1  # frames for alignment
    views, flats, darks = (np.flatnonzero(keys == key) for key in (_PROJECTION, _FLAT, _DARK))
    facts = _distances(entry, detector, stack.shape[2], notes)
    facts |= {name: of_views(stack, at) for name, at in (("flat", flats), ("dark", darks)) if at.size}
    if (angles := _angles(entry, len(keys), notes)) is not None:
        facts["angles_deg"] = angles[views] if len(angles) == len(keys) else angles
    if (method := dataset_in(entry, "jbhc/corrected_by")) is not None:
        facts["corrected_by"] = as_text(method[()])
    facts |= {key: numbers(own)[0] for key in _OWN if (own := dataset_in(entry, f"jbhc/{key}")) is not None}
    if invalid := len(keys) - len(views) - len(flats) - len(darks):
        notes.append(f"{invalid} frames are marked as invalid or for alignment, and were left out.")
    frames = of_views(stack, views)
    return Reading("NeXus", frames.shape, frames, facts, (stack.path,), notes, saturation=saturation_of(data.dtype))


def write_nexus(scan: Scan, path: Path) -> None:
    """Transmission in float32, after a dark of zeros and a flat of ones, so that any reader's own steps hold."""
    geometry, (views, rows, columns) = scan.geometry, scan.frames.shape

    def group(parent: h5py.Group, name: str, kind: str) -> h5py.Group:
        made = parent.create_group(name)
        made.attrs["NX_class"] = kind
        return made

    def put(parent: h5py.Group, name: str, value: Any, units: str) -> None:
        parent.create_dataset(name, data=value).attrs["units"] = units

    # Through a Python file, so that a full disk raises an ordinary error.
    with path.open("w+b") as handle, h5py.File(handle, "w") as file:
        entry = group(file, "entry", "NXentry")
        instrument, sample = group(entry, "instrument", "NXinstrument"), group(entry, "sample", "NXsample")
        detector, source = group(instrument, "detector", "NXdetector"), group(instrument, "source", "NXsource")
        entry["definition"], source["probe"] = "NXtomo", "x-ray"
        entry["title"] = sample["name"] = scan.name.encode(errors="replace").decode()
        data = detector.create_dataset("data", (views + 2, rows, columns), np.float32)
        data[0], data[1] = np.zeros((rows, columns), np.float32), np.ones((rows, columns), np.float32)
        for these, block in scan.frames.blocks():
            data[these[0] + 2 : these[-1] + 3] = np.exp(-block)
        detector["image_key"] = np.r_[_DARK, _FLAT, np.full(views, _PROJECTION)].astype(np.int32)
        put(sample, "rotation_angle", np.pad(geometry.angles_deg, (2, 0), "edge"), "degree")
        for axis in "xy":
            put(detector, f"{axis}_pixel_size", geometry.detector_pitch, "mm")
        if geometry.source_to_axis and geometry.source_to_detector:
            put(source, "distance", -geometry.source_to_axis, "mm")
            put(detector, "distance", geometry.source_to_detector - geometry.source_to_axis, "mm")
        shown = group(entry, "data", "NXdata")
        shown.attrs["signal"], entry.attrs["default"], file.attrs["default"] = "data", "data", "entry"
        for item in (data, detector["image_key"], sample["rotation_angle"]):
            shown[item.name.rsplit("/", 1)[1]], item.attrs["target"] = item, item.name
        own = group(entry, "jbhc", "NXcollection")
        values = (geometry.axis_column, geometry.mid_row, scan.open_beam_counts, scan.corrected_by, __version__)
        for key, value in zip((*_OWN, "corrected_by", "version"), values, strict=True):
            if value is not None:
                own[key] = value
