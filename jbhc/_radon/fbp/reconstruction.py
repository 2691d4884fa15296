"""Filtered back-projection of a scan that need not be in memory."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid
from jbhc._core.poses import Poses, poses_of
from jbhc._core.scan import Scan
from jbhc._core.vectors import VectorGeometry
from jbhc._radon.fbp.feldkamp import Chunk, Feldkamp, VolumePlan
from jbhc._radon.fbp.filtering import Field, ViewFilter
from jbhc._radon.fbp.fourier import fourier_bytes
from jbhc._radon.fbp.inverse import fbp
from jbhc._radon.fbp.ladder import BAND_SLICES, Ladder, rows_needed
from jbhc._radon.fbp.sectors import VIEWS_AT_ONCE, Sectors, most_sector_views
from jbhc._radon.fbp.truncation import continued, continued_geometry
from jbhc._util.arrays import Block, Indices, NumpyImage, NumpyVector, divide_up

# The size of a block of views. A larger one takes fewer calls, and more memory. Each call takes its working memory anew
# from the system, which for large slices costs a quarter as much as a sector does; so a block grows with the volume.
_LEAST_RAYS_AT_ONCE = 2**21
_VOXELS_FOR_EACH_RAY = 4
# A block has 8, 12, 18, 27, ... rows. Each size is compiled, so a coarser series compiles less and pads more.
_LEAST_ROWS = 8
_ROW_GROWTH = 1.5
# An allowance for the margins of a filtered view, in columns.
_MARGIN_COLUMNS = 64
_FLOAT32_BYTES = 4
# For a plane: of its list of pixels and their shadows; and of the weights, the padded views and their spectra.
_PLANE_COPIES = 26
_SINOGRAM_COPIES = 14

_filtered = jax.jit(Feldkamp.filtered)
_back_projected = jax.jit(Feldkamp.back_projected, donate_argnums=1)  # adds to its total in place
_images = jax.jit(Field.images)


def reconstruct(scan: Scan, grid: Grid, window: str = "ramp") -> NumpyImage:
    """As `fbp`, reading a few views at a time and only the rows that the grid needs.

    The shadow is continued if preparation found the scan truncated and chose to pad it. A scan with vectors for each
    view is first resampled to the nearest circle, in memory.
    """
    scan = on_circle(scan)
    if grid.slices is not None:
        return _volume(scan, grid, window)
    if not _is_padded(scan):
        return np.asarray(fbp(scan.sinogram, scan.geometry, grid, window=window))
    image = fbp(continued(scan.sinogram, scan.geometry), _filtered_geometry(scan), grid, window=window)
    in_field = np.hypot(grid.x(), grid.y()) <= scan.geometry.field_radius
    return np.where(in_field, image, 0)


def working_bytes(scan: Scan, grid: Grid) -> int:
    """An upper estimate of what `reconstruct` holds at once. Its small factors allow for working copies."""
    geometry = _filtered_geometry(scan)
    pixels = grid.size**2
    if grid.slices is None:
        return fourier_bytes(geometry, grid) + _FLOAT32_BYTES * (_PLANE_COPIES * pixels + _SINOGRAM_COPIES * scan.rays)
    slices = grid.slices
    ladder = Ladder(geometry, grid, scan.geometry.field_radius)
    chunks = divide_up(slices - 1, BAND_SLICES) + 1  # the grid may begin within a band
    volume = (chunks + 3) * ladder.lanes * pixels + slices * pixels // 4

    table = VIEWS_AT_ONCE * ladder.lines * ladder.entries * (geometry.columns + _MARGIN_COLUMNS)
    shadows = 4 * VIEWS_AT_ONCE * pixels
    field = 16 * pixels
    ray_weights = 6 * geometry.views * geometry.columns
    tables = 2 * table + shadows + field + ray_weights

    rows = _block_rows(geometry, len(rows_needed(scan.geometry, grid)))
    sector_rays = most_sector_views(geometry) * rows * geometry.columns
    blocks = 6 * max(_rays_at_once(grid), sector_rays)
    return _FLOAT32_BYTES * (volume + tables + blocks)


def _is_padded(scan: Scan) -> bool:
    return bool(scan.steps.get("padded"))


def _filtered_geometry(scan: Scan) -> Geometry:
    """That of the views as they are filtered: wider than the scan's if they are padded."""
    return continued_geometry(scan.geometry) if _is_padded(scan) else scan.geometry


