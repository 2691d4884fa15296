"""Beer's law summed over a spectrum: the photon-energy and mass-attenuation models.

Both have the form y = -ln sum_j I_j exp(-e_j), which `signal.py` keeps finite at any thickness.

A negative path, as ringing and noise make, amplifies each bin by exp(-e_j). A tube's softest bins hold next to nothing
but have huge attenuations, so they would soon rule y and its derivatives. Beer's law is therefore followed only down to

    L0 = -3 / max_j mu_j

in each material. Below that y goes on along its tangent, and so stays rising and continuously differentiable.
"""

from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jbhc._radon.operator import in_batches
from jbhc._util.arrays import NumpyVector, Rays, RaysLike, VectorLike
from jbhc._util.errors import InputError
from jbhc.models.signal import continued_log, relative_transmission, signals_by_bin

# Chosen so that all the bins of one batch take little memory. Smaller batches mean more passes of a loop.
_RAYS_PER_BATCH = 2**17
# Up to this many bins are summed one by one, so that a Jacobian fuses into one loop. Each lengthens the program.
_MOST_UNROLLED_BINS = 4
# The 3 in L0, at which the softest bin is amplified 20 times. It is chosen: a larger one follows Beer's law further,
# and the derivative with respect to a faint bin's weight grows with its exponential.
_LARGEST_GAIN_EXPONENT = 3.0
# A floor under max_j mu_j, so that a material which attenuates nothing has a finite L0. Air's is over 1e-5 / mm.
_LEAST_ATTENUATION = 1e-6


def photon_energy(
    paths: Float[ArrayLike, "material *ray"],
    spectrum: Float[ArrayLike, " bin"],
    attenuation: Float[ArrayLike, "material bin"],
) -> Rays:
    """Beer's law over photon energies: (2b) of Gu and Dogandzic (2013), for any number of materials.

        y = -ln sum_j I_j exp(-sum_m mu_mj L_m)

    Args:
        paths: L, each ray's length in each material in mm, shape (material, *ray). Below -3 / max_j mu_mj, which only
            ringing and noise reach, y goes on straight.
        spectrum: I, the share of the open-beam signal at each photon energy, shape (bin,).
        attenuation: mu in 1/mm, shape (material, bin).

    Returns:
        y, the log attenuation, shape (*ray,), in the precision of the paths.

    Raises:
        InputError: If `attenuation` has not a row for each material and a column for each bin.

    Example:
        >>> from jbhc.models import photon_energy
        >>> paths = [[1.0, 2.0, 4.0]]  # three rays through one material
        >>> measured = photon_energy(paths, spectrum=[0.5, 0.5], attenuation=[[0.5, 2.0]])
        >>> [round(y, 2) for y in measured.tolist()]  # twice the path gives less than twice as much
        [0.99, 1.64, 2.69]
    """
    paths, spectrum, attenuation = _in_precision_of(paths, spectrum, attenuation)
    if attenuation.shape != (*paths.shape[:1], len(spectrum)):
        raise InputError(
            f"The attenuation has shape {attenuation.shape}, the paths {paths.shape} and the spectrum "
            f"{spectrum.shape}; give (material, bin), (material, *ray) and (bin,)."
        )
    ray_axes = [1] * (paths.ndim - 1)
    within = _within_beers_law(paths, _greatest(attenuation).reshape(-1, *ray_axes))
    if len(spectrum) <= _MOST_UNROLLED_BINS:
        return _photon_energy_unrolled(within, paths - within, spectrum, attenuation)

    exponents = jnp.tensordot(attenuation.T, within, axes=1, precision="highest")
    lit = (spectrum > 0).reshape(-1, *ray_axes)
    least = jnp.where(lit, exponents, jnp.inf).min(axis=0)
    return _log_attenuation(exponents, least, spectrum, attenuation, paths - within)


def mass_attenuation(
    paths: Float[ArrayLike, "*ray"], spectrum: Float[ArrayLike, " bin"], grid: Float[ArrayLike, " bin"]
) -> Rays:
    """Beer's law over attenuations: (5b) of Gu and Dogandzic (2013), for one unknown material.

        y = -ln sum_j I_j exp(-mu_j p)

    The spectrum is binned by the attenuation that its photons meet, not by their energy. So the grid can be fixed
    without knowing the material, and only the spectrum is left to estimate.

    Args:
        paths: p, line integrals of the density, of any shape. Below -3 / max_j mu_j, y goes on straight.
        spectrum: I, the share of the open-beam signal that meets each attenuation, shape (bin,).
        grid: mu, the attenuations in the inverse of the paths' unit, shape (bin,); see `geometric_grid`.

    Returns:
        y, the log attenuation, in the shape and precision of the paths.
    """
    paths, spectrum, grid = _in_precision_of(paths, spectrum, grid)
    hardest = jnp.where(spectrum > 0, grid, jnp.inf).min()
    softest = jnp.where(spectrum > 0, grid, -jnp.inf).max()

    def of_batch(batch: Float[Array, " ray"]) -> Float[Array, " ray"]:
        within = _within_beers_law(batch, _greatest(grid))
        # An outer product, whose derivatives are matrix products too; those of a broadcast are slow sums.
        exponents = jnp.matmul(grid[:, None], within[None], precision="highest")
        least = within * jnp.where(within > 0, hardest, softest)
        return _log_attenuation(exponents, least, spectrum, grid[None], (batch - within)[None])

    if paths.size <= 2 * _RAYS_PER_BATCH:
        return of_batch(paths.ravel()).reshape(paths.shape)

    # The checkpoint makes a gradient compute each batch's bins again, so that they are not all kept.
    padded_batches = in_batches(paths.ravel(), _RAYS_PER_BATCH)
    padded_result = jax.lax.map(jax.checkpoint(of_batch, prevent_cse=False), padded_batches)
    return padded_result.ravel()[: paths.size].reshape(paths.shape)


