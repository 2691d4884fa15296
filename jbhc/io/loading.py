"""Scans from files, whatever the format."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jbhc._core.geometry import Geometry
from jbhc._core.scan import Origin, Scan
from jbhc._radon.coverage import coverage
from jbhc._util.arrays import HostVector
from jbhc._util.errors import InputError
from jbhc.io._files.refusal import reading
from jbhc.io._files.tiff import SUFFIXES
from jbhc.io._readers.reading import Reading
from jbhc.io.counts import as_attenuation
from jbhc.io.description import checked, read_description
from jbhc.io.formats import main_file, read_file
from jbhc.prepare.alignment import aligned

_ANGLE_KEYS = ("angles_deg", "angle_step_deg", "angular_range_deg")
_WITHOUT_PITCH = ("Data Exchange", "NeXus")  # formats whose real files often state none


class _Opened(NamedTuple):
    path: Path
    found: Reading
    geometry: Geometry
    stated: dict[str, Any]


def _overlaid(facts: dict[str, Any], stated: dict[str, Any]) -> dict[str, Any]:
    dropped = list(_ANGLE_KEYS) if any(key in stated for key in _ANGLE_KEYS) else []
    dropped += ["first_angle_deg"] if "angles_deg" in stated else []
    dropped += ["quantity"] if "flat" in stated else []
    return {key: value for key, value in facts.items() if key not in dropped and value is not None} | stated


def _angles(facts: dict[str, Any], shape: tuple[int, int, int]) -> HostVector:
    first = facts.get("first_angle_deg", 0.0)
    if "angles_deg" in facts:
        angles = np.atleast_1d(np.squeeze(facts["angles_deg"]))
        if angles.shape != shape[:1]:
            swapped = angles.ndim == 1 and angles.size in shape[1:]
            raise InputError(
                f"It has {shape[0]} views of {shape[1]} x {shape[2]} but there are {angles.size} angles; "
                + ("its axes look swapped: state their order (--axes)." if swapped else "give one angle a view.")
            )
        return first + angles
    if not any(key in facts for key in _ANGLE_KEYS):
        raise InputError(
            "It has no `angles_deg`; state the angles with --angle-step, --angular-range or --angles, "
            "or in a geometry file."
        )
    step = facts.get("angle_step_deg", facts.get("angular_range_deg", 0) / shape[0])
    if not 0 < abs(step) <= 360:
        raise InputError(f"The step between views is {step:g} degrees; it must be from -360 to 360, and not 0.")
    return first + step * np.arange(shape[0])


def _geometry(found: Reading) -> Geometry:
    facts, (_, rows, columns) = found.facts, found.shape
    angles = _angles(facts, found.shape)
    if "detector_pitch_mm" not in facts:
        if found.format not in _WITHOUT_PITCH:
            raise InputError("It has no `detector_pitch_mm`; state it with --detector-pitch, or in a geometry file.")
        found.warnings.append(
            "No pixel size is stated, so 1 mm is assumed: lengths are in pixels, and grey values in 1/pixel. "
            "State it with --detector-pitch."
        )
    distances = facts.get("source_to_axis_mm"), facts.get("source_to_detector_mm")
    if distances == (None, None):
        found.notes.append("No source distances are stated, so the beam is taken to be parallel.")
    if rows > 1 and "mid_row" not in facts and distances[0]:
        found.notes.append("The plane of the source's orbit is taken to meet the detector's middle row.")
    pitch = facts.get("detector_pitch_mm", 1.0)
    return Geometry(angles, columns, pitch, *distances, facts.get("axis_column"), rows, facts.get("mid_row"))


def _opened(path: Path, geometry_file: str | Path | None, options: dict[str, Any]) -> _Opened:
    with reading(path):
        stated, path = checked(options), main_file(path)
    beside = path / "geometry.toml" if path.is_dir() else path.with_suffix(".toml")
    bare = path.is_dir() or path.suffix.lower() in (".npy", ".mat", *SUFFIXES)
    described = Path(geometry_file) if geometry_file else beside if bare and beside.is_file() else None
    stated = _overlaid(read_description(described), stated) if described else stated
    with reading(path):
        found = read_file(path, stated.get("axes"), stated.get("variable"))
        found.facts = _overlaid(found.facts, stated)
        more = (path, described, stated.get("flat"), stated.get("dark"))
        found.files = (*found.files, *(file for file in more if isinstance(file, Path) and file not in found.files))
        found.notes += [f"The geometry file {described.name} was read."] if described else []
        return _Opened(path, found, _geometry(found), stated)


def _scan(opened: _Opened, find_axis: bool, find_sense: bool) -> Scan:
    path, found, geometry, stated = opened
    facts = found.facts
    if found.frames is None:
        raise InputError(f"{found.absent}; give the settings file in the folder of its frames, with all of them.")
    scan = Scan(
        found.frames,
        geometry,
        facts.get("open_beam_counts"),
        path.absolute().name,
        tuple(found.notes),
        warnings=tuple(found.warnings),
        steps={"format": found.format},
        corrected_by=facts.get("corrected_by"),
    )
    if scan.corrected_by:
        scan = scan.changed(f"These projections were already corrected by {scan.corrected_by}.")
    scan, air = as_attenuation(scan.held(), facts, found.saturation)
    scanner = found.scanner and (found.scanner if found.scanner.air > 0 else replace(found.scanner, air=air))
    scan = scan.changed(origin=Origin(found.files, scanner)).held()
    axis_known = "axis_column" in (facts if found.signs_known else stated)
    if not axis_known and not find_axis:
        scan = scan.changed(f"The rotation axis is taken to be at column {geometry.axis_column:g}.")
    return aligned(
        scan.changed(steps={"axis": "stated" if axis_known else "assumed"}),
        axis=find_axis and not axis_known,
        sense=find_sense and not geometry.is_parallel,
        roll=facts.get("roll_deg", 0.0),
        roll_sign_known=found.signs_known or "roll_deg" in stated,
    )


def load(
    path: str | Path,
    geometry_file: str | Path | None = None,
    *,
    find_axis: bool = True,
    find_sense: bool = True,
    **stated: Any,
) -> Scan:
    """Read a scan in any format. Counts become log attenuation, and a large scan's frames stay in their files.

    `scan.notes` lists what was assumed. A file that cannot be used raises `InputError`.

    Args:
        path: A scanner's settings file or folder, an HDF5 file, a plain scan file, or a bare array.
        geometry_file: A TOML file of the keys below. By default the one of the same name beside a bare array, or
            `geometry.toml` in its folder of frames, if there is one.
        find_axis: Find the rotation axis from the data unless it is stated; a scanner's value is only a fallback.
        find_sense: Negate the angles if the data clearly show that they turn the wrong way.
        stated: These override both files: `detector_pitch_mm`, `source_to_axis_mm`, `source_to_detector_mm`;
            `angles_deg`, `angle_step_deg` or `angular_range_deg`, and `first_angle_deg`; `axis_column`, `mid_row`,
            `roll_deg`; `quantity`, `flat`, `dark`, `open_beam_counts`; `axes` and `variable`.
    """
    opened = _opened(Path(path), geometry_file, stated)
    with reading(opened.path):
        return _scan(opened, find_axis, find_sense)


def _geometry_facts(geometry: Geometry) -> dict[str, Any]:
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
        "first_angle_deg": geometry.angles_deg[0] + 0.0,  # never -0
        "last_angle_deg": geometry.angles_deg[-1],
        "angle_step_deg": float(np.median(steps)) if steps.size else None,
        "angular_range_deg": coverage(geometry.angles_deg, 360).span,
    }


def describe(scan: Scan) -> dict[str, Any]:
    """What `result.json` records about a scan."""
    return {
        "name": scan.name,
        "format": scan.steps.get("format"),
        **_geometry_facts(scan.geometry),
        "open_beam_counts": scan.open_beam_counts,
        "peak_attenuation": scan.peak,
        "notes": list(scan.notes),
    }


def describe_file(
    path: Path, geometry_file: Path | None = None, *, find_axis: bool = True, find_sense: bool = True, **stated: Any
) -> dict[str, Any]:
    """What `jbhc info` prints. A scanner's settings file is enough."""
    opened = _opened(path, geometry_file, stated)
    found, geometry = opened.found, opened.geometry
    if found.frames is not None:
        with reading(opened.path):
            scan = _scan(opened, find_axis, find_sense)
            return describe(scan) | {"warnings": list(scan.warnings)}
    air = found.facts.get("flat")
    notes = [
        *found.notes,
        f"Air is taken to read {air:g}." if isinstance(air, float) else "The level of air will come from the frames.",
        f"The rotation axis is taken to be at column {geometry.axis_column:g}, until the frames show it.",
        *([f"The axis is rolled by {roll:.3g} degrees."] if (roll := found.facts.get("roll_deg")) else []),
    ]
    warnings = [*found.warnings, f"{found.absent}, so only the settings were read."]
    return {
        "name": opened.path.name,
        "format": found.format,
        **_geometry_facts(geometry),
        "notes": notes,
        "warnings": warnings,
    }
