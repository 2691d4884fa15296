"""Continuing the shadow of a part that is wider than the detector."""

import numpy as np

from jbhc._core.geometry import LEFT, Geometry, long_side
from jbhc._core.vectors import select_cells
from jbhc._radon.coverage import is_half_field
from jbhc._util.arrays import NumpySinogram

# The share of the detector's width over which the slope at each edge is measured. It is chosen: more averages out more
# noise, and says less about the edge itself.
_SLOPE_OVER = 0.06


def padded_geometry(geometry: Geometry) -> Geometry:
    """The geometry of `pad_truncated`'s sinogram.

    Args:
        geometry: That of the sinogram before it was padded.

    Returns:
        The same, with `columns // 2` more columns on each side.
    """
    added = geometry.columns // 2
    return geometry.replace(columns=geometry.columns + 2 * added, axis_column=geometry.axis_column + added)


def pad_truncated(sinogram: NumpySinogram) -> NumpySinogram:
    """Widen a truncated sinogram, with each row falling to zero as a cylinder's shadow does.

    That takes away the bright rim. The level inside stays uncertain by several per cent.

    Near its edge, the square of a cylinder's shadow falls linearly. So at d columns beyond the detector the row is

        p(d) = sqrt(max(p0^2 - s d, 0)),

    where p0 is its value at the edge and s the fall of p^2 a column there, or as much more as reaches zero in time.

    Args:
        sinogram: Log attenuation, (view, column) or (view, row, column).

    Returns:
        The same, with `columns // 2` more columns on each side. `padded_geometry` gives its geometry.
    """
    left = _before_first_column(sinogram)[..., ::-1]
    right = _before_first_column(sinogram[..., ::-1])
    return np.concatenate([left, sinogram, right], -1)


def continued_geometry(geometry: Geometry) -> Geometry:
    """That of `continued`'s sinogram."""
    kept = _kept_columns(geometry)
    return select_cells(padded_geometry(geometry), geometry.rows, len(kept), first_column=kept.start)


def continued(sinogram: NumpySinogram, geometry: Geometry) -> NumpySinogram:
    """As `pad_truncated`, but not on the short side of a half-field scan, whose rays were measured from behind."""
    kept = _kept_columns(geometry)
    return pad_truncated(sinogram)[..., kept.start : kept.stop]


def _kept_columns(geometry: Geometry) -> range:
    """Among those of `pad_truncated`."""
    added = geometry.columns // 2
    padded = range(geometry.columns + 2 * added)
    if not is_half_field(geometry):
        return padded
    return padded[:-added] if long_side(geometry) == LEFT else padded[added:]


def _before_first_column(sinogram: NumpySinogram) -> NumpySinogram:
    """p(d), for d = 1, 2, ... The slope is that between the means of the first two bands of columns."""
    columns = sinogram.shape[-1]
    added = columns // 2
    band = max(1, round(_SLOPE_OVER * columns / 2))
    outer = np.maximum(sinogram[..., :band].mean(-1, keepdims=True), 0)
    inner = np.maximum(sinogram[..., band : 2 * band].mean(-1, keepdims=True), 0)

    measured_fall = np.maximum(inner**2 - outer**2, 0) / band
    edge_square = np.maximum(outer**2 - measured_fall * band / 2, 0)
    fall = np.maximum(measured_fall, edge_square / added)
    distance = np.arange(1, added + 1, dtype=np.float32)
    return np.sqrt(np.maximum(edge_square - fall * distance, 0))
