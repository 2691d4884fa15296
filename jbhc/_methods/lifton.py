"""`lifton`: Lifton, "Multi-material linearization beam hardening correction for computed tomography", 2017.

Step s of a wedge has the thickness t_s and measures the log attenuation y_s. The slope of a straight line through
the steps is the material's effective attenuation mu. A polynomial P through the origin is fitted so that

    P(y_s) = mu t_s

in least squares, and every ray's measurement y becomes P(y). The paper observes that other materials fall on the
curve of the most attenuating one once their own mu is adjusted, so that one wedge corrects them all (section 2.1).
docs/papers.md lists the departures from the paper.
"""

from collections.abc import Sequence
from typing import Any

from jbhc import physics
from jbhc._core.frames import Mapped
from jbhc._methods._shared.linearisation import extrapolation_warnings
from jbhc._methods.base import Job, Outcome
from jbhc._util.errors import InputError

# A simulated wedge. Both are chosen values.
_SIMULATED_STEPS = 8  # about as many as the paper's seven
_SIMULATED_REACH = 1.01  # its thickest step over the scan's largest log attenuation, so that no ray lies beyond it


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
        job: The scan and its grid.
        wedge: Steps of that material, measured at the scan's settings. Of several wedges, the most attenuating one
            that has enough steps calibrates.
        spectrum: In place of a wedge, the spectrum under which to simulate one that spans the scan.
        material: The material of that simulated wedge.
        order: The polynomial's order. The paper's is 2.

    Returns:
        The corrected projections, the curve, and the steps that it was fitted to. `details` names the wedge that
        calibrated and gives its mu, and the adjusted mu of every other wedge, in 1/mm.

    Raises:
        InputError: Unless there is either a wedge, or a spectrum and a material; or if the polynomial does not rise
            over the scan's whole range.
    """
    largest_measured = float(job.scan.sample.max())
    if wedge is None and spectrum and material:
        wedge = physics.Wedge.reaching(material, spectrum, _SIMULATED_REACH * largest_measured, _SIMULATED_STEPS)
    elif not wedge or spectrum or material:
        raise InputError("The method lifton needs either a wedge, or a spectrum and a material to simulate one.")
    wedges = _most_attenuating_first(wedge)
    reference = _first_with_enough_steps(wedges, order)

    curve = reference.curve(order)  # P
    if not curve.rises(largest_measured):
        raise InputError(
            f"The wedge's polynomial of order {order} does not rise all the way from 0 to the scan's "
            f"{largest_measured:.2f}; lower the order, or add thinner and thicker steps."
        )

    warnings = extrapolation_warnings(job.scan, curve)
    if reference is not wedges[0]:
        warnings.append(f"{wedges[0].name} attenuates most but has too few steps, so {reference.name} calibrates.")
    mu = reference.effective_attenuation
    details: dict[str, Any] = {"calibrated_on": reference.name, "effective_attenuation_per_mm": mu}
    if material:
        details["material"] = str(physics.material(material))
    for other in wedges:
        if other is not reference:
            details[f"adjusted_attenuation_per_mm ({other.name})"] = other.adjusted_attenuation(curve)
    return Outcome(
        corrected=Mapped(job.scan.frames, curve),
        model=None,
        curve=curve,
        status="converged",
        warnings=warnings,
        details=details,
        samples=(mu * reference.thickness_mm, reference.attenuation),
    )


def _most_attenuating_first(wedges: physics.Wedge | Sequence[physics.Wedge]) -> list[physics.Wedge]:
    """The wedges, ordered by the attenuation per mm of their thickest steps."""
    if isinstance(wedges, physics.Wedge):
        return [wedges]
    return sorted(wedges, key=lambda wedge: wedge.attenuation[-1] / wedge.thickness_mm[-1], reverse=True)


def _first_with_enough_steps(wedges: list[physics.Wedge], order: int) -> physics.Wedge:
    """The first wedge that determines both mu and the polynomial. If none does, the first, whose fit will say why."""
    thicknesses_needed = max(2, order)  # two for the straight line, and one for each of the polynomial's coefficients
    for wedge in wedges:
        if len(set(wedge.thickness_mm)) >= thicknesses_needed:
            return wedge
    return wedges[0]
