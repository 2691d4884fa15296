"""Damped Gauss-Newton on a few unknowns."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jbhc._util.arrays import Flag, Scalar
from jbhc.solvers.block import Block, Part
from jbhc.solvers.inner_loops import while_loop
from jbhc.solvers.point import Point, Problem
from jbhc.solvers.rounding import TIGHTENING, rounding
from jbhc.solvers.step import Step, Update
from jbhc.solvers.trees import select, stop_gradient

# These four are chosen values. The damping rises faster than it falls, since each refused try costs an evaluation.
_DAMPING_RISE = 8  # after a try that does not lower the objective
_DAMPING_FALL = 5  # after a step that does
_MOST_TRIES = 12  # in one step, over which the damping rises about 1e10 times
_LEAST_DAMPING = 1e-12  # keeps a direction that the residuals ignore from taking an unbounded step


class _Trial(NamedTuple):
    damping: Scalar
    x: Float[Array, " n"]
    accepted: Flag
    tries: Int[Array, ""]


class LevenbergMarquardt(Step):
    """A Gauss-Newton step with the dense Jacobian, damped until the objective falls (Levenberg 1944, Marquardt 1963).

    With r the residuals, J = U diag(sigma) V^T their Jacobian, sigma_1 its greatest singular value and mu the damping,

        x <- x - (J^T J + mu sigma_1^2 I)^-1 J^T r
           = x - V diag(sigma / (sigma^2 + mu sigma_1^2)) U^T r.

    The second form is used, because it keeps twice the digits that the normal equations would. mu is raised until
    |r|^2 falls, and is then lowered for the next step.

    Every term must be a `Squares`. All unknowns are damped alike, so they should be of order 1, as logarithms are.

    Args:
        part: The dotted name of what to change, such as "model", or several names; all by default. It may hold at
            most 2000 numbers, or `solve` raises an `InputError`.
        damping: mu for the first step, which is relative to the greatest curvature. Lower it where some unknowns are
            held far more stiffly than others.
    """

    part: Part = eqx.field(static=True, default=None)
    damping: float = 1e-3

    def init(self, problem: Problem, point: Point) -> Scalar:
        # The state is the damping.
        x, _ = Block(problem, point, self.part).as_vector("LevenbergMarquardt")
        return jnp.asarray(self.damping, x.dtype)

    def update(self, problem: Problem, point: Point, state: Scalar) -> Update:
        block = Block(problem, point, self.part)
        x, unravel = block.as_vector("LevenbergMarquardt")
        tiny = jnp.finfo(x.dtype).tiny

        def residual_twice(x: Float[Array, " n"]) -> tuple[Float[Array, " residual"], Float[Array, " residual"]]:
            """Once to be differentiated, and once as a by-product."""
            residual = block.residual(unravel(x))
            return residual, residual

        jacobian, residual = jax.jacfwd(residual_twice, has_aux=True)(x)
        left_vectors, singular_values, right_vectors = jnp.linalg.svd(stop_gradient(jacobian), full_matrices=False)
        rotated_gradient = singular_values * (residual @ left_vectors)  # V^T J^T r
        sum_of_squares = jnp.sum(residual**2)

        def try_more_damping(previous: _Trial) -> _Trial:
            damping = previous.damping * _DAMPING_RISE
            damped_curvatures = singular_values**2 + damping * singular_values[0] ** 2 + tiny
            change = (rotated_gradient / damped_curvatures) @ right_vectors
            new_x = x - _with_derivative(stop_gradient(change), jacobian, residual, damping)
            accepted = jnp.sum(block.residual(unravel(new_x)) ** 2) < sum_of_squares
            return _Trial(damping, new_x.astype(x.dtype), accepted, previous.tries + 1)

        def should_try_again(trial: _Trial) -> Flag:
            return ~trial.accepted & (trial.tries < _MOST_TRIES)

        # Every try begins by raising the damping, so the loop starts one rise below it.
        start = _Trial(state / _DAMPING_RISE, x, accepted=jnp.array(False), tries=jnp.array(0))
        trial = while_loop(should_try_again, try_more_damping, start, _MOST_TRIES)

        # No decrease is a failure only if a safe gradient step promised more than the rounding of |r|^2 and of x.
        promised_decrease = jnp.sum(rotated_gradient**2) / (singular_values[0] ** 2 + tiny)
        residual_from_rounding_x = rounding(singular_values[0] * jnp.linalg.norm(x) / TIGHTENING)
        failed = (
            ~trial.accepted
            & (promised_decrease > rounding(sum_of_squares))
            & (promised_decrease > residual_from_rounding_x**2)
        )

        lowered_damping = jnp.maximum(trial.damping / _DAMPING_FALL, _LEAST_DAMPING)
        next_damping = jnp.where(trial.accepted, lowered_damping, state)
        new_point = select(trial.accepted, block.at(unravel(trial.x)), point)
        return Update(new_point, next_damping, failed)


@jax.custom_jvp
def _with_derivative(
    change: Float[Array, " n"], jacobian: Float[Array, "residual n"], residual: Float[Array, " residual"], mu: Scalar
) -> Float[Array, " n"]:
    """The damped step, differentiated through QR, since an SVD's derivative fails at equal singular values."""
    return change


@_with_derivative.defjvp
def _change_and_derivative(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    def by_qr(jacobian: Array, residual: Array, mu: Scalar) -> Float[Array, " n"]:
        damping_rows = jnp.sqrt(mu) * jnp.linalg.norm(jacobian, 2) * jnp.eye(jacobian.shape[1], dtype=jacobian.dtype)
        q, r = jnp.linalg.qr(jnp.concatenate([jacobian, damping_rows]))
        return jax.scipy.linalg.solve_triangular(r, residual @ q[: len(residual)])

    _, derivative = jax.jvp(by_qr, primals[1:], tangents[1:])
    return _with_derivative(*primals), derivative.astype(primals[0].dtype)
