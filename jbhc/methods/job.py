"""What every method is given."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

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

    def reduced(self, columns: int, views: int) -> "Job":
        """A smaller job whose grid holds the whole field of view, whatever this one's shows."""
        scan = reduced(self.scan, columns, views)
        size = int(np.ceil(2 * scan.geometry.field_radius / scan.geometry.axis_pitch))
        return Job(scan, grid_for(scan.geometry, size, scan.geometry.axis_pitch), "shepp-logan", self.progress)
