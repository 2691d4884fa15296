"""How a minimum depends on the objective, and how well the data pin it down."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jbhc._util.errors import InputError
from jbhc.solvers.driver import Solution, solve
from jbhc.solvers.point import Block, Part, Problem, moved, starting_point

_LEAST_CURVATURE = 1e-13  # relative, after scaling the Hessian to a unit diagonal


def _stopped(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


@eqx.filter_jit
def _with_implicit_derivative(objective: Problem, unknowns: PyTree, part: Part, iterations: int) -> PyTree:
    live, still = (Block(one, starting_point(one, unknowns), part) for one in (objective, _stopped(objective)))
    pull = jax.grad(live.value)(live.x)
    pull = moved(pull, -1.0, _stopped(pull))  # zero, but with the derivative of the gradient
    shift, _ = jax.scipy.sparse.linalg.cg(jax.linearize(jax.grad(still.value), still.x)[1], pull, maxiter=iterations)
    return eqx.combine(moved(still.x, -1.0, shift), unknowns)


def solve_differentiably(
    objective: Problem,
    start: PyTree,
    step: Any = None,
    *,
    part: Part = None,
    inner_iterations: int = 200,
    **options: Any,
) -> Solution:
    """`solve`, with unknowns that `jax.grad` can differentiate with respect to the objective's arrays.

    The derivative is implicit: it solves one system in the Hessian of `part` by conjugate gradients, and
    stores no iterations. It is right for smooth terms and a solve that has converged. What is differentiated
    must be a leaf of the objective, such as a term's weight, and not hidden in a closure.
    """
    solution = solve(_stopped(objective), _stopped(start), step, **options)
    unknowns = _with_implicit_derivative(objective, solution.unknowns, part, inner_iterations)
    return eqx.tree_at(lambda solution: solution.unknowns, solution, unknowns)


def standard_errors(
    objective: Problem, unknowns: PyTree, quantity: Callable[[PyTree], Array], part: Part = None
) -> Float[np.ndarray, "..."]:
    """Error bars on any function of the unknowns, such as the fitted curve, from the Hessian at a minimum.

    They are sqrt(diag(J H^-1 J^T)), in float64, over a small `part` with the rest taken as known. The
    objective must be a negative log-likelihood: `Poisson`, or least squares weighted by inverse variances.
    """
    with jax.enable_x64(True):
        wide = jax.tree.map(lambda leaf: jnp.asarray(leaf, float) if eqx.is_inexact_array(leaf) else leaf, unknowns)
        block = Block(objective, starting_point(objective, wide), part)
        x, unravel = block.few("standard_errors")
        hessian = np.asarray(jax.jit(jax.hessian(lambda x: block.value(unravel(x))))(x))
        jacobian = np.asarray(jax.jit(jax.jacfwd(lambda x: quantity(eqx.combine(unravel(x), wide))))(x))
    scale = np.sqrt(np.abs(np.diag(hessian))) + np.finfo(float).tiny
    curvatures, axes = np.linalg.eigh(hessian / scale / scale[:, None])
    if curvatures[0] < -1e-3 * curvatures[-1]:
        raise InputError("The Hessian has negative curvature, so these unknowns are not a minimum; solve further.")
    spread = axes / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE * curvatures[-1]))
    return np.linalg.norm(jacobian / scale @ spread, axis=-1)
