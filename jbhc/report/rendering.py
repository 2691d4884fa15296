"""A `Drawing` as a Matplotlib figure, and as PNG for a page."""

import io
import warnings

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jbhc.report.drawing import PAGE_WIDTH, Bar, Drawing, Graph, Panel, Text

_DOTS_AN_INCH = 100  # so that a picture is as wide as the page's text
_NOTE_BOX = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}


def as_png(drawing: Drawing) -> bytes:
    """In Matplotlib's default style, whatever the user's. A letter that its font lacks is drawn as a box."""
    file = io.BytesIO()
    with style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        as_figure(drawing).savefig(file, format="png", dpi=_DOTS_AN_INCH, pil_kwargs={"compress_level": 1})
    return file.getvalue()


def as_figure(drawing: Drawing) -> Figure:
    figure = Figure(figsize=(PAGE_WIDTH, drawing.height), layout="none")  # type: ignore[arg-type]
    for part in drawing.parts:
        if isinstance(part, Text):
            alignment, weight = ("center", "bold") if part.is_title else ("left", "normal")
            figure.text(
                part.x / PAGE_WIDTH,
                part.y / drawing.height,
                _plain(part.text),
                size=part.size,
                ha=alignment,
                weight=weight,
            )
            continue
        left, bottom, width, height = part.box
        axes = figure.add_axes(
            (left / PAGE_WIDTH, bottom / drawing.height, width / PAGE_WIDTH, height / drawing.height)
        )
        if isinstance(part, Panel):
            _draw_panel(axes, part)
        elif isinstance(part, Bar):
            figure.colorbar(ScalarMappable(Normalize(*part.window), "gray"), axes, label=part.unit)
            axes.locator_params(nbins=4)
            axes.tick_params(labelsize=9)
        else:
            _draw_graph(axes, part)
    return figure


def _draw_panel(axes: Axes, panel: Panel) -> None:
    axes.set_axis_off()
    if panel.image is None:
        return
    if panel.key:
        colours = ListedColormap(list(panel.key.values()))
        axes.imshow(panel.image, colours, clim=(0, len(panel.key) - 1), interpolation="nearest")
        keys = [Patch(facecolor=colour, edgecolor="0.5", label=_plain(name)) for name, colour in panel.key.items()]
        axes.legend(handles=keys, loc="lower center", ncols=len(keys), fontsize=8, columnspacing=1, borderaxespad=0.1)
    else:
        axes.imshow(panel.image, "gray", clim=panel.window, interpolation_stage="data")
    axes.set_aspect("equal" if panel.keeps_aspect else "auto")
    for rule in panel.rules:
        axes.axhline(rule.row, color=rule.colour, lw=0.8, ls="--")
    if panel.note:
        axes.annotate(_plain(panel.note), (3, 3), xycoords="axes points", size=8, bbox=_NOTE_BOX)


def _draw_graph(axes: Axes, graph: Graph) -> None:
    for series in graph.series:
        if series.style == "dots":
            axes.plot(series.x, series.y, "o", color=series.colour, ms=series.size, mew=0, label=_plain(series.label))
        else:
            axes.plot(
                series.x, series.y, color=series.colour, ls=series.style, lw=series.size, label=_plain(series.label)
            )
    axes.set_yscale("log" if graph.is_logarithmic else "linear")
    axes.locator_params(axis="x", nbins=round(graph.box.width) + 1)  # about one an inch, so that long labels fit
    bottom, top = axes.get_ylim()
    axes.set_ylim(max(bottom, graph.bottom), min(top, graph.top))
    label_axes(axes, graph.title, graph.x_label, graph.y_label, graph.has_key_beside)


def label_axes(axes: Axes, title: str, x_label: str, y_label: str, has_key_beside: bool = False) -> None:
    axes.set(title=_plain(title), xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    if axes.get_legend_handles_labels()[0]:
        key = axes.legend(frameon=False)
        if has_key_beside:
            key.set(loc="upper left", bbox_to_anchor=(1, 1))


def _plain(text: str) -> str:
    """A name that Matplotlib shows as it is. It reads dollar signs as mathematics, and hides a label with _ first."""
    printable = text.encode(errors="replace").decode()
    return " " * printable.startswith("_") + printable.replace("$", r"\$")
