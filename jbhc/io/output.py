"""Writing results and scans, whole or not at all."""

import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tifffile

from jbhc.arrays import HostImage
from jbhc.errors import InputError
from jbhc.io.plain import write_plain
from jbhc.io.record import write_json, write_record
from jbhc.metrics import hounsfield
from jbhc.report import page
from jbhc.report.comparison import comparison
from jbhc.result import Result
from jbhc.scan import Scan

FILES = ("image.tif", "hounsfield.tif", "corrected.npz", "corrected.tif", "report.html", "result.json")


def check_folder(folder: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse, before any work is done, a folder that cannot or should not be written."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"{nearest}: It is not a folder; give another place for the output.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest}: You cannot write there; give another place for the output.")
    replaced = [folder / name for name in FILES if (folder / name).exists()]
    for path in inputs:
        if path.exists() and any(path.samefile(old) for old in replaced):
            raise InputError(f"{path}: The output would replace this input; give another output folder.")
    if not overwrite and nearest == folder and any(folder.iterdir()):
        raise InputError(
            f"{folder}: It exists and is not empty; give another folder, or ask to overwrite (--overwrite)."
        )


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` once all are written. Other files there are kept."""
    home = folder if folder.is_dir() else folder.absolute().parent
    home.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".jbhc-", dir=home) as scratch:
        stage = Path(scratch) / "stage"
        stage.mkdir()
        yield stage
        if home != folder:
            stage.rename(folder)
        else:
            for path in sorted(stage.iterdir()):
                path.replace(folder / path.name)


def write_tiff(path: Path, stack: HostImage, spacing: float) -> None:
    """Float32, with the pixel size in mm where Fiji reads it."""
    metadata = {"unit": "mm", "spacing": spacing, "axes": "ZYX"[-stack.ndim :]}
    tifffile.imwrite(path, np.asarray(stack, np.float32), imagej=True, resolution=(1 / spacing,) * 2, metadata=metadata)


def save(item: Result | Scan, path: str | Path, *, overwrite: bool = False, water: float | None = None) -> None:
    """Write a result as a folder, as the command does, or a scan as a plain scan file (.npz).

    With `water`, its attenuation in 1/mm, the folder also gets the image in Hounsfield units.
    """
    path = Path(path)
    if isinstance(item, Scan):
        if path.suffix.lower() != ".npz":
            raise InputError(f"{path}: A scan is saved as a plain scan file; end the name in .npz.")
        if path.exists() and not overwrite:
            raise InputError(f"{path}: It exists; give another name, or overwrite=True.")
        with staged(path.parent) as stage:
            write_plain(item, stage / path.name)
        return
    check_folder(path, overwrite)
    changed = item.corrected is not item.scan.sinogram
    units = None if water is None else hounsfield(item.image, water)
    with staged(path) as stage:
        write_tiff(stage / "image.tif", item.image, item.grid.pixel_size)
        write_plain(
            item.scan.changed(sinogram=item.corrected, corrected_by=item.method if changed else item.scan.corrected_by),
            stage / "corrected.npz",
        )
        write_tiff(stage / "corrected.tif", item.corrected, float(item.scan.geometry.detector_pitch))
        (stage / "report.html").write_text(page(item), encoding="utf-8", errors="replace")
        write_record(item, stage / "result.json")
        if units is not None:
            write_tiff(stage / "hounsfield.tif", units, item.grid.pixel_size)
    if units is None:
        (path / "hounsfield.tif").unlink(missing_ok=True)  # it would belong to the result just replaced


def save_comparison(
    results: Mapping[str, Result], seconds: Mapping[str, float], refused: Mapping[str, str], folder: Path
) -> dict[str, dict[str, float]]:
    """Write the page, each method's image and `comparison.json`. Returns each method's figures."""
    text, figures = comparison(results, seconds, refused)
    methods = {
        name: {"status": result.status, "warnings": result.warnings, "figures": figures[name], "seconds": seconds[name]}
        for name, result in results.items()
    }
    with staged(folder) as stage:
        for name, result in results.items():
            write_tiff(stage / f"{name}.tif", result.image, result.grid.pixel_size)
        (stage / "report.html").write_text(text, encoding="utf-8", errors="replace")
        write_json({"format_version": 1, "methods": methods, "refused": dict(refused)}, stage / "comparison.json")
    return figures
