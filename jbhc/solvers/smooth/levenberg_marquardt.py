"""Damped Gauss-Newton on a few unknowns, with bounds from below."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float, Int

from jbhc._util.arrays import Flag, Scalar
from jbhc._util.errors import InputError
from jbhc.objective import Barrier, Objective, Squares
from jbhc.objective.term import term_name
from jbhc.solvers.block import Block, Part, Point, Problem, leaves_in_part
from jbhc.solvers.numerics import TIGHTENING, add_scaled, rounding, select, while_loop
from jbhc.solvers.stationarity import Remaining
from jbhc.solvers.step import Step, Update

Vector = Float[Array, " n"]

# These five are chosen values. The damping rises faster than it falls, since each refused try costs an evaluation.
_DAMPING_RISE = 8  # after a try that does not lower the objective
_DAMPING_FALL = 5  # after a step that does
_MOST_TRIES = 12  # in one step, over which the damping rises about 1e10 times
_LEAST_DAMPING = 1e-12  # keeps a direction that the residuals ignore from taking an unbounded step
_BOUND_PASSES = 4  # each holds the unknowns that the last took past their bounds; any that then remain are clipped


class _Trial(NamedTuple):
    damping: Scalar
    x: Vector
    accepted: Flag
    tries: Int[Array, ""]


class _Quadratic(NamedTuple):
    """The objective near x, for a change d: |r + J d|^2 / 2 + g . d + d . H d / 2. g and H are of the other terms."""

    jacobian: Float[Array, "residual n"]
    residual: Float[Array, " residual"]
    gradient: Vector
    hessian: Float[Array, "n n"]

    @property
    def whole_gradient(self) -> Vector:
        return self.residual @ self.jacobian + self.gradient

    @property
    def greatest_curvature(self) -> Scalar:
        curvature = jnp.matmul(self.jacobian.T, self.jacobian, precision="highest") + self.hessian
        return jnp.linalg.norm(curvature, 2) + jnp.finfo(curvature.dtype).tiny ** 0.5

    def change(self, damping: Scalar, is_free: Bool[Array, " n"], others: Vector) -> Vector:
        """The d that minimises it plus damping |d|^2 / 2, if the unknowns that are not free change by `others`.

        It goes through QR, which keeps twice the digits that the normal equations would. It is NaN if there is no
        minimum, as under a concave term and too little damping.
        """
        held = jnp.where(is_free, 0, others)
        identity = jnp.eye(len(held), dtype=held.dtype)
        q, r = jnp.linalg.qr(jnp.concatenate([self.jacobian * is_free, jnp.sqrt(damping) * identity]))

        def over_r_transposed(values: Array) -> Array:
            return solve_triangular(r, values, trans="T")

        slope = (self.residual + self.jacobian @ held) @ q[: len(self.residual)]
        slope += over_r_transposed(is_free * (self.gradient + self.hessian @ held))
        curvature = identity + over_r_transposed(over_r_transposed(self.hessian * jnp.outer(is_free, is_free)).T)
        step = solve_triangular(r, cho_solve((jnp.linalg.cholesky(curvature), True), slope))
        return jnp.where(is_free, -step, held)


class LevenbergMarquardt(Step):
    """A Gauss-Newton step with the dense Jacobian, damped until the objective falls (Levenberg 1944, Marquardt 1963).

        x <- x - (J^T J + H + mu c I)^-1 (J^T r + g)

    r are the residuals of the `Squares` terms, and J is their Jacobian. g and H are the gradient and the Hessian of any
    other smooth terms, with the prediction taken as linear in x. c is the greatest curvature. The damping mu is raised
    until the objective falls, and is then lowered for the next step.

    All unknowns are damped alike, so they should be of order 1, as logarithms are.

    Args:
        part: The dotted name of what to change, such as "model", or several names; all by default. It may hold at
            most 2000 numbers, or `solve` raises an `InputError`.
        damping: mu for the first step. Lower it where some unknowns are held far more stiffly than others.
        lower: Bounds from below, by dotted name, as in {"model.amounts": 0.0}. The start must keep to them.
    """

    part: Part = eqx.field(static=True)
    damping: float
    lower: tuple[tuple[str, float], ...] = eqx.field(static=True)

    def __init__(self, part: Part = None, damping: float = 1e-3, lower: Mapping[str, float] | None = None) -> None:
        self.part = part
        self.damping = damping
        self.lower = tuple((lower or {}).items())

    def init(self, problem: Problem, point: Point) -> Scalar:
        # The state is the damping.
        if not isinstance(problem, Objective):
            raise InputError("A Gauss-Newton step needs an Objective of Squares terms, not a plain function.")
        if barriers := [term_name(term) for term in problem.terms if isinstance(term, Barrier)]:
            raise InputError(f"LevenbergMarquardt cannot lower the barrier {barriers[0]}; use BarrierNewton.")
        x, _ = Block(problem, point, self.part).as_vector("LevenbergMarquardt")
        return jnp.asarray(self.damping, x.dtype)

    def update(self, problem: Problem, point: Point, state: Scalar) -> Update:
        block = Block(problem, point, self.part)
        x, unravel = block.as_vector("LevenbergMarquardt")
        quadratic = _quadratic(block)
        curvature = quadratic.greatest_curvature
        bounds = self._bounds(block)
        is_free = _is_free(quadratic, x, bounds)
        value = block.value(block.x)

        def try_more_damping(previous: _Trial) -> _Trial:
            damping = previous.damping * _DAMPING_RISE
            new_x = self._minimum(quadratic, damping * curvature, x, bounds, is_free)
            return _Trial(damping, new_x, block.value(unravel(new_x)) < value, previous.tries + 1)

        def should_try_again(trial: _Trial) -> Flag:
            return ~trial.accepted & (trial.tries < _MOST_TRIES)

        # Every try begins by raising the damping, so the loop starts one rise below it.
        start = _Trial(state / _DAMPING_RISE, x, accepted=jnp.array(False), tries=jnp.array(0))
        trial = while_loop(should_try_again, try_more_damping, start, _MOST_TRIES)

        # No decrease is a failure only if a safe gradient step promised more than the rounding of the value and of x.
        promised_decrease = jnp.sum(is_free * quadratic.whole_gradient**2) / curvature
        residual_from_rounding_x = rounding(jnp.sqrt(curvature) * jnp.linalg.norm(x) / TIGHTENING)
        failed = (
            ~trial.accepted
            & (promised_decrease > rounding(2 * value))
            & (promised_decrease > residual_from_rounding_x**2)
        )

        lowered_damping = jnp.maximum(trial.damping / _DAMPING_FALL, _LEAST_DAMPING)
        next_damping = jnp.where(trial.accepted, lowered_damping, state)
        new_point = select(trial.accepted, block.at(unravel(trial.x)), point)
        return Update(new_point, next_damping, failed)

    def remaining(self, problem: Problem, point: Point, state: Scalar) -> Remaining:
        if not self.lower:
            return super().remaining(problem, point, state)
        # At a bound the gradient is not 0, so the way left is the undamped step that keeps to the bounds.
        block = Block(problem, point, self.part)
        x, _ = block.as_vector("LevenbergMarquardt")
        quadratic = _quadratic(block)
        bounds = self._bounds(block)
        damping = _LEAST_DAMPING * quadratic.greatest_curvature
        way = self._minimum(quadratic, damping, x, bounds, _is_free(quadratic, x, bounds)) - x
        return Remaining.of(way, x, decrease=jnp.abs(quadratic.whole_gradient @ way) / 2)

    def _minimum(
        self, quadratic: _Quadratic, damping: Scalar, x: Vector, bounds: Vector, is_free: Bool[Array, " n"]
    ) -> Vector:
        """The damped quadratic's, within the bounds."""
        if not self.lower:
            return (x + quadratic.change(damping, is_free, x)).astype(x.dtype)
        to_bounds = jnp.where(jnp.isfinite(bounds), bounds - x, 0)

        def hold_more(carry: tuple[Vector, Array, Array, Array]) -> tuple[Vector, Array, Array, Array]:
            _, is_free, _, passes = carry
            new_x = (x + quadratic.change(damping, is_free, to_bounds)).astype(x.dtype)
            is_past = is_free & (new_x < bounds)
            return new_x, is_free & ~is_past, is_past.any(), passes + 1

        start = (x, is_free, jnp.array(True), jnp.array(0))
        new_x, is_free, _, _ = while_loop(
            lambda carry: carry[2] & (carry[3] < _BOUND_PASSES), hold_more, start, _BOUND_PASSES
        )
        return jnp.where(is_free, new_x, bounds)

    def _bounds(self, block: Block) -> Vector:
        """One for each unknown, and minus infinity where there is none."""
        bounds = jax.tree.map(lambda leaf: jnp.full_like(leaf, -jnp.inf), block.x)
        for name, least in self.lower:
            named, rest = eqx.partition(bounds, leaves_in_part(bounds, name))
            bounds = eqx.combine(jax.tree.map(lambda leaf, least=least: jnp.full_like(leaf, least), named), rest)
        return ravel_pytree(bounds)[0]


