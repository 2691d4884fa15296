"""What the detector's sides show: air, which should read zero, or a part that is wider than the field."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jbhc._util.arrays import HostSinogram, HostVector

_STRIP = 0.02  # of the detector's width, at each side
_FLAT = 0.01  # the most that air may change across the strip, relative to the object's attenuation
_COVERED = 0.05  # what a side must read, in that same unit, to be taken for the part
_LEAST_DRIFT = 1e-3


def noise_level(sinogram: HostSinogram) -> float:
    """The typical standard deviation of a ray, from second differences along the detector."""
    sample = sinogram.reshape(-1, sinogram.shape[-1])
    bends = np.diff(sample[:: max(1, len(sample) // 512)], 2)
    return float(np.median(np.abs(bends)) / 0.6745 / np.sqrt(6)) if bends.size else 0.0


class Sides(NamedTuple):
    """Each detector row's outer columns, from the outside in, and its greatest value."""

    strips: Float[np.ndarray, "view row 2 width"]
    tops: Float[np.ndarray, "view row"]

    @classmethod
    def of(cls, sinogram: HostSinogram) -> "Sides":
        block = sinogram.reshape(len(sinogram), -1, sinogram.shape[-1])
        width = max(2, round(_STRIP * block.shape[-1]))
        return cls(np.stack([block[..., :width], block[..., : -width - 1 : -1]], 2), block.max(-1))

    @property
    def height(self) -> float:
        """Of the part's shadow, above the lowest of the sides."""
        return float(np.quantile(self.tops.max(1), 0.9) - np.quantile(self.strips.mean(-1), 0.1))

    def level(self) -> float | None:
        strips = self.strips.reshape(-1, self.strips.shape[-1])
        levels, noise, height = strips.mean(1), noise_level(strips), self.height
        lowest = np.quantile(levels, 0.1)
        clear = strips[levels <= lowest + 6 * noise / np.sqrt(strips.shape[1]) + _FLAT * height / 2]
        profile = clear.mean(0)
        sloped = abs(profile[-1] - profile[0]) > _FLAT * height + 4 * noise / np.sqrt(len(clear))
        # A plate that fills the field is flat too, but its sides change with the view by more than any shadow.
        by_view = self.strips.mean((2, 3))
        shadow = np.median(self.tops - by_view, 0).max() - 2 * np.median(self.strips.std((2, 3)))
        filled = np.ptp(np.quantile(np.median(by_view, 1), [0.02, 0.98])) > 2 * max(shadow, _FLAT * height)
        return None if sloped or filled or lowest > max(height, 0.5) else float(np.median(clear.mean(1)))

    def by_view(self, level: float) -> HostVector:
        """The level of air in each view; `level` itself unless both sides show the same drift."""
        strips, height = np.quantile(self.strips, 0.5, axis=1), self.height
        sides, half, noise = strips.mean(-1), strips.shape[-1] // 2, noise_level(self.strips)
        slopes = strips[..., half:].mean(-1) - strips[..., :half].mean(-1)
        tolerance, apart = _FLAT * height + 6 * noise / np.sqrt(half), sides[:, 0] - sides[:, 1]
        common = sides.mean(1)
        clear = (np.abs(slopes).max(1) < tolerance) & (np.abs(apart - np.median(apart)) < 2 * tolerance)
        clear &= common - level < self.tops.max(1) - common
        if clear.sum() < max(8, len(clear) / 2) or common[clear].std() < max(_LEAST_DRIFT, 2 * apart[clear].std()):
            return np.full(len(common), level)
        # Where the part reaches the sides, they rise inwards in just those views in which they read more.
        rise, excess = slopes[clear].mean(1), common[clear] - common[clear].mean()
        if rise @ excess > min(4, 0.6 * np.sqrt(len(rise))) * (rise.std() + 1e-5) * np.linalg.norm(excess):
            return np.full(len(common), level)
        common = np.interp(np.arange(len(clear)), np.flatnonzero(clear), common[clear])
        # What changes from one view to the next is kept only as far as it exceeds the sides' own noise.
        smooth = ndimage.gaussian_filter1d(common, max(1, len(common) / 200), mode="nearest")
        error = np.diff(apart[clear]).var() / 8
        return smooth + (common - smooth) * max(0, 1 - error / ((common - smooth).var() + 1e-30))

    def covered_share(self) -> float:
        """The share of the shadow's rows in which the part reaches a side; 1 if no air is seen at all."""
        level = self.level()
        if level is None:
            return 1.0
        least = self.by_view(level)[:, None] + _COVERED * self.height + 4 * noise_level(self.strips)
        return float(np.sum(self.strips[..., :2].mean(-1).max(-1) > least) / max(1, np.sum(self.tops > least)))


def air_level(sinogram: HostSinogram) -> float | None:
    """The level in the detector's outer columns, or None if the part covers them in nearly every view."""
    return Sides.of(sinogram).level()


def air_drift(sinogram: HostSinogram) -> HostVector | None:
    """As `air_level`, for each view, since a source drifts. It is constant unless both sides drift together."""
    sides = Sides.of(sinogram)
    level = sides.level()
    return None if level is None else sides.by_view(level)
