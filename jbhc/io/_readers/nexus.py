"""NeXus files of tomography, in the manner of NXtomo.

One dataset holds the projections, flats and darks, and `image_key` says which each frame is. Real files stray from
the standard's names, so the entry, the detector and the angles are searched for.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from jbhc._core.frames import of_views
from jbhc._util.arrays import NumpyVector
from jbhc._util.errors import InputError
from jbhc.io._files.contents import ArrayChoice, Contents, saturation_of
from jbhc.io._files.hdf5 import (
    TO_DEGREES,
    as_text,
    dataset_in,
    frames_of,
    is_true,
    length_mm,
    member,
    numbers,
    open_hdf5,
    tube_facts,
)
from jbhc.io._files.nexus_motion import detector_flips, sample_shifts
from jbhc.io._files.scanner import check_square_pixels

# The values of NXtomo's `image_key`, and the one that `image_key_control` adds.
PROJECTION = 0
FLAT = 1
DARK = 2
_ALIGNMENT = -1

# What jbhc writes in a group of its own, since NXtomo has no field for it.
_OWN_NUMBERS = ("axis_column", "mid_row", "open_beam_counts", "tube_kv")
_WORDS_FOR_ANGLE = ("theta", "rot", "angle")
# The detector's width over its distance from the source, below which the beam is taken as parallel. It is chosen:
# no ray is then more than a milliradian from the central one.
_PARALLEL_FAN_ANGLE = 2e-3


class _Scan(NamedTuple):
    """The groups of one scan in the file."""

    entry: h5py.Group
    detector: h5py.Group


class _Beam(NamedTuple):
    """Lengths in mm. The distances are None for a parallel beam, and the pitch is None if it is not stated."""

    detector_pitch: float | None
    source_to_axis: float | None = None
    source_to_detector: float | None = None

    @property
    def axis_pitch(self) -> float | None:
        if self.detector_pitch and self.source_to_axis and self.source_to_detector:
            return self.detector_pitch * self.source_to_axis / self.source_to_detector
        return self.detector_pitch

    def facts(self) -> dict[str, Any]:
        return {f"{name}_mm": length for name, length in self._asdict().items()}


def read(path: Path, choice: ArrayChoice) -> Contents | None:
    """None if the file has no detector with image keys, or if the user names a dataset."""
    if choice.variable:
        return None
    with open_hdf5(path) as file:
        scans = [scan for top in _subgroups(file) for scan in _scans_under(top)]
        if not scans:
            return None
        with_data = [scan for scan in scans if dataset_in(scan.detector, "data") is not None]
        scan = (with_data or scans)[0]
        notes = []
        if len(with_data) > 1:
            notes.append(f"It holds {len(with_data)} scans, of which {scan.detector.name} is read.")
        return _contents(scan, choice, notes)


def _subgroups(group: Any) -> Iterator[h5py.Group]:
    """There are none in what is not a group."""
    if isinstance(group, h5py.Group):
        for name in group:
            found = member(group, name)
            if isinstance(found, h5py.Group):
                yield found


def _scans_under(top: h5py.Group) -> list[_Scan]:
    """Each detector with image keys in the first sub-entry that has any, or else in the entry itself."""
    for entry in (*_subgroups(top), top):
        devices = _subgroups(member(entry, "instrument"))
        detectors = [device for device in devices if dataset_in(device, "image_key") is not None]
        if detectors:
            return [_Scan(entry, detector) for detector in detectors]
    return []


def _contents(scan: _Scan, choice: ArrayChoice, notes: list[str]) -> Contents:
    stack = frames_of(_data(scan.detector), choice.axes)
    frame_count, _, columns = stack.shape
    keys = _image_keys(scan.detector, frame_count)
    views = np.flatnonzero(keys == PROJECTION)
    flats = np.flatnonzero(keys == FLAT)
    darks = np.flatnonzero(keys == DARK)

    warnings: list[str] = []
    beam = _beam(scan, columns, notes, warnings)
    facts = beam.facts() | tube_facts(member(scan.entry, "instrument"))
    if flats.size:
        facts["flat"] = of_views(stack, flats)
    if darks.size:
        facts["dark"] = of_views(stack, darks)
    angles = _angles_deg(scan.entry, frame_count, notes)
    if angles is not None:  # there is one for each frame, or else one for each view
        facts["angles_deg"] = angles[views] if len(angles) == frame_count else angles
    own_facts = _own_facts(scan.entry)
    facts["axis_column"] = _axis_hint(scan.detector, columns, warnings)
    facts |= own_facts

    flips = detector_flips(scan.entry, scan.detector, warnings)
    for direction, is_flipped in zip(("left to right", "top to bottom"), flips[:2], strict=True):
        if is_flipped:
            notes.append(f"The frames are stored flipped {direction}, and are flipped back.")
    is_cone = beam.source_to_axis is not None
    shifts = sample_shifts(scan.entry, views, frame_count, beam.axis_pitch, is_cone, warnings)
    if shifts:
        notes.append(f"The frames are moved by up to {np.abs(shifts).max():.3g} pixels, as the sample was.")
    is_half_field = _is_half_field(scan.detector)
    if is_half_field:
        notes.append("The file marks a half field: the centre of rotation is near the detector's edge.")

    left_out = frame_count - len(views) - len(flats) - len(darks)
    if left_out:
        notes.append(f"{left_out} frames are marked as invalid or for alignment, and were left out.")
    frames = of_views(stack, views)
    return Contents(
        "NeXus",
        frames.shape,
        frames,
        facts,
        files=(stack.path,),
        notes=notes,
        saturation=saturation_of(stack.dtype),
        warnings=warnings,
        signs_known="axis_column" in own_facts,
        needs_pitch=False,
        shifts=shifts,
        flips=flips,
        is_offset=is_half_field and facts["axis_column"] is None,
        flat_times=np.searchsorted(views, flats).astype(float) if flats.size else None,
    )


def _data(detector: h5py.Group) -> h5py.Dataset:
    data = dataset_in(detector, "data")
    if data is None:
        link = detector.get("data", getlink=True)
        target = getattr(link, "filename", "the file that holds the frames")
        raise InputError(f"Its {detector.name}/data is missing or a broken link; put {target} in place beside it.")
    return data


def _image_keys(detector: h5py.Group, frame_count: int) -> NumpyVector:
    """What each frame is."""
    keys = numbers(detector["image_key"])
    projections = np.sum(keys == PROJECTION)
    if len(keys) != frame_count or not projections:
        raise InputError(
            f"It has {frame_count} frames and {len(keys)} image keys, of which {projections} are "
            "projections; was the scan cut short?"
        )
    control = dataset_in(detector, "image_key_control")
    if control is not None and control.size == frame_count:
        keys[numbers(control) == _ALIGNMENT] = _ALIGNMENT
    return keys


def _pixel_size(group: Any, warnings: list[str]) -> float | None:
    """Of the detector, or of the sample."""
    if not isinstance(group, h5py.Group):
        return None
    width = length_mm(group, "x_pixel_size", warnings)
    height = length_mm(group, "y_pixel_size", warnings)
    if width and height:
        check_square_pixels(width, height)
    return width or height


def _beam(scan: _Scan, columns: int, notes: list[str], warnings: list[str]) -> _Beam:
    """NeXus measures both distances from the sample. A pixel size there is the true scale, whatever the optics."""
    pitch = _pixel_size(scan.detector, warnings)
    at_sample = _pixel_size(member(scan.entry, "sample"), warnings)
    source_to_axis = length_mm(scan.entry, "instrument/source/distance", warnings)
    axis_to_detector = (source_to_axis and length_mm(scan.detector, "distance", warnings)) or 0.0
    magnification = 1 + axis_to_detector / source_to_axis if source_to_axis else 1.0
    if at_sample and not (pitch and math.isclose(pitch, at_sample * magnification)):
        notes.append(f"The scale is that of the pixel size at the sample, {at_sample:.6g} mm, and not the detector's.")
        pitch = at_sample * magnification
    if source_to_axis is None:
        return _Beam(pitch)
    if pitch is None:
        warnings.append("The source's distance is not used, since the file states no pixel size; state both.")
        return _Beam(None)

    source_to_detector = source_to_axis + axis_to_detector
    if columns * pitch / source_to_detector < _PARALLEL_FAN_ANGLE:
        metres = source_to_axis / 1000
        notes.append(f"The source is {metres:.3g} m away, so far that the pitch is only scaled back to the axis.")
        return _Beam(pitch / magnification)
    return _Beam(pitch, source_to_axis, source_to_detector)


def _is_half_field(detector: h5py.Group) -> bool:
    field = dataset_in(detector, "field_of_view")
    is_named_half = field is not None and field.size == 1 and as_text(field[()]).lower() == "half"
    return is_named_half or is_true(detector, "half_acquisition")


def _axis_hint(detector: h5py.Group, columns: int, warnings: list[str]) -> float | None:
    """The column of the centre of rotation, as the motors estimate it.

    nabu counts it from the detector's middle and `nxtomo` documents it from the edge; of those that fit, the one
    nearer the middle is taken, or in a half field the one nearer an edge.
    """
    dataset = dataset_in(detector, "x_rotation_axis_pixel_position", "estimated_cor_from_motor")
    if dataset is None:
        return None
    position = float(numbers(dataset)[0])
    middle = (columns - 1) / 2
    if fitting := [column for column in (middle + position, position) if 0 <= column <= columns - 1]:
        is_edge_wanted = _is_half_field(detector) and position != 0
        return (max if is_edge_wanted else min)(fitting, key=lambda column: abs(column - middle))
    warnings.append(f"`{dataset.name}` is {position:g}, off the detector, and is not used.")
    return None


def _angles_deg(entry: h5py.Group, frame_count: int, notes: list[str]) -> NumpyVector | None:
    dataset = dataset_in(entry, "sample/rotation_angle", "data/rotation_angle")
    if dataset is None:
        dataset = _other_list_of_angles(entry, frame_count, notes)
    if dataset is None:
        return None
    if "units" not in dataset.attrs:
        notes.append("The angles have no unit, and are taken as degrees.")
    return numbers(dataset, TO_DEGREES)


def _other_list_of_angles(entry: h5py.Group, frame_count: int, notes: list[str]) -> h5py.Dataset | None:
    """A list that is named like an angle and has one value a frame. Groups with `data`, and short names, come first."""
    for group in sorted(_subgroups(entry), key=lambda group: dataset_in(group, "data") is None):
        names = [name for name in group if any(word in name.lower() for word in _WORDS_FOR_ANGLE)]
        for name in sorted(names, key=len):
            dataset = dataset_in(group, name)
            if dataset is not None and dataset.shape == (frame_count,):
                # Several names may be links to the one dataset.
                first_name = next(other for other in names if member(group, other) == dataset)
                notes.append(f"It has no sample/rotation_angle, so the angles are those of {group.name}/{first_name}.")
                return dataset
    return None


def _own_facts(entry: h5py.Group) -> dict[str, Any]:
    facts: dict[str, Any] = {}
    for key in ("corrected_by", "tube_filter"):
        if (text := dataset_in(entry, f"jbhc/{key}")) is not None:
            facts[key] = as_text(text[()])
    for key in _OWN_NUMBERS:
        dataset = dataset_in(entry, f"jbhc/{key}")
        if dataset is not None:
            facts[key] = numbers(dataset)[0]
    return facts
