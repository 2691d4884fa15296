"""What a picture shows and where, apart from how it is drawn. `rendering` draws it.

Places are in inches from the bottom left. Sizes of type, lines and dots are in points.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from jbhc._util.arrays import HostImage, HostVector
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
    image: HostImage | None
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
    x: HostVector
    y: HostVector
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


class Drawing(NamedTuple):
    """A picture as wide as the page."""

    height: float
    parts: list[Text | Panel | Bar | Graph]
