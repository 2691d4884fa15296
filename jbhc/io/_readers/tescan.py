"""TESCAN, XRE and FleX-ray: `Acquisition settings XRE.txt` or `scan settings.txt`, beside `scan_000000.tif` and on.

The rotation direction, and the end from which `VC` is counted, are inferred, and not confirmed on real frames.
"""

import re
from pathlib import Path
from typing import Any

from jbhc._util.errors import InputError
from jbhc.io._files.contents import ArrayChoice, Contents, stated_tube
from jbhc.io._files.ini import IniFile, Section
from jbhc.io._files.scanner import ScannerSettings, refuse_mode, with_frames
from jbhc.io._files.series import named_series
from jbhc.io._files.text import plain, read_text, simplified

_FORMAT = "TESCAN"
_NAMES = ("acquisitionsettingsxre", "scansettings")  # simplified; the first says more
_UM_PER_MM = 1000
_MODES_REFUSED = ("heli", "spiral", "stack", "lamino")  # in the name of a scan's mode


def scan_settings(files: list[Path]) -> list[Path]:
    """The one of a folder's text files that describes its scan, if any does."""
    return [file for name in _NAMES for file in files if simplified(file.stem) == name][:1]


def read(path: Path, choice: ArrayChoice) -> Contents | None:
    """None if it is some other text."""
    file = IniFile(path)
    if file["CT-parameters IN"].values:
        settings = _from_acquisition_settings(path, file)
    elif "SOD" in (lines := _colon_lines(path)):
        settings = _from_scan_settings(path, lines)
    else:
        return None

    flats = [file for _, file in sorted(named_series(path.parent, "io").files.items())]
    settings.use_fields(flat=flats[0] if flats else path.parent / "io000000.tif", dark=path.parent / "di000000.tif")
    contents = with_frames(path, settings)
    if len(flats) > 1:
        contents.use_flats_through_scan(flats)
    return contents


def _colon_lines(path: Path) -> Section:
    """The file's `key : value` lines."""
    values: dict[str, list[str]] = {}
    for line in read_text(path).split("\n"):
        key, colon, value = line.partition(":")
        if colon:
            values.setdefault(simplified(key), []).append(value.strip())
    return Section("scan settings", values)


def _check_mode(mode: str) -> None:
    if any(word in mode.lower() for word in _MODES_REFUSED):
        refuse_mode("a helical or other non-circular", mode)


def _from_acquisition_settings(path: Path, file: IniFile) -> ScannerSettings:
    geometry, camera = file["CT-parameters IN"], file["Camera settings"]
    scan, tube = file["Acquisition settings"], file["Tube settings"]
    _check_mode(scan.text("Vertical mode", ""))
    views = scan.count("total projections")
    span = geometry.number("Last angle") - geometry.number("Start angle", 0.0)
    step = 360 / scan.positive("projs_per_360") if "projs_per_360" in scan else _step(abs(span), views)
    filters = [file[name].text("Filter") for name in file.sections if "Filter" in file[name]]
    facts = {
        "detector_pitch_mm": geometry.positive("Pixel size"),
        "angle_step_deg": step if span >= 0 else -step,
        **stated_tube(tube.text("kV actual value", ""), "".join(filters[:1])),
    }
    shape = views, camera.count("Rows"), camera.count("Columns")
    return _settings(path, geometry, shape, facts, scan.text("File base name", "scan_"))


def _from_scan_settings(path: Path, lines: Section) -> ScannerSettings:
    if kind := re.search(r"(?im)^scan type:\s*(.*)", read_text(path)):
        _check_mode(kind[1])
    corners = re.findall(r"\d+", plain(lines.text("ROI (LTRB)")))
    if len(corners) != 4:
        raise InputError("`ROI (LTRB)` is not four whole numbers; correct that line.")
    left, top, right, bottom = map(int, corners)  # unbinned, and inclusive
    binning = round(lines.positive("Binning value"))
    views = lines.count("# projections")
    magnification = lines.positive("SDD") / lines.positive("SOD")
    facts = {
        "detector_pitch_mm": lines.positive("Voxel size") / _UM_PER_MM * magnification,
        "angle_step_deg": _step(lines.number("Last angle") - lines.number("Start angle", 0.0), views),
        **stated_tube(lines.text("Tube voltage", ""), lines.text("Filter", "")),
    }
    return _settings(path, lines, (views, (bottom - top + 1) // binning, (right - left + 1) // binning), facts, "scan_")


def _step(span_deg: float, frames: int) -> float:
    """A count such as 1201 is a round number of views and a frame at the last angle, and one such as 1440 has none."""
    return span_deg / (frames - 1 if frames % 10 == 1 and frames > 1 else frames)


def _settings(
    path: Path, geometry: Section, shape: tuple[int, int, int], facts: dict[str, Any], prefix: str
) -> ScannerSettings:
    """`COR` and `VC` are in binned pixels from the frame's edge, so that the middle is at half its size."""
    _, rows, columns = shape
    facts = facts | {
        "source_to_axis_mm": geometry.positive("SOD"),
        "source_to_detector_mm": geometry.positive("SDD"),
        "first_angle_deg": geometry.number("Start angle", 0.0),
        "axis_column": geometry.number("COR", columns / 2) - 0.5,
        "mid_row": geometry.number("VC", rows / 2) - 0.5,
    }
    return ScannerSettings(_FORMAT, shape, facts, path.parent, prefixes=[prefix], first_number=0, changes=None)
