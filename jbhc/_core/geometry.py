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

    angle: Any
    offset: Any
    height: Any
    slope: Any


def _leaf(value: Any) -> Any:
    """Keep tracers, so that geometry can be differentiated; hold all else in float64 on the host."""
    if value is None or isinstance(value, jax.core.Tracer):
        return value
    return np.array(value, np.float64)[()]


class Geometry(eqx.Module):
    """A circular scan with a flat detector: parallel or fan beam with one row, cone beam with more.

    Args:
        angles_deg: One angle a view, in any order.
        columns: Detector columns.
        detector_pitch: Spacing of columns and of rows, at the detector.
        source_to_axis, source_to_detector: Both None for a parallel beam.
        axis_column: Where the rotation axis projects, zero-based. The middle by default.
        rows: Detector rows. With one, sinograms are (view, column) and images are planes.
        mid_row: Where the plane of the source's orbit meets the detector. The middle by default.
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
        self.angles_deg = _leaf(angles_deg)
        self.columns, self.rows = int(columns), int(rows)
        self.detector_pitch = _leaf(detector_pitch)
        self.source_to_axis, self.source_to_detector = _leaf(source_to_axis), _leaf(source_to_detector)
        self.axis_column = _leaf((columns - 1) / 2 if axis_column is None else axis_column)
        self.mid_row = _leaf((rows - 1) / 2 if mid_row is None else mid_row)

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
        return len(self.angles_deg)

    @property
    def shape(self) -> tuple[int, ...]:
        """The sinogram's shape."""
        return (self.views, self.columns) if self.rows == 1 else (self.views, self.rows, self.columns)

    @property
    def is_parallel(self) -> bool:
        return self.source_to_axis is None

    @property
    def beam(self) -> str:
        """ "parallel", "fan" or "cone"."""
        return "parallel" if self.is_parallel else "fan" if self.rows == 1 else "cone"

    @property
    def magnification(self) -> float:
        if self.source_to_axis is None or self.source_to_detector is None:
            return 1.0
        return self.source_to_detector / self.source_to_axis

    @property
    def axis_pitch(self) -> float:
        """The detector pitch, scaled back to the rotation axis."""
        return self.detector_pitch / self.magnification

    @property
    def convergence(self) -> float:
        """1 / source_to_axis in 1/mm, and 0 for a parallel beam, so that one formula serves both."""
        return 0.0 if self.source_to_axis is None else 1 / self.source_to_axis

    @property
    def field_radius(self) -> float:
        """The distance from the axis to the outermost ray."""
        reach = (max(self.axis_column, self.columns - 1 - self.axis_column) + 0.5) * self.axis_pitch
        return float(reach / np.hypot(1, reach * self.convergence))

    def column_positions(self) -> Float[np.ndarray, " column"]:
        """Each column's distance from the axis, on a detector moved to the axis."""
        return (np.arange(self.columns) - self.axis_column) * self.axis_pitch

    def row_positions(self) -> Float[np.ndarray, " row"]:
        """Each row's height above the mid-plane, on a detector moved to the axis."""
        return (self.mid_row - np.arange(self.rows)) * self.axis_pitch

    def lines(self) -> Lines:
        """Every ray of the scan."""
        xp: Any = jnp if self.is_traced else np
        u, v = self.column_positions(), self.row_positions()[:, None]
        fan = xp.arctan(u * self.convergence)
        cos = xp.cos(fan)
        angle = xp.radians(self.angles_deg)[:, None, None] - fan
        return Lines(angle, u * cos, v * cos**2, v * cos * self.convergence)

    def replace(self, **changes: Any) -> "Geometry":
        """A copy with some arguments changed."""
        return Geometry(**{**vars(self), **changes})
