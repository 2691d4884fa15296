"""Where the rays run. Lengths are in mm.

x runs right, y up and z towards the detector's top row. At view angle a the detector's columns run along
(cos a, sin a) and the source stands at `source_to_axis` x (sin a, -cos a).
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbhc._util.errors import InputError


class Lines(NamedTuple):
    """Rays as lines. Each field broadcasts to (view, row, column).

    The point at distance s along a ray's shadow in the xy-plane is
    (offset cos - s sin, offset sin + s cos, height + s slope).
    """

    angle: Any  # in radians: that of the parallel view which holds the ray's shadow
    offset: Any  # the shadow's signed distance from the rotation axis
    height: Any  # the ray's z where it passes the axis
    slope: Any  # its rise for each mm along the shadow


class Geometry(eqx.Module):
    """A circular scan with a flat detector: parallel or fan beam with one row, cone beam with more.

    Every argument is also an attribute. A geometry is a pytree whose leaves are its angles, lengths and offsets.

    Args:
        angles_deg: One angle a view, in degrees and in any order.
        columns: The number of detector columns.
        detector_pitch: The spacing of columns and of rows, in mm at the detector.
        source_to_axis: From the source to the centre of rotation, in mm. None for a parallel beam.
        source_to_detector: From the source to the detector, in mm. None for a parallel beam.
        axis_column: The column on which the centre of rotation falls, zero-based. The middle by default.
        rows: The number of detector rows. With one, sinograms are (view, column) and images are planes.
        mid_row: The row in which the plane of the source's orbit meets the detector. The middle by default.

    Raises:
        InputError: If there are no angles or fewer than 2 columns, a value is not finite, a length is not positive,
            only one distance is given, the detector is nearer the source than the axis is, or the centre of rotation
            is off the detector.

    Example:
        >>> import numpy as np
        >>> from jbhc import Geometry
        >>> geometry = Geometry(np.arange(360), 256, detector_pitch=0.5, source_to_axis=100, source_to_detector=400)
        >>> geometry.beam, geometry.shape
        ('fan', (360, 256))
        >>> float(geometry.axis_pitch)
        0.125
    """

    angles_deg: Float[np.ndarray, " view"]
    columns: int = eqx.field(static=True)
    detector_pitch: float
    source_to_axis: float | None
    source_to_detector: float | None
    axis_column: float
    rows: int = eqx.field(static=True)
    mid_row: float

    def __init__(
        self,
        angles_deg: Any,
        columns: int,
        detector_pitch: float,
        source_to_axis: float | None = None,
        source_to_detector: float | None = None,
        axis_column: float | None = None,
        rows: int = 1,
        mid_row: float | None = None,
    ) -> None:
        self.angles_deg = as_leaf(angles_deg)
        self.columns = int(columns)
        self.rows = int(rows)
        self.detector_pitch = as_leaf(detector_pitch)
        self.source_to_axis = as_leaf(source_to_axis)
        self.source_to_detector = as_leaf(source_to_detector)
        self.axis_column = as_leaf((columns - 1) / 2 if axis_column is None else axis_column)
        self.mid_row = as_leaf((rows - 1) / 2 if mid_row is None else mid_row)

    def __check_init__(self) -> None:
        if np.ndim(self.angles_deg) != 1 or self.views == 0:
            raise InputError(f"The angles have shape {np.shape(self.angles_deg)}; give one angle a view.")
        if self.columns < 2 or self.rows < 1:
            raise InputError(f"A detector of {self.rows} x {self.columns} is too small; it needs 2 columns.")
        if (self.source_to_axis is None) != (self.source_to_detector is None):
            raise InputError(
                "Only one of the source-to-axis and source-to-detector distances is given; "
                "give both, or neither for a parallel beam."
            )
        if not self.is_traced:
            self._check_values()

    def _check_values(self) -> None:
        if not np.isfinite(self.angles_deg).all():
            raise InputError("Some angles are NaN or infinite; give every view a finite angle in degrees.")
        for name in ("detector_pitch", "source_to_axis", "source_to_detector"):
            length = getattr(self, name)
            if length is not None and not 0 < length < np.inf:
                raise InputError(f"{name} is {length}; it must be a positive, finite length in mm.")
        if self.magnification < 1:
            raise InputError(
                f"source_to_detector ({self.source_to_detector} mm) is less than source_to_axis "
                f"({self.source_to_axis} mm). Measure both from the source; are they swapped?"
            )
        if not 0 <= self.axis_column <= self.columns - 1:
            raise InputError(
                f"axis_column is {self.axis_column}, off the detector; give a column from 0 to {self.columns - 1}."
            )
        if not np.isfinite(self.mid_row):
            raise InputError(f"mid_row is {self.mid_row}; give a finite, zero-based row.")

    @property
    def is_traced(self) -> bool:
        """Whether any value is abstract, as it is inside `jit` or `grad`."""
        return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self))

    @property
    def views(self) -> int:
        """The number of views."""
        return len(self.angles_deg)

    @property
    def shape(self) -> tuple[int, ...]:
        """The sinogram's shape: (view, column) with one row, and else (view, row, column)."""
        return (self.views, self.columns) if self.rows == 1 else (self.views, self.rows, self.columns)

    @property
    def is_parallel(self) -> bool:
        """Whether the beam is parallel."""
        return self.source_to_axis is None

    @property
    def beam(self) -> str:
        """One of "parallel", "fan" and "cone"."""
        if self.is_parallel:
            return "parallel"
        return "fan" if self.rows == 1 else "cone"

    @property
    def magnification(self) -> float:
        """source_to_detector / source_to_axis, and 1 for a parallel beam."""
        if self.source_to_axis is None or self.source_to_detector is None:
            return 1.0
        return self.source_to_detector / self.source_to_axis

    @property
    def axis_pitch(self) -> float:
        """The detector pitch in mm, scaled back to the rotation axis."""
        return self.detector_pitch / self.magnification

    @property
    def convergence(self) -> float:
        """1 / source_to_axis in 1/mm, and 0 for a parallel beam, so that one formula serves both."""
        return 0.0 if self.source_to_axis is None else 1 / self.source_to_axis

    @property
    def field_radius(self) -> float:
        """The radius of the field of view: the distance in mm from the rotation axis to the outermost ray."""
        long_side = max(self.axis_column, self.columns - 1 - self.axis_column)
        edge = (long_side + 0.5) * self.axis_pitch
        return float(edge / np.hypot(1, edge * self.convergence))

    def column_positions(self) -> Float[np.ndarray, " column"]:
        """Each column's signed distance in mm from the rotation axis, on a detector moved to the axis."""
        return (np.arange(self.columns) - self.axis_column) * self.axis_pitch

    def row_positions(self) -> Float[np.ndarray, " row"]:
        """Each row's height in mm above the mid-plane, on a detector moved to the axis."""
        return (self.mid_row - np.arange(self.rows)) * self.axis_pitch

    def lines(self) -> Lines:
        """Every ray of the scan, in NumPy arrays unless the geometry is traced."""
        xp: Any = jnp if self.is_traced else np
        across = self.column_positions()
        up = self.row_positions()[:, None]
        fan_angle = xp.arctan(across * self.convergence)  # to the central ray
        cos = xp.cos(fan_angle)
        return Lines(
            angle=xp.radians(self.angles_deg)[:, None, None] - fan_angle,
            offset=across * cos,
            height=up * cos**2,
            slope=up * cos * self.convergence,
        )

    def replace(self, **changes: Any) -> "Geometry":
        """A copy with some arguments changed.

        Args:
            changes: Any of the constructor's. `axis_column` and `mid_row` do not follow a new `columns` or `rows`.

        Returns:
            The new geometry.

        Raises:
            InputError: As the constructor does.
        """
        return Geometry(**(vars(self) | changes))


