"""Lists with one row a view, whose columns need have no headings: angles, and shifts."""

import re
from pathlib import Path

import numpy as np

from jbhc._util.arrays import NumpyVector
from jbhc._util.errors import InputError
from jbhc.io._files.refusal import reading
from jbhc.io._files.table import COMMENT, LINES_SEARCHED, Line, cells_of, filled_lines
from jbhc.io._files.text import DECIMAL_NUMBER, as_float

# So many like rows in a run are the list itself. Nikon's files have one row of numbers among their titles.
_ROWS_IN_A_RUN = 3
# A list of numbers may also be one long row. A row of more cells than this is not one view's index, angle and time.
_MOST_CELLS_OF_A_VIEW = 3
# The digits after a comma are not an angle of their own if they exceed two turns.
_MOST_DEGREES = 720
# The heading of a column that counts views or seconds.
COUNTER = re.compile(r"(index|idx|i|id|n|no|nr|number|line|view|frame|image|proj(ection)?|time|t)s?\.?( ?[(\[_].*)?")

_FAILED_NUMBER = re.compile(r"(^|[,;\t])\W*(nan|inf(inity)?|n/a)\W*($|[,;\t])|#([A-Z/0]+[!?]|N/A|##)", re.IGNORECASE)
_STARTS_AS_A_ROW = re.compile(r"\s*[-+]?[\d.]+:?[,;\t]")
_SUMMARY = re.compile(r"\W*(total|sum|mean|average)\b", re.IGNORECASE)
_TWO_WHOLE_NUMBERS = re.compile(r"([-+]?\d+),(\d+)")


class Columns:
    """The rows of numbers in a text file, under any titles and headings.

    Attributes:
        titles: The lines above the rows, comments included.
        headings: One for each column, in lower case; empty if the line above the rows does not fit them.
        numeric: The places of the columns that hold numbers, and not times of day or files' names.
    """

    def __init__(self, path: Path) -> None:
        lines = [Line(number, text.rstrip(",;| \t")) for number, text in filled_lines(path)]
        lines = [line for line in lines if line.text.strip(',;| \t"')]
        self._rows = _body([line for line in lines if not COMMENT.match(line.text)])
        if _SUMMARY.match(self._rows[-1].text):
            raise InputError(f"Line {self._rows[-1].number} sums up the others, and is no view; remove it.")
        self.titles = [line.text for line in lines if line.number < self._rows[0].number]
        heading = self.titles[-1].lstrip("#% ") if self.titles else ""

        separator = _separator([row.text.strip() for row in self._rows], heading)
        self._cells = [_cells(row.text, separator) for row in self._rows]
        if len(self._rows) == 1 and len(self._cells[0]) > _MOST_CELLS_OF_A_VIEW:
            self._cells = [[cell] for cell in self._cells[0]]
            self._rows = self._rows * len(self._cells)
        width = self._common_width()
        self.headings = _headings(heading, separator, width)
        self.numeric = [column for column in range(width) if self._is_mostly_numbers(column)]
        if not self.numeric:
            raise InputError(f"Line {self._rows[0].number}: {self._rows[0].text[:40]!r} has no number; correct it.")

    def numbers(self, column: int) -> NumpyVector:
        values = np.array([_number_or_nan(cells[column]) for cells in self._cells])
        if not np.isfinite(values).all():
            row = np.flatnonzero(~np.isfinite(values))[0]
            text = self._cells[row][column][:40]
            raise InputError(f"Line {self._rows[row].number}: {text!r} is not a number; correct that line.")
        return values

    def counts_rows(self, column: int) -> bool:
        """Whether the column is an index, from 0 or from 1."""
        return _is_index(self.numbers(column))

    def _common_width(self) -> int:
        widths = [len(cells) for cells in self._cells]
        usual = int(np.bincount(widths).argmax())
        for row, width in zip(self._rows, widths, strict=True):
            if width != usual:
                raise InputError(
                    f"Line {row.number}: {row.text[:40]!r} has {width} cells, and most rows have {usual}; correct it."
                )
        return usual

    def _is_mostly_numbers(self, column: int) -> bool:
        numbers = sum(DECIMAL_NUMBER.fullmatch(cells[column]) is not None for cells in self._cells)
        return 2 * numbers >= len(self._cells)


def _words(text: str) -> list[str]:
    """What is left of a line without its numbers, which is the same in every row of a list."""
    return re.findall(r"[^\W\d_]+", DECIMAL_NUMBER.sub(" ", text))


def _body(lines: list[Line]) -> list[Line]:
    """The lines from the first run of rows that are alike."""
    for start in range(min(len(lines), LINES_SEARCHED)):
        run = [line.text for line in lines[start : start + _ROWS_IN_A_RUN]]
        have_numbers = all(DECIMAL_NUMBER.search(text) for text in run)
        has_unnamed_index = run[0].startswith(",") and not run[-1].startswith(",")  # a heading as pandas writes it
        if have_numbers and not has_unnamed_index and all(_words(text) == _words(run[0]) for text in run):
            _check_are_titles(lines[:start])
            return lines[start:]
    raise InputError("It has no rows of numbers; give one row a view.")


