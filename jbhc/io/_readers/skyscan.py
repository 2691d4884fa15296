"""Bruker SkyScan: a `.log` file beside frames that are named by its `Filename Prefix` and numbered from 0.

The rotation direction, and the end from which the optical axis's line is counted, are inferred, and not confirmed on
real frames. The log does not give the centre of rotation.
"""

import math
import re
from contextlib import suppress
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import numpy as np

from jbhc._util.errors import InputError
from jbhc.io._files.columns import Columns
from jbhc.io._files.contents import ArrayChoice, Contents, stated_tube
from jbhc.io._files.ini import IniFile, Section
from jbhc.io._files.layout import Layout, LonePartWarning, PartEntry, part_count
from jbhc.io._files.refusal import reading
from jbhc.io._files.scanner import ScannerSettings, files_beside, refuse_mode, with_frames
from jbhc.io._files.shifts import Shifts
from jbhc.io._files.text import DECIMAL_NUMBER, as_float

# The sign of the step between views, for each `Rotation Direction`. As in TIGRE and tomviz, CC is against Nikon's.
_STEP_SIGNS = {"cc": 1, "ccw": 1, "cw": -1, "c": -1}
# In these models `Number of Files` is one more than the views that NRecon uses. TIGRE and tomviz drop the last.
_COUNT_ONE_MORE = ("1172", "2211")
# Chosen to be far more than a scanner's log takes, so that other programs' long logs are not parsed.
_LARGEST_LOG_BYTES = 2**20


def scan_logs(logs: list[Path]) -> list[Path]:
    """Those of a folder's `.log` files that describe a scan. A reconstruction's copy counts only if it is alone."""
    short = [log for log in logs if log.stat().st_size < _LARGEST_LOG_BYTES]
    of_scans = [log for log in short if "Number of Files" in IniFile(log)["Acquisition"]]
    originals = [log for log in of_scans if not log.stem.lower().endswith("_rec")]
    return originals or of_scans


def read(path: Path, choice: ArrayChoice) -> Contents:
    file = IniFile(path)
    scan = file.require("Acquisition", "SkyScan")
    _check_mode(scan)
    direction = scan.text("Rotation Direction", "CC").lower()
    if direction not in _STEP_SIGNS:
        raise InputError(f"`Rotation Direction` is {direction[:20]!r}; it must be CC or CW.")

    views = scan.count("Number of Files")
    rows = scan.count("Number of Rows")
    columns = scan.count("Number of Columns")
    source_to_axis = scan.positive("Object to Source (mm)")
    source_to_detector = scan.positive("Camera to Source (mm)")
    pitch_at_axis = scan.positive("Image Pixel Size (um)") / 1000
    facts = {
        "detector_pitch_mm": pitch_at_axis * source_to_detector / source_to_axis,
        "source_to_axis_mm": source_to_axis,
        "source_to_detector_mm": source_to_detector,
        "angle_step_deg": _STEP_SIGNS[direction] * scan.positive("Rotation Step (deg)"),
        "mid_row": scan.number("Optical Axis (line)", (rows - 1) / 2),
        **stated_tube(scan.text("Source Voltage (kV)", ""), scan.text("Filter", "")),
    }
    air_level = scan.number("Reference Intensity", 0.0)  # often absent
    if air_level > 0:
        facts["flat"] = air_level

    settings = ScannerSettings(
        "SkyScan",
        (views, rows, columns),
        facts,
        folder=path.parent,
        prefixes=[name for name in (scan.text("Filename Prefix", ""), path.stem) if name],
        first_number=0,
        changes={"Beam Hardening Correction (%)": "0"},
        notes=[
            "The pitch is the image's pixel size times the magnification, not the camera's pixel size.",
            "The optical axis's line is counted from the top, and the frames are taken as upright.",
        ],
        warnings=_warnings(path, scan),
    )
    if scan.is_on("Camera Offset") or scan.number("Number Of Horizontal Offset Positions", 1) > 1:
        settings.notes.append("The camera was offset. Each file is taken as one whole view, as wide as the log states.")
    if any(model in file["System"].text("Scanner", "") for model in _COUNT_ONE_MORE):
        settings.shape, settings.numbers, settings.ends_with_spare = (views - 1, rows, columns), range(views), True
    use_shift_table(settings, path, scan)
    return with_frames(path, settings)


