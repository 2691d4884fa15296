"""`result.json`: writing it, and reading back the correction in it to apply to another scan."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jbhc._core.curves import PolynomialCurve, TableCurve
from jbhc._export.curve_files import polynomial_of
from jbhc._methods.base import FINISHED
from jbhc._pipeline.result import Result
from jbhc._util.errors import InputError
from jbhc._util.version import __version__
from jbhc.io._files.refusal import reading
from jbhc.io._files.text import read_text
from jbhc.io.summary import scan_summary
from jbhc.models import Blur, Glare, Scatter

FORMAT_VERSION = 3  # version 1 has no verdict and no scatter, and version 2 no blur and no level of air

_CURVE_KINDS = {"TableCurve": TableCurve, "PolynomialCurve": PolynomialCurve}
# Of a larger array only the shape is written. It is chosen to keep spectra and curves, and to leave out images.
_LARGEST_ARRAY = 10_000
# A halo's amount, or its width in pixels, from which a file is taken to be damaged. It is chosen far above any fit's.
_LARGEST_HALO_VALUE = 1e6
_LARGEST_BLUR = 10.0  # cells, and likewise
_LARGEST_AIR = 1.0  # of log attenuation, and likewise


def plain_data(value: Any) -> Any:
    """As strict JSON can hold it: NaN becomes null, and an object becomes its kind and its fields."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist() if value.size <= _LARGEST_ARRAY else f"array of shape {value.shape}"
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    if isinstance(value, slice):
        return [value.start, value.stop]
    if isinstance(value, dict):
        return {str(key): plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_data(item) for item in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"kind": type(value).__name__, **plain_data(fields)}
    if value is None or isinstance(value, str | int):
        return value
    return getattr(value, "__name__", str(value))  # a function or a class goes by its name


def write_json(record: dict[str, Any], path: Path) -> None:
    text = json.dumps(plain_data(record), indent=1, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8")


def write_record(
    result: Result, path: Path, uint16_scale: dict[str, float] | None = None, more: dict[str, Any] | None = None
) -> None:
    """`uint16_scale` is that of `image-uint16.tif`, if it was written. `more` adds keys, or replaces them."""
    record = {
        "format_version": FORMAT_VERSION,
        "jbhc_version": __version__,
        "method": result.method,
        "status": result.status,
        "verdict": result.verdict,
        "warnings": result.warnings,
        "figures": result.figures,
        "details": result.details,
        "options": result.options,
        "scan": scan_summary(result.scan),
        "preparation": result.scan.steps,
        "model": result.model,
        "glare": result.glare,
        "scatter": result.scatter,
        "blur": result.scanner and result.scanner.blur,
        "air": result.scanner.air if result.scanner else 0.0,
        "curve": result.curve,
        "polynomial": polynomial_of(result.curve) if result.curve else None,
        "uint16_scale": uint16_scale,
        # As lists, so that they are written whole however long they are.
        "history": {name: values.tolist() for name, values in result.history.items()},
    }
    if result.extra is not None:
        record["extra"] = result.extra
    write_json(record | (more or {}), path)


def read_correction(path: str | Path) -> dict[str, Any]:
    """Read the correction in a `result.json`, or in the one in a result's folder.

    Returns:
        Its `curve`, `glare`, `scatter`, `blur` and `air`; and of the scan that they were fitted to, the peak log
        attenuation as `original_peak` and the detector pitch in mm as `original_pitch`.

    Raises:
        InputError: The file is no such record, or its result has no curve or did not converge.
    """
    path = Path(path)
    if path.is_dir():
        path = path / "result.json"
    with reading(path):
        try:
            record = json.loads(read_text(path))
            _check_applicable(record)
            return _correction(record)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, OverflowError) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else error
            raise InputError(
                f"It cannot be read as a result.json ({cause}); give the one in an output folder."
            ) from None


def _check_applicable(record: dict[str, Any]) -> None:
    version = record["format_version"]
    if version > FORMAT_VERSION:
        raise InputError(f"It is in format version {version}, newer than this jbhc reads; upgrade jbhc.")
    if record["curve"] is None:
        raise InputError(
            f"This result of {record['method']} has no curve: it made no correction, or one that depends on where "
            "each material lay in that scan. Run `jbhc correct` on the new scan."
        )
    if record["status"] not in ("converged", FINISHED):
        raise InputError(f"Its fit ended as {record['status']!r}, not converged; correct the first scan again.")


def _correction(record: dict[str, Any]) -> dict[str, Any]:
    curve_fields = dict(record["curve"])
    curve_class = _CURVE_KINDS[curve_fields.pop("kind")]
    peak = float(record["scan"]["peak_attenuation"])
    pitch = float(record["scan"]["detector_pitch_mm"])
    if not (0 < peak < np.inf and 0 < pitch < np.inf):
        raise ValueError("a value is out of range")
    has_scatter = record["format_version"] > 1
    blur, air = (record["blur"], float(record["air"])) if record["format_version"] > 2 else (None, 0.0)
    if not abs(air) < _LARGEST_AIR or (blur and not 0 <= blur["width"] < _LARGEST_BLUR):
        raise ValueError("a value is out of range")
    return {
        "blur": Blur(blur["width"]) if blur else None,
        "air": air,
        "curve": curve_class(**curve_fields),
        "glare": _halo_model(Glare, record["glare"]),
        "scatter": _halo_model(Scatter, record["scatter"]) if has_scatter else None,
        "original_peak": peak,
        "original_pitch": pitch,
    }


def _halo_model(model_class: type[Glare | Scatter], fields: dict[str, Any] | None) -> Glare | Scatter | None:
    """The model of veiling glare or of scatter that has these fields, if there are any."""
    if not fields:
        return None
    values = np.array([fields["amounts"], fields["widths"]], float)
    if not 0 <= values.min() <= values.max() < _LARGEST_HALO_VALUE:
        raise ValueError("a value is out of range")
    amounts, widths = values
    return model_class(amounts, widths)
