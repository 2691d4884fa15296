"""Nonlinear conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from jbhc._util.arrays import Image, NumpyMask, Scalar, ScalarLike
from jbhc.solvers.block import Block, Part, Point, Problem
from jbhc.solvers.linesearch import LineValue, backtrack, curvature_at_start
from jbhc.solvers.numerics import add_scaled, dot, negated, zeros_like
from jbhc.solvers.step import Step, Update


class _State(NamedTuple):
    """The previous iteration."""

    gradient: PyTree
    direction: PyTree
    squared_norm: Scalar  # g^T M g; 0 forces a restart


class ConjugateGradient(Step):
    """Polak-Ribiere conjugate gradients with a Newton step length: (16) of Gu and Dogandzic (2013).

    With g the gradient, H the Hessian, M the preconditioner, and a prime on what the previous iteration had,

        beta = max(0, (g - g')^T M g / g'^T M g')    (16b), (16c)
        d = -M g + beta d'                           (16d), with the sign that points downhill
        x <- x + s d,  s = -g^T d / |d^T H d|        (16a)

    The paper has no M, and divides by the curvature d^T H d itself, which can be negative. Backtracking from s
    guarantees descent. The method restarts, with beta = 0, where d would point uphill or the last search found no
    decrease. An iteration costs one projection and one back-projection.

    Args:
        part: The dotted name of what to change, such as "image", or several names; all by default.
        preconditioner: M, a symmetric positive linear map that is applied to the image's gradient.
    """

    part: Part = eqx.field(static=True, default=None)
    preconditioner: Callable[[Image], Image] | None = None

    def init(self, problem: Problem, point: Point) -> _State:
        zeros = zeros_like(Block(problem, point, self.part).x)
        return _State(gradient=zeros, direction=zeros, squared_norm=dot(zeros, zeros))

    def update(self, problem: Problem, point: Point, state: _State) -> Update:
        block = Block(problem, point, self.part)
        value, gradient = block.value_and_grad()
        preconditioned = block.on_image(self.preconditioner, gradient)
        squared_norm = dot(gradient, preconditioned)

        previous_squared_norm = jnp.where(state.squared_norm > 0, state.squared_norm, jnp.inf)  # inf makes beta 0
        beta = (squared_norm - dot(state.gradient, preconditioned)) / previous_squared_norm  # (16c)
        points_downhill = squared_norm - beta * dot(gradient, state.direction) > 0
        beta = jnp.where((beta > 0) & points_downhill, beta, 0)
        direction = add_scaled(negated(preconditioned), beta, state.direction)  # (16d)
        slope = dot(gradient, direction)

        def newton_length(value_at: LineValue) -> Scalar:
            """The s of (16a), or 1 where the objective has no curvature."""
            curvature = curvature_at_start(value_at, value)
            safe_curvature = jnp.where(curvature == 0, 1, curvature)
            return jnp.where(curvature == 0, 1, -slope / jnp.abs(safe_curvature))

        search = backtrack(block, direction, value, slope, newton_length)
        new_state = _State(gradient, direction, squared_norm=jnp.where(search.length > 0, squared_norm, 0))
        return Update(search.point, new_state, search.failed)


# The ramp preconditioner.


class RampPreconditioner(eqx.Module):
    """Nearly the inverse of projecting and then back-projecting, which damps each spatial frequency f as 1 / f.

    It filters each slice with a ramp that levels off:

        gain(f) = f / sqrt(f^2 + knee^2).

    Args:
        knee: Where the ramp levels off, in cycles per pixel. Put it where the views no longer cover the spectrum,
            about views / (pi x size), or where a prior takes over from the data.
        inside: A mask of the image's shape. Pixels where it is False are left as they start.
    """

    knee: ScalarLike = eqx.field(converter=jnp.asarray, default=0.25)
    inside: NumpyMask | bool = True

    def __call__(self, image: Image) -> Image:
        """Filter an image.

        Args:
            image: Usually a gradient, of shape (y, x) or (slice, y, x).

        Returns:
            The filtered image, of the same shape, which is zero outside the mask.
        """
        rows, columns = image.shape[-2:]
        frequency = jnp.hypot(jnp.fft.fftfreq(rows)[:, None], jnp.fft.rfftfreq(columns))
        frequency = frequency + 0.5 / columns  # half a bin more, or the image's mean could never change
        gain = (frequency / jnp.hypot(frequency, self.knee)).astype(image.dtype)
        # Masking both before and after keeps the map symmetric.
        return jnp.fft.irfft2(jnp.fft.rfft2(image * self.inside) * gain, (rows, columns)) * self.inside
