"""Veiling glare: signal that the detector records far from where it arrived."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.fft import dctn, idctn
from jaxtyping import Array, Float

from jbhc._util.arrays import ScalarLike, Sinogram, SinogramLike, VectorLike
from jbhc._util.programs import kept_jit
from jbhc.models.halos import View, each_halo, summed_halos, summed_response
from jbhc.models.signal import with_stray

# The share of a ray's signal that is kept however much stray signal the model claims. It is chosen: a lower one
# corrects darker rays in full, and amplifies their noise more.
_LEAST_PRIMARY_SHARE = 0.05
# A cap that keeps exp finite in float32. It is chosen to lie far beyond what a detector can measure.
_LARGEST_LOG_ATTENUATION = 30


def less_stray(share: ScalarLike, measured: SinogramLike, stray: SinogramLike) -> SinogramLike:
    """The primary beam's log attenuation, y_primary = y - ln((1 - S / T) / (1 - g)), where T = exp(-y).

    Args:
        share: g, the sum of the amounts of veiling glare. It is 0 for scatter, which takes nothing from the beam.
        measured: y, the log attenuation.
        stray: S, from `Glare.stray`, `Scatter.stray` or their sum. If it is a NumPy array, NumPy does the work.
    """
    xp: Any = np if isinstance(stray, np.ndarray) else jnp
    direct_share = xp.asarray(1 - share, measured.dtype)
    inverse_transmission = xp.exp(xp.minimum(measured, _LARGEST_LOG_ATTENUATION))
    primary_share = xp.maximum(1 - stray * inverse_transmission, _LEAST_PRIMARY_SHARE)
    return measured - xp.log(primary_share / direct_share)


class Glare(eqx.Module):
    """Veiling glare: a share of all the signal, air's included, is spread over the detector.

        T = (1 - sum_i g_i) T_primary + sum_i g_i blur_i(T)

    T is the measured transmission, and T_primary what it would be without veiling glare. Each blur is a Gaussian on
    the detector, mirrored at its edges. Keep them all much wider than the detector's resolution, or removing the
    veiling glare turns into edge sharpening.

    The methods take and return sinograms of shape (view, column) or (view, row, column).

    Attributes:
        amounts: g, shape (blur,). They sum to less than 1.
        widths: The standard deviation of each blur in detector cells, shape (blur,).

    Example:
        >>> import numpy as np
        >>> from jbhc.models import Glare
        >>> glare = Glare(amounts=[0.1], widths=[3.0])
        >>> primary = np.array([[0.0, 0.0, 3.0, 3.0, 0.0, 0.0]])
        >>> measured = glare(primary)
        >>> bool(measured.max() < 2.5)  # the shadow is brightened
        True
        >>> np.allclose(glare.remove(measured), primary, atol=1e-4)
        True
    """

    amounts: VectorLike = eqx.field(converter=jnp.asarray)
    widths: VectorLike = eqx.field(converter=jnp.asarray)

    @property
    def share(self) -> float:
        """sum_i g_i, the share of the signal that is veiling glare."""
        return float(np.asarray(self.amounts).sum())

    def binned(self, factor: float) -> "Glare":
        """The same veiling glare, on a detector whose cells are `factor` times as wide."""
        return Glare(self.amounts, np.asarray(self.widths) / np.float32(factor))

    def halos(self, view: View) -> Float[Array, "blur *row column"]:
        """blur_i(T) for each i, from the measured log attenuation of one view."""
        return each_halo(self.widths, jnp.exp(-view))

    @kept_jit
    def __call__(self, primary: SinogramLike) -> Sinogram:
        """Add veiling glare: the measured log attenuation, from the primary beam's.

        In the cosine transform the summed blurs are a factor R. So with D = (1 - sum_i g_i) T_primary, the class's
        equation has the solution T = D + D R / (1 - R).
        """

        def add_to_view(view: View) -> View:
            direct_share = (1 - self.amounts.sum()).astype(view.dtype)
            direct = direct_share * jnp.exp(-view)
            response = summed_response(self.amounts, self.widths, view)
            stray = idctn(dctn(direct) * response / (1 - response))
            return with_stray(view, direct_share, stray)

        return jax.lax.map(add_to_view, jnp.asarray(primary))

    @kept_jit
    def stray(self, measured: SinogramLike) -> Sinogram:
        """sum_i g_i blur_i(T), the transmission that is veiling glare, from the measured log attenuation.

        It is smooth, so a coarse scan gives it too.
        """

        def stray_in_view(view: View) -> View:
            return summed_halos(self.amounts, self.widths, jnp.exp(-view))

        return jax.lax.map(stray_in_view, jnp.asarray(measured))

    def remove(self, measured: SinogramLike) -> Sinogram:
        """The primary beam's log attenuation, from the measured one. Each ray keeps at least 5% of its signal."""
        return jnp.asarray(less_stray(jnp.sum(self.amounts), measured, self.stray(measured)))
