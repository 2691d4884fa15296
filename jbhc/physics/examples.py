"""Ready-made phantoms."""

import numpy as np

from jbhc.physics.materials import Material
from jbhc.physics.phantom import Phantom
from jbhc.physics.shapes import Ellipsoid, Polygon


def casting(radius: float = 5.0, material: str | Material = "iron", seed: int = 0) -> Phantom:
    """A cast bracket within `radius` mm: a toothed, slotted body with two bores, pores and a porous patch.

    The patch, 5% less dense, lies at (-0.45, 0) radii. The seed moves the pores.
    """
    turn = np.radians(np.linspace(24, 336, 79))
    rim = (0.9 + 0.07 * np.tanh(3 * np.cos(5 * turn))) * np.exp(1j * turn)
    outline = radius * np.r_[rim, 0.2 - 0.24j, 0.06 - 0.12j, 0.06 + 0.12j, 0.2 + 0.24j]
    phantom = Phantom().add(Polygon(np.c_[outline.real, outline.imag]), material)
    for side in (1, -1):
        phantom = phantom.add(Ellipsoid(0.16 * radius, side * 0.58 * radius, 0.13 * radius), material, -1)
    rng = np.random.default_rng(seed)
    for angle in np.radians([104, 124, 144, 216, 236, 256]):
        centre = radius * rng.uniform(0.45, 0.7) * np.exp(1j * angle)
        a, b = radius * rng.uniform(0.015, 0.055, 2)
        phantom = phantom.add(Ellipsoid(centre.real, centre.imag, a, b, rng.uniform(0, 180)), material, -1)
    return phantom.add(Ellipsoid(-0.45 * radius, 0, 0.1 * radius), material, -0.05)
