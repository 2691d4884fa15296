"""The report's graphs. Each is a Matplotlib `Figure`, made without pyplot or any global state."""

from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import PyTree
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import ndimage

from jbhc._core.grid import Grid
from jbhc._pipeline.result import Result
from jbhc._util.arrays import HostImage, HostMask, Scalar
from jbhc.objective import taylor_remainders
from jbhc.report import windows
from jbhc.solvers import Solution

COLOURS = {"before": "#d1802a", "after": "#1f66b3"}


def _page_wide(height: float) -> Figure:
    """With fixed margins, in inches, since a layout engine draws everything twice."""
    figure = Figure(figsize=(10, height), layout="none")  # type: ignore[arg-type]
    figure.subplots_adjust(left=0.085, bottom=0.55 / height, right=0.97, top=1 - 0.4 / height, wspace=0.25)
    return figure


def profile_row(host: HostMask) -> int:
    """The row that crosses the most of the host."""
    return int(ndimage.gaussian_filter1d(host.sum(1, dtype=float), len(host) / 100).argmax())


def _tidy(axes: Axes, title: str, x: str, y: str) -> None:
    axes.set(title=title, xlabel=x, ylabel=y)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)


def profiles(planes: Mapping[str, HostImage], host: HostMask, grid: Grid, window: windows.Window) -> Figure:
    row = profile_row(host)
    figure = _page_wide(3.2)
    axes = figure.subplots()
    for name, plane in planes.items():
        axes.plot(grid.x()[0], plane[max(0, row - 1) : row + 2].mean(0), color=COLOURS.get(name), lw=1, label=name)
    axes.set_ylim(top=min(axes.get_ylim()[1], 1.1 * window.white))
    _tidy(axes, f"Profile at y = {grid.y()[row, 0]:.3g} mm (mean of three rows)", "x, mm", "attenuation, 1/mm")
    return figure


def profile(result: Result) -> Figure:
    """Along the dashed line of `before_and_after`. Dense inserts go off the top."""
    host, _ = result.regions
    level = windows.host_grey(result.planes["after"], host)
    return profiles(result.planes, host, result.grid, windows.host_window(level, np.inf))


def curve_and_residuals(result: Result) -> Figure:
    """Measured against corrected log attenuation, and the histograms of `result.residuals`."""
    figure = _page_wide(3.8)
    left, right = figure.subplots(1, 2)
    top = float(result.scan.sample.max())
    left.plot([0, top], [0, top], color="0.6", ls=":", label="no hardening")
    if result.samples:
        left.plot(*result.samples, ".", color=COLOURS["before"], ms=4, label="data")
    if result.curve:
        measured = np.linspace(0, top, 200)
        left.plot(result.curve(measured), measured, color=COLOURS["after"], label="curve")
    else:
        rays = np.random.default_rng(0).integers(result.scan.sample.size, size=4000)
        left.plot(
            result.corrected_scan.sample.flat[rays],
            result.scan.sample.flat[rays],
            ".",
            color=COLOURS["after"],
            ms=2,
            label="rays",
        )
    _tidy(left, "Hardening curve", "corrected log attenuation", "measured log attenuation")

    reach = max(np.quantile(np.abs(residual), 0.99) for residual in result.residuals.values()) or 1.0
    for stage, residual in result.residuals.items():
        counts, edges = np.histogram(residual, 120, (-reach, reach))
        right.stairs(counts, edges, color=COLOURS[stage], label=stage)
    right.locator_params(axis="x", nbins=5)
    _tidy(right, "Residual histogram", "projections less those of their image", "rays")
    return figure


def history(result: Result | Solution) -> Figure:
    """The magnitude of each objective term by iteration."""
    figure = _page_wide(3.2)
    axes = figure.subplots()
    for name, series in result.history.items():
        if np.any(series):
            axes.semilogy(
                np.abs(series),
                label=name.replace("_", " "),
                **{"color": "k", "lw": 2.5} if name == "total" else {},
            )
    _tidy(axes, "Convergence", "iteration", "magnitude")
    return figure


def taylor_plot(f: Callable[[PyTree], Scalar], x: PyTree, seed: int = 0) -> Figure:
    """Taylor remainders of f at x. With right derivatives they run parallel to the dotted slopes 1, 2 and 3."""
    steps, remainders = taylor_remainders(f, x, seed)
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for order, (name, left) in enumerate(zip(("value", "gradient", "Hessian"), remainders, strict=True), 1):
        (line,) = axes.loglog(steps, np.where(left > 0, left, np.nan), "o-", ms=3, label=f"after the {name}")
        axes.loglog(steps[8:], 3 * left[12] * (steps[8:] / steps[12]) ** order, ":", color=line.get_color())
    _tidy(axes, "Taylor remainders", "relative step", "remainder")
    return figure
