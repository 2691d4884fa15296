"""What is known of the beam and the object, and the scans that they would give. Lengths are in mm, energies in keV.

materials   Attenuation of elements, formulas and mixtures
substances  Polymers, alloys, minerals and tissues by name
spectra     X-ray spectra, as the detector sees them
tube        A real tube's spectrum, differentiable in its settings
shapes      Shapes that know their own chords
phantom     An object made of shapes and materials
examples    Ready-made phantoms
simulation  A polychromatic scan of a phantom, with noise
calibration A scanner as it was fitted to a reference, with its uncertainty
wedge       Step wedges, and the linearisation curves that they calibrate

A new shape is any class with the two methods of `shapes.Shape`, and a new source is a function that returns a
`Spectrum`; both can live outside the package. A material's name that xraydb lacks is one line in `substances`.
"""

from jbhc.physics.calibration import Calibration
from jbhc.physics.examples import casting
from jbhc.physics.materials import Material, material, mixture
from jbhc.physics.phantom import Phantom
from jbhc.physics.shapes import Ellipsoid, Picture, Polygon
from jbhc.physics.simulation import simulate
from jbhc.physics.spectra import Spectrum, gamma_spectrum, tube_spectrum
from jbhc.physics.tube import Tube
from jbhc.physics.wedge import Wedge, water_precorrection

__all__ = [
    "Calibration",
    "Ellipsoid",
    "Material",
    "Phantom",
    "Picture",
    "Polygon",
    "Spectrum",
    "Tube",
    "Wedge",
    "casting",
    "gamma_spectrum",
    "material",
    "mixture",
    "simulate",
    "tube_spectrum",
    "water_precorrection",
]
