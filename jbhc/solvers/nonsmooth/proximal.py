"""Proximal gradient steps, for objectives with `NonSmooth` terms or penalties `On` any unknown."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from jbhc._util.arrays import Flag, ImageLike, Scalar, ScalarLike
from jbhc._util.errors import InputError
from jbhc.objective import NonSmooth, Objective, Wavelet, WaveletSparsity
from jbhc.objective.any_unknown import On, array_at, with_array_at
from jbhc.objective.term import Paths, Unknowns
from jbhc.objective.wavelets import as_wavelet
from jbhc.solvers.block import Block, Part, Point, Problem, joined, names_in_part, total_value
from jbhc.solvers.linesearch import MOST_HALVINGS, curvature_at_start
from jbhc.solvers.nonsmooth.joint_prox import probe_estimate
from jbhc.solvers.nonsmooth.splitting import SplitProblem
from jbhc.solvers.numerics import add_scaled, dot, norm, select, stop_gradient, tight_rounding, while_loop, zeros_like
from jbhc.solvers.stationarity import Remaining, hessian_product
from jbhc.solvers.step import Step, Update

# The step length grows by this factor each iteration, so that one hard moment does not keep it short. It is a chosen
# value: a halving, which costs a projection, is undone in about 14 iterations.
_LENGTH_GROWTH = 1.05
_POWER_STEPS = 8  # any length gives a convex problem the same fixed point, so a rough one will do
_TINY = 1e-30


class Proximal(NamedTuple):
    """An objective as smooth terms, and terms with a prox of their own on the arrays of one part.

    Attributes:
        terms: Each after the name of its array, with constraints last.
    """

    smooth: Problem
    terms: list[tuple[str, On | NonSmooth]]
    part: Part

    @classmethod
    def of(cls, problem: Problem, point: Point, part: Part) -> "Proximal":
        if not isinstance(problem, Objective):
            return cls(problem, [], part)
        smooth = [term for term in problem.terms if not isinstance(term, On | NonSmooth)]
        if not smooth:
            raise InputError("A proximal step needs an Objective with at least one smooth term.")
        named: list[tuple[str, On | NonSmooth]] = [(term.part, term) for term in problem.terms if isinstance(term, On)]
        named += [("image", term) for term in problem.terms if isinstance(term, NonSmooth)]
        smooth_problem = problem.with_terms(smooth)
        has_prox_on_made_image = problem.make_image and any(name == "image" for name, _ in named)
        if has_prox_on_made_image and (part == "image" or Block(smooth_problem, point, part).moves_image):
            raise InputError(
                "A prox acts on an unknown itself, so one on the image cannot be used with make_image. Put the term "
                '`On` an unknown, as in On("extra.codes", L1(0.1)), or use PrimalDual.'
            )
        moved = names_in_part(point.unknowns, part)
        terms = [(name, term) for name, term in named if name in moved]
        terms.sort(key=lambda pair: (pair[1].penalty if isinstance(pair[1], On) else pair[1]).is_constraint)
        return cls(smooth_problem, terms, part)

    @property
    def is_constrained(self) -> bool:
        return any((term.penalty if isinstance(term, On) else term).is_constraint for _, term in self.terms)

    def prox(self, unknowns: Unknowns, x: PyTree, lengths: PyTree) -> PyTree:
        """Each term's in turn. `lengths` has the structure of x, and `unknowns` gives what lies outside it."""
        for name, term in self.terms:
            length = array_at(lengths, name)
            if isinstance(term, On):
                values = term.penalty.prox(array_at(x, name), length)
            else:
                values = term.prox(eqx.combine(x, unknowns), length)
            x = with_array_at(x, name, values)
        return x

    def first_length(self, point: Point, scaled: Callable[[PyTree], PyTree]) -> Scalar:
        """Newton's along the scaled gradient, or 1 where there is none."""
        block = Block(self.smooth, point, self.part)
        value, gradient = block.value_and_grad()
        direction = scaled(gradient)
        point_at = block.line(direction)
        curvature = curvature_at_start(lambda length: total_value(self.smooth, point_at(length)), value)
        length = jnp.abs(dot(gradient, direction) / curvature)
        return jnp.where(jnp.isfinite(length) & (length > 0), length, 1)

    def fixed_point(self, point: Point) -> PyTree:
        """prox(x - s grad f(x)), which is x at a minimum. s is about the inverse of the greatest curvature."""
        block = Block(self.smooth, point, self.part)
        times_hessian = hessian_product(Block(stop_gradient(self.smooth), stop_gradient(point), self.part))

        def power_step(_: int, vector: PyTree) -> PyTree:
            return times_hessian(add_scaled(zeros_like(vector), 1 / (norm(vector) + _TINY), vector))

        start = jax.tree.map(
            lambda leaf: 1 + jnp.cos(jnp.arange(leaf.size) ** 2.0).reshape(leaf.shape).astype(leaf.dtype), block.x
        )
        curvature = stop_gradient(norm(jax.lax.fori_loop(0, _POWER_STEPS, power_step, start)))
        length = 1 / jnp.where(curvature > 0, curvature, 1)
        stepped = add_scaled(block.x, -length, jax.grad(block.value)(block.x))
        return self.prox(point.unknowns, stepped, jax.tree.map(lambda leaf: length.astype(leaf.dtype), stepped))