def geometric_grid(bins: int = 17, span: float = 1e3) -> NumpyVector:
    """Attenuations in geometric sequence, mu_j = mu_0 q^j: (8) of Gu and Dogandzic (2013).

    Args:
        bins: How many attenuations, at least 2.
        span: The greatest over the least. Both defaults are the paper's.

    Returns:
        The rising attenuations, shape (bins,), with 1 at index (bins - 1) // 2.

    Raises:
        InputError: If `bins` is not a whole number of at least 2, or `span` is not positive and finite.
    """
    if bins < 2 or bins % 1:
        raise InputError(f"bins is {bins}; a geometric grid needs a whole number of at least 2.")
    if not 0 < span < np.inf:
        raise InputError(f"span is {span}; give the greatest attenuation over the least.")
    steps_from_middle = np.arange(bins) - (bins - 1) // 2
    return span ** (steps_from_middle / (bins - 1))


class PhotonEnergy(eqx.Module):
    """`photon_energy` with its parameters.

    Attributes:
        spectrum: The share of the open-beam signal at each photon energy, shape (bin,).
        attenuation: In 1/mm, shape (material, bin).
    """

    spectrum: VectorLike = eqx.field(converter=jnp.asarray)
    attenuation: Float[Array, "material bin"] = eqx.field(converter=jnp.asarray)

    @property
    def material_count(self) -> int:
        return len(self.attenuation)

    def __call__(self, paths: Float[ArrayLike, "material *ray"]) -> Rays:
        """The log attenuation of rays with these lengths, in mm, in each material."""
        return photon_energy(paths, self.spectrum, self.attenuation)


class MassAttenuation(eqx.Module):
    """`mass_attenuation` with its parameters.

    Attributes:
        spectrum: The share of the open-beam signal that meets each attenuation, shape (bin,).
        grid: The attenuations in the inverse of the paths' unit, shape (bin,); see `geometric_grid`.

    Example:
        >>> import jax
        >>> from jbhc.models import MassAttenuation
        >>> model = MassAttenuation(spectrum=[0.5, 0.5], grid=[0.5, 2.0])
        >>> slope = jax.grad(model)
        >>> round(float(slope(0.0)), 2)  # the open beam meets the mean attenuation
        1.25
        >>> round(float(slope(20.0)), 2)  # only the hardest bin gets this far
        0.5
    """

    spectrum: VectorLike = eqx.field(converter=jnp.asarray)
    grid: VectorLike = eqx.field(converter=jnp.asarray)

    def __call__(self, paths: RaysLike) -> Rays:
        """The log attenuation, in the shape of these line integrals of the density."""
        return mass_attenuation(paths, self.spectrum, self.grid)


def _in_precision_of(paths: ArrayLike, *parameters: ArrayLike) -> list[Array]:
    """The paths and then the parameters, as arrays of the paths' floating-point type."""
    paths = jnp.asarray(paths) * 1.0  # integers become floats
    return [paths, *(jnp.asarray(values, paths.dtype) for values in parameters)]


def _greatest(attenuation: Float[Array, "*material bin"]) -> Float[Array, "*material"]:
    """max_j mu_j. The derivative of `max` is 0 / 0 if XLA works mu out twice and rounds it differently."""
    softest = attenuation.argmax(axis=-1, keepdims=True)
    return jnp.take_along_axis(attenuation, softest, axis=-1)[..., 0]


def _within_beers_law(paths: Float[Array, "..."], greatest_attenuation: Float[Array, "..."]) -> Float[Array, "..."]:
    """max(L, L0)."""
    shortest = -_LARGEST_GAIN_EXPONENT / jnp.maximum(greatest_attenuation, _LEAST_ATTENUATION)
    return jnp.where(paths < shortest, shortest, paths)


def _log_attenuation(
    exponents: Float[Array, "bin *ray"],
    least: Rays,
    spectrum: Float[Array, " bin"],
    attenuation: Float[Array, "material bin"],
    beyond: Float[Array, "material *ray"],
) -> Rays:
    """y from e, m, I and mu, and from how far each path lies below L0, as a negative length."""
    least = jax.lax.stop_gradient(least)
    transmission = relative_transmission(exponents, least)

    def summed(weights: Float[Array, " bin"]) -> Rays:
        """One vector at a time, since XLA fuses a product with a vector and not one with a thin matrix."""
        return jnp.tensordot(weights, transmission, axes=1, precision="highest")

    moments = (summed(spectrum * mu) * length for mu, length in zip(attenuation, beyond, strict=True))
    return continued_log(least, summed(spectrum), reduce(jnp.add, moments))


def _photon_energy_unrolled(
    paths: Float[Array, "material *ray"],
    beyond: Float[Array, "material *ray"],
    spectrum: Float[Array, " bin"],
    attenuation: Float[Array, "material bin"],
) -> Rays:
    """`photon_energy`, with the sums over materials and bins written out term by term."""

    def exponents_of(lengths: Float[Array, "material *ray"]) -> list[Rays]:
        return [reduce(jnp.add, map(jnp.multiply, bin_attenuation, lengths)) for bin_attenuation in attenuation.T]

    least, signals = signals_by_bin(spectrum, exponents_of(paths))
    moment = reduce(jnp.add, map(jnp.multiply, signals, exponents_of(beyond)))
    return continued_log(least, reduce(jnp.add, signals), moment)
