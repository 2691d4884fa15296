"""The page and the table of a batch, made from what its results' folders hold."""

import base64
import csv
import io
import json
from dataclasses import dataclass, replace
from html import escape
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np
from scipy import ndimage

from jbhc._core.frames import spread
from jbhc._util.arrays import NumpyImage
from jbhc.io._files.authorship import RECORD
from jbhc.io._files.stored import FRAME_AXES
from jbhc.io._files.tiff import tiff_stack
from jbhc.report import windows
from jbhc.report.markup import bullets, document, label, percent

REFUSED = "refused"
FAILED = "failed"
_WAITING = "waiting"

_METRICS = ("cupping", "unevenness", "streaks")
_THUMBNAIL_PIXELS = 160
_MOST_SLICES = 256  # that are read of a volume; with so many, a part's height is sampled to well under 1%
# A part differs from its fellows if it is further from their median than both of these. The first is a share, above
# what a blind fit's scale varies by among like parts. The second is in median deviations: four standard ones.
_LEAST_DIFFERENCE = 0.03
_DEVIATIONS = 6.0
_LEAST_FELLOWS = 3  # the part among them; of two, neither is the odd one
_FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")  # with which a spreadsheet takes a cell for a formula


class Content(NamedTuple):
    """Two measures of an image x that do not depend on where the part lies in it."""

    amount: float  # the integral of x
    attenuation: float  # that of x^2 over that of x, in 1/mm


_CONTENT_WORDS = ("total attenuation", "typical attenuation")


@dataclass(frozen=True)
class Entry:
    """One scan of a batch.

    Attributes:
        name: That of its folder.
        source: Its path, as it was given.
        outcome: The verdict; or the status, if the method gives none; or why there is no result.
        failure: The message, if there is no result.
        record: Its `result.json`.
        difference: A sentence, if it differs from its fellows.
    """

    name: str
    source: str
    outcome: str = _WAITING
    failure: str = ""
    record: dict[str, Any] | None = None
    thumbnail: bytes = b""
    content: Content | None = None
    difference: str = ""

    def with_result_in(self, folder: Path) -> "Entry":
        record = json.loads((folder / RECORD).read_text(encoding="utf-8"))
        entry = replace(self, record=record, outcome=record["verdict"] or record["status"])
        if not record["image"]:  # parts that were not joined
            return entry
        content, fullest = _measured(folder / "image.tif", record["image"])
        return replace(entry, content=content, thumbnail=_png(fullest))

    @property
    def warnings(self) -> list[str]:
        return list(self.record["warnings"]) if self.record else []

    @property
    def urgency(self) -> int:
        """0 if nothing is amiss."""
        if self.failure or (self.record and self.record["preparation"].get("faults")):
            return 3
        is_doubtful = self.outcome not in ("corrected", "converged", _WAITING) and bool(self.warnings)
        return 2 if is_doubtful or self.difference else int(bool(self.warnings))

    @property
    def needs_a_look(self) -> bool:
        return self.urgency > 0

    def figure(self, stage: str, metric: str) -> float | None:
        return self.record["figures"][stage].get(metric) if self.record else None


def _measured(path: Path, image: dict[str, Any]) -> tuple[Content, NumpyImage]:
    """With the slice that has the most dense matter. Each slice is smoothed, so that noise adds little to x^2."""
    frames = tiff_stack(path, FRAME_AXES)
    slices = spread(frames.shape[0], _MOST_SLICES)
    sums = np.zeros(2)
    fullest, most = np.zeros((2, 2), np.float32), -1.0
    for _, block in frames.blocks(slices):
        for plane in block:
            smooth = ndimage.uniform_filter(plane, 3).astype(float)
            squares = np.vdot(smooth, smooth)
            sums += smooth.sum(), squares
            if squares > most:
                fullest, most = plane, squares
    voxel = image["voxel_mm"] ** len(image["shape"]) * frames.shape[0] / len(slices)
    return Content(sums[0] * voxel, sums[1] / (sums[0] or 1)), fullest


def _png(plane: NumpyImage) -> bytes:
    """The square root of the attenuation is shown, so that plastic can be seen beside metal."""
    import imagecodecs

    small = ndimage.zoom(windows.thumbnail(plane), _THUMBNAIL_PIXELS / max(windows.thumbnail(plane).shape), order=1)
    greys = np.sqrt(np.clip(small / windows.brightest(small), 0, 1))
    return bytes(imagecodecs.png_encode(np.rint(255 * greys).astype(np.uint8)))


