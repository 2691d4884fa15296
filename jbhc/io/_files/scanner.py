"""What the lab scanners' formats share: a settings file beside numbered frames of counts.

A scanner's reader fills in `ScannerSettings` from its own keys, and `with_frames` does the rest.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from jbhc._core.scan import ScannerFiles
from jbhc._util.arrays import NumpyVector
from jbhc._util.errors import InputError
from jbhc._util.limits import check_scan_size
from jbhc.io._files.authorship import read_manifest
from jbhc.io._files.contents import Contents, saturation_of
from jbhc.io._files.series import Series, caseless, image_files, named_series
from jbhc.io._files.shifts import Shifts

# These two are chosen, to pass a scanner's misalignment and rounding but not a scan that was meant to be otherwise.
# The tilt of the rotation axis towards the source, beyond which a scan is taken for laminography.
_MOST_TILT_DEG = 1.0
# The share by which a pixel's height may differ from its width.
_SQUARE_TOLERANCE = 1e-3
# A closing frame repeats the first view if it lies within this share of a step of a whole turn. It is chosen to be
# well above the rounding of a stated step, and well short of the next view.
_WHOLE_TURN_TOLERANCE = 0.25


@dataclass
class ScannerSettings:
    """What a settings file says.

    Attributes:
        format: The make of scanner.
        shape: (view, row, column).
        facts: As in `Contents`. The angles are given by `angle_step_deg`, and perhaps `first_angle_deg`.
        folder: Where the frames are.
        prefixes: What the frames' names may start with, likeliest first.
        first_number: The number of the first frame, unless there is a frame 0.
        changes: The keys to set in a copy of the file beside corrected frames, so that nothing is corrected twice.
            None if corrected frames cannot be written for this scanner.
        saturation: The least count that is saturated, if the file says.
        notes, warnings: As in `Contents`.
        numbers: Those of the frames that are this scan's, in a series that runs on through other parts.
        angles_deg: From a list beside the frames, in place of even steps. It may end with the closing frame's.
        shifts: From a table beside the frames. The last serves for a closing frame that has none.
        copied: Such files that still hold for corrected frames.
        consumed: Such files that do not, since the corrected frames have had them applied.
        are_shifted: As in `Contents`.
        ends_with_spare: A frame after the last view is no view, whatever the angles.
    """

    format: str
    shape: tuple[int, int, int]
    facts: dict[str, Any]
    folder: Path
    prefixes: list[str]
    first_number: int
    changes: Mapping[str, str] | None
    saturation: float = np.inf
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    numbers: range | None = None
    angles_deg: NumpyVector | None = None
    shifts: Shifts | None = None
    copied: list[Path] = field(default_factory=list)
    consumed: list[Path] = field(default_factory=list)
    are_shifted: bool = False
    ends_with_spare: bool = False

    def use_fields(self, **paths: Path) -> None:
        """The files of the `flat` and the `dark`, for a scanner whose frames are not yet divided by them."""
        for name, path in paths.items():
            if path.is_file():
                self.facts[name] = path
                self.consumed.append(path)
            else:
                self.warnings.append(
                    f"The {name} field {path.name} is not there; unless --{name} gives it, none is used."
                )


def refuse_mode(mode: str, evidence: str) -> NoReturn:
    """Refuse a kind of scan, such as "a helical", and say what in the file shows it."""
    raise InputError(f"It is {mode} scan ({evidence}), which jbhc does not support; it reads plain circular scans.")


def check_tilt(key: str, tilt_deg: float) -> None:
    if abs(tilt_deg) > _MOST_TILT_DEG:
        refuse_mode("a tilted-axis (laminography)", f"{key}={tilt_deg:g}")


def check_square_pixels(width: float, height: float) -> None:
    if abs(height / width - 1) > _SQUARE_TOLERANCE:
        raise InputError("Its detector's pixels are not square, which jbhc needs; resample the frames.")


def files_beside(settings_file: Path, frames_folder: Path, names: Sequence[str], endings: Sequence[str]) -> list[Path]:
    """The files of these names, in any case and in their order.

    Failing those, as when a scan was renamed: any that is the only one with its ending, and is no other scan's.
    """
    folders = (frames_folder, settings_file.parent)
    files = {caseless(path.name): path for folder in folders for path in folder.iterdir() if path.is_file()}
    if named := [files[name] for name in dict.fromkeys(map(caseless, names)) if name in files]:
        return named
    lone = []
    for ending in endings:
        stems = [name.removesuffix(ending) for name in files if name.endswith(ending)]
        if len(stems) == 1 and stems[0] + caseless(settings_file.suffix) not in files:
            lone.append(files[stems[0] + ending])
    return lone


def with_frames(path: Path, settings: ScannerSettings) -> Contents:
    """The scan that the settings file at `path` describes.

    Missing frames are not refused here, since `jbhc info` needs only the settings; `why_no_frames` names them.
    """
    contents = _without_frames(path, settings)
    views = settings.shape[0]
    series = _find_series(settings)
    if series is None:
        return replace(contents, why_no_frames=f"No frames named {settings.prefixes[0]}<number>.tif are beside it")

    first = 0 if 0 in series.files else settings.first_number
    try:
        view_paths = series.paths(range(first, first + views))
    except InputError as error:
        cause, _, _remedy = str(error).partition(";")
        return replace(contents, why_no_frames=cause)

    # A scanner may take one more frame than it states, at the end of the turn.
    closing_number = first + views
    if max(series.files) > closing_number:
        raise InputError(f"It states {views} frames but {len(series.files)} are there; is it another scan's file?")
    names = [frame.name for frame in view_paths]
    if closing := series.files.get(closing_number):
        names.append(closing.name)
        if _is_whole_turn(views, settings.facts["angle_step_deg"]):
            contents.notes.append(f"The closing frame {closing.name} repeats the first view and was left out.")
        elif settings.ends_with_spare:
            contents.notes.append(f"The last frame {closing.name} was left out, as the scanner's software leaves it.")
        elif settings.angles_deg is not None and len(settings.angles_deg) == views:
            names.pop()
            contents.notes.append(f"The closing frame {closing.name} has no angle in the list and was left out.")
        else:
            view_paths.append(closing)
            contents.notes.append(f"The closing frame {closing.name} is taken as one more view.")

    frames = image_files(view_paths)
    _check_frame_size(settings.shape, frames.shape, view_paths[0])
    if frames.shape[0] != len(view_paths):
        raise InputError(f"{view_paths[0].name} holds several pages, and this scanner writes one frame a file.")
    scanner = None
    if settings.changes is not None:
        air_level = settings.facts.get("flat", np.nan)
        copied = tuple(file.absolute() for file in settings.copied)
        scanner = ScannerFiles(path.absolute(), settings.changes, tuple(names), air_level, frames.shape, copied)
    return replace(
        contents,
        facts=_with_listed_angles(contents.facts, settings, len(view_paths)),
        shifts=_one_shift_a_view(settings.shifts, len(view_paths)),
        shape=frames.shape,
        frames=frames,
        files=(*contents.files, *view_paths),
        notes=contents.notes + series.notes(),
        saturation=min(settings.saturation, saturation_of(frames.dtype)),
        scanner=scanner,
        are_shifted=settings.are_shifted,
    )


def _without_frames(path: Path, settings: ScannerSettings) -> Contents:
    views, rows, columns = settings.shape
    check_scan_size(views, rows, columns)
    corrected_by = read_manifest(path.parent).get("corrected_by")
    facts = {**settings.facts, "quantity": "counts", "corrected_by": corrected_by}

    direction = "falling" if facts["angle_step_deg"] < 0 else "rising"
    note = f"The angles are taken as {direction}, which is inferred for this format and not confirmed."
    return Contents(
        settings.format,
        settings.shape,
        frames=None,
        facts=_with_listed_angles(facts, settings, views),
        files=(path, *settings.copied, *settings.consumed),
        notes=[*settings.notes, note],
        warnings=settings.warnings,
        signs_known=False,
    )


def _with_listed_angles(facts: dict[str, Any], settings: ScannerSettings, views: int) -> dict[str, Any]:
    """The list counts from the first angle, so that a user may still state another."""
    if settings.angles_deg is None:
        return facts
    listed = {key: value for key, value in facts.items() if key != "angle_step_deg"}
    return listed | {"angles_deg": settings.angles_deg[:views] - facts.get("first_angle_deg", 0.0)}


def _one_shift_a_view(shifts: Shifts | None, views: int) -> Shifts | None:
    if shifts is None:
        return None
    rows_of_table = np.minimum(np.arange(views), len(shifts.down) - 1)
    return Shifts(shifts.down[rows_of_table], shifts.right[rows_of_table])


def _find_series(settings: ScannerSettings) -> Series | None:
    for prefix in settings.prefixes:
        series = named_series(settings.folder, prefix)
        if numbers := settings.numbers:
            series = series._replace(
                files={number: series.files[number] for number in numbers if number in series.files}
            )
        if series.files:
            return series
    return None


def _is_whole_turn(views: int, step_deg: float) -> bool:
    turned_deg = abs(views * step_deg)
    return abs(turned_deg - 360) < _WHOLE_TURN_TOLERANCE * abs(step_deg)


def _check_frame_size(stated: tuple[int, int, int], found: tuple[int, int, int], first_frame: Path) -> None:
    _, rows, columns = stated
    _, found_rows, found_columns = found
    if (found_rows, found_columns) != (rows, columns):
        raise InputError(
            f"It states frames of {rows} x {columns} pixels, but {first_frame.name} has {found_rows} x "
            f"{found_columns}; were the frames binned or cropped afterwards?"
        )
