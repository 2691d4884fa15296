"""Forward models: from the path lengths along each ray to the log attenuation, -ln(transmission), that is measured.

scanner         A beam, and every stage after it, with the inverse of them all. Start here
linear          No beam hardening
spectral        Beer's law summed over a spectrum: by photon energy, or by attenuation for one unknown material
hats            The one-material model with a continuous spectrum, and a finer grid for it
shared          Several unknown materials under one shared spectrum
photo_compton   Several unknown materials, each a mix of Compton scattering and photoelectric absorption
polynomial      A polynomial in the line integrals of two materials
radial_basis    A smooth regression with no physics in it
inversion       From log attenuation back to path length
blur            The detector's blur, and the error that it makes along edges
glare, scatter  Signal that is recorded away from its ray. These map log attenuation to log attenuation
halos           The Gaussian blurs that those two share
signal          The logarithm of a sum of signals, kept finite at any thickness

Any callable pytree from paths to log attenuation is a model, so a new one needs no base class and can live outside
the package. Write an `equinox.Module` with its parameters in array fields. One that ships gets a file here.
"""

from jbhc.models.blur import Blur
from jbhc.models.glare import Glare
from jbhc.models.hats import HatSpectrum, refine
from jbhc.models.inversion import invert
from jbhc.models.linear import Linear
from jbhc.models.photo_compton import PhotoCompton
from jbhc.models.polynomial import TwoMaterialPolynomial, free_powers, two_material_polynomial
from jbhc.models.radial_basis import RadialBasis
from jbhc.models.scanner import Scanner
from jbhc.models.scatter import Scatter
from jbhc.models.shared import SharedSpectrum, shared_spectrum
from jbhc.models.spectral import (
    MassAttenuation,
    PhotonEnergy,
    geometric_grid,
    mass_attenuation,
    photon_energy,
)

__all__ = [
    "Blur",
    "Glare",
    "HatSpectrum",
    "Linear",
    "MassAttenuation",
    "PhotoCompton",
    "PhotonEnergy",
    "RadialBasis",
    "Scanner",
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
