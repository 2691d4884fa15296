"""Small tables as people and spreadsheets save them."""

import csv
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from jbhc._util.arrays import HostVector
from jbhc._util.errors import InputError
from jbhc.io._files.refusal import reading
from jbhc.io._files.text import read_text, simplified
from jbhc.physics import Spectrum, Wedge

_SEPARATORS = (";", "\t", "|", ",", " ")
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A|#)")  # but not a spreadsheet's #DIV/0!, #N/A or ####


class Table:
    """The rows under the first line that holds one of the accepted headings of each required column."""

    def __init__(self, path: Path, required: Sequence[Sequence[str]]) -> None:
        lines = [(number, line) for number, line in enumerate(read_text(path).splitlines(), 1) if line.strip()]
        for start, (_, line) in enumerate(lines[:100]):
            for self._separator in _SEPARATORS:
                self._headings = [simplified(cell) for cell in self._cells(line)]
                if all(any(self.has(name) for name in names) for names in required):
                    rows = ((n, self._cells(text)) for n, text in lines[start + 1 :] if not _COMMENT.match(text))
                    self._rows = [(number, cells) for number, cells in rows if any(cells)]
                    return
        wanted = ",".join(names[0] for names in required)
        raise InputError(f"It has no heading row that names its columns; start it with `{wanted}`.")

    def _cells(self, line: str) -> list[str]:
        text = line.strip() if self._separator == " " else line
        return [cell.strip() for cell in next(csv.reader([text], delimiter=self._separator, skipinitialspace=True))]

    def has(self, heading: str) -> bool:
        return simplified(heading) in self._headings

    def texts(self, heading: str) -> list[str]:
        if self._headings.count(simplified(heading)) > 1:
            raise InputError(f"It has two columns named `{heading}`; keep one.")
        index = self._headings.index(simplified(heading))
        for number, cells in self._rows:
            if len(cells) <= index or any(cells[len(self._headings) :]):
                raise InputError(
                    f"Line {number} has {len(cells)} cells under {len(self._headings)} headings; give each row "
                    "one cell a heading, and separate cells with `;` if numbers have a decimal comma."
                )
        return [cells[index] for _, cells in self._rows]

    def numbers(self, units: Mapping[str, float]) -> HostVector:
        """The first column found among the keys of `units`, times the factor given for it."""
        heading = next(name for name in units if self.has(name))
        texts = self.texts(heading)
        has_point = any("." in cell for _, cells in self._rows for cell in cells if re.fullmatch(r"[-+\d.,eE]+", cell))
        values = []
        for (number, _), text in zip(self._rows, texts, strict=True):
            # Beside decimal points, or where commas also part the cells, 1,234 may mean either.
            if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text) and (has_point or self._separator == ","):
                raise InputError(f"Line {number}: {text!r} is ambiguous; write it with a decimal point and no comma.")
            try:
                values.append(float(text.replace(",", ".")))
            except ValueError:
                values.append(np.nan)
            if not np.isfinite(values[-1]):
                raise InputError(
                    f"Line {number}: {text!r} under `{heading}` is not a number; correct or remove the row."
                )
        return np.array(values) * units[heading]


def read_spectrum(path: str | Path) -> Spectrum:
    """A table with the columns `energy_kev` and `weight`: each line's share of the open-beam signal."""
    energy, weight = {"energy_kev": 1.0, "kev": 1.0, "energy_ev": 1e-3}, {"weight": 1.0, "weights": 1.0}
    with reading(Path(path)):
        table = Table(Path(path), [list(energy), list(weight)])
        return Spectrum(table.numbers(energy), table.numbers(weight))


def read_wedges(path: str | Path) -> list[Wedge]:
    """A table with the columns `thickness_mm` and `attenuation`; one wedge for each `material`, if it has that."""
    thickness = {"thickness_mm": 1.0, "thickness_cm": 10.0}
    attenuation = {"attenuation": 1.0, "attenuation_measured": 1.0}
    with reading(Path(path)):
        table = Table(Path(path), [list(thickness), list(attenuation)])
        steps, values = table.numbers(thickness), table.numbers(attenuation)
        names = table.texts("material") if table.has("material") else ["wedge"] * len(steps)
        keys = np.array([re.sub(r"[^\w.]|\.$", "", name.casefold()) for name in names])
        if summary := {"total", "sum", "mean", "average"} & set(keys.tolist()):
            raise InputError(f"Its `{summary.pop()}` row is not a step of a wedge; remove that row.")
        spelling = dict(zip(keys.tolist(), names, strict=True)) or {"wedge": "wedge"}
        return [Wedge(steps[keys == key], values[keys == key], name) for key, name in spelling.items()]


def read_angles(path: Path) -> HostVector:
    """One angle in degrees a line, under an optional heading."""
    with reading(path):
        lines = [(number, line.strip()) for number, line in enumerate(read_text(path).splitlines(), 1)]
        lines = [(number, line) for number, line in lines if line and not _COMMENT.match(line)]
        angles = []
        for index, (number, line) in enumerate(lines):
            if re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", text := line.strip('";')):
                angles.append(float(text.replace(",", ".")))
            elif index or not re.match(r"\W*[^\W\d]", line) or re.search(r"rad|nan|inf", line, re.IGNORECASE):
                raise InputError(f"Line {number}: {line[:40]!r} is not an angle; give one in degrees a line.")
        return np.array(angles)
