"""The rounds of `auto-tv`: an objective from the toolkit's terms, and one solve.

The numbers here are chosen values, tried on simulated parts of many kinds and on measured discs.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jbhc._methods._shared.customisation import Customisation
from jbhc._methods._shared.mac_family import blurred_fbp
from jbhc._methods.auto.model import LEAST_GAIN, BlindModel
from jbhc._methods.auto.rounds import segmented
from jbhc._methods.auto_tv.beam import Beam, Linearised, PriorWeights
from jbhc._methods.auto_tv.scales import Scales
from jbhc._methods.auto_tv.state import State
from jbhc._methods.base import Job
from jbhc._segmentation.bands import BANDS
from jbhc._segmentation.segmentation import REGIONS, Segmentation
from jbhc._util.arrays import Image, NumpySinogram, Sinogram
from jbhc._util.limits import release_freed_memory
from jbhc.objective import Discreteness, Objective, Prediction, RegionFlatness, Squares, Unknowns
from jbhc.objective.term import TermLike
from jbhc.solvers import ConjugateGradient, Step

# The last round ends when the objective falls by less than this share an iteration. A volume's iterations are dear.
_TOLERANCE = 1e-4
_VOLUME_TOLERANCE = 2e-3
_FIRST_ITERATIONS = 40
_FIRST_STRENGTH = 3.0  # times the usual; it keeps the hardening's streaks out of the first bands

# For any materials. The weights on the model are in `Scales.unit`.
_FLATNESS = 1.2  # of the data term's stiffness
_SEEN_POWER = 3  # of the share of directions seen; where a wedge smears the regions, flattening them would invent walls
_PHYSICS = 30.0
_CHANGE = 10.0
_FIRST_CAUTION = 100.0  # a factor on that, as the first expansions are made far from the fit
_FALL = 0.3  # of that factor, each round
_HOLDING = 1e6  # in that factor's place, for a model that is held; a user's step may still name it
_CONVEX_ROUNDS = 2  # before total variation saturates
_EARLY_REFITS = 2  # of the model alone, in those rounds; one step from afar overshoots, and mottles the image

# For one material. A narrow range says little of the curve, and the bound does much of total variation's work.
_ONE_MATERIAL_STRENGTH = 0.35
_ONE_MATERIAL_PHYSICS = 200.0
_ONE_MATERIAL_CHANGE = 30.0
_TOLL = 1.5  # of the total variation, for each unit of log level; with 1 a level is neither cheap nor dear
_WELL = 64.0  # the weight of discreteness over that of total variation, times the image's size in pixels
_WELL_ROUNDS = 11  # over which it rises from 0


def first_image(job: Job, strength: float, iterations: int = _FIRST_ITERATIONS) -> State:
    """Total variation with no correction."""
    image = blurred_fbp(job).astype(np.float32)
    scales = Scales.of(job, image, slopes=1.0, strength=_FIRST_STRENGTH * strength)
    objective = Objective(job.radon, scales.data_and_sparsity(saturated=False))
    steps = {"image": ConjugateGradient("image", scales.preconditioner)}
    solution = Customisation(max_iterations=iterations).solve(job, objective, Unknowns(image), steps, tolerance=0)
    return State(job, np.asarray(solution.unknowns.image), strength)


def round_of_any_materials(state: State, custom: Customisation) -> State:
    """Fit the image and the model, with the bands and the flat regions that the present image shows."""
    segmentation = segmented(state)
    job = state.job
    model = BlindModel.of(job.scan, segmentation, state.model)
    project: Callable[[Any], Sinogram] = custom.operator or job.radon
    band_paths = np.array([project(segmentation.band(index)) for index in range(BANDS)])
    beam = Beam.of(state, model, np.asarray(project(state.image)), band_paths, segmentation.typical)
    change_weight = _CHANGE * (
        _HOLDING if state.is_held else state.caution * max(1, _FIRST_CAUTION * _FALL**state.rounds)
    )

    def expanded(beam: Beam) -> tuple[Scales, Linearised]:
        scales = Scales.of(job, state.image, beam.slopes, state.strength)
        return scales, beam.linearised(scales, PriorWeights(_PHYSICS * scales.unit, change_weight * scales.unit))

    scales, linearised = expanded(beam)
    for _ in range(_EARLY_REFITS if state.rounds < _CONVEX_ROUNDS and linearised.is_fitted else 0):
        beam = replace(beam, model=linearised.model_at(linearised.expansion.offsets))
        scales, linearised = expanded(beam)
    terms: list[TermLike] = [
        *scales.data_and_sparsity(saturated=state.rounds >= _CONVEX_ROUNDS, is_final=state.is_final),
        pixel_flatness(segmentation, _FLATNESS * scales.seen**_SEEN_POWER * scales.stiffness),
    ]
    if state.is_held or not linearised.is_fitted:
        del segmentation, band_paths, beam  # a large scan's solve needs the memory
        return _solved(state, custom, terms, linearised, scales)
    bands = np.array([segmentation.band(index) for index in range(BANDS)])
    terms.append(BandAnchor.of(state.image, bands, band_paths, scales.weights * beam.slopes**2))
    fitted = _solved(state, custom, terms, linearised, scales)

    image = fitted.image + np.tensordot(fitted.gains, bands, 1)
    return replace(fitted, image=image, paths=fitted.paths + np.tensordot(fitted.gains, band_paths, 1))


def round_of_one_material(state: State, custom: Customisation) -> State:
    """Fit the image, between 0 and the material's level, and the model, whose strength then moves that level.

    A higher level always fits the data as well. So it pays a toll, and rises only as far as the data push it.
    """
    assert state.level is not None
    job = state.job
    project: Callable[[Any], Sinogram] = custom.operator or job.radon
    paths = np.asarray(project(state.image))
    masses = np.eye(BANDS, dtype=np.float32)[0]
    greys = state.level * np.geomspace(1, 2, BANDS)  # the other bands are empty, and only have to differ
    model = BlindModel.of_bands(job.scan, greys, masses, state.level, state.model)
    beam = Beam.of(state, model, paths, np.multiply.outer(masses, paths), state.level)
    scales = Scales.of(job, np.array([state.level]), beam.slopes, _ONE_MATERIAL_STRENGTH * state.strength)

    toll = _TOLL * scales.total_variation(state.image)
    weights = PriorWeights(_ONE_MATERIAL_PHYSICS * scales.unit, _ONE_MATERIAL_CHANGE * scales.unit, toll)
    well = _WELL / job.grid.size * min(1, state.rounds / _WELL_ROUNDS) * scales.variation * state.level
    discreteness = Discreteness(well, state.level, scales.stiffness)
    terms: list[TermLike] = [*scales.data_and_sparsity(saturated=False), discreteness]
    fitted = _solved(state, custom, terms, beam.linearised(scales, weights), scales)

    gain = max(1 + fitted.gains[0], np.float32(LEAST_GAIN))
    level = float(gain * state.level)
    return replace(fitted, image=gain * fitted.image, paths=gain * fitted.paths, level=level)


def _solved(
    state: State, custom: Customisation, terms: Sequence[TermLike], linearised: Linearised, scales: Scales
) -> State:
    """The state after a solve, before the bands' fitted strengths are moved into the image."""
    job = state.job
    steps: dict[str, Step] = {"image": ConjugateGradient("image", scales.preconditioner)}
    if linearised.is_fitted:
        terms = [*terms, linearised.prior]
        if custom.terms or custom.steps:  # they may change the step on either part
            steps["model"] = ConjugateGradient("model.offsets")
        else:  # together they follow the narrow valley that cupping makes, where in turn they would crawl
            steps["image"] = ConjugateGradient(("image", "model.offsets"), scales.preconditioner)
    objective = custom.objective(job.radon, terms)
    release_freed_memory()
    tolerance = _VOLUME_TOLERANCE if job.grid.slices else _TOLERANCE
    solution = custom.solve(job, objective, Unknowns(state.image, linearised.expansion), steps, tolerance=tolerance)

    release_freed_memory()
    prediction = objective.predict(solution.unknowns)
    residual = job.measured - np.asarray(prediction.sinogram)
    return replace(
        state,
        image=np.asarray(prediction.image),
        model=linearised.model_at(solution.unknowns.model.offsets),
        rounds=state.rounds + 1,
        solution=solution,
        paths=np.asarray(prediction.paths) + residual / np.asarray(linearised.expansion.slopes),
        misfit=float(np.sqrt(np.mean(scales.weights * residual**2))),
    )


