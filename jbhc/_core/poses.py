"""The arithmetic of a source and a detector for each view, on plain arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jbhc._core.geometry import Geometry
from jbhc._util.errors import InputError

ByView: TypeAlias = Float[np.ndarray, "view component"] | Float[Array, "view component"]
Points: TypeAlias = Float[np.ndarray, "view *point component"]

# In mm: how far from z = 0 the vectors of a single row may reach. It is chosen to allow for rounding and no more.
_FLATNESS = 1e-9
_VECTORS = ("detector", "column_step", "source", "direction", "row_step")


class Poses(NamedTuple):
    """The arguments of a `VectorGeometry`, unchecked. Each vector is `ByView` or None."""

    detector: Any
    column_step: Any
    columns: int
    source: Any = None
    direction: Any = None
    row_step: Any = None
    rows: int = 1

    def vectors(self) -> dict[str, Any]:
        """Those that are there, by name."""
        return {name: getattr(self, name) for name in _VECTORS if getattr(self, name) is not None}

    def mapped(self, change: Callable[[Any], Any]) -> "Poses":
        """With the same change made to every vector."""
        return self._replace(**{name: change(vectors) for name, vectors in self.vectors().items()})

    def turned(self, angles: Float[np.ndarray, " view"]) -> "Poses":
        """Each view turned about z by its own angle, in radians from x towards y. A single view is repeated."""

        def turn(vectors: Any) -> Any:
            xp: Any = np if isinstance(angles, np.ndarray) and isinstance(vectors, np.ndarray) else jnp
            x, y, *z = xp.moveaxis(vectors, -1, 0)
            cos = xp.cos(angles)
            sin = xp.sin(angles)
            return xp.stack(xp.broadcast_arrays(x * cos - y * sin, x * sin + y * cos, *z), axis=-1)

        return self.mapped(turn)

    def in_space(self) -> "Poses":
        """With three components. A plane's single row is given square cells, and lies at z = 0."""
        if self.detector.shape[-1] == 3:
            return self
        pitch = np.linalg.norm(self.column_step, axis=-1)
        return self.mapped(lambda vectors: np.pad(vectors, [(0, 0), (0, 1)]))._replace(
            row_step=np.outer(pitch, [0, 0, -1])
        )

    def flattened(self) -> "Poses":
        """With two components and no `row_step` if there is one row, which must lie in the plane z = 0."""
        if self.rows > 1:
            return self
        row = self._replace(row_step=None)
        heights = [vectors[..., 2:] for vectors in row.vectors().values() if isinstance(vectors, np.ndarray)]
        if any((np.abs(z) > _FLATNESS).any() for z in heights):
            raise InputError("A detector of one row images the plane z = 0, but these rays leave that plane.")
        return row.mapped(lambda vectors: vectors[..., :2])

    def outline(self) -> tuple[Float[np.ndarray, "2 1"], Float[np.ndarray, " 3"]]:
        """The rows and columns of the detector's corners, and of the middles of its top and bottom."""
        return np.array([[0], [self.rows - 1]]), np.linspace(0, self.columns - 1, 3)

    def cells(self, rows: Float[np.ndarray, "row 1"], columns: Float[np.ndarray, " column"]) -> Points:
        """Where these cells of the detector are, of shape (view, row, column, component)."""
        across = (columns - (self.columns - 1) / 2)[..., None]
        cells = self.detector[:, None, None] + across * self.column_step[:, None, None]
        if self.row_step is None:
            return cells
        down = (rows - (self.rows - 1) / 2)[..., None]
        return cells + down * self.row_step[:, None, None]

    def towards(self, points: Points) -> Points:
        """The direction of the ray through each point, of any length. It broadcasts to the points' shape."""
        if self.source is None:
            return spread_over(self.direction, points)
        return points - spread_over(self.source, points)

    def shadows(self, points: Points) -> tuple[Float[np.ndarray, "view *point"], Float[np.ndarray, "view *point"]]:
        """The row and the column on which each point falls, by Cramer's rule. It needs three components."""
        rays = self.towards(points)
        across = spread_over(self.column_step, points)
        down = spread_over(self.row_step, points)
        from_middle = points - spread_over(self.detector, points)
        determinant = _volume(across, down, rays)
        row = _volume(across, from_middle, rays) / determinant
        column = _volume(from_middle, down, rays) / determinant
        return row + (self.rows - 1) / 2, column + (self.columns - 1) / 2


