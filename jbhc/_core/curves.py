"""Corrections that are one rising function of a ray's own log attenuation."""

from dataclasses import dataclass

import numpy as np

from jbhc._util.arrays import HostRays, HostVector
from jbhc._util.errors import InputError


@dataclass(frozen=True, eq=False)
class TableCurve:
    """Corrected against measured log attenuation, as a table that goes on straight beyond its ends."""

    measured: HostVector
    corrected: HostVector

    def __post_init__(self) -> None:
        table = np.array([self.measured, self.corrected], float)
        if table.ndim != 2 or table.shape[1] < 2 or not np.isfinite(table).all() or (np.diff(table) <= 0).any():
            raise InputError("A correction curve needs two or more finite points that rise in both columns.")
        object.__setattr__(self, "measured", table[0])
        object.__setattr__(self, "corrected", table[1])

    @property
    def limit(self) -> float:
        """The greatest measured value that the curve was made for."""
        return float(self.measured[-1])

    def __call__(self, measured: HostRays) -> HostRays:
        slopes = np.diff(self.corrected) / np.diff(self.measured)
        knots = np.r_[self.measured[0] - 1e3, self.measured, self.measured[-1] + 1e3]
        values = np.r_[self.corrected[0] - 1e3 * slopes[0], self.corrected, self.corrected[-1] + 1e3 * slopes[-1]]
        corrected = np.empty(np.shape(measured), np.float32)
        for index in np.ndindex(corrected.shape[:-2]):  # frame by frame, as `interp` works in float64
            corrected[index] = np.interp(np.asarray(measured)[index], knots, values)
        return corrected


@dataclass(frozen=True, eq=False)
class PolynomialCurve:
    """corrected = c1 y + c2 y^2 + ... for `coefficients` (c1, c2, ...), made for y from 0 to `limit`."""

    coefficients: tuple[float, ...]
    limit: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "coefficients", tuple(map(float, self.coefficients)))
        if not self.coefficients or not np.isfinite([*self.coefficients, self.limit]).all() or self.limit <= 0:
            raise InputError("A correction polynomial needs finite coefficients and a positive limit.")

    @classmethod
    def fitted(cls, measured: HostVector, corrected: HostVector, order: int) -> "PolynomialCurve":
        """The least-squares polynomial through the origin."""
        if not 1 <= order <= len(np.unique(measured)):
            raise InputError(f"The order is {order}; with {len(measured)} points give one from 1 to {len(measured)}.")
        coefficients = np.polynomial.polynomial.polyfit(measured, corrected, range(1, order + 1))
        return cls(tuple(coefficients[1:]), float(np.max(measured)))

    def rises(self, up_to: float) -> bool:
        return bool(np.all(np.diff(self(np.linspace(0, up_to, 257))) > 0))

    def __call__(self, measured: HostRays) -> HostRays:
        values = np.asarray(measured, np.float32)
        corrected = values * self.coefficients[-1]
        for coefficient in self.coefficients[-2::-1]:
            corrected += coefficient
            corrected *= values
        return corrected


Curve = TableCurve | PolynomialCurve


def beyond_range(beyond: int, rays: int, curve: Curve) -> list[str]:
    """The warning, if any, about rays that attenuate more than the curve was made for."""
    if not beyond:
        return []
    return [
        f"{beyond} rays ({beyond / rays:.2%}) lie beyond the calibrated range, which ends at a log attenuation of "
        f"{curve.limit:.2f}. Their correction is extrapolated; calibrate on a thicker sample."
    ]
