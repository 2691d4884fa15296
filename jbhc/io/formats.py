"""The table of formats, which sends a path to its reader."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import h5py

from jbhc._util.errors import InputError
from jbhc.io._files.authorship import PARTS_FOLDER, RECORD
from jbhc.io._files.contents import ArrayChoice, Contents
from jbhc.io._files.hdf5 import HDF5_SUFFIXES
from jbhc.io._files.png import PNG_SUFFIX
from jbhc.io._files.series import holds_frames, inputs_in
from jbhc.io._files.tiff import TIFF_SUFFIXES
from jbhc.io._readers import (
    arrays,
    data_exchange,
    helsinki,
    nexus,
    nikon,
    north_star,
    plain,
    skyscan,
    tescan,
    waygate,
    zeiss,
)

_FOLDER = "/"  # stands for a folder's suffix; no file's can be this
_NAMES_LISTED = 5  # in a refusal; enough to choose from


class Format(NamedTuple):
    """How a format is recognised and read.

    Attributes:
        read: Its reader. See `jbhc.io._readers`.
        suffixes: In lower case, with the usual one first.
        is_settings: It is a scanner's settings file, which stands for the folder of frames that holds it.
        select: Which of a folder's files with its suffix are such settings, if other programs use the suffix too.
        finds_geometry_file: A geometry file that lies with it is read without being named.
    """

    read: Callable[[Path, ArrayChoice], Contents | None]
    suffixes: tuple[str, ...]
    is_settings: bool = False
    select: Callable[[list[Path]], list[Path]] = list
    finds_geometry_file: bool = False


# Formats that share a suffix are tried in this order.
FORMATS = (
    Format(nikon.read, (".xtekct",), is_settings=True, select=nikon.scan_settings),
    Format(skyscan.read, (".log",), is_settings=True, select=skyscan.scan_logs),
    Format(waygate.read, (".pca",), is_settings=True),
    Format(north_star.read, (".nsipro",), is_settings=True),
    Format(tescan.read, (".txt",), is_settings=True, select=tescan.scan_settings),
    Format(zeiss.read, (".txrm",)),
    Format(data_exchange.read, HDF5_SUFFIXES),
    Format(nexus.read, (".nxs", *HDF5_SUFFIXES)),
    Format(arrays.read_hdf5, HDF5_SUFFIXES),
    Format(plain.read, (".npz",)),
    Format(arrays.read_numpy, (".npy",), finds_geometry_file=True),
    Format(helsinki.read, (".mat",), finds_geometry_file=True),
    Format(arrays.read_matlab, (".mat",), finds_geometry_file=True),
    Format(arrays.read_tiff, TIFF_SUFFIXES, finds_geometry_file=True),
    Format(arrays.read_png_image, (PNG_SUFFIX,), finds_geometry_file=True),
    Format(arrays.read_folder, (_FOLDER,), finds_geometry_file=True),
)


def read_file(
    path: Path, axes: tuple[str, ...] | None = None, variable: str | None = None, part: int | None = None
) -> Contents:
    """What a file, or a folder of frames, holds. The other arguments are as in `ArrayChoice`.

    Only headers are read, except of a small or compressed .npz and of a .mat before version 7.3.
    """
    path.stat()  # so that a missing file is refused as missing, whatever its name
    is_result_alone = (path / RECORD).is_file() and not holds_frames(path)
    if is_result_alone and (path / PARTS_FOLDER).is_dir():
        raise InputError("It is a result and not a scan. Its corrected projections are in the folders under parts.")
    if is_result_alone or path.name == RECORD:
        raise InputError("It is a result and not a scan. Its corrected projections are in corrected.tif.")

    zeiss.refuse_other_kinds(path)
    formats = _formats_of(_suffix(path))
    if not formats and h5py.is_hdf5(path):
        formats = _formats_of(".h5")
    for format in formats:
        contents = format.read(path, ArrayChoice(axes, variable, part))
        if contents is not None:
            return contents

    usual_suffixes = dict.fromkeys(format.suffixes[0] for format in FORMATS if _FOLDER not in format.suffixes)
    known = ", ".join(usual_suffixes)
    raise InputError(f"It is not in a format that jbhc reads; give a folder of frames or one of {known}.")


def main_file(path: Path) -> Path:
    """The file to read when a folder is given: its settings file, or if it has no frames its one scan.

    A file, or a folder of bare frames, is returned as it is.
    """
    if not path.is_dir():
        return path
    scans = scan_files_in(path)
    if len(scans) > 1:
        listed = ", ".join(file.name for file in scans[:_NAMES_LISTED])
        raise InputError(
            f"It holds several scans ({listed}); name one's file. The parts of one scan are taken together only by "
            "jbhc correct, apply and info, and by jbhc.load_parts."
        )
    return scans[0] if scans else path


def is_settings_file(path: Path) -> bool:
    return any(format.is_settings for format in _formats_of(_suffix(path)))


def scan_files_in(folder: Path) -> list[Path]:
    """Its settings files, or if it has neither those nor frames, its files that hold a scan each."""
    files = [file for file in inputs_in(folder) if file.is_file()]
    scans = []
    for format in FORMATS:
        if format.is_settings:
            scans += format.select([file for file in files if file.suffix.lower() in format.suffixes])
    if scans or holds_frames(folder):
        return scans
    suffixes = {suffix for format in FORMATS if not format.is_settings for suffix in format.suffixes}
    suffixes.remove(PNG_SUFFIX)  # which beside a scan is a picture of it
    return [file for file in files if file.suffix.lower() in suffixes]


def default_geometry_file(path: Path) -> Path | None:
    """`NAME.toml` beside a bare array, or `geometry.toml` in a folder of frames, if it is there."""
    if not any(format.finds_geometry_file for format in _formats_of(_suffix(path))):
        return None
    geometry_file = path / "geometry.toml" if path.is_dir() else path.with_suffix(".toml")
    return geometry_file if geometry_file.is_file() else None


def _suffix(path: Path) -> str:
    return _FOLDER if path.is_dir() else path.suffix.lower()


def _formats_of(suffix: str) -> list[Format]:
    return [format for format in FORMATS if suffix in format.suffixes]
