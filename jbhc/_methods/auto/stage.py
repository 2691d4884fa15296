"""The two scans on which a round of `auto` is run, and the ways from the finer one to the coarser.

The finer scan is the working one or the fine one. The image, and what a model makes of it, are exact on it.
How that changes with the model is worked out on the coarse scan, whose size is the same for any part.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jbhc._core.scan import Scan
from jbhc._methods._evidence.flat_regions import Space
from jbhc._methods._shared.resampling import resampled
from jbhc._methods.auto.model import BandModel, halos_of
from jbhc._methods.base import Job
from jbhc._radon.filtering import ViewFilter
from jbhc._util.arrays import HostImage, HostSinogram, HostVector, Indices

_COARSE_BLUR = 0.7  # columns of the coarse scan; a chosen value, which quietens the aliasing of its few views


class Places(NamedTuple):
    """Points in the part, in mm."""

    x: HostVector
    y: HostVector
    z: HostVector


@dataclass(frozen=True, eq=False)
class Stage:
    """A reduced scan on which rounds are run, and the coarse one that goes with it.

    Attributes:
        job, coarse: The finer scan and the coarse one, with their grids.
        detector_width: The whole detector's in mm, by which the widths of veiling glare and scatter are set.
    """

    job: Job
    coarse: Job
    detector_width: float

    @cached_property
    def space(self) -> Space:
        return Space.of(self.job)

    @cached_property
    def coarse_filter(self) -> ViewFilter:
        return ViewFilter(self.coarse.scan.geometry, "ramp", _COARSE_BLUR)

    def coarse_halos(self) -> Float[np.ndarray, "halo view *row column"]:
        return halos_of(self.coarse.measured, self.detector_width / self.coarse.scan.geometry.detector_pitch)

    def without_stray(self, model: BandModel) -> Scan:
        glare, scatter = model.stray_models(self.detector_width / self.job.scan.geometry.detector_pitch)
        return self.job.without_stray(glare, scatter)

    def coarse_rays(self, sinogram: HostSinogram) -> HostSinogram:
        """Blurred by a third of a coarse cell, which is about as much as averaging over one does, and resampled."""
        fine = self.job.scan.geometry
        coarse = self.coarse.scan.geometry
        blur = coarse.axis_pitch / fine.axis_pitch / 3
        smooth = ndimage.gaussian_filter(sinogram, blur, axes=range(1, sinogram.ndim))
        return resampled(smooth, fine, coarse).gather().reshape(coarse.shape)

    def coarse_image(self, image: HostImage) -> HostImage:
        """Each coarse pixel is the mean of what it covers."""
        fine = self.job.grid
        coarse = self.coarse.grid

        def overlaps(fine_centres: HostVector, coarse_centres: HostVector) -> Float[np.ndarray, "coarse fine"]:
            overlap = (fine.pixel_size + coarse.pixel_size) / 2 - np.abs(coarse_centres[:, None] - fine_centres)
            return (np.clip(overlap, 0, fine.pixel_size) / coarse.pixel_size).astype(np.float32)

        in_plane = overlaps(fine.x()[0], coarse.x()[0])
        image = in_plane @ image @ in_plane.T
        return np.tensordot(overlaps(fine.z(), coarse.z()), image, 1) if fine.slices else image

    def places(self, pixels: Indices) -> Places:
        """Of pixels of the finer image, flattened."""
        grid = self.job.grid
        slices, rows, columns = np.unravel_index(pixels, (grid.slices or 1, grid.size, grid.size))
        return Places(grid.x()[0, columns], grid.y()[rows, 0], grid.z()[slices])

    def coarse_values(
        self, images: Float[np.ndarray, "image *slice y x"], places: Places
    ) -> Float[np.ndarray, "image point"]:
        """Coarse images at some places, as blurred as `coarse_filter` and its interpolation would show them."""
        grid = self.coarse.grid
        from_corner = np.array([grid.z()[0] - places.z, grid.y()[0, 0] - places.y, places.x - grid.x()[0, 0]])
        indices = from_corner[-len(grid.shape) :] / grid.pixel_size
        smooth = ndimage.gaussian_filter(images, _COARSE_BLUR, axes=(-2, -1))
        return np.array([ndimage.map_coordinates(image, indices, order=1) for image in smooth])
