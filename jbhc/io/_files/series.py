"""Finding a scan's numbered frames among the files of a folder."""

import re
import unicodedata
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jbhc._util.errors import InputError
from jbhc.io._files.tiff import SUFFIXES


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


class Series(NamedTuple):
    """Files whose names differ only in a number, and the names of the folder's other TIFF files."""

    files: dict[int, Path]
    others: list[str]

    def name_of(self, number: int) -> str:
        """The name that a file of this number would have."""
        nearest = self.files[min(self.files, key=lambda other: abs(other - number))]
        before, digits, after = re.fullmatch(r"(.*?)(\d+)(\D*)", nearest.name).groups()  # type: ignore[union-attr]
        padded = any(re.search(r"(?<!\d)0\d+\D*$", path.name) for path in self.files.values())
        return f"{before}{number:0{len(digits) if padded else 1}}{after}"

    def run(self, numbers: range) -> list[Path]:
        if missing := [number for number in numbers if number not in self.files]:
            more = f", and {len(missing) - 1} more" if len(missing) > 1 else ""
            raise InputError(f"The frame {self.name_of(missing[0])} is missing{more}; restore it from the scanner.")
        return [self.files[number] for number in numbers]

    def whole_run(self) -> list[Path]:
        numbers = sorted(self.files)
        step = int(np.gcd.reduce(np.diff(numbers))) if len(numbers) > 2 else 1
        if numbers[-1] - numbers[0] > 2 * step * len(numbers) + 100:
            raise InputError(
                f"The frames' numbers run from {numbers[0]} to {numbers[-1]} but there are only {len(numbers)}; "
                "number them consecutively."
            )
        return self.run(range(numbers[0], numbers[-1] + 1, step))

    def note(self) -> list[str]:
        listed = ", ".join(self.others[:5]) + (f" and {len(self.others) - 5} more" if len(self.others) > 5 else "")
        return [f"These files are not part of the numbered series and were left out: {listed}."] if self.others else []


def tiffs_in(folder: Path) -> list[Path]:
    return sorted(
        path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES and not path.name.startswith(".")
    )


def _series(paths: list[Path], numbered: list[tuple[int, Path]]) -> Series:
    files: dict[int, Path] = {}
    for number, path in numbered:
        if files.setdefault(number, path) != path:
            raise InputError(f"{files[number].name} and {path.name} are both frame {number}; remove one.")
    chosen = set(files.values())
    return Series(files, [path.name for path in paths if path not in chosen])


def named_series(folder: Path, prefix: str) -> Series:
    """The files that are the prefix and a number. It is empty if there are none."""
    paths, pattern = tiffs_in(folder) if folder.is_dir() else [], re.escape(_folded(prefix)) + r"[_ -]?([0-9]{1,12})"
    matches = ((re.fullmatch(pattern, _folded(path.stem)), path) for path in paths)
    return _series(paths, [(int(match[1]), path) for match, path in matches if match])


def largest_series(folder: Path) -> Series:
    paths = tiffs_in(folder)
    groups: dict[tuple[str, str], list[tuple[int, Path]]] = defaultdict(list)
    for path in paths:
        if match := re.fullmatch(r"(.*?)([0-9]+)(\D*)", path.stem):
            groups[_folded(match[1]), _folded(match[3])].append((int(match[2]), path))
    ranked = [*sorted(groups.values(), key=len, reverse=True), [], []]
    largest, second = ranked[:2]
    if len(largest) < 2:
        raise InputError("It holds no scanner's settings file and no numbered TIFF frames; give the folder that does.")
    if 2 * len(second) > len(largest):
        raise InputError(
            f"It holds two series of frames, {largest[0][1].name} and {second[0][1].name} onwards; "
            "put each in its own folder."
        )
    return _series(paths, largest)
