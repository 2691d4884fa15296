"""The report's pictures. Each is a Matplotlib `Figure`, made without pyplot or any global state."""

from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import PyTree
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import ndimage

from jbhc.arrays import HostImage, Scalar
from jbhc.grid import Grid
from jbhc.metrics import regions
from jbhc.objective import taylor_remainders
from jbhc.result import Result
from jbhc.solvers import Solution

_PANEL_PIXELS = 400
COLOURS = {"before": "#d1802a", "after": "#1f66b3"}


def _page_wide(height: float) -> Figure:
    """With fixed margins, in inches, since a layout engine draws everything twice."""
    figure = Figure(figsize=(10, height), layout="none")  # type: ignore[arg-type]
    figure.subplots_adjust(left=0.085, bottom=0.55 / height, right=0.97, top=1 - 0.4 / height, wspace=0.25)
    return figure


def _thumbnail(plane: HostImage) -> HostImage:
    """No finer than a panel can show."""
    factor = len(plane) // _PANEL_PIXELS
    return ndimage.zoom(ndimage.uniform_filter(plane, factor), 1 / factor, order=0) if factor > 1 else plane


def _profile_row(plane: HostImage) -> int:
    """The row that crosses the most material."""
    return int(ndimage.gaussian_filter1d(np.maximum(plane, 0).sum(1), len(plane) / 100).argmax())


def _tidy(axes: Axes, title: str, x: str, y: str) -> None:
    axes.set(title=title, xlabel=x, ylabel=y)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)


def grey_windows(planes: Mapping[str, HostImage], corrected: HostImage) -> list[tuple[float, float]]:
    """One window that holds all the planes, and a narrow one around the corrected plane's main material."""
    region, _ = regions(corrected)
    level = float(np.median(corrected[region])) if region.any() else 1.0
    top = max(float(np.quantile(ndimage.uniform_filter(plane, 3), 0.999)) for plane in planes.values())
    return [(-0.05 * top, 1.05 * top), (0.8 * level, 1.2 * level)]


def before_and_after(result: Result) -> Figure:
    """Both images in one grey window over the whole range, and again in a narrow one around the material."""
    planes, radius = {stage: _thumbnail(plane) for stage, plane in result.planes.items()}, result.grid.radius
    figure, height = _page_wide(8.8), result.grid.y()[_profile_row(result.planes["after"]), 0]
    where = "" if result.shown_slice is None else f", slice {result.shown_slice}"
    for bottom, label, limits in zip(
        (0.535, 0.035), ("", ", narrow window"), grey_windows(planes, planes["after"]), strict=True
    ):
        for left, (stage, plane) in zip((0.07, 0.48), planes.items(), strict=True):
            axes = figure.add_axes((left, bottom, 0.37, 0.42), title=stage.capitalize() + (label or where))
            shown = axes.imshow(
                plane, "gray", clim=sorted(limits), extent=(-radius, radius) * 2, interpolation_stage="data"
            )
            axes.set_ylabel("mm" if stage == "before" else "")
            axes.tick_params(labelleft=stage == "before")
            if not label:
                axes.axhline(height, color=COLOURS[stage], lw=0.8, ls="--")
        figure.colorbar(shown, figure.add_axes((0.87, bottom, 0.018, 0.42)), label="attenuation, 1/mm")
    return figure


def profiles(planes: Mapping[str, HostImage], corrected: HostImage, grid: Grid) -> Figure:
    row = _profile_row(corrected)
    figure = _page_wide(3.2)
    axes = figure.subplots()
    for name, plane in planes.items():
        axes.plot(grid.x()[0], plane[max(0, row - 1) : row + 2].mean(0), color=COLOURS.get(name), lw=1, label=name)
    _tidy(axes, f"Profile at y = {grid.y()[row, 0]:.3g} mm (mean of three rows)", "x, mm", "attenuation, 1/mm")
    return figure


def profile(result: Result) -> Figure:
    """Along the dashed line of `before_and_after`."""
    planes = result.planes
    return profiles(planes, planes["after"], result.grid)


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
