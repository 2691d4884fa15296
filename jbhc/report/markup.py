"""The pieces of a self-contained HTML page, and metrics as text. Plain text is escaped here, not by callers."""

import base64
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

import numpy as np

from jbhc._pipeline.result import Result
from jbhc._util.version import __version__
from jbhc.report.drawing import Drawing

_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; max-width: 62em; margin: 1.5em auto; padding: 0 1em; color: #222 }
h1 { font-size: 1.5em; overflow-wrap: anywhere } h2 { font-size: 1.15em; margin-top: 1.6em }
img { max-width: 100% } table { border-collapse: collapse }
th, td { text-align: left; padding: .25em 1.4em .25em 0; border-bottom: 1px solid #ddd; vertical-align: top }
.warnings, .clear, .neutral, .refused { padding: .2em 1em; margin-bottom: .6em; border-left: .4em solid }
.neutral { background: #eef1f5; border-color: #6b7a8c } div h2 { margin: .6em 0 0 }
.warnings { background: #fff3df; border-color: #d1802a } .clear { background: #ebf6ec; border-color: #3a8f47 }
.refused { background: #fdeaea; border-color: #b53333 }
.card { display: flex; gap: 1em; align-items: flex-start; padding: .6em 1em; overflow-wrap: anywhere }
.card img { flex: none } .card h2, .card p, .card ul { margin: 0 0 .3em } td:last-child { overflow-wrap: anywhere }
"""


def document(title: str, parts: Iterable[str]) -> str:
    """A whole page, from `parts` that are already HTML."""
    body = "\n".join(parts)
    return (
        f'<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8"><title>{escape(title)}</title>'
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style></head>\n'
        f"<body><h1>{escape(title)}</h1>\n"
        f"{body}\n"
        f"<p><small>jbhc {__version__}</small></p></body></html>\n"
    )


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def picture(drawing: Drawing, description: str) -> str:
    """The drawing as a PNG file that is held in the page itself."""
    from jbhc.report.rendering import as_png  # Matplotlib takes half a second to import, which most commands can save

    encoded = base64.b64encode(as_png(drawing)).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{encoded}">'


def table(rows: Iterable[Iterable[Any]], headings: Iterable[str] = ()) -> str:
    """The cells may hold anything; see `as_text`."""
    lines = ["".join(f"<th>{escape(text)}</th>" for text in headings)]
    for row in rows:
        lines.append("".join(f"<td>{escape(as_text(cell))}</td>" for cell in row))
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines if line) + "</table>"


def bullets(sentences: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(sentence)}</li>" for sentence in sentences) + "</ul>"


def warnings_box(warnings: list[str]) -> str:
    if not warnings:
        return '<div class="clear"><p><b>No warnings.</b></p></div>'
    return f'<div class="warnings"><p><b>Warnings</b></p>{bullets(warnings)}</div>'


def as_text(value: Any) -> str:
    """A value in a few plain words, not yet escaped. An object, such as a spectrum or a function, gives its name."""
    if isinstance(value, float):
        return f"{value:.4g}"
    if isinstance(value, Mapping):
        return ", ".join(f"{name} {as_text(item)}" for name, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(as_text, value))
    if value is None or isinstance(value, str | int):
        return str(value)
    return getattr(value, "name", None) or getattr(value, "__name__", type(value).__name__)


# Metrics and their names, as a reader sees them.

# The field's words for those keys of `result.json` that do not use them.
_LABELS = {
    "unevenness": "non-uniformity",
    "axis": "centre of rotation",
    "sense": "rotation direction",
    "roll_deg": "detector tilt deg",
    "glare_percent": "veiling glare percent",
    "misfit_percent": "non-uniformity percent",
    "misfit_uncorrected_percent": "non-uniformity uncorrected percent",
    "misfit_of_noise_alone_percent": "non-uniformity of noise alone percent",
}


def label(key: str) -> str:
    """What a reader sees in place of a key of `result.json`."""
    return _LABELS.get(key, key.replace("_", " "))


def percent(value: float) -> str:
    """As in "12.10%", of a value that is already in per cent."""
    return f"{value:z.2f}%" if np.isfinite(value) else "not measurable"


def change_of(result: Result, metric: str) -> str:
    """As in "cupping 12.10% to 0.20%"."""
    before = result.figures["before"][metric]
    after = result.figures["after"][metric]
    if not np.isfinite(before):
        return f"{label(metric)} {percent(before)}"
    return f"{label(metric)} {percent(before)} to {percent(after)}"
