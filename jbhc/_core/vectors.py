"""A source and a detector for each view, in the coordinates of `geometry.py`."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jbhc._core import other_toolkits
from jbhc._core.geometry import Geometry, Lines, as_leaf
from jbhc._core.poses import ByView, Poses, nearest_circle, poses_of
from jbhc._util.arrays import Indices
from jbhc._util.errors import InputError

# Joseph's method steps through x or y. At this slope, 45 degrees, a ray still meets every slice that it crosses.
_STEEPEST_SLOPE = 1.0
# The sine of the angle at which a ray may graze the detector. It is chosen to lie just above rounding.
_LEAST_INCIDENCE = 1e-6
# What preparation and the methods ask of any geometry, to set scales and sizes. The nearest circle answers for these.
_NOMINAL = (
    *("angles_deg", "detector_pitch", "axis_pitch", "magnification", "convergence", "field_radius"),
    *("axis_column", "mid_row", "column_positions", "row_positions"),
)


class VectorGeometry(eqx.Module):
    """Any scan with a flat detector, as vectors for each view. `DirectRadon` and the iterative methods take it.

    The ray of row i and column j runs from the source, or along the direction, through

        detector + (j - (columns - 1) / 2) column_step + (i - (rows - 1) / 2) row_step.

    Vectors are in mm from the middle of the grid. They have shape (view, 2) with one row, and else (view, 3). Every
    argument is also an attribute, and the vectors are the leaves of a pytree, so they can be differentiated.

    Args:
        detector: The middle of the detector.
        column_step: From one column to the next.
        columns: The number of detector columns.
        source: Where the rays start, in a fan or cone beam.
        direction: Along the rays of a parallel beam, of any length.
        row_step: From one row to the next, if there are several.
        rows: The number of detector rows.

    Raises:
        InputError: If not exactly one of `source` and `direction` is given, a shape is wrong, a value is not finite,
            a step is zero or lies along the rays, or a ray climbs at more than 45 degrees to the xy-plane.

    Example:
        >>> import numpy as np
        >>> from jbhc import DirectRadon, Geometry, VectorGeometry
        >>> vectors = VectorGeometry.from_geometry(Geometry([0.0, 90.0], columns=2, detector_pitch=1.0))
        >>> moved = vectors.replace(detector=vectors.detector + [[1, 0], [0, 0]])  # only in the first view
        >>> DirectRadon(moved, size=2, pixel_size=1.0)(np.array([[1, 2], [3, 4]])).round().astype(int).tolist()
        [[6, 0], [7, 3]]
    """

    detector: ByView
    column_step: ByView
    columns: int = eqx.field(static=True)
    source: ByView | None
    direction: ByView | None
    row_step: ByView | None
    rows: int = eqx.field(static=True)

    def __init__(
        self,
        detector: Any,
        column_step: Any,
        columns: int,
        *,
        source: Any = None,
        direction: Any = None,
        row_step: Any = None,
        rows: int = 1,
    ) -> None:
        self.detector = as_leaf(detector)
        self.column_step = as_leaf(column_step)
        self.columns = int(columns)
        self.source = as_leaf(source)
        self.direction = as_leaf(direction)
        self.row_step = as_leaf(row_step)
        self.rows = int(rows)

    def __check_init__(self) -> None:
        if self.columns < 2 or self.rows < 1:
            raise InputError(f"A detector of {self.rows} x {self.columns} is too small; it needs 2 columns.")
        if (self.source is None) == (self.direction is None):
            raise InputError("Give either source, for a fan or cone beam, or direction, for a parallel one.")
        if (self.row_step is None) != (self.rows == 1):
            raise InputError("Give row_step exactly when there are several rows. One row images a plane.")
        components = 2 if self.rows == 1 else 3
        shapes = [np.shape(vectors) for vectors in jax.tree.leaves(self)]
        if len(set(shapes)) > 1 or shapes[0][1:] != (components,) or shapes[0][0] == 0:
            raise InputError(f"The vectors have shapes {shapes}; with rows={self.rows}, each is (view, {components}).")
        if not self.is_traced:
            self._check_values()

    def _check_values(self) -> None:
        if not all(np.isfinite(vectors).all() for vectors in jax.tree.leaves(self)):
            raise InputError("Some vectors are NaN or infinite; give finite ones in mm.")
        poses = self._poses.in_space()
        frame = np.stack([poses.column_step, poses.row_step, poses.towards(poses.detector)], axis=1)
        if (np.abs(np.linalg.det(frame)) <= _LEAST_INCIDENCE * np.linalg.norm(frame, axis=2).prod(axis=1)).any():
            raise InputError(
                "In some view the rays do not cross the detector: a vector is zero, or lies along another."
            )
        rays = poses.towards(poses.cells(*poses.outline()))
        if (np.abs(rays[..., 2]) > _STEEPEST_SLOPE * np.hypot(rays[..., 0], rays[..., 1])).any():
            raise InputError("Some rays climb at more than 45 degrees; turn the scan so that z is nearer its axis.")

    def __getattr__(self, name: str) -> Any:
        if name not in _NOMINAL:
            raise AttributeError(f"A VectorGeometry has no {name}.")
        return getattr(self.circular(), name)

    @property
    def _poses(self) -> Poses:
        return Poses(**vars(self))

    def _concrete_poses(self) -> Poses:
        if self.is_traced:
            raise InputError("Under jit or grad a VectorGeometry can only be projected with; convert it outside them.")
        return Poses(**vars(jax.tree.map(as_leaf, self)))

    @property
    def is_traced(self) -> bool:
        """Whether any value is abstract, as it is inside `jit` or `grad`."""
        return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self))

    @property
    def views(self) -> int:
        """The number of views."""
        return len(self.detector)

    @property
    def shape(self) -> tuple[int, ...]:
        """The sinogram's shape: (view, column) with one row, and else (view, row, column)."""
        return (self.views, self.columns) if self.rows == 1 else (self.views, self.rows, self.columns)

    @property
    def is_parallel(self) -> bool:
        """Whether the beam is parallel."""
        return self.source is None

    @property
    def beam(self) -> str:
        """One of "parallel", "fan" and "cone"."""
        if self.is_parallel:
            return "parallel"
        return "fan" if self.rows == 1 else "cone"

    def lines(self) -> Lines:
        """Every ray of the scan, in NumPy arrays unless the geometry is traced."""
        xp: Any = jnp if self.is_traced else np
        poses = self._poses if self.is_traced else self._concrete_poses()
        cells = poses.cells(np.arange(self.rows)[:, None], np.arange(self.columns))
        rays = xp.broadcast_to(poses.towards(cells), cells.shape)

        in_plane = xp.hypot(rays[..., 0], rays[..., 1])
        cos = rays[..., 1] / in_plane
        sin = -rays[..., 0] / in_plane
        angle = xp.arctan2(sin, cos)
        offset = cells[..., 0] * cos + cells[..., 1] * sin
        if self.rows == 1:
            return Lines(angle, offset, height=np.zeros((1, 1)), slope=np.zeros((1, 1)))
        slope = rays[..., 2] / in_plane
        past_axis = cells[..., 1] * cos - cells[..., 0] * sin
        return Lines(angle, offset, height=cells[..., 2] - past_axis * slope, slope=slope)

    def replace(self, **changes: Any) -> "VectorGeometry":
        """A copy with some arguments changed.

        Args:
            changes: Any of the constructor's. They may be traced.

        Returns:
            The new geometry.

        Raises:
            InputError: As the constructor does, or if a name is not one of its arguments.
        """
        unknown = changes.keys() - vars(self).keys()
        if unknown:
            raise InputError(
                f"A VectorGeometry has no {' or '.join(sorted(unknown))} to change; that needs a circular Geometry."
            )
        return VectorGeometry(**(vars(self) | changes))

    def circular(self) -> Geometry:
        """The circular scan that is nearest to this one. It sets the default grid.

        Returns:
            A geometry with each view's own angle, the mean distances and offset, and square cells. Its rows span all
            the heights that any view sees on the z axis. It undoes `from_geometry`, up to whole turns of the angles.

        Raises:
            InputError: If the vectors are traced.
        """
        return nearest_circle(self._concrete_poses())

    @classmethod
    def from_geometry(cls, geometry: Geometry) -> "VectorGeometry":
        """The same rays as vectors.

        Args:
            geometry: A circular scan. It may be traced.

        Returns:
            Its vectors. Row 0 is on top, so `row_step` points down.

        Raises:
            InputError: If it has one row, and that lies off the plane of the source's orbit.
        """
        return cls(**poses_of(geometry)._asdict())

    @classmethod
    def from_astra(cls, description: dict[str, Any]) -> "VectorGeometry":
        """Read an ASTRA projection geometry, whose unit of length is taken for mm. ASTRA need not be installed.

        Args:
            description: From `astra.create_proj_geom`: parallel, fanflat, parallel3d or cone, or their `_vec` forms.

        Returns:
            The same rays in the same order. ASTRA's sinogram of a volume goes with it after `swapaxes(0, 1)`.

        Raises:
            InputError: If it is of any other type, or as the constructor does.
        """
        return cls(**other_toolkits.from_astra(description)._asdict())

    def to_astra(self) -> dict[str, Any]:
        """Describe the rays to ASTRA, which need not be installed.

        Returns:
            A projection geometry of type parallel_vec, fanflat_vec, parallel3d_vec or cone_vec, in mm.

        Raises:
            InputError: If the vectors are traced.
        """
        return other_toolkits.to_astra(self._concrete_poses())

    @classmethod
    def from_cil(cls, description: Any) -> "VectorGeometry":
        """Read a geometry of the Core Imaging Library (CIL), whose unit of length is taken for mm.

        Args:
            description: An `AcquisitionGeometry` with its panel and angles set. It is not altered.

        Returns:
            The same rays in the same order, about the middle of CIL's default image.

        Raises:
            InputError: If it is not such a geometry, or as the constructor does.
        """
        return cls(**other_toolkits.from_cil(description)._asdict())

    def to_cil(self) -> Any:
        """Describe the rays to the Core Imaging Library (CIL), which this imports.

        Returns:
            An `AcquisitionGeometry` in mm: with angles if every view is the same one turned about z, and else a
            Cone3D_Flex.

        Raises:
            InputError: If CIL is not installed or cannot describe the scan: its cells change size, or it is a parallel
                beam whose views differ by more than a turn.
        """
        return other_toolkits.to_cil(self._concrete_poses())


