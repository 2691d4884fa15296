"""The table of exports: further forms of the corrected projections and of the image, which the user may ask for.

Each is made from `corrected.tif` or `image.tif`, a few frames at a time.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from jbhc._core.scan import Scan
from jbhc._export.scan_files import write_nxtomo, write_plain, write_scanner_frames
from jbhc._export.volume_files import (
    ImageForm,
    write_dicom,
    write_nrrd,
    write_ome_zarr,
    write_raw,
    write_slices,
    write_uint16,
)
from jbhc._util.errors import InputError
from jbhc.io._files.authorship import ALWAYS_WRITTEN


class Export(NamedTuple):
    """One further file or folder.

    Attributes:
        file_name: Its name in the result's folder.
        write: It takes (scan, path), or for an image (volume, path). What it returns must fit in JSON.
        value_bytes: The disk that it takes for each ray, or each voxel.
        is_image: It is a form of the image, and not of the projections.
    """

    file_name: str
    write: Callable[..., Any]
    value_bytes: float
    is_image: bool = False


EXPORTS = {
    "npz": Export("corrected.npz", write_plain, value_bytes=4),
    "frames": Export("corrected-frames", write_scanner_frames, value_bytes=2),
    "nxtomo": Export("corrected.nxs", write_nxtomo, value_bytes=4),
    "uint16": Export("image-uint16.tif", write_uint16, value_bytes=2, is_image=True),
    "nrrd": Export("image.nrrd", write_nrrd, value_bytes=4, is_image=True),
    "dicom": Export("dicom", write_dicom, value_bytes=2, is_image=True),
    "ome-zarr": Export("image.ome.zarr", write_ome_zarr, value_bytes=4 * 8 / 7, is_image=True),  # with its pyramid
    "slices": Export("slices", write_slices, value_bytes=2, is_image=True),
    "raw": Export("raw", write_raw, value_bytes=4, is_image=True),
}
SIXTEEN_BIT = [name for name, export in EXPORTS.items() if export.is_image and export.value_bytes == 2]


def file_names(extras: Iterable[str]) -> list[str]:
    """Of what is sure to be written, with these exports and `further_files`."""
    further = [EXPORTS[name].file_name if name in EXPORTS else f"{name}.tif" for name in extras if name != "second"]
    return [*ALWAYS_WRITTEN, *further]


def check_form(form: ImageForm, exports: Iterable[str]) -> None:
    if form.grey_range and not set(exports) & set(SIXTEEN_BIT):
        raise InputError(f"A grey range is for 16-bit files; ask for one too (--export {' or '.join(SIXTEEN_BIT)}).")


def chosen_exports(asked: Iterable[str] | None, scan: Scan, rows: range) -> list[str]:
    """The names of the exports to write, checked and each once. `rows` are the detector rows that will be written.

    By default a scanner's scan goes back as its frames, and any other as a plain scan file.
    """
    scanner = scan.origin.scanner
    shape_written = (scan.geometry.views, len(rows), scan.geometry.columns)
    is_as_scanned = scanner is not None and scanner.shape == shape_written
    if asked is None:
        return ["frames" if is_as_scanned else "npz"]

    names = [asked] if isinstance(asked, str) else list(asked)
    for name in names:
        if name not in EXPORTS:
            raise InputError(f"There is no export {name!r}; choose from {', '.join(EXPORTS)}.")
    if "frames" in names and not is_as_scanned:
        raise InputError(
            "Frames for a scanner's software need a Nikon, SkyScan or Waygate folder, with all its slices and "
            "neither binned nor cropped. The corrected projections are in corrected.tif in any case."
        )
    return list(dict.fromkeys(names))