def _rays_at_once(grid: Grid) -> int:
    return max(_LEAST_RAYS_AT_ONCE, math.prod(grid.shape) // _VOXELS_FOR_EACH_RAY)


def _block_rows(geometry: Geometry, least_rows: int) -> int:
    growths = np.ceil(np.log(max(least_rows, _LEAST_ROWS) / _LEAST_ROWS) / np.log(_ROW_GROWTH))
    return min(geometry.rows, int(np.ceil(_LEAST_ROWS * _ROW_GROWTH**growths)))


def _volume(scan: Scan, grid: Grid, window: str) -> NumpyImage:
    """Read and filter each block of sectors once, and add it to every band of slices."""
    filter = ViewFilter(_filtered_geometry(scan), window, pixel_size=grid.pixel_size)
    plan = VolumePlan.of(filter, grid, scan.geometry.field_radius)
    inverse = jax.device_put(plan.inverse)
    lattices = jax.device_put([stage.lattice for stage in plan.stages])
    bands = [(band, lattice) for stage, lattice in zip(plan.stages, lattices, strict=True) for band in stage.bands]
    rows = np.array(rows_needed(scan.geometry, grid))
    first_row = int(rows[0])
    chunks = [jnp.zeros((len(inverse.field.x), inverse.ladder.lanes), jnp.float32) for _ in bands]

    for block, views, middles in _blocks(scan, plan.sectors, rows, _rays_at_once(grid)):
        jax.block_until_ready(chunks)  # so that reading runs only one block ahead
        filtered = _filtered(inverse, block, np.arange(views.size).reshape(views.shape), views, middles, first_row)
        chunks = [
            _back_projected(inverse, chunk, filtered, *band, first_row)
            for chunk, band in zip(chunks, bands, strict=True)
        ]
        jax.block_until_ready(filtered)  # since the block is about to be overwritten
    return _emptied_into_volume(chunks, [run for stage in plan.stages for run in stage.runs], inverse.field, grid)


def _blocks(
    scan: Scan, sectors: Sectors, rows: Indices, most_rays: int
) -> Iterator[tuple[Block, Indices, NumpyVector]]:
    """These rows of a few sectors' views, with their part of `sectors`. All are one array, to compile once."""
    geometry = _filtered_geometry(scan)
    block_rows = _block_rows(geometry, len(rows))
    most_sectors = max(1, most_rays // (sectors.views[0].size * block_rows * geometry.columns))
    count = divide_up(len(sectors.views), divide_up(len(sectors.views), most_sectors))
    block = np.zeros((count * sectors.views[0].size, block_rows, geometry.columns), np.float32)
    for first in range(0, len(sectors.views), count):
        spare = (0, max(0, first + count - len(sectors.views)))
        views = np.pad(sectors.views[first : first + count], [spare, (0, 0), (0, 0)], constant_values=-1)
        done = 0
        for _, measured in scan.frames.blocks(views[views >= 0], rows):
            place = block[done : done + len(measured), : len(rows)]
            place[...] = continued(measured, scan.geometry) if _is_padded(scan) else measured
            done += len(measured)
        block[done:] = 0
        yield block, views, np.pad(sectors.middles[first : first + count], spare)


def _emptied_into_volume(chunks: list[Chunk], runs: list[range], field: Field, grid: Grid) -> NumpyImage:
    """Each chunk is taken off the list once it is copied, so that the volume is never held twice."""
    volume = np.empty(grid.shape, np.float32)
    for run in runs:
        volume[run.start : run.stop] = np.asarray(_images(field, chunks.pop(0)))[: len(run)]
    return volume


# A scan with vectors for each view, resampled to the nearest circular scan so that FBP can give a first image.

# How far a ray may stray from the one that stands in for it before FBP is blurred, in cells at the rim of the field.
_HARMLESS_STRAY = 1.0
# The most of the circle's rows that a view's own detector may lack. It is chosen to pass a wobble and catch a helix.
_HARMLESS_UNSEEN = 0.2


def on_circle(scan: Scan) -> Scan:
    """The scan itself if it is circular, and else its views as the nearest circle's detector would have seen them.

    Each ray of the circle takes the value of the measured ray that crosses it in the upright plane through the z axis.
    Up to interpolation that is exact for a parallel beam in a plane. Otherwise the two rays part away from the axis.
    Beyond the detector its outermost cells repeat. The scan gets a warning if either matters.
    """
    geometry = scan.geometry
    if not isinstance(geometry, VectorGeometry):
        return scan
    circle = geometry.circular()
    measured = Poses(**vars(geometry)).mapped(np.asarray).in_space()
    ideal = poses_of(circle).in_space()
    at_axis = poses_of(circle.replace(detector_pitch=circle.axis_pitch, source_to_axis=None, source_to_detector=None))
    at_axis = at_axis.in_space()

    sinogram = np.empty((circle.views, circle.rows, circle.columns), np.float32)
    for view, frame in enumerate(scan.sinogram.reshape(scan.frames.shape)):
        points = _view(at_axis, view).cells(np.arange(circle.rows)[:, None], np.arange(circle.columns))
        rows, columns = _view(measured, view).shadows(points)
        sinogram[view] = ndimage.map_coordinates(frame, [rows[0], columns[0]], order=1, mode="nearest")

    stray = _largest_angle(measured, ideal, at_axis) * circle.field_radius / circle.axis_pitch
    outline_rows, _ = measured.shadows(at_axis.cells(*at_axis.outline()))
    unseen = 1 - geometry.rows / (np.ptp(outline_rows, axis=(1, 2)).mean() + 1)
    warning = None
    if stray > _HARMLESS_STRAY or unseen > _HARMLESS_UNSEEN:
        warning = (
            "The scan is far from a circle. The fit follows its rays as they are, but its start, the plain FBP and "
            "the metrics are rough."
        )
    return scan.changed(warning=warning, sinogram=sinogram, geometry=circle)


def _view(poses: Poses, index: int) -> Poses:
    return poses.mapped(lambda vectors: vectors[index : index + 1])


def _largest_angle(measured: Poses, ideal: Poses, at_axis: Poses) -> float:
    """The sine of the largest angle between the two scans' rays through the outline of the detector at the axis."""
    points = at_axis.cells(*at_axis.outline())
    own = measured.towards(points)
    other = ideal.towards(points)
    lengths = np.linalg.norm(own, axis=-1) * np.linalg.norm(other, axis=-1)
    return float(np.max(np.linalg.norm(np.cross(own, other), axis=-1) / lengths))
