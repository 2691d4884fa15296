"""Small tables as people and spreadsheets save them: under titles, with any separator, and with decimal commas."""

import csv
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jbhc._util.arrays import NumpyVector
from jbhc._util.errors import InputError
from jbhc._util.limits import MOST_VIEWS
from jbhc.io._files.text import as_float, plain, read_text, simplified

# A comment starts with #, but so do a spreadsheet's #DIV/0!, #N/A and ####, which must be refused and not skipped.
COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A|#)")

# In the order tried. A comma or a space can also stand within a cell, so they come last.
_SEPARATORS = (";", "\t", "|", ",", " ")
# The lines searched for the heading row. Chosen to pass any title, yet to give up soon on a file that has no heading.
LINES_SEARCHED = 100
# Enough for a row and a blank line for each view of the longest scan, under a title.
_MOST_LINES = 2 * MOST_VIEWS + LINES_SEARCHED
_UNITS = ("mm", "cm", "m", "um", "in", "inch", "ev", "kev", "mev")
_NUMERIC = re.compile(r"[-+\d.,eE]+")
_PERHAPS_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")  # such as 1,234


class Line(NamedTuple):
    number: int  # from 1, as an editor shows it
    text: str


class _Row(NamedTuple):
    line_number: int
    cells: list[str]


class _Heading(NamedTuple):
    position: int  # among the lines that are not blank
    separator: str
    names: list[str]  # simplified
    units: list[str]  # likewise, from a row under them; empty if there is none


def filled_lines(path: Path) -> list[Line]:
    """The lines that are not blank."""
    whole = read_text(path)
    if whole.count("\n") > _MOST_LINES:
        raise InputError(f"It has more than {_MOST_LINES} lines, the limit for a table; check the path.")
    lines = enumerate(plain(whole).splitlines(), 1)
    return [Line(number, text) for number, text in lines if text.strip()]


def cells_of(text: str, separator: str) -> list[str]:
    if separator == " ":
        text = text.strip()
    cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _units_in(text: str, separator: str) -> list[str]:
    """Each cell's, if the line is a row of units: one names a length or an energy, and none is a number but 1."""
    cells = cells_of(text, separator)
    units = [cell.strip("[]() ") if "%" in cell else simplified(cell) for cell in cells]
    has_numbers = any(np.isfinite(_float_or_nan(cell)) and cell != "1" for cell in cells)
    return units if not has_numbers and set(units) & set(_UNITS) else []


def _find_heading(lines: list[Line], required: Sequence[Sequence[str]], optional: Sequence[str]) -> _Heading:
    for position, line in enumerate(lines[:LINES_SEARCHED]):
        for separator in _SEPARATORS:
            names = [simplified(cell) for cell in cells_of(line.text, separator)]
            units = _units_in(lines[position + 1].text, separator) if position + 1 < len(lines) else []
            with_units = [
                name if name.endswith(unit) else name + unit for name, unit in zip(names, units, strict=False)
            ]
            known = {simplified(name) for accepted in (*required, optional) for name in accepted}
            names[: len(units)] = [
                full if full in known else name for name, full in zip(names, with_units, strict=False)
            ]
            if all(any(simplified(name) in names for name in accepted) for accepted in required):
                return _Heading(position + bool(units), separator, names, units)
    wanted = ",".join(accepted[0] for accepted in required)
    raise InputError(f"It has no heading row that names its columns; start it with `{wanted}`.")


class Table:
    """The rows under the first line that names every required column. A row of units may stand between.

    Args:
        path: A text file.
        required: For each column that must be there, the headings that it may have, with the usual one first.
        optional: The headings of other columns.
    """

    def __init__(self, path: Path, required: Sequence[Sequence[str]], optional: Sequence[str] = ()) -> None:
        lines = filled_lines(path)
        heading = _find_heading(lines, required, optional)
        self._separator = heading.separator
        self._headings = heading.names
        self._units = dict(zip(heading.names, heading.units, strict=False))

        body = [line for line in lines[heading.position + 1 :] if not COMMENT.match(line.text)]
        rows = [_Row(line.number, cells_of(line.text, heading.separator)) for line in body]
        self._rows = [row for row in rows if any(row.cells)]

    def has(self, heading: str) -> bool:
        return simplified(heading) in self._headings

    def texts(self, heading: str) -> list[str]:
        """The cells of one column."""
        if self._headings.count(simplified(heading)) > 1:
            raise InputError(f"It has two columns named `{heading}`; keep one.")
        column = self._headings.index(simplified(heading))
        for line_number, cells in self._rows:
            too_short = len(cells) <= column
            too_long = any(cells[len(self._headings) :])
            if too_short or too_long:
                raise InputError(
                    f"Line {line_number} has {len(cells)} cells under {len(self._headings)} headings; give each row "
                    "one cell a heading, and separate cells with `;` if numbers have a decimal comma."
                )
        return [row.cells[column] for row in self._rows]

    def numbers(self, factors: Mapping[str, float]) -> NumpyVector:
        """The column under the first key of `factors` that is a heading, times that key's factor."""
        heading = next(name for name in factors if self.has(name))
        unit = self._units.get(simplified(heading), "")
        own_unit = heading.rpartition("_")[2]
        is_other_unit = unit in _UNITS and unit != own_unit
        if is_other_unit or (unit == "%" and not heading.startswith("weight")):
            raise InputError(f"The row of units gives `{heading}` in {unit}; convert that column, or mend its heading.")
        # Beside decimal points, or where commas also part the cells, a comma may mark decimals or thousands.
        comma_is_ambiguous = self._separator == "," or self._has_decimal_points()
        values = []
        for row, text in zip(self._rows, self.texts(heading), strict=True):
            if comma_is_ambiguous and _PERHAPS_THOUSANDS.fullmatch(text):
                raise InputError(
                    f"Line {row.line_number}: {text!r} is ambiguous; write it with a decimal point and no comma."
                )
            value = _float_or_nan(text)
            if not np.isfinite(value):
                raise InputError(
                    f"Line {row.line_number}: {text!r} under `{heading}` is not a number; correct or remove the row."
                )
            values.append(value)
        return np.array(values) * factors[heading]

    def _has_decimal_points(self) -> bool:
        return any("." in cell and _NUMERIC.fullmatch(cell) for row in self._rows for cell in row.cells)


def _float_or_nan(text: str) -> float:
    try:
        return as_float(text)
    except ValueError:
        return np.nan
