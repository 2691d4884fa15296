"""An object made of shapes and materials."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from jaxtyping import Float

from jbhc._core.grid import Grid
from jbhc._core.vectors import AnyGeometry
from jbhc._util.arrays import NumpyImage
from jbhc._util.errors import InputError
from jbhc._util.tracing import is_traced, numpy_for
from jbhc.physics import materials
from jbhc.physics.materials import Material
from jbhc.physics.shapes import Shape
from jbhc.physics.spectra import Spectrum


@dataclass(frozen=True)
class Phantom:
    """Shapes filled with materials. Start from `Phantom()` and chain `add` and `insert`.

    Attributes:
        parts: A (shape, material, amount) for each part. Where parts overlap, their amounts add up.

    Example:
        >>> from jbhc import Geometry
        >>> from jbhc.physics import Ellipsoid, Phantom
        >>> rod = Phantom().add(Ellipsoid(x=0, y=0, a=10), "pmma")
        >>> with_pin = rod.insert(Ellipsoid(x=0, y=0, a=2), "Ti", host="pmma")
        >>> lengths = with_pin.lengths(Geometry([0], columns=3, detector_pitch=1.0))
        >>> lengths[:, 0, 1].round(6).tolist()  # the middle ray's mm of PMMA and of titanium
        [16.0, 4.0]
    """

    parts: tuple[tuple[Shape, Material, float], ...] = ()

    def add(self, shape: Shape, material: str | Material, amount: float = 1.0) -> "Phantom":
        """Add one part.

        Args:
            shape: An `Ellipsoid`, a `Polygon`, a `Picture` or another `Shape`.
            material: A `Material`, or a name that `material` knows.
            amount: A multiple of the material's density. -1 cuts a pore, and -0.05 makes a patch 5% less dense.

        Returns:
            A new phantom.

        Raises:
            InputError: The material is not known.
        """
        part = (shape, materials.material(material), amount)
        return Phantom((*self.parts, part))

    def insert(self, shape: Shape, material: str | Material, host: str | Material) -> "Phantom":
        """Cut a shape out of one material and fill it with another.

        Args:
            shape: It must lie wholly inside the host. What lies outside leaves a negative amount of the host, which
                `simulate` refuses only if it makes a ray far brighter than air.
            material: What fills the shape.
            host: What it takes the place of.

        Returns:
            A new phantom.

        Raises:
            InputError: A material is not known.
        """
        with_hole = self.add(shape, host, amount=-1.0)
        return with_hole.add(shape, material)

    @property
    def materials(self) -> tuple[Material, ...]:
        """The materials in the order in which they were first added, which is that of every `material` axis."""
        return tuple(dict.fromkeys(material for _, material, _ in self.parts))

    def lengths(self, geometry: AnyGeometry) -> Float[np.ndarray, "material view *row column"]:
        """Project each material, along the shapes' own chords.

        Args:
            geometry: The rays.

        Returns:
            Each ray's length in each material in mm, weighted by the amounts, shape (material, *geometry.shape).

        Raises:
            InputError: If the geometry is traced.
        """
        if geometry.is_traced:
            raise InputError("Chords are worked out on the host; use DirectRadon to differentiate by the geometry.")
        lengths: list[Any] = [np.zeros((geometry.views, geometry.rows, geometry.columns))] * len(self.materials)
        for shape, material, amount in self.parts:
            index = self.materials.index(material)
            lengths[index] = lengths[index] + amount * shape.chords(geometry)
        return numpy_for(lengths).array(lengths).reshape(-1, *geometry.shape)

    def fractions(self, grid: Grid, oversample: int = 4) -> Float[np.ndarray, "material *slice y x"]:
        """Draw each material.

        Args:
            grid: The pixels or voxels.
            oversample: How many points to average along each axis of a pixel.

        Returns:
            The amount of each material in each pixel, 1 where it is full, shape (material, *grid.shape).
        """
        offsets = ((np.arange(oversample) + 0.5) / oversample - 0.5) * grid.pixel_size
        z_offsets = [0.0] if grid.slices is None else offsets
        samples = list(product(offsets, offsets, z_offsets))

        fractions: list[Any] = [np.zeros((grid.slices or 1, grid.size, grid.size))] * len(self.materials)
        for shape, material, amount in self.parts:
            if is_traced(getattr(shape, "__dict__", None)):
                raise InputError("A shape is drawn by counting points, so it cannot be traced. Its chords can.")
            hits = [
                sum(1.0 * shape.inside(grid.x() + dx, grid.y() + dy, z + dz) for dx, dy, dz in samples)
                for z in grid.z()
            ]
            index = self.materials.index(material)
            fractions[index] = fractions[index] + amount * np.array(hits) / len(samples)
        return numpy_for(fractions).array(fractions).reshape(-1, *grid.shape)

    def image(self, grid: Grid, spectrum: Spectrum) -> NumpyImage:
        """Draw the attenuation that a beam which did not harden would meet.

        Args:
            grid: The pixels or voxels.
            spectrum: The beam, over which each material's attenuation is averaged.

        Returns:
            The image in 1/mm, of `grid.shape`.
        """
        attenuations = [spectrum.mean_attenuation(material) for material in self.materials]
        fractions = self.fractions(grid)
        xp = numpy_for(attenuations, fractions)
        return xp.tensordot(xp.array(attenuations), fractions, axes=1)
