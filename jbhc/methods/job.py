"""What every method is given."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from tqdm import tqdm

from jbhc.arrays import HostImage, HostSinogram, SinogramLike
from jbhc.grid import Grid, grid_for
from jbhc.prepare.reduction import reduced
from jbhc.radon import Radon, fbp
from jbhc.scan import Scan


@dataclass(frozen=True)
class Job:
    """A conditioned scan and the grid to reconstruct it on."""

    scan: Scan
    grid: Grid
    window: str = "ramp"
    progress: bool = False

    @property
    def measured(self) -> HostSinogram:
        return self.scan.sinogram

    @cached_property
    def radon(self) -> Radon:
        return Radon(self.scan.geometry, self.grid)

    @cached_property
    def plain(self) -> HostImage:
        """The uncorrected FBP."""
        return self.reconstruct(self.measured)

    def reconstruct(self, sinogram: SinogramLike) -> HostImage:
        return np.asarray(fbp(sinogram, self.scan.geometry, self.grid, window=self.window))

    def with_sinogram(self, sinogram: HostSinogram) -> "Job":
        return replace(self, scan=self.scan.changed(sinogram=sinogram))

    def reduced(self, columns: int, views: int, finest_pixel: float = 0.0) -> "Job":
        """A smaller job whose grid holds the whole field of view, whatever this one's shows."""
        scan = reduced(self.scan, columns, views)
        pixel = max(scan.geometry.axis_pitch, finest_pixel)
        grid = grid_for(scan.geometry, int(np.ceil(2 * scan.geometry.field_radius / pixel)), pixel)
        if grid.slices:  # the outer rays of a cone leave the detector's own height on the far side of the axis
            grid = replace(
                grid, slices=grid.slices + 2 * int(grid.slices * grid.radius * scan.geometry.convergence / 2 + 2)
            )
        return replace(self, scan=scan, grid=grid, window="shepp-logan")

    def passes(self, count: int) -> Iterable[int]:
        return tqdm(range(count), desc="passes", disable=not self.progress, leave=False)
