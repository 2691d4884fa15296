"""What a run of the benchmark gives: scores, a table and a sheet of pictures, and their files."""

import csv
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from jbhc._export.folders import BENCH_FILES, check_folder, staged
from jbhc._util.arrays import NumpyImage
from jbhc._util.errors import InputError
from jbhc._util.version import __version__
from jbhc.bench.scanning import VERSION

REFERENCE = "true spectrum"  # the label of each part's `best` image

_WINDOW = (-0.2, 2.0)  # of the host's grey; it shows streaks in air, and lets metal saturate
_PANEL_INCHES = 1.5  # four or five fill the width of a page
_DOTS_AN_INCH = 200  # about one a pixel
_HEADINGS = ("Scan", "Method", "Left, median %", "Left, worst %", "Flaw's contrast, median %", "Failed", "Seconds")


class Score(NamedTuple):
    """One method on one scan of one part.

    Attributes:
        method: Its label.
        scan: Such as "60-views".
        kind: Of part.
        seed: That drew the part.
        share_left: As in `Specimen`; infinite if the method failed.
        flaw_kept: As in `Specimen`.
        seconds: With any compilation.
        status: The method's own.
        verdict: Likewise, if it gives one.
        failure: Why there is no image; empty if there is one.
    """

    method: str
    scan: str
    kind: str
    seed: int
    share_left: float
    flaw_kept: float = np.nan
    seconds: float = np.nan
    status: str = ""
    verdict: str = ""
    failure: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class Scores:
    """What `run` returns. It prints as its table.

    Attributes:
        rows: Every `Score`. `pandas.DataFrame` takes them as they are.
        pictures: The first seed's images over the host's grey, by method, scan and kind.
        scanner: As it was given.
        columns: Likewise.
    """

    rows: tuple[Score, ...]
    pictures: Mapping[tuple[str, str, str], NumpyImage]
    scanner: str
    columns: int | None

    def __repr__(self) -> str:
        return self.table()

    def median(self, method: str, scan: str = "full") -> float:
        """The median share of the artifact that is left.

        Args:
            method: Its label.
            scan: Which scan of the parts.

        Returns:
            In per cent.

        Raises:
            InputError: If that method was not run on that scan.
        """
        return float(np.median([row.share_left for row in self._of(method, scan)]))

    def table(self) -> str:
        """In Markdown, with a row for each scan and method, and a caption that says what was run."""
        lines = [_HEADINGS, ["---"] * len(_HEADINGS), *self._cells()]
        return "\n".join([*(f"| {' | '.join(line)} |" for line in lines), "", self._caption()])

    def sheet(self) -> Figure:
        """A row for each kind of part: its ideal correction, and each method's image of each scan, with its score."""
        columns = [(REFERENCE, self.rows[0].scan), *((method, scan) for scan, method in self._pairs())]
        kinds = list(dict.fromkeys(row.kind for row in self.rows))
        shares = {row[:3]: row.share_left for row in self.rows if row.seed == self.rows[0].seed}
        size = (_PANEL_INCHES * len(columns) + 0.3, _PANEL_INCHES * len(kinds) + 0.4)
        figure = Figure(figsize=size, layout="compressed")
        axes = figure.subplots(len(kinds), len(columns), squeeze=False)
        for kind, panels in zip(kinds, axes, strict=True):
            panels[0].set_ylabel(kind.replace("-", " "), fontsize=9)
            for (method, scan), panel in zip(columns, panels, strict=True):
                panel.set(xticks=[], yticks=[])
                picture = self.pictures.get((method, scan, kind))
                panel.imshow(np.zeros((1, 1)) if picture is None else picture, cmap="gray", clim=_WINDOW)
                if method != REFERENCE:
                    text = "failed" if picture is None else f"{shares[method, scan, kind]:.0f}%"
                    backing = {"facecolor": "black", "edgecolor": "none", "pad": 1.5}
                    panel.text(0.03, 0.04, text, color="white", fontsize=8, bbox=backing, transform=panel.transAxes)
        for (method, scan), panel in zip(columns, axes[0], strict=True):
            panel.set_title(f"{method}\n{'full' if method == REFERENCE else scan.replace('-', ' ')}", fontsize=9)
        return figure

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write `table.md`, `table.tex`, `scores.csv`, `sheet.png` and `sheet.pdf`.

        Args:
            folder: It is made if need be.
            overwrite: Whether it may hold files already.

        Raises:
            InputError: If it cannot be written, or holds files.
        """
        check_folder(Path(folder), overwrite, names=BENCH_FILES)
        sheet = self.sheet()
        with staged(Path(folder), overwrite) as stage:
            (stage / "table.md").write_text(self.table() + "\n", encoding="utf-8")
            (stage / "table.tex").write_text(self._latex(), encoding="utf-8")
            with (stage / "scores.csv").open("w", newline="", encoding="utf-8") as file:
                writer = csv.writer(file)
                writer.writerow(["benchmark_version", "scanner", "columns", *Score._fields])
                writer.writerows([VERSION, self.scanner, self.columns, *row] for row in self.rows)
            for name in ("sheet.png", "sheet.pdf"):
                sheet.savefig(stage / name, dpi=_DOTS_AN_INCH)

    def _pairs(self) -> list[tuple[str, str]]:
        return list(dict.fromkeys((row.scan, row.method) for row in self.rows))

    def _of(self, method: str, scan: str) -> list[Score]:
        rows = [row for row in self.rows if (row.method, row.scan) == (method, scan)]
        if not rows:
            listed = ", ".join(f"{method} on {scan}" for scan, method in self._pairs())
            raise InputError(f"{method} was not run on {scan}; there are {listed}.")
        return rows

    def _cells(self) -> list[list[str]]:
        def median_of_known(values: list[float], places: int) -> str:
            known = [value for value in values if np.isfinite(value)]
            return f"{np.median(known):.{places}f}" if known else "-"

        cells = []
        for scan, method in self._pairs():
            rows = self._of(method, scan)
            shares = (self.median(method, scan), max(row.share_left for row in rows))
            flaw = median_of_known([row.flaw_kept for row in rows], 0)
            failed = sum(bool(row.failure) for row in rows)
            seconds = median_of_known([row.seconds for row in rows], 1)
            cells.append([scan, method, *(f"{share:.1f}" for share in shares), flaw, str(failed), seconds])
        return cells

    def _caption(self) -> str:
        kinds = list(dict.fromkeys(row.kind for row in self.rows))
        seeds = ", ".join(map(str, dict.fromkeys(row.seed for row in self.rows)))
        return (
            f"Benchmark version {VERSION}, jbhc {__version__}. Scanner: {self.scanner}. "
            f"Columns: {self.columns or '320 to 448'}. Seeds: {seeds}. Kinds: {', '.join(kinds)}."
        )

    def _latex(self) -> str:
        """A `tabular` for the package booktabs."""
        headings, *body = (
            " & ".join(re.sub(r"[%&_#$]", r"\\\g<0>", cell) for cell in line) + r" \\"
            for line in (_HEADINGS, *self._cells())
        )
        lines = [r"\begin{tabular}{llrrrrr}", r"\toprule", headings, r"\midrule", *body, r"\bottomrule"]
        return "\n".join([f"% {self._caption()}", *lines, r"\end{tabular}", ""])
