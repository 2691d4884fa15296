"""Rows of images on one figure, each row with a heading and a grey bar.

The places are fixed, since a layout engine draws everything twice. Lengths are in inches, from the bottom left.
"""

from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from jbhc._util.arrays import HostImage
from jbhc.report.windows import Window

PAGE_WIDTH = 10.0
_GAP = 0.05  # beside each panel, and below each column's title
_BAR_WIDTH = 0.12
_BAR_COLUMN_WIDTH = 1.05  # with the bar's ticks and label
_TITLES_HEIGHT = 0.3
_HEADING_HEIGHT = 0.4
_HEADING_GAP = 0.08  # between a heading and its images
_BOTTOM_MARGIN = 0.15


class Row(NamedTuple):
    """Images side by side in one window. `height` is a panel's, over its width."""

    heading: str
    images: list[HostImage]
    window: Window
    unit: str
    height: float = 1.0


class Sheet(NamedTuple):
    figure: Figure
    panels: list[list[Axes]]  # by row, and then by column


def sheet(rows: list[Row], titles: list[str], aspect: str = "auto") -> Sheet:
    """A column for each title. A row may leave its last panels empty. `aspect` is that of Matplotlib's `imshow`."""
    column_width = (PAGE_WIDTH - _BAR_COLUMN_WIDTH) / len(titles)
    panel_width = column_width - _GAP
    rows_height = sum(_HEADING_HEIGHT + row.height * panel_width for row in rows)
    page_height = _TITLES_HEIGHT + rows_height + _BOTTOM_MARGIN
    figure = Figure(figsize=(PAGE_WIDTH, page_height), layout="none")  # type: ignore[arg-type]

    def axes_at(left: float, bottom: float, width: float, height: float) -> Axes:
        return figure.add_axes((left / PAGE_WIDTH, bottom / page_height, width / PAGE_WIDTH, height / page_height))

    def text_at(x: float, y: float, text: str, **style: Any) -> None:
        figure.text(x / PAGE_WIDTH, y / page_height, text, **style)

    y = page_height - _TITLES_HEIGHT  # the foot of what has been drawn so far
    for column, title in enumerate(titles):
        text_at((column + 0.5) * column_width, y + _GAP, title, ha="center", size=12, weight="bold")

    all_panels = []
    for row in rows:
        text_at(_GAP, y - _HEADING_HEIGHT + _HEADING_GAP, row.heading, size=11)
        panel_height = row.height * panel_width
        y -= _HEADING_HEIGHT + panel_height
        panels = [axes_at(_GAP + column * column_width, y, panel_width, panel_height) for column in range(len(titles))]
        bar_axes = axes_at(len(titles) * column_width + _GAP, y, _BAR_WIDTH, panel_height)
        _draw_row(figure, row, panels, bar_axes, aspect)
        all_panels.append(panels)
    return Sheet(figure, all_panels)


def _draw_row(figure: Figure, row: Row, panels: list[Axes], bar_axes: Axes, aspect: str) -> None:
    for axes in panels:
        axes.set_axis_off()
    shown = [_show(axes, image, row.window, aspect) for axes, image in zip(panels, row.images, strict=False)]
    bar = figure.colorbar(shown[0], bar_axes, label=row.unit)
    bar.ax.locator_params(nbins=4)
    bar.ax.tick_params(labelsize=9)


def _show(axes: Axes, image: HostImage, window: Window, aspect: str) -> AxesImage:
    return axes.imshow(image, "gray", clim=window, aspect=aspect, interpolation_stage="data")  # type: ignore[arg-type]
