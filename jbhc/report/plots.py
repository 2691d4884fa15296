"""The report's graphs."""

from collections.abc import Callable, Mapping
from typing import Any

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
from jbhc.report.sheet import PAGE_WIDTH
from jbhc.solvers import Solution

COLOURS = {"before": "#d1802a", "after": "#1f66b3"}

_CURVE_POINTS = 200
_PLOTTED_RAYS = 4000  # enough to show their spread, and few enough to draw quickly
_HISTOGRAM_BINS = 120
# Indices into the steps of `taylor_remainders`: where a dotted slope starts, and where it is set beside its curve.
_GUIDE_START = 8
_GUIDE_ANCHOR = 12
_GUIDE_LIFT = 3  # the factor by which it lies above the curve there, so that neither hides the other


def profile(result: Result) -> Figure:
    """Attenuation before and after, along the dashed line of `before_and_after`. Dense inserts go off the top.

    Args:
        result: From `jbhc.correct`.

    Returns:
        A graph of 1/mm against x in mm.
    """
    host, _ = result.regions
    host_level = windows.host_grey(result.planes["after"], host)
    return profiles(result.planes, host, result.grid, windows.host_window(host_level, np.inf))


def profiles(planes: Mapping[str, HostImage], host: HostMask, grid: Grid, window: windows.Window) -> Figure:
    """A line for each named plane, along the `profile_row`. The graph ends a little above the window's white."""
    row = profile_row(host)
    three_rows = slice(max(0, row - 1), row + 2)
    figure = _page_wide(height=3.2)
    axes = figure.subplots()
    for name, plane in planes.items():
        axes.plot(grid.x()[0], plane[three_rows].mean(0), color=COLOURS.get(name), lw=1, label=name)
    _, automatic_top = axes.get_ylim()
    axes.set_ylim(top=min(automatic_top, 1.1 * window.white))
    _label(axes, f"Profile at y = {grid.y()[row, 0]:.3g} mm (mean of three rows)", "x, mm", "attenuation, 1/mm")
    return figure


def profile_row(host: HostMask) -> int:
    """The row that crosses the most of the host."""
    widths = host.sum(1, dtype=float)
    return int(ndimage.gaussian_filter1d(widths, len(host) / 100).argmax())


def curve_and_residuals(result: Result) -> Figure:
    """The hardening that was undone, and what the image still cannot explain.

    Args:
        result: From `jbhc.correct`.

    Returns:
        Two graphs: measured against corrected log attenuation, and the histograms of `result.residuals`. The first
        shows a sample of the rays if the correction is no single curve.
    """
    figure = _page_wide(height=3.8)
    left, right = figure.subplots(1, 2)
    _draw_curve(left, result)
    _draw_residuals(right, result)
    return figure


def _draw_curve(axes: Axes, result: Result) -> None:
    sample = result.scan.sample
    top = float(sample.max())
    axes.plot([0, top], [0, top], color="0.6", ls=":", label="no hardening")
    if result.samples:
        axes.plot(*result.samples, ".", color=COLOURS["before"], ms=4, label="data")
    if result.curve:
        measured = np.linspace(0, top, _CURVE_POINTS)
        axes.plot(result.curve(measured), measured, color=COLOURS["after"], label="curve")
    else:
        rays = np.random.default_rng(0).integers(sample.size, size=_PLOTTED_RAYS)
        corrected = result.corrected_scan.sample.flat[rays]
        axes.plot(corrected, sample.flat[rays], ".", color=COLOURS["after"], ms=2, label="rays")
    _label(axes, "Hardening curve", "corrected log attenuation", "measured log attenuation")


def _draw_residuals(axes: Axes, result: Result) -> None:
    reach = max(np.quantile(np.abs(residual), 0.99) for residual in result.residuals.values()) or 1.0
    for stage, residual in result.residuals.items():
        counts, edges = np.histogram(residual, _HISTOGRAM_BINS, (-reach, reach))
        axes.stairs(counts, edges, color=COLOURS[stage], label=stage)
    axes.locator_params(axis="x", nbins=5)
    _label(axes, "Residual histogram", "projections less those of their image", "rays")


def history(result: Result | Solution) -> Figure:
    """The magnitude of each term of the objective, by iteration.

    Args:
        result: From `jbhc.correct` with an iterative method, or from `jbhc.solve`.

    Returns:
        A logarithmic graph with a line for each series in `result.history` that is not zero throughout.

    Example:
        >>> from jbhc import report
        >>> from jbhc.solvers import BarrierNewton, solve
        >>> solution = solve(lambda x: (x - 1) ** 2 + 1, 0.0, BarrierNewton())
        >>> report.history(solution).axes[0].get_title()
        'Convergence'
    """
    figure = _page_wide(height=3.2)
    axes = figure.subplots()
    for name, series in result.history.items():
        if np.any(series):
            style: dict[str, Any] = {"color": "k", "lw": 2.5} if name == "total" else {}
            axes.semilogy(np.abs(series), label=name.replace("_", " "), **style)
    _label(axes, "Convergence", "iteration", "magnitude")
    return figure


def taylor_plot(f: Callable[[PyTree], Scalar], x: PyTree, seed: int = 0) -> Figure:
    """Check a function's derivatives by eye, from what its Taylor series leaves out along a random direction.

    After the value, the gradient and the Hessian, the remainders shrink as h, h^2 and h^3 with the step h. So with
    right derivatives they run parallel to the dotted slopes 1, 2 and 3, until rounding takes over.

    Args:
        f: A scalar function that JAX can differentiate twice.
        x: Where to check it: an array, or any pytree of arrays.
        seed: Of the direction.

    Returns:
        A log-log graph of `jbhc.objective.taylor_remainders`.

    Example:
        >>> import jax.numpy as jnp
        >>> from jbhc import report
        >>> figure = report.taylor_plot(lambda x: jnp.sum(jnp.exp(x)), jnp.ones(3))
        >>> [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
        ['after the value', 'after the gradient', 'after the Hessian']
    """
    steps, all_remainders = taylor_remainders(f, x, seed)
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    last_terms = ("value", "gradient", "Hessian")
    for order, (last_term, remainders) in enumerate(zip(last_terms, all_remainders, strict=True), 1):
        positive = np.where(remainders > 0, remainders, np.nan)
        (line,) = axes.loglog(steps, positive, "o-", ms=3, label=f"after the {last_term}")
        guide_steps = steps[_GUIDE_START:]
        guide = _GUIDE_LIFT * remainders[_GUIDE_ANCHOR] * (guide_steps / steps[_GUIDE_ANCHOR]) ** order
        axes.loglog(guide_steps, guide, ":", color=line.get_color())
    _label(axes, "Taylor remainders", "relative step", "remainder")
    return figure


def _page_wide(height: float) -> Figure:
    """A figure so many inches high. Its margins are fixed, since a layout engine draws everything twice."""
    figure = Figure(figsize=(PAGE_WIDTH, height), layout="none")  # type: ignore[arg-type]
    figure.subplots_adjust(left=0.085, bottom=0.55 / height, right=0.97, top=1 - 0.4 / height, wspace=0.25)
    return figure


def _label(axes: Axes, title: str, x_label: str, y_label: str) -> None:
    axes.set(title=title, xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
