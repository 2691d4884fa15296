"""`result.json`. `reuse` reads the correction in it back."""

import dataclasses
import hashlib
import json
from datetime import datetime
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jbhc._core.scan import Scan
from jbhc._export.curves import polynomial_of
from jbhc._pipeline.result import Result
from jbhc._util.arrays import as_float32
from jbhc._util.version import __version__
from jbhc.io.opening import scan_summary
from jbhc.physics import Calibration

FORMAT_VERSION = 3  # version 1 has no verdict and no scatter, and version 2 no blur, level of air or bands

# Of a larger array only the shape is written. It is chosen to keep spectra and curves, and to leave out images.
_LARGEST_ARRAY = 10_000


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
    if isinstance(value, Scan):
        return plain_data(scan_summary(value))
    if isinstance(value, Calibration):
        fitted = b"".join(as_float32(values).tobytes() for values in jax.tree.leaves(value.instrument))
        facts = {"name": value.name, "tube_kv": value.tube_kv, "mean_kev": value.mean_kev, "blur_mm": value.blur_mm}
        return {"kind": "Calibration", **plain_data(facts), "sha256": hashlib.sha256(fitted).hexdigest()}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"kind": type(value).__name__, **plain_data(fields)}
    if value is None or isinstance(value, str | int):
        return value
    return getattr(value, "__name__", str(value))  # a function or a class goes by its name


def write_json(record: dict[str, Any], path: Path) -> None:
    text = json.dumps(plain_data(record), indent=1, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8")


def write_record(result: Result, path: Path, more: dict[str, Any]) -> None:
    """`more` adds keys, or replaces them."""
    write_json(record_of(result) | more, path)


def provenance_of(scan: Scan, command: str | None, job: str | None) -> dict[str, Any]:
    """Where a result comes from. `job` is a batch's digest of the input and the options."""
    return {
        "input": scan.origin.path and str(scan.origin.path),
        "date": datetime.now().astimezone().isoformat(timespec="seconds"),
        "command": command,
        "job": job,
    }


def record_of(result: Result) -> dict[str, Any]:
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
        "precorrection": result.scanner.precorrection if result.scanner else 0.0,
        "bands": result.bands,
        "curve": result.curve,
        "polynomial": polynomial_of(result.curve) if result.curve else None,
        # As lists, so that they are written whole however long they are.
        "history": {name: values.tolist() for name, values in result.history.items()},
    }
    if result.extra is not None:
        record["extra"] = result.extra
    return record
