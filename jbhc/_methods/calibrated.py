"""A calibrated correction: the scanner and the materials are known, so the image is true attenuation.

Each ray is solved for its line integral. The image only says which material lies where, so nothing is assumed about
flatness, and a real change of density stays.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import optimize

from jbhc import metrics
from jbhc._methods._evidence import verdict
from jbhc._methods._evidence.resolution import working_job
from jbhc._methods._evidence.weighing import weigh
from jbhc._methods._shared import uncertainty
from jbhc._methods._shared.known import KnownModel, Matter, matter_in, secant_greys, typical_depth
from jbhc._methods.auto.method import starvation_warnings
from jbhc._methods.auto.model import scanner_details
from jbhc._methods.auto.outcome import with_frames
from jbhc._methods.auto.rounds import Estimate
from jbhc._methods.base import Job, Maps, Outcome
from jbhc._segmentation.segmentation import Segmentation, segment
from jbhc._util.arrays import NumpyImage, NumpyVector
from jbhc._util.errors import InputError
from jbhc.physics import Calibration, Material, material
from jbhc.physics.calibration import attenuation_table
from jbhc.physics.materials import named_materials

_USUAL_DENSITY = 0.05  # of the stated one; porosity and the grade of an alloy or a plastic explain so much
_DISTINCT = 1.15  # a ratio of greys; noise and streaks mix up materials that are closer
_PLATEAU = 0.3  # of the way to the next material, in log grey, up to which a grey is its own material's
_FILTERS_MM = (-0.5, 10.0)  # of copper, that may have been taken out or put in


def calibrated(
    job: Job,
    *,
    calibration: Calibration,
    material: str | Material | Sequence[str | Material],
    energy: float | None = None,
) -> Outcome:
    """Correct a part of named materials on a calibrated scanner.

    Args:
        job: The scan and its grid.
        calibration: At the scan's voltage and filter.
        material: All that the part holds, in any order.
        energy: In keV, at which the image shows the attenuation. By default the mean of the calibrated spectrum.

    Returns:
        The corrected projections, the density, and a verdict. `details` has each material's figures.

    Raises:
        InputError: If a material is not known, the scan states another voltage, or it does not fit its names.
    """
    named = named_materials(material)
    if not named:
        raise InputError("No material is named; list those of the part, as in Al,Fe.")
    kev = uncertainty.checked_energy(energy, calibration)
    warnings = uncertainty.calibration_warnings(job.scan, calibration)

    model, materials = KnownModel.calibrated(working_job(job), calibration, named)
    estimate, is_settled = model.estimate(job)
    segmentation = segment(estimate.image, estimate.job.space)
    found = matter_in(segmentation, model.greys)
    errors = _relative_uncertainties(estimate, segmentation, calibration, materials)
    is_interior = bool(job.scan.steps.get("truncated"))
    if is_interior:
        warnings += [uncertainty.TRUNCATION, *_strangers_in_an_interior_scan(found, model.greys, materials)]
    else:
        warnings += _unexpected_matter(estimate, segmentation, found, calibration, materials, errors)

    attenuation = np.array([one.attenuation(kev) for one in materials])
    present = [one.material for one in found if not one.is_strange]
    warnings += uncertainty.uncertainty_warnings({materials[index].name: errors[index] for index in present})
    warnings += _look_alikes(materials, model.greys, "in this scan") or _look_alikes(
        materials, attenuation, f"at {kev:g} keV"
    )

    correction = replace(estimate.applied, model=model.showing(attenuation)).solved(estimate.job, segmentation)
    scanner = replace(calibration.scanner(job.scan.geometry).through(materials), air=model.stages.air)
    details = {
        "model": f"the calibration {calibration.name} with {', '.join(one.name for one in materials)}",
        "energy_kev": kev,
        "water_per_mm": uncertainty.water_per_mm(kev),
        "materials_found": [
            _figures(materials[index], kev, found, index, errors[index]) for index in range(len(materials))
        ],
        **scanner_details(scanner),
        "hidden_gradient_percent": 0.0,
        **(uncertainty.UNCHECKED_INTERIOR if is_interior else {}),
    }
    outcome = Outcome(
        model=None,
        scanner=scanner,
        glare=scanner.glare,
        scatter=scanner.scatter,
        maps=Density.of_materials(attenuation, materials),
        status="converged" if is_settled else "max_iterations",
        verdict=verdict.CORRECTED if is_settled and not warnings else verdict.PARTLY_CORRECTED,
        details=details,
    )
    outcome = with_frames(outcome, replace(estimate, correction=correction), correction.applied_to(job))
    return replace(outcome, warnings=[*warnings, *starvation_warnings(outcome, job)])


@dataclass(frozen=True, eq=False)
class Density(Maps):
    """Density from attenuation. Near each material's grey it is in proportion, so a flaw keeps its true contrast.

    Attributes:
        greys, grams_per_grey: The ends of each material's range of grey, and its density over its attenuation.
    """

    greys: NumpyVector
    grams_per_grey: NumpyVector
    names = ("density",)

    @classmethod
    def of_materials(cls, attenuation: NumpyVector, materials: Sequence[Material]) -> "Density":
        order = np.argsort(attenuation)
        levels = attenuation[order]
        reaches = (levels[1:] / levels[:-1]) ** _PLATEAU
        ends = np.c_[levels / np.r_[2, reaches], levels * np.r_[reaches, 2]].ravel()
        return cls(ends, np.repeat([materials[index].density for index in order] / levels, 2))

    def of_plane(self, *planes: NumpyImage) -> dict[str, NumpyImage]:
        (image,) = planes
        inside = np.clip(image, *self.greys[[0, -1]])
        ratios = np.interp(inside, self.greys, self.greys * self.grams_per_grey) / inside
        return {"density": (ratios * image).astype(np.float32)}


def _figures(named: Material, kev: float, found: list[Matter], index: int, error: float) -> dict[str, Any]:
    """Means over the material's flat regions, each with one standard deviation. They are NaN if it has none."""
    ratio = next((one.ratio for one in found if one.material == index and not one.is_strange), np.nan)
    attenuation = ratio * float(named.attenuation(kev))
    return {
        "material": str(named),
        "attenuation_per_mm": attenuation,
        "attenuation_per_mm_uncertainty": error * attenuation,
        "density": ratio * named.density,
        "density_uncertainty": error * ratio * named.density,
        "hounsfield": float(metrics.hounsfield(np.array(attenuation), uncertainty.water_per_mm(kev))),
        "hounsfield_uncertainty": 1000 * error * attenuation / uncertainty.water_per_mm(kev),
    }


