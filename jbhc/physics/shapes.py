"""Shapes that know their own chords, so that a simulated scan owes nothing to the projector under test.

A ray is one of `Geometry.lines()`. At a distance s along its shadow in the xy-plane it is at

    (offset cos(angle) - s sin(angle),  offset sin(angle) + s cos(angle),  height + s slope),

so its own length is sqrt(1 + slope^2) times its shadow's. Any number of a shape may be traced, and its chords are then
JAX arrays. Their derivative is that of these very rays, so it is large for one that grazes a curved edge.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import jax
import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jbhc._core.grid import Grid
from jbhc._core.vectors import AnyGeometry, VectorGeometry, require_circular
from jbhc._radon.projectors.direct import DirectRadon
from jbhc._util.arrays import NumpyImage, NumpyRays
from jbhc._util.errors import InputError
from jbhc._util.tracing import is_traced, numpy_for


class Shape(Protocol):
    """What a `Phantom` needs of a shape."""

    def chords(self, geometry: AnyGeometry) -> NumpyRays:
        """Each ray's length inside, in mm; broadcasts to (view, row, column)."""

    def inside(self, x: NumpyImage, y: NumpyImage, z: float) -> NumpyImage:
        """How much of the shape is at each point, from 0 to 1. The coordinates are in mm, and x and y broadcast."""


@dataclass(frozen=True)
class Ellipsoid:
    """An ellipsoid or, without `c`, an endless elliptic cylinder: an ellipse in every plane.

    Attributes:
        x: Of the centre, in mm.
        y: Of the centre, in mm.
        a: The first half-axis in the xy-plane, in mm.
        b: The second; `a` by default.
        angle_deg: How far `a` is turned from the x axis towards the y axis.
        z: Of the centre, in mm.
        c: The half-axis along z, in mm.
    """

    x: float
    y: float
    a: float
    b: float | None = None
    angle_deg: float = 0.0
    z: float = 0.0
    c: float = np.inf

    @property
    def _second_half_axis(self) -> float:
        return self.b if self.b is not None and is_traced(self.b) else self.b or self.a

    def chords(self, geometry: AnyGeometry) -> NumpyRays:
        """Each ray's exact length inside, in mm; broadcasts to (view, row, column).

        In units of the half-axes the surface is |point(s)|^2 = 1, which is A s^2 + 2 B s + C = 0. Its two roots lie
        2 sqrt(B^2 - A C) / A apart.
        """
        lines = geometry.lines()
        a = self.a
        b = self._second_half_axis
        xp = numpy_for(vars(self))

        # s is counted from where the ray's shadow comes nearest to the centre. There it passes beside and above it.
        cos_angle = np.cos(lines.angle)
        sin_angle = np.sin(lines.angle)
        beside = lines.offset - self.x * cos_angle - self.y * sin_angle
        distance_to_nearest = self.y * cos_angle - self.x * sin_angle
        above = (lines.height + distance_to_nearest * lines.slope - self.z) / self.c

        angle_from_a = lines.angle - xp.radians(self.angle_deg)
        cos = xp.cos(angle_from_a)
        sin = xp.sin(angle_from_a)
        quadratic = (sin / a) ** 2 + (cos / b) ** 2 + (lines.slope / self.c) ** 2
        linear = beside * sin * cos * (1 / b**2 - 1 / a**2) + above * lines.slope / self.c
        constant = beside**2 * ((cos / a) ** 2 + (sin / b) ** 2) + above**2 - 1

        discriminant = linear**2 - quadratic * constant
        hits = discriminant > 0  # a ray that misses has no roots
        return 2 * hits * xp.sqrt(xp.where(hits, discriminant, 1) * (1 + lines.slope**2)) / quadratic

    def inside(self, x: NumpyImage, y: NumpyImage, z: float) -> NumpyImage:
        """Whether each point, in mm, lies inside."""
        from_centre = x - self.x + 1j * (y - self.y)
        along_axes = from_centre * np.exp(-1j * np.radians(self.angle_deg))
        b = self._second_half_axis
        squared_radius = (along_axes.real / self.a) ** 2 + (along_axes.imag / b) ** 2
        return squared_radius <= 1 - ((z - self.z) / self.c) ** 2


