"""Truncated Newton and Gauss-Newton steps."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from jbhc._util.arrays import Flag, Image, Scalar
from jbhc.solvers.block import Block, Part
from jbhc.solvers.inner_loops import while_loop
from jbhc.solvers.linesearch import backtrack
from jbhc.solvers.point import Point, Problem
from jbhc.solvers.step import Step, Update
from jbhc.solvers.trees import add_scaled, dot, negated, zeros_like

# The inner solve ends once its residual's squared norm has fallen to this share, which is a tenth of the norm. It is
# a chosen value: a smaller one spends more projections on a quadratic model that is itself approximate.
_INNER_TOLERANCE = 1e-2


class _InnerState(NamedTuple):
    """Of linear conjugate gradients on H d = -g."""

    solution: PyTree  # d so far
    residual: PyTree  # r = -g - H d
    direction: PyTree  # along which d changes next
    squared_norm: Scalar  # r^T M r
    iterations: Int[Array, ""]
    running: Flag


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
        direction = self._newton_direction(block, gradient)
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

    def _newton_direction(self, block: Block, gradient: PyTree) -> PyTree:
        """A rough solution of H d = -g, by preconditioned conjugate gradients from d = 0."""
        times_hessian = self._hessian_product(block)
        first_residual = negated(gradient)
        first_direction = block.on_image(self.preconditioner, first_residual)
        first_squared_norm = dot(first_residual, first_direction)

        def iterate(inner: _InnerState) -> _InnerState:
            product = times_hessian(inner.direction)
            curvature = dot(inner.direction, product)
            length = inner.squared_norm / jnp.where(curvature == 0, inner.squared_norm, jnp.abs(curvature))
            # Without positive curvature only the first direction is followed, since it is sure to point downhill.
            length = jnp.where((curvature > 0) | (inner.iterations == 0), length, 0)

            residual = add_scaled(inner.residual, -length, product)
            preconditioned = block.on_image(self.preconditioner, residual)
            squared_norm = dot(residual, preconditioned)
            unconverged = squared_norm > _INNER_TOLERANCE * first_squared_norm
            iterations = inner.iterations + 1
            return _InnerState(
                solution=add_scaled(inner.solution, length, inner.direction),
                residual=residual,
                direction=add_scaled(preconditioned, squared_norm / inner.squared_norm, inner.direction),
                squared_norm=squared_norm,
                iterations=iterations,
                running=(curvature > 0) & unconverged & (iterations < self.inner_iterations),
            )

        start = _InnerState(
            solution=zeros_like(first_residual),
            residual=first_residual,
            direction=first_direction,
            squared_norm=first_squared_norm,
            iterations=jnp.array(0),
            running=first_squared_norm > 0,
        )
        return while_loop(lambda inner: inner.running, iterate, start, self.inner_iterations).solution
