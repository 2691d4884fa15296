"""Nonlinear conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jbhc._util.arrays import Image, Scalar
from jbhc.solvers.linesearch import backtrack
from jbhc.solvers.point import Block, Part, Point, Problem, dot, moved
from jbhc.solvers.step import Step, Update


class _State(NamedTuple):
    gradient: PyTree
    direction: PyTree
    size: Scalar  # the gradient's squared norm in the preconditioner's metric; 0 forces a restart


class ConjugateGradient(Step):
    """Polak-Ribiere conjugate gradients with a Newton step length: Gu and Dogandzic's (16).

    An iteration costs one projection and one transpose. Where the curvature along the direction is
    negative its magnitude is used, and backtracking guarantees descent.

    Args:
        part: The dotted name of what to change, such as "image", or several names; all by default.
        preconditioner: A symmetric positive linear map, applied to the image's gradient.
    """

    part: Part = eqx.field(static=True, default=None)
    preconditioner: Callable[[Image], Image] | None = None

    def init(self, problem: Problem, point: Point) -> _State:
        zeros = jax.tree.map(jnp.zeros_like, Block(problem, point, self.part).x)
        return _State(zeros, zeros, dot(zeros, zeros))

    def update(self, problem: Problem, point: Point, state: _State) -> Update:
        block = Block(problem, point, self.part)
        value, gradient = block.value_and_grad()
        scaled = block.on_image(self.preconditioner, gradient)
        size = dot(gradient, scaled)
        beta = (size - dot(state.gradient, scaled)) / jnp.where(state.size > 0, state.size, jnp.inf)  # (16c)
        descends = size - beta * dot(gradient, state.direction) > 0
        beta = jnp.where((beta > 0) & descends, beta, 0)
        direction = moved(jax.tree.map(jnp.negative, scaled), beta, state.direction)  # (16d), pointing down
        slope = dot(gradient, direction)

        def newton_length(along: Callable[[Scalar], Scalar]) -> Scalar:  # (16a)
            curvature = block.curvature(along, value)
            return jnp.where(curvature == 0, 1, -slope / jnp.abs(jnp.where(curvature == 0, 1, curvature)))

        search = backtrack(block, direction, value, slope, newton_length)
        return Update(search.point, _State(gradient, direction, size * (search.step > 0)), search.failed)
