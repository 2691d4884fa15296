"""Forward models: path lengths -> log attenuation. Any callable pytree of that kind is a model."""

from jbhc.models.glare import Glare
from jbhc.models.hats import HatSpectrum, refine
from jbhc.models.inversion import invert
from jbhc.models.linear import Linear
from jbhc.models.materials import SharedSpectrum, shared_spectrum
from jbhc.models.photo_compton import PhotoCompton
from jbhc.models.polynomial import TwoMaterialPolynomial, free_powers, two_material_polynomial
from jbhc.models.radial_basis import RadialBasis
from jbhc.models.scatter import Scatter
from jbhc.models.spectral import (
    MassAttenuation,
    PhotonEnergy,
    geometric_grid,
    mass_attenuation,
    photon_energy,
)

__all__ = [
    "Glare",
    "HatSpectrum",
    "Linear",
    "MassAttenuation",
    "PhotoCompton",
    "PhotonEnergy",
    "RadialBasis",
    "Scatter",
    "SharedSpectrum",
    "TwoMaterialPolynomial",
    "free_powers",
    "geometric_grid",
    "invert",
    "mass_attenuation",
    "photon_energy",
    "refine",
    "shared_spectrum",
    "two_material_polynomial",
]
