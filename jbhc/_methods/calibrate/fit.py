"""The rounds of a calibration, the refusal of a reference that does not fit its names, and the uncertainty."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float
from scipy import optimize

from jbhc._methods._shared.known import matter_in, secant_greys
from jbhc._methods.base import Job
from jbhc._methods.calibrate.model import GLARE_WIDTHS, SCATTER_WIDTHS, RayGroups, ScannerModel, UsualScanner
from jbhc._methods.calibrate.references import Observations, Reference, evaluated, wedge_observations
from jbhc._segmentation.segmentation import segment
from jbhc._util.arrays import NumpyVector, Rays, as_float32
from jbhc._util.errors import InputError
from jbhc._util.programs import kept_jit
from jbhc.models import Linear
from jbhc.objective import Objective, Unknowns, WeightedLeastSquares
from jbhc.physics import Calibration, Material, Wedge
from jbhc.physics.calibration import Instrument, ReferenceFit, Setup, attenuation_table
from jbhc.solvers import LevenbergMarquardt, solve

_STEP = LevenbergMarquardt("model.free", damping=1e-6, lower={"model.free.stray": 0.0, "model.free.molybdenum": 0.0})
_STEPS = 100
_TOLERANCE = 2e-4
_MOST_ROUNDS = 10
_UNDAMPED_ROUNDS = 2  # undoing too much blur sharpens a thin rod's edges, so the blur that they show swings to and fro
_SETTLED = 1e-3  # of a material's grey; a round that moves none by more is the last

# The first guess, in the prior's standard deviations.
_TRIAL_FILTERS = np.linspace(-2, 2, 9)
_TRIAL_VOLTAGES = np.linspace(-2.5, 2, 10)
_TRIAL_PRIOR = 0.002  # against squares of log grey; it only decides between guesses that are about as good

# The fields of `_Errors`. The first are about what measured scans leave, and the least what simulated ones do.
# Edges are never trusted more, since an outline's errors are alike all along it, and would be fitted as narrow glare.
_FIRST_ERRORS = (1e-3, 2e-3, 2.0)
_LEAST_ERRORS = (1e-4, 2e-4, 2.0)

# What a reference that fits its names keeps within.
_MOST_MISFIT = 8.0  # the errors in air and in matter, over those that measured scans leave
_MOST_ODDITY = 4.0  # the length of the parameters of the tube and the outlines, in the prior's standard deviations
_MOST_GREY_ERROR = 0.05
_MOST_STRANGE_SHARE = 0.02  # of the reference's area; less of another material, such as a holder, gets a warning
# Beyond these it gets a warning. Sound references gave an oddity of up to 2.1, and a wrong metal 3 or more.
_POOR_MISFIT = 3.0
_POOR_ODDITY = 2.8

_SCATTER_CHANGE = 0.3  # of the scatter, by which another part's may differ from what the model gives it


class _Errors(NamedTuple):
    """What the model gets wrong in a group, however many rays that has: in air, as a share of the log attenuation, and
    in cells^2 of blur at an edge. Each is a standard deviation, and is estimated from the residuals.
    """

    air: float
    share: float
    edge: float

    @property
    def misfit(self) -> float:
        return float(max(self.air / _FIRST_ERRORS[0], self.share / _FIRST_ERRORS[1]))

    def weights(self, observations: Observations) -> NumpyVector:
        _, measured, precisions, edges = observations
        variances = self.air**2 + (self.share * measured) ** 2 + (self.edge * edges) ** 2
        return precisions / (1 + precisions * variances)

    @classmethod
    def of(cls, observations: Observations, residuals: NumpyVector) -> "_Errors":
        """By maximum likelihood."""
        is_used = observations.precisions > 0

        def cost(logs: NumpyVector) -> float:
            weights = cls(*np.exp(logs)).weights(observations)[is_used]
            return float(np.sum(weights * residuals[is_used] ** 2 - np.log(weights)))

        bounds = [(np.log(least), np.log(1e3 * least)) for least in _LEAST_ERRORS]
        return cls(*np.exp(optimize.minimize(cost, np.log(_FIRST_ERRORS), method="Powell", bounds=bounds).x))


class _Predict(eqx.Module):
    groups: RayGroups

    def __call__(self, _: Rays, unknowns: Unknowns) -> Rays:
        return unknowns.model(self.groups)


def calibration_of(
    jobs: Sequence[Job], wedges: Sequence[tuple[Wedge, int]], materials: tuple[Material, ...], tube_kv: float | None
) -> Calibration:
    """From scans that are prepared, and from wedges that each come with the index of their material."""
    references = [Reference.of(index, job) for index, job in enumerate(jobs)]
    steps = [wedge_observations(wedge, index, len(materials)) for wedge, index in wedges]
    setup = Setup.of(jobs[0].scan.geometry) if jobs else None
    width_mm = setup.width_mm if setup else 1.0
    model = _first_guess(ScannerModel.usual(materials, len(jobs), tube_kv, width_mm), references, bool(tube_kv))
    instrument = jax.device_get(_instrument(model))
    calibration = Calibration(
        kev=model.kev,
        instrument=instrument,
        deviations=instrument,
        blur_mm=0.0,
        glare_widths_mm=GLARE_WIDTHS * width_mm,
        scatter_widths_mm=SCATTER_WIDTHS * width_mm,
        tube_kv=tube_kv,
        setup=setup,
        materials=materials,
    )

    last_greys, errors = np.array(np.inf), _Errors(*_FIRST_ERRORS)
    for done in range(_MOST_ROUNDS):
        references = [reference.corrected(calibration, materials) for reference in references]
        blur_mm = float(np.median([reference.estimate.blur_mm for reference in references] or [0]))
        if done >= _UNDAMPED_ROUNDS:
            blur_mm = (blur_mm + calibration.blur_mm) / 2
        calibration = replace(calibration, blur_mm=blur_mm)
        observed = [reference.observed(model, calibration) for reference in references]
        observations = Observations.joined([*(groups for groups, _ in observed), *steps])
        weights = errors.weights(observations)
        groups = jax.device_put(observations.groups)
        terms = [WeightedLeastSquares(observations.measured, weights.astype(np.float32)), UsualScanner()]
        objective = Objective(Linear(), terms, make_sinogram=_Predict(groups))
        start = Unknowns(np.zeros(1), model)
        solution = solve(
            objective, start, _STEP, max_iterations=_STEPS, tolerance=_TOLERANCE, patience=2, stop="plateau"
        )
        model = solution.unknowns.model
        calibration = replace(calibration, instrument=jax.device_get(_instrument(model)))
        residuals = observations.measured - np.asarray(evaluated(model, groups))
        errors = _Errors.of(observations, residuals)

        greys = np.array([reference.greys for reference in references])
        is_settled = np.all(np.abs(greys - last_greys) <= _SETTLED * greys)
        last_greys = greys
        if is_settled:
            break

    misfit = errors.misfit
    warnings = _checked(references, {index for _, index in wedges}, materials, model, misfit)
    deviations = _deviations(objective, model)
    wedge_fits = [
        ReferenceFit(wedge.name, wedge.attenuation, np.asarray(evaluated(model, one.groups)))
        for (wedge, _), one in zip(wedges, steps, strict=True)
    ]
    calibration = replace(
        calibration,
        deviations=deviations,
        reach=float(max([*(job.scan.peak for job in jobs), *(wedge.attenuation.max() for wedge, _ in wedges)])),
        status=solution.status if is_settled else "max_iterations",
        warnings=warnings,
        fits=(*(fit for _, fit in observed), *wedge_fits),
    )
    residual = float(np.sqrt(np.average(residuals**2, weights=weights)))
    return replace(
        calibration,
        details=_details(calibration)
        | {
            "distance_from_usual_tube": _oddity(model),
            "fits_poorly": misfit > _POOR_MISFIT or _oddity(model) > _POOR_ODDITY,
            "residual": residual,
            "residual_over_expected": misfit,
        },
    )


@kept_jit
def _instrument(model: ScannerModel) -> Instrument:
    return model.instrument()


def _first_guess(model: ScannerModel, references: Sequence[Reference], has_voltage: bool) -> ScannerModel:
    """The filter, and the voltage if none is stated, under which the greys of plain FBP lie nearest the materials'."""
    seen = [segment(one.estimate.image, one.estimate.job.space, likeness=0.1).materials.levels for one in references]
    attenuation = np.asarray(model.attenuation[:-1], float)

    def cost(trial: ScannerModel) -> float:
        """Each grey that is seen should have a material, and each material a grey."""
        weights = np.asarray(_instrument(trial).weights, float)
        expected = [secant_greys(weights, attenuation, one.depth) for one in references]
        gaps = np.concatenate(
            [np.log(levels[:, None] / greys) ** 2 for levels, greys in zip(seen, expected, strict=True)]
        )
        return float(gaps.min(1).sum() + gaps.min(0).sum()) + _TRIAL_PRIOR * _oddity(trial) ** 2

    if not any(map(len, seen)):
        return model
    settings = product(_TRIAL_FILTERS, [0.0] if has_voltage else _TRIAL_VOLTAGES)
    trials = (model.changed(layers=np.array([min(thick, 0), thick, 0]), voltage=voltage) for thick, voltage in settings)
    return min(trials, key=cost)


