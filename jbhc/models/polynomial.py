"""Polynomial models: Jin, Bouman and Sauer's (2015) for two materials, and the straight line."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from jbhc._util.arrays import Rays, VectorLike
from jbhc._util.errors import InputError

# For each coefficient, (k, l): the powers of the light and of the dense material's line integral.
Powers = tuple[tuple[int, int], ...]


def free_powers(order: int, precorrected: bool) -> Powers:
    """The (k, l) whose coefficients the physics leaves free: Tables I and II of Jin, Bouman and Sauer (2015).

    Args:
        order: The greatest k + l.
        precorrected: Whether the data are already linear in the light material, which rules out every (k, 0).

    Returns:
        The pairs (k, l) with k + l from 2 to `order`, sorted by k + l and then by l.
    """
    least_dense_power = int(precorrected)
    powers = []
    for degree in range(2, order + 1):
        for dense_power in range(least_dense_power, degree + 1):
            powers.append((degree - dense_power, dense_power))
    return tuple(powers)


def two_material_polynomial(
    paths: Float[ArrayLike, "2 *ray"], coefficients: Float[ArrayLike, " power"], powers: Powers
) -> Rays:
    """The log attenuation of a light and a dense material: (22) with (23) to (25) of Jin, Bouman and Sauer (2015).

        h = p_L + p_H + sum gamma_kl p_L^k p_H^l

    Args:
        paths: p_L and p_H, the line integrals of the light and the dense material, shape (2, *ray).
        coefficients: gamma, one for each of `powers`.
        powers: The (k, l) of each coefficient; see `free_powers`.

    Returns:
        h, shape (*ray,).
    """
    light, dense = jnp.asarray(paths) * 1.0  # integers become floats
    gammas = jnp.asarray(coefficients, light.dtype)
    terms = zip(gammas, powers, strict=True)
    log_attenuation = light + dense
    for gamma, (light_power, dense_power) in terms:
        log_attenuation = log_attenuation + gamma * light**light_power * dense**dense_power
    return log_attenuation


class TwoMaterialPolynomial(eqx.Module):
    """`two_material_polynomial` with its parameters.

    Attributes:
        coefficients: gamma, one for each of `powers`.
        powers: The (k, l) of each coefficient; see `free_powers`. Changing them recompiles.

    Raises:
        InputError: There is not one coefficient for each pair of powers.
    """

    coefficients: VectorLike = eqx.field(converter=jnp.asarray)
    powers: Powers = eqx.field(static=True)

    def __check_init__(self) -> None:
        if self.coefficients.shape != (len(self.powers),):
            raise InputError(f"Give one coefficient for each of the powers {self.powers}.")

    def __call__(self, paths: Float[ArrayLike, "2 *ray"]) -> Rays:
        """The log attenuation of rays with these line integrals of the light and the dense material."""
        return two_material_polynomial(paths, self.coefficients, self.powers)


# The monochromatic model.


class Linear(eqx.Module):
    """y = p: no beam hardening, as ordinary reconstruction assumes. It has no parameters."""

    def __call__(self, paths: Rays) -> Rays:
        """The log attenuation y, which is the line integrals p themselves."""
        return paths
