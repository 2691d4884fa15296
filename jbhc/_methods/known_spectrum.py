"""`known-spectrum`: linearisation with a given spectrum and material, the yardstick for the blind methods.

By Beer's law, a ray with the length L in the material measures the log attenuation

    y = -ln sum_j I_j exp(-mu_j L)

where I_j is the share of the open-beam signal at photon energy j, and mu_j is the material's attenuation there. That
rises with L, so it can be inverted ray by ray.
"""

from jbhc import physics
from jbhc._core.frames import Mapped
from jbhc._methods._shared.linearisation import linearise
from jbhc._methods.base import Job, Outcome
from jbhc.models import MassAttenuation


def known_spectrum(job: Job, *, spectrum: physics.Spectrum, material: str | physics.Material) -> Outcome:
    """Replace each measurement by a multiple of the length of material that explains it.

    Args:
        job: The scan and its grid.
        spectrum: The open-beam signal by photon energy, as the detector sees it.
        material: The part's one material: a `Material`, or anything that `physics.material` takes.

    Returns:
        The corrected projections, scaled as in `mac`, with the model and the curve. `details` gives the multiple as
        "nominal_attenuation_per_mm", which is the grey value of the material at its stated density.
    """
    substance = physics.material(material)
    model = MassAttenuation(spectrum.weights, substance.attenuation(spectrum.kev))
    linearised = linearise(model, job.scan.sample)
    return Outcome(
        corrected=Mapped(job.scan.frames, linearised.curve),
        model=linearised.model,
        curve=linearised.curve,
        status="converged",
        details={"material": str(substance), "nominal_attenuation_per_mm": linearised.scale},
    )
