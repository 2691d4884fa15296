"""`auto`: segment, project, fit the mass-attenuation curve, invert it."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage

from jbhc.arrays import HostImage, Rays, Sinogram, SinogramLike
from jbhc.methods.job import Job
from jbhc.methods.linearisation import linearise, matching_scale
from jbhc.models import Linear, MassAttenuation, mass_attenuation
from jbhc.objective import Objective, Prediction, Squares, Unknowns
from jbhc.prepare.reduction import richest_plane
from jbhc.prepare.segmentation import otsu, share_above
from jbhc.radon.filtering import ViewFilter
from jbhc.radon.inverse import PlaneInverse
from jbhc.result import Outcome
from jbhc.solvers import LevenbergMarquardt, solve

_FIT_COLUMNS, _FIT_VIEWS, _POINTS = 560, 360, 8192
_PASSES, _SETTLED = 6, 2e-3
_AIR_WEIGHT = 0.4  # scatter shows most in the air, and no curve can remove it
_POOR_FIT = 0.04


class _Lines(eqx.Module):
    """A spectrum of four free lines, which can follow the curve of any spectrum: they act as its quadrature."""

    logs: Float[Array, "2 bin"]

    def __call__(self, paths: Rays) -> Rays:
        return mass_attenuation(paths, *jnp.exp(self.logs))


class _Artifacts(Squares):
    """The misfit as it would show in the corrected image, at sample points."""

    measured: SinogramLike
    gain: Sinogram
    inverse: PlaneInverse
    weights: Float[np.ndarray, " point"]

    def residual(self, prediction: Prediction) -> Float[Array, " point"]:
        return self.inverse(self.gain * (self.measured - prediction.sinogram)) * self.weights


@eqx.filter_jit
def _gain(model: _Lines, paths: Sinogram) -> Sinogram:
    return 1 / jax.jvp(model, (jnp.maximum(paths, 0),), (jnp.ones_like(paths),))[1]


def _sample(job: Job, share: HostImage) -> tuple[PlaneInverse, Float[np.ndarray, " point"]]:
    """Points in the field, and weights that are low near an edge, where the outline's errors show."""
    inside = share > 0.5
    depth = ndimage.distance_transform_edt(inside) + ndimage.distance_transform_edt(~inside)
    field = job.grid.disc(0.98 * job.scan.geometry.field_radius)
    rows, columns = np.unravel_index(
        np.sort(np.random.default_rng(0).choice(np.flatnonzero(field), _POINTS)), field.shape
    )
    inverse = PlaneInverse(ViewFilter(job.scan.geometry, "ramp", 1.2), job.grid.x()[0, columns], job.grid.y()[rows, 0])
    weights = np.clip((depth - 3) / 3, 0.03, 1) * np.where(inside, 1, _AIR_WEIGHT)
    return inverse, weights[rows, columns].astype(np.float32)


def auto(job: Job) -> Outcome:
    """Correct a part of one material, blind.

    Data consistency alone cannot flatten a centred disc, which fits any curve. So this assumes that the
    part is of one density on the whole, fits the curve that says so, and applies it to the measurements.
    The segmentation only shapes the curve; it never reaches the image.
    """
    small = replace(job, scan=richest_plane(job.scan)).reduced(_FIT_COLUMNS, _FIT_VIEWS)
    corrected, status = small.measured, "max_iterations"
    lines = _Lines(jnp.asarray(np.log([[0.3, 0.4, 0.25, 0.05], [0.6, 1.0, 1.7, 4.0]]), jnp.float32))
    for _ in range(_PASSES):
        smooth = ndimage.gaussian_filter(small.reconstruct(corrected), 0.7)
        share = share_above(smooth, otsu(smooth.ravel()))
        paths = np.asarray(small.radon(share))
        paths = paths * matching_scale(paths, small.measured)
        objective = Objective(Linear(), [_Artifacts(small.measured, _gain(lines, paths), *_sample(small, share))])
        solution = solve(objective, Unknowns(paths, lines), LevenbergMarquardt("model"), tolerance=2e-3, window=2)
        lines = solution.unknowns.model
        fitted = MassAttenuation(*np.exp(lines.logs))
        previous, corrected = corrected, linearise(fitted, small.measured).corrected
        if np.std(corrected - previous) < _SETTLED * np.std(corrected):
            status = solution.status
            break

    misfit = float(np.linalg.norm(small.measured - np.asarray(fitted(paths))) / np.linalg.norm(small.measured))
    corrected, curve, model, scale = linearise(fitted, job.measured)
    poor = (
        f"One material of even density leaves a misfit of {misfit:.1%}. The part may hold several materials, "
        "or the scan much noise or scatter; do not trust the correction."
    )
    shown = np.random.default_rng(0).integers(paths.size, size=2000)
    return Outcome(
        image=job.reconstruct(corrected),
        corrected=corrected,
        model=model,
        curve=curve,
        status=status,
        warnings=[poor] if misfit > _POOR_FIT else [],
        details={"misfit_percent": 100 * misfit},
        samples=(paths.flat[shown] * scale, small.measured.flat[shown]),
    )
