"""The self-contained report page."""

import base64
import io
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

from matplotlib.figure import Figure

from jbhc._pipeline.result import Result
from jbhc._util.version import __version__
from jbhc.report import plots
from jbhc.report.images import before_and_after
from jbhc.report.numbers import percent
from jbhc.report.sections import sections

_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; max-width: 62em; margin: 1.5em auto; padding: 0 1em; color: #222 }
h1 { font-size: 1.5em; overflow-wrap: anywhere } h2 { font-size: 1.15em; margin-top: 1.6em }
img { max-width: 100% } table { border-collapse: collapse }
th, td { text-align: left; padding: .25em 1.4em .25em 0; border-bottom: 1px solid #ddd; vertical-align: top }
.warnings, .clear, .neutral { padding: .2em 1em; margin-bottom: .6em; border-left: .4em solid }
.neutral { background: #eef1f5; border-color: #6b7a8c } div h2 { margin: .6em 0 0 }
.warnings { background: #fff3df; border-color: #d1802a } .clear { background: #ebf6ec; border-color: #3a8f47 }
"""
_VERDICTS = {
    "corrected": ("clear", "Little of the artifact is left."),
    "partly corrected": ("warnings", "The image is better than plain FBP, and a warning says what remains."),
    "unchanged": ("neutral", "The image is plain FBP."),
}
_FIGURES = {
    "cupping": "How much darker the core is than the rim, in the host: the material with the largest area",
    "unevenness": "Variation inside the host, with noise smoothed away",
    "streaks": "Signal in the air, relative to the part",
    "inconsistency": "What the image cannot explain of its own projections, with noise smoothed away",
}


def picture(figure: Figure, description: str) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=100, metadata={"Software": None}, pil_kwargs={"compress_level": 1})
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4g}"
    if isinstance(value, Mapping):
        return ", ".join(f"{name} {_text(item)}" for name, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(_text, value))
    if value is None or isinstance(value, str | int):
        return str(value)
    return getattr(value, "name", None) or getattr(value, "__name__", type(value).__name__)


def table(rows: Iterable[Iterable[Any]], headings: Iterable[str] = ()) -> str:
    head = "".join(f"<th>{escape(heading)}</th>" for heading in headings)
    cells = ("".join(f"<td>{escape(_text(cell))}</td>" for cell in row) for row in rows)
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in (head, *cells) if row) + "</table>"


def _list(sentences: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(sentence)}</li>" for sentence in sentences) + "</ul>"


def _named(values: Mapping[str, Any]) -> str:
    return table(
        (name.replace("_", " "), value)
        for name, value in values.items()
        if name != "reason" and _text(value) not in ("None", "")
    )


def warnings_box(warnings: list[str]) -> str:
    if not warnings:
        return '<div class="clear"><p><b>No warnings.</b></p></div>'
    return f'<div class="warnings"><p><b>Warnings</b></p>{_list(warnings)}</div>'


def _verdict_box(result: Result) -> str:
    if result.verdict is None:
        return ""
    style, meaning = _VERDICTS[result.verdict]
    reason = escape(result.details.get("reason", ""))
    return f'<div class="{style}"><h2>Verdict: {result.verdict}</h2><p>{meaning} {reason}</p></div>'


def document(title: str, parts: Iterable[str]) -> str:
    return (
        f'<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8"><title>{escape(title)}</title>'
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style></head>\n'
        f"<body><h1>{escape(title)}</h1>\n"
        + "\n".join(parts)
        + f"\n<p><small>jbhc {__version__}</small></p></body></html>\n"
    )


def page(result: Result) -> str:
    """The report: the verdict and warnings first, then figures, pictures, and how the result was made."""
    geometry, before, after = result.scan.geometry, result.figures["before"], result.figures["after"]
    figures = [
        (name.capitalize(), percent(before[name]), percent(after[name]), text) for name, text in _FIGURES.items()
    ]
    detector = f"{geometry.rows} x {geometry.columns} cells of {geometry.detector_pitch:.4g} mm"
    model = f", model <b>{escape(result.details['model'])}</b>" if "reason" in result.details else ""
    parts = [
        _verdict_box(result),
        warnings_box(result.warnings),
        f"<p>Method <b>{escape(result.method)}</b>, status <b>{escape(result.status)}</b>{model}.</p>",
        table(figures, ["", "Before", "After", "Meaning"]),
        picture(before_and_after(result), "The image before and after correction"),
        picture(plots.profile(result), "A line profile before and after correction"),
        "<h2>Through the volume</h2>" + picture(sections(result), "Three heights and a vertical cut")
        if len(result.grid.z()) > 1
        else "",
        picture(plots.curve_and_residuals(result), "The hardening curve and the residual histogram"),
        picture(plots.history(result), "The objective by iteration") if result.history else "",
        "<h2>The fit</h2>" + _named(result.details) if result.details else "",
        "<h2>The scan</h2>"
        + _list([f"{geometry.views} {geometry.beam}-beam views on {detector}.", *result.scan.notes]),
        "<h2>Preparation</h2>" + _named(result.scan.steps),
        "<h2>Options</h2>" + _named({name: value for name, value in result.options.items() if name != "preparation"}),
    ]
    return document(f"Beam-hardening report: {result.scan.name or 'scan'}", parts)
