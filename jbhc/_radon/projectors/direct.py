"""Joseph's method: where rays cross an image, which the cone beam's plan uses too, and `DirectRadon`.

A steep ray, one that runs nearer to y than to x, crosses every row once; any other crosses every column once. Each
such crossing is a "step". With f_k the image, interpolated linearly within the row or column of step k, and l the
ray's length from one step to the next, its line integral is

    p = l sum_k f_k.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jbhc._core.geometry import Geometry
from jbhc._core.grid import NEAREST_TO_SOURCE, Grid, grid_for
from jbhc._core.vectors import AnyGeometry, require_circular
from jbhc._radon.operator import Operator
from jbhc._radon.primitives import computed_once, sum_in_turn
from jbhc._util.arrays import Image, Scalar, ScalarLike, Sinogram
from jbhc._util.errors import InputError


class Crossings(NamedTuple):
    """Each ray's way through the xy-plane, in pixels. Steps k are counted from the image's middle.

    In a circular scan all rows share it. With vectors for each view, the axis of length 1 has an entry for each row.

    Attributes:
        steep: Whether the ray steps through the image's rows, and not its columns.
        start, drift: At step k the ray is at pixel `start + k * drift` of that row or column.
        along_start, along_drift: It is then `along_start + k * along_drift` from where it passes the rotation axis.
    """

    steep: Bool[Array, "view 1 column"]
    start: Float[Array, "view 1 column"]
    drift: Float[Array, "view 1 column"]
    along_start: Float[Array, "view 1 column"]
    along_drift: Float[Array, "view 1 column"]

    def across(self, k: ScalarLike, size: int) -> Float[Array, "view 1 column"]:
        """The position at step k in that step's entry of `rows_beside_columns`; on a zero if outside the image."""
        pixel = jnp.clip(self.start + k * self.drift, -1, size)
        row_start = 1
        column_start = size + 3
        return pixel + jnp.where(self.steep, row_start, column_start)

    def along(self, k: ScalarLike) -> Float[Array, "view 1 column"]:
        """The signed distance at step k from where the ray passes the rotation axis."""
        return self.along_start + k * self.along_drift


def crossings(
    geometry: AnyGeometry, grid: Grid, dtype: DTypeLike, steep: Bool[ArrayLike, "view 1 column"] | None = None
) -> Crossings:
    """Solve x cos + y sin = offset for x along each row if the ray is steep, and else for y along each column.

    `steep` says which rays to take as such. By default it is those that are.
    """
    lines = geometry.lines()
    angle = jnp.asarray(lines.angle, dtype)
    offset = jnp.asarray(lines.offset / grid.pixel_size, dtype)
    cos = jnp.cos(angle)
    sin = jnp.sin(angle)
    steep = jnp.abs(cos) >= jnp.abs(sin) if steep is None else jnp.asarray(steep)

    # The greater and the lesser of the two, with the signs that come of counting rows downwards.
    major = jnp.where(steep, cos, -sin)
    minor = jnp.where(steep, sin, -cos)
    along_drift = jnp.where(steep, -1, 1) / major
    return Crossings(
        steep=steep,
        start=(grid.size - 1) / 2 + offset / major,
        drift=minor / major,
        along_start=along_drift * offset * minor,
        along_drift=along_drift,
    )


def rows_beside_columns(image: Float[Array, "y x *slice"]) -> Float[Array, "step both *slice"]:
    """What rays of both kinds read at each step k: a zero, row k, two zeros, column k and a zero."""
    border = [(0, 0), (1, 1)] + [(0, 0)] * (image.ndim - 2)
    rows = jnp.pad(image, border)
    columns = jnp.pad(image.swapaxes(0, 1), border)
    return jnp.concatenate([rows, columns], axis=1)


# The plain ray-driven operator (Joseph's method).


class MatrixColumn(NamedTuple):
    """The rays that one pixel adds to."""

    rays: Int[Array, " ray"]  # indices into the flattened sinogram
    lengths: Float[Array, " ray"]  # in mm; zero for a ray that misses the pixel