def _relative_uncertainties(
    estimate: Estimate, segmentation: Segmentation, calibration: Calibration, materials: Sequence[Material]
) -> NumpyVector:
    """Of each material's mean grey: the factors on the materials' line integrals that best explain each error."""
    rays = uncertainty.sampled_rays(estimate.job)
    greys = estimate.model.greys
    amounts = np.maximum(estimate.model.amounts(estimate, segmentation).reshape(len(greys), -1)[:, rays], 0)
    lengths = amounts / greys[:, None]
    table = attenuation_table(materials, calibration.kev)
    by_error, by_length = uncertainty.sensitivities(estimate.job, calibration, table, lengths, rays)
    slopes = (by_length * lengths).sum(0) / (amounts.sum(0) + 1e-9) + 1e-3
    factors = np.linalg.lstsq(amounts.T, (by_error / slopes).T, rcond=1e-4)[0]
    return np.hypot(np.linalg.norm(factors, axis=1), uncertainty.LEAST_UNCERTAINTY)


def _reading(matter: Matter, materials: Sequence[Material]) -> str:
    nearest = materials[matter.material]
    return (
        f"reads {matter.ratio * nearest.density:.3g} g/cm^3 as {nearest.name}, whose stated density is "
        f"{nearest.density:.3g}"
    )


def _unexpected_matter(
    estimate: Estimate,
    segmentation: Segmentation,
    found: list[Matter],
    calibration: Calibration,
    materials: Sequence[Material],
    errors: NumpyVector,
) -> list[str]:
    """Warnings on greys that the names do not explain. If the image is also worse than plain FBP, it is refused."""
    warnings = []
    for matter in found:
        if abs(matter.ratio - 1) < _USUAL_DENSITY + 2 * errors[matter.material] and not matter.is_strange:
            continue
        if matter is not found[0]:
            cause = (
                "a material that was not named, whose density is then wrong" if matter.is_strange else "another grade"
            )
            warnings.append(
                f"About {100 * matter.share:.2g}% of the part {_reading(matter, materials)}. Unless that is real, "
                f"it is {cause}."
            )
            continue
        change = _changed_filter(estimate, calibration, materials[matter.material], matter.ratio)
        message = (
            f"Most of the part {_reading(matter, materials)}. Unless that is real, it is another material, or the "
            f"voltage, filter or detector is not the calibration's{change}."
        )
        if matter.is_strange and weigh(estimate.job, estimate.sinogram, segmentation).is_worse:
            raise InputError(f"{message} The corrected image would be less flat than plain FBP.")
        warnings.append(message)
    return warnings


def _strangers_in_an_interior_scan(found: list[Matter], greys: NumpyVector, materials: Sequence[Material]) -> list[str]:
    """Truncation moves all greys alike, so only one that is far above the densest tells of another material."""
    dense = [one for one in found[1:] if one.material == len(greys) - 1 and one.ratio > 1.5 * max(found[0].ratio, 1)]
    return [f"Some of the part {_reading(one, materials)}. It may be a material that was not named." for one in dense]


def _changed_filter(estimate: Estimate, calibration: Calibration, named: Material, ratio: float) -> str:
    """The copper that would make a material read `ratio` of its density, as the end of a sentence."""
    copper, own = (one.attenuation(calibration.kev) for one in (material("Cu"), named))
    depth = typical_depth(estimate.job.scan)

    def grey(thickness: float) -> float:
        weights = calibration.instrument.weights * np.exp(-np.maximum(copper * thickness, -3))
        return float(secant_greys(weights / weights.sum(), own[None], depth)[0])

    def mismatch(thickness: float) -> float:
        return grey(thickness) / grey(0) - ratio

    if np.prod([mismatch(end) for end in _FILTERS_MM]) > 0:
        return ""
    thickness = optimize.brentq(mismatch, *_FILTERS_MM)
    return f": a filter of about {abs(thickness):.2g} mm {'more' if thickness > 0 else 'less'} copper would explain it"


def _look_alikes(materials: Sequence[Material], greys: NumpyVector, where: str) -> list[str]:
    order = np.argsort(greys)
    return [
        f"{materials[darker].name} and {materials[brighter].name} attenuate nearly alike {where}, so they cannot be "
        "told apart, and their densities may be wrong. Scan at two voltages."
        for darker, brighter in pairwise(order)
        if greys[brighter] < _DISTINCT * greys[darker]
    ]
