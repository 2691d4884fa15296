"""Finding a scan's numbered frames among the files of a folder."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jbhc._util.errors import InputError
from jbhc.io._files.authorship import outputs_in
from jbhc.io._files.png import PNG_SUFFIX, png_files
from jbhc.io._files.stored import Stored
from jbhc.io._files.tiff import TIFF_SUFFIXES, tiff_files

_PADDED_NUMBER = re.compile(r"(?<!\d)0\d+\D*$")  # the last number in a name, if it starts with a zero
# Numbers that span more than twice their count, and this many more, are taken for something other than frame numbers
# with a few missing. The margin is chosen, so that a short series is still told which frame it lacks.
_SPAN_MARGIN = 100
_NAMES_LISTED = 5  # in a note; enough to recognise them by
# Fewer PNG files than this are taken for pictures of a scan, and not for its frames. It is chosen.
_LEAST_PNG_FRAMES = 10


class _Numbered(NamedTuple):
    number: int
    path: Path


class Series(NamedTuple):
    """TIFF or PNG files whose names differ only in a number.

    Attributes:
        files: Each file, by its number.
        others: The names of the folder's other files of that kind.
    """

    files: dict[int, Path]
    others: list[str]

    def name_of(self, number: int) -> str:
        """The name that a file of this number would have."""
        nearest = min(self.files, key=lambda other: abs(other - number))
        parts = re.fullmatch(r"(.*?)(\d+)(\D*)", self.files[nearest].name)
        assert parts is not None
        before, digits, after = parts.groups()
        is_padded = any(_PADDED_NUMBER.search(path.name) for path in self.files.values())
        width = len(digits) if is_padded else 1
        return f"{before}{number:0{width}}{after}"

    def paths(self, numbers: range) -> list[Path]:
        """The files of these numbers. A missing one is refused by name."""
        if missing := [number for number in numbers if number not in self.files]:
            more = f", and {len(missing) - 1} more" if len(missing) > 1 else ""
            raise InputError(f"The frame {self.name_of(missing[0])} is missing{more}; restore it from the scanner.")
        return [self.files[number] for number in numbers]

    def all_paths(self) -> list[Path]:
        """Every file in order. The numbers must rise by a constant step, which need not be 1."""
        numbers = sorted(self.files)
        first, last = numbers[0], numbers[-1]
        step = int(np.gcd.reduce(np.diff(numbers))) if len(numbers) > 2 else 1
        if last - first > 2 * step * len(numbers) + _SPAN_MARGIN:
            raise InputError(
                f"The frames' numbers run from {first} to {last} but there are only {len(numbers)}; "
                "number them consecutively."
            )
        return self.paths(range(first, last + 1, step))

    def notes(self) -> list[str]:
        """A sentence on the files that were left out, if any were."""
        if not self.others:
            return []
        listed = ", ".join(self.others[:_NAMES_LISTED])
        if len(self.others) > _NAMES_LISTED:
            listed += f" and {len(self.others) - _NAMES_LISTED} more"
        return [f"These files are not part of the numbered series and were left out: {listed}."]


def inputs_in(folder: Path) -> list[Path]:
    """Its entries by name, less those that are hidden and those of a result that was written there."""
    outputs = outputs_in(folder)
    return sorted(path for path in folder.iterdir() if not path.name.startswith(".") and path.name not in outputs)


def _files_in(folder: Path, suffixes: Sequence[str]) -> list[Path]:
    return [path for path in inputs_in(folder) if path.suffix.lower() in suffixes]


def tiffs_in(folder: Path) -> list[Path]:
    return _files_in(folder, TIFF_SUFFIXES)


def images_in(folder: Path) -> list[Path]:
    """The TIFF files, unless they are only a few among PNG files. PNG copies of TIFF frames are often previews."""
    tiffs = tiffs_in(folder)
    pngs = _files_in(folder, [PNG_SUFFIX])
    return pngs if len(pngs) > 2 * len(tiffs) else tiffs


def holds_frames(folder: Path) -> bool:
    return bool(tiffs_in(folder)) or len(images_in(folder)) >= _LEAST_PNG_FRAMES


def image_files(paths: Sequence[Path], stated_axes: Sequence[str] | None = None) -> Stored:
    """One frame a file, all TIFF or all PNG."""
    open_files = png_files if paths[0].suffix.lower() == PNG_SUFFIX else tiff_files
    return open_files(paths, stated_axes)


def named_series(folder: Path, prefix: str) -> Series:
    """The files whose names are the prefix and a number. It is empty if there are none."""
    images = images_in(folder) if folder.is_dir() else []
    pattern = re.escape(caseless(prefix)) + r"[_ -]?([0-9]{1,12})"
    members = []
    for path in images:
        if match := re.fullmatch(pattern, caseless(path.stem)):
            members.append(_Numbered(int(match[1]), path))
    return _series(members, images)


def largest_series(folder: Path) -> Series:
    """The series with the most files, which must have at least twice as many as any other."""
    images = images_in(folder)
    by_pattern: dict[tuple[str, str], list[_Numbered]] = defaultdict(list)
    for path in images:
        if match := re.fullmatch(r"(.*?)([0-9]+)(\D*)", path.stem):
            before, digits, after = match.groups()
            by_pattern[caseless(before), caseless(after)].append(_Numbered(int(digits), path))

    ranked = sorted(by_pattern.values(), key=len, reverse=True)
    if not ranked or len(ranked[0]) < 2:
        raise InputError("It holds no scanner's settings file and no numbered TIFF or PNG frames; give their folder.")
    largest, *smaller = ranked
    if smaller and 2 * len(smaller[0]) > len(largest):
        raise InputError(
            f"It holds two series of frames, {largest[0].path.name} and {smaller[0][0].path.name} onwards; "
            "put each in its own folder."
        )
    return _series(largest, images)


def _series(members: list[_Numbered], images: list[Path]) -> Series:
    files: dict[int, Path] = {}
    for number, path in members:
        if number in files:
            raise InputError(f"{files[number].name} and {path.name} are both frame {number}; remove one.")
        files[number] = path
    chosen = set(files.values())
    return Series(files, others=[path.name for path in images if path not in chosen])


def caseless(name: str) -> str:
    """The same for any case, and however a file system composes accents."""
    return unicodedata.normalize("NFKC", name).casefold()
