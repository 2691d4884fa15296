"""Nikon `.xtekct`."""

from pathlib import Path, PureWindowsPath

import numpy as np

from jbhc._util.errors import InputError
from jbhc.io._files.ini import Section, Settings
from jbhc.io._files.scanner import Scanned, refuse_mode

_MOST_TILT_DEG = 1.0
_LINEAR = {"CoefX0": 0.0, "CoefX1": 1.0, "CoefX2": 0.0, "CoefX3": 0.0, "CoefX4": 0.0}


def _axis(scan: Section, magnification: float, height: float) -> tuple[float, float]:
    """Its offset in mm at the detector, and its roll in degrees."""
    top, bottom = (scan.number(f"CentreOfRotation{end}", 0.0) for end in ("Top", "Bottom"))
    offset = scan.number("ObjectOffsetX") * magnification if "ObjectOffsetX" in scan else (top + bottom) / 2
    return offset, -scan.number("ObjectRoll") if "ObjectRoll" in scan else np.degrees(np.arctan2(top - bottom, height))


def read_nikon(path: Path) -> Scanned:
    settings = Settings(path)
    for name, values in settings.sections.items():
        section = settings[name]
        helical = (key for key in values if "heli" in key and section.is_on(key))
        if key := (name if "heli" in name else next(helical, None)):
            refuse_mode("a helical", f"it has `{key}`")
    scan = settings.require("XTekCT", "Nikon")
    if scan.text("Units", "mm").lower() != "mm":
        raise InputError(f"Its `Units` are {scan.text('Units')}; jbhc reads Nikon files in mm.")
    if abs(tilt := scan.number("ObjectTilt", 0.0)) > _MOST_TILT_DEG:
        refuse_mode("a tilted-axis (laminography)", f"ObjectTilt={tilt:g}")
    views, rows, columns = (scan.count(key) for key in ("Projections", "DetectorPixelsY", "DetectorPixelsX"))
    near, far, pitch = (scan.positive(key) for key in ("SrcToObject", "SrcToDetector", "DetectorPixelSizeX"))
    if abs(scan.number("DetectorPixelSizeY", pitch) / pitch - 1) > 1e-3:
        raise InputError("Its detector's pixels are not square, which jbhc needs; resample the frames.")
    offset, roll = _axis(scan, far / near, rows * pitch)
    facts = {
        "detector_pitch_mm": pitch,
        "source_to_axis_mm": near,
        "source_to_detector_mm": far,
        "first_angle_deg": -scan.number("InitialAngle", 0.0),
        "angle_step_deg": -scan.number("AngularStep"),
        "axis_column": (columns - 1) / 2 + (offset - scan.number("DetectorOffsetX", 0.0)) / pitch,
        "mid_row": (rows - 1) / 2 - scan.number("DetectorOffsetY", 0.0) / pitch,
        "roll_deg": roll,
        "flat": scan.positive("WhiteLevel"),
    }
    middle = f"{(scan.number('CentreOfRotationTop', 0.0) + scan.number('CentreOfRotationBottom', 0.0)) / 2:.6f}"
    changes = {key: str(value) for key, value in _LINEAR.items()} | {"BeamHardeningLUTFile": "", "InputFolderName": ""}
    changes |= {"ObjectRoll": "0.0", "CentreOfRotationTop": middle, "CentreOfRotationBottom": middle}
    names = scan.text("InputName", ""), scan.text("Name", ""), path.stem
    folder = path.parent / PureWindowsPath(scan.text("InputFolderName", "")).name
    scanned = Scanned(
        "Nikon",
        (views, rows, columns),
        facts,
        folder if folder.is_dir() else path.parent,
        [name + scan.text("InputSeparator", "_") for name in names if name],
        1,
        changes,
    )
    if any(scan.number(key, value) != value for key, value in _LINEAR.items()):
        scanned.notes.append("The scanner's own polynomial (CoefX0 to CoefX4) is not applied.")
    if tilt:
        scanned.notes.append(f"The axis's tilt of {tilt:g} degrees towards the source is ignored.")
    if settings["CTPro"].is_on("AngleFile_Use"):
        scanned.warnings.append("The settings name an angle file, which is not read; the angles are taken as even.")
    return scanned
