"""The plain scan file: an `.npz` archive of a `sinogram` of log attenuation and its geometry.

Each array's header is checked before the array is read, since a header can claim any size. Nothing is unpickled.
"""

import math
import struct
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from jbhc._core.frames import Frames
from jbhc._core.scan import SMALL
from jbhc._util.errors import InputError
from jbhc._util.limits import MOST_VIEWS, check_fits
from jbhc.io._files.contents import ArrayChoice, Contents, saturation_of
from jbhc.io._files.refusal import check_format_version
from jbhc.io._files.stored import Fields, NpyHeader, axes_of, in_memory, npy_frames, npy_header

FORMAT_VERSION = 1

_NUMBER_KEYS = (
    "detector_pitch_mm",
    "source_to_axis_mm",
    "source_to_detector_mm",
    "axis_column",
    "mid_row",
    "open_beam_counts",
    "tube_kv",
)
_TEXT_KEYS = ("corrected_by", "tube_filter")
_SMALL_KEYS = (*_NUMBER_KEYS, *_TEXT_KEYS, "angles_deg", "format_version")  # all but the sinogram
_LARGEST_SMALL_BYTES = 16 * MOST_VIEWS  # one angle a view, in the widest type of float

_ZIP_SIGNATURE = b"PK"
# The fixed part of the header before each member of a ZIP archive. It ends with the lengths of two further parts.
_ZIP_LOCAL_HEADER = struct.Struct("<26xHH")


class _Sinogram(NamedTuple):
    frames: Frames
    dtype: np.dtype  # as stored


def read(path: Path, choice: ArrayChoice) -> Contents:
    with path.open("rb") as file:
        if file.read(len(_ZIP_SIGNATURE)) != _ZIP_SIGNATURE:
            raise InputError("It is not a NumPy .npz archive; write it with numpy.savez.")

    with zipfile.ZipFile(path) as archive:
        keys = [name.removesuffix(".npy") for name in archive.namelist()]
        fields = Fields({key: _small_array(archive, key) for key in keys if key in _SMALL_KEYS})
        if "format_version" in keys:
            check_format_version(fields.number("format_version"), FORMAT_VERSION)
        if "sinogram" not in keys:
            raise InputError(f"It has no `sinogram`, only {', '.join(keys) or 'nothing'}; add that key.")
        frames, dtype = _sinogram(path, archive, choice.axes)

    contents = Contents(
        "plain scan file", frames.shape, frames, _facts(fields), files=(path,), saturation=saturation_of(dtype)
    )
    if ignored := sorted(set(keys) - {"sinogram", *_SMALL_KEYS}):
        contents.notes.append(f"These keys mean nothing to jbhc and were ignored: {', '.join(ignored)}.")
    return contents


def _facts(fields: Fields) -> dict[str, Any]:
    facts: dict[str, Any] = {key: fields.number(key) for key in _NUMBER_KEYS if key in fields.values}
    if "angles_deg" in fields.values:
        facts["angles_deg"] = fields.array("angles_deg")
    facts |= {key: str(fields.values[key]) for key in _TEXT_KEYS if key in fields.values}
    facts["quantity"] = "attenuation"
    return facts


def _header(file: IO[bytes], key: str) -> NpyHeader:
    header = npy_header(file)
    if header.dtype.hasobject:
        raise InputError(f"`{key}` is not an array of numbers but of pickled objects, which are never loaded.")
    return header


def _whole_array(file: IO[bytes]) -> np.ndarray:
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _small_array(archive: zipfile.ZipFile, key: str) -> np.ndarray:
    with archive.open(f"{key}.npy") as file:
        header = _header(file, key)
        if header.data_bytes > _LARGEST_SMALL_BYTES:
            raise InputError(f"`{key}` claims a shape of {header.shape}, beyond the limit of {MOST_VIEWS} views.")
        return _whole_array(file)


def _sinogram(path: Path, archive: zipfile.ZipFile, stated_axes: Sequence[str] | None) -> _Sinogram:
    """A large, uncompressed one stays in the file."""
    member = archive.getinfo("sinogram.npy")
    with archive.open(member) as file:
        header = _header(file, "sinogram")
        axes_of(header.shape, header.dtype, stated_axes)  # to refuse what is no scan before it is read
        if header.data_bytes > member.file_size:
            raise InputError(f"`sinogram` claims a shape of {header.shape} but is cut short; export it again.")

        is_compressed = member.compress_type != zipfile.ZIP_STORED
        if is_compressed or math.prod(header.shape) <= SMALL:
            remedy = "save it with numpy.savez, to be read in parts"
            check_fits("The compressed `sinogram`", header.shape, remedy, header.dtype.itemsize)
            return _Sinogram(in_memory(_whole_array(file), stated_axes), header.dtype)
    return _Sinogram(npy_frames(path, _start_of(member, path), stated_axes), header.dtype)


def _start_of(member: zipfile.ZipInfo, path: Path) -> int:
    """The byte of the archive at which the member's own bytes start."""
    with path.open("rb") as file:
        file.seek(member.header_offset)
        name_bytes, extra_bytes = _ZIP_LOCAL_HEADER.unpack(file.read(_ZIP_LOCAL_HEADER.size))
    return member.header_offset + _ZIP_LOCAL_HEADER.size + name_bytes + extra_bytes
