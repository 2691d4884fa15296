"""`ebhc`: the empirical beam hardening correction of Kyriakou and others, Jin's baseline."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage

from jbhc._methods._shared.linearisation import with_offset
from jbhc._methods._shared.two_materials import NOTHING_DENSE, light_and_threshold
from jbhc._methods.base import Job, Outcome
from jbhc._segmentation.levels import flat_pixels
from jbhc._util.arrays import Scalar
from jbhc.solvers import BarrierNewton, Solution, solve

_BLUR = 2.0  # pixels; streaks survive it and noise does not


class _Variation(eqx.Module):
    """The total variation of the first image plus a combination of the others, from their gradients."""

    gradients: Float[np.ndarray, "image axis pixel"]

    def __call__(self, coefficients: Float[Array, " basis"]) -> Scalar:
        gradient = self.gradients[0] + jnp.tensordot(coefficients, self.gradients[1:], 1)
        return jnp.sum(jnp.sqrt(jnp.sum(gradient**2, axis=0) + 1e-9))


def flattest(job: Job, threshold: float, images: Float[np.ndarray, "basis *pixel"]) -> Solution:
    """The coefficients of `images` that, added to the FBP, give the least total variation.

    It is summed away from the dense material and from edges, since it would also fall if those were dimmed.
    """
    smooth = [ndimage.gaussian_filter(image, _BLUR) for image in (job.plain, *images)]
    away = (
        flat_pixels(smooth[0]) & (job.plain != 0) & ~ndimage.maximum_filter(job.plain > threshold, int(6 * _BLUR) + 1)
    )
    gradients = np.array([np.array(np.gradient(image, axis=(-2, -1)))[:, away] for image in smooth], np.float32)
    return solve(_Variation(gradients / np.float32(threshold)), jnp.zeros(len(images)), BarrierNewton(), patience=2)


def template_projections(job: Job, light: float, threshold: float) -> Float[np.ndarray, "2 *ray"]:
    """p0 and p1: the projections of the whole part, and of what lies above a soft threshold.

    The paper's p0 is the measurement. But its noise would let a basis image lower the total variation by
    cancelling the noise of the FBP, so here the light material is drawn at one level.
    """
    dense = np.clip(5 * job.plain / threshold - 4.5, 0, 1)
    rest = light * (1 - dense) * (ndimage.gaussian_filter(job.plain, 1) > light / 2)
    return np.asarray(job.radon(np.array([rest + dense * job.plain, dense * job.plain], np.float32)))


def ebhc(job: Job, *, threshold: float | None = None) -> Outcome:
    """Add to the FBP the flattest combination of the reconstructions of p1, p0 p1 and p1^2.

    Total variation also falls when the dense material is dimmed. So the coefficient of p1 is not free, but
    tied to the others such that what lies above `threshold` (1/mm; found by default) keeps its mean.
    """
    survey = job.survey
    light, threshold = light_and_threshold(survey, threshold)
    dense = survey.plain > threshold
    if not dense.any():
        return Outcome(corrected=job.scan.frames, warnings=[NOTHING_DENSE])
    p0, p1 = template_projections(survey, light, threshold)
    projections = np.array([p1, p0 * p1, p1**2])
    images = survey.reconstruct(projections)
    means = images[:, dense].mean(1)
    tied = np.c_[-means[1:] / means[0], np.eye(2)]
    solution = flattest(survey, threshold, np.tensordot(tied, images, 1))
    coefficients = (np.asarray(solution.unknowns) @ tied).astype(np.float32)
    return Outcome(
        corrected=with_offset(job, np.tensordot(coefficients, projections, 1))[0],
        model=None,
        labels=dense.astype(np.int8) if survey is job else None,
        status=solution.status,
        details={"threshold_per_mm": threshold, **dict(zip(("c01", "c11", "c02"), coefficients.tolist(), strict=True))},
    )
