"""The plain scan file (.npz)."""

import math
import struct
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jbhc._core.frames import Frames
from jbhc._core.scan import SMALL, Scan
from jbhc._util.errors import InputError
from jbhc._util.limits import MOST_VIEWS, check_fits
from jbhc.io._files.fields import Fields
from jbhc.io._files.stored import axes_of, held, npy_frames, npy_header
from jbhc.io._readers.reading import Reading, saturation_of
from jbhc.io.description import facts_of

FORMAT_VERSION = 1
_NUMBERS = ("source_to_axis_mm", "source_to_detector_mm", "axis_column", "mid_row", "open_beam_counts")
_KEYS = ("sinogram", "angles_deg", "detector_pitch_mm", *_NUMBERS, "format_version", "corrected_by")


def _small(archive: zipfile.ZipFile, key: str) -> np.ndarray:
    with archive.open(f"{key}.npy") as file:
        shape, _, dtype = npy_header(file)
        if dtype.hasobject:
            raise InputError(f"`{key}` is not an array of numbers but of pickled objects, which are never loaded.")
        if math.prod(shape) * dtype.itemsize > 16 * MOST_VIEWS:
            raise InputError(f"`{key}` claims a shape of {shape}, beyond the limit of {MOST_VIEWS} views.")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def _sinogram(path: Path, archive: zipfile.ZipFile, axes: Sequence[str] | None) -> tuple[Frames, np.dtype]:
    """A large, uncompressed one stays in the file."""
    entry = archive.getinfo("sinogram.npy")
    with archive.open(entry) as file:
        shape, _, dtype = npy_header(file)
        if dtype.hasobject:
            raise InputError("`sinogram` is not an array of numbers but of pickled objects, which are never loaded.")
        axes_of(shape, dtype, axes)
        if math.prod(shape) * dtype.itemsize > entry.file_size:
            raise InputError(f"`sinogram` claims a shape of {shape} but is cut short; export it again.")
        if entry.compress_type != zipfile.ZIP_STORED or math.prod(shape) <= SMALL:
            check_fits(
                "The compressed `sinogram`", shape, "save it with numpy.savez, to be read in parts", dtype.itemsize
            )
            file.seek(0)
            return held(np.lib.format.read_array(file, allow_pickle=False), axes), dtype
    with path.open("rb") as file:
        file.seek(entry.header_offset + 26)  # the lengths of the name and the extra field, which end a local header
        start = entry.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
    return npy_frames(path, start, axes), dtype


def read_plain(path: Path, axes: Sequence[str] | None) -> Reading:
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise InputError("It is not a NumPy .npz archive; write it with numpy.savez.")
    with zipfile.ZipFile(path) as archive:
        keys = [name.removesuffix(".npy") for name in archive.namelist()]
        fields = Fields({key: _small(archive, key) for key in keys if key in _KEYS[1:]})
        if "format_version" in keys and (version := fields.number("format_version")) > FORMAT_VERSION:
            raise InputError(f"It is in format version {version:g}, newer than this jbhc reads; upgrade jbhc.")
        if "sinogram" not in keys:
            raise InputError(f"It has no `sinogram`, only {', '.join(keys) or 'nothing'}; add that key.")
        frames, dtype = _sinogram(path, archive, axes)
    facts: dict[str, Any] = {key: fields.number(key) for key in ("detector_pitch_mm", *_NUMBERS) if key in keys}
    facts |= {"angles_deg": fields.array("angles_deg")} if "angles_deg" in keys else {}
    facts |= {"corrected_by": str(fields.values["corrected_by"])} if "corrected_by" in keys else {}
    ignored = sorted(set(keys) - set(_KEYS))
    notes = [f"These keys mean nothing to jbhc and were ignored: {', '.join(ignored)}."] if ignored else []
    facts["quantity"] = "attenuation"
    return Reading("plain scan file", frames.shape, frames, facts, (path,), notes, saturation=saturation_of(dtype))


def write_plain(scan: Scan, path: Path) -> None:
    """Uncompressed, and a few views at a time."""
    with zipfile.ZipFile(path, "w") as archive:
        for key, value in {"format_version": FORMAT_VERSION, **facts_of(scan)}.items():
            with archive.open(f"{key}.npy", "w") as file:
                np.lib.format.write_array(file, np.asarray(value), allow_pickle=False)
        with archive.open("sinogram.npy", "w", force_zip64=True) as file:
            header = {"descr": "<f4", "fortran_order": False, "shape": scan.geometry.shape}
            np.lib.format.write_array_header_1_0(file, header)
            for _, block in scan.frames.blocks():
                file.write(block.astype("<f4").tobytes())
