"""What is asked for: the image and the preparation, which all methods share, and one method's own options."""

import inspect
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid, grid_for
from jbhc._methods._shared.customisation import Customisation
from jbhc._pipeline.catalogue import CALIBRATED, METHODS, TWO_ENERGIES, Method
from jbhc._pipeline.options import CALIBRATION
from jbhc._radon.fbp.filtering import check_window
from jbhc._util.errors import InputError
from jbhc.physics import Calibration
from jbhc.prepare.options import Preparation


class Extent(NamedTuple):
    """How much of the image is made: the `slices` of the `whole` grid, or all of it if they are None."""

    whole: Grid
    slices: slice | None

    @property
    def grid(self) -> Grid:
        return self.whole if self.slices is None else self.whole.cut(self.slices)


@dataclass(frozen=True)
class Request:
    """The arguments of `correct` that every method shares."""

    size: int | None = None
    pixel_size: float | None = None
    slices: slice | None = None
    window: str = "ramp"
    preparation: Preparation = field(default_factory=Preparation)
    progress: bool = False
    checkpoint: Path | None = None

    def extent(self, geometry: Geometry) -> Extent:
        """For the geometry of the prepared scan. If its rows are cropped, only the slices that they see are made."""
        check_window(self.window)
        whole = grid_for(geometry, self.size, self.pixel_size)
        if self.slices is None and self.preparation.rows and whole.slices:
            return Extent(whole, _slices_seen(geometry, whole))
        return Extent(whole, self.slices)


def _slices_seen(geometry: Geometry, grid: Grid) -> slice:
    """Those that the detector's rows cover, on the axis of rotation."""
    top_row, bottom_row = geometry.row_positions()[[0, -1]]
    margin = max(geometry.axis_pitch, grid.pixel_size) / 2
    is_seen = (grid.z() <= top_row + margin) & (grid.z() >= bottom_row - margin)
    indices = np.flatnonzero(is_seen)
    return slice(int(indices[0]), int(indices[-1]) + 1)


def _defaults(method: Method) -> dict[str, Any]:
    """Of those options that have one."""
    parameters = inspect.signature(method.function).parameters
    defaults = {name: entry.default for name, entry in parameters.items() if entry.default is not entry.empty}
    return defaults | vars(Customisation()) if method.model_based else defaults


def chosen_by_options(method: Method, given: dict[str, Any]) -> tuple[Method, dict[str, Any]]:
    """The method that `auto` gives way to, and all its options. Any other method stays as it is."""
    if method is not METHODS["auto"]:
        if "second_scan" in given:
            raise InputError(f"The method {method.name} takes one scan. For two energies, name no method.")
        return method, completed_options(method, given)

    calibrations = given.get("calibration") or []
    calibrations = list(calibrations) if isinstance(calibrations, list | tuple) else [calibrations]
    for calibration in calibrations:
        CALIBRATION.check(calibration)
        if not isinstance(calibration, Calibration):
            raise InputError(f"calibration is a {type(calibration).__name__}; make one with {CALIBRATION.made_by}.")
    if "second_scan" in given:
        if len(calibrations) != 2:
            raise InputError("Two scans need a calibration each, in the same order; give --calibration twice.")
        return TWO_ENERGIES, completed_options(TWO_ENERGIES, given | {"calibration": tuple(calibrations)})
    if len(calibrations) > 1:
        raise InputError(f"There are {len(calibrations)} calibrations and one scan; give a scan for each, or one.")
    if calibrations and "material" not in given and "energy" in given:
        raise InputError(
            "An image at one energy needs the part's materials (--material), or a scan at a second voltage."
        )
    chosen = CALIBRATED if calibrations and "material" in given else method
    return chosen, completed_options(chosen, given | ({"calibration": calibrations[0]} if calibrations else {}))


def completed_options(method: Method, given: dict[str, Any]) -> dict[str, Any]:
    """The given options, checked, and the defaults of the rest."""
    names = [option.name for option in method.options]
    unknown = [name for name in given if name not in names]
    if unknown:
        message = (
            f"The method {method.name} has no option {' or '.join(unknown)}; it takes {', '.join(names) or 'none'}."
        )
        if unknown[0] in vars(Preparation()):
            message += f" Give preparation=Preparation({unknown[0]}=...)."
        if method is METHODS["auto"] and unknown[0] in ("material", "energy"):
            message += " With a calibration it takes that too."
        raise InputError(message)

    values = _defaults(method) | given
    missing = [name for name in names if name not in values]
    if missing:
        raise InputError(f"The method {method.name} needs the option {' and '.join(missing)}.")
    for option in method.options:
        option.check(values[option.name])
    return {name: values[name] for name in names}
