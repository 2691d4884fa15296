"""Nikon: an `.xtekct` file beside `Name_0001.tif` and on.

The signs of the angles, of the offsets and of `ObjectRoll` are inferred, and not confirmed on real frames.
"""

import re
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import numpy as np

from jbhc._util.arrays import NumpyVector
from jbhc._util.errors import InputError
from jbhc._util.limits import check_scan_size
from jbhc.io._files.columns import read_angles
from jbhc.io._files.contents import ArrayChoice, Contents, stated_tube
from jbhc.io._files.ini import IniFile, Section
from jbhc.io._files.scanner import (
    ScannerSettings,
    check_square_pixels,
    check_tilt,
    files_beside,
    refuse_mode,
    with_frames,
)
from jbhc.io._files.series import named_series

# The coefficients with which the scanner's own beam-hardening polynomial changes nothing.
_IDENTITY_POLYNOMIAL = {"CoefX0": 0.0, "CoefX1": 1.0, "CoefX2": 0.0, "CoefX3": 0.0, "CoefX4": 0.0}
# How the copy of the settings that each reconstruction leaves is named, after the scan's own.
_COPY_ENDING = re.compile(r"_(\d+|recon)$", re.IGNORECASE)


def scan_settings(files: list[Path]) -> list[Path]:
    """A folder's `.xtekct` files, less the copies of one of them that have no frames of their own."""
    stems = {file.stem for file in files}

    def is_copy(file: Path) -> bool:
        original = _COPY_ENDING.sub("", file.stem)
        return original != file.stem and original in stems and not named_series(file.parent, f"{file.stem}_").files

    return [file for file in files if not is_copy(file)]


def read(path: Path, choice: ArrayChoice) -> Contents:
    file = IniFile(path)
    _check_not_helical(file)
    scan = file.require("XTekCT", "Nikon")
    if scan.text("Units", "mm").lower() != "mm":
        raise InputError(f"Its `Units` are {scan.text('Units')}; jbhc reads Nikon files in mm.")
    tilt = scan.number("ObjectTilt", 0.0)
    check_tilt("ObjectTilt", tilt)

    views = scan.count("Projections")
    rows = scan.count("DetectorPixelsY")
    columns = scan.count("DetectorPixelsX")
    settings = ScannerSettings(
        "Nikon",
        (views, rows, columns),
        _facts(scan, rows, columns) | stated_tube(file["Xrays"].text("XraykV", ""), _filter(file["CTPro"])),
        changes=_changes(scan),
        prefixes=_prefixes(scan, path),
        folder=_folder_of_frames(scan, path),
        first_number=1,
    )
    if any(scan.number(key, identity) != identity for key, identity in _IDENTITY_POLYNOMIAL.items()):
        settings.notes.append("The scanner's own polynomial (CoefX0 to CoefX4) is not applied.")
    if tilt:
        settings.notes.append(f"The rotation axis's tilt of {tilt:g} degrees towards the source is ignored.")
    check_scan_size(views, rows, columns)
    use_angle_file(settings, path, _names(scan, path), is_expected=file["CTPro"].is_on("AngleFile_Use"))
    return with_frames(path, settings)


def _filter(settings: Section) -> str:
    """`FilterType` is the reconstruction's, and not the tube's."""
    material, thickness = settings.text("Filter_Material", ""), settings.text("Filter_ThicknessMM", "")
    return f"{material} {thickness} mm" if material and settings.is_on("Filter_ThicknessMM") else material


def _check_not_helical(file: IniFile) -> None:
    """Refuse a file in which a section, or a key that is on, has "heli" in its name."""
    for name, keys in file.sections.items():
        if "heli" in name:
            refuse_mode("a helical", f"it has `{name}`")
        for key in keys:
            if "heli" in key and file[name].is_on(key):
                refuse_mode("a helical", f"it has `{key}`")


def _facts(scan: Section, rows: int, columns: int) -> dict[str, float]:
    source_to_axis = scan.positive("SrcToObject")
    source_to_detector = scan.positive("SrcToDetector")
    pitch = scan.positive("DetectorPixelSizeX")
    check_square_pixels(pitch, scan.number("DetectorPixelSizeY", pitch))
    axis_offset = _axis_offset_mm(scan, magnification=source_to_detector / source_to_axis)
    detector_tilt = _detector_tilt_deg(scan, detector_height=rows * pitch)
    return {
        "detector_pitch_mm": pitch,
        "source_to_axis_mm": source_to_axis,
        "source_to_detector_mm": source_to_detector,
        "first_angle_deg": -scan.number("InitialAngle", 0.0),
        "angle_step_deg": -scan.number("AngularStep"),
        "axis_column": (columns - 1) / 2 + (axis_offset - scan.number("DetectorOffsetX", 0.0)) / pitch,
        "mid_row": (rows - 1) / 2 + scan.number("DetectorOffsetY", 0.0) / pitch,
        "roll_deg": detector_tilt,
        "flat": scan.positive("WhiteLevel"),
    }


class _CentreOfRotation(NamedTuple):
    """Its offset in mm at the top and at the bottom of the detector, which is how older files give it."""

    top: float
    bottom: float

    @property
    def middle(self) -> float:
        return (self.top + self.bottom) / 2