def _check_mode(scan: Section) -> None:
    """Refuse all but a plain circular scan."""
    trajectory = scan.text("Scanning Trajectory", "round")
    if trajectory.lower() != "round":
        refuse_mode("a helical or other non-circular", f"Scanning Trajectory={trajectory}")


def _warnings(path: Path, scan: Section) -> list[str]:
    warnings = lone_part_warnings(path, scan)
    if "Flat Field Correction" in scan and not scan.is_on("Flat Field Correction"):
        warnings.append("The frames were saved with no flat-field correction; give a flat field (--flat).")
    return warnings


# A SkyScan connected scan: `name~00.log`, `name~01.log` and on in one folder, each beside its own frames.
#
# Real logs show the names and the keys. `name.log` is a copy of one part's log that stands for the whole scan. That a
# greater `Scanning position` shows a lower part of the object is inferred.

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


# SkyScan's table of thermal shifts, `Name_TS.csv`: under some titles, each view's number, and its x and y in pixels.
#
# The signs are those that TIGRE reads, and as there the shifts are in unbinned pixels. No real frames have confirmed
# either. A log that says when the table was applied is of frames that have been moved already.

_NAMING_KEY = "TS modified according to"
_APPLIED_KEY = "TS modified at"


def use_shift_table(settings: ScannerSettings, log: Path, scan: Section) -> None:
    """Give `settings` the shifts of the scan's table, if it has one that can be read, and say what was done."""
    named = PureWindowsPath(scan.text(_NAMING_KEY, "")).name
    wanted = [f"{prefix}{ending}" for prefix in settings.prefixes for ending in ("_TS.csv", "TS.csv")]
    paths = files_beside(log, settings.folder, [*wanted, named], endings=["_ts.csv"])
    settings.are_shifted = _APPLIED_KEY in scan
    if settings.are_shifted:
        settings.notes.append("The log says that the frames were already moved by its table of thermal shifts.")
        settings.consumed += paths[:1]
        with suppress(InputError, IndexError):  # it serves only to check that
            settings.shifts = _read(paths[0], settings.shape, _binning(scan))
        return
    if not paths:
        if named:
            settings.warnings.append(f"The log names the shift table {named}, which is not there; no frame is moved.")
        return

    try:
        settings.shifts = _read(paths[0], settings.shape, _binning(scan))
    except InputError as error:
        settings.warnings.append(f"The shift table {paths[0].name} cannot be read, and is not used. {error}")
        settings.copied.append(paths[0])  # the scanner's software may still read it
        return
    # Corrected frames are already moved, so neither the table nor its name goes with them.
    settings.changes = {**(settings.changes or {}), _NAMING_KEY: ""}
    settings.consumed.append(paths[0])
    most = np.abs(settings.shifts).max()
    settings.notes.append(f"The frames are moved by up to {most:.3g} pixels, as {paths[0].name} lists.")


def _binning(scan: Section) -> int:
    """From text such as 2x2."""
    found = re.match(r"[1-9]\d*", scan.text("Camera binning", ""))
    return int(found[0]) if found else 1


def _read(path: Path, shape: tuple[int, int, int], binning: int) -> Shifts:
    views, rows, columns = shape
    with reading(path):
        table = Columns(path)
        across, down = _x_and_y(table)
        shifts = Shifts(down=table.numbers(down) / binning, right=table.numbers(across) / binning)
        if abs(len(shifts.down) - views) > 1:  # a closing frame may be counted, or listed, or neither
            raise InputError(f"It lists {len(shifts.down)} shifts for {views} views.")
        if np.abs(shifts.down).max() >= rows or np.abs(shifts.right).max() >= columns:
            raise InputError("Its shifts are larger than the frames.")
    return shifts


def _x_and_y(table: Columns) -> tuple[int, int]:
    """Their columns: by heading, or else the two after the view's number or name."""
    x_columns = _columns_headed(table, "x")
    y_columns = _columns_headed(table, "y")
    if len(x_columns) == len(y_columns) == 1 and x_columns != y_columns:
        return x_columns[0], y_columns[0]
    shift_columns = table.numeric[1:] if table.counts_rows(table.numeric[0]) else table.numeric
    if len(shift_columns) != 2:
        raise InputError("Its rows are not a view's number, x and y.")
    return shift_columns[0], shift_columns[1]


def _columns_headed(table: Columns, letter: str) -> list[int]:
    name = re.compile(rf"(?<![a-z])d?{letter}(shift|\b|_)")
    return [column for column, heading in enumerate(table.headings) if name.search(heading)]
