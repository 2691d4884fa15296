"""Proximal gradient steps on the image, for objectives with `NonSmooth` terms."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from jbhc._util.arrays import Flag, Image, ImageLike, Scalar, ScalarLike
from jbhc._util.errors import InputError
from jbhc.objective import NonSmooth, Objective, Wavelet, WaveletSparsity
from jbhc.objective.term import Paths
from jbhc.objective.wavelets import as_wavelet
from jbhc.solvers.block import Block, Part, joined
from jbhc.solvers.inner_loops import while_loop
from jbhc.solvers.linesearch import MOST_HALVINGS, curvature_at_start
from jbhc.solvers.point import Point, Problem, total_value
from jbhc.solvers.rounding import tight_rounding
from jbhc.solvers.split_problem import SplitProblem, with_image
from jbhc.solvers.split_stationarity import probe_estimate
from jbhc.solvers.stationarity import Remaining
from jbhc.solvers.step import Step, Update
from jbhc.solvers.trees import dot, select

# The step length grows by this factor each iteration, so that one hard moment does not keep it short. It is a chosen
# value: a halving, which costs a projection, is undone in about 14 iterations.
_LENGTH_GROWTH = 1.05


class _State(NamedTuple):
    image_change: Image  # over the previous iteration
    path_change: Paths  # its projection
    momentum: Scalar  # t, which is 1 after a restart
    length: Scalar  # s
    feasible: Flag  # the start may break a constraint, so the first step is taken even if it costs


class _Trial(NamedTuple):
    length: Scalar
    point: Point
    short_enough: Flag
    tries: Int[Array, ""]


class ProximalGradient(Step):
    """Accelerated proximal gradient steps with backtracking and restart: FISTA (Beck and Teboulle 2009).

    It minimises f(x) + h(x) over the image x, where f is the smooth terms and h the `NonSmooth` ones. With t the
    momentum, s the step length, D the scaling, and a prime on what the previous iteration had,

        t = (1 + sqrt(1 + 4 t'^2)) / 2
        y = x + (t' - 1) / t (x - x')
        x <- prox_(s D h)(y - s D grad f(y)).

    s is halved until f at the new x is at most its quadratic model about y,

        f(y) + (x - y)^T grad f(y) + (x - y)^T (s D)^-1 (x - y) / 2.

    A step that would raise f + h is not taken, and t restarts at 1, so once inside the constraints the objective
    never rises. An iteration costs one projection and one back-projection.

    The proxes of several `NonSmooth` terms are applied in turn, constraints last. That is exact for terms that act
    pixel by pixel and close for others. The test of convergence uses their joint prox, so a solve that ends short of
    the minimum is not called converged; `PrimalDual` reaches it. The problem must be an `Objective` with at least one
    smooth term.

    Args:
        scaling: D, each pixel's relative step, such as the inverse of a diagonal bound on the Hessian. It is one
            number or an array of the image's shape; an array is only for proxes that act pixel by pixel.
        accelerate: False keeps t at 1, which gives plain proximal gradient steps.

    Example:
        >>> import numpy as np
        >>> from jbhc import Objective, Unknowns, models, objective, solvers
        >>> terms = [objective.LeastSquares(np.array([[2.0, -1.0]])), objective.NonNegative()]
        >>> start = Unknowns(np.zeros((1, 2)))
        >>> solution = solvers.solve(Objective(models.Linear(), terms), start, solvers.ProximalGradient())
        >>> np.allclose(solution.unknowns.image, [[2, 0]], atol=1e-3)
        True
    """

    scaling: ImageLike | ScalarLike = eqx.field(converter=jnp.asarray, default=1.0)
    accelerate: bool = eqx.field(static=True, default=True)

    def moves(self) -> Part:
        return "image"

    def remaining(self, problem: Problem, point: Point, state: _State) -> Remaining:
        return self._remaining_with((), problem, point, state)

    def _remaining_with(self, smooth_part: Part, problem: Problem, point: Point, state: _State) -> Remaining:
        together = SplitProblem(problem, point, joined("image", smooth_part))
        return probe_estimate(together, lambda image: image * self.scaling)

    def init(self, problem: Problem, point: Point) -> _State:
        smooth, non_smooth = _split(problem)
        assert point.paths is not None
        block = Block(smooth, point, "image")
        value, gradient = block.value_and_grad()

        # The first length is Newton's along the scaled gradient, or 1 where there is none.
        direction = block.on_image(lambda image: image * self.scaling, gradient)
        point_at = block.line(direction)
        curvature = curvature_at_start(lambda length: total_value(smooth, point_at(length)), value)
        length = jnp.abs(dot(gradient, direction) / curvature)

        constrained = any(term.is_constraint for term in non_smooth)
        return _State(
            image_change=0 * point.unknowns.image,
            path_change=0 * point.paths,
            momentum=jnp.ones_like(value),
            length=jnp.where(jnp.isfinite(length) & (length > 0), length, 1),
            feasible=jnp.array(not constrained),
        )

    def update(self, problem: Problem, point: Point, state: _State) -> Update:
        smooth, non_smooth = _split(problem)
        assert point.paths is not None
        image = point.unknowns.image
        momentum = (1 + jnp.sqrt(1 + 4 * state.momentum**2)) / 2 if self.accelerate else state.momentum
        extrapolation = (state.momentum - 1) / momentum
        extrapolated = Point(
            with_image(point.unknowns, image + extrapolation * state.image_change),
            point.paths + extrapolation * state.path_change,
            point.barrier_scale,
        )
        trial = self._search(smooth, non_smooth, point, extrapolated, _LENGTH_GROWTH * state.length)

        old_value = total_value(problem, point)
        new_value = total_value(problem, trial.point)
        taken = (new_value <= old_value) | ~state.feasible
        new_point = select(taken, trial.point, point)

        # A step with no momentum can fail only through an inexact prox, which a shorter step helps.
        plain_step_failed = ~taken & (extrapolation == 0)
        length = jnp.where(trial.short_enough, trial.length, state.length)
        new_state = _State(
            image_change=new_point.unknowns.image - image,
            path_change=new_point.paths - point.paths,
            momentum=jnp.where(taken, momentum, 1),
            length=jnp.where(plain_step_failed, length / 2, length),
            feasible=jnp.array(True),
        )
        return Update(new_point, new_state, failed=~trial.short_enough)

    def _search(
        self, smooth: Objective, non_smooth: list[NonSmooth], point: Point, extrapolated: Point, first_length: Scalar
    ) -> _Trial:
        """The proximal step from y, which is `extrapolated`, halved until f is within its quadratic model."""
        dtype = point.unknowns.image.dtype
        y = extrapolated.unknowns.image
        value, gradient = Block(smooth, extrapolated, "image").value_and_grad()

        def try_half(previous: _Trial) -> _Trial:
            length = previous.length / 2
            pixel_lengths = (length * self.scaling).astype(dtype)
            image = y - pixel_lengths * gradient.image
            for term in non_smooth:
                image = term.prox(with_image(point.unknowns, image), pixel_lengths).astype(dtype)
            unknowns = with_image(point.unknowns, image)
            new_point = Point(unknowns, smooth.project(unknowns), point.barrier_scale)

            change = image - y
            quadratic_model = value + jnp.sum(change * (gradient.image + change / (2 * pixel_lengths)))
            bound = quadratic_model + tight_rounding(value)
            return _Trial(length, new_point, total_value(smooth, new_point) <= bound, previous.tries + 1)

        def should_try_again(trial: _Trial) -> Flag:
            return ~trial.short_enough & (trial.tries < MOST_HALVINGS)

        # Every try begins by halving, so the loop starts from twice the first length.
        start = _Trial(2 * first_length, point, short_enough=jnp.array(False), tries=jnp.array(0))
        return while_loop(should_try_again, try_half, start, MOST_HALVINGS)


class HardThresholding(Step):
    """Accelerated iterative hard thresholding: `ProximalGradient` under a `WaveletSparsity(keep, wavelet)`.

    The prox of that constraint is x <- W^T K(W x), where W is the wavelet transform and K sets all but the largest
    coefficients to zero.

    Args:
        keep: How many wavelet coefficients may be other than zero.
        wavelet: A `Wavelet`, or the name of one.
    """

    keep: ScalarLike = eqx.field(converter=jnp.asarray)
    wavelet: Wavelet = eqx.field(default="haar", converter=as_wavelet)

    def moves(self) -> Part:
        return "image"

    def remaining(self, problem: Problem, point: Point, state: _State) -> Remaining:
        return self._remaining_with((), problem, point, state)

    def _remaining_with(self, smooth_part: Part, problem: Problem, point: Point, state: _State) -> Remaining:
        return ProximalGradient()._remaining_with(smooth_part, self._constrained(problem), point, state)

    def init(self, problem: Problem, point: Point) -> _State:
        return ProximalGradient().init(self._constrained(problem), point)

    def update(self, problem: Problem, point: Point, state: _State) -> Update:
        return ProximalGradient().update(self._constrained(problem), point, state)

    def _constrained(self, problem: Problem) -> Objective:
        smooth, non_smooth = _split(problem)
        return smooth.with_terms([*smooth.terms, WaveletSparsity(self.keep, self.wavelet), *non_smooth])


def _split(problem: Problem) -> tuple[Objective, list[NonSmooth]]:
    """The objective of the smooth terms, and the other terms with constraints last."""
    if not isinstance(problem, Objective) or all(isinstance(term, NonSmooth) for term in problem.terms):
        raise InputError("A proximal step needs an Objective with at least one smooth term.")
    smooth = [term for term in problem.terms if not isinstance(term, NonSmooth)]
    non_smooth = [term for term in problem.terms if isinstance(term, NonSmooth)]
    if problem.make_image is not None:
        raise InputError("A proximal step moves the image itself, so it cannot be used with make_image.")
    return problem.with_terms(smooth), sorted(non_smooth, key=lambda term: term.is_constraint)
