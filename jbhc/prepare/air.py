"""What the detector's sides show: air, which should read zero, or a part that is wider than the field.

Air is flat across the outer columns, whereas a shadow rises inwards. The thresholds are all chosen: a looser one
takes a faint part for air, and a tighter one gives up on noisy air.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jbhc._core.geometry import Geometry, long_side
from jbhc._radon.coverage import is_half_field
from jbhc._util.arrays import Indices, NumpySinogram, NumpyVector

# The median of |x| for a standard normal x.
MEDIAN_DEVIATION_PER_SIGMA = 0.6745
_NOISE_LINES = 512  # about so many detector rows are enough for a median

_STRIP = 0.02  # of the detector's width, at each side
_OUTLIERS = 0.1  # the share of the extreme values that is passed over in finding the lowest side and highest peak
_FLAT = 0.01  # the most that air may change across a strip, relative to the shadow's height
_COVERED = 0.05  # what a side must read above air, in that same unit, to be taken for the part
# In standard errors: a difference within the first may well be noise, and one beyond the second is believed.
_NOISE_ALLOWANCE = 6
_SIGNIFICANT = 4
_PLAUSIBLE_AIR = 0.5  # log attenuation; air may read this much even beside a fainter shadow

_LEAST_DRIFT = 1e-3  # a standard deviation, in log attenuation
_LEAST_CLEAR_VIEWS = 8
_STRONG_CORRELATION = 0.6  # believed however few the views
_DRIFT_SMOOTHINGS = 200  # slow drift is what is left after a blur over one part in so many of the views


def noise_level(sinogram: NumpySinogram) -> float:
    """The typical standard deviation of a ray, from second differences along the detector.

    Of white noise with standard deviation s, y[i-1] - 2 y[i] + y[i+1] has s sqrt(6). A median ignores the edges.
    """
    lines = sinogram.reshape(-1, sinogram.shape[-1])
    stride = max(1, len(lines) // _NOISE_LINES)
    second_differences = np.diff(lines[::stride], 2)
    if not second_differences.size:
        return 0.0
    return float(np.median(np.abs(second_differences)) / MEDIAN_DEVIATION_PER_SIGMA / np.sqrt(6))


class Sides(NamedTuple):
    """As much of a sinogram as is needed to tell air from the part.

    Attributes:
        strips: The outer columns at the left and at the right, or at one side alone, each from the outside in.
        peaks: Each detector row's greatest value.
    """

    strips: Float[np.ndarray, "view row side width"]
    peaks: Float[np.ndarray, "view row"]

    @classmethod
    def of(cls, sinogram: NumpySinogram) -> "Sides":
        block = sinogram.reshape(len(sinogram), -1, sinogram.shape[-1])
        width = max(2, round(_STRIP * block.shape[-1]))
        left = block[..., :width]
        right = block[..., : -width - 1 : -1]
        return cls(np.stack([left, right], 2), block.max(-1))

    @classmethod
    def joined(cls, parts: Sequence["Sides"]) -> "Sides":
        """The views of all the parts, one after another."""
        return cls(np.concatenate([part.strips for part in parts]), np.concatenate([part.peaks for part in parts]))

    def without_views(self, views: Indices) -> "Sides":
        return Sides(np.delete(self.strips, views, 0), np.delete(self.peaks, views, 0))

    def only(self, side: int) -> "Sides":
        """The left side if that is 0, and the right if it is 1."""
        return Sides(self.strips[:, :, side : side + 1], self.peaks)

    def bounding_the_field(self, geometry: Geometry) -> "Sides":
        """Both sides, but of a half-field scan only the long one, since the part is meant to cover the other."""
        return self.only(long_side(geometry)) if is_half_field(geometry) else self

    def clear_of_the_part(self) -> "Sides":
        """Both sides, or one if the part mostly covers the other. That needs no centre of rotation."""
        levels = np.median(self.strips.mean((1, 3)), 0)
        return self.only(int(levels.argmin())) if np.ptp(levels) > _COVERED * self.height else self

    @property
    def height(self) -> float:
        """Of the part's shadow above the lowest of the sides, in log attenuation."""
        highest = np.quantile(self.peaks.max(1), 1 - _OUTLIERS)
        lowest = np.quantile(self.strips.mean(-1), _OUTLIERS)
        return float(highest - lowest)

    def level(self) -> float | None:
        """The log attenuation of air, from the lowest strips; None if even those show the part."""
        width = self.strips.shape[-1]
        strips = self.strips.reshape(-1, width)
        noise = noise_level(strips)
        height = self.height

        levels = strips.mean(1)
        lowest = np.quantile(levels, _OUTLIERS)
        highest_clear = lowest + _NOISE_ALLOWANCE * noise / np.sqrt(width) + _FLAT * height / 2
        clear_strips = strips[levels <= highest_clear]

        profile = clear_strips.mean(0)
        allowed_rise = _FLAT * height + _SIGNIFICANT * noise / np.sqrt(len(clear_strips))
        is_sloped = abs(profile[-1] - profile[0]) > allowed_rise
        is_too_dark = lowest > max(height, _PLAUSIBLE_AIR)
        # A dense insert makes the shadow high, although the part around it may fill the field.
        is_mostly_covered = np.median(self.strips.mean(-1).max(2).min(1)) > lowest + _COVERED * height
        is_too_dark |= lowest > _PLAUSIBLE_AIR and is_mostly_covered
        if is_sloped or is_too_dark or self._show_a_plate(height):
            return None
        return float(np.median(clear_strips.mean(1)))

    def _show_a_plate(self, height: float) -> bool:
        """A plate that fills the field is flat too, but its sides change with the view by more than any shadow."""
        side_levels = self.strips.mean((2, 3))
        side_noise = np.median(self.strips.std((2, 3)))
        shadow = np.median(self.peaks - side_levels, 0).max() - 2 * side_noise
        change_with_view = np.ptp(np.quantile(np.median(side_levels, 1), [0.02, 0.98]))
        return bool(change_with_view > 2 * max(shadow, _FLAT * height))

    def by_view(self, level: float) -> NumpyVector:
        """The level of air in each view; `level` itself unless both sides show the same drift.

        A source's drift moves both sides alike. So their mean measures it, and their difference measures the noise.
        With one side alone, its even and odd columns stand in for the two.
        """
        strips = np.quantile(self.strips, 0.5, axis=1)  # the median row: (view, side, width)
        views = len(strips)
        half = strips.shape[-1] // 2
        inward_rise = strips[..., half:].mean(-1) - strips[..., :half].mean(-1)
        mean = strips.mean((1, 2))
        first, second = strips.swapaxes(0, 1) if strips.shape[1] == 2 else (strips[:, 0, ::2], strips[:, 0, 1::2])
        difference = first.mean(1) - second.mean(1)

        tolerance = _FLAT * self.height + _NOISE_ALLOWANCE * noise_level(self.strips) / np.sqrt(half)
        are_flat = np.abs(inward_rise).max(1) < tolerance
        are_alike = np.abs(difference - np.median(difference)) < 2 * tolerance
        nearer_air_than_peak = mean - level < self.peaks.max(1) - mean
        clear = are_flat & are_alike & nearer_air_than_peak

        constant = np.full(views, level)
        if clear.sum() < max(_LEAST_CLEAR_VIEWS, views / 2):
            return constant
        if mean[clear].std() < max(_LEAST_DRIFT, 2 * difference[clear].std()):
            return constant
        # Where the part reaches the sides, they rise inwards in just those views in which they read more.
        if _are_correlated(inward_rise[clear].mean(1), mean[clear]):
            return constant

        air = np.interp(np.arange(views), np.flatnonzero(clear), mean[clear])
        # If a side has noise of variance v, their difference changes from view to view with 4 v; their mean has v / 2.
        noise_variance = np.diff(difference[clear]).var() / 8
        return _denoised(air, noise_variance)

    def covered_share(self) -> float:
        """The share of the shadow's rows in which the part reaches a side; 1 if no air is seen at all."""
        level = self.level()
        if level is None:
            return 1.0
        air = self.by_view(level)[:, None]
        least_shadow = air + _COVERED * self.height + _SIGNIFICANT * noise_level(self.strips)
        darker_edge = self.strips[..., :2].mean(-1).max(-1)  # of the outermost two columns
        covered_rows = np.sum(darker_edge > least_shadow)
        shadow_rows = np.sum(self.peaks > least_shadow)
        return float(covered_rows / max(1, shadow_rows))


