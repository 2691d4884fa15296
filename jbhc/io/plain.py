"""The plain scan file (.npz)."""

from pathlib import Path
from typing import Any

import numpy as np

from jbhc.errors import InputError
from jbhc.io.fields import Fields, Reading, scan_from
from jbhc.scan import Scan

FORMAT_VERSION = 1


def read_plain(path: Path) -> Reading:
    # Opened here, because NumPy leaves a file open when it finds it damaged.
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise InputError("It is not a NumPy .npz archive; write it with numpy.savez.")
        file.seek(0)
        fields = Fields(np.load(file, allow_pickle=False))
        if (version := fields.optional("format_version") or 1) > FORMAT_VERSION:
            raise InputError(f"It is in format version {version:g}, newer than this jbhc reads; upgrade jbhc.")
        axis = fields.optional("axis_column")
        scan = scan_from(
            fields.array("sinogram"),
            fields.array("angles_deg"),
            fields.optional("open_beam_counts"),
            detector_pitch=fields.number("detector_pitch_mm"),
            source_to_axis=fields.optional("source_to_axis_mm"),
            source_to_detector=fields.optional("source_to_detector_mm"),
            axis_column=axis,
            mid_row=fields.optional("mid_row"),
        )
        if "corrected_by" in fields.values:
            method = str(fields.values["corrected_by"])
            scan = scan.changed(f"These projections were already corrected by {method}.", corrected_by=method)
        known = {*_arrays(scan), "source_to_axis_mm", "source_to_detector_mm", "open_beam_counts"}
        if ignored := sorted(set(fields.values) - known):
            scan = scan.changed(f"These keys mean nothing to jbhc and were ignored: {', '.join(ignored)}.")
    if scan.geometry.is_parallel:
        scan = scan.changed("No source distances are stated, so the beam is taken to be parallel.")
    return Reading(scan, axis is not None)


def _arrays(scan: Scan) -> dict[str, Any]:
    geometry = scan.geometry
    arrays = {
        "format_version": FORMAT_VERSION,
        "sinogram": scan.sinogram,
        "angles_deg": geometry.angles_deg,
        "detector_pitch_mm": geometry.detector_pitch,
        "source_to_axis_mm": geometry.source_to_axis,
        "source_to_detector_mm": geometry.source_to_detector,
        "axis_column": geometry.axis_column,
        "mid_row": geometry.mid_row,
        "open_beam_counts": scan.open_beam_counts,
        "corrected_by": scan.corrected_by,
    }
    return {key: value for key, value in arrays.items() if value is not None}


def write_plain(scan: Scan, path: Path) -> None:
    with path.open("wb") as file:
        np.savez(file, **_arrays(scan))