class DirectRadon(Operator):
    """Line integrals by linear interpolation where each ray crosses a row or a column of pixels (Joseph's method).

        p = l sum_k f_k,

    where f_k is the image at the k-th crossing and l the ray's length between two. It is much slower than `Radon`, and
    is used in the same way. It never rings, and it can be differentiated with respect to its geometry.

    Args:
        geometry: A `Geometry` or a `VectorGeometry`. It may be traced.
        size: Pixels a side, or a whole `Grid`. By default one for each detector column.
        pixel_size: In mm. By default the grid spans the detector.
        mask: Ignore pixels outside the inscribed circle.

    Raises:
        InputError: If the grid cannot be used, or if the geometry is traced and the grid is not given in full.

    Example:
        >>> import numpy as np
        >>> from jbhc import DirectRadon, Geometry
        >>> radon = DirectRadon(Geometry([0.0], columns=2, detector_pitch=0.5))
        >>> radon(np.array([[1, 2], [3, 4]])).tolist()  # each column's sum, times 0.5 mm
        [[2.0, 3.0]]
    """

    geometry: AnyGeometry
    grid: Grid = eqx.field(static=True)
    mask: bool = eqx.field(static=True)

    def __init__(
        self,
        geometry: AnyGeometry,
        size: int | Grid | None = None,
        pixel_size: float | None = None,
        *,
        mask: bool = False,
    ) -> None:
        self.geometry = geometry
        self.grid = grid_for(geometry, size, pixel_size)
        self.mask = mask

    def project(self, image: Image) -> Sinogram:
        grid = self.grid
        lines = self.geometry.lines()
        rays = crossings(self.geometry, grid, image.dtype)
        slope = jnp.asarray(lines.slope, image.dtype)
        # In slices below the top one, where the ray passes the rotation axis.
        depth = jnp.asarray((float(grid.z()[0]) - lines.height) / grid.pixel_size, image.dtype)

        @jax.checkpoint
        def at_step(k: Scalar, pixels: Float[Array, "both *slice"]) -> Float[Array, "view row column"]:
            coordinates = [computed_once(rays.across(k, grid.size))]
            if grid.slices is not None:
                coordinates = jnp.broadcast_arrays(*coordinates, computed_once(depth - rays.along(k) * slope))
            return map_coordinates(pixels, coordinates, order=1)

        slices_last = image if grid.slices is None else jnp.moveaxis(image, 0, -1)
        pixels_by_step = rows_beside_columns(slices_last)
        step_lengths = jnp.abs(rays.along_drift) * jnp.sqrt(1 + slope**2) * grid.pixel_size
        steps = jnp.arange(grid.size, dtype=image.dtype) - (grid.size - 1) / 2
        total = sum_in_turn(at_step, jnp.zeros_like(step_lengths), steps, pixels_by_step)
        return (total * step_lengths).reshape(self.geometry.shape)

    def _circle(self) -> Geometry:
        return require_circular(self.geometry, "Coordinate descent", 'use solver="fast"')

    def reach(self) -> int:
        """The most detector columns that one pixel's shadow can touch.

        Raises:
            InputError: If the image is a volume, or the geometry is not circular.
        """
        geometry = self._circle()
        if self.grid.slices is not None:
            raise InputError("Single columns of the system matrix are offered for planes only, not for volumes.")
        # The widest shadow is that of a corner, when it has come this share of the way to the source.
        nearness = min(NEAREST_TO_SOURCE, np.sqrt(2) * self.grid.radius * geometry.convergence)
        width_at_axis = 2 * self.grid.pixel_size / geometry.axis_pitch  # interpolation reaches a pixel each way
        return int(width_at_axis / (1 - nearness) ** 2) + 2

    def columns(self, reach: int) -> Callable[[Scalar, Scalar], MatrixColumn]:
        """Single columns of the system matrix of a plane, for coordinate descent.

        Args:
            reach: As from `reach`, which must be called outside `jit`.

        Returns:
            A function from a pixel's indices (y, x) to its column: indices into the flattened sinogram, and the
            lengths in mm that go with them. Each has views x `reach` entries.
        """
        grid = self.grid
        geometry = self._circle()
        all_rays = crossings(geometry, grid, jnp.result_type(float))
        middle = (grid.size - 1) / 2
        angles = jnp.radians(geometry.angles_deg)[:, None]
        cos = jnp.cos(angles)
        sin = jnp.sin(angles)
        view_starts = jnp.arange(geometry.views)[:, None] * geometry.columns

        def detector_columns(y: Scalar, x: Scalar) -> Int[Array, "view reach"]:
            """Those around the shadow of the pixel's centre. Some may lie off the detector."""
            right = (x - middle) * grid.pixel_size
            up = (middle - y) * grid.pixel_size
            shadow = (right * cos + up * sin) / (1 + (up * cos - right * sin) * geometry.convergence)
            first = jnp.ceil(shadow / geometry.axis_pitch + geometry.axis_column - reach / 2).astype(int)
            return first + jnp.arange(reach)

        def matrix_column(y: Scalar, x: Scalar) -> MatrixColumn:
            near = detector_columns(y, x)
            indices = (view_starts + jnp.clip(near, 0, geometry.columns - 1)).ravel()
            rays = Crossings(*(field.ravel()[indices] for field in all_rays))

            step = jnp.where(rays.steep, y, x) - middle
            miss = rays.start + step * rays.drift - jnp.where(rays.steep, x, y)  # in pixels, from the pixel's centre
            on_detector = ((near >= 0) & (near < geometry.columns)).ravel()
            weights = on_detector * jnp.maximum(1 - jnp.abs(miss), 0)
            return MatrixColumn(indices, weights * jnp.abs(rays.along_drift) * grid.pixel_size)

        return matrix_column
