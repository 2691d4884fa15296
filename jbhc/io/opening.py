"""The first half of loading a scan: its file's facts and the user's, made into a geometry.

Options override a geometry file, which overrides the scan's own file.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jbhc._core.geometry import Geometry
from jbhc._core.scan import Scan
from jbhc._radon.coverage import coverage
from jbhc._util.arrays import NumpyVector
from jbhc._util.errors import InputError
from jbhc.io._files.contents import Contents
from jbhc.io._files.refusal import reading
from jbhc.io.description import ANGLE_KEYS, overridden, read_geometry_file, stated_facts
from jbhc.io.formats import default_geometry_file, main_file, read_file
from jbhc.prepare.axis_order import reordering


class OpenedScan(NamedTuple):
    """A scan whose geometry is known, and whose values have not been looked at.

    Attributes:
        path: The file that was read, or a folder of bare frames.
        contents: What it holds, with the user's facts laid over its own.
        geometry: Made from those facts.
        stated: The user's facts alone.
    """

    path: Path
    contents: Contents
    geometry: Geometry
    stated: dict[str, Any]


def open_scan(path: Path, geometry_file: str | Path | None, options: dict[str, Any]) -> OpenedScan:
    """The arguments are those of `load`."""
    with reading(path):
        stated = stated_facts(options)
        path = main_file(path)
    geometry_file = Path(geometry_file) if geometry_file else default_geometry_file(path)
    if geometry_file:
        stated = overridden(read_geometry_file(geometry_file), stated)

    with reading(path):
        contents = read_file(path, stated.get("axes"), stated.get("variable"), stated.get("part"))
        contents.facts = overridden(contents.facts, stated)
        # Every input is recorded, so that no output replaces it and a change to it is noticed.
        inputs = (path, geometry_file, stated.get("flat"), stated.get("dark"))
        contents.files += tuple(file for file in inputs if isinstance(file, Path) and file not in contents.files)
        if geometry_file:
            contents.notes.append(f"The geometry file {geometry_file.name} was read.")
        return OpenedScan(path, contents, _geometry(contents), stated)


def _geometry(contents: Contents) -> Geometry:
    """What has to be assumed is added to the notes and warnings of `contents`."""
    facts = contents.facts
    _, rows, columns = contents.shape
    angles = _angles_deg(facts, contents.shape)

    if "detector_pitch_mm" not in facts:
        if contents.needs_pitch:
            raise InputError("It has no `detector_pitch_mm`; state it with --detector-pitch, or in a geometry file.")
        contents.warnings.append(
            "No pixel size is stated, so 1 mm is assumed: lengths are in pixels, and grey values in 1/pixel. "
            "State it with --detector-pitch."
        )
    source_to_axis = facts.get("source_to_axis_mm")
    source_to_detector = facts.get("source_to_detector_mm")
    if source_to_axis is None and source_to_detector is None:
        contents.notes.append("No source distances are stated, so the beam is taken to be parallel.")
    is_cone = rows > 1 and bool(source_to_axis)
    if is_cone and "mid_row" not in facts:
        contents.notes.append("The plane of the source's orbit is taken to meet the detector's middle row.")

    return Geometry(
        angles,
        columns,
        detector_pitch=facts.get("detector_pitch_mm", 1.0),
        source_to_axis=source_to_axis,
        source_to_detector=source_to_detector,
        axis_column=facts.get("axis_column"),
        rows=rows,
        mid_row=facts.get("mid_row"),
    )


def _angles_deg(facts: dict[str, Any], shape: tuple[int, int, int]) -> NumpyVector:
    if not any(key in facts for key in ANGLE_KEYS):
        raise InputError(
            "It has no `angles_deg`; state the angles with --angle-step, --angular-range or --angles, "
            "or in a geometry file."
        )
    first = facts.get("first_angle_deg", 0.0)
    if "angles_deg" in facts:
        return first + _one_angle_a_view(facts["angles_deg"], shape, facts.get("axes"))

    views = shape[0]
    step = facts["angle_step_deg"] if "angle_step_deg" in facts else facts["angular_range_deg"] / views
    if not 0 < abs(step) <= 360:
        raise InputError(f"The step between views is {step:g} degrees; it must be from -360 to 360, and not 0.")
    return first + step * np.arange(views)


def _one_angle_a_view(
    listed: np.ndarray, shape: tuple[int, int, int], stated_axes: Sequence[str] | None
) -> NumpyVector:
    views, rows, columns = shape
    angles = np.atleast_1d(np.squeeze(listed))
    if angles.shape != (views,):
        remedy = "give one angle a view."
        if angles.size > 1 and angles.shape in ((rows,), (columns,)):
            roles = ("row", "view", "column") if angles.size == rows else ("column", "row", "view")
            remedy = f"its axes look swapped: {reordering(roles, rows, stated_axes)}."
        raise InputError(f"It has {views} views of {rows} x {columns} but there are {angles.size} angles; {remedy}")
    return angles


# A scan described as plain data, for `jbhc info` and `result.json`.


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
