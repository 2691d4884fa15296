"""A calibration's file: what it holds, and reading it back. docs/formats.md describes it."""

import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jbhc._util.arrays import as_float32
from jbhc._util.errors import InputError
from jbhc._util.version import __version__
from jbhc.io._files.refusal import check_format_version, reading_record
from jbhc.io._files.text import read_text
from jbhc.physics import Calibration, Material
from jbhc.physics.calibration import Instrument, Setup
from jbhc.physics.materials import are_tabulated

FORMAT = "jbhc calibration"
FORMAT_VERSION = 1

_WEIGHTS_TOLERANCE = 1e-4  # of their sum, which float32 keeps to within 1e-6
_LARGEST = 1e6  # of any number; it is far above any fit's, and far below where float32 overflows


def calibration_text(calibration: Calibration) -> str:
    """JSON with a key on each line, and the figures that a reader looks for first."""
    record = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "jbhc_version": __version__,
        "references": calibration.name,
        "status": calibration.status,
        "warnings": calibration.warnings,
        "tube_kv": calibration.tube_kv,
        "setup": calibration.setup and calibration.setup._asdict(),
        "materials": [vars(one) | {"mass_fractions": dict(one.mass_fractions)} for one in calibration.materials],
        "reach": min(calibration.reach, _LARGEST),
        "details": calibration.details,
        "blur_mm": calibration.blur_mm,
        "glare_widths_mm": calibration.glare_widths_mm.tolist(),
        "scatter_widths_mm": calibration.scatter_widths_mm.tolist(),
        "kev": calibration.kev.tolist(),
        "instrument": _as_lists(calibration.instrument),
        "deviations": _as_lists(calibration.deviations),
    }
    lines = [f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in record.items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _as_lists(instrument: Instrument) -> dict[str, Any]:
    """In the fewest digits that give the same float32."""
    return {name: as_float32(values).astype(str).astype(float).tolist() for name, values in vars(instrument).items()}


def read_calibration(path: str | Path) -> Calibration:
    """Read what `jbhc calibrate` or `jbhc.save` wrote.

    Args:
        path: A calibration's JSON file, of this or any earlier release.

    Returns:
        The calibration, named after the file.

    Raises:
        InputError: The file is no calibration, is damaged, or is from a later release.
    """
    path = Path(path)
    with reading_record(path, "a calibration", "copy it again, or calibrate again"):
        record = json.loads(read_text(path))
        if not isinstance(record, dict) or record.get("format") != FORMAT:
            raise InputError("It is not a calibration; give the .json file that jbhc calibrate wrote.")
        check_format_version(record["format_version"], FORMAT_VERSION)
        return _calibration(record, path.name)


def _calibration(record: dict[str, Any], name: str) -> Calibration:
    setup: Any = record["setup"] and {key: value and float(_positive(value)) for key, value in record["setup"].items()}
    calibration = Calibration(
        name=name,
        kev=_positive(record["kev"]),
        instrument=_instrument(record["instrument"]),
        deviations=_instrument(record["deviations"]),
        blur_mm=float(record["blur_mm"] and _positive(record["blur_mm"])),
        glare_widths_mm=_positive(record["glare_widths_mm"]),
        scatter_widths_mm=_positive(record["scatter_widths_mm"]),
        tube_kv=record["tube_kv"] and float(_positive(record["tube_kv"])),
        setup=setup and Setup(**setup | {"rows": int(setup["rows"])}),
        materials=tuple(
            Material(str(one["name"]), tuple(one["mass_fractions"].items()), one["density"])
            for one in record["materials"]
        ),
        reach=float(_positive(record["reach"])),
        status=str(record["status"]),
        warnings=list(map(str, record["warnings"])),
        details=dict(record["details"]),
    )
    _check_whole(calibration)
    return calibration


def _instrument(fields: dict[str, Any]) -> Instrument:
    return Instrument(**jax.tree.map(as_float32, {name: _numbers(values) for name, values in fields.items()}))


def _numbers(values: Any) -> np.ndarray:
    numbers = np.array(values, float)
    if not np.all(np.abs(numbers) <= _LARGEST):
        raise ValueError("a value is out of range")
    return numbers


def _positive(values: Any) -> np.ndarray:
    numbers = _numbers(values)
    if not np.all(numbers > 0):
        raise ValueError("a value is not positive")
    return numbers


def _check_whole(calibration: Calibration) -> None:
    values, deviations = calibration.instrument, calibration.deviations
    shapes = {
        "weights": (len(calibration.kev),),
        "heel": (2,),
        "glare": (len(calibration.glare_widths_mm),),
        "scatter": (len(calibration.scatter_widths_mm),),
        "background": (),
    }
    modes = len(np.atleast_1d(deviations.background))
    for name, shape in shapes.items():
        if np.shape(getattr(values, name)) != shape or np.shape(getattr(deviations, name)) != (modes, *shape):
            raise ValueError(f"`{name}` has too few or too many numbers")
    if (
        not are_tabulated(calibration.kev)
        or np.min(values.weights) < 0
        or abs(np.sum(values.weights) - 1) > _WEIGHTS_TOLERANCE
    ):
        raise ValueError("its spectrum is damaged")
    stray = np.hstack([values.glare, values.scatter, values.background])
    if stray.min() < 0 or np.sum(values.glare) + values.background >= 1:
        raise ValueError("its stray signal is out of range")
    if calibration.setup and not (calibration.setup.pitch_mm and calibration.setup.width_mm):
        raise ValueError("its detector has no size")
