"""A SkyScan connected scan: `name~00.log`, `name~01.log` and on in one folder, each beside its own frames.

Real logs show the names and the keys. `name.log` is a copy of one part's log that stands for the whole scan. That a
greater `Scanning position` shows a lower part of the object is inferred.
"""

import math
import re
from pathlib import Path
from typing import NamedTuple

from jbhc.io._files.ini import IniFile, Section
from jbhc.io._files.layout import Layout, LonePartWarning, PartEntry, part_count
from jbhc.io._files.refusal import reading
from jbhc.io._files.text import DECIMAL_NUMBER, as_float

_COUNT_KEY = "Number of connected scans"
_PART_NAME = re.compile(r"(?P<scan>.*)~(?P<index>[0-9]{1,3})_?")


class _Log(NamedTuple):
    """`scan` is the name of the whole, `place` counts its `parts` from 0, and `prefix` starts the frames' names."""

    path: Path
    settings: Section
    prefix: str
    scan: str
    place: int
    parts: int

    @property
    def is_own(self) -> bool:
        """It is a part's own log, and not a copy."""
        return self.path.stem.casefold() == self.prefix.casefold()


def layout(path: Path, logs: list[Path]) -> Layout | None:
    """Of the connected scan that a folder holds, or that a log stands for. `logs` are all the folder's scan logs."""
    parsed = [_parsed(log) for log in logs]
    chosen = parsed if path.is_dir() else [log for log in parsed if log.path == path and log.scan == path.stem]
    if len({(log.scan, log.parts) for log in chosen}) != 1 or chosen[0].parts == 1:
        return None
    scan, count = chosen[0].scan, chosen[0].parts
    own_last = sorted(parsed, key=lambda log: log.is_own)
    by_index = {log.place: log for log in own_last if log.scan == scan}

    entries = [
        _entry(by_index[index]) if index in by_index else PartEntry(f"{scan}~{index:02}.log", None, None)
        for index in range(max(count, max(by_index) + 1))
    ]
    warnings = [warning for _, log in sorted(by_index.items()) for warning in _sideways_warnings(log)]
    return Layout(scan, entries, tuple(warnings))


def lone_part_warnings(path: Path, settings: Section) -> list[str]:
    """The warning, if any, for a log that is read by itself."""
    log = _log(path, settings)
    if log.parts == 1:
        return []
    warning = (
        f"This is one of {log.parts} connected scans of a tall part, and is reconstructed by itself. To join them, "
        f"give jbhc correct the folder with {log.scan}~00.log to {log.scan}~{log.parts - 1:02}.log and their frames."
    )
    return [LonePartWarning(warning)]


def _parsed(path: Path) -> _Log:
    with reading(path):
        return _log(path, IniFile(path)["Acquisition"])


def _log(path: Path, settings: Section) -> _Log:
    prefix = settings.text("Filename Prefix", "") or path.stem
    count = part_count(settings, _COUNT_KEY)
    if named := _PART_NAME.fullmatch(path.stem) or _PART_NAME.fullmatch(prefix):
        return _Log(path, settings, prefix, named["scan"], int(named["index"]), count)
    scan = path.stem.rstrip("0123456789_- ")
    return _Log(path, settings, prefix, scan, part_count(settings, "Current scan number") - 1, count)


def _entry(log: _Log) -> PartEntry:
    position = log.settings.text("Scanning position", "").lower().removesuffix("mm").strip()
    height = -as_float(position) if DECIMAL_NUMBER.fullmatch(position) else math.nan
    return PartEntry(log.path.name, log.path, height if math.isfinite(height) else None)


def _sideways_warnings(log: _Log) -> list[str]:
    """The vendor's software records how far it found a part to lie beside the first, in axes that are not known."""
    with reading(log.path):
        shift_um = [log.settings.number(f"Extra Image Shift In {axis} suggested (micron)", 0.0) for axis in "XY"]
        voxels = math.hypot(*shift_um) / log.settings.positive("Image Pixel Size (um)")
    if voxels < 1:
        return []
    return [f"{log.path.name} states a sideways shift of {voxels:.1f} voxels, which is not applied; expect a step."]
