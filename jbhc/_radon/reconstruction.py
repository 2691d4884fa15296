"""Filtered back-projection of a scan that need not be in memory."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid
from jbhc._core.scan import Scan
from jbhc._radon.feldkamp import SLICES_AT_ONCE, Feldkamp, chunk_heights, rows_needed, zoom_ladder
from jbhc._radon.field import Field
from jbhc._radon.filtering import ViewFilter
from jbhc._radon.inverse import fbp
from jbhc._radon.truncation import pad_truncated, padded_geometry
from jbhc._util.arrays import HostImage

_RAYS_AT_ONCE, _LEAST_VIEWS = 2**21, 8

_filtered, _slices = jax.jit(Feldkamp.filtered), jax.jit(Field.images)
_added = partial(jax.jit, donate_argnums=1)(Feldkamp.added)


def _block_shape(geometry: Geometry, rows: int) -> tuple[int, int]:
    """Views and rows. The rows are rounded up to one of a few sizes, since each size is compiled."""
    height = min(geometry.rows, int(np.ceil(8 * 1.5 ** np.ceil(np.log(max(rows, 8) / 8) / np.log(1.5)))))
    batches = -(-geometry.views // max(_LEAST_VIEWS, _RAYS_AT_ONCE // (height * geometry.columns)))
    return -(-geometry.views // batches), height


def _volume(scan: Scan, grid: Grid, window: str, padded: bool) -> HostImage:
    geometry = padded_geometry(scan.geometry) if padded else scan.geometry
    filter = ViewFilter(geometry, window, pixel_size=grid.pixel_size)
    inverse = jax.device_put(Feldkamp(filter, grid, scan.geometry.field_radius))
    rows, heights = np.array(rows_needed(scan.geometry, grid)), chunk_heights(grid)
    step, height = _block_shape(geometry, len(rows))
    totals = [jnp.zeros((len(inverse.field.x), len(z)), jnp.float32) for z in heights]
    for first in range(0, geometry.views, step):
        views = np.arange(first, min(first + step, geometry.views))
        block = scan.frames.gather(views, rows)
        block = np.pad(
            pad_truncated(block) if padded else block, [(0, step - len(views)), (0, height - len(rows)), (0, 0)]
        )
        jax.block_until_ready(totals)  # so that reading runs only one block ahead
        filtered = _filtered(inverse, block, np.pad(views, (0, step - len(views))), int(rows[0]))
        totals = [_added(inverse, total, filtered, z, int(rows[0])) for total, z in zip(totals, heights, strict=True)]
    volume = np.empty(grid.shape, np.float32)
    for first in range(0, len(volume), heights.shape[1]):
        part = volume[first : first + heights.shape[1]]
        part[...] = np.asarray(_slices(inverse.field, totals.pop(0)))[: len(part)]
    return volume


def reconstruct(scan: Scan, grid: Grid, window: str = "ramp") -> HostImage:
    """As `fbp`, reading a few views at a time and only the rows that the grid needs.

    The shadow is continued if preparation found the scan truncated and chose to pad it.
    """
    padded, geometry = bool(scan.steps.get("padded")), scan.geometry
    if grid.slices is not None:
        return _volume(scan, grid, window, padded)
    if not padded:
        return np.asarray(fbp(scan.sinogram, geometry, grid, window=window))
    image = fbp(pad_truncated(scan.sinogram), padded_geometry(geometry), grid, window=window)
    return np.where(np.hypot(grid.x(), grid.y()) <= geometry.field_radius, image, 0)


def working_bytes(scan: Scan, grid: Grid) -> int:
    """An upper estimate of what `reconstruct` holds at once."""
    geometry = padded_geometry(scan.geometry) if scan.steps.get("padded") else scan.geometry
    pixels, slices = grid.size**2, grid.slices or 1
    chunk = min(SLICES_AT_ONCE, slices)
    views, rows = _block_shape(geometry, len(rows_needed(scan.geometry, grid)))
    ladder = len(zoom_ladder(geometry, grid, scan.geometry.field_radius)) * (geometry.columns + 64) * chunk
    volume = (-(-slices // chunk) + 3) * chunk * pixels + slices * pixels // 4
    tables = 2 * (ladder + 3 * pixels) + 16 * pixels + 6 * geometry.views * geometry.columns
    return 4 * (volume + tables + 8 * views * rows * geometry.columns)
