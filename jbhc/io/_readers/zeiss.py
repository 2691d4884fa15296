"""Zeiss Xradia: a `.txrm`, which holds the frames, their angles and shifts, and usually a reference image of air.

A real file confirms the frames, the angles and the values of the shifts. The reference images and the distances, and
all the signs, follow other open readers: rows are stored from the bottom up, the angles are those of the stage and so
run against jbhc's, and a shift moves a picture towards later stored rows and columns.
"""

from functools import partial
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from jbhc._core.frames import Frames, Mapped
from jbhc._util.errors import InputError
from jbhc._util.limits import check_scan_size
from jbhc.io._files.contents import ArrayChoice, Contents, Flips, saturation_of, stated_tube
from jbhc.io._files.ole import CompoundFile, compound_file
from jbhc.io._files.scanner import refuse_mode
from jbhc.io._files.shifts import Shifts

_FLOAT = "<f4"
_INTEGER = "<i4"
_DATA_TYPES: dict[int, np.dtype] = {5: np.dtype("<u2"), 10: np.dtype("<f4")}
_FRAMES_A_STORAGE = 100  # ImageData1 holds Image1 to Image100
_TOMOGRAPHY = 0  # of `AcquisitionMode`
_CONE = 1  # of `XrayGeometry`; the microscopes with a zone plate have another, and placeholders for distances
_OTHER_KINDS = {".txm": "reconstructed volume", ".xrm": "single image"}
_CENTRE_SHIFTS = ("AutoRecon/CenterShift", "ReconSettings/CenterShift")  # the first that is there is used
_UM_PER_MM = 1000
# The share by which a distance or an exposure may vary among the views. It is chosen to pass an encoder's noise.
_STEADY = 0.01


def read(path: Path, choice: ArrayChoice) -> Contents:
    with compound_file(path) as file:
        _check_mode(file)
        views, rows, columns = (
            int(file.number(f"ImageInfo/{name}", _INTEGER)) for name in ("NoOfImages", "ImageHeight", "ImageWidth")
        )
        views = min(views, _optional(file, "ImageInfo/ImagesTaken", views) or views)  # fewer if it was stopped early
        if min(views, rows, columns) < 1:
            raise InputError(f"It states {views} frames of {rows} x {columns}. It is damaged; copy it again.")
        check_scan_size(views, rows, columns)
        dtype = _data_type(file, "ImageInfo")
        names = [f"ImageData{view // _FRAMES_A_STORAGE + 1}/Image{view + 1}" for view in range(views)]
        contents = Contents(
            "Zeiss",
            (views, rows, columns),
            file.frames(names, (rows, columns), dtype),
            facts=_geometry_facts(file, views) | _tube_facts(file) | _axis_facts(file, columns),
            files=(path,),
            notes=["The rows are taken as stored from the bottom up, and the angles are negated; both are inferred."],
            saturation=saturation_of(dtype),
            signs_known=False,
            flips=Flips(up_down=True),
        )
        _add_reference(contents, file)
        _add_shifts(contents, file)
        if "ImageInfo/ExpTimes" in file and _varies(file.numbers("ImageInfo/ExpTimes", _FLOAT, views)):
            contents.warnings.append(
                "The exposure changes from view to view. That is undone only if air is seen at the detector's sides."
            )
        return contents


def refuse_other_kinds(path: Path) -> None:
    """They are not in the table of formats, so that one which lies beside a scan is not taken for a second scan."""
    if path.is_file() and (kind := _OTHER_KINDS.get(path.suffix.lower())):
        raise InputError(f"It is a Zeiss {kind} and not a scan's projections; give the scan's .txrm file.")


def _check_mode(file: CompoundFile) -> None:
    if "ImageInfo/NoOfImages" not in file:
        raise InputError("It has no `ImageInfo/NoOfImages`, so it is not a Zeiss scan or is damaged; copy it again.")
    mode = _optional(file, "ImageInfo/AcquisitionMode", _TOMOGRAPHY)
    if mode != _TOMOGRAPHY:
        raise InputError(f"It is not a tomography (AcquisitionMode={mode}); give the .txrm of a scan's projections.")


def _optional(file: CompoundFile, name: str, default: int) -> int:
    return int(file.number(name, _INTEGER)) if name in file else default


def _varies(values: np.ndarray) -> bool:
    return bool(np.ptp(values) > _STEADY * np.abs(values).max())


