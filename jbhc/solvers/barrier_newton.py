"""Newton's method on a few unknowns, inside log barriers."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jbhc._util.arrays import Scalar, ScalarLike
from jbhc.objective import Barrier
from jbhc.solvers.linesearch import backtrack
from jbhc.solvers.point import Block, Part, Point, Problem, term_values
from jbhc.solvers.step import Step, Update

_TO_BOUNDARY = 0.99
_CONDITION = 1e-5  # the least eigenvalue trusted in one step, relative to the greatest
_LEAST_BARRIER_SCALE = 1e-12


class BarrierNewton(Step):
    """A damped Newton step with the dense Hessian, and the barrier method: Gu and Dogandzic's (17).

    The step goes at most 0.99 of the way to the boundary of any `Barrier` term. Each time the Newton
    decrement falls below the barrier's weight t, t is divided by 10, until the most that the barrier can
    cost, t x constraints, is below `gap` times the other terms. With no barrier it is plain Newton.

    The paper skips the step unless (17a) proves the Hessian positive, which one outlying ray prevents for
    good. Here negative eigenvalues are replaced by their magnitude. A sum of exponentials has a Hessian
    that float32 cannot hold, so it is taken in a basis that the previous Hessian made nearly orthonormal.

    Args:
        part: The dotted name of what to change, such as "model.spectrum", or several; all by default.
        gap: See above.
    """

    part: Part = eqx.field(static=True, default=None)
    gap: ScalarLike = eqx.field(converter=jnp.asarray, default=1e-3)

    def init(self, problem: Problem, point: Point) -> Float[Array, "n n"]:
        x, _ = Block(problem, point, self.part).few("BarrierNewton")
        return jnp.diag(jnp.where(x == 0, 1, jnp.abs(x)))

    def update(self, problem: Problem, point: Point, state: Float[Array, "n n"]) -> Update:
        block = Block(problem, point, self.part)
        x, unravel = ravel_pytree(block.x)

        def gradient_in_basis(z: Float[Array, " n"]) -> tuple[Array, tuple[Scalar, Array]]:
            value, gradient = jax.value_and_grad(lambda z: block.value(unravel(x + state @ z)))(z)
            return gradient, (value, gradient)

        with jax.default_matmul_precision("highest"):
            hessian, (value, gradient) = jax.jacfwd(gradient_in_basis, has_aux=True)(jnp.zeros_like(x))
            curvatures, axes = jnp.linalg.eigh(hessian)
            floor = jnp.maximum(_CONDITION * jnp.abs(curvatures).max(), jnp.finfo(x.dtype).tiny)
            whiten = axes / jnp.sqrt(jnp.maximum(jnp.abs(curvatures), floor))
            basis, pull = state @ whiten, gradient @ whiten
            # A direction that the objective ignores would grow without bound from step to step.
            reach = jnp.linalg.norm(basis, axis=0) / (1e3 * (1 + jnp.linalg.norm(x)))
            direction, decrement = unravel(-basis @ pull), pull @ pull

        slacks, rates = jax.jvp(block.slacks, (block.x,), (direction,))
        room = jnp.min(jnp.where(rates < 0, slacks / -jnp.where(rates < 0, rates, -1), jnp.inf), initial=jnp.inf)
        search = backtrack(block, direction, value, -decrement, lambda _: jnp.minimum(1, _TO_BOUNDARY * room))

        weight, others = self._weight_and_others(problem, point, value)
        settled = (weight * slacks.size <= self.gap * jnp.abs(others)) | (point.barrier_scale < _LEAST_BARRIER_SCALE)
        lower = ~settled & ((decrement < weight) | (search.step == 0))
        scale = jnp.where(lower, point.barrier_scale / 10, point.barrier_scale)
        point = Point(search.point.unknowns, search.point.paths, scale)
        return Update(point, basis / jnp.maximum(1, reach), search.failed, settled)

    @staticmethod
    def _weight_and_others(problem: Problem, point: Point, total: Scalar) -> tuple[Scalar, Scalar]:
        """The present weight of the heaviest barrier, and the value of all the other terms, which are not evaluated."""
        weight, others = jnp.zeros(()), total
        for term, value in zip(getattr(problem, "terms", [problem]), term_values(problem, point).values(), strict=True):
            if isinstance(term, Barrier):
                weight, others = jnp.maximum(weight, term.weight * point.barrier_scale), others - value
        return weight, others
