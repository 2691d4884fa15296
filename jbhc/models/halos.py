"""Gaussian blurs of one view, mirrored at the detector's edges: what glare and scatter share."""

import jax.numpy as jnp
from jax.scipy.fft import dctn, idctn
from jaxtyping import Array, Float

from jbhc._util.arrays import VectorLike

View = Float[Array, "*row column"]


def responses(widths: VectorLike, view: View) -> Float[Array, "blur *row column"]:
    """Each blur's factor on the view's cosine transform. `widths` are standard deviations in detector cells."""
    frequencies = jnp.meshgrid(*(jnp.arange(size) / (2 * size) for size in view.shape), indexing="ij")
    square = jnp.asarray(sum(frequency**2 for frequency in frequencies))
    return jnp.exp(-2 * jnp.pi**2 * jnp.tensordot(widths**2, square, 0)).astype(view.dtype)


def summed_response(amounts: VectorLike, widths: VectorLike, view: View) -> View:
    return jnp.tensordot(amounts.astype(view.dtype), responses(widths, view), 1)


def summed_halos(amounts: VectorLike, widths: VectorLike, view: View) -> View:
    """sum_i amounts_i blur_i(view)."""
    return idctn(dctn(view) * summed_response(amounts, widths, view))
