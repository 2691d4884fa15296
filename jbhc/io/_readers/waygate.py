"""Waygate (GE) phoenix: a `.pca` file beside `name00001.tif` and on.

The signs of the angles, of `CalibValue` and of `DetectorRot` are inferred, and not confirmed on real frames.
"""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jbhc._util.errors import InputError
from jbhc.io._files.contents import ArrayChoice, Contents, stated_tube
from jbhc.io._files.ini import IniFile
from jbhc.io._files.layout import Layout, LonePartWarning, PartEntry, part_count
from jbhc.io._files.refusal import reading
from jbhc.io._files.scanner import ScannerSettings, check_tilt, refuse_mode, with_frames
from jbhc.io._files.series import holds_frames, images_in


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


# A Waygate multiscan: a `.pca` whose `[Multiscan]` section gives the number of parts and the step between them.
#
# Real files show the keys. None came with its frames, so every plain way of telling the parts' frames apart is taken:
#
#     name_1_00001.tif, name_2_00001.tif      a number in the name
#     1/name00001.tif, 2/name00001.tif        a numbered folder
#     name00001.tif and on                    one series that runs through all the parts
#     a .pca for each part                    in one folder, or in a folder each
#
# That a greater `YSample`, or a positive step, shows a lower part of the object is inferred.

_FRAME_NUMBER = r"(?P<frame>[0-9]{5})"
_PART_NUMBER = r"[\W_]*(?:scan|part)?[\W_]*(?P<part>[0-9]{1,3})?[\W_]*"
_VERTICAL_AXIS = 1  # [CNC_1] is YS in every real file


class PartFrames(NamedTuple):
    """Where one part's frames are. `numbers` is None if the whole series is that part's."""

    folder: Path
    prefix: str
    numbers: range | None = None


def is_multiscan(file: IniFile) -> bool:
    return file["Multiscan"].is_on("Active")


def layout(path: Path) -> Layout | None:
    """Of the multiscan that a folder holds, or that a `.pca` describes."""
    paths = _settings_in(path) if path.is_dir() else [path]
    layouts = []
    for settings in paths:
        with reading(settings):
            file = IniFile(settings)
            if not is_multiscan(file):
                return None
            layouts.append(_layout_of_file(settings, file))
    if len(layouts) == 1:
        return layouts[0] if len(layouts[0].entries) > 1 else None
    return _layout_of_files(path, paths, layouts) if layouts else None


def as_one_part(settings: ScannerSettings, path: Path, file: IniFile, number: int | None) -> ScannerSettings:
    """The settings of the part of this number, or of the only one that is there."""
    found = _frames_by_index(path, file)
    whole = _layout_of_file(path, file)
    count = len(whole.entries)
    if number is None and len(found) > 1:
        raise InputError(
            f"It is a multiscan of {count} parts. jbhc correct and jbhc.load_parts take them all; otherwise choose "
            "one (--part)."
        )
    if number is not None and not 1 <= number <= count:
        raise InputError(f"It has no part {number}; give one from 1 to {count}.")
    index = min(found, default=0) if number is None else number - 1
    if found and index not in found:
        raise InputError(f"{whole.missing()}; restore the frames, or choose another part.")

    frames = found.get(index, PartFrames(path.parent, path.stem))
    remedy = f"{whole.missing()}." if whole.missing() else "To join them, give jbhc correct the folder and no --part."
    warning = LonePartWarning(f"This is one of {count} parts of a multiscan, and is reconstructed by itself. {remedy}")
    return replace(
        settings,
        folder=frames.folder,
        prefixes=[frames.prefix],
        first_number=frames.numbers.start if frames.numbers else settings.first_number,
        numbers=frames.numbers,
        changes={**(settings.changes or {}), "NrScans": "1", "ActNrScans": "1"},
        warnings=[*settings.warnings, warning] if count > 1 else settings.warnings,
    )


def _settings_in(folder: Path) -> list[Path]:
    """The folder's own `.pca` files; or if it has no scan of its own, those of the folders in it."""

    def own(place: Path) -> list[Path]:
        return [path for path in _visible(place) if path.suffix.lower() == ".pca" and path.is_file()]

    if own(folder) or holds_frames(folder):
        return own(folder)
    return [path for inner in _visible(folder) if inner.is_dir() for path in own(inner)]


def _visible(folder: Path) -> list[Path]:
    """In the order of the numbers in their names. A folder that may not be listed is taken to be empty."""
    try:
        paths = [path for path in folder.iterdir() if not path.name.startswith(".")]
    except PermissionError:
        return []
    return sorted(paths, key=lambda path: (_last_number(path.stem) or 0, path.name))


def _last_number(name: str) -> int | None:
    numbers = re.findall("[0-9]+", name)
    return int(numbers[-1]) if numbers else None


def _step_mm(file: IniFile) -> float | None:
    """By how much the stage rises from one part to the next, if the file says."""
    multiscan = file["Multiscan"]
    if multiscan.number("Axis", _VERTICAL_AXIS) != _VERTICAL_AXIS:
        return None
    voxels = multiscan.number("VoxShiftPerScan", 0.0)
    return voxels * file["Geometry"].positive("VoxelSizeX") or multiscan.number("Dist", 0.0) or None


