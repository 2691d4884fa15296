"""How well the data pin a minimum down."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jbhc._util.errors import InputError
from jbhc.solvers.block import Block, Part
from jbhc.solvers.point import Problem, starting_point

# Both are relative to the greatest eigenvalue of the Hessian, once that is scaled to a unit diagonal.
# The least eigenvalue trusted. It is chosen to lie a few hundred times above float64's rounding.
_EIGENVALUE_FLOOR = 1e-13
# How negative an eigenvalue may be. It is a chosen allowance for a solve that ended just short of the minimum.
_NEGATIVE_EIGENVALUE_TOLERANCE = 1e-3


def standard_errors(
    objective: Problem, unknowns: PyTree, quantity: Callable[[PyTree], Array], part: Part = None
) -> Float[np.ndarray, "..."]:
    """Error bars on any function of the unknowns, such as the fitted curve, from the Hessian at a minimum.

    With H the Hessian of the objective and J the Jacobian of the quantity, both in float64, they are

        sqrt(diag(J H^-1 J^T)).

    This is the delta method, with H^-1 as the covariance of the unknowns.

    Args:
        objective: A negative log-likelihood: `Poisson`, or least squares weighted by inverse variances.
        unknowns: Its minimum, as from `solve`.
        quantity: A function from the unknowns to an array of any shape.
        part: The dotted name of the unknowns that are uncertain, or several names; all by default. The rest are
            taken as known.

    Returns:
        The standard deviation of each element of the quantity, in its shape and units.

    Raises:
        InputError: If the unknowns are not a minimum, or the part does not exist or holds more than 2000 numbers.

    Example:
        The mean of four measurements, each with a standard deviation of 1:

        >>> import jax.numpy as jnp
        >>> from jbhc.solvers import standard_errors
        >>> measured = jnp.array([1.0, 2.0, 3.0, 4.0])
        >>> error = standard_errors(lambda mean: jnp.sum((measured - mean) ** 2) / 2, measured.mean(), lambda x: x)
        >>> round(float(error), 3)
        0.5
    """
    with jax.enable_x64(True):
        unknowns = jax.tree.map(lambda leaf: jnp.asarray(leaf, float) if eqx.is_inexact_array(leaf) else leaf, unknowns)
        block = Block(objective, starting_point(objective, unknowns), part)
        x, unravel = block.as_vector("standard_errors")

        def value_at(x: Float[Array, " n"]) -> Array:
            return block.value(unravel(x))

        def quantity_at(x: Float[Array, " n"]) -> Array:
            return quantity(eqx.combine(unravel(x), unknowns))

        hessian = np.asarray(jax.jit(jax.hessian(value_at))(x))
        jacobian = np.asarray(jax.jit(jax.jacfwd(quantity_at))(x))

    # Scaling to a unit diagonal takes the units of the unknowns out of the eigenvalues.
    scale = np.sqrt(np.abs(np.diag(hessian))) + np.finfo(float).tiny
    eigenvalues, eigenvectors = np.linalg.eigh(hessian / scale / scale[:, None])
    greatest = eigenvalues.max()
    if eigenvalues.min() < -_NEGATIVE_EIGENVALUE_TOLERANCE * greatest:
        raise InputError("The Hessian has negative curvature, so these unknowns are not a minimum; solve further.")
    covariance_root = eigenvectors / np.sqrt(np.maximum(np.abs(eigenvalues), _EIGENVALUE_FLOOR * greatest))
    return np.linalg.norm((jacobian / scale) @ covariance_root, axis=-1)