def _are_correlated(rise: NumpyVector, levels: NumpyVector) -> bool:
    """Whether the correlation r of these n pairs is strong, or significant: by chance r sqrt(n) is about 1."""
    excess = levels - levels.mean()
    least_score = min(_SIGNIFICANT, _STRONG_CORRELATION * np.sqrt(len(rise)))
    return bool(rise @ excess > least_score * (rise.std() + 1e-5) * np.linalg.norm(excess))


def _denoised(air: NumpyVector, noise_variance: float) -> NumpyVector:
    """Keep the slow drift, and what changes from one view to the next only as far as it exceeds the noise."""
    slow = ndimage.gaussian_filter1d(air, max(1, len(air) / _DRIFT_SMOOTHINGS), mode="nearest")
    flicker = air - slow
    real_share = max(0, 1 - noise_variance / (flicker.var() + 1e-30))
    return slow + flicker * real_share


def air_level(sinogram: NumpySinogram) -> float | None:
    """What air reads in the detector's outer columns.

    Args:
        sinogram: Finite log attenuation, (view, column) or (view, row, column).

    Returns:
        The log attenuation of air, or None if the part covers those columns in nearly every view.
    """
    return Sides.of(sinogram).level()


def air_drift(sinogram: NumpySinogram) -> NumpyVector | None:
    """As `air_level`, for each view, since a source drifts.

    Args:
        sinogram: Finite log attenuation, (view, column) or (view, row, column).

    Returns:
        The log attenuation of air, (view,), which is constant unless both sides drift together. None if no air is seen.
    """
    sides = Sides.of(sinogram)
    level = sides.level()
    return None if level is None else sides.by_view(level)
