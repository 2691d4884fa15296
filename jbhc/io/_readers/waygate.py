"""Waygate (GE) phoenix `.pca`."""

from pathlib import Path

import numpy as np

from jbhc.io._files.ini import Settings
from jbhc.io._files.scanner import Scanned, refuse_mode


def read_waygate(path: Path) -> Scanned:
    settings = Settings(path)
    geometry, scan, image = (settings.require(name, "Waygate") for name in ("Geometry", "CT", "Image"))
    if settings["Trajectory"].is_on("Active") or any(
        "heli" in name and settings[name].is_on("Active") for name in settings.sections
    ):
        refuse_mode("a helical or other non-circular", "a trajectory is active")
    if settings["VSensor"].is_on("EnableTiles") and settings["VSensor"].number("NumTiles", 1) > 1:
        refuse_mode("a stitched", "[VSensor] has several tiles")
    if settings["Multiscan"].is_on("Active"):
        refuse_mode("a stitched", "[Multiscan] is active")
    if abs(tilt := geometry.number("Tilt", 0.0)) > 1:
        refuse_mode("a tilted-axis (laminography)", f"Tilt={tilt:g}")
    views, rows, columns = scan.count("NumberImages"), image.count("DimY"), image.count("DimX")
    near, far = geometry.positive("FOD"), geometry.positive("FDD")
    facts = {
        "detector_pitch_mm": geometry.positive("VoxelSizeX") * far / near,
        "source_to_axis_mm": near,
        "source_to_detector_mm": far,
        "angle_step_deg": scan.number("RotationSector") / views,
        "axis_column": geometry.number("cx", (columns - 1) / 2) + geometry.number("CalibValue", 0.0),
        "mid_row": geometry.number("cy", (rows - 1) / 2),
        "roll_deg": geometry.number("DetectorRot", 0.0),
        "flat": image.positive("FreeRay"),
    }
    changes = {"BHC_Param": "0", "DetectorRot": "0.00000000"}
    scanned = Scanned("Waygate", (views, rows, columns), facts, path.parent, [path.stem], 1, changes)
    saturation = settings["Detector"].number("SatValue", 0.0)
    scanned.saturation = saturation if saturation > facts["flat"] else np.inf
    scanned.notes.append("The pitch is VoxelSizeX times the magnification, and CalibValue is added to cx.")
    return scanned
