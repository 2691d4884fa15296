"""`mac` with a prior on the image: the fit with total variation, the fit with wavelets, and the start of both.

Gu and Dogandzic (2013) propose a sparsifying penalty in their conclusion and give no settings, so every constant here
is a chosen value. mac_tv.py and mac_wavelet.py have the objectives.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from jbhc._core.geometry import field_columns
from jbhc._core.grid import Grid
from jbhc._methods._shared.customisation import Customisation
from jbhc._methods._shared.mac_family import (
    Fidelity,
    blurred_fbp,
    data_fidelity,
    negativity_weight,
    solve_and_refine,
    spectrum_barrier,
    spectrum_step,
    starting_model,
)
from jbhc._methods.base import Job
from jbhc.objective import NegativityPenalty, NonNegative, SmoothTotalVariation, Unknowns, Wavelet, WaveletL1
from jbhc.objective.term import TermLike
from jbhc.prepare.reduction import reduced
from jbhc.solvers import ConjugateGradient, ProximalGradient, RampPreconditioner, Solution

# The barrier's first weight t, in units of a typical ray's weight. A larger one evens the spectrum out at first, and
# takes more iterations to lower.
_FIRST_BARRIER_WEIGHT = 1e-2

# A solve ends when the objective falls by less than this share an iteration. Smaller values take longer.
_TV_TOLERANCE = 3e-5
WAVELET_TOLERANCE = 3e-4

# Total variation is quadratic in differences below this share of the material's level. A smaller share keeps fainter
# edges sharp, and slows the conjugate gradients.
_TV_SMOOTHING = 0.01

_COARSE_SIZE = 128  # pixels across the starting solve, which trades its time against its detail
_COARSE_STRENGTH = 0.25  # the prior's strength there, as a share of the one asked for
_COARSE_SATURATION = 0.2  # the share of the material's level above which a step costs only logarithmically there


def fit_with_total_variation(
    job: Job,
    custom: Customisation,
    fidelity: Fidelity,
    start: Unknowns,
    *,
    strength: float,
    refinements: int = 0,
    saturation: float | None = None,
) -> Solution:
    """Minimise the objective of `mac-tv`, by preconditioned conjugate gradients on the image.

    `saturation` is that of `SmoothTotalVariation`, as a share of the material's level.
    """
    geometry = job.scan.geometry
    prior = SmoothTotalVariation(
        weight=strength * fidelity.gradient_noise,
        smoothing=_TV_SMOOTHING * fidelity.material_level,
        saturation=None if saturation is None else saturation * fidelity.material_level,
    )
    terms: list[TermLike] = [
        *fidelity.terms,
        prior,
        NegativityPenalty(fidelity.ray_weight * negativity_weight(geometry, job.grid)),
        *spectrum_barrier(start.model, _FIRST_BARRIER_WEIGHT * fidelity.ray_weight),
    ]
    highest_covered_frequency = geometry.views / (np.pi * job.grid.size)  # in cycles a pixel
    preconditioner = RampPreconditioner(knee=highest_covered_frequency, inside=job.grid.disc())
    steps = {"image": ConjugateGradient("image", preconditioner), "model": spectrum_step(start.model)}
    return solve_and_refine(job, custom, terms, start, steps, tolerance=_TV_TOLERANCE, refinements=refinements)


def fit_with_wavelet_l1(
    job: Job,
    custom: Customisation,
    fidelity: Fidelity,
    start: Unknowns,
    *,
    strength: float,
    wavelet: Wavelet,
    refinements: int,
) -> Solution:
    """Minimise the objective of `mac-wavelet`, by accelerated proximal gradients on the image."""
    terms: list[TermLike] = [
        *fidelity.terms,
        WaveletL1(strength * fidelity.gradient_noise, wavelet),
        NonNegative(),
        *spectrum_barrier(start.model, _FIRST_BARRIER_WEIGHT * fidelity.ray_weight),
    ]
    steps = {"image": ProximalGradient(), "model": spectrum_step(start.model)}
    return solve_and_refine(job, custom, terms, start, steps, tolerance=WAVELET_TOLERANCE, refinements=refinements)


def coarse_start(job: Job, custom: Customisation, *, bins: int, basis: str, strength: float = 1.0) -> Unknowns:
    """A start from `mac-tv` on a coarse grid, where the spectrum and a missing wedge settle at little cost.

    The penalty saturates there. Plain total variation cannot tell a step from a ramp, and so leaves the edges that no
    view saw as ramps.

    A small image or a volume starts from the blurred FBP instead. So does a solve with the user's own model, operator
    or steps, which the coarse solve would not honour.
    """
    model = starting_model(custom, bins, basis)
    is_large_slice = job.grid.size >= 2 * _COARSE_SIZE and not job.grid.slices
    is_customised = custom.model or custom.operator or custom.steps
    if is_customised or not is_large_slice:
        return Unknowns(blurred_fbp(job), model)

    coarse_job = _coarsened(job)
    start = Unknowns(blurred_fbp(coarse_job), model)
    coarse = fit_with_total_variation(
        coarse_job,
        Customisation(),
        data_fidelity(coarse_job, "least-squares"),
        start,
        strength=_COARSE_STRENGTH * strength,
        saturation=_COARSE_SATURATION,
    ).unknowns
    enlargement = job.grid.size / _COARSE_SIZE
    image = ndimage.zoom(np.asarray(coarse.image), enlargement, order=1, grid_mode=True, mode="nearest")
    return Unknowns(np.maximum(image, 0) * job.grid.disc(), coarse.model)


def _coarsened(job: Job) -> Job:
    """The same field on the coarse grid, with all the views, and the detector binned to about a column a pixel."""
    geometry = job.scan.geometry
    grid = Grid(_COARSE_SIZE, 2 * job.grid.radius / _COARSE_SIZE)
    columns = round(field_columns(geometry) * geometry.axis_pitch / grid.pixel_size)
    return replace(job, scan=reduced(job.scan, columns, geometry.views), grid=grid)
