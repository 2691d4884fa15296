"""Applying a curve to TIFF frames one at a time, in memory that does not grow with their number."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import tifffile
from tqdm import tqdm

from jbhc._core.curves import Curve, beyond_range
from jbhc._util.errors import InputError
from jbhc._util.limits import check_fits
from jbhc.io._files.output import check_folder, staged
from jbhc.io._files.refusal import reading
from jbhc.io._files.series import tiffs_in

_WORKERS = 4  # so that reading, correcting and writing overlap
_ROWS_AT_ONCE = 64  # which stay in the cache


def _correct_frame(curve: Curve, source: Path, target: Path) -> tuple[int, int, int]:
    """Returns the number of rays: in all, beyond the curve's range, and not finite."""
    with reading(source):
        with tifffile.TiffFile(source) as tiff:
            check_fits("The frame", tiff.series[0].shape, "give one frame a file")
            frame = tiff.asarray()
        if frame.ndim != 2 or frame.dtype.kind != "f":
            raise InputError(
                f"It holds {frame.dtype} of shape {frame.shape}; give one frame of log attenuation, as floats."
            )
    frame = frame.astype(np.float32, copy=False)
    beyond = bad = 0
    for first in range(0, len(frame), _ROWS_AT_ONCE):
        band = frame[first : first + _ROWS_AT_ONCE]
        beyond += int(np.count_nonzero(band > curve.limit))
        band[...] = curve(band)
        bad += band.size - int(np.count_nonzero(np.isfinite(band)))
    tifffile.imwrite(target, frame, metadata=None)
    return frame.size, beyond, bad


def correct_frames(
    curve: Curve, source: str | Path, destination: str | Path, *, overwrite: bool = False, progress: bool = False
) -> list[str]:
    """Write each TIFF of log attenuation in `source`, corrected, under the same name in `destination`.

    Air must already be at zero. Returns warnings.
    """
    source, destination = Path(source), Path(destination)
    with reading(source):
        frames = tiffs_in(source)
        if not frames:
            raise InputError("It holds no .tif frames; give the folder that does.")
    if destination.exists() and destination.samefile(source):
        raise InputError(f"{destination}: The output would replace the input frames; give another folder.")
    check_folder(destination, overwrite)
    with staged(destination) as stage, ThreadPoolExecutor(_WORKERS) as pool:
        try:
            counts = pool.map(lambda frame: _correct_frame(curve, frame, stage / frame.name), frames)
            rays, beyond, bad = np.sum(list(tqdm(counts, total=len(frames), disable=not progress, leave=False)), axis=0)
        finally:
            pool.shutdown(cancel_futures=True)
    return beyond_range(beyond, rays, curve) + ([f"{bad} rays are NaN or infinite, and stay so."] if bad else [])
