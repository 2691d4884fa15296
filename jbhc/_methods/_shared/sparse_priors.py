"""`mac-tv`, `mac-wavelet` and `mac-iht`: `mac` with a prior, for few views or a narrow range of angles."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from jbhc._core.grid import Grid
from jbhc._methods._shared.customisation import Customisation
from jbhc._methods._shared.mac_family import anchor, estimate, monochromatic_start, negativity_weight
from jbhc._methods._shared.statistics import open_beam_counts, statistical_weights, stiffness
from jbhc._methods.base import Job
from jbhc._util.arrays import HostImage
from jbhc._util.errors import InputError
from jbhc.objective import (
    NegativityPenalty,
    NonNegative,
    Poisson,
    SmoothTotalVariation,
    Unknowns,
    Wavelet,
    WaveletL1,
    WeightedLeastSquares,
)
from jbhc.objective.term import TermLike
from jbhc.prepare.reduction import reduced
from jbhc.solvers import ConjugateGradient, ProximalGradient, RampPreconditioner, Solution

_COARSE_SIZE = 128
_MODEL_ERROR = 3e-3  # of the peak attenuation; no ray is trusted more than this
_SMOOTHING = 0.01  # of the material's level
_TV_TOLERANCE, WAVELET_TOLERANCE = 3e-5, 3e-4


@dataclass(frozen=True)
class Setting:
    """What the three methods share."""

    terms: list[TermLike]  # the data term and the anchor
    level: float  # of the material, in 1/mm
    weight: float  # of a typical ray through the part
    pull: float  # the typical gradient that noise and model error put on one pixel


def _blurred_fbp(job: Job) -> HostImage:
    return np.maximum(ndimage.gaussian_filter(job.plain, 2, axes=(-2, -1)), 0) * job.grid.disc()


def setting_for(job: Job, data: str) -> Setting:
    variance = 1 / (statistical_weights(job.scan) + 1e-30) + (_MODEL_ERROR * job.scan.peak) ** 2
    weights = 1 / variance
    if data == "poisson":
        term: TermLike = Poisson(job.measured, open_beam_counts(job.scan))
        weights = statistical_weights(job.scan)
    elif data == "least-squares":
        term = WeightedLeastSquares(job.measured, weights)
    else:
        raise InputError(f"data is {data!r}; give least-squares or poisson.")
    smooth = _blurred_fbp(job)
    level = float(np.sum(smooth**2) / smooth.sum())
    weight = stiffness(job, weights) / stiffness(job, np.ones_like(weights))
    return Setting([term, anchor(job, weight)], level, weight, np.sqrt(stiffness(job, weights**2 * variance)))


def tv_estimate(
    job: Job,
    custom: Customisation,
    setting: Setting,
    start: Unknowns,
    strength: float,
    refinements: int = 0,
    saturation: float | None = None,
) -> Solution:
    prior = SmoothTotalVariation(
        strength * setting.pull, _SMOOTHING * setting.level, saturation and saturation * setting.level
    )
    terms: list[TermLike] = [
        *setting.terms,
        prior,
        NegativityPenalty(setting.weight * negativity_weight(job.scan.geometry, job.grid)),
    ]
    step = ConjugateGradient(
        "image", RampPreconditioner(job.scan.geometry.views / (np.pi * job.grid.size), job.grid.disc())
    )
    return estimate(job, custom, terms, start, step, _TV_TOLERANCE, refinements, 1e-2 * setting.weight)


def coarse_start(job: Job, custom: Customisation, strength: float, bins: int, basis: str) -> Unknowns:
    """`mac-tv` on a coarse grid, where the spectrum and a missing wedge settle at little cost.

    The penalty saturates here. Plain total variation cannot tell a step from a ramp, and so leaves the edges
    that no view saw as ramps.
    """
    model, factor = monochromatic_start(custom, bins, basis), job.grid.size // _COARSE_SIZE
    if factor < 2 or job.grid.slices or custom.model or custom.operator or custom.steps:
        return Unknowns(_blurred_fbp(job), model)
    grid = Grid(_COARSE_SIZE, 2 * job.grid.radius / _COARSE_SIZE)
    columns = round(job.scan.geometry.columns * job.scan.geometry.axis_pitch / grid.pixel_size)
    coarse = replace(job, scan=reduced(job.scan, columns, job.scan.geometry.views), grid=grid)
    start = Unknowns(_blurred_fbp(coarse), model)
    found = tv_estimate(
        coarse, Customisation(), setting_for(coarse, "least-squares"), start, strength / 4, saturation=0.2
    ).unknowns
    image = ndimage.zoom(np.asarray(found.image), job.grid.size / _COARSE_SIZE, order=1, grid_mode=True, mode="nearest")
    return Unknowns(np.maximum(image, 0) * job.grid.disc(), found.model)


def l1_estimate(
    job: Job,
    custom: Customisation,
    setting: Setting,
    start: Unknowns,
    strength: float,
    wavelet: Wavelet,
    refinements: int,
) -> Solution:
    terms: list[TermLike] = [*setting.terms, WaveletL1(strength * setting.pull, wavelet), NonNegative()]
    return estimate(
        job, custom, terms, start, ProximalGradient(), WAVELET_TOLERANCE, refinements, 1e-2 * setting.weight
    )
