"""Further forms of the corrected projections and of the image, each made from the first a few frames at a time."""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from jbhc._core.frames import Frames
from jbhc._core.grid import Grid
from jbhc._core.scan import Scan
from jbhc._util.arrays import Block
from jbhc._util.errors import InputError
from jbhc.io._files.tiff import empty_stack, stack_at

EXPORTS = {
    "npz": "corrected.npz",
    "frames": "corrected-frames",
    "nxtomo": "corrected.nxs",
    "uint16": "image-uint16.tif",
}


def chosen_exports(asked: Iterable[str] | None, scan: Scan, rows: range) -> list[str]:
    """By default a scanner's scan goes back as its frames, and any other as a plain scan file."""
    scanner, geometry = scan.origin.scanner, scan.geometry
    as_scanned = scanner is not None and scanner.shape == (geometry.views, len(rows), geometry.columns)
    names = ["frames" if as_scanned else "npz"] if asked is None else [asked] if isinstance(asked, str) else list(asked)
    if unknown := [name for name in names if name not in EXPORTS]:
        raise InputError(f"There is no export {unknown[0]!r}; choose from {', '.join(EXPORTS)}.")
    if "frames" in names and not as_scanned:
        raise InputError(
            "Frames for a scanner's software need a scan from that scanner's folder, with all its slices and "
            "neither binned nor cropped. The corrected projections are in corrected.tif in any case."
        )
    return list(dict.fromkeys(names))


def write_converted(
    image: Frames,
    grid: Grid,
    path: Path,
    convert: Callable[[Block], np.ndarray],
    dtype: type = np.float32,
    scale: tuple[float, float] | None = None,
) -> None:
    target = stack_at(path, grid.shape, empty_stack(path, grid.shape, grid.pixel_size, dtype, scale), dtype)
    for these, block in image.blocks():
        target.write(int(these[0]), convert(block))


def write_uint16(image: Frames, grid: Grid, path: Path) -> dict[str, float]:
    """Over the image's whole range, so that nothing is clipped. Returns the scale: 1/mm = offset + slope x value."""
    ranges = np.array([(block.min(), block.max()) for _, block in image.blocks()], float)
    offset = float(ranges.min())
    slope = float(ranges.max() - offset) / (2**16 - 1) or 1.0
    write_converted(
        image,
        grid,
        path,
        lambda block: np.rint((block - offset) / slope).clip(0, 2**16 - 1),
        np.uint16,
        (offset, slope),
    )
    return {"offset_per_mm": offset, "slope_per_mm": slope}
