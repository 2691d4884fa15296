"""What a picture shows and where, apart from how it is drawn. `rendering` draws it.

Places are in inches from the bottom left. Sizes of type, lines and dots are in points.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Literal, NamedTuple

import numpy as np

from jbhc._util.arrays import NumpyImage, NumpyVector
from jbhc.report.windows import Window

PAGE_WIDTH = 10.0
COLOURS = {"before": "#d1802a", "after": "#1f66b3"}


class Box(NamedTuple):
    left: float
    bottom: float
    width: float
    height: float


class Text(NamedTuple):
    """A title is bold, and centred on `x`."""

    x: float
    y: float
    text: str
    size: float
    is_title: bool = False


class Rule(NamedTuple):
    """A dashed line along one row of an image."""

    row: int
    colour: str


@dataclass
class Panel:
    """An image in greys, or nothing.

    Attributes:
        keeps_aspect: Its pixels are square, so that it may not fill the box.
        key: Names and their colours. If there are any, the image holds indices into them.
        note: A few words in the bottom left corner.
    """

    box: Box
    image: NumpyImage | None
    window: Window
    keeps_aspect: bool = False
    key: Mapping[str, str] = field(default_factory=dict)
    rules: list[Rule] = field(default_factory=list)
    note: str = ""


class Bar(NamedTuple):
    """The greys of a window, with their values."""

    box: Box
    window: Window
    unit: str


class Series(NamedTuple):
    """`size` is the width of the line or of the dots."""

    label: str
    x: NumpyVector
    y: NumpyVector
    colour: str
    style: Literal["solid", "dotted", "dots"] = "solid"
    size: float = 1.5


class Graph(NamedTuple):
    """Its y axis spans the series, but no further than from `bottom` to `top`."""

    box: Box
    title: str
    x_label: str
    y_label: str
    series: list[Series]
    bottom: float = -np.inf
    top: float = np.inf
    is_logarithmic: bool = False
    has_key_beside: bool = False  # to its right, for series that leave no corner free


class Drawing(NamedTuple):
    """A picture as wide as the page."""

    height: float
    parts: list[Text | Panel | Bar | Graph]


# Rows of images in one picture, each row with a heading and a grey bar. Lengths are in inches.

_GAP = 0.05  # beside each panel, and below each column's title
_BAR_WIDTH = 0.12
_BAR_COLUMN_WIDTH = 1.05  # with the bar's ticks and label
_TITLES_HEIGHT = 0.3
_HEADING_HEIGHT = 0.4
_HEADING_GAP = 0.08  # between a heading and its images
_BOTTOM_MARGIN = 0.15


class Row(NamedTuple):
    """Images side by side in one window, under a heading if there is one. `height` is a panel's, over its width."""

    heading: str
    images: list[NumpyImage]
    window: Window
    unit: str
    height: float = 1.0


class Sheet(NamedTuple):
    drawing: Drawing
    panels: list[list[Panel]]  # by row, and then by column


def sheet(rows: list[Row], titles: list[str], keeps_aspect: bool = False) -> Sheet:
    """A column for each title. A row may leave its last panels empty."""
    column_width = (PAGE_WIDTH - _BAR_COLUMN_WIDTH) / len(titles)
    panel_width = column_width - _GAP
    rows_height = sum(_space_above(row) + row.height * panel_width for row in rows)
    drawing = Drawing(_TITLES_HEIGHT + rows_height + _BOTTOM_MARGIN, [])

    y = drawing.height - _TITLES_HEIGHT  # the foot of what has been placed so far
    for column, title in enumerate(titles):
        drawing.parts.append(Text((column + 0.5) * column_width, y + _GAP, title, size=12, is_title=True))

    all_panels = []
    for row in rows:
        y -= _space_above(row)
        heading = Text(_GAP, y + _HEADING_GAP, row.heading, size=11)
        panel_height = row.height * panel_width
        y -= panel_height
        boxes = [Box(_GAP + column * column_width, y, panel_width, panel_height) for column in range(len(titles))]
        panels = [Panel(box, image, row.window, keeps_aspect) for box, image in zip_longest(boxes, row.images)]
        bar = Bar(Box(len(titles) * column_width + _GAP, y, _BAR_WIDTH, panel_height), row.window, row.unit)
        drawing.parts.extend([heading, *panels, bar])
        all_panels.append(panels)
    return Sheet(drawing, all_panels)


def _space_above(row: Row) -> float:
    return _HEADING_HEIGHT if row.heading else _GAP