def spread_over(vectors: Any, points: Points) -> Points:
    """One vector a view, with axes added so that it broadcasts to the points."""
    return vectors.reshape(len(vectors), *[1] * (points.ndim - 2), -1)


def _volume(a: Points, b: Points, c: Points) -> Float[np.ndarray, "view *point"]:
    """(a x b) . c"""
    return np.sum(np.cross(a, b) * c, axis=-1)


def poses_of(geometry: Geometry) -> Poses:
    """Those of a circular scan: the view at angle 0, turned. A parallel beam's detector passes through the axis."""
    xp: Any = jnp if geometry.is_traced else np
    pitch = geometry.detector_pitch
    right = ((geometry.columns - 1) / 2 - geometry.axis_column) * pitch
    up = (geometry.mid_row - (geometry.rows - 1) / 2) * pitch
    if geometry.source_to_axis is None or geometry.source_to_detector is None:
        beam = {"direction": xp.array([0.0, 1.0, 0.0])}
        behind_axis = 0.0
    else:
        beam = {"source": xp.array([0, -geometry.source_to_axis, 0])}
        behind_axis = geometry.source_to_detector - geometry.source_to_axis
    first_view = Poses(
        detector=xp.array([right, behind_axis, up]),
        column_step=xp.array([pitch, 0, 0]),
        row_step=xp.array([0, 0, -pitch]),
        columns=geometry.columns,
        rows=geometry.rows,
        **beam,
    )
    return first_view.flattened().turned(xp.radians(geometry.angles_deg))


# The circular scan about z that is nearest to any other.


def view_angles(poses: Poses) -> Float[np.ndarray, " view"]:
    """In radians, with no jump of a turn: from where the source stands, or else from the rays' direction.

    A parallel ray is the same line either way along it. The way is taken for which columns run as in a `Geometry`.
    """
    if poses.source is not None:
        forward = -poses.source
    else:
        handedness = poses.column_step[:, 0] * poses.direction[:, 1] - poses.column_step[:, 1] * poses.direction[:, 0]
        forward = poses.direction * np.where(handedness < 0, -1, 1)[:, None]
    return np.unwrap(np.arctan2(-forward[:, 0], forward[:, 1]))


def nearest_circle(poses: Poses) -> Geometry:
    """Each view is turned back to angle 0, and its detector is moved along its rays to the plane y = 0."""
    angles = view_angles(poses)
    upright = poses.in_space().turned(-angles)
    if upright.source is not None and not upright.source[:, 1].all():
        raise InputError("In some view the source stands on the z axis; z must point along the scan's axis.")

    pitch = np.linalg.norm(upright.column_step, axis=1).mean()
    source_to_axis = None
    source_to_detector = None
    if upright.source is not None:
        source_to_axis = -upright.source[:, 1].mean()
        magnification = np.mean(1 - upright.detector[:, 1] / upright.source[:, 1])
        # A `Geometry` has no detector before the axis, so such a one is moved there.
        source_to_detector = source_to_axis * max(magnification, 1)
        pitch /= min(magnification, 1)

    middle = _on_axis_plane(upright, upright.detector)
    plane = Geometry(np.degrees(angles), poses.columns, pitch, source_to_axis, source_to_detector)
    axis_column = np.clip(plane.axis_column - middle[:, 0].mean() / plane.axis_pitch, 0, poses.columns - 1)
    if poses.rows == 1:
        return plane.replace(axis_column=axis_column)

    heights = _on_axis_plane(upright, upright.cells(*upright.outline()))[..., 2] / plane.axis_pitch
    rows = max(2, round(np.ptp(heights)) + 1)
    mid_row = (rows - 1 + heights.max() + heights.min()) / 2
    return plane.replace(axis_column=axis_column, rows=rows, mid_row=mid_row)


def _on_axis_plane(upright: Poses, points: Points) -> Points:
    """Where the ray through each point meets the plane y = 0."""
    rays = upright.towards(points)
    return points - rays * points[..., 1:2] / rays[..., 1:2]