def _check_are_titles(lines: list[Line]) -> None:
    """A spoilt row near the top must not pass for a title, and take the rows above it with it."""
    follows_numbers = False
    for line in lines:
        is_heading = len(_words(line.text)) > 1 or re.search("angle", line.text, re.IGNORECASE)
        interrupts_numbers = follows_numbers and _words(line.text) and not is_heading
        is_spoilt_first_row = line == lines[-1] and _STARTS_AS_A_ROW.match(line.text)
        if _FAILED_NUMBER.search(line.text) or interrupts_numbers or is_spoilt_first_row:
            raise InputError(f"Line {line.number}: {line.text[:40]!r} holds what is not a number; correct that line.")
        follows_numbers = not _words(line.text)


def _separator(rows: list[str], heading: str) -> str:
    for separator in ";\t|":
        if separator in rows[0]:
            return separator
    with_commas = [token for row in rows for token in row.split() if "," in token]
    if not all(DECIMAL_NUMBER.fullmatch(token) for token in with_commas):
        return ","
    names = cells_of(heading.lower(), ",")
    if len(names) > 1 and any(COUNTER.fullmatch(name) for name in names):
        return ","
    pairs = [_TWO_WHOLE_NUMBERS.fullmatch(row) for row in rows]
    if not all(pairs):
        return " "
    before, after = zip(*(pair.groups() for pair in pairs if pair), strict=True)
    return "," if _are_two_columns(before, after) else " "


def _are_two_columns(before: tuple[str, ...], after: tuple[str, ...]) -> bool:
    """Whether rows such as `2,4` are two whole numbers, and not one with a decimal comma.

    Decimals repeat, or start with a zero, or jump about. A column of its own runs one way, or stands beside an index.
    """
    repeat = 2 * len(set(after)) <= len(after)
    if repeat or len(after) < 2 or any(re.match(r"0\d", digits) for digits in after):
        return False
    second = np.array(after, float)
    steps = np.diff(second)
    runs_one_way = (steps > 0).all() or (steps < 0).all()
    is_beside_index = _is_index(np.array(before, float)) and second.max() <= _MOST_DEGREES
    if not (runs_one_way or is_beside_index):
        return False
    if len({len(digits) for digits in after}) == 1:
        raise InputError(
            f"The row '{before[1]},{after[1]}' may be one number or two; write decimal points, or head the columns, "
            "as in `index,angle`."
        )
    return True


def _is_index(values: NumpyVector) -> bool:
    return values[0] in (0, 1) and bool((values == values[0] + np.arange(len(values))).all())


def _cells(text: str, separator: str) -> list[str]:
    """Without the colon after an index, or the sign for degrees."""
    return [cell.rstrip(":°") for cell in cells_of(text, separator)]


def _headings(line: str, separator: str, width: int) -> list[str]:
    if width == 1:
        return [line.lower()] if line else []
    if separator == " ":  # a unit in brackets belongs to the word before it
        line = re.sub(r"\s+(?=[(\[])", "", line)
    names = cells_of(line.lower(), separator)
    return names if len(names) == width else []


def _number_or_nan(text: str) -> float:
    return as_float(text) if DECIMAL_NUMBER.fullmatch(text) else np.nan


# A list of angles, alone or among other columns such as an index and a time.

_ANGLE = re.compile(r"angle|theta|θ|omega|phi\b|deg|°|winkel|(?<![a-z])rot")
_NOT_ANGLE = re.compile(r"index|idx|number|time|step|speed|error|(?<![a-z])(no|nr|id|s|ms|sec)(?![a-z])")
_RADIANS = re.compile(r"(?<![a-z])rad(ians?)?(?![a-z])")
# What a scan's angles span, from a half turn less a coarse step to a whole turn and a little more.
_USUAL_SPAN_DEG = (160, 370)


def read_angles(path: Path) -> NumpyVector:
    """One angle a row, in degrees. They are converted if their heading says that they are in radians."""
    with reading(path):
        table = Columns(path)
        column = _angle_column(table)
        heading = table.headings[column] if table.headings else ""
        if _RADIANS.search(heading):
            return np.degrees(table.numbers(column))
        if "deg" not in heading and any(_RADIANS.search(title.lower()) for title in table.titles):
            raise InputError("Its title speaks of radians; head the column `angle_rad` or `angle_deg`.")
        return table.numbers(column)


def _angle_column(table: Columns) -> int:
    """By its heading; or else the only column that is no index, or the only one that spans what a scan does."""
    headings = table.headings
    if len(table.numeric) == 1 and len(headings) <= 1:  # what stands above one column may be any title
        (column,) = table.numeric
        if headings and COUNTER.fullmatch(headings[0].split(",")[0]) and table.counts_rows(column):
            raise InputError("It holds an index and no angles; add them, headed `angle`.")
        return column

    others = [column for column, name in enumerate(headings) if _NOT_ANGLE.search(name) or COUNTER.fullmatch(name)]
    named = [column for column, name in enumerate(headings) if _ANGLE.search(name) and not _NOT_ANGLE.search(name)]
    candidates = named or [column for column in table.numeric if column not in others]
    if len(candidates) > 1 and table.counts_rows(candidates[0]):
        candidates = candidates[1:]
    if len(candidates) > 1:
        candidates = [column for column in candidates if _spans_a_scan(table.numbers(column))]
    if len(candidates) != 1:
        raise InputError("It is not clear which column holds the angles; head that one alone `angle`.")
    return candidates[0]


def _spans_a_scan(values: NumpyVector) -> bool:
    least, most = _USUAL_SPAN_DEG
    return least <= float(values.max()) - float(values.min()) <= most
