"""Ready-made phantoms."""

import numpy as np
from jaxtyping import Float

from jbhc.physics.materials import Material
from jbhc.physics.phantom import Phantom
from jbhc.physics.shapes import Ellipsoid, Polygon

# The casting is a made-up part. Its lengths are in units of its radius, and points in the plane are x + iy.
_RIM_ANGLES_DEG = np.linspace(24, 336, 79)  # the gap about 0 is the slot's mouth
_RIM_RADIUS = 0.9
_TEETH = 5
_TOOTH_HEIGHT = 0.07  # above and below the rim's radius
_TOOTH_SQUARENESS = 3
_SLOT_CORNERS = (0.2 - 0.24j, 0.06 - 0.12j, 0.06 + 0.12j, 0.2 + 0.24j)
_BORE_CENTRES = (0.16 + 0.58j, 0.16 - 0.58j)
_BORE_RADIUS = 0.13
_PORE_ANGLES_DEG = (104, 124, 144, 216, 236, 256)
_PORE_DISTANCE_RANGE = (0.45, 0.7)
_PORE_HALF_AXIS_RANGE = (0.015, 0.055)
_PATCH_X = -0.45
_PATCH_RADIUS = 0.1
_PATCH_POROSITY = 0.05


def casting(radius: float = 5.0, material: str | Material = "iron", seed: int = 0) -> Phantom:
    """A cast bracket: a toothed, slotted body with two bores, six pores and a porous patch.

    The patch, 5% less dense, lies at (-0.45, 0) radii.

    Args:
        radius: Of a circle about the origin that holds the whole bracket, in mm.
        material: A `Material`, or a name that `material` knows.
        seed: Of the pores' places, sizes and directions.

    Returns:
        A phantom of one material, endless along z.

    Raises:
        InputError: The material is not known.
    """
    phantom = Phantom().add(Polygon(_outline(radius)), material)

    for centre in _BORE_CENTRES:
        bore = Ellipsoid(centre.real * radius, centre.imag * radius, _BORE_RADIUS * radius)
        phantom = phantom.add(bore, material, amount=-1)

    rng = np.random.default_rng(seed)
    for angle in np.radians(_PORE_ANGLES_DEG):
        centre = radius * (rng.uniform(*_PORE_DISTANCE_RANGE) * np.exp(1j * angle))
        a, b = radius * rng.uniform(*_PORE_HALF_AXIS_RANGE, size=2)
        pore = Ellipsoid(centre.real, centre.imag, a, b, angle_deg=rng.uniform(0, 180))
        phantom = phantom.add(pore, material, amount=-1)

    patch = Ellipsoid(_PATCH_X * radius, 0, _PATCH_RADIUS * radius)
    return phantom.add(patch, material, amount=-_PATCH_POROSITY)


def _outline(radius: float) -> Float[np.ndarray, "corner 2"]:
    """The corners of the toothed rim and then of the slot, as (x, y) in mm."""
    angles = np.radians(_RIM_ANGLES_DEG)
    teeth = np.tanh(_TOOTH_SQUARENESS * np.cos(_TEETH * angles))
    rim = (_RIM_RADIUS + _TOOTH_HEIGHT * teeth) * np.exp(1j * angles)
    corners = np.concatenate([rim, _SLOT_CORNERS])
    return radius * np.column_stack([corners.real, corners.imag])