def _data_type(file: CompoundFile, storage: str) -> np.dtype:
    code = int(file.number(f"{storage}/DataType", _INTEGER))
    if code not in _DATA_TYPES:
        raise InputError(f"Its `{storage}/DataType` is {code}; jbhc reads 5 and 10. Export the frames as TIFF.")
    return _DATA_TYPES[code]


def _geometry_facts(file: CompoundFile, views: int) -> dict[str, Any]:
    """`PixelSize` is at the rotation axis. Both distances are from the axis, and the source's is negative."""
    pitch_at_axis = file.number("ImageInfo/PixelSize", _FLOAT) / _UM_PER_MM
    facts = {"angles_deg": -file.numbers("ImageInfo/Angles", _FLOAT, views), "detector_pitch_mm": pitch_at_axis}
    if _optional(file, "ImageInfo/XrayGeometry", _CONE) != _CONE:
        return facts

    to_source = np.abs(file.numbers("ImageInfo/StoRADistance", _FLOAT, views))
    to_detector = np.abs(file.numbers("ImageInfo/DtoRADistance", _FLOAT, views))
    if _varies(to_source) or _varies(to_source + to_detector):
        refuse_mode("a non-circular", "its distances change from view to view")
    source_to_axis = float(np.median(to_source))
    if not source_to_axis:
        raise InputError("Its `ImageInfo/StoRADistance` is 0 for a cone beam. It is damaged; copy it again.")
    source_to_detector = source_to_axis + float(np.median(to_detector))
    return facts | {
        "detector_pitch_mm": pitch_at_axis * source_to_detector / source_to_axis,
        "source_to_axis_mm": source_to_axis,
        "source_to_detector_mm": source_to_detector,
    }


def _tube_facts(file: CompoundFile) -> dict[str, Any]:
    voltage, filter = "ImageInfo/Voltage", "AcquisitionSettings/SourceFilterName"
    return stated_tube(voltage in file and file.number(voltage, _FLOAT), filter in file and file.text(filter))


def _axis_facts(file: CompoundFile, columns: int) -> dict[str, float]:
    """The centre shift is in pixels. Its sign is the one that mbirjax takes."""
    shifts = [file.number(name, _FLOAT) for name in _CENTRE_SHIFTS if name in file]
    middle = (columns - 1) / 2
    return {"axis_column": middle - shifts[0]} if shifts and abs(shifts[0]) < middle else {}


def _references(file: CompoundFile, frame_shape: tuple[int, int]) -> Frames | None:
    """The single one, or else those that were taken through the scan; brought to the exposure of the views."""
    several = list(takewhile(file.__contains__, (f"MultiReferenceData/Image{number}" for number in count(1))))
    names = ["ReferenceData/Image"] if "ReferenceData/Image" in file else several
    if not names:
        return None
    storage = names[0].partition("/")[0]
    references = file.frames(names, frame_shape, _data_type(file, storage))
    own, of_views = (
        file.number(name, _FLOAT) if name in file else 0.0 for name in (f"{storage}/ExpTime", "ImageInfo/ExpTimes")
    )
    if min(own, of_views) <= 0 or own == of_views:
        return references
    return Mapped(references, partial(np.multiply, np.float32(of_views / own)))


def _add_reference(contents: Contents, file: CompoundFile) -> None:
    if _optional(file, "ImageInfo/OriginalDataRefCorrected", 0):
        contents.facts["quantity"] = "counts"  # of any level, since it may be in per cent
        contents.notes.append("The frames were stored already divided by their reference image.")
        return
    references = _references(file, contents.shape[1:])
    if references is None:
        contents.facts["quantity"] = "counts"
        contents.warnings.append(
            "The file holds no reference image, so an uneven beam or detector shows as matter unless --flat gives one."
        )
        return
    contents.facts["flat"] = references
    contents.notes.append(f"The flat field is the mean of the file's reference images, {references.shape[0]} in all.")


def _add_shifts(contents: Contents, file: CompoundFile) -> None:
    """They are the sum of all the corrections that the instrument made, in pixels."""
    views = contents.shape[0]
    right, up = (
        file.numbers(name, _FLOAT, views) if name in file else np.zeros(views)
        for name in ("Alignment/X-Shifts", "Alignment/Y-Shifts")
    )
    largest = max(np.abs(right).max(), np.abs(up).max())
    if largest >= max(contents.shape[1:]):
        raise InputError(f"It states a shift of {largest:g} pixels, more than a frame. It is damaged; copy it again.")
    if largest:
        contents.shifts = Shifts(down=-up, right=right)
        contents.notes.append(f"Each view is moved by the file's shift for it, of up to {largest:.3g} pixels.")
