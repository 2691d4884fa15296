"""A tall object that was scanned in parts, one above another."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jbhc._core.scan import Scan
from jbhc._core.vectors import require_circular
from jbhc._util.errors import InputError

# The share by which two parts' lengths may differ. It is chosen to pass the rounding in settings files, and is a fifth
# of a voxel across 2000.
_LENGTH_TOLERANCE = 1e-4
# A part is empty if its peak is below this share of the greatest. It is chosen to be above the noise of most scans.
_EMPTY = 0.02


@dataclass(frozen=True, eq=False)
class Parts:
    """The scans of one object at several heights, made with the same beam and detector. `jbhc.load_parts` reads them.

    Attributes:
        scans: Two or more, each with several rows.
        heights: For each, how far up the object its mid-plane lies, in mm from any origin. Up is towards row 0. With
            None the parts are corrected alike, and not joined.
        name: Shown in the report.
        warnings: Sentences on why the whole might not give a true image.

    Raises:
        InputError: If there are too few scans, their detectors or distances differ, or the heights are not a different
            finite number for each.
    """

    scans: Sequence[Scan]
    heights: Sequence[float] | None = None
    name: str = ""
    warnings: Sequence[str] = ()

    def __post_init__(self) -> None:
        if len(self.scans) < 2 or not all(isinstance(scan, Scan) for scan in self.scans):
            raise InputError("A scan in parts needs two Scans or more; give a single one to jbhc.correct.")
        for number, scan in enumerate(self.scans, 1):
            require_circular(scan.geometry, "A scan in parts", "correct each part by itself")
            _check_like_first(number, scan, self.scans[0])
        if self.heights is not None:
            heights = np.asarray(self.heights, float)
            is_one_each = heights.shape == (len(self.scans),) and np.unique(heights).size == heights.size
            if not is_one_each or not np.isfinite(heights).all():
                raise InputError(f"The heights are {heights.tolist()}; give each part a finite one of its own, in mm.")


def _check_like_first(number: int, scan: Scan, first: Scan) -> None:
    if scan.geometry.rows == 1:
        raise InputError(f"Part {number} has one detector row, so it gives no volume; correct it by itself.")
    for name in ("rows", "columns", "detector_pitch", "source_to_axis", "source_to_detector"):
        own, usual = (getattr(part.geometry, name) or 0 for part in (scan, first))
        if abs(own - usual) > _LENGTH_TOLERANCE * usual:
            raise InputError(
                f"Part {number} ({scan.name}) has {name} = {own:g} and part 1 has {usual:g}, so they are not parts of "
                "one scan; correct each by itself."
            )


def with_matter(scans: Sequence[Scan]) -> list[bool]:
    """For each part, whether it shows any. The last may lie wholly beyond the object's end."""
    greatest = max(scan.peak for scan in scans)
    return [scan.peak > _EMPTY * greatest for scan in scans]
