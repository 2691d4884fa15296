"""A fixed number of iterations, differentiated as they ran."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jbhc._util.arrays import Scalar
from jbhc._util.errors import InputError
from jbhc.solvers.block import Problem, starting_point
from jbhc.solvers.driver import as_start, as_step
from jbhc.solvers.loop import DIVERGED, RUNNING, Solution, total_and_terms
from jbhc.solvers.numerics import reversible_loops, select
from jbhc.solvers.step import Step


def unroll(objective: Problem, start: PyTree, step: Any = None, *, iterations: int) -> Solution:
    """Make exactly so many iterations, in a way that `jax.grad` can differentiate, non-smooth terms included.

    The derivative is that of these iterations, with respect to the objective, the start or the step. They need not
    come near a minimum. One point and one state are stored for each, and the rest is computed again on the way back.

    Args:
        objective: As for `solve`.
        start: As for `solve`.
        step: As for `solve`. JAX has no reverse-mode derivative of optax's line searches, so not `optax.lbfgs()`.
        iterations: How many to make.

    Returns:
        The last unknowns and the history. The status is "max_iterations", or "diverged" if the objective is not
        finite at the end.

    Raises:
        InputError: If `iterations` is negative, or the step does not suit the terms or the unknowns.

    Example:
        >>> import jax
        >>> import optax
        >>> from jbhc.solvers import unroll
        >>> def after_two_steps(target):  # each goes half of the way
        ...     return unroll(lambda x: (x - target) ** 2, 0.0, optax.sgd(0.25), iterations=2).unknowns
        >>> float(jax.grad(after_two_steps)(1.0))
        0.75
    """
    if iterations < 0:
        raise InputError("iterations must not be negative.")
    return _unroll(objective, as_start(start), as_step(step), iterations)


@eqx.filter_jit
def _unroll(problem: Problem, start: PyTree, step: Step, iterations: int) -> Solution:
    with reversible_loops():
        point = starting_point(problem, start)
        arrays, constants = eqx.partition((point, step.init(problem, point)), eqx.is_array)

        @jax.checkpoint
        def advance(arrays: PyTree, _: None) -> tuple[PyTree, dict[str, Scalar]]:
            update = step.update(problem, *eqx.combine(arrays, constants))
            new_arrays = eqx.filter((update.point, update.state), eqx.is_array)
            in_old_precision = select(jnp.array(True), new_arrays, arrays)
            return in_old_precision, total_and_terms(problem, update.point)

        arrays, later_values = jax.lax.scan(advance, arrays, length=iterations)
    last, _ = eqx.combine(arrays, constants)
    history = jax.tree.map(jnp.append, total_and_terms(problem, point), later_values)
    code = jnp.where(jnp.isfinite(history["total"][-1]), RUNNING, DIVERGED)
    return Solution(last.unknowns, iterations, history, code, last.barrier_scale)