@dataclass(frozen=True, eq=False)
class Polygon:
    """A polygon that does not cross itself, endless along z.

    Attributes:
        corners: (x, y) in mm, in order either way round, shape (corner, 2).
    """

    corners: Float[np.ndarray, "corner 2"]

    def chords(self, geometry: AnyGeometry) -> NumpyRays:
        """Each ray's exact length inside, in mm; broadcasts to (view, row, column).

        The edges by which a ray leaves cross it in one direction, and those by which it enters in the other. So
        the length is the sum of s at the crossings, each signed by its edge's direction.
        """
        lines = geometry.lines()
        xp = numpy_for(self.corners)
        cos, sin = np.cos(lines.angle), np.sin(lines.angle)
        corners = xp.asarray(self.corners, float)

        def crossing(edge: Any) -> Any:
            """Its s, signed by the edge's direction; 0 for a ray that misses the edge."""
            start, end = (x * cos + y * sin - lines.offset for x, y in edge)  # beside the ray
            first_s, last_s = (y * cos - x * sin for x, y in edge)
            crossed = (start > 0) != (end > 0)
            return crossed * (first_s * end - last_s * start) / xp.where(crossed, xp.abs(end - start), 1)

        edges = xp.stack([xp.roll(corners, 1, 0), corners], 1)
        signed_length = jax.lax.map(crossing, edges).sum(0) if is_traced(edges) else sum(map(crossing, edges))
        return xp.abs(signed_length) * np.sqrt(1 + lines.slope**2)

    def inside(self, x: NumpyImage, y: NumpyImage, z: float) -> NumpyImage:
        """Whether each point, in mm, lies inside."""
        from matplotlib.path import Path

        points = np.stack(np.broadcast_arrays(x, y), axis=-1)
        contained = Path(self.corners).contains_points(points.reshape(-1, 2))
        return contained.reshape(points.shape[:-1])


@dataclass(frozen=True, eq=False)
class Picture:
    """A square picture of relative density, with its middle on the centre of rotation and endless along z.

    Attributes:
        values: 0 for air and 1 for the full material, shape (y, x) with row 0 at the top.
        pixel_size: In mm.

    Raises:
        InputError: The values are not a square of two dimensions.
    """

    values: Float[np.ndarray, "y x"]
    pixel_size: float

    def __post_init__(self) -> None:
        shape = np.shape(self.values)
        if len(shape) != 2 or shape[0] != shape[1]:
            raise InputError(f"The picture has shape {shape}; give a square one of grey values.")

    def chords(self, geometry: AnyGeometry) -> NumpyRays:
        """Each ray's line integral of the values, in mm. These are not exact: they come from `DirectRadon`."""
        xp = numpy_for(self.values)
        grid = Grid(len(self.values), self.pixel_size)
        if isinstance(geometry, VectorGeometry) and geometry.rows == 1:
            return xp.asarray(DirectRadon(geometry, grid)(self.values))[:, None]
        circle = require_circular(geometry, "A Picture under several rows", "project a volume with DirectRadon")
        radon = DirectRadon(circle.replace(rows=1, mid_row=0), grid)
        in_plane = xp.asarray(radon(self.values))
        return in_plane[:, None] * np.sqrt(1 + geometry.lines().slope ** 2)

    def inside(self, x: NumpyImage, y: NumpyImage, z: float) -> NumpyImage:
        """The value of the pixel at each point, in mm, and 0 beyond the picture."""
        middle = (len(self.values) - 1) / 2
        rows_and_columns = np.array(np.broadcast_arrays(-y, x)) / self.pixel_size + middle
        return ndimage.map_coordinates(np.asarray(self.values, float), rows_and_columns, order=0, mode="grid-constant")
