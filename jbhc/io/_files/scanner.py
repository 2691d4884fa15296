"""What the lab scanners' formats share: a settings file beside numbered TIFF frames of counts."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from jbhc._core.scan import ScannerFiles
from jbhc._util.errors import InputError
from jbhc._util.limits import check_scan_size
from jbhc.io._files.output import read_manifest
from jbhc.io._files.series import named_series
from jbhc.io._files.tiff import tiff_files
from jbhc.io._readers.reading import Reading, saturation_of

_OFFSET_DETECTOR = 0.25  # of the detector's width, from its middle to the axis


def refuse_mode(mode: str, evidence: str) -> NoReturn:
    raise InputError(f"It is {mode} scan ({evidence}), which jbhc does not support; it reads plain circular scans.")


@dataclass
class Scanned:
    """What a settings file says.

    Attributes:
        facts: As in `Reading`, with `first_angle_deg` and `angle_step_deg`.
        prefixes: What the frames' names may start with, likeliest first.
        changes: As in `ScannerFiles`.
    """

    format: str
    shape: tuple[int, int, int]
    facts: dict[str, Any]
    folder: Path
    prefixes: list[str]
    first_number: int
    changes: Mapping[str, str]
    saturation: float = np.inf
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def with_frames(path: Path, scanned: Scanned) -> Reading:
    views, rows, columns = scanned.shape
    check_scan_size(views, rows, columns)
    facts = {**scanned.facts, "quantity": "counts", "corrected_by": read_manifest(path.parent).get("corrected_by")}
    if abs(shift := facts.get("axis_column", columns / 2) - columns / 2) > _OFFSET_DETECTOR * columns:
        refuse_mode("an offset-detector", f"the axis is {abs(shift):.0f} columns from the middle")
    turn = "falling" if facts["angle_step_deg"] < 0 else "rising"
    notes = [*scanned.notes, f"The angles are taken as {turn}, which is inferred for this format and not confirmed."]
    reading = Reading(scanned.format, scanned.shape, None, facts, (path,), notes, scanned.warnings, signs_known=False)
    series = next((found for name in scanned.prefixes if (found := named_series(scanned.folder, name)).files), None)
    if series is None:
        reading.absent = f"No frames named {scanned.prefixes[0]}<number>.tif are beside it"
        return reading
    first = 0 if 0 in series.files else scanned.first_number
    try:
        paths = series.run(range(first, first + views))
    except InputError as error:
        reading.absent = str(error).split(";")[0]
        return reading
    closing, surplus = series.files.get(first + views), sum(number > first + views for number in series.files)
    if surplus:
        raise InputError(f"It states {views} frames but {len(series.files)} are there; is it another scan's file?")
    repeats = abs(abs(views * facts["angle_step_deg"]) - 360) < abs(facts["angle_step_deg"]) / 4
    if closing and repeats:
        notes.append(f"The closing frame {closing.name} repeats the first view and was left out.")
    elif closing:
        paths.append(closing)
        notes.append(f"The closing frame {closing.name} is taken as one more view.")
    frames = tiff_files(paths)
    if frames.shape[1:] != (rows, columns):
        raise InputError(
            f"It states frames of {rows} x {columns} pixels, but {paths[0].name} has {frames.shape[1]} x "
            f"{frames.shape[2]}; were the frames binned or cropped afterwards?"
        )
    names = tuple(file.name for file in (*paths, *([closing] if closing and repeats else [])))
    reading.shape, reading.frames, reading.files = frames.shape, frames, (path, *paths)
    reading.saturation = min(scanned.saturation, saturation_of(frames.dtype))
    reading.scanner = ScannerFiles(path.absolute(), scanned.changes, names, facts.get("flat", np.nan), frames.shape)
    notes += series.note()
    return reading
