"""From a detector's counts to log attenuation."""

from dataclasses import dataclass

import numpy as np

from jbhc._core.frames import Derived
from jbhc._util.arrays import Block, Frame, HostRays, Indices


def flat_field(
    counts: HostRays, flat: HostRays | float, dark: HostRays | float = 0.0, saturation: float = np.inf
) -> HostRays:
    """-ln((counts - dark) / (flat - dark)), in float32 whatever the type of the counts.

    A ray that was not measured is marked, for `repair_rays`: infinity at or below dark, minus infinity at or
    above `saturation`, and NaN where the flat is not above the dark.
    """
    counts, dark = np.asarray(counts, np.float32), np.asarray(dark, np.float32)
    span = np.asarray(flat, np.float32) - dark
    with np.errstate(all="ignore"):
        attenuation = np.log(span / np.maximum(counts - dark, 0))
    return np.where(span > 0, np.where(counts >= saturation, -np.inf, attenuation), np.nan).astype(np.float32)


def clipping_level(counts: HostRays) -> float:
    """The value at which noisy counts pile up because the detector reads no higher; infinity if there is none."""
    top = np.fmax.reduce(counts, axis=None)
    below = np.where(counts < top, counts, np.nan)
    bends = np.diff(below, 2)
    turns = bends[..., 1:] * bends[..., :-1]
    noisy = np.sum(turns < 0) > 0.6 * np.sum(np.isfinite(turns))  # 73% for noise, and few for a simulation without
    piled = np.sum(counts == top) > max(0.01 * counts.size, 3 * np.sum(below >= top - 1))
    return float(top) if piled and noisy else np.inf


@dataclass(frozen=True, eq=False)
class FlatFielded(Derived):
    flat: Frame | float
    dark: Frame | float
    saturation: float

    def read(self, views: Indices, rows: Indices) -> Block:
        flat, dark = (field[rows] if isinstance(field, np.ndarray) else field for field in (self.flat, self.dark))
        return flat_field(self.source.read(views, rows), flat, dark, self.saturation)
