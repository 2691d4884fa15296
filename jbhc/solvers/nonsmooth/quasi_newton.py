"""A quasi-Newton step within bounds."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from jbhc._util.arrays import Flag, Scalar
from jbhc._util.errors import InputError
from jbhc.objective import Bounds, Box, NonNegative
from jbhc.objective.any_unknown import On, array_at, with_array_at
from jbhc.objective.term import TermLike, term_name
from jbhc.solvers.block import Block, Part, Point, Problem, total_value
from jbhc.solvers.linesearch import MOST_HALVINGS, SUFFICIENT_DECREASE, curvature_at_start
from jbhc.solvers.nonsmooth.proximal import Proximal
from jbhc.solvers.numerics import rounding, select, while_loop
from jbhc.solvers.stationarity import (
    ESTIMATE_ITERATIONS,
    ESTIMATE_TOLERANCE,
    Remaining,
    hessian_product,
    solve_newton_system,
)
from jbhc.solvers.step import Step, Update

Vector = Float[Array, " n"]

_LEAST_COSINE = 1e-6  # between a step and its change of gradient; a pair with less shows no curvature to trust


class _State(NamedTuple):
    """The latest pairs, the newest first. Rows of zeros are unused."""

    steps: Float[Array, "memory n"]
    gradient_changes: Float[Array, "memory n"]


class _Trial(NamedTuple):
    length: Scalar
    accepted: Flag
    tries: Int[Array, ""]


class _Bounded(NamedTuple):
    """The smooth terms as a function of one vector, and its bounds."""

    block: Block
    x: Vector
    unravel: Callable[[Vector], PyTree]
    lower: Vector
    upper: Vector

    def clipped(self, x: Vector) -> Vector:
        return jnp.clip(x, self.lower, self.upper)

    def value_and_gradient(self) -> tuple[Scalar, Vector]:
        value, gradient = self.block.value_and_grad()
        return value, ravel_pytree(gradient)[0]

    def free(self, gradient: Vector) -> Bool[Array, " n"]:
        """All but those that lie on a bound and are pushed against it."""
        return ~(((self.x <= self.lower) & (gradient > 0)) | ((self.x >= self.upper) & (gradient < 0)))


class BoundedQuasiNewton(Step):
    """Limited-memory BFGS within bounds, by projection (Kim, Sra and Dhillon 2010). It does the job of L-BFGS-B.

    Unknowns that the gradient g pushes against a bound are held. On the rest, with B the inverse Hessian that the
    latest steps imply, and P the projection onto the bounds,

        x <- P(x - s B g),

    where s is halved from 1 until Armijo's condition holds. The bounds are the objective's own terms: `NonNegative`,
    `Bounds`, and `On` with either of those or a `Box`. A start outside them is moved inside first. An iteration takes
    two gradients, so that other steps may move other parts in between.

    Args:
        part: The dotted name of what to change, such as "model.spectrum", or several names; all by default.
        memory: How many steps are remembered.

    Raises:
        InputError: In a solve, if any other term on the part is not smooth.

    Example:
        >>> import numpy as np
        >>> from jbhc import Objective, Unknowns, models, objective, solvers
        >>> terms = [objective.LeastSquares(np.array([[2.0, -1.0]])), objective.NonNegative()]
        >>> total, start = Objective(models.Linear(), terms), Unknowns(np.ones((1, 2)))
        >>> solvers.solve(total, start, solvers.BoundedQuasiNewton()).unknowns.image.tolist()
        [[2.0, 0.0]]
    """

    part: Part = eqx.field(static=True, default=None)
    memory: int = eqx.field(static=True, default=10)

    def __check_init__(self) -> None:
        if self.memory < 1:
            raise InputError(f"The memory is {self.memory}; give 1 or more.")

    def init(self, problem: Problem, point: Point) -> _State:
        x = self._bounded(problem, point).x
        return _State(*jnp.zeros((2, self.memory, x.size), x.dtype))

    def update(self, problem: Problem, point: Point, state: _State) -> Update:
        given = self._bounded(problem, point)
        inside = given.clipped(given.x)
        arrays, constants = eqx.partition(point, eqx.is_array)

        def moved_inside() -> Point:
            return select(jnp.array(True), eqx.filter(given.block.at(given.unravel(inside)), eqx.is_array), arrays)

        point = eqx.combine(jax.lax.cond(jnp.any(inside != given.x), moved_inside, lambda: arrays), constants)
        here = self._bounded(problem, point)
        value, gradient = here.value_and_gradient()
        free = here.free(gradient)
        direction = _direction(here, state, free * gradient, free, value)

        def point_at(length: Scalar) -> tuple[Vector, Point]:
            x = here.clipped(here.x + length * direction)
            return x, here.block.at(here.unravel(x))

        def try_half(previous: _Trial) -> _Trial:
            x, trial = point_at(previous.length / 2)
            change = total_value(here.block.problem, trial) - value
            accepted = change < SUFFICIENT_DECREASE * jnp.minimum(gradient @ (x - here.x), 0)
            return _Trial(previous.length / 2, accepted, previous.tries + 1)

        start = _Trial(jnp.full((), 2, here.x.dtype), jnp.array(False), jnp.array(0))
        trial = while_loop(lambda old: ~old.accepted & (old.tries < MOST_HALVINGS), try_half, start, MOST_HALVINGS)
        x, new_point = point_at(trial.length)
        pair = _State(x - here.x, self._bounded(problem, new_point).value_and_gradient()[1] - gradient)
        remembered = jax.tree.map(lambda new, old: jnp.concatenate([new[None], old[:-1]]), pair, state)
        forgotten = jax.tree.map(jnp.zeros_like, state)
        failed = ~trial.accepted & ~state.steps.any() & (-gradient @ direction > rounding(value))
        return Update(select(trial.accepted, new_point, point), select(trial.accepted, remembered, forgotten), failed)

    def remaining(self, problem: Problem, point: Point, state: _State) -> Remaining:
        """The Newton step of the unknowns that are not held."""
        here = self._bounded(problem, point)
        _, gradient = here.value_and_gradient()
        free, times_hessian = here.free(gradient), hessian_product(here.block)

        def product(vector: Vector) -> Vector:
            return jnp.where(free, ravel_pytree(times_hessian(here.unravel(free * vector)))[0], vector)

        uphill, _ = solve_newton_system(product, free * gradient, None, ESTIMATE_ITERATIONS, ESTIMATE_TOLERANCE)
        way = here.clipped(here.x - uphill) - here.x
        return Remaining.of(way, here.x, jnp.abs(gradient @ way) / 2)

    def fixed_point(self, problem: Problem, point: Point) -> PyTree:
        """Where a projected gradient step leads. At a minimum that is the point itself, which gives its derivative."""
        return Proximal.of(problem, point, self.part).fixed_point(point)

    def _bounded(self, problem: Problem, point: Point) -> _Bounded:
        split = Proximal.of(problem, point, self.part)
        block = Block(split.smooth, point, self.part)
        x, unravel = ravel_pytree(block.x)
        lower, upper = (unravel(jnp.full_like(x, limit)) for limit in (-jnp.inf, jnp.inf))
        for part, term in split.terms:
            box = _box_of(term)
            if box.lower is not None:
                lower = with_array_at(lower, part, jnp.maximum(array_at(lower, part), box.lower))
            if box.upper is not None:
                upper = with_array_at(upper, part, jnp.minimum(array_at(upper, part), box.upper))
        return _Bounded(block, x, unravel, *(ravel_pytree(bound)[0].astype(x.dtype) for bound in (lower, upper)))


def _box_of(term: TermLike) -> Box:
    inner = term.inner if isinstance(term, On) else term
    if isinstance(inner, Box):
        return inner
    if isinstance(inner, Bounds | NonNegative):
        return inner.box if isinstance(inner, Bounds) else Box(0.0)
    raise InputError(f"BoundedQuasiNewton takes only bounds, which {term_name(term)} is not; use ProximalGradient.")


def _direction(here: _Bounded, state: _State, gradient: Vector, free: Bool[Array, " n"], value: Scalar) -> Vector:
    """-B g by the two-loop recursion (Nocedal and Wright, algorithm 7.4), with the pairs cut to the free unknowns."""
    steps, changes = free * state.steps, free * state.gradient_changes
    overlaps, squares = jnp.sum(steps * changes, 1), jnp.sum(changes**2, 1)
    is_used = overlaps > _LEAST_COSINE * jnp.sqrt(squares * jnp.sum(steps**2, 1))
    inverses = is_used / jnp.where(is_used, overlaps, 1)

    def backwards(vector: Vector, pair: tuple[Vector, Vector, Scalar]) -> tuple[Vector, Scalar]:
        step, change, inverse = pair
        share = inverse * (step @ vector)
        return vector - share * change, share

    def forwards(vector: Vector, pair: tuple[Vector, Vector, Scalar, Scalar]) -> tuple[Vector, None]:
        step, change, inverse, share = pair
        return vector + (share - inverse * (change @ vector)) * step, None

    def newton_length() -> Scalar:
        point_at = here.block.line(here.unravel(gradient))
        curvature = jnp.abs(curvature_at_start(lambda length: total_value(here.block.problem, point_at(length)), value))
        return jnp.where(curvature > 0, gradient @ gradient / jnp.where(curvature > 0, curvature, 1), 1).astype(
            gradient.dtype
        )

    newest = jnp.argmax(is_used)
    scale = jax.lax.cond(
        is_used.any(), lambda: overlaps[newest] / jnp.where(is_used, squares, 1)[newest], newton_length
    )
    vector, shares = jax.lax.scan(backwards, gradient, (steps, changes, inverses))
    return -jax.lax.scan(forwards, scale * vector, (steps, changes, inverses, shares), reverse=True)[0]
