"""The pixels of an image, or the cubic voxels of a volume."""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Bool, Float

from jbhc._core.geometry import field_columns
from jbhc._core.vectors import AnyGeometry, VectorGeometry
from jbhc._util.arrays import checked_run
from jbhc._util.errors import InputError
from jbhc._util.limits import MOST_SIDE

# The most that the field of view may reach towards the source, as a share of its distance. It is chosen: there a point
# is already magnified ten times as much as the rotation axis, and at 1 without limit.
NEAREST_TO_SOURCE = 0.9


@dataclass(frozen=True)
class Grid:
    """A square grid whose middle, (size - 1) / 2, lies on the rotation axis. `[0, 0]` is the top left.

    Attributes:
        size: Pixels a side.
        pixel_size: In mm.
        slices: The number of slices, top first; None for a plane.
        z_centre: The height in mm of the middle of the slices above the mid-plane.

    Raises:
        InputError: If the size is not a whole number of at least 2 or the slices one of at least 1, the grid is beyond
            the limit of 32,768 a side, the pixel size is not positive, or a length is not finite or is traced.

    Example:
        >>> from jbhc import Grid
        >>> grid = Grid(size=4, pixel_size=0.5, slices=6)
        >>> grid.x().tolist()
        [[-0.75, -0.25, 0.25, 0.75]]
        >>> top = grid.cut(slice(0, 2))
        >>> top.shape, top.z_centre
        ((2, 4, 4), 1.0)
    """

    size: int
    pixel_size: float
    slices: int | None = None
    z_centre: float = 0.0

    def __post_init__(self) -> None:
        _check_concrete(self.size, self.pixel_size, self.slices, self.z_centre)
        if not isinstance(self.size, int | np.integer) or self.size < 2:
            raise InputError(f"The image size is {self.size}; give a whole number of pixels, at least 2.")
        if self.slices is not None and (not isinstance(self.slices, int | np.integer) or self.slices < 1):
            raise InputError(f"slices is {self.slices}; give a whole number, at least 1, or None for a plane.")
        if max(self.size, self.slices or 1) > MOST_SIDE:
            raise InputError(f"An image of {self.shape} is beyond the limit of {MOST_SIDE} a side; use larger pixels.")
        if not 0 < self.pixel_size < np.inf:
            raise InputError(f"The pixel size is {self.pixel_size}; give a positive length in mm.")
        if not np.isfinite(self.z_centre):
            raise InputError(f"z_centre is {self.z_centre}; give a finite height in mm.")

    @property
    def shape(self) -> tuple[int, ...]:
        """The image's shape: (y, x) or (slice, y, x)."""
        return (self.size, self.size) if self.slices is None else (self.slices, self.size, self.size)

    @property
    def radius(self) -> float:
        """Of the inscribed circle, in mm."""
        return self.size * self.pixel_size / 2

    def cut(self, slices: slice) -> "Grid":
        """The grid of a run of slices.

        Args:
            slices: Counted from the top, with no step.

        Returns:
            A grid whose slices lie at the heights of those.

        Raises:
            InputError: If this grid is a plane, or `slices` is not a slice that picks a run within it.
        """
        if self.slices is None and isinstance(slices, slice):
            raise InputError("Slices were asked for, but the scan has one detector row and gives one plane.")
        run = checked_run(slices, self.slices or 0, name="slices", within="this volume's", example="slice(10, 20)")
        heights = self.z()[run.start : run.stop]
        return Grid(self.size, self.pixel_size, len(run), float(heights.mean()))

    def x(self) -> Float[np.ndarray, "1 x"]:
        """The centres of the columns of pixels, in mm to the right of the rotation axis."""
        return (np.arange(self.size)[None, :] - (self.size - 1) / 2) * self.pixel_size

    def y(self) -> Float[np.ndarray, "y 1"]:
        """The centres of the rows of pixels, in mm up the image from the rotation axis."""
        return -self.x().T

    def z(self) -> Float[np.ndarray, " slice"]:
        """The slices' heights in mm above the mid-plane, top first. A plane has one."""
        count = self.slices or 1
        return self.z_centre + ((count - 1) / 2 - np.arange(count)) * self.pixel_size

    def disc(self, radius: float = np.inf) -> Bool[np.ndarray, "y x"]:
        """The circular mask: pixels inside the inscribed circle and within `radius` mm of the rotation axis."""
        return np.hypot(self.x(), self.y()) <= min(radius, self.radius)


def _check_concrete(*values: object) -> None:
    if any(isinstance(value, jax.core.Tracer) for value in values):
        raise InputError(
            "A grid is a constant of the compiled program, so jit and grad cannot trace it. To differentiate with "
            "respect to scale or position, scale or move the geometry of a DirectRadon instead."
        )


def grid_for(geometry: AnyGeometry, size: int | Grid | None = None, pixel_size: float | None = None) -> Grid:
    """The grid that spans the field of view, with what is not given worked out from the rest."""
    _check_concrete(size, pixel_size)
    if isinstance(size, Grid):
        is_plane = size.slices is None
        if pixel_size is not None or is_plane != (geometry.rows == 1):
            raise InputError(
                "A Grid goes without pixel_size, and has slices exactly when the geometry has several rows."
            )
        return size

    if geometry.is_traced:
        if pixel_size is None or size is None or geometry.rows > 1:
            raise InputError("Under jit or grad the grid cannot be worked out from the geometry; give a Grid.")
        return Grid(size, float(pixel_size))

    if isinstance(geometry, VectorGeometry):
        geometry = geometry.circular()
    width = field_columns(geometry) * geometry.axis_pitch
    # A size or a pixel size that cannot be used is passed on, for `Grid` to refuse.
    if pixel_size is None:
        size = field_columns(geometry) if size is None else size
        pixel_size = width / max(size, 1)
    elif size is None:
        size = max(2, round(width / pixel_size)) if 0 < pixel_size < np.inf else 2
    plane = Grid(size, float(pixel_size))
    if min(plane.radius, geometry.field_radius) * geometry.convergence > NEAREST_TO_SOURCE:
        raise InputError("The field of view reaches the source; check the detector pitch and the source distances.")
    if geometry.rows == 1:
        return plane

    height = 2 * np.abs(geometry.row_positions()).max() + geometry.axis_pitch  # centred on the mid-plane
    return Grid(plane.size, plane.pixel_size, slices=max(1, round(height / pixel_size)))
