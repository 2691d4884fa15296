"""A correction curve outside jbhc: as a table, as a polynomial, and applied to a folder of frames."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from tqdm import tqdm

from jbhc._core.curves import Curve, PolynomialCurve, beyond_range
from jbhc._export.folders import check_folder, staged
from jbhc._util.arrays import Frame, NumpyVector
from jbhc._util.errors import InputError
from jbhc._util.limits import check_fits
from jbhc.io._files.authorship import CORRECTED_FRAME, read_manifest
from jbhc.io._files.refusal import reading
from jbhc.io._files.series import tiffs_in
from jbhc.prepare.plausibility import apparent_quantity

_ORDER = 4  # the most that common scanner software takes, such as Nikon's CoefX0 to CoefX4
_POINTS = 257  # chosen: 256 equal steps follow a smooth curve closely, and still make a short table


def polynomial_of(curve: Curve) -> dict[str, Any]:
    """The curve itself if it is a polynomial, and else its least-squares polynomial through the origin.

    Returns:
        Its `order`; its `coefficients` of y^0, y^1, ... for a measured log attenuation y within `domain`; and its
        `largest_error` there, in log attenuation.
    """
    measured = _measured_values(curve)
    corrected = curve(measured)
    polynomial = curve if isinstance(curve, PolynomialCurve) else PolynomialCurve.fitted(measured, corrected, _ORDER)
    return {
        "order": len(polynomial.coefficients),
        "coefficients": [0.0, *polynomial.coefficients],
        "domain": [0.0, curve.limit],
        "largest_error": float(np.abs(polynomial(measured) - corrected).max()),
    }


def write_curve(curve: Curve, folder: Path) -> None:
    """Write `curve.csv` and `polynomial.csv`."""
    polynomial = polynomial_of(curve)
    measured = _measured_values(curve)
    points = np.column_stack([measured, curve(measured)])
    _write_csv(folder / "curve.csv", "measured_attenuation,corrected_attenuation", points, digits=8)

    terms = [(power, value, *polynomial["domain"]) for power, value in enumerate(polynomial["coefficients"])]
    heading = "power_of_measured_attenuation,coefficient,valid_from,valid_to"
    _write_csv(folder / "polynomial.csv", heading, np.array(terms), digits=10)


def _measured_values(curve: Curve) -> NumpyVector:
    return np.linspace(0, curve.limit, _POINTS)


def _write_csv(path: Path, heading: str, rows: np.ndarray, digits: int) -> None:
    np.savetxt(path, rows, fmt=f"%.{digits}g", delimiter=",", header=heading, comments="")


# Applying a curve to TIFF frames one at a time, in memory that does not grow with their number.

# Chosen so that reading, correcting and writing overlap. Each thread holds one frame.
_THREADS = 4
# Chosen to be few enough to stay in the processor's cache between the passes over them.
_ROWS_AT_ONCE = 64


class _RayCounts(NamedTuple):
    total: int
    beyond_range: int  # of the curve
    not_finite: int


def correct_frames(
    curve: Curve, source: str | Path, destination: str | Path, *, overwrite: bool = False, progress: bool = False
) -> list[str]:
    """Write each TIFF frame in `source`, corrected, under the same name in `destination`. No geometry is needed.

    Args:
        curve: From measured to corrected log attenuation, such as a result's `curve` or `Wedge.curve()`.
        source: A folder of TIFF files. Each is one frame of (row, column), of -ln(transmission) as floats. Air must
            already be at zero.
        destination: A folder for the corrected frames, which are float32. They appear only once all are written.
        overwrite: Write there even if it holds files. Those of the same names are replaced, if jbhc wrote them.
        progress: Show a progress bar.

    Returns:
        Warnings, as sentences: about rays beyond the curve's range, and rays that are not finite.

    Raises:
        InputError: `source` holds no frames, or a file that is not such a frame or was corrected already; or
            `destination` holds the input frames, cannot be written, or is not empty.

    Example:
        >>> import tempfile
        >>> import numpy as np
        >>> import tifffile
        >>> from jbhc.io import correct_frames
        >>> from jbhc.physics import Wedge
        >>> curve = Wedge([1, 2, 3, 4, 5], [0.5, 0.9, 1.25, 1.55, 1.8]).curve()
        >>> with tempfile.TemporaryDirectory() as source, tempfile.TemporaryDirectory() as destination:
        ...     _ = tifffile.imwrite(f"{source}/0.tif", np.ones((2, 8), np.float32))
        ...     warnings = correct_frames(curve, source, destination)
        ...     corrected = tifffile.imread(f"{destination}/0.tif")
        >>> corrected.shape, warnings
        ((2, 8), [])
    """
    source = Path(source)
    destination = Path(destination)
    with reading(source):
        paths = tiffs_in(source)
        if not paths:
            raise InputError("It holds no .tif frames; give the folder that does.")
        if method := read_manifest(source).get("corrected_by"):
            raise InputError(f"It was already corrected by {method}; give the frames as they were measured.")
    _check_quantity(paths[len(paths) // 2])
    _check_destination(destination, source, paths, overwrite)

    with staged(destination, overwrite, stamped=False) as stage, ThreadPoolExecutor(_THREADS) as pool:
        try:
            pending = pool.map(lambda path: _correct_frame(curve, path, stage / path.name), paths)
            counts_by_frame = list(tqdm(pending, total=len(paths), disable=not progress, leave=False))
        finally:
            pool.shutdown(cancel_futures=True)  # so that a refusal does not wait for every other frame

    counts = _RayCounts(*np.sum(counts_by_frame, axis=0))
    warnings = beyond_range(counts.beyond_range, counts.total, curve)
    if counts.not_finite:
        warnings.append(f"{counts.not_finite} rays are NaN or infinite, and stay so.")
    return warnings


def _check_quantity(path: Path) -> None:
    frame = _read_frame(path)
    with reading(path):
        quantity = apparent_quantity(frame[None]) if np.isfinite(frame).any() else "attenuation"
        if quantity in ("transmission", "counts"):
            raise InputError(
                f"Its values look like {quantity}; give frames of -ln(transmission), or the scan with a geometry file."
            )


def _check_destination(destination: Path, source: Path, frames: list[Path], overwrite: bool) -> None:
    if destination.exists() and destination.samefile(source):
        raise InputError(f"{destination}: The output would replace the input frames; give another folder.")
    names = [frame.name for frame in frames]
    for name in names:
        if (destination / name).is_dir():
            raise InputError(f"{destination / name}: It is a folder, where a corrected frame would go; move it.")
    check_folder(destination, overwrite, inputs=frames, names=names)


def _correct_frame(curve: Curve, source: Path, target: Path) -> _RayCounts:
    frame = _read_frame(source)
    beyond = 0
    not_finite = 0
    for first in range(0, len(frame), _ROWS_AT_ONCE):
        band = frame[first : first + _ROWS_AT_ONCE]
        beyond += int(np.count_nonzero(band > curve.limit))
        band[...] = curve(band)
        not_finite += band.size - int(np.count_nonzero(np.isfinite(band)))
    tifffile.imwrite(target, frame, metadata=None, software=CORRECTED_FRAME)
    return _RayCounts(frame.size, beyond, not_finite)


def _read_frame(path: Path) -> Frame:
    with reading(path):
        with tifffile.TiffFile(path) as tiff:
            check_fits("The frame", tiff.series[0].shape, "give one frame a file")
            frame = tiff.asarray()
            if tiff.pages.first.software == CORRECTED_FRAME:
                raise InputError("It was already corrected by jbhc; give the frames as they were measured.")
        if frame.ndim != 2 or frame.dtype.kind != "f":
            raise InputError(
                f"It holds {frame.dtype} of shape {frame.shape}; give one frame of log attenuation, as floats."
            )
    return frame.astype(np.float32, copy=False)
