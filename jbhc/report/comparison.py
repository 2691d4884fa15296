"""One page that sets several methods' results on the same scan side by side."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jbhc import metrics
from jbhc._pipeline.result import Result
from jbhc._util.arrays import NumpyImage, NumpyMask
from jbhc.report import plots, windows
from jbhc.report.drawing import Row, sheet
from jbhc.report.markup import document, heading, percent, picture, table, warnings_box
from jbhc.report.windows import Window

_PANELS_PER_ROW = 3


class Comparison(NamedTuple):
    page: str
    metrics: dict[str, dict[str, float]]  # each method's, as `metrics.figures` gives them


def comparison(results: Mapping[str, Result], seconds: Mapping[str, float], refused: Mapping[str, str]) -> Comparison:
    """Measure all results in the same regions, those of `auto` or else of the last method, and make their page.

    Args:
        results: By the method's name.
        seconds: How long each of those took.
        refused: Why each of the other methods was not run.
    """
    reference = results.get("auto") or list(results.values())[-1]
    host, solid = reference.regions
    planes = {name: result.planes["after"] for name, result in results.items()}
    measured = {name: metrics.figures(plane, host, solid) for name, plane in planes.items()}

    warnings = [f"{name} gave no result: {cause}" for name, cause in refused.items()]
    rows = []
    for name, result in results.items():
        warnings.extend(f"{name}: {warning}" for warning in result.warnings)
        percentages = map(percent, measured[name].values())
        rows.append((name, result.verdict or result.status, *percentages, f"{seconds[name]:.1f} s"))

    parts = [
        warnings_box(warnings),
        table(rows, ["Method", "Status", "Cupping", "Non-uniformity", "Streaks", "Time"]),
        "<p>Times include compilation, which later methods partly share with earlier ones.</p>",
        *_pictures(planes, reference, host),
    ]
    return Comparison(document(f"Methods compared: {reference.scan.name or 'scan'}", parts), measured)


def _pictures(planes: Mapping[str, NumpyImage], reference: Result, host: NumpyMask) -> list[str]:
    host_level = windows.host_grey(reference.planes["after"], host)
    brightest = max(map(windows.brightest, planes.values()))
    titled_windows = {
        "The whole range": windows.up_to(brightest),
        "A narrow window around the main material": Window(0.8 * host_level, 1.2 * host_level),
    }
    pictures = [heading(title) + _side_by_side(planes, window, title) for title, window in titled_windows.items()]
    profiles = plots.profiles(planes, host, reference.grid, windows.host_window(host_level, np.inf))
    return [*pictures, picture(profiles, "A line profile of each image")]


def _side_by_side(planes: Mapping[str, NumpyImage], window: Window, description: str) -> str:
    """A picture for each row of panels."""
    columns = int(np.clip(len(planes), 2, _PANELS_PER_ROW))  # so that a lone image does not fill the page
    pictures = []
    for first in range(0, len(planes), columns):
        names = list(planes)[first : first + columns]
        row = Row("", [planes[name] for name in names], window, "attenuation, 1/mm")
        titles = names + [""] * (columns - len(names))
        pictures.append(picture(sheet([row], titles).drawing, description))
    return "".join(pictures)
