"""Bruker SkyScan `.log`."""

from pathlib import Path

from jbhc._util.errors import InputError
from jbhc.io._files.ini import Settings
from jbhc.io._files.scanner import Scanned, refuse_mode

_SENSES = {"cc": -1, "ccw": -1, "cw": 1, "c": 1}


def read_skyscan(path: Path) -> Scanned:
    scan = Settings(path).require("Acquisition", "SkyScan")
    if (trajectory := scan.text("Scanning Trajectory", "round")).lower() != "round":
        refuse_mode("a helical or other non-circular", f"Scanning Trajectory={trajectory}")
    if scan.is_on("Camera Offset") or scan.number("Number Of Horizontal Offset Positions", 1) > 1:
        refuse_mode("an offset-detector (stitched)", "the camera took several positions")
    if (direction := scan.text("Rotation Direction", "CC").lower()) not in _SENSES:
        raise InputError(f"`Rotation Direction` is {direction[:20]!r}; it must be CC or CW.")
    views, rows, columns = (scan.count(f"Number of {key}") for key in ("Files", "Rows", "Columns"))
    near, far = scan.positive("Object to Source (mm)"), scan.positive("Camera to Source (mm)")
    facts = {
        "detector_pitch_mm": scan.positive("Image Pixel Size (um)") / 1000 * far / near,
        "source_to_axis_mm": near,
        "source_to_detector_mm": far,
        "angle_step_deg": _SENSES[direction] * scan.positive("Rotation Step (deg)"),
        "mid_row": scan.number("Optical Axis (line)", (rows - 1) / 2),
    }
    if scan.number("Reference Intensity", 0.0) > 0:
        facts["flat"] = scan.number("Reference Intensity")
    prefixes = [name for name in (scan.text("Filename Prefix", ""), path.stem) if name]
    changes = {"Beam Hardening Correction (%)": "0"}
    scanned = Scanned("SkyScan", (views, rows, columns), facts, path.parent, prefixes, 0, changes)
    scanned.notes.append("The pitch is the image's pixel size times the magnification, not the camera's pixel size.")
    scanned.notes.append("The optical axis's line is counted from the top, and the frames are taken as upright.")
    if (parts := scan.number("Number of connected scans", 1)) > 1:
        scanned.warnings.append(
            f"This is one of {parts:g} connected scans of a tall part. It is reconstructed by itself; jbhc does not "
            "stitch them."
        )
    if "Flat Field Correction" in scan and not scan.is_on("Flat Field Correction"):
        scanned.warnings.append("The frames were saved with no flat-field correction; give a flat field (--flat).")
    return scanned
