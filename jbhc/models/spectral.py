"""Beer's law summed over a spectrum: the photon-energy and mass-attenuation models."""

from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jbhc._radon.operator import in_batches
from jbhc._util.arrays import HostVector, Rays, RaysLike, VectorLike

_RAYS_AT_ONCE = 2**17  # so that all their bins take little memory
_FEW_BINS = 4  # are summed term by term, so that a Jacobian fuses into one loop
_LARGEST_EXPONENT = 30.0  # reached only in bins of zero weight, where it keeps 0 x exp finite


def _transmitted(exponents: Float[Array, "..."], least: Rays) -> Float[Array, "..."]:
    return jnp.exp(jnp.minimum(least - exponents, _LARGEST_EXPONENT))


def _log_attenuation(exponents: Float[Array, "bin *ray"], least: Rays, spectrum: Float[Array, " bin"]) -> Rays:
    """-ln sum_j spectrum_j exp(-exponents_j), with the least exponent of a lit bin taken out of the sum."""
    least = jax.lax.stop_gradient(least)
    return least - jnp.log(jnp.tensordot(spectrum, _transmitted(exponents, least), 1, precision="highest"))


def _floats(paths: ArrayLike, *parameters: ArrayLike) -> list[Array]:
    """Everything in the precision of the paths."""
    paths = jnp.asarray(paths) * 1.0
    return [paths, *(jnp.asarray(values, paths.dtype) for values in parameters)]


def photon_energy(
    paths: Float[ArrayLike, "material *ray"],
    spectrum: Float[ArrayLike, " bin"],
    attenuation: Float[ArrayLike, "material bin"],
) -> Rays:
    """y = -ln sum_j I_j exp(-sum_m mu_mj L_m): Gu and Dogandzic's (2b), for any number of materials.

    Args:
        paths: L, each ray's length in each material, in mm.
        spectrum: I, the share of the open-beam signal at each photon energy.
        attenuation: mu, in 1/mm.
    """
    paths, spectrum, attenuation = _floats(paths, spectrum, attenuation)
    if len(spectrum) <= _FEW_BINS and attenuation.shape == (len(paths), len(spectrum)):
        lines = [reduce(jnp.add, map(jnp.multiply, column, paths)) for column in attenuation.T]
        lit_lines = (jnp.where(weight > 0, line, jnp.inf) for weight, line in zip(spectrum, lines, strict=True))
        least = jax.lax.stop_gradient(reduce(jnp.minimum, lit_lines))
        shares = (weight * _transmitted(line, least) for weight, line in zip(spectrum, lines, strict=True))
        return least - jnp.log(sum(shares))
    exponents = jnp.tensordot(attenuation.T, paths, 1, precision="highest")
    lit = (spectrum > 0).reshape(-1, *[1] * (paths.ndim - 1))
    return _log_attenuation(exponents, jnp.where(lit, exponents, jnp.inf).min(0), spectrum)


def mass_attenuation(
    paths: Float[ArrayLike, "*ray"], spectrum: Float[ArrayLike, " bin"], grid: Float[ArrayLike, " bin"]
) -> Rays:
    """y = -ln sum_j I_j exp(-mu_j p): Gu and Dogandzic's (5b), for one unknown material.

    Args:
        paths: p, line integrals of the density. Negative ones give a finite result.
        spectrum: I, the share of the open-beam signal that meets each attenuation.
        grid: mu, the attenuations, in the inverse of the paths' unit.
    """
    paths, spectrum, grid = _floats(paths, spectrum, grid)
    hardest = jnp.where(spectrum > 0, grid, jnp.inf).min()
    softest = jnp.where(spectrum > 0, grid, -jnp.inf).max()

    def along(rays: Float[Array, " ray"]) -> Float[Array, " ray"]:
        # An outer product, whose derivatives are matrix products too; those of a broadcast are slow sums.
        exponents = jnp.matmul(grid[:, None], rays[None], precision="highest")
        return _log_attenuation(exponents, rays * jnp.where(rays > 0, hardest, softest), spectrum)

    if paths.size <= 2 * _RAYS_AT_ONCE:
        return along(paths.ravel()).reshape(paths.shape)
    batches = jax.lax.map(jax.checkpoint(along, prevent_cse=False), in_batches(paths.ravel(), _RAYS_AT_ONCE))
    return batches.ravel()[: paths.size].reshape(paths.shape)


def geometric_grid(bins: int = 17, span: float = 1e3) -> HostVector:
    """Gu and Dogandzic's (8): attenuations in geometric sequence over a ratio `span`, with 1 in the middle."""
    return span ** ((np.arange(bins) - (bins - 1) // 2) / (bins - 1))


class PhotonEnergy(eqx.Module):
    """`photon_energy` with its parameters."""

    spectrum: VectorLike = eqx.field(converter=jnp.asarray)
    attenuation: Float[Array, "material bin"] = eqx.field(converter=jnp.asarray)

    def __call__(self, paths: Float[ArrayLike, "material *ray"]) -> Rays:
        return photon_energy(paths, self.spectrum, self.attenuation)


class MassAttenuation(eqx.Module):
    """`mass_attenuation` with its parameters."""

    spectrum: VectorLike = eqx.field(converter=jnp.asarray)
    grid: VectorLike = eqx.field(converter=jnp.asarray)

    def __call__(self, paths: RaysLike) -> Rays:
        return mass_attenuation(paths, self.spectrum, self.grid)
