"""The default operator, which picks the fast plan for a geometry."""

import equinox as eqx
import numpy as np

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid, grid_for
from jbhc._radon.cone import ConePlan, StackPlan
from jbhc._radon.fan import FanPlan
from jbhc._radon.operator import Operator
from jbhc._radon.parallel import ParallelPlan
from jbhc._util.arrays import Image, Sinogram
from jbhc._util.errors import InputError


class Radon(Operator):
    """The fast Radon transform: `radon(image)` gives line integrals and `radon.T(sinogram)` its transpose.

    In parallel and fan beams it treats the image as band-limited, so sharp edges ring a little and a line
    integral can be slightly negative. The geometry is baked in when the operator is made; to differentiate
    with respect to geometry use `DirectRadon`.

    Args:
        geometry: The scan's geometry.
        size: Pixels a side, or a whole `Grid`. By default one for each detector column.
        pixel_size: In mm. By default the grid spans the detector.
        mask: Ignore pixels outside the inscribed circle.
    """

    geometry: Geometry
    grid: Grid = eqx.field(static=True)
    mask: bool = eqx.field(static=True)
    _plan: ParallelPlan | FanPlan | StackPlan | ConePlan

    def __init__(
        self,
        geometry: Geometry,
        size: int | Grid | None = None,
        pixel_size: float | None = None,
        *,
        mask: bool = False,
    ) -> None:
        if geometry.is_traced:
            raise InputError(
                "Radon is planned on the host and needs a concrete geometry. Build it outside jit, "
                "or use DirectRadon to differentiate with respect to geometry."
            )
        self.geometry, self.grid, self.mask = geometry, grid_for(geometry, size, pixel_size), mask
        radius = self.grid.radius * (1 if mask else np.sqrt(2))
        if geometry.is_parallel:
            self._plan = (ParallelPlan if geometry.rows == 1 else StackPlan)(geometry, self.grid, radius)
        else:
            self._plan = FanPlan(geometry, self.grid, radius) if geometry.rows == 1 else ConePlan(geometry, self.grid)

    def project(self, image: Image) -> Sinogram:
        return self._plan(image)
