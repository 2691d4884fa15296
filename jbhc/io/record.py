"""`result.json`."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jbhc.io.scans import describe
from jbhc.result import Result
from jbhc.version import __version__

FORMAT_VERSION = 1


def plain_data(value: Any) -> Any:
    """As strict JSON can hold it: NaN becomes null, and an object becomes its kind and its fields."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist() if value.size <= 10_000 else f"array of shape {value.shape}"
    if isinstance(value, float):
        return value if np.isfinite(value) else None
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


def write_record(result: Result, path: Path) -> None:
    record = {
        "format_version": FORMAT_VERSION,
        "jbhc_version": __version__,
        "method": result.method,
        "status": result.status,
        "warnings": result.warnings,
        "figures": result.figures,
        "details": result.details,
        "options": result.options,
        "scan": describe(result.scan),
        "model": result.model,
        "curve": result.curve,
        "history": {name: values.tolist() for name, values in result.history.items()},
    }
    path.write_text(json.dumps(plain_data(record), indent=1, allow_nan=False) + "\n", encoding="utf-8")
