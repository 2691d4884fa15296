"""The pixels of an image, or the cubic voxels of a volume."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jbhc._core.geometry import Geometry
from jbhc._util.errors import InputError
from jbhc._util.limits import MOST_SIDE


@dataclass(frozen=True)
class Grid:
    """A square grid whose middle, (size - 1) / 2, lies on the rotation axis. `[0, 0]` is the top left.

    Attributes:
        size: Pixels a side.
        pixel_size: In mm.
        slices: The number of slices, top first; None for a plane.
        z_centre: The height in mm of the middle of the slices above the mid-plane.
    """

    size: int
    pixel_size: float
    slices: int | None = None
    z_centre: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.size, int | np.integer) or self.size < 2:
            raise InputError(f"The image size is {self.size}; give a whole number of pixels, at least 2.")
        if max(self.size, self.slices or 1) > MOST_SIDE:
            raise InputError(f"An image of {self.shape} is beyond the limit of {MOST_SIDE} a side; use larger pixels.")
        if not 0 < self.pixel_size < np.inf:
            raise InputError(f"The pixel size is {self.pixel_size}; give a positive length in mm.")

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size, self.size) if self.slices is None else (self.slices, self.size, self.size)

    @property
    def radius(self) -> float:
        """Of the inscribed circle, in mm."""
        return self.size * self.pixel_size / 2

    def cut(self, slices: slice) -> "Grid":
        """The grid of a run of slices."""
        if not isinstance(slices, slice):
            raise InputError(f"The slices are {slices}; give a slice, as in slice(10, 20).")
        if self.slices is None:
            raise InputError("Slices were asked for, but the scan has one detector row and gives one plane.")
        inside = all(end is None or -self.slices <= end <= self.slices for end in (slices.start, slices.stop))
        if slices.step not in (None, 1) or not inside or not self.z()[slices].size:
            raise InputError(
                f"The slices {slices.start}:{slices.stop} are not a run within this volume's 0:{self.slices}."
            )
        return Grid(self.size, self.pixel_size, len(self.z()[slices]), float(self.z()[slices].mean()))

    def x(self) -> Float[np.ndarray, "1 x"]:
        return (np.arange(self.size)[None, :] - (self.size - 1) / 2) * self.pixel_size

    def y(self) -> Float[np.ndarray, "y 1"]:
        return -self.x().T

    def z(self) -> Float[np.ndarray, " slice"]:
        count = self.slices or 1
        return self.z_centre + ((count - 1) / 2 - np.arange(count)) * self.pixel_size

    def disc(self, radius: float = np.inf) -> Bool[np.ndarray, "y x"]:
        """The circular mask: pixels inside the inscribed circle and within `radius` mm of the axis."""
        return np.hypot(self.x(), self.y()) <= min(radius, self.radius)


def grid_for(geometry: Geometry, size: int | Grid | None = None, pixel_size: float | None = None) -> Grid:
    """The grid that spans the detector at the axis, with what is not given worked out from the rest."""
    if isinstance(size, Grid):
        if pixel_size is not None or (size.slices is None) != (geometry.rows == 1):
            raise InputError(
                "A Grid goes without pixel_size, and has slices exactly when the geometry has several rows."
            )
        return size
    if geometry.is_traced and (pixel_size is None or size is None or geometry.rows > 1):
        raise InputError("Under jit or grad the grid cannot be worked out from the geometry; give a Grid.")
    width = geometry.columns * geometry.axis_pitch
    if pixel_size is None:
        size = geometry.columns if size is None else size
        pixel_size = width / max(size, 1)
    elif size is None:
        size = max(2, round(width / pixel_size)) if 0 < pixel_size < np.inf else 2
    plane = Grid(size, float(pixel_size))
    if not geometry.is_traced and min(plane.radius, geometry.field_radius) * geometry.convergence > 0.9:
        raise InputError("The field of view reaches the source; check the detector pitch and the source distances.")
    if geometry.rows == 1:
        return plane
    height = 2 * np.abs(geometry.row_positions()).max() + geometry.axis_pitch
    return Grid(plane.size, plane.pixel_size, max(1, round(height / pixel_size)))
