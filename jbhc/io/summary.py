"""A scan described as plain data, for `jbhc info` and `result.json`."""

from typing import Any

import numpy as np

from jbhc._core.geometry import Geometry
from jbhc._core.scan import Scan
from jbhc._radon.coverage import coverage
from jbhc.io.opening import OpenedScan


def scan_summary(scan: Scan) -> dict[str, Any]:
    return {
        "name": scan.name,
        "format": scan.steps.get("format"),
        **_geometry_summary(scan.geometry),
        "tube_kv": scan.tube_kv,
        "tube_filter": scan.tube_filter,
        "open_beam_counts": scan.open_beam_counts,
        "peak_attenuation": scan.peak,
        "notes": list(scan.notes),
    }


def settings_summary(opened: OpenedScan) -> dict[str, Any]:
    """What can be said of a scanner's settings file whose frames are not there."""
    contents = opened.contents
    notes = list(contents.notes)
    flat = contents.facts.get("flat")
    if isinstance(flat, float):
        notes.append(f"Air is taken to read {flat:g}.")
    elif flat is None:
        notes.append("The level of air will come from the frames.")
    axis_column = opened.geometry.axis_column
    notes.append(f"The centre of rotation is taken to be at column {axis_column:g}, until the frames show it.")
    if detector_tilt := contents.facts.get("roll_deg"):
        notes.append(f"The detector tilt is {detector_tilt:.3g} degrees.")
    return {
        "name": opened.path.name,
        "format": contents.format,
        **_geometry_summary(opened.geometry),
        "tube_kv": contents.facts.get("tube_kv"),
        "tube_filter": contents.facts.get("tube_filter"),
        "notes": notes,
        "warnings": [*contents.warnings, f"{contents.why_no_frames}, so only the settings were read."],
    }


def _geometry_summary(geometry: Geometry) -> dict[str, Any]:
    steps = np.diff(np.unique(geometry.angles_deg))
    return {
        "beam": geometry.beam,
        "views": geometry.views,
        "rows": geometry.rows,
        "columns": geometry.columns,
        "detector_pitch_mm": geometry.detector_pitch,
        "source_to_axis_mm": geometry.source_to_axis,
        "source_to_detector_mm": geometry.source_to_detector,
        "pitch_at_axis_mm": geometry.axis_pitch,
        "axis_column": geometry.axis_column,
        "mid_row": geometry.mid_row,
        "first_angle_deg": geometry.angles_deg[0] + 0.0,  # which turns -0 into 0
        "last_angle_deg": geometry.angles_deg[-1],
        "angle_step_deg": float(np.median(steps)) if steps.size else None,
        "angular_range_deg": coverage(geometry.angles_deg, 360).span,
    }
