"""What a user states about a scan, as options or in a geometry file (TOML). It overrides what the scan's file says.

Both become facts: a dictionary under the names in `KEYS`, as a reader's are. A new key is one line there.
"""

import difflib
import os
import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jbhc._util.errors import InputError
from jbhc.io._files.columns import read_angles
from jbhc.io._files.refusal import check_format_version, reading
from jbhc.io._files.text import plain, read_text, simplified

FORMAT_VERSION = 1
QUANTITIES = ("attenuation", "transmission", "counts")
ANGLE_KEYS = ("angles_deg", "angle_step_deg", "angular_range_deg")  # any one of them gives the angles

_QUOTED = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*')""")


class _Kind(NamedTuple):
    """A kind of value.

    Attributes:
        convert: From the value as given, and the folder in which to look for a file that it names. It raises one of
            Python's own errors on a value of another kind.
        wanted: What a refusal asks for.
    """

    convert: Callable[[Any, Path], Any]
    wanted: str


def _number(value: Any, folder: Path) -> float:
    number = float(value)
    if isinstance(value, bool) or not np.isfinite(number):
        raise ValueError
    return number


def _angles(value: Any, folder: Path) -> np.ndarray:
    if isinstance(value, str | Path):
        return read_angles(folder / value)
    return np.asarray(value, float)


def _field(value: Any, folder: Path) -> np.ndarray | Path | float:
    """A flat or a dark field. The command gives even a number as text, so a number that names no file is a level."""
    if isinstance(value, np.ndarray):
        with np.errstate(over="ignore"):  # too large a value becomes infinite, and its ray counts as not measured
            return value.astype(np.float32)
    if isinstance(value, str | Path):
        is_number = isinstance(value, str) and re.fullmatch(r"-?\d+\.?\d*([eE][+-]?\d+)?", value)
        if not is_number or os.path.exists(folder / value):
            return folder / value
    return _number(value, folder)


def _axes(value: Any, folder: Path) -> tuple[str, ...]:
    names = re.findall(r"\w+", value) if isinstance(value, str) else value
    return tuple(name.lower().removesuffix("s") for name in names)


def _quantity(value: Any, folder: Path) -> str:
    if simplified(value) not in QUANTITIES:
        raise ValueError
    return simplified(value)


def _name(value: Any, folder: Path) -> str:
    return value.strip()


_NUMBER = _Kind(_number, "a finite number")
_FIELD = _Kind(_field, "a number, or the name of a file or folder")
_NAME = _Kind(_name, "a name")

KEYS = {
    "detector_pitch_mm": _NUMBER,
    "source_to_axis_mm": _NUMBER,
    "source_to_detector_mm": _NUMBER,
    "first_angle_deg": _NUMBER,
    "angle_step_deg": _NUMBER,
    "angular_range_deg": _NUMBER,
    "axis_column": _NUMBER,
    "mid_row": _NUMBER,
    "roll_deg": _NUMBER,
    "open_beam_counts": _NUMBER,
    "tube_kv": _NUMBER,
    "format_version": _NUMBER,
    "angles_deg": _Kind(_angles, "a list of numbers, or the name of a file of them"),
    "flat": _FIELD,
    "dark": _FIELD,
    "axes": _Kind(_axes, 'text such as "column,view"'),
    "quantity": _Kind(_quantity, " or ".join(QUANTITIES)),
    "variable": _NAME,
    "part": _Kind(lambda value, folder: int(str(value)), "a whole number"),
    "corrected_by": _NAME,
    "tube_filter": _NAME,
}


def stated_facts(values: Mapping[str, Any], folder: Path = Path()) -> dict[str, Any]:
    """The values, checked and converted, under the names in `KEYS`. One that is None is left out.

    Keys may be in any case, and may leave out `_mm` and `_deg`. Files are looked for in `folder`.
    """
    facts: dict[str, Any] = {}
    for name, value in values.items():
        key = _key_meant(name)
        if key in facts:
            raise InputError(f"`{key}` is given twice; keep one.")
        if value is None:
            continue
        try:
            facts[key] = KEYS[key].convert(value, folder)
        except InputError:
            raise
        except (ValueError, TypeError, AttributeError, OverflowError):
            raise InputError(f"`{name}` is {str(value)[:40]!r}; give {KEYS[key].wanted}.") from None

    check_format_version(facts.pop("format_version", 1), FORMAT_VERSION)
    angle_keys = [key for key in ANGLE_KEYS if key in facts]
    if len(angle_keys) > 1:
        raise InputError(f"The angles are given both by `{angle_keys[0]}` and by `{angle_keys[1]}`; keep one.")
    return facts


def _key_meant(name: str) -> str:
    spelling = simplified(name)
    for key in KEYS:
        without_unit = key.removesuffix("_mm").removesuffix("_deg")
        if spelling in (simplified(key), simplified(without_unit)):
            return key
    close = difflib.get_close_matches(name.lower(), KEYS, n=1)
    hint = f"is it `{close[0]}`?" if close else f"the keys are {', '.join(KEYS)}."
    raise InputError(f"There is no key `{name}`; {hint}")


def read_geometry_file(path: Path) -> dict[str, Any]:
    """Its facts. They may all stand under one heading, such as [geometry]."""
    with reading(path):
        text = _plain_outside_quotes(read_text(path))
        try:
            values = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            hint = "numbers take a decimal point, text takes quotes ('single' for a path), and lines are `key = value`"
            raise InputError(f"It is not valid TOML: {error}. In TOML {hint}.") from None
        entries = list(values.values())
        if len(entries) == 1 and isinstance(entries[0], dict):
            values = entries[0]
        return stated_facts(values, path.parent)


def _plain_outside_quotes(text: str) -> str:
    """What is quoted may name a file, and so stays as it is."""
    pieces = _QUOTED.split(text)
    pieces[::2] = map(plain, pieces[::2])
    return "".join(pieces)


def overridden(facts: dict[str, Any], stated: dict[str, Any]) -> dict[str, Any]:
    """`facts` with `stated` laid over them, and without those that are None or that `stated` makes wrong."""
    dropped: set[str] = set()
    if any(key in stated for key in ANGLE_KEYS):
        dropped.update(ANGLE_KEYS)
    if "angles_deg" in stated:
        dropped.add("first_angle_deg")
    if "flat" in stated:  # which says that the values are counts
        dropped.add("quantity")
    kept = {key: value for key, value in facts.items() if key not in dropped and value is not None}
    return kept | stated
