"""The report of one result, as a self-contained page."""

from collections.abc import Mapping
from html import escape
from typing import Any, NamedTuple

from jbhc._core.scan import Scan
from jbhc._pipeline.result import Result
from jbhc._util.version import __version__
from jbhc.report import plots
from jbhc.report.images import before_and_after, sections
from jbhc.report.markup import as_text, bullets, document, heading, label, percent, picture, table, warnings_box
from jbhc.report.materials import materials_section


class _VerdictBox(NamedTuple):
    css_class: str
    meaning: str


_VERDICT_BOXES = {
    "corrected": _VerdictBox("clear", "Little of the artifact is left."),
    "partly corrected": _VerdictBox("warnings", "A warning says what remains, or what is in doubt."),
    "unchanged": _VerdictBox("neutral", "The image is plain FBP."),
}
_METRIC_MEANINGS = {
    "cupping": "How much darker the core is than the rim, in the main material",
    "unevenness": "Variation inside the main material, with noise smoothed away",
    "streaks": "Signal in the air, relative to the part",
    "inconsistency": "The residual of the reprojected image, relative to the projections and smoothed",
}


def page(result: Result, provenance: Mapping[str, Any]) -> str:
    """The report: the verdict and warnings first, then metrics, pictures, and how the result was made.

    A part that does not apply to this result is an empty string.
    """
    options = {name: value for name, value in result.options.items() if name != "preparation"}
    parts = [
        verdict_box(result),
        warnings_box(result.warnings),
        _method_and_status(result),
        materials_section(result),
        _metrics_table(result),
        *_pictures(result),
        _section_of_values("The fit", result.details) if result.details else "",
        _scan_section(result.scan),
        _section_of_values("Preparation", result.scan.steps),
        _section_of_values("Options", options),
        record_section(result.scan, provenance),
    ]
    return document(f"Beam-hardening report: {result.scan.name or 'scan'}", parts)


def verdict_box(result: Result) -> str:
    if result.scan.steps.get("faults"):
        verdict = f" The verdict on the correction is <b>{result.verdict}</b>." if result.verdict else ""
        return (
            '<div class="refused"><h2>Do not trust this image</h2>'
            f"<p>The scan has a fault that is not beam hardening. The first warning names it.{verdict}</p></div>"
        )
    if result.verdict is None:
        return ""
    box = _VERDICT_BOXES[result.verdict]
    reason = escape(result.details.get("reason", ""))
    return f'<div class="{box.css_class}"><h2>Verdict: {result.verdict}</h2><p>{box.meaning} {reason}</p></div>'


def _method_and_status(result: Result) -> str:
    sentence = f"Method <b>{escape(result.method)}</b>, status <b>{escape(result.status)}</b>"
    if result.verdict:  # the method chose among models
        sentence += f", model <b>{escape(result.details['model'])}</b>"
    return f"<p>{sentence}.</p>"


def _metrics_table(result: Result) -> str:
    before = result.figures["before"]
    after = result.figures["after"]
    rows = [
        (label(name).capitalize(), percent(before[name]), percent(after[name]), meaning)
        for name, meaning in _METRIC_MEANINGS.items()
    ]
    return table(rows, ["", "Before", "After", "Meaning"])


def _pictures(result: Result) -> list[str]:
    return [
        picture(before_and_after(result), "The image before and after correction"),
        picture(plots.profile(result), "A line profile before and after correction"),
        _volume_section(result) if len(result.grid.z()) > 1 else "",
        picture(plots.curve_and_residuals(result), "The hardening curve and the residual histogram"),
        picture(plots.history(result), "The objective by iteration") if result.history else "",
    ]


def _volume_section(result: Result) -> str:
    return heading("Through the volume") + picture(sections(result), "Three heights and a vertical cut")


def _scan_section(scan: Scan) -> str:
    geometry = scan.geometry
    detector = f"{geometry.rows} x {geometry.columns} cells of {geometry.detector_pitch:.4g} mm"
    summary = f"{geometry.views} {geometry.beam}-beam views on {detector}."
    return heading("The scan") + bullets([summary, *scan.notes])


def record_section(scan: Scan, provenance: Mapping[str, Any]) -> str:
    rows = {
        "Input": provenance["input"] or "Given in Python",
        "Tube voltage": f"{scan.tube_kv:.4g} kV" if scan.tube_kv else "Not stated",
        "Tube filter": scan.tube_filter or "Not stated",
        "Written": provenance["date"],
        "Version": f"jbhc {__version__}",
        "Command": provenance["command"] or "jbhc.save, in Python",
    }
    return heading("For the record") + table(rows.items())


def _section_of_values(title: str, values: Mapping[str, Any]) -> str:
    """A table of the values that say something. Those that the page has shown above are left out."""
    rows = [
        (label(name), value)
        for name, value in values.items()
        if name not in ("reason", "materials_found") and as_text(value) not in ("None", "")
    ]
    return heading(title) + table(rows)
