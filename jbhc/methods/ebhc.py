"""`ebhc`: the empirical beam hardening correction of Kyriakou and others, Jin's baseline."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage

from jbhc.arrays import Scalar
from jbhc.methods.job import Job
from jbhc.methods.linearisation import matching_scale
from jbhc.methods.two_materials import NOTHING_DENSE, light_and_threshold
from jbhc.result import Outcome
from jbhc.solvers import BarrierNewton, solve

_BLUR = 2.0  # pixels; streaks survive it and noise does not


class _Variation(eqx.Module):
    """The total variation of the first image plus a combination of the others, from their gradients."""

    gradients: Float[np.ndarray, "image axis pixel"]

    def __call__(self, coefficients: Float[Array, " basis"]) -> Scalar:
        gradient = self.gradients[0] + jnp.tensordot(coefficients, self.gradients[1:], 1)
        return jnp.mean(jnp.sqrt(jnp.sum(gradient**2, axis=0) + 1e-8))


def flattened(job: Job, light: float, threshold: float, keep_dense: bool) -> Outcome:
    """Add to the FBP the combination of basis images that has the least total variation.

    With p0 the measurements and p1 the projection of what lies above the threshold, the basis projections
    are p1, p0 p1 and p1^2. Total variation also falls when the dense material is dimmed, so it is summed
    only away from that material, and p1 is not free: it is left out or, with `keep_dense`, tied to the
    others such that the dense material keeps its mean.
    """
    dense = job.plain > threshold
    away = ~ndimage.maximum_filter(dense, int(6 * _BLUR) + 1) & (job.plain != 0)
    if not dense.any() or not away.any():
        return Outcome(image=job.plain, corrected=job.measured, warnings=[NOTHING_DENSE])
    p1 = np.asarray(job.radon(job.plain * np.clip(5 * job.plain / threshold - 4.5, 0, 1)))
    projections = np.array([p1, job.measured * p1, p1**2])
    images = job.reconstruct(projections)
    means = images[:, dense].mean(1)
    tied = np.c_[-means[1:] / means[0] * keep_dense, np.eye(2)]

    smooth = [ndimage.gaussian_filter(image, _BLUR) / light for image in (job.plain, *np.tensordot(tied, images, 1))]
    gradients = np.array([np.array(np.gradient(image, axis=(-2, -1)))[:, away] for image in smooth], np.float32)
    solution = solve(_Variation(gradients), jnp.zeros(2), BarrierNewton(), window=2)
    coefficients = (np.asarray(solution.unknowns) @ tied).astype(np.float32)
    return Outcome(
        image=job.plain + np.tensordot(coefficients, images, 1),
        corrected=job.measured + np.tensordot(coefficients, projections, 1),
        model=None,
        labels=dense.astype(np.int8),
        status=solution.status,
        details={"threshold_per_mm": threshold, **dict(zip(("c01", "c11", "c02"), coefficients.tolist(), strict=True))},
    )


def ebhc(job: Job, *, threshold: float | None = None) -> Outcome:
    """The flattest image in which what lies above `threshold` (1/mm; found by default) keeps its mean."""
    outcome = flattened(job, *light_and_threshold(job, threshold), keep_dense=True)
    scale = matching_scale(outcome.corrected, job.measured)
    return replace(outcome, image=outcome.image * scale, corrected=outcome.corrected * scale)
