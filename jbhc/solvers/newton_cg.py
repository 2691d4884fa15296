"""Truncated Newton and Gauss-Newton steps."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jbhc._util.arrays import Flag, Image, Scalar
from jbhc.solvers.linesearch import backtrack
from jbhc.solvers.point import Block, Part, Point, Problem, dot, moved
from jbhc.solvers.step import Step, Update

_FORCING = 1e-2  # of the inner residual's squared norm


class _Inner(NamedTuple):
    solution: PyTree
    residual: PyTree
    direction: PyTree
    size: Scalar
    made: Scalar
    going: Flag


class NewtonCG(Step):
    """Solve for the Newton step by conjugate gradients on Hessian-vector products, then backtrack.

    Each inner iteration costs one projection and one transpose. They end early at negative curvature.

    Args:
        part: The dotted name of what to change, such as "image", or several names; all by default.
        preconditioner: A symmetric positive linear map on the image, such as `RampPreconditioner()`.
        gauss_newton: Use J^T J for the Hessian, which is never indefinite. Every term must be a `Squares`.
        inner_iterations: The most in one step.
    """

    part: Part = eqx.field(static=True, default=None)
    preconditioner: Callable[[Image], Image] | None = None
    gauss_newton: bool = eqx.field(static=True, default=False)
    inner_iterations: int = eqx.field(static=True, default=10)

    def init(self, problem: Problem, point: Point) -> None:
        return None

    def _product(self, block: Block) -> Callable[[PyTree], PyTree]:
        if not self.gauss_newton:
            return jax.linearize(jax.grad(block.value), block.x)[1]
        jacobian, transpose = jax.linearize(block.residual, block.x)[1], jax.vjp(block.residual, block.x)[1]
        return lambda vector: transpose(jacobian(vector))[0]

    def update(self, problem: Problem, point: Point, state: None) -> Update:
        block = Block(problem, point, self.part)
        (value, gradient), product = block.value_and_grad(), self._product(block)
        residual = jax.tree.map(jnp.negative, gradient)
        direction = block.on_image(self.preconditioner, residual)
        first_size = dot(residual, direction)

        def iterate(inner: _Inner) -> _Inner:
            bent = product(inner.direction)
            curvature = dot(inner.direction, bent)
            length = inner.size / jnp.where(curvature == 0, inner.size, jnp.abs(curvature))
            length = jnp.where((curvature > 0) | (inner.made == 0), length, 0)
            residual = moved(inner.residual, -length, bent)
            scaled = block.on_image(self.preconditioner, residual)
            size = dot(residual, scaled)
            going = (curvature > 0) & (size > _FORCING * first_size) & (inner.made + 1 < self.inner_iterations)
            direction = moved(scaled, size / inner.size, inner.direction)
            return _Inner(
                moved(inner.solution, length, inner.direction), residual, direction, size, inner.made + 1, going
            )

        start = _Inner(
            jax.tree.map(jnp.zeros_like, residual), residual, direction, first_size, jnp.array(0), first_size > 0
        )
        step = jax.lax.while_loop(lambda inner: inner.going, iterate, start).solution
        search = backtrack(block, step, value, dot(gradient, step), lambda _: jnp.ones_like(value))
        return Update(search.point, None, search.failed)
