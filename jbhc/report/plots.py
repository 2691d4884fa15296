"""The report's graphs. `figures` says what each shows."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
from scipy import ndimage

from jbhc._core.grid import Grid
from jbhc._pipeline.result import Result
from jbhc._util.arrays import NumpyImage, NumpyMask
from jbhc.report import windows
from jbhc.report.drawing import COLOURS, Box, Drawing, Graph, Series
from jbhc.solvers import Solution

_CURVE_POINTS = 200
_PLOTTED_RAYS = 4000  # enough to show their spread, and few enough to draw quickly
_HISTOGRAM_BINS = 120
PALETTE = tuple(f"C{number}" for number in range(10))  # Matplotlib's, for series that have no colour of their own

# In inches: a graph alone, and two side by side. Their margins hold the ticks, labels and titles.
_SINGLE_HEIGHT = 3.2
_SINGLE = Box(0.85, 0.55, 8.85, 2.25)
_BESIDE_KEY = _SINGLE._replace(width=6.3)  # which leaves room for the longest name of a built-in term
PAIR_HEIGHT = 3.8
LEFT = Box(0.85, 0.55, 3.93, 2.85)
RIGHT = LEFT._replace(left=5.77)


def profile(result: Result) -> Drawing:
    host, _ = result.regions
    host_level = windows.host_grey(result.planes["after"], host)
    return profiles(result.planes, host, result.grid, windows.host_window(host_level, np.inf))


def profiles(planes: Mapping[str, NumpyImage], host: NumpyMask, grid: Grid, window: windows.Window) -> Drawing:
    """A line for each named plane, along the `profile_row`. The graph ends a little above the window's white."""
    row = profile_row(host)
    three_rows = slice(max(0, row - 1), row + 2)
    series = [
        Series(name, grid.x()[0], plane[three_rows].mean(0), COLOURS.get(name, colour), size=1)
        for (name, plane), colour in zip(planes.items(), cycle(PALETTE))
    ]
    title = f"Profile at y = {grid.y()[row, 0]:.3g} mm (mean of three rows)"
    return Drawing(
        _SINGLE_HEIGHT, [Graph(_SINGLE, title, "x, mm", "attenuation, 1/mm", series, top=1.1 * window.white)]
    )


def profile_row(host: NumpyMask) -> int:
    """The row that crosses the most of the host."""
    widths = host.sum(1, dtype=float)
    return int(ndimage.gaussian_filter1d(widths, len(host) / 100).argmax())


def curve_and_residuals(result: Result) -> Drawing:
    return Drawing(PAIR_HEIGHT, [_curve(result), _residuals(result)])


def _curve(result: Result) -> Graph:
    sample = result.scan.sample
    ends = np.array([0, float(sample.max())])
    series = [Series("no hardening", ends, ends, "#999999", "dotted")]
    if result.samples:
        series.append(Series("data", *result.samples, COLOURS["before"], "dots", size=3))
    if result.curve:
        measured = np.linspace(ends[0], ends[1], _CURVE_POINTS)
        series.append(Series("curve", np.asarray(result.curve(measured)), measured, COLOURS["after"]))
    else:
        rays = np.random.default_rng(0).integers(sample.size, size=_PLOTTED_RAYS)
        corrected = result.corrected_scan.sample.flat[rays]
        series.append(Series("rays", corrected, sample.flat[rays], COLOURS["after"], "dots", size=2))
    return Graph(LEFT, "Hardening curve", "corrected log attenuation", "measured log attenuation", series)


def _residuals(result: Result) -> Graph:
    reach = max(np.quantile(np.abs(residual), 0.99) for residual in result.residuals.values()) or 1.0
    series = []
    for stage, residual in result.residuals.items():
        counts, edges = np.histogram(residual, _HISTOGRAM_BINS, (-reach, reach))
        stairs = np.pad(np.repeat(counts, 2), 1).astype(float)
        series.append(Series(stage, np.repeat(edges, 2), stairs, COLOURS[stage], size=1))
    return Graph(RIGHT, "Residual histogram", "residual log attenuation", "rays", series, bottom=0)


def history(result: Result | Solution) -> Drawing:
    colours = cycle(PALETTE)
    series = []
    for name, values in result.history.items():
        if np.any(values):
            colour, size = ("black", 2.5) if name == "total" else (next(colours), 1.5)
            iterations = np.arange(len(values), dtype=float)
            series.append(Series(name.replace("_", " "), iterations, np.abs(values), colour, size=size))
    graph = Graph(
        _BESIDE_KEY, "Convergence", "iteration", "magnitude", series, is_logarithmic=True, has_key_beside=True
    )
    return Drawing(_SINGLE_HEIGHT, [graph])
