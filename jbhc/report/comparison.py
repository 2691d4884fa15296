"""One page that sets several methods' results on the same scan side by side."""

from collections.abc import Mapping
from html import escape

import numpy as np
from matplotlib.figure import Figure

from jbhc import metrics
from jbhc._pipeline.result import Result
from jbhc._util.arrays import HostImage
from jbhc.report import html, plots, windows
from jbhc.report.numbers import percent

_PANELS_A_ROW = 3


def _images(planes: Mapping[str, HostImage], limits: tuple[float, float], radius: float) -> Figure:
    columns = min(_PANELS_A_ROW, len(planes))
    rows = -(-len(planes) // columns)
    figure = Figure(figsize=(10, 8.8 / max(columns, 2) * rows + 0.3), layout="constrained")
    panels = np.ravel(figure.subplots(rows, columns))
    for axes, (name, plane) in zip(panels, planes.items(), strict=False):
        shown = axes.imshow(plane, cmap="gray", clim=sorted(limits), extent=(-radius, radius, -radius, radius))
        axes.set_title(name)
    for axes in panels:
        axes.set_axis_off()
    figure.colorbar(shown, ax=panels, label="attenuation, 1/mm", shrink=0.8)
    return figure


def comparison(
    results: Mapping[str, Result], seconds: Mapping[str, float], refused: Mapping[str, str]
) -> tuple[str, dict[str, dict[str, float]]]:
    """The page, and each method's figures. All are measured in the regions of `auto`, or else of the last method."""
    reference = results.get("auto") or list(results.values())[-1]
    planes, corrected = {name: result.planes["after"] for name, result in results.items()}, reference.planes["after"]
    host, solid = reference.regions
    figures = {name: metrics.figures(plane, host, solid) for name, plane in planes.items()}
    level, top = windows.host_grey(corrected, host), max(map(windows.brightest, planes.values()))
    shown = {"The whole range": windows.up_to(top), "A narrow window around the host": (0.8 * level, 1.2 * level)}
    rows = [
        (name, result.verdict or result.status, *map(percent, figures[name].values()), f"{seconds[name]:.1f} s")
        for name, result in results.items()
    ]
    warnings = [f"{name}: {warning}" for name, result in results.items() for warning in result.warnings]
    parts = [
        html.warnings_box([*(f"{name} was not run: {cause}" for name, cause in refused.items()), *warnings]),
        html.table(rows, ["Method", "Status", "Cupping", "Unevenness", "Streaks", "Time"]),
        "<p>Times include compilation, which later methods partly share with earlier ones.</p>",
        *(
            f"<h2>{escape(label)}</h2>" + html.picture(_images(planes, limits, reference.grid.radius), label)
            for label, limits in shown.items()
        ),
        html.picture(
            plots.profiles(planes, host, reference.grid, windows.host_window(level, np.inf)),
            "A line profile of each image",
        ),
    ]
    return html.document(f"Methods compared: {reference.scan.name or 'scan'}", parts), figures