def _oddity(model: ScannerModel) -> float:
    free = model.free
    values = jax.device_get([free.voltage, free.layers, free.scintillators, free.waves, free.surfaces])
    return float(np.linalg.norm(np.hstack(values)))


def _checked(
    references: Sequence[Reference],
    in_wedges: set[int],
    materials: Sequence[Material],
    model: ScannerModel,
    misfit: float,
) -> list[str]:
    """The warnings on a fit. One whose references do not fit their names is refused."""
    causes, warnings = [], []
    found = set(in_wedges)
    for reference in references:
        assert reference.segmentation and reference.greys is not None
        for matter in matter_in(reference.segmentation, reference.greys):
            reading = (
                f"{100 * matter.share:.3g}% of {reference.scan.name} attenuates {matter.ratio:.2f} times as much as "
                f"{materials[matter.material].name}"
            )
            if abs(matter.ratio - 1) < _MOST_GREY_ERROR:
                found.add(matter.material)
            elif matter.share > _MOST_STRANGE_SHARE or not matter.is_strange:
                causes.append(reading)
            else:
                warnings.append(f"{reading}, and seems to be of another material. Keep that out of the beam.")
    causes += [f"no {one.name} is found in it" for index, one in enumerate(materials) if index not in found]
    if misfit > _MOST_MISFIT:
        causes.append(f"the best fit leaves {misfit:.1f} times the residual that is expected")
    if _oddity(model) > _MOST_ODDITY:
        causes.append("no usual tube would attenuate as it does")
    if causes:
        raise InputError(
            f"The reference does not fit {' and '.join(map(str, materials))}: {causes[0]}. Check the materials, their "
            "densities, the voltage and the geometry. Every piece must be solid, and at least thirty pixels thick."
        )

    if misfit > _POOR_MISFIT:
        warnings.append(
            f"The fit leaves {misfit:.1f} times the residual that is expected, and the uncertainties are wider for "
            "it. Look at the residual, and check the materials, their densities and the centre of rotation."
        )
    if _oddity(model) > _POOR_ODDITY:
        warnings.append(
            "Only an unusual scanner explains this reference. Check its materials, their densities and the voltage, "
            "and that every piece is at least thirty pixels thick."
        )
    if len(materials) == 1:
        warnings.append(
            f"The reference is all {materials[0].name}, so an error in its density goes unseen into every result, and "
            "other materials are less certain. Add a rod of a heavier or a lighter one."
        )
    if not references:
        warnings.append("A wedge's table shows no blur, heel, veiling glare or scatter, so none will be corrected.")
    return warnings


