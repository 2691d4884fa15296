"""The default operator, which picks the fast plan for a geometry."""

import equinox as eqx
import numpy as np

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid, grid_for
from jbhc._core.vectors import AnyGeometry, VectorGeometry
from jbhc._radon.operator import Operator, check_not_swapped, check_plannable, guarded
from jbhc._radon.projectors.cone import ConePlan
from jbhc._radon.projectors.direct import DirectRadon
from jbhc._radon.projectors.planes import FanPlan, ParallelPlan, StackPlan
from jbhc._util.arrays import Image, Sinogram

Plan = ParallelPlan | FanPlan | StackPlan | ConePlan


class Radon(Operator):
    """The fast Radon transform: `radon(image)` gives line integrals and `radon.T(sinogram)` its adjoint.

    An image is in 1/mm and has the shape `radon.grid.shape`; a sinogram has `radon.geometry.shape`. Leading axes of
    either are a batch. The operator is a pytree, and works under `jit`, `vmap`, `jvp` and `vjp`.

    It treats the image as band-limited, in a cone beam only along z. So sharp edges ring a little, and a line
    integral can be slightly negative. The geometry is baked in when the operator is made. A derivative with respect
    to it is refused, and so is a geometry that is swapped in later, which under `jit` gives NaN. For either, use
    `DirectRadon`.

    Args:
        geometry: The scan's geometry.
        size: Pixels a side, or a whole `Grid`. By default one for each detector column.
        pixel_size: In mm. By default the grid spans the detector, or twice the long side of an offset one.
        mask: Ignore pixels outside the inscribed circle.

    Raises:
        InputError: If the geometry is traced or is a `VectorGeometry`, or the grid cannot be used with it.

    Example:
        >>> import numpy as np
        >>> from jbhc import Geometry, Radon
        >>> radon = Radon(Geometry([0.0, 45.0, 90.0], columns=17, detector_pitch=1.0))
        >>> blob = np.exp(-(radon.grid.x() ** 2 + radon.grid.y() ** 2) / 9)
        >>> sinogram = radon(blob)
        >>> sinogram.shape
        (3, 17)
        >>> round(float(sinogram[1, 8]), 1)  # through the middle, 3 sqrt(pi)
        5.3
    """

    geometry: Geometry
    grid: Grid = eqx.field(static=True)
    mask: bool = eqx.field(static=True)
    _plan: Plan
    _planned_for: Geometry

    def __init__(
        self,
        geometry: Geometry,
        size: int | Grid | None = None,
        pixel_size: float | None = None,
        *,
        mask: bool = False,
    ) -> None:
        check_plannable(geometry, "Radon")
        self.geometry = geometry
        self.grid = grid_for(geometry, size, pixel_size)
        self.mask = mask
        self._plan = _plan_for(geometry, self.grid, mask)
        self._planned_for = geometry

    def project(self, image: Image) -> Sinogram:
        return self._plan(guarded(image, self.geometry, self._planned_for, self._plan))

    def _check_geometry(self) -> None:
        check_not_swapped(self.geometry, self._planned_for)


def fastest_operator(geometry: AnyGeometry, grid: Grid, *, mask: bool = False) -> Operator:
    """`Radon` wherever it can be planned, and else `DirectRadon`."""
    if isinstance(geometry, VectorGeometry):
        return DirectRadon(geometry, grid, mask=mask)
    return Radon(geometry, grid, mask=mask)


def _plan_for(geometry: Geometry, grid: Grid, mask: bool) -> Plan:
    radius = grid.radius if mask else grid.radius * np.sqrt(2)  # of the farthest pixel that counts
    if geometry.beam == "cone":
        return ConePlan(geometry, grid)
    if geometry.beam == "fan":
        return FanPlan(geometry, grid, radius)
    if geometry.rows > 1:
        return StackPlan(geometry, grid, radius)
    return ParallelPlan(geometry, grid, radius)