AnyGeometry = Geometry | VectorGeometry


def require_circular(geometry: AnyGeometry, user: str, remedy: str) -> Geometry:
    """The geometry itself, unless it has vectors for each view, which `user` cannot follow."""
    if isinstance(geometry, VectorGeometry):
        raise InputError(f"{user} needs a circular Geometry, not a VectorGeometry; {remedy}.")
    return geometry


# Some of the views or cells of either kind of geometry. Every point keeps its place in mm.

Kind = TypeVar("Kind", Geometry, VectorGeometry, AnyGeometry)


def select_views(geometry: Kind, views: Indices | slice) -> Kind:
    """These views alone, in this order."""
    if isinstance(geometry, VectorGeometry):
        return jax.tree.map(lambda vectors: vectors[views], geometry)
    return geometry.replace(angles_deg=geometry.angles_deg[views])


def select_cells(geometry: Kind, rows: int, columns: int, first_row: float = 0, first_column: float = 0) -> Kind:
    """So many rows and columns from these on. The first need not be whole, which shifts the detector."""
    if isinstance(geometry, VectorGeometry):
        across = first_column + (columns - geometry.columns) / 2
        down = first_row + (rows - geometry.rows) / 2
        detector = geometry.detector + across * geometry.column_step
        if geometry.row_step is not None:
            detector = detector + down * geometry.row_step
        return geometry.replace(detector=detector, rows=rows, columns=columns)
    return geometry.replace(
        rows=rows,
        columns=columns,
        axis_column=geometry.axis_column - first_column,
        mid_row=geometry.mid_row - first_row,
    )


def binned_cells(geometry: Kind, bin_rows: int, bin_columns: int) -> Kind:
    """One cell for each whole bin of so many rows and columns, counted from cell (0, 0)."""
    rows = geometry.rows // bin_rows
    columns = geometry.columns // bin_columns
    if isinstance(geometry, VectorGeometry):
        whole_bins = select_cells(geometry, rows * bin_rows, columns * bin_columns)
        row_step = None if geometry.row_step is None else geometry.row_step * bin_rows
        column_step = geometry.column_step * bin_columns
        return whole_bins.replace(rows=rows, columns=columns, row_step=row_step, column_step=column_step)
    return geometry.replace(
        columns=columns,
        rows=rows,
        detector_pitch=geometry.detector_pitch * bin_columns,
        axis_column=np.clip((geometry.axis_column + 0.5) / bin_columns - 0.5, 0, columns - 1),
        mid_row=(geometry.mid_row - (bin_rows - 1) / 2) / bin_columns,
    )
