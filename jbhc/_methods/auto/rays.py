"""Correcting rays: each is solved for its line integral, given how its matter differs from the main material."""

from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import numpy as np
from scipy import ndimage

from jbhc._core.frames import Frames, Mapped
from jbhc._core.geometry import Geometry
from jbhc._methods._shared.resampling import resampled
from jbhc._methods.auto.model import Precorrected
from jbhc._util.arrays import HostRays, HostSinogram, Rays

_RAYS_AT_ONCE = 2**15  # always as many, so that the solve is compiled once
_GUIDE_WINDOW = 1.5  # cells; the least over which a slope can be fitted


@eqx.filter_jit
def _solved(primary: Precorrected, measured: Rays, hardening: Rays, excess: Rays) -> Rays:
    return primary.model.line_integrals(primary.unbent(measured), hardening, excess)


@dataclass(frozen=True, eq=False)
class RaySolver:
    """`PhotoCompton.line_integrals` for any number of rays, times `scale`.

    Adding the model's linear part less the model, as Krumm does, would leave pores and faint patches with the low
    contrast that the hardened beam gave them. Solving restores it.
    """

    primary: Precorrected
    scale: float = 1.0

    def __call__(self, measured: HostRays, hardening: HostRays, excess: HostRays) -> HostRays:
        inputs = np.zeros((3, measured.size + -measured.size % _RAYS_AT_ONCE), np.float32)
        for line, values in zip(inputs, (measured, hardening, excess), strict=True):
            line[: measured.size] = np.ravel(values)
        batches = [_solved(self.primary, *batch) for batch in np.split(inputs, inputs.shape[1] // _RAYS_AT_ONCE, 1)]
        return np.concatenate(batches)[: measured.size].reshape(measured.shape) * np.float32(self.scale)


class Correction(NamedTuple):
    """The corrected rays of a reduced scan, and what they were solved with.

    Attributes:
        hardening: The photoelectric share of the main material, or of a ray's own matter where that is lighter.
        excess: By how much each ray's photoelectric line integral exceeds that share of its whole one.
    """

    geometry: Geometry
    primary: Precorrected
    hardening: HostSinogram
    excess: HostSinogram
    sinogram: HostSinogram

    def applied_to(self, measured: Frames, geometry: Geometry, scale: float = 1.0) -> Frames:
        """The same correction for a finer scan of the part, whose stray signal has been removed.

        Interpolating the excess would blur thin inserts. So it is fitted locally as a line in the corrected value,
        excess = slope x corrected + rest, and the slope and the rest are interpolated: a guided filter (He, Sun and
        Tang 2013). The slope adds to the hardening, so fine detail takes on the material of the coarse detail there.
        """
        slope = self._excess_slope() if geometry.columns > self.geometry.columns else np.zeros_like(self.excess)
        coarse = self.hardening + slope, self.excess - slope * self.sinogram
        fine = tuple(resampled(values, self.geometry, geometry) for values in coarse)
        return Mapped(measured, RaySolver(self.primary, scale), fine)

    def _excess_slope(self) -> HostSinogram:
        def local_mean(values: HostSinogram) -> HostSinogram:
            return ndimage.gaussian_filter(values, _GUIDE_WINDOW, axes=range(1, values.ndim))

        detail = self.sinogram - local_mean(self.sinogram)
        covariance = local_mean(detail * (self.excess - local_mean(self.excess)))
        variance = local_mean(detail**2) + (1e-3 * self.sinogram.max()) ** 2  # where there is no detail the slope is 0
        shares = np.asarray(self.primary.model.hardening)
        return np.clip(covariance / variance, shares.min() - self.hardening, shares.max() - self.hardening)