@kept_jit
def _jacobians(objective: Objective, model: ScannerModel) -> tuple[Float[Array, "residual n"], Instrument]:
    """Of the residuals and of the instrument, by the parameters."""
    free, unravel = ravel_pytree(model.free)

    def both(free: Float[Array, " n"]) -> tuple[Float[Array, " residual"], Instrument]:
        moved = replace(model, free=unravel(free))
        return objective.residual(Unknowns(jnp.zeros(1), moved)), moved.instrument()

    return jax.jacfwd(both)(free)


def _deviations(objective: Objective, model: ScannerModel) -> Instrument:
    """Along the axes of the posterior, whose covariance is (J^T J)^-1; and one for another part's scatter."""
    by_residual, by_instrument = jax.device_get(_jacobians(objective, model))
    _, singular_values, axes = np.linalg.svd(by_residual.astype(float), full_matrices=False)
    steps = axes / singular_values[:, None]
    instrument = jax.device_get(_instrument(model))
    other_scatter = replace(jax.tree.map(np.zeros_like, instrument), scatter=_SCATTER_CHANGE * instrument.scatter)
    return jax.tree.map(lambda slopes, last: as_float32(np.r_[steps @ slopes.T, [last]]), by_instrument, other_scatter)


def _details(calibration: Calibration) -> dict[str, Any]:
    """Each figure comes with one standard deviation."""
    values, deviations = calibration.instrument, calibration.deviations
    figures = {
        "mean_kev": (calibration.mean_kev, np.asarray(deviations.weights) @ calibration.kev),
        "glare_percent": (100 * np.sum(values.glare), 100 * np.sum(deviations.glare, 1)),
        "background_percent": (100 * values.background, 100 * deviations.background),
        "scatter_percent": (100 * np.sum(values.scatter), 100 * np.sum(deviations.scatter, 1)),
    }
    details: dict[str, Any] = {}
    for name, (value, changes) in figures.items():
        details |= {name: float(value), f"{name}_uncertainty": float(np.linalg.norm(changes))}
    attenuation = attenuation_table(calibration.materials, calibration.kev)[:-1]
    lengths = calibration.reach / secant_greys(np.asarray(values.weights, float), attenuation, calibration.reach)
    return details | {"reach_mm": {one.name: float(mm) for one, mm in zip(calibration.materials, lengths, strict=True)}}