def marked_among_fellows(entries: list[Entry]) -> list[Entry]:
    """Parts are compared only if most of them are alike, so a batch of different parts marks none."""
    contents = np.array([entry.content for entry in entries if entry.content and min(entry.content) > 0])
    if len(contents) < _LEAST_FELLOWS:
        return entries
    usual = np.median(contents, 0)
    deviations = np.abs(contents / usual - 1)
    if not np.mean((deviations < _LEAST_DIFFERENCE).all(1)) > 1 / 2:
        return entries
    limits = np.maximum(_LEAST_DIFFERENCE, _DEVIATIONS * np.median(deviations, 0))

    def marked(entry: Entry) -> Entry:
        shares = np.divide(entry.content or usual, usual) - 1
        found = [
            f"its {words} is {abs(share):.0%} {'higher' if share > 0 else 'lower'}"
            for words, share, limit in zip(_CONTENT_WORDS, shares, limits, strict=True)
            if abs(share) > limit
        ]
        return replace(entry, difference=f"It differs from the other parts: {' and '.join(found)}." if found else "")

    return [marked(entry) for entry in entries]


def summary_table(entries: list[Entry]) -> str:
    """CSV, with a row a scan in the order given."""
    figures = [(stage, metric) for metric in _METRICS for stage in ("before", "after")]
    text = io.StringIO()
    writer = csv.writer(text)
    headings = ["scan", "verdict", "needs_a_look", *(f"{metric}_{stage}_percent" for stage, metric in figures)]
    writer.writerow([*headings, "total_attenuation", "typical_attenuation_per_mm", "notes", "input"])
    for entry in entries:
        numbers = [*(entry.figure(*figure) for figure in figures), *(entry.content or (None, None))]
        writer.writerow(
            [
                _as_text(entry.name),
                entry.outcome,
                "yes" if entry.needs_a_look else "no",
                *("" if number is None else f"{number:.5g}" for number in numbers),
                _as_text(" ".join(_notes(entry))),
                _as_text(entry.source),
            ]
        )
    return text.getvalue()


def _as_text(cell: str) -> str:
    return f"'{cell}" if cell.lstrip(" ").startswith(_FORMULA_MARKS) else cell


def _notes(entry: Entry) -> list[str]:
    return [note for note in (entry.failure, *entry.warnings, entry.difference) if note]


def index_page(entries: list[Entry], command: str | None, like: Path | None) -> str:
    """Those that need a look come first, the gravest at the top."""
    doubtful = sorted((entry for entry in entries if entry.needs_a_look), key=lambda entry: -entry.urgency)
    waiting = [entry for entry in entries if entry.outcome == _WAITING]
    sound = [entry for entry in entries if not entry.needs_a_look and entry.outcome != _WAITING]
    groups = {"Look at these first": doubtful, "No warnings": sound, "Not done yet": waiting}
    scale = f"The correction and the grey scale are those of {like}." if like else "Each scan was corrected by itself."
    parts = [f"<p><b>{len(doubtful)} of {len(entries)} need a look.</b> {escape(scale)}</p>"]
    for title, group in groups.items():
        parts += [f"<h2>{title}</h2>", *map(_card, group)] if group else []
    return document("Batch of scans", [*parts, f"<p><small>{escape(command or '')}</small></p>"])


def _card(entry: Entry) -> str:
    name = escape(entry.name)
    picture = figures = ""
    if entry.record:
        name = f'<a href="./{quote(entry.name, errors="surrogateescape")}/report.html">{name}</a>'
        changes = [
            f"{label(metric).capitalize()} "
            + " to ".join(percent(np.nan if value is None else value) for value in (before, after))
            for metric in _METRICS
            for before, after in [(entry.figure("before", metric), entry.figure("after", metric))]
        ]
        figures = f"<p>{'. '.join(changes)}.</p>"
    if entry.thumbnail:
        picture = f'<img alt="A slice" src="data:image/png;base64,{base64.b64encode(entry.thumbnail).decode()}">'
    colour = "neutral" if entry.outcome == _WAITING else ("clear", "warnings", "warnings", "refused")[entry.urgency]
    text = f"<h2>{name}: {escape(entry.outcome)}</h2>{figures}{bullets(_notes(entry))}"
    return f'<div class="card {colour}">{picture}<div>{text}</div></div>'
