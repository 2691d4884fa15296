"""`result.json`."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jbhc._core.curves import PolynomialCurve, TableCurve
from jbhc._export.curve_files import polynomial_of
from jbhc._pipeline.result import Result
from jbhc._util.errors import InputError
from jbhc._util.version import __version__
from jbhc.io._files.refusal import reading
from jbhc.io._files.text import read_text
from jbhc.io.loading import describe
from jbhc.models import Glare, Scatter

FORMAT_VERSION = 2  # version 1 has no verdict and no scatter


def plain_data(value: Any) -> Any:
    """As strict JSON can hold it: NaN becomes null, and an object becomes its kind and its fields."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist() if value.size <= 10_000 else f"array of shape {value.shape}"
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
    return getattr(value, "__name__", str(value))


def write_record(result: Result, path: Path, uint16_scale: dict[str, float] | None = None) -> None:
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
        "scan": describe(result.scan),
        "preparation": result.scan.steps,
        "model": result.model,
        "glare": result.glare,
        "scatter": result.scatter,
        "curve": result.curve,
        "polynomial": result.curve and polynomial_of(result.curve),
        "uint16_scale": uint16_scale,
        "history": {name: values.tolist() for name, values in result.history.items()},
    }
    write_json(record, path)


def write_json(record: dict[str, Any], path: Path) -> None:
    path.write_text(json.dumps(plain_data(record), indent=1, allow_nan=False) + "\n", encoding="utf-8")


def _stray_model(kind: type[Glare | Scatter], fields: dict[str, Any] | None) -> Glare | Scatter | None:
    if not fields:
        return None
    values = np.array([fields["amounts"], fields["widths"]], float)
    if not 0 <= values.min() <= values.max() < 1e6:
        raise ValueError("a value is out of range")
    return kind(*values)


def _correction(record: dict[str, Any]) -> dict[str, Any]:
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"It is in format version {record['format_version']}, newer than this jbhc reads; upgrade jbhc."
        )
    if record["curve"] is None:
        raise InputError(
            f"This result of {record['method']} has no curve: it made no correction, or one that depends on where "
            "each material lay in that scan. Run `jbhc correct` on the new scan."
        )
    if record["status"] != "converged":
        raise InputError(f"Its fit ended as {record['status']!r}, not converged; correct the first scan again.")
    fields = dict(record["curve"])
    kind = {"TableCurve": TableCurve, "PolynomialCurve": PolynomialCurve}[fields.pop("kind")]
    peak, pitch = (float(record["scan"][key]) for key in ("peak_attenuation", "detector_pitch_mm"))
    if not (0 < peak < np.inf and 0 < pitch < np.inf):
        raise ValueError("a value is out of range")
    return {
        "curve": kind(**fields),
        "glare": _stray_model(Glare, record["glare"]),
        "scatter": _stray_model(Scatter, record["scatter"]) if record["format_version"] > 1 else None,
        "original_peak": peak,
        "original_pitch": pitch,
    }


def read_correction(path: str | Path) -> dict[str, Any]:
    """The `curve`, `glare` and `scatter` in a `result.json`, and its scan's peak attenuation and detector pitch."""
    path = Path(path) / "result.json" if Path(path).is_dir() else Path(path)
    with reading(path):
        try:
            return _correction(json.loads(read_text(path)))
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, OverflowError) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else error
            raise InputError(
                f"It cannot be read as a result.json ({cause}); give the one in an output folder."
            ) from None
