"""An object made of shapes and materials."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from jaxtyping import Float

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid
from jbhc._util.arrays import HostImage
from jbhc.physics import materials
from jbhc.physics.materials import Material
from jbhc.physics.shapes import Shape
from jbhc.physics.spectra import Spectrum


@dataclass(frozen=True)
class Phantom:
    """Parts whose amounts add up. Start from `Phantom()` and chain `add` and `insert`."""

    parts: tuple[tuple[Shape, Material, float], ...] = ()

    def add(self, shape: Shape, material: str | Material, amount: float = 1.0) -> "Phantom":
        """With one more part. An amount of -1 cuts a pore, and -0.05 makes a patch 5% less dense."""
        return Phantom((*self.parts, (shape, materials.material(material), amount)))

    def insert(self, shape: Shape, material: str | Material, host: str | Material) -> "Phantom":
        """With a shape inside the host filled by another material."""
        return self.add(shape, host, -1.0).add(shape, material)

    @property
    def materials(self) -> tuple[Material, ...]:
        """In the order in which they were first added, which is that of every `material` axis."""
        return tuple(dict.fromkeys(material for _, material, _ in self.parts))

    def lengths(self, geometry: Geometry) -> Float[np.ndarray, "material view *row column"]:
        """Each ray's length in each material, in mm."""
        lengths = np.zeros((len(self.materials), geometry.views, geometry.rows, geometry.columns))
        for shape, material, amount in self.parts:
            lengths[self.materials.index(material)] += amount * shape.chords(geometry)
        return lengths.reshape(-1, *geometry.shape)

    def fractions(self, grid: Grid, oversample: int = 4) -> Float[np.ndarray, "material *slice y x"]:
        """How much of each material each pixel holds, averaged over `oversample` points an axis."""
        offsets = ((np.arange(oversample) + 0.5) / oversample - 0.5) * grid.pixel_size
        points = list(product(offsets, offsets, [0.0] if grid.slices is None else offsets))
        fractions = np.zeros((len(self.materials), grid.slices or 1, grid.size, grid.size))
        for (shape, material, amount), (index, z) in product(self.parts, enumerate(grid.z())):
            hits = sum(1.0 * shape.inside(grid.x() + dx, grid.y() + dy, z + dz) for dx, dy, dz in points)
            fractions[self.materials.index(material), index] += amount * hits / len(points)
        return fractions.reshape(-1, *grid.shape)

    def image(self, grid: Grid, spectrum: Spectrum) -> HostImage:
        """The attenuation in 1/mm that a beam which did not harden would meet."""
        return np.tensordot([spectrum.mean_attenuation(m) for m in self.materials], self.fractions(grid), 1)