# The terms of `auto-tv` that follow from the segmentation of its present image.

_OUTLIER = 3.0  # spreads; a pixel that is further from its group's grey counts less and less


def pixel_flatness(segmentation: Segmentation, weight: float) -> RegionFlatness:
    """Each group of regions should be of one grey, and what is outside the part should be 0.

    The weights are those that reweighted least squares gives Geman and McClure's loss. So a flaw, or a material that
    was not cut from its neighbour, is hardly flattened and has no say in the model.
    """
    regions = segmentation.regions
    is_outside = segmentation.space.outside
    groups = segmentation.pixel_groups(regions.labels)
    is_grouped = groups >= 0
    groups = np.where(is_grouped & ~is_outside, groups, 0)

    sizes = np.bincount(groups.ravel(), minlength=REGIONS)
    greys = np.bincount(groups.ravel(), regions.smooth.ravel(), REGIONS) / np.maximum(sizes, 1)
    greys[0] = 0
    reaches = _OUTLIER * segmentation.spread(segmentation.values, at=greys)
    departures = (regions.smooth - greys[groups]) / reaches[groups]
    weights = np.where(is_outside, 1, is_grouped / (1 + departures**2) ** 2)
    return RegionFlatness(groups.astype(np.int32), (weight * weights).astype(np.float32), REGIONS)


class BandAnchor(Squares):
    """Each band of the image keeps its mean during a round, and the model's strengths take up any change.

    Otherwise total variation would favour a model that dims some material, and not one that flattens it.

    Attributes:
        probes: For each band, the weights on the image that give its mean, times the root of the term's weight.
        image: That at the start of the round.
    """

    probes: Float[Array, "band *slice y x"]
    image: Image

    @classmethod
    def of(cls, image: np.ndarray, bands: np.ndarray, band_paths: np.ndarray, weights: NumpySinogram) -> "BandAnchor":
        """It is as stiff as the data term is in each band. `weights` are those of the line integrals."""
        stiffnesses = np.array([np.sum(weights * paths**2) for paths in band_paths])
        energies = np.array([np.sum(band**2) for band in bands]) + 1e-30
        factors = (np.sqrt(stiffnesses) / energies).astype(np.float32)
        return cls(*jax.device_put((bands * factors.reshape(-1, *[1] * image.ndim), image)))

    def residual(self, prediction: Prediction) -> Float[Array, " band"]:
        return jnp.tensordot(self.probes, prediction.image - self.image, self.image.ndim)
