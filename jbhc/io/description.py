"""What a user states about a scan, as options or in a geometry file (TOML). It overrides what the scan's file says."""

import difflib
import json
import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jbhc._core.scan import Scan
from jbhc._util.errors import InputError
from jbhc.io._files.refusal import reading
from jbhc.io._files.text import read_text, simplified
from jbhc.io.tables import read_angles

FORMAT_VERSION = 1
QUANTITIES = ("attenuation", "transmission", "counts")


def _number(value: Any, _: Path) -> float:
    if isinstance(value, bool) or not np.isfinite(number := float(value)):
        raise ValueError
    return number


def _angles(value: Any, folder: Path) -> np.ndarray:
    return read_angles(folder / value) if isinstance(value, str | Path) else np.asarray(value, float)


def _field(value: Any, folder: Path) -> Any:
    if isinstance(value, np.ndarray):
        return value.astype(np.float32)
    if isinstance(value, Path) or (isinstance(value, str) and not re.fullmatch(r"\d+\.?\d*", value)):
        return folder / value
    return _number(value, folder)


def _axes(value: Any, _: Path) -> tuple[str, ...]:
    return tuple(
        name.lower().removesuffix("s") for name in (re.findall(r"\w+", value) if isinstance(value, str) else value)
    )


def _quantity(value: Any, _: Path) -> str:
    return QUANTITIES[QUANTITIES.index(value.lower())]


def _name(value: Any, _: Path) -> str:
    return value.strip()


_NUMBERS = (
    "detector_pitch_mm source_to_axis_mm source_to_detector_mm first_angle_deg angle_step_deg angular_range_deg "
    "axis_column mid_row roll_deg open_beam_counts format_version"
)
KEYS: dict[str, tuple[Callable[[Any, Path], Any], str]] = {
    **dict.fromkeys(_NUMBERS.split(), (_number, "a finite number")),
    "angles_deg": (_angles, "a list of numbers, or the name of a file of them"),
    "flat": (_field, "a number, or the name of a file or folder"),
    "dark": (_field, "a number, or the name of a file or folder"),
    "axes": (_axes, 'text such as "column,view"'),
    "quantity": (_quantity, " or ".join(QUANTITIES)),
    "variable": (_name, "a name"),
    "corrected_by": (_name, "a name"),
}


def checked(values: Mapping[str, Any], folder: Path = Path()) -> dict[str, Any]:
    """Keys may be in any case, and may leave out `_mm` and `_deg`. Files are looked for in `folder`."""
    spellings = {simplified(name): key for key in KEYS for name in (key, re.sub("_(mm|deg)$", "", key))}
    facts: dict[str, Any] = {}
    for name, value in values.items():
        if (key := spellings.get(simplified(name))) is None:
            close = difflib.get_close_matches(name.lower(), KEYS, 1)
            raise InputError(
                f"There is no key `{name}`; "
                + (f"is it `{close[0]}`?" if close else f"the keys are {', '.join(KEYS)}.")
            )
        if key in facts:
            raise InputError(f"`{key}` is given twice; keep one.")
        try:
            facts |= {} if value is None else {key: KEYS[key][0](value, folder)}
        except InputError:
            raise
        except (ValueError, TypeError, AttributeError, OverflowError):
            raise InputError(f"`{name}` is {str(value)[:40]!r}; give {KEYS[key][1]}.") from None
    if (version := facts.pop("format_version", 1)) > FORMAT_VERSION:
        raise InputError(f"It is in format version {version:g}, newer than this jbhc reads; upgrade jbhc.")
    if len(ways := [key for key in ("angles_deg", "angle_step_deg", "angular_range_deg") if key in facts]) > 1:
        raise InputError(f"The angles are given both by `{ways[0]}` and by `{ways[1]}`; keep one.")
    return facts


def read_description(path: Path) -> dict[str, Any]:
    with reading(path):
        text = read_text(path)
        try:
            values = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            hint = "numbers take a decimal point, text takes quotes, and lines are `key = value`"
            raise InputError(f"It is not valid TOML: {error}. In TOML {hint}.") from None
        if len(values) == 1 and isinstance(table := next(iter(values.values())), dict):
            values = table  # under a heading such as [geometry]
        return checked(values, path.parent)


def facts_of(scan: Scan) -> dict[str, Any]:
    geometry = scan.geometry
    facts = {
        "detector_pitch_mm": geometry.detector_pitch,
        "source_to_axis_mm": geometry.source_to_axis,
        "source_to_detector_mm": geometry.source_to_detector,
        "axis_column": geometry.axis_column,
        "mid_row": geometry.mid_row,
        "open_beam_counts": scan.open_beam_counts,
        "corrected_by": scan.corrected_by,
        "angles_deg": geometry.angles_deg,
    }
    return {key: value for key, value in facts.items() if value is not None}


def write_description(scan: Scan, path: Path) -> None:
    facts = {"format_version": FORMAT_VERSION, "quantity": "attenuation", **facts_of(scan)}
    lines = (f"{key} = {json.dumps(np.asarray(value).tolist())}\n" for key, value in facts.items())
    path.write_text("".join(lines), encoding="utf-8")
