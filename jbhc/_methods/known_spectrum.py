"""`known-spectrum`: the yardstick for the blind methods."""

from jbhc import physics
from jbhc._core.frames import Mapped
from jbhc._methods._shared.linearisation import linearise
from jbhc._methods.base import Job, Outcome
from jbhc.models import MassAttenuation


def known_spectrum(job: Job, *, spectrum: physics.Spectrum, material: str | physics.Material) -> Outcome:
    """Linearisation with a given spectrum, for a part of one given material.

    `details["nominal_attenuation_per_mm"]` is the grey value of that material at its stated density.
    """
    model = MassAttenuation(spectrum.weights, physics.material(material).attenuation(spectrum.kev))
    curve, model, scale = linearise(model, job.scan.sample)
    details = {"nominal_attenuation_per_mm": scale}
    return Outcome(corrected=Mapped(job.scan.frames, curve), model=model, curve=curve, details=details)
