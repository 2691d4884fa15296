"""Projections as files: jbhc's plain scan file and geometry file, NXtomo, and a scanner's own frames."""

import json
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tifffile
from jaxtyping import UInt

from jbhc._core.frames import Frames
from jbhc._core.geometry import Geometry
from jbhc._core.scan import Scan
from jbhc._util.version import __version__
from jbhc.io import description
from jbhc.io._files.authorship import MANIFEST
from jbhc.io._files.png import PNG_SUFFIX
from jbhc.io._files.text import decoded, simplified
from jbhc.io._readers import plain
from jbhc.io._readers.nexus import DARK, FLAT, PROJECTION


def facts_of(scan: Scan) -> dict[str, Any]:
    """All that `load` needs beside the projections, under the keys that both formats use."""
    geometry = scan.geometry
    facts = {
        "detector_pitch_mm": geometry.detector_pitch,
        "source_to_axis_mm": geometry.source_to_axis,
        "source_to_detector_mm": geometry.source_to_detector,
        "axis_column": geometry.axis_column,
        "mid_row": geometry.mid_row,
        "open_beam_counts": scan.open_beam_counts,
        "tube_kv": scan.tube_kv,
        "tube_filter": scan.tube_filter,
        "corrected_by": scan.corrected_by,
        "angles_deg": geometry.angles_deg,
    }
    return {key: value for key, value in facts.items() if value is not None}


def write_plain(scan: Scan, path: Path) -> None:
    """Write the .npz a few views at a time. It is not compressed, so that it can be read in parts too."""
    facts = {"format_version": plain.FORMAT_VERSION, **facts_of(scan)}
    with zipfile.ZipFile(path, "w") as archive:
        for key, value in facts.items():
            with archive.open(f"{key}.npy", "w") as file:
                np.lib.format.write_array(file, np.asarray(value), allow_pickle=False)
        with archive.open("sinogram.npy", "w", force_zip64=True) as file:
            header = {"descr": "<f4", "fortran_order": False, "shape": scan.geometry.shape}
            np.lib.format.write_array_header_1_0(file, header)
            for _, block in scan.frames.blocks():
                file.write(np.ascontiguousarray(block, "<f4").data.cast("B"))


def write_geometry_file(scan: Scan, path: Path) -> None:
    facts = {"format_version": description.FORMAT_VERSION, "quantity": "attenuation", **facts_of(scan)}
    # Numbers, text and lists of them are spelt in TOML as in JSON.
    lines = [f"{key} = {json.dumps(np.asarray(value).tolist(), ensure_ascii=False)}\n" for key, value in facts.items()]
    path.write_text("".join(lines), encoding="utf-8")


# A scan as an NXtomo file.
#
# It holds transmission in float32, after a dark of zeros and a flat of ones, so that any program's own flat-field
# correction and logarithm give back the log attenuation.

_FIELD_FRAMES = 2  # the dark and the flat, which come before the views
# By these the `nxtomo` library knows an entry, and which of its layouts it has.
_LIBRARY_ATTRIBUTES = {"definition": "NXtomo", "version": 2.1, "NeXus_Coordinate_System": "McStas"}
# A centre of rotation this share of the detector's width from its middle is nearer the edge, which is a half field.
_HALF_FIELD_OFFSET = 0.25


def write_nxtomo(scan: Scan, path: Path) -> None:
    geometry = scan.geometry
    # Through a Python file, so that a full disk raises an ordinary error.
    with path.open("w+b") as handle, h5py.File(handle, "w") as file:
        entry = _add_group(file, "entry", "NXentry")
        instrument = _add_group(entry, "instrument", "NXinstrument")
        sample = _add_group(entry, "sample", "NXsample")
        detector = _add_group(instrument, "detector", "NXdetector")
        source = _add_group(instrument, "source", "NXsource")

        name = scan.name.encode(errors="replace").decode()  # a file's name need not be valid Unicode
        entry["definition"] = "NXtomo"
        entry.attrs.update(_LIBRARY_ATTRIBUTES)
        source["probe"] = "x-ray"
        entry["title"] = name
        sample["name"] = name

        data = _add_frames(detector, scan.frames)
        angles = np.pad(geometry.angles_deg, (_FIELD_FRAMES, 0), "edge")  # NXtomo has one for every frame
        _add_quantity(sample, "rotation_angle", angles, "degree")
        _add_quantity(detector, "x_pixel_size", geometry.detector_pitch, "mm")
        _add_quantity(detector, "y_pixel_size", geometry.detector_pitch, "mm")
        _add_quantity(sample, "x_pixel_size", geometry.axis_pitch, "mm")
        _add_quantity(sample, "y_pixel_size", geometry.axis_pitch, "mm")
        _add_centre_of_rotation(detector, geometry)
        if geometry.source_to_axis and geometry.source_to_detector:  # NeXus measures along the beam from the sample
            _add_quantity(source, "distance", -geometry.source_to_axis, "mm")
            _add_quantity(detector, "distance", geometry.source_to_detector - geometry.source_to_axis, "mm")

        links = {"data": data, "image_key": detector["image_key"], "rotation_angle": sample["rotation_angle"]}
        _add_default_plot(file, entry, links)
        _add_own_facts(entry, scan)