def _is_free(quadratic: _Quadratic, x: Vector, bounds: Vector) -> Bool[Array, " n"]:
    """False for an unknown that the gradient presses against its bound."""
    return (x > bounds) | (quadratic.whole_gradient < 0)


def _quadratic(block: Block) -> _Quadratic:
    objective = block.problem
    assert isinstance(objective, Objective)
    x, unravel = ravel_pytree(block.x)
    squares = [term for term in objective.terms if isinstance(term, Squares)]
    others = [term for term in objective.terms if not isinstance(term, Squares)]

    def prediction_at(x: Vector) -> tuple:
        point = block.at(unravel(x))
        return eqx.partition(objective.predict(point.unknowns, point.paths), eqx.is_inexact_array)

    def residual_twice(x: Vector) -> tuple[Float[Array, " residual"], Float[Array, " residual"]]:
        """Once to be differentiated, and once as a by-product."""
        prediction = eqx.combine(*prediction_at(x))
        residual = jnp.concatenate([jnp.zeros(0, x.dtype), *(term.residual(prediction).ravel() for term in squares)])
        return residual, residual

    jacobian, residual = jax.jacfwd(residual_twice, has_aux=True)(x)
    zeros = jnp.zeros_like(x)
    if not others:
        return _Quadratic(jacobian, residual, zeros, jnp.diag(zeros))

    _, constants = prediction_at(x)
    here, linear_change = jax.linearize(lambda x: prediction_at(x)[0], x)

    def value_of_others(change: Vector) -> Scalar:
        prediction = eqx.combine(add_scaled(here, 1.0, linear_change(change)), constants)
        return jnp.asarray(sum(term(prediction) for term in others))

    hessian, gradient = jax.jacfwd(lambda change: (jax.grad(value_of_others)(change),) * 2, has_aux=True)(zeros)
    return _Quadratic(jacobian, residual, gradient, hessian)
