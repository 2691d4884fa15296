"""Which files of a folder jbhc can show that it wrote. No other is ever replaced or removed.

A folder's manifest holds a stamp of each file's contents. Releases up to 0.2.0 wrote no stamps, so their files are
known by what they hold, and by their agreement with the record beside them.
"""

import hashlib
import json
import math
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import h5py
import tifffile

from jbhc._core.frames import spread
from jbhc.io._files.refusal import reading
from jbhc.io._files.text import read_text

# In an output folder it holds the `stamps`. In one of corrected frames it holds the `files`, and `corrected_by`.
MANIFEST = "jbhc.json"
RECORD = "result.json"
COMPARISON = "comparison.json"
# In the result of a scan in parts: the folder that holds a folder for each part.
PARTS_FOLDER = "parts"
# The further images of a calibrated correction.
MAPS = ("density", "atomic_number", "electron_density")
_IMAGES = ("image.tif", "image-uint16.tif", "hounsfield.tif", *(f"{name}.tif" for name in MAPS))
CURVE_FILES = ("curve.csv", "polynomial.csv")
ALWAYS_WRITTEN = ("image.tif", "corrected.tif", "corrected.toml", "report.html", RECORD)
# All that a result's folder may hold.
RESULT_FILES = (
    *ALWAYS_WRITTEN,
    *_IMAGES,
    *CURVE_FILES,
    *("corrected.npz", "corrected.nxs", "corrected-frames", PARTS_FOLDER),
    *("image.nrrd", "dicom", "image.ome.zarr", "slices", "raw"),
)
CORRECTED_FRAME = "jbhc: corrected for beam hardening"  # in the Software tag of a frame that is corrected by itself
PAGE_SIGNATURE = "<p><small>jbhc "  # in the last line of every page

_FORMAT_VERSION = 2  # version 1 has no stamps
# A stamp covers a file's size, its start, and so many evenly spread pieces, so that a volume need not be read again.
_PIECES = 16
_PIECE_BYTES = 4096
_LAST_LINE_BYTES = 200


def read_manifest(folder: Path) -> dict[str, Any]:
    """Empty if the folder has none."""
    path = folder / MANIFEST
    if not path.is_file():
        return {}
    with reading(path):
        return dict(json.loads(read_text(path)))


def _json_in(path: Path) -> dict[str, Any]:
    """Empty if the file is missing, or holds something else."""
    try:
        found = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    return found if isinstance(found, dict) else {}


def stamps_in(folder: Path) -> dict[str, str] | None:
    """By each file's path from the folder. None if it has no manifest with stamps."""
    stamps = _json_in(folder / MANIFEST).get("stamps")
    return stamps if isinstance(stamps, dict) else None


