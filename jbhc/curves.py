"""Corrections that are one function of a ray's own log attenuation."""

from dataclasses import dataclass

import numpy as np

from jbhc.arrays import HostRays, HostVector
from jbhc.errors import InputError


@dataclass(frozen=True, eq=False)
class Curve:
    """Corrected against measured log attenuation, as a table that goes on straight beyond its ends."""

    measured: HostVector
    corrected: HostVector

    def __post_init__(self) -> None:
        table = np.array([self.measured, self.corrected], float)
        if table.ndim != 2 or table.shape[1] < 2 or not np.isfinite(table).all() or (np.diff(table) <= 0).any():
            raise InputError("A correction curve needs two or more finite points that rise in both columns.")
        object.__setattr__(self, "measured", table[0])
        object.__setattr__(self, "corrected", table[1])

    def __call__(self, measured: HostRays) -> HostRays:
        slopes = np.diff(self.corrected) / np.diff(self.measured)
        knots = np.r_[self.measured[0] - 1e3, self.measured, self.measured[-1] + 1e3]
        values = np.r_[self.corrected[0] - 1e3 * slopes[0], self.corrected, self.corrected[-1] + 1e3 * slopes[-1]]
        corrected = np.empty(np.shape(measured), np.float32)
        for index in np.ndindex(corrected.shape[:-2]):  # frame by frame, as `interp` works in float64
            corrected[index] = np.interp(np.asarray(measured)[index], knots, values)
        return corrected
