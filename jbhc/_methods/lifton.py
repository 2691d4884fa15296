"""`lifton`: Lifton, "Multi-material linearization beam hardening correction for computed tomography", 2017."""

from collections.abc import Sequence

from jbhc import physics
from jbhc._core.frames import Mapped
from jbhc._methods._shared.linearisation import sampled_beyond_range
from jbhc._methods.base import Job, Outcome
from jbhc._util.errors import InputError

_SIMULATED_STEPS = 8


def lifton(
    job: Job,
    *,
    wedge: physics.Wedge | Sequence[physics.Wedge] | None = None,
    spectrum: physics.Spectrum | None = None,
    material: str | physics.Material | None = None,
    order: int = 2,
) -> Outcome:
    """Apply the linearisation polynomial of the most attenuating material to every ray.

    Args:
        wedge: Steps of that material. Of several wedges, the most attenuating one that has enough steps
            calibrates, and `details` gives the adjusted attenuation of each.
        spectrum, material: In place of a wedge, to simulate one that spans the scan.
        order: Of the polynomial.
    """
    top = float(job.scan.sample.max())
    if wedge is None and spectrum and material:
        wedge = physics.Wedge.reaching(material, spectrum, 1.01 * top, _SIMULATED_STEPS)
    elif not wedge or spectrum or material:
        raise InputError("The method lifton needs either a wedge, or a spectrum and a material to simulate one.")
    wedges = [wedge] if isinstance(wedge, physics.Wedge) else list(wedge)
    wedges.sort(key=lambda one: -one.attenuation[-1] / one.thickness_mm[-1])
    reference = next((one for one in wedges if len(set(one.thickness_mm)) >= max(2, order)), wedges[0])
    curve = reference.curve(order)
    if not curve.rises(top):
        raise InputError(
            f"The wedge's polynomial of order {order} does not rise all the way from 0 to the scan's {top:.2f}; "
            "lower the order, or add thinner and thicker steps."
        )
    warnings = sampled_beyond_range(job.scan, curve)
    if reference is not wedges[0]:
        warnings.append(f"{wedges[0].name} attenuates most but has too few steps, so {reference.name} calibrates.")
    corrected = Mapped(job.scan.frames, curve)
    details = {
        "calibrated_on": reference.name,
        "effective_attenuation_per_mm": reference.effective_attenuation,
        **{
            f"adjusted_attenuation_per_mm ({one.name})": one.adjusted_attenuation(curve)
            for one in wedges
            if one is not reference
        },
    }
    samples = reference.effective_attenuation * reference.thickness_mm, reference.attenuation
    return Outcome(corrected=corrected, model=None, curve=curve, warnings=warnings, details=details, samples=samples)
