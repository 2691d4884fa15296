"""Bruker SkyScan: a `.log` file beside frames that are named by its `Filename Prefix` and numbered from 0.

The rotation direction, and the end from which the optical axis's line is counted, are inferred, and not confirmed on
real frames. The log does not give the centre of rotation.
"""

from pathlib import Path

from jbhc._util.errors import InputError
from jbhc.io._files.contents import ArrayChoice, Contents, stated_tube
from jbhc.io._files.ini import IniFile, Section
from jbhc.io._files.scanner import ScannerSettings, refuse_mode, with_frames
from jbhc.io._files.skyscan_shifts import use_shift_table
from jbhc.io._readers.skyscan_parts import lone_part_warnings

# The sign of the step between views, for each `Rotation Direction`. As in TIGRE and tomviz, CC is against Nikon's.
_STEP_SIGNS = {"cc": 1, "ccw": 1, "cw": -1, "c": -1}
# In these models `Number of Files` is one more than the views that NRecon uses. TIGRE and tomviz drop the last.
_COUNT_ONE_MORE = ("1172", "2211")
# Chosen to be far more than a scanner's log takes, so that other programs' long logs are not parsed.
_LARGEST_LOG_BYTES = 2**20


def scan_logs(logs: list[Path]) -> list[Path]:
    """Those of a folder's `.log` files that describe a scan. A reconstruction's copy counts only if it is alone."""
    short = [log for log in logs if log.stat().st_size < _LARGEST_LOG_BYTES]
    of_scans = [log for log in short if "Number of Files" in IniFile(log)["Acquisition"]]
    originals = [log for log in of_scans if not log.stem.lower().endswith("_rec")]
    return originals or of_scans


def read(path: Path, choice: ArrayChoice) -> Contents:
    file = IniFile(path)
    scan = file.require("Acquisition", "SkyScan")
    _check_mode(scan)
    direction = scan.text("Rotation Direction", "CC").lower()
    if direction not in _STEP_SIGNS:
        raise InputError(f"`Rotation Direction` is {direction[:20]!r}; it must be CC or CW.")

    views = scan.count("Number of Files")
    rows = scan.count("Number of Rows")
    columns = scan.count("Number of Columns")
    source_to_axis = scan.positive("Object to Source (mm)")
    source_to_detector = scan.positive("Camera to Source (mm)")
    pitch_at_axis = scan.positive("Image Pixel Size (um)") / 1000
    facts = {
        "detector_pitch_mm": pitch_at_axis * source_to_detector / source_to_axis,
        "source_to_axis_mm": source_to_axis,
        "source_to_detector_mm": source_to_detector,
        "angle_step_deg": _STEP_SIGNS[direction] * scan.positive("Rotation Step (deg)"),
        "mid_row": scan.number("Optical Axis (line)", (rows - 1) / 2),
        **stated_tube(scan.text("Source Voltage (kV)", ""), scan.text("Filter", "")),
    }
    air_level = scan.number("Reference Intensity", 0.0)  # often absent
    if air_level > 0:
        facts["flat"] = air_level

    settings = ScannerSettings(
        "SkyScan",
        (views, rows, columns),
        facts,
        folder=path.parent,
        prefixes=[name for name in (scan.text("Filename Prefix", ""), path.stem) if name],
        first_number=0,
        changes={"Beam Hardening Correction (%)": "0"},
        notes=[
            "The pitch is the image's pixel size times the magnification, not the camera's pixel size.",
            "The optical axis's line is counted from the top, and the frames are taken as upright.",
        ],
        warnings=_warnings(path, scan),
    )
    if scan.is_on("Camera Offset") or scan.number("Number Of Horizontal Offset Positions", 1) > 1:
        settings.notes.append("The camera was offset. Each file is taken as one whole view, as wide as the log states.")
    if any(model in file["System"].text("Scanner", "") for model in _COUNT_ONE_MORE):
        settings.shape, settings.numbers, settings.ends_with_spare = (views - 1, rows, columns), range(views), True
    use_shift_table(settings, path, scan)
    return with_frames(path, settings)


def _check_mode(scan: Section) -> None:
    """Refuse all but a plain circular scan."""
    trajectory = scan.text("Scanning Trajectory", "round")
    if trajectory.lower() != "round":
        refuse_mode("a helical or other non-circular", f"Scanning Trajectory={trajectory}")


def _warnings(path: Path, scan: Section) -> list[str]:
    warnings = lone_part_warnings(path, scan)
    if "Flat Field Correction" in scan and not scan.is_on("Flat Field Correction"):
        warnings.append("The frames were saved with no flat-field correction; give a flat field (--flat).")
    return warnings
