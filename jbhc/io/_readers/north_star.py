"""North Star Imaging: an `.nsipro` project, with folders of radiographs and of corrections beside it.

The file looks like XML but is not: `<key>value` lines stand between `<Section>` and `</Section>`. The meaning of the
vectors, the order of the flips and the layout of the list of defects follow mbirjax, and no real frames confirm them.
"""

import re
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np

from jbhc._util.arrays import NumpyVector
from jbhc._util.errors import InputError
from jbhc.io._files.contents import ArrayChoice, Contents, Flips, stated_tube
from jbhc.io._files.ini import Section
from jbhc.io._files.refusal import reading
from jbhc.io._files.scanner import ScannerSettings, check_square_pixels, check_tilt, refuse_mode, with_frames
from jbhc.io._files.text import DECIMAL_NUMBER, as_float, plain, read_text, simplified

_LINE = re.compile(r"<(?P<key>[^<>]+)>(?P<value>.*)")
_NOT_CIRCULAR = ("heli", "vorte", "spiral")  # in `Scan Type`; the maker's name for a helix is vorteX


class _Project:
    """The first section of each name. The technique is repeated under each flat and dark, with other values."""

    def __init__(self, path: Path) -> None:
        lines = [match for line in read_text(path).split("\n") if (match := _LINE.fullmatch(line.strip()))]
        closings = {line["key"] for line in lines if line["key"].startswith("/")}
        self._sections: dict[str, dict[str, list[str]]] = {}
        nest: list[dict[str, list[str]]] = [{}]
        for key, value in (line.groups() for line in lines):
            if key in closings:
                nest = nest[:-1] or [{}]
            elif f"/{key}" in closings and not value:
                nest.append({})
                self._sections.setdefault(simplified(key), nest[-1])
            else:
                nest[-1].setdefault(simplified(key), []).append(value.strip())

    def __getitem__(self, name: str) -> Section:
        return Section(name, self._sections.get(simplified(name), {}))


def read(path: Path, choice: ArrayChoice) -> Contents:
    project = _Project(path)
    radiographs = project["Object Radiograph"]
    if not radiographs.values:
        raise InputError("It has no <Object Radiograph> section, so it is not a North Star project.")
    kind = project["CT Project Configuration"].text("Scan Type", "")
    if any(word in kind.lower() for word in _NOT_CIRCULAR):
        refuse_mode("a helical", f"Scan Type is {kind}")

    pitch, height = _vector(radiographs, "pitch", 2)
    check_square_pixels(pitch, height)
    views = radiographs.count("number")
    rows, columns = (project["Detector"].count(f"{side} pixels") for side in ("height", "width"))
    pattern = PureWindowsPath(radiographs.text("file"))
    direction = 1 if project["Processed"].is_on("clockwise") else -1
    facts = {
        "detector_pitch_mm": pitch,
        "angle_step_deg": direction * radiographs.number("angleStep"),
        **_geometry_facts(project["Result"], pitch),
        **stated_tube(project["Source"].text("kV", ""), project["Setup"].text("phys filter", "")),
    }
    settings = ScannerSettings(
        "North Star",
        (views, rows, columns),
        facts,
        folder=path.parent / pattern.parent.name,
        prefixes=[pattern.stem.partition("*")[0]],
        first_number=1,
        changes=None,
    )
    corrections = path.parent / "Corrections"
    settings.use_fields(flat=corrections / "gain0.tif", dark=corrections / "offset.tif")
    contents = with_frames(path, settings)
    for listing in sorted(corrections.glob("*.defect")):
        _add_defects(contents, listing)

    flips = _flips(project["Correction"])
    views = contents.shape[0]
    return replace(contents, flips=flips, shape=(views, columns, rows) if flips.transposed else contents.shape)


def _vector(section: Section, key: str, length: int = 3) -> NumpyVector:
    texts = plain(section.text(key)).split()
    if len(texts) != length or not all(map(DECIMAL_NUMBER.fullmatch, texts)):
        raise InputError(f"`{key}` under <{section.name}> is not {length} numbers; correct that line.")
    return np.array([as_float(text) for text in texts])


def _geometry_facts(result: Section, pitch: float) -> dict[str, float]:
    """The origin is on the rotation axis, and `reference` is the middle of the upright frame's first pixel."""
    source, reference = _vector(result, "source"), _vector(result, "reference")
    axis, forward, right = (_vector(result, key) for key in ("axis", "normal", "horizontal"))
    axis, forward, right = (vector / np.linalg.norm(vector) for vector in (axis, forward, right))
    down = np.cross(forward, right)
    up = -np.sign(axis @ down) * axis
    check_tilt("the axis's tilt", np.degrees(np.arcsin(up @ forward)))

    source_to_axis = -source @ forward
    source_to_detector = (reference - source) @ forward
    on_axis = up * (source @ up)  # in the plane of the source's orbit
    its_shadow = source + (on_axis - source) * source_to_detector / source_to_axis
    return {
        "source_to_axis_mm": source_to_axis,
        "source_to_detector_mm": source_to_detector,
        "axis_column": (its_shadow - reference) @ right / pitch,
        "mid_row": (its_shadow - reference) @ down / pitch,
        "roll_deg": np.degrees(np.arctan2(up @ right, -up @ down)),
    }


def _flips(correction: Section) -> Flips:
    """The file's `flipV`, then `flipH`, and then a clockwise turn."""
    turn = correction.number("rotate", 0.0) % 360
    if turn % 90:
        raise InputError(f"Its frames are turned by {turn:g} degrees; jbhc reads quarter turns.")
    left_right, up_down = correction.is_on("flipH"), correction.is_on("flipV")
    transposed = turn in (90, 270)
    if transposed:
        left_right, up_down = up_down, left_right
    return Flips(left_right ^ (turn in (90, 180)), up_down ^ (turn in (180, 270)), transposed)


def _add_defects(contents: Contents, listing: Path) -> None:
    """Each `<Defect>` starts with a column and a row of the stored frames."""
    _, rows, columns = contents.shape
    with reading(listing):
        entries = _Project(listing)["Defective Pixels"].values.get("defect", [])
    places = [re.match(r"(\d+)\s+(\d+)", entry) for entry in entries]
    pixels = [(int(place[2]), int(place[1])) for place in places if place]
    contents.bad_pixels += [(row, column) for row, column in pixels if row < rows and column < columns]
    contents.files += (listing,)
    if len(contents.bad_pixels) < len(entries):
        contents.warnings.append(f"Some entries of {listing.name} are not pixels of these frames, and are not used.")