def _add_group(parent: h5py.Group, name: str, nexus_class: str) -> h5py.Group:
    group = parent.create_group(name)
    group.attrs["NX_class"] = nexus_class
    return group


def _add_quantity(parent: h5py.Group, name: str, value: Any, units: str) -> None:
    dataset = parent.create_dataset(name, data=value)
    dataset.attrs["units"] = units


def _add_centre_of_rotation(detector: h5py.Group, geometry: Geometry) -> None:
    """From the detector's middle, as nabu reads it."""
    offset = geometry.axis_column - (geometry.columns - 1) / 2
    detector["x_rotation_axis_pixel_position"] = offset
    detector["half_acquisition"] = abs(offset) > _HALF_FIELD_OFFSET * geometry.columns


def _add_frames(detector: h5py.Group, frames: Frames) -> h5py.Dataset:
    """Add `image_key`, and `data`, which is returned."""
    view_count, rows, columns = frames.shape
    data = detector.create_dataset("data", (_FIELD_FRAMES + view_count, rows, columns), np.float32)
    data[0] = np.zeros((rows, columns), np.float32)
    data[1] = np.ones((rows, columns), np.float32)
    for views, block in frames.blocks():
        first = _FIELD_FRAMES + views[0]
        data[first : first + len(views)] = np.exp(-block)
    keys = np.r_[DARK, FLAT, np.full(view_count, PROJECTION)].astype(np.int32)
    detector["image_key"] = keys
    detector["image_key_control"] = keys  # which the `nxtomo` library reads in its place
    return data


def _add_default_plot(file: h5py.File, entry: h5py.Group, links: dict[str, h5py.Dataset]) -> None:
    """The group of links that a NeXus viewer shows first."""
    plot = _add_group(entry, "data", "NXdata")
    plot.attrs["signal"] = "data"
    entry.attrs["default"] = "data"
    file.attrs["default"] = "entry"
    for name, dataset in links.items():
        plot[name] = dataset
        dataset.attrs["target"] = dataset.name


def _add_own_facts(entry: h5py.Group, scan: Scan) -> None:
    """What NXtomo has no field for."""
    group = _add_group(entry, "jbhc", "NXcollection")
    facts = {
        "axis_column": scan.geometry.axis_column,
        "mid_row": scan.geometry.mid_row,
        "open_beam_counts": scan.open_beam_counts,
        "tube_kv": scan.tube_kv,
        "tube_filter": scan.tube_filter,
        "corrected_by": scan.corrected_by,
        "version": __version__,
    }
    for key, value in facts.items():
        if value is not None:
            group[key] = value


# Corrected projections as a scanner wrote its own, for its software to reconstruct.

# Zero has no logarithm, and the greatest 16-bit count would be read as saturated.
_LEAST_COUNT = 1
_GREATEST_COUNT = 2**16 - 2

_SETTING = re.compile(r"(?P<key>[^\r\n=]*)=(?P<value>[^\r\n]*)")


def write_scanner_frames(scan: Scan, folder: Path) -> list[str]:
    """Write 16-bit counts under the scanner's names and air level, with a copy of its settings. Returns warnings."""
    scanner = scan.origin.scanner
    assert scanner is not None
    folder.mkdir()
    manifest = {
        "format_version": 1,
        "corrected_by": scan.corrected_by,
        "files": [scanner.settings.name, *(path.name for path in scanner.copied), *scanner.names],
    }
    (folder / MANIFEST).write_text(json.dumps(manifest), encoding="utf-8")
    (folder / scanner.settings.name).write_bytes(_edited_settings(scanner.settings, scanner.changes))
    for path in scanner.copied:
        (folder / path.name).write_bytes(path.read_bytes())

    view_count = scan.geometry.views
    too_dark = 0
    for views, block in scan.frames.blocks():
        counts = np.rint(scanner.air * np.exp(-block))
        too_dark += int(np.count_nonzero(counts < _LEAST_COUNT))
        frames = np.clip(counts, _LEAST_COUNT, _GREATEST_COUNT).astype(np.uint16)
        for view, frame in zip(views, frames, strict=True):
            for name in scanner.names[view::view_count]:  # the first view is also the closing frame, if there is one
                _write_frame(folder / name, frame)
    if too_dark:
        return [f"{too_dark} corrected rays are too dark for 16 bits, and read 1 in the frames."]
    return []


def _write_frame(path: Path, frame: UInt[np.ndarray, "row column"]) -> None:
    if path.suffix.lower() == PNG_SUFFIX:
        write_png(path, frame)
    else:
        tifffile.imwrite(path, frame, metadata=None)


def _edited_settings(path: Path, changes: Mapping[str, str]) -> bytes:
    """The file with other values for some keys, wherever they stand, and every other byte as it was."""
    text, encoding = decoded(path)
    new_values = {simplified(key): value for key, value in changes.items()}

    def edited(setting: re.Match[str]) -> str:
        key = setting["key"]
        value = new_values.get(simplified(key), setting["value"])
        return f"{key}={value}"

    return _SETTING.sub(edited, text).encode(encoding)


def write_png(path: Path, frame: UInt[np.ndarray, "row column"]) -> None:
    import imagecodecs

    path.write_bytes(imagecodecs.png_encode(frame))