class _State(NamedTuple):
    change: PyTree  # over the previous iteration
    path_change: Paths  # its projection
    momentum: Scalar  # t, which is 1 after a restart
    length: Scalar  # s
    feasible: Flag  # the start may break a constraint, so the first step is taken even if it costs


class _Trial(NamedTuple):
    length: Scalar
    point: Point
    short_enough: Flag
    tries: Int[Array, ""]


def _as_scaling(scaling: ImageLike | ScalarLike) -> jax.Array:
    if isinstance(scaling, str) or (isinstance(scaling, tuple) and any(isinstance(name, str) for name in scaling)):
        raise InputError(f"The first argument is the scaling; write ProximalGradient(part={scaling!r}).")
    return jnp.asarray(scaling)


class ProximalGradient(Step):
    """Accelerated proximal gradient steps with backtracking and restart: FISTA (Beck and Teboulle 2009).

    It minimises f(x) + h(x) over a part x, where f is the smooth terms and h the `NonSmooth` and `On` ones. With t the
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
        part: The dotted name of what to change, or several names. They share one step length, so give parts of
            unlike scale a step each, in an `Alternate`.

    Example:
        >>> import numpy as np
        >>> from jbhc import Objective, Unknowns, models, objective, solvers
        >>> terms = [objective.LeastSquares(np.array([[2.0, -1.0]])), objective.NonNegative()]
        >>> start = Unknowns(np.zeros((1, 2)))
        >>> solution = solvers.solve(Objective(models.Linear(), terms), start, solvers.ProximalGradient())
        >>> np.allclose(solution.unknowns.image, [[2, 0]], atol=1e-3)
        True
    """

    scaling: ImageLike | ScalarLike = eqx.field(converter=_as_scaling, default=1.0)
    accelerate: bool = eqx.field(static=True, default=True)
    part: Part = eqx.field(static=True, default="image")

    def remaining(self, problem: Problem, point: Point, state: _State) -> Remaining:
        return self._remaining_with((), problem, point, state)

    def _remaining_with(self, smooth_part: Part, problem: Problem, point: Point, state: _State) -> Remaining:
        together = SplitProblem(problem, point, joined(self.part, smooth_part))
        return probe_estimate(together, lambda image: image * self.scaling)

    def fixed_point(self, problem: Problem, point: Point) -> PyTree:
        """Where one plain step leads. At a minimum that is the point itself, which gives its derivative."""
        return Proximal.of(problem, point, self.part).fixed_point(point)

    def init(self, problem: Problem, point: Point) -> _State:
        if not isinstance(problem, Objective):
            raise InputError("A proximal step needs an Objective with at least one smooth term.")
        split = Proximal.of(problem, point, self.part)
        assert point.paths is not None
        block = Block(split.smooth, point, self.part)
        length = split.first_length(
            point, lambda gradient: block.on_image(lambda image: image * self.scaling, gradient)
        )
        return _State(
            change=zeros_like(block.x),
            path_change=0 * point.paths,
            momentum=jnp.ones_like(length),
            length=length,
            feasible=jnp.array(not split.is_constrained),
        )

    def update(self, problem: Problem, point: Point, state: _State) -> Update:
        split = Proximal.of(problem, point, self.part)
        assert isinstance(problem, Objective) and point.paths is not None
        block = Block(split.smooth, point, self.part)
        momentum = (1 + jnp.sqrt(1 + 4 * state.momentum**2)) / 2 if self.accelerate else state.momentum
        extrapolation = (state.momentum - 1) / momentum
        y = add_scaled(block.x, extrapolation, state.change)
        if problem.make_image is None:  # the paths are linear in x, so they need no projection
            paths = point.paths + extrapolation * state.path_change
            extrapolated = Point(eqx.combine(y, point.unknowns), paths, point.barrier_scale)
        else:
            extrapolated = block.at(y)
        trial = self._search(split, point, extrapolated, _LENGTH_GROWTH * state.length)

        old_value = total_value(problem, point)
        new_value = total_value(problem, trial.point)
        taken = (new_value <= old_value) | ~state.feasible
        new_point = select(taken, trial.point, point)

        # A step with no momentum can fail only through an inexact prox, which a shorter step helps.
        plain_step_failed = ~taken & (extrapolation == 0)
        length = jnp.where(trial.short_enough, trial.length, state.length)
        new_state = _State(
            change=add_scaled(Block(split.smooth, new_point, self.part).x, -1.0, block.x),
            path_change=new_point.paths - point.paths,
            momentum=jnp.where(taken, momentum, 1),
            length=jnp.where(plain_step_failed, length / 2, length),
            feasible=jnp.array(True),
        )
        return Update(new_point, new_state, failed=~trial.short_enough)

    def _search(self, split: Proximal, point: Point, extrapolated: Point, first_length: Scalar) -> _Trial:
        """The proximal step from y, which is `extrapolated`, halved until f is within its quadratic model."""
        smooth = split.smooth
        block = Block(smooth, extrapolated, self.part)
        y = block.x
        value, gradient = block.value_and_grad()

        def try_half(previous: _Trial) -> _Trial:
            length = previous.length / 2
            lengths = block.on_image(lambda length: length * self.scaling, jax.tree.map(lambda _: length, y))
            lengths = jax.tree.map(lambda own, leaf: own.astype(leaf.dtype), lengths, y)
            stepped = jax.tree.map(lambda leaf, own, slope: leaf - own * slope, y, lengths, gradient)
            x = split.prox(point.unknowns, stepped, lengths)
            new_point = block.at(x)

            change = add_scaled(x, -1.0, y)
            mean_slope = jax.tree.map(lambda slope, move, own: slope + move / (2 * own), gradient, change, lengths)
            quadratic_model = value + dot(change, mean_slope)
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
        return ProximalGradient()._remaining_with(smooth_part, self.constrained(problem), point, state)

    def init(self, problem: Problem, point: Point) -> _State:
        return ProximalGradient().init(self.constrained(problem), point)

    def update(self, problem: Problem, point: Point, state: _State) -> Update:
        return ProximalGradient().update(self.constrained(problem), point, state)

    def fixed_point(self, problem: Problem, point: Point) -> PyTree:
        """As for `ProximalGradient`."""
        return ProximalGradient().fixed_point(self.constrained(problem), point)

    def constrained(self, problem: Problem) -> Objective:
        """The objective that this step lowers: the given one, with its `WaveletSparsity`."""
        if not isinstance(problem, Objective):
            raise InputError("A proximal step needs an Objective with at least one smooth term.")
        smooth = [term for term in problem.terms if not isinstance(term, NonSmooth)]
        non_smooth = [term for term in problem.terms if isinstance(term, NonSmooth)]
        return problem.with_terms([*smooth, WaveletSparsity(self.keep, self.wavelet), *non_smooth])