def stamp(path: Path) -> str:
    size = path.stat().st_size
    digest = hashlib.sha256(str(size).encode())
    with path.open("rb") as file:
        for piece in (0, *spread(size // _PIECE_BYTES + 1, _PIECES).tolist()):
            file.seek(piece * _PIECE_BYTES)
            digest.update(file.read(_PIECE_BYTES))
    return digest.hexdigest()[:16]


def files_under(folder: Path, name: str) -> Iterator[str]:
    """The path from `folder` of that entry if it is a file or a link, and else of each file within it."""
    path = folder / name
    if path.is_dir() and not path.is_symlink():
        for inner in sorted(path.iterdir()):
            yield from files_under(folder, f"{name}/{inner.name}")
    elif path.exists() or path.is_symlink():
        yield name


def stamps_of(folder: Path, names: Iterable[str]) -> dict[str, str]:
    return {file: stamp(folder / file) for name in names for file in files_under(folder, name)}


def compared_files(folder: Path) -> list[str]:
    """The names that an earlier comparison wrote there, by its own record, which comes last."""
    record = _json_in(folder / COMPARISON)
    if not (isinstance(record.get("methods"), dict) and {"format_version", "refused"} <= set(record)):
        return []
    return [*(f"{Path(method).name}.tif" for method in record["methods"]), COMPARISON]


def outputs_in(folder: Path) -> set[str]:
    """The names that a result or a comparison may have taken there. They are no part of a scan in the same folder."""
    return {*compared_files(folder), *(RESULT_FILES if (folder / RECORD).is_file() else ())}


class Authorship:
    """What a folder's own records show."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.stamps = stamps_in(folder)

    def foreign_file(self, name: str) -> str | None:
        """The first file in or under that entry that jbhc did not write, or that has changed since."""
        return next((file for file in files_under(self._folder, name) if not self._is_ours(file)), None)

    def own(self, names: Iterable[str]) -> list[str]:
        """Those of these entries that are there, and are wholly jbhc's."""
        present = (name for name in dict.fromkeys(names) if (self._folder / name).exists())
        return [name for name in present if self.foreign_file(name) is None]

    def _is_ours(self, file: str) -> bool:
        path = self._folder / file
        if path.is_symlink() or not path.is_file():
            return False
        if self.stamps is not None and file in self.stamps:
            return stamp(path) == self.stamps[file]
        try:
            return _signs_itself(path) or (self.stamps is None and self._is_of_earlier_release(file))
        except Exception:  # other libraries' parsers raise all kinds on a file that is not what its name says
            return False

    def _is_of_earlier_release(self, file: str) -> bool:
        path = self._folder / file
        if "/" in file:
            return file.startswith(("corrected-frames/", f"{PARTS_FOLDER}/")) and (
                path.name in _json_in(path.parent / MANIFEST).get("files", ())
            )
        if file in compared_files(self._folder):
            return file == COMPARISON or _pixel_size(path) > 0
        record = _json_in(self._folder / RECORD)
        return {"format_version", "jbhc_version", "method"} <= set(record) and _agrees_with(record, path)


def _signs_itself(path: Path) -> bool:
    """A manifest, a page, a calibration, or a frame that was corrected by itself."""
    if path.name == MANIFEST:
        manifest = _json_in(path)
        return "format_version" in manifest and bool({"stamps", "files"} & set(manifest))
    suffix = path.suffix.lower()
    if suffix == ".html":
        return PAGE_SIGNATURE.encode() in path.read_bytes()[-_LAST_LINE_BYTES:]
    if suffix == ".json":
        return _json_in(path).get("format") == "jbhc calibration"
    if suffix in (".tif", ".tiff"):
        with tifffile.TiffFile(path) as tiff:
            return bool(tiff.pages.first.software == CORRECTED_FRAME)
    return False


def _agrees_with(record: dict[str, Any], path: Path) -> bool:
    """Whether it is the file of this name that came with the record."""
    name = path.name
    if name in _IMAGES:
        is_expected = name != "image-uint16.tif" or bool(record.get("uint16_scale"))
        return is_expected and math.isclose(_pixel_size(path), record["options"]["pixel_size"], rel_tol=1e-5)
    if name == "corrected.tif":
        return math.isclose(_pixel_size(path), record["scan"]["detector_pitch_mm"], rel_tol=1e-5)
    if name in CURVE_FILES:
        headings = ("measured_attenuation,corrected_attenuation\n", "power_of_measured_attenuation,")
        return bool(record["curve"]) and read_text(path).startswith(headings)
    if name == "corrected.toml":
        return read_text(path).startswith('format_version = 1\nquantity = "attenuation"')
    if name == "corrected.npz":
        with zipfile.ZipFile(path) as archive:
            return {"format_version.npy", "sinogram.npy"} <= set(archive.namelist())
    if name == "corrected.nxs":
        with h5py.File(path, "r", locking=False) as file:
            return "entry/jbhc" in file
    return name == RECORD


def _pixel_size(path: Path) -> float:
    """In mm, if the TIFF has its tags as jbhc wrote them, and else NaN. ImageJ drops the Software tag when it saves."""
    with tifffile.TiffFile(path) as tiff:
        page = tiff.pages.first
        if not page.software.startswith("tifffile"):
            return math.nan
        if tiff.is_ome:
            return float(tifffile.xml2dict(tiff.ome_metadata or "")["OME"]["Image"]["Pixels"]["PhysicalSizeX"])
        metadata = tiff.imagej_metadata or {}
        return float(metadata["spacing"]) if metadata.get("unit") == "mm" else math.nan


def write_manifest(folder: Path, stamps: dict[str, str]) -> None:
    """It appears whole or not at all."""
    scratch = folder / f"{MANIFEST}.new"
    scratch.write_text(json.dumps({"format_version": _FORMAT_VERSION, "stamps": stamps}), encoding="utf-8")
    scratch.replace(folder / MANIFEST)
