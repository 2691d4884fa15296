"""Forward models: from the path lengths along each ray to the log attenuation, -ln(transmission), that is measured.

scanner         A beam, and every stage after it, with the inverse of them all. Start here
spectral        Beer's law summed over a spectrum: by photon energy, or by attenuation for one unknown material
hats            The one-material model with a continuous spectrum, and a finer grid for it
shared          Several unknown materials under one shared spectrum
photo_compton   Several unknown materials, each a mix of Compton scattering and photoelectric absorption
polynomial      A polynomial in the line integrals of two materials; and `Linear`, for no hardening
radial_basis    A smooth regression with no physics in it
inversion       From log attenuation back to path length
blur            The detector's blur, and the error that it makes along edges
stray           Veiling glare and scatter, which map log attenuation to log attenuation
signal          The logarithm of a sum of signals, kept finite at any thickness

Any callable pytree from paths to log attenuation is a model, so a new one needs no base class and can live outside
the package. Write an `equinox.Module` with its parameters in array fields. One that ships gets a file here.

A new effect of the detector is such a module in a file of its own, as `blur` is. It must act within one view, since
scans are worked on a few views at a time; one across views, such as afterglow, is a step of `prepare`. Then:

1. It is the last field of `Scanner`, with a line each in `recorded`, `direct` and `binned`, and a name in `__all__`.
2. `physics.simulate` calls `recorded` twice, for the stages before the noise and after it. It joins one of them.
3. `curve_frames`, in `_methods/_shared/scanner_frames.py`, asks whether the scanner has any stage to undo.
4. For `auto` to fit it: a parameter in `_methods/auto/model.py`, a prior in `UsualPhysics`, a name in `rounds.py`'s
   steps, and a place in the mask of `auto_tv/beam.py`.
5. For `apply` to keep it: `_export/record.py` writes it, and `_results/reuse.py` reads it for `_methods/apply.py`.
"""

from jbhc.models.blur import Blur
from jbhc.models.hats import HatSpectrum, refine
from jbhc.models.inversion import invert
from jbhc.models.photo_compton import PhotoCompton
from jbhc.models.polynomial import Linear, TwoMaterialPolynomial, free_powers, two_material_polynomial
from jbhc.models.radial_basis import RadialBasis
from jbhc.models.scanner import Scanner
from jbhc.models.shared import SharedSpectrum, shared_spectrum
from jbhc.models.spectral import (
    MassAttenuation,
    PhotonEnergy,
    geometric_grid,
    mass_attenuation,
    photon_energy,
)
from jbhc.models.stray import Glare, Scatter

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
