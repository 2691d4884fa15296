"""How well the data pin a minimum down."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree
from scipy.linalg import eigh_tridiagonal

from jbhc._util.arrays import NumpyVector
from jbhc._util.errors import InputError
from jbhc._util.tracing import check_not_traced, in_float64
from jbhc.objective.term import floats_as_arrays
from jbhc.solvers.block import MOST_DENSE_UNKNOWNS, Block, Part, Problem, starting_point

Vector = Float[Array, " n"]
Function = Callable[[Vector], Array]

# Both are relative to the greatest eigenvalue of the Hessian.
# The least eigenvalue trusted. It is chosen to lie a few hundred times above float64's rounding.
_EIGENVALUE_FLOOR = 1e-13
# How negative an eigenvalue may be. It is a chosen allowance for a solve that ended just short of the minimum.
_NEGATIVE_EIGENVALUE_TOLERANCE = 1e-3

# A point is no minimum if the Newton step from it is longer than both of these chosen values.
_FAR_BY_SIZE = 0.02  # of the unknowns
_FAR_BY_ERRORS = 0.03  # standard deviations, as a root mean square over the unknowns

# Without a matrix.
_LANCZOS_STEPS = tuple(32 << doubling for doubling in range(8))  # in turn; the root of H's condition number is needed
_LANCZOS_TOLERANCE = 2e-3  # of the result, by which the last quarter of the steps may change it


def standard_errors(
    objective: Problem,
    unknowns: PyTree,
    quantity: Callable[[PyTree], Array],
    part: Part = None,
    *,
    samples: int = 64,
    seed: int = 0,
) -> Float[np.ndarray, "..."]:
    """Error bars on any function of the unknowns, such as a fitted curve or the image, from the Hessian at a minimum.

    With H the Hessian of the objective and J the Jacobian of the quantity, both in float64, they are

        sqrt(diag(J H^-1 J^T)).

    This is the delta method, with H^-1 as the covariance of the unknowns. A prior counts as knowledge, so with one
    these are the posterior's deviations, which are more than noise alone gives. Beyond 2000 unknowns no matrix is
    formed, and Lanczos iterations take Hessian products alone.

    Args:
        objective: A negative log-likelihood: `Poisson`, or least squares weighted by inverse variances; and any smooth
            priors.
        unknowns: Its minimum, as from `solve`.
        quantity: A function from the unknowns to an array of any shape.
        part: The dotted name of the unknowns that are uncertain, or several names; all by default. The rest are
            taken as known.
        samples: Without a matrix, a quantity of more elements than this is not worked out one by one, but from so many
            random draws of the unknowns. Each bar is then off by about 1 / sqrt(2 samples) of itself, or 9%.
        seed: Of those draws.

    Returns:
        The standard deviation of each element of the quantity, in its shape and units.

    Raises:
        InputError: If the unknowns are not a minimum; the part does not exist; or it is large, and the objective leaves
            some of it undetermined.

    Example:
        The mean of four measurements, each with a standard deviation of 1:

        >>> import jax.numpy as jnp
        >>> from jbhc.solvers import standard_errors
        >>> measured = jnp.array([1.0, 2.0, 3.0, 4.0])
        >>> error = standard_errors(lambda mean: jnp.sum((measured - mean) ** 2) / 2, measured.mean(), lambda x: x)
        >>> round(float(error), 3)
        0.5
    """
    check_not_traced("standard_errors", "objective.hessian_vector_product can.", objective, unknowns)
    if samples < 2:
        raise InputError(f"`samples` is {samples}; give 2 or more.")
    return _standard_errors(objective, unknowns, quantity, part, samples, seed)


@in_float64
def _standard_errors(
    objective: Problem, unknowns: PyTree, quantity: Callable[[PyTree], Array], part: Part, samples: int, seed: int
) -> Float[np.ndarray, "..."]:
    def widened(leaf: object) -> object:
        return jnp.asarray(leaf, float) if eqx.is_inexact_array(leaf) else leaf

    unknowns = jax.tree.map(widened, floats_as_arrays(unknowns))
    block = Block(objective, starting_point(objective, unknowns), part)
    x, unravel = ravel_pytree(block.x)

    def value_at(x: Vector) -> Array:
        return block.value(unravel(x))

    def quantity_at(x: Vector) -> Array:
        return jnp.asarray(quantity(eqx.combine(unravel(x), unknowns)))

    if x.size <= MOST_DENSE_UNKNOWNS:
        return _with_a_matrix(value_at, quantity_at, x)
    return _without_a_matrix(value_at, quantity_at, x, samples, seed)


def _with_a_matrix(value_at: Function, quantity_at: Function, x: Vector) -> Float[np.ndarray, "..."]:
    gradient, hessian, jacobian = (
        np.asarray(jax.jit(derivative)(x))
        for derivative in (jax.grad(value_at), jax.hessian(value_at), jax.jacfwd(quantity_at))
    )
    _check_finite(hessian)
    # Scaling to a unit diagonal takes the units of the unknowns out of the eigenvalues.
    scale = np.sqrt(np.abs(np.diag(hessian)))
    scale = np.where(scale > 0, scale, 1)
    eigenvalues, eigenvectors = np.linalg.eigh(hessian / scale / scale[:, None])
    covariance_root = eigenvectors / np.sqrt(_trusted(eigenvalues)) / scale[:, None]
    _check_at_minimum(x, gradient, covariance_root @ (gradient @ covariance_root))
    return np.linalg.norm(jacobian @ covariance_root, axis=-1)


def _check_finite(values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise InputError("The Hessian is not finite at these unknowns; jbhc.check_derivatives names the term.")


def _trusted(eigenvalues: NumpyVector) -> NumpyVector:
    greatest = max(eigenvalues.max(), np.finfo(np.float32).tiny)
    if eigenvalues.min() < -_NEGATIVE_EIGENVALUE_TOLERANCE * greatest:
        raise InputError("The Hessian has negative curvature, so these unknowns are not a minimum; solve further.")
    return np.maximum(np.abs(eigenvalues), _EIGENVALUE_FLOOR * greatest)


def _check_at_minimum(x: Vector, gradient: NumpyVector, newton_step: NumpyVector) -> None:
    in_errors = np.sqrt(abs(gradient @ newton_step) / x.size)
    if in_errors > _FAR_BY_ERRORS and np.linalg.norm(newton_step) > _FAR_BY_SIZE * np.linalg.norm(x):
        raise InputError(
            f"These unknowns are not a minimum: it lies about {in_errors:.2g} standard deviations from each. Solve "
            "further, or leave what rests on a bound out of the part."
        )


def _without_a_matrix(
    value_at: Function, quantity_at: Function, x: Vector, samples: int, seed: int
) -> Float[np.ndarray, "..."]:
    gradient, times_hessian = jax.linearize(jax.jit(jax.grad(value_at)), x)
    values, times_jacobian = jax.linearize(quantity_at, x)
    power = _HessianPower(times_hessian)
    rng = np.random.default_rng(seed)
    _check_at_minimum(x, np.asarray(gradient), power(np.asarray(gradient), -1.0))
    if values.size <= samples:
        power.tridiagonal(rng.normal(size=x.size), _LANCZOS_STEPS[0])  # which refuses negative curvature anywhere
        _, pull_back = jax.vjp(quantity_at, x)
        rows = (
            np.asarray(pull_back(unit.reshape(values.shape))[0]) for unit in jnp.eye(values.size, dtype=values.dtype)
        )
        return np.reshape([np.linalg.norm(power(row, -0.5)) for row in rows], values.shape)
    draws = (times_jacobian(jnp.asarray(power(rng.normal(size=x.size), -0.5))) for _ in range(samples))
    return np.sqrt(sum(np.square(draw) for draw in draws) / samples)


class _Lanczos(NamedTuple):
    """The recurrence H v_k = b_(k-1) v_(k-1) + a_k v_k + b_k v_(k+1), with the sum of c_k v_k so far."""

    previous: Vector
    present: Vector
    off_diagonal: Array
    total: Vector


class _HessianPower:
    """H^p v = |v| V T^p e_1, where V is the Lanczos basis from v and T = V^T H V is tridiagonal.

    The basis is made twice, first for T and then for the sum, so only a few vectors are ever held.
    """

    def __init__(self, times_hessian: Function) -> None:
        self._run = partial(_lanczos, times_hessian)
        self._first_try = 0

    def tridiagonal(self, vector: NumpyVector, steps: int) -> tuple[NumpyVector, NumpyVector]:
        _, diagonal, off_diagonal = map(np.asarray, self._run(vector / np.linalg.norm(vector), np.zeros(steps)))
        _check_finite(diagonal)
        # The basis ends early if the vector lies in few eigenspaces.
        ended = np.flatnonzero(off_diagonal <= np.sqrt(_EIGENVALUE_FLOOR) * np.abs(diagonal).max())
        size = ended[0] + 1 if ended.size else steps
        _trusted(eigh_tridiagonal(diagonal[:size], off_diagonal[: size - 1], eigvals_only=True))
        return diagonal[:size], off_diagonal[: size - 1]

    def __call__(self, vector: NumpyVector, power: float) -> NumpyVector:
        length = np.linalg.norm(vector)
        if not length:
            return vector
        for index, steps in list(enumerate(_LANCZOS_STEPS))[self._first_try :]:
            diagonal, off_diagonal = self.tridiagonal(vector, steps)
            coefficients, earlier = (
                _first_column(diagonal[:size], off_diagonal[: size - 1], power, steps)
                for size in (steps, steps * 3 // 4)
            )
            if np.linalg.norm(coefficients - earlier) <= _LANCZOS_TOLERANCE * np.linalg.norm(coefficients):
                self._first_try = index if power > -1 else 0
                return length * np.asarray(self._run(vector / length, coefficients)[0])
        raise InputError(
            "The objective hardly determines some of the unknowns, so their error bars did not converge. Add a prior "
            "that makes the minimum unique, or name a smaller part."
        )


def _first_column(diagonal: NumpyVector, off_diagonal: NumpyVector, power: float, length: int) -> NumpyVector:
    """Of T^p, padded with zeros."""
    eigenvalues, eigenvectors = eigh_tridiagonal(diagonal, off_diagonal)
    return np.pad(eigenvectors @ (_trusted(eigenvalues) ** power * eigenvectors[0]), (0, length - len(diagonal)))


@jax.jit
def _lanczos(times_hessian: Function, start: Vector, coefficients: Float[Array, " step"]) -> tuple[Array, ...]:
    """The sum of c_k v_k, and each a_k and b_k."""

    def step(state: _Lanczos, coefficient: Array) -> tuple[_Lanczos, tuple[Array, Array]]:
        product = times_hessian(state.present) - state.off_diagonal * state.previous
        diagonal = product @ state.present
        product -= diagonal * state.present
        length = jnp.linalg.norm(product)
        following = product / jnp.where(length > 0, length, 1)
        return _Lanczos(state.present, following, length, state.total + coefficient * state.present), (diagonal, length)

    zero = jnp.zeros_like(start)
    last, diagonals = jax.lax.scan(step, _Lanczos(zero, start, zero[0], zero), coefficients)
    return last.total, *diagonals
