"""The report of a scan in parts: the whole, on one page. Each part has the usual report too."""

from typing import Any

import numpy as np

from jbhc._core.frames import Frames
from jbhc._pipeline.parts import JoinedResult
from jbhc._util.integers import divide_up
from jbhc.report import windows
from jbhc.report.drawing import Drawing
from jbhc.report.html import record_section, verdict_box
from jbhc.report.images import before_and_after
from jbhc.report.markup import bullets, document, heading, picture, table, warnings_box
from jbhc.report.numbers import percent
from jbhc.report.sheet import Row, sheet

_MOST_VOXELS = 900  # about as many as a panel has pixels
_PANEL_HEIGHTS = (0.3, 2.0)  # the least and the most, over its width, so that a cut fits on a screen


def parts_page(result: JoinedResult, image: Frames | None, provenance: dict[str, Any]) -> str:
    """`image` is the joined volume in its file, if there is one."""
    summary = result.summary()
    number = result.fitted + 1
    sections = [
        verdict_box(summary),
        warnings_box(result.warnings),
        heading("The parts"),
        bullets(_sentences(result)),
        _parts_table(result),
        picture(_vertical_cuts(image), "Two vertical cuts through the joined volume") if image else "",
        heading(f"Part {number}"),
        picture(before_and_after(result.parts[result.fitted]), f"A slice of part {number} before and after correction"),
        record_section(result.parts[result.fitted].scan, provenance),
    ]
    return document(f"Beam-hardening report: {result.name or 'scan in parts'}", sections)


def _sentences(result: JoinedResult) -> list[str]:
    sentences = [
        f"The method {result.parts[0].method} gave all {len(result.parts)} parts one correction; its status is "
        f"{result.status}.",
        "Each part's corrected projections and its own report are in parts/1, parts/2 and so on.",
    ]
    if result.placing:
        mismatches = ", ".join(percent(100 * mismatch) for mismatch in result.placing.mismatches)
        sentences.append(f"Which way is up is {result.placing.direction}. The overlaps differ by {mismatches}.")
    return sentences


def _parts_table(result: JoinedResult) -> str:
    rows = []
    for index, part in enumerate(result.parts):
        height = result.placing.heights[index] if result.placing else "unknown"
        changes = [
            f"{percent(part.figures['before'][name])} to {percent(part.figures['after'][name])}"
            for name in ("cupping", "unevenness", "streaks")
        ]
        rows.append((index + 1, part.scan.name, height, *changes))
    return table(rows, ["Part", "Name", "Height, mm", "Cupping", "Non-uniformity", "Streaks"])


def _vertical_cuts(image: Frames) -> Drawing:
    """Both pass through the image's middle, which is on the rotation axis unless it was cropped."""
    slice_count, rows, columns = image.shape
    size = max(rows, columns)
    stride = divide_up(max(slice_count, size), _MOST_VOXELS)
    along_x, along_y = [], []
    for _, block in image.blocks(np.arange(0, slice_count, stride)):
        along_x.append(block[:, rows // 2, ::stride].copy())
        along_y.append(block[:, ::stride, columns // 2].copy())
    cuts = [np.concatenate(along_x), np.concatenate(along_y)]
    window = windows.up_to(max(map(windows.brightest, cuts)))
    height = float(np.clip(slice_count / size, *_PANEL_HEIGHTS))
    row = Row("The joined volume", cuts, window, "1/mm", height)
    return sheet([row], ["Cut along x", "Cut along y"], keeps_aspect=True).drawing
