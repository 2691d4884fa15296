"""SkyScan's table of thermal shifts, `Name_TS.csv`: under some titles, each view's number, and its x and y in pixels.

The signs are those that TIGRE reads, and as there the shifts are in unbinned pixels. No real frames have confirmed
either. A log that says when the table was applied is of frames that have been moved already.
"""

import re
from contextlib import suppress
from pathlib import Path, PureWindowsPath

import numpy as np

from jbhc._util.errors import InputError
from jbhc.io._files.columns import Columns
from jbhc.io._files.ini import Section
from jbhc.io._files.refusal import reading
from jbhc.io._files.scanner import ScannerSettings, files_beside
from jbhc.io._files.shifts import Shifts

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
