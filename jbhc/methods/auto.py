"""`auto`: segment, project, fit the mass-attenuation curve, invert it."""

import numpy as np
from scipy import ndimage

from jbhc.arrays import HostImage, HostSinogram, HostVector
from jbhc.methods.job import Job
from jbhc.methods.linearisation import linearise, matching_scale
from jbhc.methods.mac import monochromatic_start
from jbhc.models import Linear
from jbhc.objective import LogBarrier, Objective, Unknowns, WeightedLeastSquares
from jbhc.prepare.segmentation import otsu, share_above
from jbhc.result import Outcome
from jbhc.solvers import BarrierNewton, Solution, solve

_FIT_COLUMNS, _FIT_VIEWS = 560, 360
_BINS, _PATH_BINS = 33, 256
_PASSES, _SETTLED = 6, 1e-3
_CAP = 1.1  # leaves the fit free to refine the air level
_POOR_FIT = 0.04


def _paths(job: Job, image: HostImage) -> HostSinogram:
    """Line integrals of the segmented part, scaled to the measurements."""
    smooth = ndimage.gaussian_filter(image, 0.7)
    paths = np.asarray(job.radon(share_above(smooth, otsu(smooth.ravel()))))
    return paths * matching_scale(paths, job.measured)


def _trust(paths: HostSinogram) -> HostSinogram:
    """Low for rays that graze an edge, where a small error in the outline is a large one in the path."""
    steepness = ndimage.maximum_filter1d(np.abs(np.gradient(paths, axis=-1)), 3, axis=-1)
    return 1 / (1 + (steepness * paths.shape[-1] / (8 * paths.max())) ** 2)


def _binned(paths: HostSinogram, measured: HostSinogram, weights: HostSinogram) -> list[HostVector]:
    """Mean path, mean measurement and total weight in each of a fixed number of path bins."""
    index = np.rint(np.clip(paths / paths.max(), 0, 1).ravel() * (_PATH_BINS - 1)).astype(int)
    total, *sums = (np.bincount(index, (weights * values).ravel(), _PATH_BINS) for values in (1, paths, measured))
    return [np.maximum(sums[0], 0) / (total + 1e-30), sums[1] / (total + 1e-30), total]


def _fit(paths: HostVector, measured: HostVector, weights: HostVector) -> Solution:
    weights = weights / (weights @ measured**2)
    objective = Objective(Linear(), [WeightedLeastSquares(measured, weights), LogBarrier(1e-4, _CAP)])
    start = Unknowns(paths, monochromatic_start(_BINS))
    return solve(objective, start, BarrierNewton("model.spectrum"), tolerance=1e-4, window=3)


def auto(job: Job) -> Outcome:
    """Correct a part of one material, blind.

    Data consistency alone cannot flatten a centred disc, which fits any curve. So this assumes that the
    part is of one density on the whole, fits the curve that says so, and applies it to the measurements.
    The segmentation only shapes the curve; it never reaches the image.
    """
    small = job.reduced(_FIT_COLUMNS, _FIT_VIEWS)
    corrected, status = small.measured, "max_iterations"
    for _ in range(_PASSES):
        paths = _paths(small, small.reconstruct(corrected))
        trust = _trust(paths)
        bin_paths, bin_measured, weights = _binned(paths, small.measured, trust)
        solution = _fit(bin_paths, bin_measured, weights)
        previous, corrected = corrected, linearise(solution.unknowns.model, small.measured).corrected
        if np.std(corrected - previous) < _SETTLED * np.std(corrected):
            status = solution.status
            break

    left = small.measured - np.asarray(solution.unknowns.model(paths))
    misfit = float(np.sqrt(np.sum(trust * left**2) / np.sum(trust * small.measured**2)))
    corrected, curve, model, scale = linearise(solution.unknowns.model, job.measured)
    poor = (
        f"One material of even density leaves a misfit of {misfit:.1%}. The part may hold several materials, "
        "or the scan much noise or scatter; do not trust the correction."
    )
    return Outcome(
        image=job.reconstruct(corrected),
        corrected=corrected,
        model=model,
        curve=curve,
        status=status,
        warnings=[poor] if misfit > _POOR_FIT else [],
        details={"misfit_percent": 100 * misfit},
        samples=(bin_paths[weights > 0] * scale, bin_measured[weights > 0]),
    )
