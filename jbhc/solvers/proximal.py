"""Proximal gradient steps on the image, for objectives with `NonSmooth` terms."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jbhc._util.arrays import Flag, Image, ImageLike, Scalar, ScalarLike
from jbhc._util.errors import InputError
from jbhc.objective import NonSmooth, Objective, Wavelet, WaveletSparsity
from jbhc.objective.term import Paths
from jbhc.objective.wavelets import as_wavelet
from jbhc.solvers.linesearch import rounding
from jbhc.solvers.point import Block, Point, Problem, dot, select, total_value
from jbhc.solvers.step import Step, Update

_HALVINGS = 30
_GROWTH = 1.05  # of the step each iteration, so that one hard moment does not keep it short


class _State(NamedTuple):
    velocity: Image
    path_velocity: Paths
    momentum: Scalar  # Nesterov's t, which is 1 after a restart
    step: Scalar
    feasible: Flag  # the start may break a constraint, so the first step is taken even if it costs


class _Trial(NamedTuple):
    step: Scalar
    point: Point
    enough: Flag
    tries: Scalar


def _with_image(point: Point, image: Image, paths: Paths | None) -> Point:
    return Point(eqx.tree_at(lambda unknowns: unknowns.image, point.unknowns, image), paths, point.barrier_scale)


def _split(problem: Problem) -> tuple[Objective, list[NonSmooth]]:
    """The smooth part, and the other terms with constraints last."""
    if not isinstance(problem, Objective) or all(isinstance(term, NonSmooth) for term in problem.terms):
        raise InputError("A proximal step needs an Objective with at least one smooth term.")
    smooth = Objective(problem.operator, [term for term in problem.terms if not isinstance(term, NonSmooth)])
    return smooth, sorted(
        (term for term in problem.terms if isinstance(term, NonSmooth)), key=lambda term: term.is_constraint
    )


class ProximalGradient(Step):
    """Accelerated proximal gradient (FISTA) with backtracking and restart.

    Once inside the constraints the objective never rises.

    An iteration costs one projection and one transpose. The proxes of several `NonSmooth` terms are applied
    in turn, constraints last. That is exact for terms that act pixel by pixel and close for others.

    Args:
        scaling: Each pixel's relative step, such as the inverse of a diagonal bound on the Hessian. Only
            for proxes that act pixel by pixel.
        accelerate: False gives plain proximal gradient steps.
    """

    scaling: ImageLike | ScalarLike = eqx.field(converter=jnp.asarray, default=1.0)
    accelerate: bool = eqx.field(static=True, default=True)

    def init(self, problem: Problem, point: Point) -> _State:
        """The first step is Newton's along the gradient."""
        block = Block(_split(problem)[0], point, "image")
        value, gradient = block.value_and_grad()
        direction = block.on_image(lambda image: image * self.scaling, gradient)
        line, one = block.line(direction), jnp.ones_like(value)
        curvature = block.curvature(lambda step: total_value(block.problem, line(step)), value)
        step = jnp.abs(dot(gradient, direction) / curvature)
        assert point.paths is not None
        return _State(
            0 * point.unknowns.image,
            0 * point.paths,
            one,
            jnp.where(jnp.isfinite(step) & (step > 0), step, 1),
            jnp.array(not any(term.is_constraint for term in _split(problem)[1])),
        )

    def update(self, problem: Problem, point: Point, state: _State) -> Update:
        smooth, others = _split(problem)
        assert point.paths is not None
        image, paths = point.unknowns.image, point.paths
        momentum = (1 + jnp.sqrt(1 + 4 * state.momentum**2)) / 2 if self.accelerate else state.momentum
        push = (state.momentum - 1) / momentum
        ahead = _with_image(point, image + push * state.velocity, paths + push * state.path_velocity)
        block = Block(smooth, ahead, "image")
        value, gradient = block.value_and_grad()

        def attempt(trial: _Trial) -> _Trial:
            step = (trial.step / 2 * self.scaling).astype(image.dtype)
            new = _with_image(ahead, block.x.image - step * gradient.image, None)
            for term in others:
                new = _with_image(new, term.prox(new.unknowns, step).astype(image.dtype), None)
            new = Point(new.unknowns, smooth.project(new.unknowns), new.barrier_scale)
            change = new.unknowns.image - block.x.image
            bound = value + jnp.sum(change * (gradient.image + change / (2 * step))) + rounding(value) / 30
            return _Trial(trial.step / 2, new, total_value(smooth, new) <= bound, trial.tries + 1)

        start = _Trial(2 * _GROWTH * state.step, point, jnp.array(False), jnp.array(0))
        trial = _search(attempt, start)
        before, after = total_value(problem, point), total_value(problem, trial.point)
        taken = (after <= before) | ~state.feasible
        new = select(taken, trial.point, point)
        # A plain step can fail only through an inexact prox, which a shorter step helps.
        step = jnp.where(trial.enough, trial.step, state.step) / jnp.where(~taken & (push == 0), 2, 1)
        state = _State(
            new.unknowns.image - image, new.paths - paths, jnp.where(taken, momentum, 1), step, jnp.array(True)
        )
        return Update(new, state, ~trial.enough)


class HardThresholding(Step):
    """Accelerated iterative hard thresholding: `ProximalGradient` under a `WaveletSparsity(keep, wavelet)`."""

    keep: ScalarLike = eqx.field(converter=jnp.asarray)
    wavelet: Wavelet = eqx.field(default="haar", converter=as_wavelet)

    def _constrained(self, problem: Problem) -> Objective:
        smooth, others = _split(problem)
        return Objective(smooth.operator, [*smooth.terms, WaveletSparsity(self.keep, self.wavelet), *others])

    def init(self, problem: Problem, point: Point) -> _State:
        return ProximalGradient().init(self._constrained(problem), point)

    def update(self, problem: Problem, point: Point, state: _State) -> Update:
        return ProximalGradient().update(self._constrained(problem), point, state)


def _search(attempt: Callable[[_Trial], _Trial], start: _Trial) -> _Trial:
    """Attempt until the step is short enough. A model may hold functions, which stay outside the loop."""
    arrays, rest = eqx.partition(start, eqx.is_array)
    arrays = jax.lax.while_loop(
        lambda trial: ~trial.enough & (trial.tries < _HALVINGS),
        lambda trial: eqx.filter(attempt(eqx.combine(trial, rest)), eqx.is_array),
        arrays,
    )
    return eqx.combine(arrays, rest)
