"""Pictures as a page holds them."""

import io

import matplotlib
import numpy as np
import pytest
from PIL import Image

from jbhc.report.drawing import Box, Drawing, Graph, Row, Series, sheet
from jbhc.report.rendering import as_figure, as_png
from jbhc.report.windows import Window


def pixels(drawing):
    return np.asarray(Image.open(io.BytesIO(as_png(drawing))).convert("L"))


def graph_of(values, label="a", **options):
    series = Series(label, np.arange(len(values)), np.array(values), "black")
    return Drawing(3, [Graph(Box(1, 1, 8, 1.5), "title", "x", "y", [series], **options)])


def test_an_image_is_shown_upright_in_its_window_whatever_the_users_style():
    row = Row("heading", [np.array([[-1, 2, 9], [3, 3, 0]])], Window(1, 3), "unit")
    drawing, ((panel,),) = sheet([row], ["only"])
    left, bottom, width, height = 100 * np.array(panel.box)
    with matplotlib.rc_context({"image.origin": "lower"}):
        shown = pixels(drawing)[::-1]
    rows, columns = bottom + height * np.array([0.75, 0.25]), left + width * np.array([1, 3, 5]) / 6
    np.testing.assert_allclose(
        shown[np.ix_(rows.astype(int), columns.astype(int))], [[0, 128, 255], [255, 255, 0]], atol=1
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [r"$\frac$ 5", "_first", "\u8a66\u6599", "bad\udcff"], ids=ascii)
def test_any_name_is_drawn_as_text(name):
    drawing = graph_of([1.0, 2.0], name)
    assert len(as_figure(drawing).axes[0].get_legend().get_texts()) == 1 and pixels(drawing).shape == (300, 1000)


@pytest.mark.parametrize("is_logarithmic", [False, True])
@pytest.mark.parametrize("values", [[], [0.0, 0.0], [np.nan, np.inf, 2.0], [1e-30, 1e30]])
def test_any_series_can_be_drawn(values, is_logarithmic):
    assert pixels(graph_of(values, is_logarithmic=is_logarithmic)).min() == 0
