"""Gaussian blurs of one view, mirrored at the detector's edges: what veiling glare and scatter share.

A blur with mirrored edges is a product in the cosine transform:

    blur(view) = idct(R dct(view)),    R(f) = exp(-2 pi^2 w^2 |f|^2)

R is the blur's frequency response, w its standard deviation in detector cells, and f the frequency in cycles per cell.
"""

import jax
import jax.numpy as jnp
from jax.scipy.fft import dctn, idctn
from jaxtyping import Array, Float

from jbhc._util.arrays import VectorLike

View = Float[Array, "*row column"]


def responses(widths: VectorLike, view: View) -> Float[Array, "blur *row column"]:
    """R of each blur. The view gives only the shape and the precision."""
    frequencies_by_axis = [jnp.arange(size) / (2 * size) for size in view.shape]
    frequencies = jnp.meshgrid(*frequencies_by_axis, indexing="ij")
    squared_frequency = jnp.asarray(sum(frequency**2 for frequency in frequencies))
    exponents = -2 * jnp.pi**2 * jnp.tensordot(widths**2, squared_frequency, axes=0)
    return jnp.exp(exponents).astype(view.dtype)


def each_halo(widths: VectorLike, view: View) -> Float[Array, "blur *row column"]:
    """blur_i(view) for each i."""
    return jax.vmap(idctn)(responses(widths, view) * dctn(view))


def summed_response(amounts: VectorLike, widths: VectorLike, view: View) -> View:
    """sum_i amounts_i R_i."""
    return jnp.tensordot(amounts.astype(view.dtype), responses(widths, view), axes=1)


def summed_halos(amounts: VectorLike, widths: VectorLike, view: View) -> View:
    """sum_i amounts_i blur_i(view)."""
    return idctn(dctn(view) * summed_response(amounts, widths, view))
