"""Materials, spectra, phantoms and simulated scans. Lengths are in mm and energies in keV."""

from jbhc.physics.examples import casting
from jbhc.physics.materials import Material, material, mixture
from jbhc.physics.phantom import Phantom
from jbhc.physics.shapes import Ellipsoid, Picture, Polygon
from jbhc.physics.simulation import simulate
from jbhc.physics.spectra import Spectrum, gamma_spectrum, tube_spectrum
from jbhc.physics.wedge import Wedge, water_precorrection

__all__ = [
    "Ellipsoid",
    "Material",
    "Phantom",
    "Picture",
    "Polygon",
    "Spectrum",
    "Wedge",
    "casting",
    "gamma_spectrum",
    "material",
    "mixture",
    "simulate",
    "tube_spectrum",
    "water_precorrection",
]
