"""Veiling glare: signal that the detector records far from where it arrived."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.fft import dctn, idctn
from jaxtyping import Array, Float

from jbhc._util.arrays import ScalarLike, Sinogram, SinogramLike, VectorLike
from jbhc.models.halos import View, responses, summed_halos, summed_response

_LEAST_PRIMARY = 0.05  # of a ray's signal, however much glare the model claims


def less_stray(share: ScalarLike, measured: SinogramLike, stray: SinogramLike) -> SinogramLike:
    """The primary beam's log attenuation, given `Glare.stray` and the sum of the amounts; in NumPy if `stray` is."""
    xp: Any = np if isinstance(stray, np.ndarray) else jnp
    direct = xp.asarray(1 - share, measured.dtype)
    return measured - xp.log(xp.maximum(1 - stray * xp.exp(xp.minimum(measured, 30)), _LEAST_PRIMARY) / direct)


class Glare(eqx.Module):
    """The measured transmission is T = (1 - sum g) T_primary + sum g_i blur_i(T).

    Each blur is a Gaussian on the detector, mirrored at its edges. Keep them all much wider than the
    detector's resolution, or removing the glare turns into edge sharpening.

    Attributes:
        amounts: g, summing to less than 1.
        widths: The standard deviations, in detector cells.
    """

    amounts: VectorLike = eqx.field(converter=jnp.asarray)
    widths: VectorLike = eqx.field(converter=jnp.asarray)

    @property
    def share(self) -> float:
        """Of the signal, that is glare."""
        return float(np.asarray(self.amounts).sum())

    def binned(self, factor: float) -> "Glare":
        """The same glare, on a detector whose cells are so many times as wide."""
        return Glare(self.amounts, np.asarray(self.widths) / np.float32(factor))

    def halos(self, view: View) -> Float[Array, "blur *row column"]:
        """Each blur of one view's transmission, from its log attenuation."""
        return jax.vmap(idctn)(responses(self.widths, view) * dctn(jnp.exp(-view)))

    @eqx.filter_jit
    def __call__(self, primary: SinogramLike) -> Sinogram:
        """Add glare to log attenuation."""

        def add(view: View) -> View:
            direct = (1 - self.amounts.sum()).astype(view.dtype) * jnp.exp(-view)
            spread = summed_response(self.amounts, self.widths, view)
            return -jnp.log(direct + jnp.maximum(idctn(dctn(direct) * spread / (1 - spread)), 0))

        return jax.lax.map(add, jnp.asarray(primary))

    @eqx.filter_jit
    def stray(self, measured: SinogramLike) -> Sinogram:
        """The transmission that is glare, from log attenuation. It is smooth, so a coarse scan gives it too."""
        return jax.lax.map(lambda view: summed_halos(self.amounts, self.widths, jnp.exp(-view)), jnp.asarray(measured))

    def remove(self, measured: SinogramLike) -> Sinogram:
        """The inverse of adding glare."""
        return jnp.asarray(less_stray(jnp.sum(self.amounts), measured, self.stray(measured)))