def _layout_of_file(path: Path, file: IniFile) -> Layout:
    """With no frames at all, every part is listed, since the settings alone are enough for `jbhc info`."""
    found = _frames_by_index(path, file)
    count = part_count(file["Multiscan"], "NrScans")
    if len(found) > 1:
        count = max(count, max(found) + 1)
    elif count == 1:  # one part's corrected frames keep the number in their names
        return Layout(path.stem, [PartEntry(path.name, path, 0.0)])
    step = _step_mm(file)
    entries = []
    for index in range(count):
        is_there = index in found or not found
        name = f"{path.name}, part {index + 1}" if is_there else "its frames"
        height = None if step is None else -index * step
        entries.append(PartEntry(name, path if is_there else None, height, index + 1))
    return Layout(path.stem, entries)


def _layout_of_files(folder: Path, paths: list[Path], layouts: list[Layout]) -> Layout | None:
    """A `.pca` for each part. They are other scans if they differ in more than their height, or are each whole."""
    files = [IniFile(path) for path in paths]
    with reading(paths[0]):
        kinds = {(file["Geometry"].positive("FOD"), _step_mm(file)) for file in files}
        positions = [file["Axis"].number("YSample", 0.0) for file in files]
        has_several = any(len(_frames_by_index(path, file)) > 1 for path, file in zip(paths, files, strict=True))
    stated_count = len(layouts[0].entries)
    if len(kinds) > 1 or has_several or 1 < stated_count < len(paths):
        return None

    ((_, step),) = kinds
    heights: list[float | None] = [None] * len(paths)
    if len(set(positions)) == len(paths):
        heights = [-position for position in positions]
    elif step is not None:
        heights = [-index * step for index in range(len(paths))]
    names = [str(path.relative_to(folder)) for path in paths]
    entries = [PartEntry(*fields) for fields in zip(names, paths, heights, strict=True)]
    for index in _missing_indices(paths, stated_count):
        entries.insert(index, PartEntry("its .pca file", None, None))
    return Layout(folder.absolute().name, entries)


def _missing_indices(paths: list[Path], count: int) -> list[int]:
    """By the numbers in the names of the files or their folders; failing those, the last are taken to be missing."""
    for names in ([path.stem for path in paths], [path.parent.name for path in paths]):
        indices = set(_as_indices([_last_number(name) or 0 for name in names], count))
        if len(indices) == len(paths) and max(indices) < count:
            return sorted(set(range(count)) - indices)
    return list(range(len(paths), count))


def _as_indices(numbers: list[int], count: int) -> list[int]:
    """Parts may be numbered from 0 or from 1, and a first part with no number is given as 0."""
    first = 0 if 0 in numbers and count not in numbers else 1
    return [max(0, number - first) for number in numbers]


def _frames_by_index(path: Path, file: IniFile) -> dict[int, PartFrames]:
    """The frames that are there, by their part's index from 0."""
    pattern = re.compile(re.escape(path.stem) + _PART_NUMBER + _FRAME_NUMBER, re.IGNORECASE)
    numbered = [inner for inner in _visible(path.parent) if inner.is_dir() and _last_number(inner.name) is not None]
    frame_numbers: dict[tuple[int, PartFrames], list[int]] = defaultdict(list)
    for folder in (path.parent, *numbered):
        folder_number = 0 if folder == path.parent else _last_number(folder.name) or 0
        for image in images_in(folder):
            if match := pattern.fullmatch(image.stem):
                part_number = int(match["part"]) if match["part"] else folder_number
                frames = PartFrames(folder, image.stem[: match.start("frame")])
                frame_numbers[part_number, frames].append(int(match["frame"]))

    count = part_count(file["Multiscan"], "NrScans")
    if len(frame_numbers) == 1:
        (((_, frames), numbers),) = frame_numbers.items()
        views = file["CT"].count("NumberImages")
        if max(numbers) > views + 1:
            return _runs_of_series(frames, numbers, views, count)

    found: dict[int, PartFrames] = {}
    indices = _as_indices([number for number, _ in frame_numbers], count)
    for index, (_, frames) in zip(indices, frame_numbers, strict=True):
        if index in found:
            both = " and ".join(str(one.folder / one.prefix) for one in (found[index], frames))
            raise InputError(f"The frames {both} both seem to be part {index + 1}; move one series elsewhere.")
        found[index] = frames
    return found


def _runs_of_series(frames: PartFrames, numbers: list[int], views: int, count: int) -> dict[int, PartFrames]:
    """One series for all parts. Only its length tells whether each part ends with a closing frame."""
    first = min(numbers) if count == 1 else min(1, *numbers)
    length = max(numbers) + 1 - first
    if length not in (count * views, count * (views + 1)):
        raise InputError(
            f"It states {count} parts of {views} frames, but their numbers run to {max(numbers)}, so the parts cannot "
            "be told apart. Restore the last frames, or put each part's in a numbered folder, from 00001 on."
        )
    each = length // count
    starts = range(first, first + length, each)
    return {index: frames._replace(numbers=range(start, start + each)) for index, start in enumerate(starts)}
