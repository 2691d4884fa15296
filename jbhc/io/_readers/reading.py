"""What a format's reader returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jbhc._core.frames import Frames
from jbhc._core.scan import ScannerFiles


@dataclass
class Reading:
    """A file's contents, before the user's description is laid over them.

    Attributes:
        shape: (view, row, column).
        frames: The stored values; None if only the settings were found, and then `absent` says why.
        facts: What the file states, under the keys of a geometry file. `flat` and `dark` may be `Frames`.
        files: Every file that the frames come from.
        saturation: The least value that is saturated.
        signs_known: False if `axis_column` and `roll_deg` rest on a convention that the data should confirm.
    """

    format: str
    shape: tuple[int, int, int]
    frames: Frames | None
    facts: dict[str, Any]
    files: tuple[Path, ...]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    absent: str = ""
    saturation: float = np.inf
    signs_known: bool = True
    scanner: ScannerFiles | None = None


def saturation_of(dtype: np.dtype) -> float:
    return float(np.iinfo(dtype).max) if dtype.kind in "iu" else np.inf
