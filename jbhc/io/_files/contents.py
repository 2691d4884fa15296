"""What a reader is given, and what it returns."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jbhc._core.frames import Frames
from jbhc._core.scan import ScannerFiles
from jbhc._util.arrays import NumpyVector
from jbhc.io._files.series import image_files
from jbhc.io._files.shifts import Shifts
from jbhc.io._files.text import as_float, plain


class ArrayChoice(NamedTuple):
    """What the user says of the array of projections. A reader ignores what does not apply to its format.

    Attributes:
        axes: The order of its axes, such as ("column", "view").
        variable: Its name, in a file that holds several arrays.
        part: Its number from 1, in a file that describes several parts of a scan.
    """

    axes: tuple[str, ...] | None = None
    variable: str | None = None
    part: int | None = None


class Flips(NamedTuple):
    """The ways in which frames are stored mirrored. Rows and columns are exchanged before either is reversed."""

    left_right: bool = False
    up_down: bool = False
    transposed: bool = False


@dataclass
class Contents:
    """What a scan's file holds, before what the user states is laid over it.

    Attributes:
        format: The format's name, as the user is told it.
        shape: (view, row, column), once the frames are upright.
        frames: The stored values; None if only a scanner's settings were found.
        facts: What the file states, under the keys of a geometry file. `flat` and `dark` may be `Frames`.
        files: Every file that the frames come from.
        notes: Sentences on what was assumed or left out.
        warnings: Sentences on why the scan might not give a true image.
        why_no_frames: If `frames` is None, a sentence with no full stop that says why.
        saturation: The least value that is saturated.
        signs_known: False if `axis_column` and `roll_deg` rest on a convention that the data should confirm.
        needs_pitch: False if real files of the format often state no pixel size, so that 1 mm is assumed.
        scanner: What is needed to write corrected frames as the scanner wrote its own.
        shifts: How far to move each view once it is log attenuation.
        are_shifted: The file says that the frames were moved already, so the shifts are used only if the data insist.
        bad_pixels: The stored rows and columns of those that the file lists.
        flat_times: For each frame of the file's flat field, how many views came before it; None if it does not say.
        flips: How to mirror the frames before they are moved.
        is_offset: The file says that the centre of rotation is near the detector's edge, but not where.
    """

    format: str
    shape: tuple[int, int, int]
    frames: Frames | None
    facts: dict[str, Any]
    files: tuple[Path, ...]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    why_no_frames: str = ""
    saturation: float = np.inf
    signs_known: bool = True
    needs_pitch: bool = True
    scanner: ScannerFiles | None = None
    shifts: Shifts | None = None
    flips: Flips = field(default_factory=Flips)
    is_offset: bool = False
    are_shifted: bool = False
    bad_pixels: list[tuple[int, int]] = field(default_factory=list)
    flat_times: NumpyVector | None = None

    def use_flats_through_scan(self, paths: list[Path]) -> None:
        """Flats in files of their own, taken at even intervals from before the first view to after the last."""
        flats = image_files(paths)
        self.facts["flat"] = flats
        self.flat_times = np.linspace(0, self.shape[0], flats.shape[0])
        self.files += tuple(paths)


def stated_tube(kv: Any, filter: Any = None) -> dict[str, Any]:
    """The facts `tube_kv` and `tube_filter`, from what a scanner wrote. Nonsense is left out."""
    facts: dict[str, Any] = {}
    with suppress(ValueError, TypeError):
        if 0 < (number := as_float(plain(kv)) if isinstance(kv, str) else float(kv)) < np.inf:
            facts["tube_kv"] = number
    words = "".join(letter for letter in filter if letter.isprintable()).strip() if isinstance(filter, str) else ""
    if words.lower() not in ("", "unknown"):
        facts["tube_filter"] = words
    return facts


def saturation_of(dtype: np.dtype) -> float:
    """The greatest value of a type of integer. Floats do not saturate."""
    return float(np.iinfo(dtype).max) if dtype.kind in "iu" else np.inf


def bare_array(format: str, frames: Frames, dtype: np.dtype, *files: Path) -> Contents:
    """The contents of files that hold projections, stored as `dtype`, and say nothing about them."""
    return Contents(format, frames.shape, frames, facts={}, files=files, saturation=saturation_of(dtype))
