"""What passes from one round of `auto-tv` to the next, and the grids on which rounds are run."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from jbhc._core.geometry import field_columns
from jbhc._core.grid import Grid
from jbhc._core.scan import SHADOW, Scan
from jbhc._core.vectors import VectorGeometry
from jbhc._methods.auto.model import BlindModel
from jbhc._methods.base import Job, with_crossed_slices
from jbhc._util.arrays import NumpyImage, NumpySinogram, NumpyVector
from jbhc.prepare.reduction import reduced
from jbhc.solvers import Solution

_FEW_VIEWS = 0.1  # for each pixel of the width; from 0.09, an uncorrected start left light hosts around metal mottled
MOST_FITTED_RAYS = 2**20  # the model's Jacobian holds about thirty numbers for each


def _no_rays() -> NumpySinogram:
    return np.zeros(0, np.float32)


@dataclass(frozen=True, eq=False)
class State:
    """An image, and the model that takes it to the measurements.

    Attributes:
        job: The scan and the grid at the present resolution.
        image: The attenuation for the model's reference beam, in 1/mm.
        strength: The user's factor on total variation.
        level: The grey of the one material, if the part is taken to have no other; else None.
        has_stray: Whether veiling glare and scatter are fitted.
        caution: A factor on the cost of moving the model in one round.
        is_held: Whether the model is settled, so that rounds move the image alone.
        is_final: Whether the next round makes the final image, with priors that are nearer to their exact forms.
        rounds: How many have been run. The attributes below are from the last of them.
        paths: The corrected projections: those of the image, and what it leaves unexplained.
        misfit: The root mean square of the measured log attenuation less the model's, in standard deviations.
    """

    job: Job
    image: NumpyImage
    strength: float
    level: float | None = None
    has_stray: bool = False
    caution: float = 1.0
    is_held: bool = False
    is_final: bool = False
    rounds: int = 0
    model: BlindModel | None = None
    solution: Solution | None = None
    paths: NumpySinogram = field(default_factory=_no_rays)
    misfit: float = np.nan

    @property
    def cost(self) -> float:
        assert self.solution is not None
        return float(self.solution.history["total"][-1])

    @property
    def unevenness(self) -> float:
        """The part of the cost that is for regions which are not flat."""
        assert self.solution is not None
        return float(self.solution.history["region_flatness"][-1])

    @property
    def gains(self) -> NumpyVector:
        """By how much each band's true grey exceeds that in the image, as a share."""
        assert self.model is not None
        return np.asarray(self.model.free.strengths)

    def with_stray(self) -> "State":
        return replace(self, has_stray=True)

    def moved_to(self, job: Job) -> "State":
        """The same state on another grid, by linear interpolation."""
        if job.grid == self.job.grid:
            return replace(self, job=job)
        old, new = self.job.grid, job.grid
        first_pixel = [old.z()[0] - new.z()[0], *2 * [new.x()[0, 0] - old.x()[0, 0]]]
        image = ndimage.affine_transform(
            self.image,
            np.full(len(new.shape), new.pixel_size / old.pixel_size),
            offset=np.array(first_pixel[-len(new.shape) :]) / old.pixel_size,
            output_shape=new.shape,
            order=1,
            mode="nearest",
        )
        return replace(self, job=job, image=image * new.disc())


def has_very_few_views(job: Job) -> bool:
    return job.scan.geometry.views < _FEW_VIEWS * job.grid.size


def around_the_part(scan: Scan, grid: Grid) -> Grid:
    """The grid, with whole pixels added until it holds all that the rays met.

    Matter outside the grid would have to be explained by matter inside it.
    """
    geometry = scan.geometry
    sample = scan.sample
    in_shadow = (sample > SHADOW * scan.peak).reshape(len(sample), -1, geometry.columns).any(0)
    circle = geometry.circular() if isinstance(geometry, VectorGeometry) else geometry
    reach = np.abs(circle.lines().offset.ravel()[in_shadow.any(0)]).max(initial=0)
    margin = max(0, math.ceil((reach - grid.radius) / grid.pixel_size))
    wider = replace(grid, size=grid.size + 2 * margin)
    is_longer_than_the_detector = np.take(in_shadow, [0, -1], axis=0).any()
    return with_crossed_slices(wider, geometry) if is_longer_than_the_detector else wider


def coarsened(job: Job, most_pixels: int) -> Job:
    """The same field in about so many pixels or voxels, with about a detector cell a pixel.

    Views are left out only if there would be too many rays to fit the model to. A job that is small enough is returned.
    """
    grid = job.grid
    geometry = job.scan.geometry
    excess = math.prod(grid.shape) / most_pixels
    factor = max(1, round(excess ** (1 / len(grid.shape))))
    if factor == 1 and job.scan.rays <= MOST_FITTED_RAYS:
        return job

    size = math.ceil(grid.size / factor)
    pixel_size = 2 * grid.radius / size
    slices = grid.slices and math.ceil(grid.slices * grid.pixel_size / pixel_size)
    binning = max(1, round(pixel_size / geometry.axis_pitch))
    columns = math.ceil(field_columns(geometry) / binning)
    views = MOST_FITTED_RAYS // (columns * math.ceil(geometry.rows / binning))
    coarse = grid if factor == 1 else replace(grid, size=size, pixel_size=pixel_size, slices=slices)
    return replace(job, scan=reduced(job.scan, columns, views), grid=coarse)


def finer_jobs(coarse: Job, whole: Job) -> list[Job]:
    """Those between the two, each with about twice the resolution of the one before."""
    jobs: list[Job] = []
    pixels = math.prod(coarse.grid.shape)
    while True:
        pixels *= 2 ** len(whole.grid.shape)
        job = coarsened(whole, pixels)
        if job.grid == whole.grid:
            return jobs
        jobs.append(job)