def _centre_of_rotation(scan: Section) -> _CentreOfRotation:
    return _CentreOfRotation(scan.number("CentreOfRotationTop", 0.0), scan.number("CentreOfRotationBottom", 0.0))


def _axis_offset_mm(scan: Section, magnification: float) -> float:
    """Of the centre of rotation, at the detector. `ObjectOffsetX` is measured at the object."""
    centre = _centre_of_rotation(scan)
    if "ObjectOffsetX" in scan:
        return scan.number("ObjectOffsetX") * magnification
    return centre.middle


def _detector_tilt_deg(scan: Section, detector_height: float) -> float:
    if "ObjectRoll" in scan:
        return -scan.number("ObjectRoll")
    centre = _centre_of_rotation(scan)
    return np.degrees(np.arctan2(centre.top - centre.bottom, detector_height))


def _changes(scan: Section) -> dict[str, str]:
    """Corrected frames are linear, upright, and in the same folder as their settings."""
    middle = f"{_centre_of_rotation(scan).middle:.6f}"
    return {
        **{key: str(value) for key, value in _IDENTITY_POLYNOMIAL.items()},
        "BeamHardeningLUTFile": "",
        "InputFolderName": "",
        "ObjectRoll": "0.0",
        "CentreOfRotationTop": middle,
        "CentreOfRotationBottom": middle,
    }


def _names(scan: Section, path: Path) -> list[str]:
    """What the scan may be called, likeliest first."""
    names = (scan.text("InputName", ""), scan.text("Name", ""), path.stem, _COPY_ENDING.sub("", path.stem))
    return [name for name in names if name]


def _prefixes(scan: Section, path: Path) -> list[str]:
    return [name + scan.text("InputSeparator", "_") for name in _names(scan, path)]


def _folder_of_frames(scan: Section, path: Path) -> Path:
    """`InputFolderName` is a path on the scanner's computer, so only its last part is looked for."""
    subfolder = path.parent / PureWindowsPath(scan.text("InputFolderName", "")).name
    return subfolder if subfolder.is_dir() else path.parent


# The lists of each view's angle that a Nikon scanner leaves beside its settings: `_ctdata.txt` and `Name.ang`.

# Two lists agree if no view differs by this share of a step. It is chosen to be above the rounding of their digits.
_AGREEMENT = 0.25
# A list whose steps are larger than this does not show which way the stage turned, as with golden angles.
_MOST_STEP_DEG = 90


def use_angle_file(settings: ScannerSettings, settings_file: Path, names: list[str], is_expected: bool) -> None:
    """Give `settings` the angles of the first list that can be read, and say what was done.

    Args:
        settings: With the even angles that the settings file states.
        settings_file: That file.
        names: What the scan may be called, likeliest first.
        is_expected: Whether the settings file says that there is a list.
    """
    wanted = [*(f"{name}_ctdata.txt" for name in names), "_ctdata.txt", *(f"{name}.ang" for name in names)]
    paths = files_beside(settings_file, settings.folder, wanted, endings=("_ctdata.txt", ".ang"))
    if is_expected and not paths:
        settings.warnings.append("The settings name an angle file, which is not there; the angles are taken as even.")

    views = settings.shape[0]
    first = settings.facts["first_angle_deg"]
    step = settings.facts["angle_step_deg"]
    for path in paths:
        try:
            angles = _as_the_settings_turn(_listed(path, views), first, step)
        except InputError as error:
            settings.warnings.append(f"The angle file {path.name} cannot be read, and is not used. {error}")
            continue
        if settings.angles_deg is None:
            settings.angles_deg = angles
            settings.copied.append(path)
            departure = _largest_difference(angles[:views], first + step * np.arange(views))
            settings.notes.append(f"The angles are from {path.name}, within {departure:.3g} degrees of even steps.")
        elif _largest_difference(angles[:views], settings.angles_deg[:views]) > _AGREEMENT * abs(step):
            settings.warnings.append(f"The angle file {path.name} is not used, and differs from the one that is.")
        else:
            settings.copied.append(path)


def _listed(path: Path, views: int) -> NumpyVector:
    """One for each view, and perhaps one for a closing frame."""
    angles = read_angles(path)
    if len(angles) not in (views, views + 1):
        raise InputError(f"It lists {len(angles)} angles for {views} views.")
    if (angles == angles[0]).all():
        raise InputError("Its angles are all the same.")
    return angles


def _as_the_settings_turn(listed: NumpyVector, first_deg: float, step_deg: float) -> NumpyVector:
    """In jbhc's sign, which is the opposite of Nikon's.

    Some lists count backwards, and some from another zero. They are brought to the settings' direction and start, so
    that the part lies in the volume as it would with no list.
    """
    angles = -listed
    steps = _wrapped(np.diff(angles))
    if (np.abs(steps) < _MOST_STEP_DEG).all():
        angles = np.unwrap(angles, period=360)
        if np.median(steps) * step_deg < 0:
            angles = -angles
    past_start = _wrapped(angles[0] - first_deg)
    start = first_deg + past_start if abs(past_start) < abs(step_deg) / 2 else first_deg
    return start + angles - angles[0]


def _wrapped(degrees: NumpyVector) -> NumpyVector:
    return (degrees + 180) % 360 - 180


def _largest_difference(some: NumpyVector, others: NumpyVector) -> float:
    return float(np.abs(_wrapped(some - others)).max())
