"""What was measured."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jbhc.arrays import HostSinogram
from jbhc.errors import InputError
from jbhc.geometry import Geometry


@dataclass(frozen=True, eq=False)
class Scan:
    """Projections and their geometry.

    Attributes:
        sinogram: -ln(transmission) in float32, (view, column) or (view, row, column) with row 0 on top.
        geometry: Where the rays ran.
        open_beam_counts: Photons a ray in air, if known; sets statistical weights.
        name: Shown in the report.
        notes: Sentences on what was assumed or changed on the way from the file.
        corrected_by: The method that made these projections, if jbhc has corrected them.
    """

    sinogram: HostSinogram
    geometry: Geometry
    open_beam_counts: float | None = None
    name: str = ""
    notes: tuple[str, ...] = ()
    corrected_by: str | None = None

    def __post_init__(self) -> None:
        sinogram = np.asarray(self.sinogram, np.float32)
        if sinogram.ndim == 3 and sinogram.shape[1] == 1:
            sinogram = sinogram[:, 0]
        object.__setattr__(self, "sinogram", sinogram)
        if sinogram.shape != self.geometry.shape:
            raise InputError(
                f"The sinogram has shape {sinogram.shape} but the geometry describes {self.geometry.shape}; "
                "the axes must be (view, column) or (view, row, column)."
            )
        if self.open_beam_counts is not None and not 0 < self.open_beam_counts < np.inf:
            raise InputError(f"open_beam_counts is {self.open_beam_counts}; give a positive number.")

    @property
    def peak(self) -> float:
        """The log attenuation of the thickest rays, which a few outliers do not move."""
        return float(np.quantile(self.sinogram[:: max(1, self.sinogram.size // 2**22)], 0.999))

    def changed(self, note: str | None = None, **fields: Any) -> "Scan":
        """A copy with other fields, and a note that says why."""
        return replace(self, notes=(*self.notes, note) if note else self.notes, **fields)
