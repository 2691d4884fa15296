"""Scans to and from files, whatever the format."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jbhc.errors import InputError
from jbhc.io.fields import Reading
from jbhc.io.helsinki import read_helsinki
from jbhc.io.plain import read_plain
from jbhc.io.refusal import reading
from jbhc.prepare.conditioning import with_found_axis
from jbhc.radon.coverage import coverage
from jbhc.scan import Scan

_READERS: dict[str, Callable[[Path], Reading]] = {".npz": read_plain, ".mat": read_helsinki}


def load(path: str | Path) -> Scan:
    """Read a plain scan file (.npz) or a Helsinki .mat. A rotation axis that is not stated is found.

    `scan.notes` lists what was assumed. A file that cannot be used raises `InputError`.
    """
    path = Path(path)
    with reading(path):
        path.stat()
        if path.suffix.lower() not in _READERS:
            raise InputError(f"It is not in a format that jbhc reads; give a {' or '.join(_READERS)} file.")
        scan, axis_stated = _READERS[path.suffix.lower()](path)
        return (scan if axis_stated else with_found_axis(scan)).changed(name=path.name)


def describe(scan: Scan) -> dict[str, Any]:
    """What `jbhc info` prints and `result.json` records about a scan."""
    geometry = scan.geometry
    steps = np.diff(np.unique(geometry.angles_deg))
    return {
        "name": scan.name,
        "beam": geometry.beam,
        "views": geometry.views,
        "rows": geometry.rows,
        "columns": geometry.columns,
        "detector_pitch_mm": geometry.detector_pitch,
        "source_to_axis_mm": geometry.source_to_axis,
        "source_to_detector_mm": geometry.source_to_detector,
        "pitch_at_axis_mm": geometry.axis_pitch,
        "axis_column": geometry.axis_column,
        "angle_step_deg": float(np.median(steps)) if steps.size else None,
        "angular_range_deg": coverage(geometry.angles_deg, 360).span,
        "open_beam_counts": scan.open_beam_counts,
        "peak_attenuation": scan.peak,
        "notes": list(scan.notes),
    }
