"""Shapes that know their own chords, so that a simulated scan owes nothing to the projector under test."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid
from jbhc._radon.direct import DirectRadon
from jbhc._util.arrays import HostImage, HostRays
from jbhc._util.errors import InputError


class Shape(Protocol):
    def chords(self, geometry: Geometry) -> HostRays:
        """Each ray's length inside, in mm; broadcasts to (view, row, column)."""

    def inside(self, x: HostImage, y: HostImage, z: float) -> HostImage:
        """How much of the shape is at each point, from 0 to 1."""


@dataclass(frozen=True)
class Ellipsoid:
    """Half-axes a, b and c in mm around (x, y, z), with a turned `angle_deg` from the x axis.

    `b` defaults to `a`. Without `c` it is an endless elliptic cylinder: an ellipse in every plane.
    """

    x: float
    y: float
    a: float
    b: float | None = None
    angle_deg: float = 0.0
    z: float = 0.0
    c: float = np.inf

    def chords(self, geometry: Geometry) -> HostRays:
        lines, b = geometry.lines(), self.b or self.a
        cos, sin = np.cos(lines.angle), np.sin(lines.angle)
        miss = lines.offset - self.x * cos - self.y * sin
        rise = (lines.height + (self.y * cos - self.x * sin) * lines.slope - self.z) / self.c
        turned = lines.angle - np.radians(self.angle_deg)
        cos, sin = np.cos(turned), np.sin(turned)
        # |point(s)|^2 = 1 in the shape's own units is square s^2 + 2 linear s + constant = 0.
        square = (sin / self.a) ** 2 + (cos / b) ** 2 + (lines.slope / self.c) ** 2
        linear = miss * sin * cos * (1 / b**2 - 1 / self.a**2) + rise * lines.slope / self.c
        constant = miss**2 * ((cos / self.a) ** 2 + (sin / b) ** 2) + rise**2 - 1
        return 2 * np.sqrt(np.maximum(linear**2 - square * constant, 0) * (1 + lines.slope**2)) / square

    def inside(self, x: HostImage, y: HostImage, z: float) -> HostImage:
        own = (x - self.x + 1j * (y - self.y)) * np.exp(-1j * np.radians(self.angle_deg))
        return (own.real / self.a) ** 2 + (own.imag / (self.b or self.a)) ** 2 <= 1 - ((z - self.z) / self.c) ** 2


@dataclass(frozen=True, eq=False)
class Polygon:
    """A polygon that does not cross itself, endless along z. `corners` are (x, y) in mm."""

    corners: Float[np.ndarray, "corner 2"]

    def chords(self, geometry: Geometry) -> HostRays:
        lines = geometry.lines()
        turn = np.exp(-1j * lines.angle)
        points = np.asarray(self.corners) @ [1, 1j]
        # In a ray's own frame the real part is the distance beside it and the imaginary part along it.
        previous, length = points[-1] * turn - lines.offset, np.zeros(turn.shape)
        for point in points:
            corner = point * turn - lines.offset
            cut = (corner.real > 0) != (previous.real > 0)
            start, edge = previous[cut], corner[cut] - previous[cut]
            length[cut] += np.sign(edge.real) * (start.imag - start.real * edge.imag / edge.real)
            previous = corner
        return np.abs(length) * np.sqrt(1 + lines.slope**2)

    def inside(self, x: HostImage, y: HostImage, z: float) -> HostImage:
        from matplotlib.path import Path

        points = np.stack(np.broadcast_arrays(x, y), axis=-1)
        return Path(self.corners).contains_points(points.reshape(-1, 2)).reshape(points.shape[:-1])


@dataclass(frozen=True, eq=False)
class Picture:
    """A square picture of relative density, centred on the axis and endless along z.

    Its chords are not exact: they come from `DirectRadon`.
    """

    values: Float[np.ndarray, "y x"]
    pixel_size: float

    def __post_init__(self) -> None:
        shape = np.shape(self.values)
        if len(shape) != 2 or shape[0] != shape[1]:
            raise InputError(f"The picture has shape {shape}; give a square one of grey values.")

    def chords(self, geometry: Geometry) -> HostRays:
        radon = DirectRadon(geometry.replace(rows=1, mid_row=0), Grid(len(self.values), self.pixel_size))
        return np.asarray(radon(self.values))[:, None] * np.sqrt(1 + geometry.lines().slope ** 2)

    def inside(self, x: HostImage, y: HostImage, z: float) -> HostImage:
        where = np.array(np.broadcast_arrays(-y, x)) / self.pixel_size + (len(self.values) - 1) / 2
        return ndimage.map_coordinates(np.asarray(self.values, float), where, order=0, mode="grid-constant")
