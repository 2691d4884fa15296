"""`mac-tv`, `mac-wavelet` and `mac-iht`: `mac` with a prior, for few views or a narrow range of angles."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from jbhc.arrays import HostImage
from jbhc.errors import InputError
from jbhc.grid import Grid
from jbhc.methods.customisation import Customisation
from jbhc.methods.job import Job
from jbhc.methods.mac import anchor, estimate, monochromatic_start, negativity_weight, outcome
from jbhc.methods.statistics import open_beam_counts, statistical_weights, stiffness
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
from jbhc.objective.wavelets import as_wavelet
from jbhc.prepare.reduction import reduced
from jbhc.result import Outcome
from jbhc.solvers import ConjugateGradient, HardThresholding, ProximalGradient, RampPreconditioner, Solution

_COARSE_SIZE = 128
_MODEL_ERROR = 3e-3  # of the peak attenuation; no ray is trusted more than this
_SMOOTHING = 0.01  # of the material's level
_SIGNIFICANT = 0.1  # the least wavelet coefficient that hard thresholding counts, in that same unit
_TV_TOLERANCE, _WAVELET_TOLERANCE = 3e-5, 3e-4


@dataclass(frozen=True)
class _Setting:
    """What the three methods share."""

    terms: list[TermLike]  # the data term and the anchor
    level: float  # of the material, in 1/mm
    weight: float  # of a typical ray through the part
    pull: float  # the typical gradient that noise and model error put on one pixel


def _blurred_fbp(job: Job) -> HostImage:
    return np.maximum(ndimage.gaussian_filter(job.plain, 2, axes=(-2, -1)), 0) * job.grid.disc()


def _setting(job: Job, data: str) -> _Setting:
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
    return _Setting([term, anchor(job, weight)], level, weight, np.sqrt(stiffness(job, weights**2 * variance)))


def _tv_estimate(
    job: Job,
    custom: Customisation,
    setting: _Setting,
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


def _coarse_start(job: Job, custom: Customisation, strength: float, bins: int, basis: str) -> Unknowns:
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
    found = _tv_estimate(
        coarse, Customisation(), _setting(coarse, "least-squares"), start, strength / 4, saturation=0.2
    ).unknowns
    image = ndimage.zoom(np.asarray(found.image), job.grid.size / _COARSE_SIZE, order=1, grid_mode=True, mode="nearest")
    return Unknowns(np.maximum(image, 0) * job.grid.disc(), found.model)


def mac_tv(
    job: Job,
    custom: Customisation,
    *,
    strength: float = 1.0,
    data: str = "least-squares",
    bins: int = 17,
    basis: str = "lines",
    refinements: int = 0,
) -> Outcome:
    """`mac` with smoothed total variation.

    Args:
        strength: A factor on the prior's weight, which is set to balance the pull of the noise.
        data: "least-squares", weighted by each ray's noise and the model's error, or "poisson".
        bins, basis, refinements: As for `mac`.
    """
    start = _coarse_start(job, custom, strength, bins, basis)
    return outcome(job, _tv_estimate(job, custom, _setting(job, data), start, strength, refinements))


def _l1_estimate(
    job: Job,
    custom: Customisation,
    setting: _Setting,
    start: Unknowns,
    strength: float,
    wavelet: Wavelet,
    refinements: int,
) -> Solution:
    terms: list[TermLike] = [*setting.terms, WaveletL1(strength * setting.pull, wavelet), NonNegative()]
    return estimate(
        job, custom, terms, start, ProximalGradient(), _WAVELET_TOLERANCE, refinements, 1e-2 * setting.weight
    )


def mac_wavelet(
    job: Job,
    custom: Customisation,
    *,
    strength: float = 1.0,
    wavelet: Wavelet | str = "haar",
    data: str = "least-squares",
    bins: int = 17,
    basis: str = "lines",
    refinements: int = 0,
) -> Outcome:
    """`mac` with an l1 penalty on the "haar" or "db2" `wavelet`. The other options are those of `mac_tv`."""
    setting, start = _setting(job, data), _coarse_start(job, custom, 1.0, bins, basis)
    return outcome(job, _l1_estimate(job, custom, setting, start, strength, as_wavelet(wavelet), refinements))


def mac_iht(
    job: Job,
    custom: Customisation,
    *,
    strength: float = 1.0,
    wavelet: Wavelet | str = "haar",
    data: str = "least-squares",
    bins: int = 17,
    basis: str = "lines",
    refinements: int = 0,
) -> Outcome:
    """`mac` by iterative hard thresholding. Options are those of `mac_wavelet`.

    Hard thresholding cannot find a support from a streaky start, so it starts from the l1 estimate. It keeps
    as many coefficients as are significant there, divided by `strength`.
    """
    if not strength > 0:
        raise InputError("mac-iht needs a strength above 0.")
    transform = as_wavelet(wavelet)
    setting, start = _setting(job, data), _coarse_start(job, custom, 1.0, bins, basis)
    first = _l1_estimate(job, custom, setting, start, 1.0, transform, refinements)
    significant = np.abs(transform(first.unknowns.image)) > _SIGNIFICANT * setting.level
    keep = round(np.sum(significant & transform.details(job.grid.shape)) / strength)
    terms: list[TermLike] = [*setting.terms, NonNegative()]
    second = estimate(
        job,
        custom,
        terms,
        first.unknowns,
        HardThresholding(float(keep), transform),
        _WAVELET_TOLERANCE,
        0,
        1e-3 * setting.weight,
    )
    return outcome(job, second, coefficients_kept=keep)
