"""Which reader a path goes to."""

from collections.abc import Callable, Sequence
from pathlib import Path

import h5py

from jbhc._util.errors import InputError
from jbhc.io._files.hdf5 import dataset_in, frames_of, read_exchange
from jbhc.io._files.ini import Settings
from jbhc.io._files.scanner import Scanned, with_frames
from jbhc.io._files.series import largest_series, tiffs_in
from jbhc.io._files.stored import Stored, npy_frames
from jbhc.io._files.tiff import SUFFIXES, tiff_files, tiff_stack
from jbhc.io._readers.matlab import read_matlab
from jbhc.io._readers.nexus import read_nexus
from jbhc.io._readers.nikon import read_nikon
from jbhc.io._readers.plain import read_plain
from jbhc.io._readers.reading import Reading, saturation_of
from jbhc.io._readers.skyscan import read_skyscan
from jbhc.io._readers.waygate import read_waygate

_SCANNERS: dict[str, Callable[[Path], Scanned]] = {".xtekct": read_nikon, ".log": read_skyscan, ".pca": read_waygate}
_HDF5 = (".h5", ".hdf5", ".hdf", ".nxs", ".nx")


def main_file(path: Path) -> Path:
    """For a folder, its settings file if it has one; else the path itself."""
    if not path.is_dir():
        return path
    files = sorted(file for file in path.iterdir() if file.is_file() and not file.name.startswith("."))
    found = [file for file in files if file.suffix.lower() in (".xtekct", ".pca")]
    logs = [file for file in files if file.suffix.lower() == ".log" and file.stat().st_size < 2**20]
    logs = [log for log in logs if "Number of Files" in Settings(log)["Acquisition"]]
    found += [log for log in logs if not log.stem.lower().endswith("_rec")] or logs  # a reconstruction's copy
    if not found and not tiffs_in(path):
        found = [file for file in files if file.suffix.lower() in (*_HDF5, ".npz", ".npy", ".mat")]
    if len(found) > 1:
        raise InputError(f"It holds several scans ({', '.join(file.name for file in found[:5])}); name one's file.")
    return found[0] if found else path


def _bare(kind: str, frames: Stored, files: Sequence[Path], notes: Sequence[str] = ()) -> Reading:
    return Reading(kind, frames.shape, frames, {}, tuple(files), list(notes), saturation=saturation_of(frames.dtype))


def _read_hdf5(path: Path, axes: Sequence[str] | None, variable: str | None) -> Reading:
    with h5py.File(path, "r", locking=False) as file:
        if variable:
            if (dataset := dataset_in(file, variable)) is None:
                raise InputError(f"It has no dataset `{variable}`; give the full path of one.")
            return _bare("HDF5 array", frames := frames_of(dataset, axes), [frames.path])
        if "exchange" in file:
            return read_exchange(file, axes)
        if reading := read_nexus(file, axes):
            return reading
    raise InputError("It has neither /exchange nor a detector with `image_key`; name its projections (--variable).")


def read_file(path: Path, axes: Sequence[str] | None = None, variable: str | None = None) -> Reading:
    """Only headers are read, except of a small or compressed .npz and of a .mat before version 7.3."""
    path.stat()
    suffix = path.suffix.lower()
    if all((path / name).is_file() for name in ("result.json", "corrected.tif")) or path.name == "result.json":
        raise InputError("It is a result and not a scan. Its corrected projections are in corrected.tif.")
    if path.is_dir():
        series = largest_series(path)
        paths = series.whole_run()
        return _bare("TIFF frames", tiff_files(paths, axes), paths, series.note())
    if suffix in _SCANNERS:
        return with_frames(path, _SCANNERS[suffix](path))
    if suffix == ".npz":
        return read_plain(path, axes)
    if suffix == ".mat":
        return read_matlab(path, axes, variable)
    if suffix == ".npy":
        return _bare("NumPy array", npy_frames(path, 0, axes), [path])
    if suffix in SUFFIXES:
        return _bare("TIFF stack", tiff_stack(path, axes), [path])
    if suffix in _HDF5 or h5py.is_hdf5(path):
        return _read_hdf5(path, axes, variable)
    known = ", ".join((*_SCANNERS, ".h5", ".nxs", ".npz", ".npy", ".mat", ".tif"))
    raise InputError(f"It is not in a format that jbhc reads; give a folder of frames or one of {known}.")
