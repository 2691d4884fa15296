"""Waygate (GE) phoenix: a `.pca` file beside `name00001.tif` and on.

The signs of the angles, of `CalibValue` and of `DetectorRot` are inferred, and not confirmed on real frames.
"""

from pathlib import Path

import numpy as np

from jbhc.io._files.contents import ArrayChoice, Contents, stated_tube
from jbhc.io._files.ini import IniFile
from jbhc.io._files.scanner import ScannerSettings, check_tilt, refuse_mode, with_frames
from jbhc.io._readers.waygate_parts import as_one_part, is_multiscan


def read(path: Path, choice: ArrayChoice) -> Contents:
    file = IniFile(path)
    geometry = file.require("Geometry", "Waygate")
    scan = file.require("CT", "Waygate")
    image = file.require("Image", "Waygate")
    _check_mode(file)

    views = scan.count("NumberImages")
    rows = image.count("DimY")
    columns = image.count("DimX")
    source_to_axis = geometry.positive("FOD")
    source_to_detector = geometry.positive("FDD")
    facts = {
        "detector_pitch_mm": geometry.positive("VoxelSizeX") * source_to_detector / source_to_axis,
        "source_to_axis_mm": source_to_axis,
        "source_to_detector_mm": source_to_detector,
        "angle_step_deg": scan.number("RotationSector") / views,
        "axis_column": geometry.number("cx", (columns - 1) / 2) + geometry.number("CalibValue", 0.0),
        "mid_row": geometry.number("cy", (rows - 1) / 2),
        "roll_deg": geometry.number("DetectorRot", 0.0),
        "flat": image.positive("FreeRay"),
        **stated_tube(file["Xray"].text("Voltage", ""), file["Xray"].text("Filter", "")),
    }
    saturation = file["Detector"].number("SatValue", 0.0)
    settings = ScannerSettings(
        "Waygate",
        (views, rows, columns),
        facts,
        folder=path.parent,
        prefixes=[path.stem],
        first_number=1,
        changes={"BHC_Param": "0", "DetectorRot": "0.00000000"},
        saturation=saturation if saturation > facts["flat"] else np.inf,
        notes=["The pitch is VoxelSizeX times the magnification, and CalibValue is added to cx."],
    )
    if is_multiscan(file):
        settings = as_one_part(settings, path, file, choice.part)
    return with_frames(path, settings)


def _check_mode(file: IniFile) -> None:
    """Refuse all but a plain circular scan."""
    trajectories = ["Trajectory", *(name for name in file.sections if "heli" in name)]
    if any(file[name].is_on("Active") for name in trajectories):
        refuse_mode("a helical or other non-circular", "a trajectory is active")
    sensor = file["VSensor"]
    if sensor.is_on("EnableTiles") and sensor.number("NumTiles", 1) > 1:
        refuse_mode("a stitched", "[VSensor] has several tiles")
    check_tilt("Tilt", file["Geometry"].number("Tilt", 0.0))
