"""The change of basis that turns a Hessian into the identity, but for signs."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Matrix = Float[Array, "n n"]
Eigenvalues = Float[Array, " n"]

# The least eigenvalue trusted in one step, relative to the greatest. It is chosen to lie about a hundred times above
# float32's rounding.
_EIGENVALUE_FLOOR = 1e-5


@jax.custom_jvp
def whitening_of(hessian: Matrix) -> Matrix:
    """W = V diag(|e|)^(-1/2), where the Hessian has the eigenvalues e and the eigenvectors V."""
    eigenvalues, eigenvectors = jnp.linalg.eigh(hessian)
    return eigenvectors / _root_magnitudes(eigenvalues)


@whitening_of.defjvp
def _whitening_and_change(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    """The derivative of W up to a rotation, which changes no Newton step.

    That of V is infinite where eigenvalues meet, as they all do once the basis is white. That of the matrix function
    V f(e) V^T is finite: in the eigenbasis, element (i, j) of dH is multiplied by the slope of f from e_i to e_j.
    """
    (hessian,), (change,) = primals, tangents
    eigenvalues, eigenvectors = jnp.linalg.eigh(hessian)
    rotated_change = eigenvectors.T @ (change + change.T) / 2 @ eigenvectors

    def f(eigenvalues: Eigenvalues) -> Eigenvalues:
        return 1 / _root_magnitudes(eigenvalues)

    values, diagonal_change = jax.jvp(f, (eigenvalues,), (jnp.diag(rotated_change),))
    gaps = eigenvalues[:, None] - eigenvalues
    meet = jnp.abs(gaps) <= jnp.sqrt(jnp.finfo(gaps.dtype).eps) * jnp.abs(eigenvalues)
    tangent_slopes = jnp.diag(jax.jacfwd(f)(eigenvalues))
    slopes = jnp.where(meet, tangent_slopes, (values[:, None] - values) / jnp.where(meet, 1, gaps))
    on_diagonal = jnp.eye(len(values), dtype=bool)
    function_change = jnp.where(on_diagonal, diagonal_change, slopes * rotated_change)
    return eigenvectors / _root_magnitudes(eigenvalues), eigenvectors @ function_change


def _root_magnitudes(eigenvalues: Eigenvalues) -> Eigenvalues:
    magnitudes = jnp.abs(eigenvalues)
    floor = jnp.maximum(_EIGENVALUE_FLOOR * magnitudes.max(), jnp.finfo(magnitudes.dtype).tiny)
    return jnp.sqrt(jnp.maximum(magnitudes, floor))
