"""Named values out of a file, checked, and the scan that they describe."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Real

from jbhc.errors import InputError
from jbhc.geometry import Geometry
from jbhc.scan import Scan


class Reading(NamedTuple):
    """What a format's reader returns."""

    scan: Scan
    axis_stated: bool


class Fields:
    """A mapping from a file, whose missing or mistyped entries are refused by name."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.values = values

    def array(self, key: str) -> Real[np.ndarray, "..."]:
        if key not in self.values:
            raise InputError(f"It has no `{key}`, only {', '.join(self.values) or 'nothing'}; add that key.")
        try:
            array = np.asarray(self.values[key])
        except ValueError as error:
            raise InputError(f"`{key}` is not an array of numbers ({error}); save it as one.") from None
        if array.dtype.kind not in "fiu":
            raise InputError(f"`{key}` holds {array.dtype.name}; it must hold real numbers.")
        return array

    def number(self, key: str) -> float:
        array = self.array(key)
        if array.size != 1:
            raise InputError(f"`{key}` has shape {array.shape}; it must be one number.")
        return float(array.item())

    def optional(self, key: str) -> float | None:
        return self.number(key) if key in self.values else None


def scan_from(
    sinogram: Real[np.ndarray, "..."],
    angles_deg: Real[np.ndarray, "..."],
    counts: float | None = None,
    **geometry: Any,
) -> Scan:
    """A scan whose detector size is taken from the sinogram."""
    if sinogram.ndim not in (2, 3):
        raise InputError(f"The sinogram has shape {sinogram.shape}; it must be (view, column) or (view, row, column).")
    angles = np.atleast_1d(np.squeeze(angles_deg))
    if angles.shape != sinogram.shape[:1]:
        swapped = angles.ndim == 1 and angles.size in sinogram.shape[1:]
        raise InputError(
            f"The sinogram has shape {sinogram.shape} but there are {angles.size} angles; "
            + ("its axes look swapped: put the views first." if swapped else "give one angle a view.")
        )
    rows = sinogram.shape[1] if sinogram.ndim == 3 else 1
    return Scan(sinogram, Geometry(angles, sinogram.shape[-1], rows=rows, **geometry), counts)
