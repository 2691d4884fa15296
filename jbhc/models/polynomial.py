"""The two-material polynomial of Jin, Bouman and Sauer."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from jbhc._util.arrays import Rays, VectorLike
from jbhc._util.errors import InputError

Powers = tuple[tuple[int, int], ...]


def free_powers(order: int, precorrected: bool) -> Powers:
    """The (k, l) whose coefficients the physics leaves free: the paper's Tables I and II.

    Data precorrected for the light material are linear in it, which rules out every (k, 0).
    """
    return tuple(
        (degree - high, high) for degree in range(2, order + 1) for high in range(int(precorrected), degree + 1)
    )


def two_material_polynomial(
    paths: Float[ArrayLike, "2 *ray"], coefficients: Float[ArrayLike, " power"], powers: Powers
) -> Rays:
    """h = p_L + p_H + sum gamma_kl p_L^k p_H^l: the paper's (22) with (23) to (25).

    Args:
        paths: p_L and p_H, the line integrals of the light and the dense material.
        coefficients: gamma, one for each of `powers`.
        powers: The (k, l) of each coefficient; see `free_powers`.
    """
    low, high = jnp.asarray(paths) * 1.0
    terms = zip(jnp.asarray(coefficients, low.dtype), powers, strict=True)
    return sum((gamma * low**k * high**m for gamma, (k, m) in terms), low + high)


class TwoMaterialPolynomial(eqx.Module):
    """`two_material_polynomial` with its parameters."""

    coefficients: VectorLike = eqx.field(converter=jnp.asarray)
    powers: Powers = eqx.field(static=True)

    def __check_init__(self) -> None:
        if self.coefficients.shape != (len(self.powers),):
            raise InputError(f"Give one coefficient for each of the powers {self.powers}.")

    def __call__(self, paths: Float[ArrayLike, "2 *ray"]) -> Rays:
        return two_material_polynomial(paths, self.coefficients, self.powers)
