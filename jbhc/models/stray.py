"""Signal that is recorded away from its ray: veiling glare and scatter."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.fft import dctn, idctn
from jaxtyping import Array, Float

from jbhc._util.arrays import ScalarLike, Sinogram, SinogramLike, VectorLike
from jbhc._util.programs import kept_jit
from jbhc.models.signal import with_stray

# Gaussian blurs of one view, mirrored at the detector's edges: what veiling glare and scatter share.
#
# A blur with mirrored edges is a product in the cosine transform:
#
#     blur(view) = idct(R dct(view)),    R(f) = exp(-2 pi^2 w^2 |f|^2)
#
# R is the blur's frequency response, w its standard deviation in detector cells, and f the frequency in cycles per
# cell.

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


# Veiling glare: signal that the detector records far from where it arrived.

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


# Photons that the part scatters onto the detector.

# Each step multiplies the error by about ten times the sum of the amounts. The count trades that error against time.
FIXED_POINT_STEPS = 12


def _source(view: View) -> View:
    """-e T ln T."""
    return view * jnp.exp(1 - view)


class Scatter(eqx.Module):
    """Scatter from the part, as wide blurs of where it arises.

        T = T_primary + sum_i s_i blur_i(-e T ln T)

    T is the measured transmission, and T_primary what it would be without scatter. A ray scatters in proportion to
    the matter that it meets, -ln T, and what it scatters must get out, T. Euler's number e makes that product peak
    at 1. Air scatters nothing, which is how this differs from `Glare`.

    The methods take and return sinograms of shape (view, column) or (view, row, column).

    Attributes:
        amounts: s, the most that each blur adds as a share of the open beam, shape (blur,).
        widths: The standard deviation of each Gaussian blur in detector cells, shape (blur,).
    """

    amounts: VectorLike = eqx.field(converter=jnp.asarray)
    widths: VectorLike = eqx.field(converter=jnp.asarray)

    def binned(self, factor: float) -> "Scatter":
        """The same scatter, on a detector whose cells are `factor` times as wide."""
        return Scatter(self.amounts, np.asarray(self.widths) / np.float32(factor))

    def halos(self, view: View) -> Float[Array, "blur *row column"]:
        """blur_i(-e T ln T) for each i, from the measured log attenuation of one view."""
        return each_halo(self.widths, _source(view))

    @kept_jit
    def stray(self, measured: SinogramLike) -> Sinogram:
        """sum_i s_i blur_i(-e T ln T), the transmission that is scatter, from the measured log attenuation.

        It is smooth, so a coarse scan gives it too.
        """

        def stray_in_view(view: View) -> View:
            return summed_halos(self.amounts, self.widths, _source(view))

        return jax.lax.map(stray_in_view, jnp.asarray(measured))

    @kept_jit
    def __call__(self, primary: SinogramLike) -> Sinogram:
        """Add scatter: the measured log attenuation, from the primary beam's.

        T stands on both sides of the class's equation, so it is found by fixed-point iteration from T_primary.
        """

        start = jnp.asarray(primary)

        def fixed_point_step(_: int, measured: Sinogram) -> Sinogram:
            return with_stray(start, 1.0, self.stray(measured))

        return jax.lax.fori_loop(0, FIXED_POINT_STEPS, fixed_point_step, start)

    def remove(self, measured: SinogramLike) -> Sinogram:
        """The primary beam's log attenuation, from the measured one. Each ray keeps at least 5% of its signal."""
        return jnp.asarray(less_stray(0.0, measured, self.stray(measured)))
