"""Flattening an FBP by adding basis images to it, as `ebhc` does, and as `mbir-bhc` does for its start.

Hardening adds to each ray a smooth function of its line integrals, and FBP is linear. So the artifact is nearly a
combination of the reconstructions of those line integrals' products, and the flattest image shows which.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage

from jbhc._methods._shared.two_materials import TwoMaterials
from jbhc._methods.base import Job
from jbhc._segmentation.levels import flat_pixels
from jbhc._util.arrays import NumpyImage, NumpyMask, Scalar
from jbhc.solvers import BarrierNewton, Solution, solve

# The template. Both are chosen values.
_SOFT_THRESHOLD_SLOPE = 5  # a pixel's dense share rises from 0 to 1 between 0.9 and 1.1 times the threshold
_OUTLINE_BLUR = 1  # pixels; keeps noise out of the part's outline, and rounds its corners a little

# The total variation.
_BLUR = 2.0  # pixels; a chosen value, which streaks survive and noise does not
_DENSE_SURROUNDINGS = int(6 * _BLUR) + 1  # pixels across; the blur reaches three standard deviations on each side
_SMOOTHING = 1e-9  # added to a squared gradient, so that its root has a slope at 0
_PATIENCE = 2  # iterations without progress; Newton's method on two or three unknowns needs no more

# Undoing hardening brightens an image, within reason. A gain outside these chosen bounds means that there were too few
# flat pixels to judge by. Raw data have more hardening to undo than precorrected data.
_LEAST_GAIN = 0.9
_MOST_GAIN_PRECORRECTED = 1.8
_MOST_GAIN_RAW = 3
_BRIGHT_QUANTILE = 0.99  # where the gain is measured: among the brightest pixels, but below the outliers


def template_projections(job: Job, materials: TwoMaterials) -> Float[np.ndarray, "2 view *row column"]:
    """p0 and p1: the projections of the whole part, and of what lies above a soft threshold.

    In EBHC p0 is the measurement. But its noise would let a basis image lower the total variation by cancelling the
    noise of the FBP, so here the light material is drawn at one level.
    """
    slope = _SOFT_THRESHOLD_SLOPE
    dense_share = np.clip(slope * job.plain / materials.threshold - (slope - 0.5), 0, 1)  # a half at the threshold
    light_image = np.where(_inside_part(job, materials), materials.light_level * (1 - dense_share), 0)
    templates = np.array([light_image + dense_share * job.plain, dense_share * job.plain], np.float32)
    return np.asarray(job.radon(templates))


def _inside_part(job: Job, materials: TwoMaterials) -> NumpyMask:
    """The pixels that are nearer in grey to the light material than to air, or brighter still."""
    return ndimage.gaussian_filter(job.plain, _OUTLINE_BLUR) > materials.light_level / 2


class _TotalVariation(eqx.Module):
    """sum_pixels |grad f_0 + sum_k c_k grad f_k|, as a function of the coefficients c."""

    gradients: Float[np.ndarray, "image axis pixel"]  # of the FBP f_0, and then of each basis image f_k

    def __call__(self, coefficients: Float[Array, " basis"]) -> Scalar:
        gradient = self.gradients[0] + jnp.tensordot(coefficients, self.gradients[1:], 1)
        return jnp.sum(jnp.sqrt(jnp.sum(gradient**2, axis=0) + _SMOOTHING))


def flattest_combination(job: Job, basis_images: Float[np.ndarray, "basis *slice y x"], threshold: float) -> Solution:
    """Solve for the coefficients of `basis_images` that, added to the FBP, give the least total variation.

    The variation is taken within slices of the blurred images, in units of `threshold` (1/mm). It is summed away from
    edges and from the dense material, since it would also fall if those were dimmed.
    """
    blurred = [ndimage.gaussian_filter(image, _BLUR) for image in (job.plain, *basis_images)]
    counted = flat_pixels(blurred[0])
    counted &= job.plain != 0  # the FBP is 0 outside the field of view
    counted &= ~ndimage.maximum_filter(job.plain > threshold, _DENSE_SURROUNDINGS)
    gradients = np.array([np.array(np.gradient(image, axis=(-2, -1)))[:, counted] for image in blurred], np.float32)
    total_variation = _TotalVariation(gradients / np.float32(threshold))
    return solve(total_variation, jnp.zeros(len(basis_images)), BarrierNewton(), patience=_PATIENCE, stop="plateau")


def flattened_fbp(job: Job, materials: TwoMaterials, precorrected: bool) -> NumpyImage:
    """The FBP f_0 with its streaks and cupping taken out, or f_0 itself if the result is not plausible.

        f = f_0 + c_1 FBP(p0 p1) + c_2 FBP(p1^2) + c_3 FBP(p0^2)

    The last term is for the light material's cupping, which `precorrected` data do not have. Most of FBP(p0^2) is a
    multiple m of f_0, so it could lower the total variation by dimming the whole image. That multiple is therefore
    taken out for the fit, and dividing by 1 - c_3 m afterwards restores the form above.
    """
    p0, p1 = template_projections(job, materials)
    basis_images = job.reconstruct(np.array([p0 * p1, p1**2]))
    multiples = np.zeros(2)  # of f_0, taken out of each basis image
    if not precorrected:
        cupping_image = job.reconstruct(p0**2)
        multiples = np.append(multiples, np.vdot(cupping_image, job.plain) / np.vdot(job.plain, job.plain))
        basis_images = np.array([*basis_images, cupping_image - multiples[-1] * job.plain])

    coefficients = np.asarray(flattest_combination(job, basis_images, materials.threshold).unknowns)
    dimming = 1 - coefficients @ multiples
    flattened = ((job.plain + np.tensordot(coefficients, basis_images, 1)) / dimming).astype(np.float32)

    gain = np.quantile(flattened, _BRIGHT_QUANTILE) / np.quantile(job.plain, _BRIGHT_QUANTILE)
    most_gain = _MOST_GAIN_PRECORRECTED if precorrected else _MOST_GAIN_RAW
    return flattened if _LEAST_GAIN < gain < most_gain else job.plain
