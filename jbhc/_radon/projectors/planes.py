"""`Radon`'s plans for planes: a parallel beam by the Fourier-slice theorem, and stacks and fans made from that.

Let F(u, v) be the Fourier transform of the image, and p(t) the view at angle a, where t is a ray's distance from the
centre of rotation. The theorem says that the view's transform P is a line through the image's:

    P(k) = F(k cos a, k sin a).

So a projection takes two steps, and for N^2 pixels and about N views costs N^2 log N rather than N^3:

1. Sample F along one line a view. The samples lie off the grid of an FFT, so a non-uniform FFT (`nufft.py`) finds them.
2. Turn each line back into a view with an inverse FFT.

An inverse FFT of M points gives a view that repeats every M columns. With the detector's pitch w, it needs the
frequencies k = h / (M w) for whole numbers h, the harmonics. With the centre of rotation at column c, column j is

    p_j = 1 / (M w) sum_h P(h / (M w)) exp(2 pi i h (j - c) / M).

The image is taken as band-limited: all that lies beyond the Nyquist frequency of the pixels or of the detector,
whichever is lower, is dropped. That is why sharp edges ring a little.

Gu and Dogandzic (2013) also build their Radon transform from a non-uniform FFT.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid
from jbhc._radon.nufft import OCTANTS, RadialNufft, even_fast_length, padded_size
from jbhc._radon.primitives import SparseMatrix, between_samples, cubic_weights, runs_at

# The gap between the detector and the nearest repeat of the shadow, in pixels or columns, whichever are wider. It is
# chosen: a wider gap lets in less of the repeat's ringing, and needs more harmonics.
_GAP = 4


class ParallelPlan(eqx.Module):
    """The projection of one plane, with all that depends on the geometry alone worked out in advance.

    Args:
        geometry: A parallel beam. Its rows are ignored.
        grid: The image's pixels.
        radius: In mm. No pixel that is not zero lies farther from the centre of rotation.
    """

    nufft: RadialNufft  # from an image to F at each view's harmonics
    scale_and_shift: Complex[Array, " harmonic"]
    period: int = eqx.field(static=True)  # M
    padded: int = eqx.field(static=True)  # the side of the non-uniform FFT's grid of frequencies
    columns: int = eqx.field(static=True)

    def __init__(self, geometry: Geometry, grid: Grid, radius: float) -> None:
        pixel_size = grid.pixel_size
        pitch = geometry.detector_pitch
        self.columns = geometry.columns
        self.period = _period(geometry, grid, radius)
        self.padded = padded_size(grid.size)

        # A view is real, so the harmonics below zero are not needed. The detector's Nyquist frequency is h = M / 2.
        resolved_share = min(1, pitch / pixel_size)
        harmonics = np.arange(int(np.ceil(self.period / 2 * resolved_share)))

        # k = h / (M w), counted in steps of the non-uniform FFT's grid, which are 1 / (padded x pixel_size).
        frequencies = harmonics * self.padded * pixel_size / (self.period * pitch)
        self.nufft = RadialNufft(grid.size, self.padded, geometry.angles_deg, frequencies)

        # What the FFTs leave out of p_j: the shift by c, 1 / w, and a pixel's area, which makes a sum an integral.
        shift = np.exp(-2j * np.pi * harmonics * geometry.axis_column / self.period)
        self.scale_and_shift = jax.device_put(shift * pixel_size**2 / pitch)

    def __call__(self, image: Float[Array, "y x"]) -> Float[Array, "view column"]:
        """The line integrals of an image in 1/mm."""
        lines = self.nufft(image)
        view_spectra = lines * self.scale_and_shift.astype(lines.dtype)
        periodic_views = jnp.fft.irfft(view_spectra, self.period)
        return periodic_views[:, : self.columns]


def _period(geometry: Geometry, grid: Grid, radius: float) -> int:
    """M, in columns: no less than the detector, and long enough to keep the repeats of the shadow off it."""
    pitch = geometry.detector_pitch
    gap = _GAP * max(grid.pixel_size, pitch)
    # The nearest repeat's shadow begins at M w - radius from the centre, and the detector ends at its field's radius.
    least_length = geometry.field_radius + radius + gap
    return even_fast_length(max(least_length / pitch, geometry.columns))


class StackPlan(eqx.Module):
    """A parallel beam through a volume: each slice is projected as a plane, and each row read between two slices."""

    plane: ParallelPlan
    row_depths: Float[np.ndarray, " row"]

    def __init__(self, geometry: Geometry, grid: Grid, radius: float) -> None:
        self.plane = ParallelPlan(geometry, grid, radius)
        self.row_depths = (grid.z()[0] - geometry.row_positions()) / grid.pixel_size

    def __call__(self, volume: Float[Array, "slice y x"]) -> Float[Array, "view row column"]:
        """The line integrals of a volume in 1/mm."""
        by_slice = jnp.moveaxis(jax.lax.map(self.plane, volume), 0, -1)
        views, columns, _ = by_slice.shape
        depths = jnp.broadcast_to(jnp.asarray(self.row_depths, volume.dtype), (views, columns, len(self.row_depths)))
        return between_samples(by_slice, depths).swapaxes(1, 2)


# Fan-beam projection: dense parallel views, rebinned by cubic interpolation.
#
# In the view at angle a, the ray at an angle g to the central ray is the parallel ray
#
#     at angle a - g    and offset D sin g,
#
# where D is the distance from the source to the centre of rotation. The offset depends on the column alone, so the
# interpolation separates: first across the parallel detector, for all angles at once, and then along the angles.

# The density of the parallel sinogram is chosen: a denser one is interpolated more accurately, and costs more.
_VIEWS_PER_SAMPLE = 1.5  # parallel views in 180 degrees, per resolved sample across the image
_LEAST_FOLDED_VIEWS = 8
_OFFSET_OVERSAMPLING = 2
_ROUNDING = 1e-6  # so that a whole number of views is not rounded up to the next
_TAPS = 4  # of a cubic


class FanPlan(eqx.Module):
    """The projection of one plane, with all that depends on the geometry alone worked out in advance.

    Args:
        geometry: A fan beam.
        grid: The image's pixels.
        radius: In mm. No pixel that is not zero lies farther from the centre of rotation.
    """

    parallel: ParallelPlan
    to_offsets: SparseMatrix  # from the parallel detector to each column's offset, and to minus that
    angle_starts: Int[Array, " ray"]  # in the flattened table of (column, angle)
    angle_weights: Float[Array, "ray tap"]
    columns: int = eqx.field(static=True)

    def __init__(self, geometry: Geometry, grid: Grid, radius: float) -> None:
        self.columns = geometry.columns
        dense = _dense_parallel_geometry(geometry, grid)
        self.parallel = ParallelPlan(dense, grid, radius)
        lines = geometry.lines()

        # The second half turn is the first seen from behind, so each column is read at both signs.
        offsets = np.outer(lines.offset, [1, -1]).ravel()
        across = _cubic(dense.axis_column + offsets / dense.detector_pitch)
        self.to_offsets = SparseMatrix(across.first[:, None] + np.arange(_TAPS), across.weights, dense.columns)

        # Each column then has a whole turn of angles, and a few more that wrap round.
        turn = 2 * dense.views
        along = _cubic(lines.angle.ravel() / np.pi * dense.views)
        ray_columns = np.tile(np.arange(geometry.columns, dtype=np.int32), geometry.views)
        starts = ray_columns * (turn + _TAPS - 1) + along.first % turn
        self.angle_starts = jax.device_put(starts)
        self.angle_weights = jax.device_put(along.weights)

    def __call__(self, image: Float[Array, "y x"]) -> Float[Array, "view column"]:
        """The line integrals of an image in 1/mm."""
        parallel_views = self.parallel(image)
        turns = self.to_offsets(parallel_views.T).reshape(self.columns, -1)
        wrapped = jnp.hstack([turns, turns[:, : _TAPS - 1]]).ravel()
        neighbours = runs_at(wrapped, self.angle_starts, _TAPS)
        rays = (neighbours * self.angle_weights.astype(image.dtype)).sum(1)
        return rays.reshape(-1, self.columns)


def _dense_parallel_geometry(geometry: Geometry, grid: Grid) -> Geometry:
    """Half a turn of even views, which share their work in fours, on a detector that spans the fan's field of view."""
    resolution = max(grid.pixel_size, geometry.axis_pitch)
    folded_views = int(np.ceil(_VIEWS_PER_SAMPLE * grid.radius / resolution / 2 - _ROUNDING))
    views = OCTANTS * max(_LEAST_FOLDED_VIEWS, folded_views)
    pitch = resolution / _OFFSET_OVERSAMPLING
    columns_a_side = int(np.ceil(geometry.field_radius / pitch)) + _TAPS // 2
    return Geometry(np.arange(views) * 180 / views, 2 * columns_a_side + 1, pitch)


class _Cubic(NamedTuple):
    first: Int[np.ndarray, " n"]  # of the four samples around each position
    weights: Float[np.ndarray, "n tap"]


def _cubic(positions: Float[np.ndarray, " n"]) -> _Cubic:
    """Catmull-Rom interpolation between samples at the whole numbers."""
    below = np.floor(positions)
    return _Cubic(below.astype(np.int32) - 1, np.stack(cubic_weights(positions - below), axis=-1))
