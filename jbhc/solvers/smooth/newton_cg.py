"""Truncated Newton and Gauss-Newton steps."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jbhc._util.arrays import Image
from jbhc.solvers.block import Block, Part, Point, Problem
from jbhc.solvers.linesearch import backtrack
from jbhc.solvers.numerics import dot, negated
from jbhc.solvers.stationarity import conjugate_gradients
from jbhc.solvers.step import Step, Update

# The inner solve ends once its residual has fallen to this share. It is a chosen value: a smaller one spends more
# projections on a quadratic model that is itself approximate.
_INNER_TOLERANCE = 0.1


class NewtonCG(Step):
    """Solve for the Newton step by conjugate gradients on Hessian-vector products, then backtrack.

    With g the gradient and H the Hessian, one iteration is

        H d = -g, solved roughly;    x <- x + s d,

    where s is halved from 1 until the objective falls. Each inner iteration costs one projection and one
    back-projection, and they end early at negative curvature. This is the line search Newton-CG method of Nocedal
    and Wright's Numerical Optimization, section 7.1.

    Args:
        part: The dotted name of what to change, such as "image", or several names; all by default.
        preconditioner: A symmetric positive linear map M on the image, such as `RampPreconditioner()`.
        gauss_newton: Use J^T J for H, with J the Jacobian of the residuals. It is never indefinite. Every term must
            be a `Squares`.
        inner_iterations: The most conjugate-gradient iterations in one step.
    """

    part: Part = eqx.field(static=True, default=None)
    preconditioner: Callable[[Image], Image] | None = None
    gauss_newton: bool = eqx.field(static=True, default=False)
    inner_iterations: int = eqx.field(static=True, default=10)

    def init(self, problem: Problem, point: Point) -> None:
        return None

    def update(self, problem: Problem, point: Point, state: None) -> Update:
        block = Block(problem, point, self.part)
        value, gradient = block.value_and_grad()
        direction, _ = conjugate_gradients(
            self._hessian_product(block),
            negated(gradient),
            partial(block.on_image, self.preconditioner),
            self.inner_iterations,
            _INNER_TOLERANCE,
            for_descent=True,
        )
        slope = dot(gradient, direction)
        search = backtrack(block, direction, value, slope, lambda _: jnp.ones_like(value))
        return Update(search.point, None, search.failed)

    def _hessian_product(self, block: Block) -> Callable[[PyTree], PyTree]:
        """The function v -> H v."""
        if not self.gauss_newton:
            _, times_hessian = jax.linearize(jax.grad(block.value), block.x)
            return times_hessian
        _, times_jacobian = jax.linearize(block.residual, block.x)
        _, times_adjoint = jax.vjp(block.residual, block.x)

        def times_normal_matrix(vector: PyTree) -> PyTree:
            (product,) = times_adjoint(times_jacobian(vector))
            return product

        return times_normal_matrix
