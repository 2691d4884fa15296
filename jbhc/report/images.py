"""One slice before and after correction, in a window for each of the report's figures."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch
from scipy import ndimage

from jbhc._pipeline.result import Result
from jbhc._util.arrays import HostImage, HostMask
from jbhc.report import windows
from jbhc.report.numbers import change_of
from jbhc.report.plots import COLOURS, profile_row
from jbhc.report.windows import Window

PAGE_WIDTH = 10.0  # inches, as are all lengths on the page
_BAR_WIDTH, _GAP, _HEADING, _COLUMN_TITLES = 1.05, 0.05, 0.4, 0.3
_LABEL_BOX = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}
_REGIONS = {"air": "#e8e8e8", "other matter": "#606060", "host": "#7fb2e5"}


class Row(NamedTuple):
    """Images side by side in one window. `height` is a panel's, over its width."""

    heading: str
    images: list[HostImage]
    window: Window
    unit: str
    height: float = 1.0


def show(axes: Axes, image: HostImage, window: Window, aspect: str = "auto") -> AxesImage:
    return axes.imshow(image, "gray", clim=window, aspect=aspect, interpolation_stage="data")  # type: ignore[arg-type]


def sheet(rows: list[Row], titles: list[str], aspect: str = "auto") -> tuple[Figure, list[list[Axes]]]:
    """A column for each title, and a grey bar for each row. A row may leave its last panels empty.

    The places are fixed, since a layout engine draws everything twice.
    """
    step = (PAGE_WIDTH - _BAR_WIDTH) / len(titles)
    width = step - _GAP
    top = _COLUMN_TITLES + sum(_HEADING + row.height * width for row in rows)
    page = np.array([PAGE_WIDTH, top + 0.15])
    figure = Figure(figsize=tuple(page), layout="none")  # type: ignore[arg-type]

    def axes_at(left: float, bottom: float, width: float, height: float) -> Axes:
        return figure.add_axes(tuple(np.array([left, bottom, width, height]) / np.tile(page, 2)))

    top = page[1] - _COLUMN_TITLES
    for column, title in enumerate(titles):
        figure.text((column + 0.5) * step / page[0], (top + 0.05) / page[1], title, ha="center", size=12, weight="bold")
    panels = []
    for row in rows:
        figure.text(_GAP / page[0], (top - _HEADING + 0.08) / page[1], row.heading, size=11)
        height = row.height * width
        top -= _HEADING + height
        panels.append([axes_at(_GAP + column * step, top, width, height) for column in range(len(titles))])
        for axes in panels[-1]:
            axes.set_axis_off()
        shown = [show(axes, image, row.window, aspect) for axes, image in zip(panels[-1], row.images, strict=False)]
        bar = figure.colorbar(shown[0], axes_at(len(titles) * step + _GAP, top, 0.12, height), label=row.unit)
        bar.ax.locator_params(nbins=4)
        bar.ax.tick_params(labelsize=9)
    return figure, panels


def _narrow_row(heading: str, departures: list[HostImage], region: HostMask, level: float, unit: str) -> Row:
    """Before, after and their difference, in per cent of `level`, in a window about 0."""
    before, after = (100 * image / level for image in departures)
    reach = windows.reach([before, after], region)
    return Row(heading, [before, after, after - before], Window(-reach, reach), unit)


def _material_row(heading: str, planes: list[HostImage], region: HostMask) -> Row:
    """A correction moves a material's grey as a whole. So each image is shown about its own."""
    inner = windows.core(region)
    departures = [plane - windows.grey_of(plane, inner) for plane in planes]
    return _narrow_row(heading, departures, inner, windows.host_grey(planes[1], region), "% from its own grey")


def _disagreement_row(result: Result) -> Row:
    residuals = list(result.residuals.values())
    smooth = [ndimage.gaussian_filter1d(residual, max(1, residual.shape[-1] / 100)) for residual in residuals]
    reach = windows.reach(smooth, np.ones(smooth[0].shape, bool))
    heading = f"Projections less those of their image, a view a line: {change_of(result, 'inconsistency')}"
    return Row(heading, [*smooth, smooth[1] - smooth[0]], Window(-reach, reach), "log attenuation", 0.5)


def _rows(result: Result, host: HostMask, solid: HostMask) -> Iterator[Row]:
    planes = [windows.thumbnail(plane) for plane in result.planes.values()]
    level, top = windows.host_grey(planes[1], host), max(map(windows.brightest, planes))
    where = "The image" if result.shown_slice is None else f"Slice {result.shown_slice}"
    heading = f"{where}, {2 * result.grid.radius:.3g} mm wide; at the right, where the figures are measured"
    yield Row(heading, planes, windows.host_window(level, top), "attenuation, 1/mm")

    yield _material_row(f"The host: {change_of(result, 'cupping')}, {change_of(result, 'unevenness')}", planes, host)
    dense = windows.dense_region(planes[1], level)
    if dense is not None:
        ratio = windows.host_grey(planes[1], dense) / level
        yield _material_row(f"The dense material, {ratio:.1f} times as bright as the host", planes, dense)

    smooth = [ndimage.gaussian_filter(plane, max(1, len(plane) / 200)) for plane in planes]
    air = windows.core(~solid & (planes[1] != 0))
    part_level = float(planes[1][solid].mean()) if solid.any() else level
    yield _narrow_row(f"The air, smoothed: {change_of(result, 'streaks')}", smooth, air, part_level, "% of the part")
    yield _disagreement_row(result)


def before_and_after(result: Result) -> Figure:
    """Both images and their difference, in a window each for the host, any dense material, and the air."""
    host, solid = (windows.thumbnail(np.float32(1) * region) > 0.5 for region in result.regions)
    figure, panels = sheet(list(_rows(result, host, solid)), ["Before", "After", ""])
    for *_, difference in panels[1:]:
        difference.annotate("after less before", (3, 3), xycoords="axes points", size=8, bbox=_LABEL_BOX)
    *images, regions = panels[0]
    for axes, colour in zip(images, COLOURS.values(), strict=True):
        axes.axhline(profile_row(host), color=colour, lw=0.8, ls="--")
    colours = ListedColormap(list(_REGIONS.values()))
    regions.imshow(np.where(host, 2, solid), colours, clim=(0, 2), aspect="auto", interpolation="nearest")
    keys = [Patch(facecolor=colour, edgecolor="0.5", label=name) for name, colour in _REGIONS.items()]
    regions.legend(handles=keys, loc="lower center", ncols=3, fontsize=8, columnspacing=1, borderaxespad=0.1)
    return figure