def as_leaf(value: Any) -> Any:
    """Keep tracers, so that geometry can be differentiated; hold all else in float64 on the host."""
    if value is None or isinstance(value, jax.core.Tracer):
        return value
    return np.array(value, np.float64)[()]  # the index makes a scalar of an array with no axes


# A detector that is offset to one side of the rotation axis, so that a full turn sees a field up to twice as wide.

LEFT = 0
RIGHT = 1

# How far the centre of rotation is from the middle of an offset detector, as a share of its width. It is chosen to be
# more than a scanner is misaligned by, so that such a scan keeps the image of one pixel a column.
_LEAST_OFFSET = 0.1


def side_widths(geometry: Geometry) -> tuple[float, float]:
    """The columns from the centre of rotation to the detector's left edge, and to its right edge."""
    left = float(geometry.axis_column) + 0.5
    return left, geometry.columns - left


def is_offset(geometry: Geometry) -> bool:
    return max(side_widths(geometry)) > (0.5 + _LEAST_OFFSET) * geometry.columns


def long_side(geometry: Geometry) -> int:
    """`LEFT` or `RIGHT`: the side of the detector that reaches farther from the centre of rotation."""
    left, right = side_widths(geometry)
    return LEFT if left > right else RIGHT


def field_columns(geometry: Geometry) -> int:
    """The width of the field of view in columns: the detector's own, or twice the long side of an offset one."""
    return round(2 * max(side_widths(geometry))) if is_offset(geometry) else geometry.columns
