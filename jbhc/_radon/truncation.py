"""Continuing the shadow of a part that is wider than the detector."""

import numpy as np

from jbhc._core.geometry import Geometry
from jbhc._util.arrays import HostSinogram

_SLOPE_OVER = 0.06  # of the detector's width


def padded_geometry(geometry: Geometry) -> Geometry:
    """The geometry of `pad_truncated`'s sinogram."""
    more = geometry.columns // 2
    return geometry.replace(columns=geometry.columns + 2 * more, axis_column=geometry.axis_column + more)


def pad_truncated(sinogram: HostSinogram) -> HostSinogram:
    """Half as many columns again on each side, in which each row falls to zero as a cylinder's shadow does.

    That takes away the bright rim. The level inside stays uncertain by several per cent.
    """
    columns = sinogram.shape[-1]
    more, run = columns // 2, max(1, round(_SLOPE_OVER * columns / 2))
    distance = np.arange(1, more + 1, dtype=np.float32)

    def beyond(inwards: HostSinogram) -> HostSinogram:
        outer, inner = (np.maximum(inwards[..., at : at + run].mean(-1, keepdims=True), 0) for at in (0, run))
        fall = np.maximum(inner**2 - outer**2, 0) / run  # of the square, a column
        square = np.maximum(outer**2 - fall * run / 2, 0)
        return np.sqrt(np.maximum(square - np.maximum(fall, square / more) * distance, 0))

    return np.concatenate([beyond(sinogram)[..., ::-1], sinogram, beyond(sinogram[..., ::-1])], -1)
