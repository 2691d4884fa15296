"""The alternating direction method of multipliers, for non-smooth terms g(K x) and for denoisers."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from jbhc._util.arrays import Flag, Scalar
from jbhc._util.errors import InputError
from jbhc.objective import Objective, Prediction
from jbhc.objective.denoisers import DenoiserPrior
from jbhc.objective.penalties import Values
from jbhc.solvers.block import Block, Part
from jbhc.solvers.inner_loops import while_loop
from jbhc.solvers.linesearch import curvature_at_start
from jbhc.solvers.newton_system import Preconditioner
from jbhc.solvers.point import Point, Problem, total_value
from jbhc.solvers.rounding import rounding
from jbhc.solvers.split_problem import PerSplit, SplitProblem
from jbhc.solvers.split_scales import Scales, measure_scales, ratio, scaled
from jbhc.solvers.split_stationarity import joined, probe_estimate, run_probe
from jbhc.solvers.stationarity import Remaining
from jbhc.solvers.step import Step, Update
from jbhc.solvers.trees import add_scaled, dot, norm, select, zeros_like

# Each rho starts where its term has this share of f's greatest curvature. It is a chosen value.
_FIRST_STIFFNESS = 0.1
# Balancing keeps the share within these chosen limits. Above them a few conjugate gradients cannot solve for x.
_STIFFNESS_RANGE = (1e-4, 10.0)
# rho is doubled or halved when one relative residual is this many times the other. It is a chosen value.
_IMBALANCE = 3
# Balancing acts once in so many iterations, so that the last change shows, and then ends, as proofs of convergence
# need. Both are chosen values.
_BALANCE_EVERY = 5
_BALANCE_UNTIL = 1000
# A chosen limit on the lengths that one conjugate gradient tries. The first is exact if f is quadratic.
_MOST_TRIES = 12


class _State(NamedTuple):
    scales: Scales
    copies: PerSplit  # z
    duals: PerSplit  # y
    stiffnesses: tuple[Scalar, ...]  # rho_i |K_i S K_i^T|
    infeasibility: PyTree  # from the x that was returned to the algorithm's own
    iterations: Int[Array, ""]


class ADMM(Step):
    """The alternating direction method of multipliers on f(x) + sum_i g_i(K_i x) (Boyd and others 2011).

    f is the smooth terms, which need not be convex or quadratic. The others are `Composite`, `NonSmooth`,
    `PlugAndPlay` and the like. Each K_i x has a copy z_i and a dual y_i, and an iteration is

        x <- argmin f(x) + sum_i rho_i / 2 |K_i x - z_i + y_i / rho_i|^2
        z_i <- prox_(g_i / rho_i)(K_i x + y_i / rho_i)
        y_i <- y_i + rho_i (K_i x - z_i).

    The first line is a few conjugate gradients from the last x. Each rho_i starts from power iterations on f and K_i,
    and is then doubled or halved to balance the relative residuals |K_i x - z_i| / |z_i| and
    rho_i |change of z_i| / |y_i|. For a denoiser it stays at the term's weight. The objective may rise on the way.

    Each conjugate gradient costs one projection and one back-projection. If the image has `NonSmooth` constraints, the
    image that is returned is projected onto them, which costs two more projections an iteration.

    Args:
        part: The dotted name of what is changed, or several, such as ("image", "extra.sparse").
        preconditioner: A symmetric, positive linear map of the image, such as a `RampPreconditioner`. It changes the
            way and not the minimum, except that pixels which it masks out are frozen.
        inner_iterations: How many conjugate gradients an iteration makes. Changing it recompiles.

    Raises:
        InputError: If `inner_iterations` is below 1. In a solve, if a K is not linear.
    """

    part: Part = eqx.field(static=True, default="image")
    preconditioner: Preconditioner = None
    inner_iterations: int = eqx.field(static=True, default=4)

    def __check_init__(self) -> None:
        if self.inner_iterations < 1:
            raise InputError("inner_iterations must be at least 1.")

    def init(self, problem: Problem, point: Point) -> _State:
        split = SplitProblem(problem, point, self.part)
        split.require_linear()
        scales = measure_scales(split, self.preconditioner)
        copies = split.transform_at(point)
        stiffnesses = tuple(jnp.full_like(squared_norm, _FIRST_STIFFNESS) for squared_norm in scales.squared_norms)
        return _State(scales, copies, zeros_like(copies), stiffnesses, zeros_like(split.block.x), jnp.array(0))

    def update(self, problem: Problem, point: Point, state: _State) -> Update:
        split = SplitProblem(problem, point, self.part)
        if split.has_constraints:
            point = split.block.at(add_scaled(split.block.x, 1.0, state.infeasibility))
        point, state, failed = self._advance(split, point, state)
        feasible = split.feasible(point)
        infeasibility = add_scaled(split.x_of(point), -1.0, split.x_of(feasible))
        return Update(feasible, state._replace(infeasibility=infeasibility), failed)

    def remaining(self, problem: Problem, point: Point, state: _State) -> Remaining:
        return self._remaining_with((), problem, point, state)

    def _remaining_with(self, smooth_part: Part, problem: Problem, point: Point, state: _State) -> Remaining:
        split = SplitProblem(problem, point, self.part)
        if split.denoisers:
            return self._way_to_fixed_point(split, state)
        together = SplitProblem(problem, point, joined(self.part, smooth_part))
        return probe_estimate(together, self.preconditioner, state.duals)

    def _advance(self, split: SplitProblem, point: Point, state: _State) -> tuple[Point, _State, Flag]:
        rhos = _rhos(split, state)

        def coupling(prediction: Prediction) -> Scalar:
            total = jnp.zeros((), prediction.image.dtype)
            for (_, transform), copy, dual, rho in zip(split.splits, state.copies, state.duals, rhos, strict=True):
                total += rho / 2 * jnp.sum((transform(prediction) - copy + dual / rho) ** 2)
            return total

        def precondition(gradient: PyTree) -> PyTree:
            return scaled(split, state.scales.factors, self.preconditioner, gradient)

        augmented = split.smooth.with_terms([*split.smooth.terms, coupling])
        point, failed = _conjugate_gradients(augmented, point, split.part, precondition, self.inner_iterations)

        iterations = state.iterations + 1
        balances = (iterations % _BALANCE_EVERY == 0) & (iterations <= _BALANCE_UNTIL)
        copies, duals, stiffnesses = [], [], []
        for (g, _), values, old_copy, old_dual, rho, stiffness in zip(
            split.splits, split.transform_at(point), state.copies, state.duals, rhos, state.stiffnesses, strict=True
        ):
            target = values + old_dual / rho
            copy = g.next_copy(target, old_copy) if isinstance(g, DenoiserPrior) else g.prox(target, 1 / rho)
            balanced = _balanced(stiffness, values, copy, old_copy, scaled_dual=target - copy)
            copies.append(copy.astype(old_copy.dtype))
            duals.append((rho * (target - copy)).astype(old_dual.dtype))
            stiffnesses.append(jnp.where(balances, balanced, stiffness))
        new_state = _State(
            state.scales, tuple(copies), tuple(duals), tuple(stiffnesses), state.infeasibility, iterations
        )
        return point, new_state, failed

    def _way_to_fixed_point(self, split: SplitProblem, state: _State) -> Remaining:
        """With a denoiser there is no duality gap, so the iterations themselves are run on and extrapolated.

        A large weight makes them crawl. So the way is also at least the gradient step on the Lagrangian, and each
        denoiser's |x - z|. The decrease is what that way would cost under f's greatest curvature.
        """
        start = split.block

        def iterate(point: Point, state: _State) -> tuple[Point, _State]:
            new_point, new_state, _ = self._advance(split, point, state)
            return new_point, new_state

        end, _, factor = run_probe(split, iterate, state)
        travelled = norm(add_scaled(split.x_of(end), -1.0, start.x))
        lengths = [factor * travelled]

        slope = split.plus_adjoint(start.value_and_grad()[1], state.duals)
        lengths.append(norm(scaled(split, state.scales.factors, self.preconditioner, slope)))
        for (g, _), values, copy in zip(split.splits, split.transform_at(start.point), state.copies, strict=True):
            if isinstance(g, DenoiserPrior):
                lengths.append(norm(values - copy))

        length = jnp.max(jnp.array(lengths))
        inverse_curvature = jax.tree.leaves(state.scales.factors)[0]
        return Remaining.of(length, start.x, decrease=length**2 / (2 * inverse_curvature))


def _rhos(split: SplitProblem, state: _State) -> list[Scalar]:
    return [
        jnp.asarray(g.weight) if isinstance(g, DenoiserPrior) else stiffness / squared_norm
        for (g, _), stiffness, squared_norm in zip(
            split.splits, state.stiffnesses, state.scales.squared_norms, strict=True
        )
    ]


def _balanced(stiffness: Scalar, values: Values, copy: Values, old_copy: Values, scaled_dual: Values) -> Scalar:
    """The stiffness, doubled if the primal residual is much the greater and halved if the dual one is."""
    # Both relative residuals are multiplied by both denominators, either of which may be 0.
    primal = norm(values - copy) * norm(scaled_dual)
    dual = norm(copy - old_copy) * jnp.maximum(norm(values), norm(copy))
    factor = jnp.where(primal > _IMBALANCE * dual, 2, jnp.where(dual > _IMBALANCE * primal, 0.5, 1))
    return jnp.clip(factor * stiffness, *_STIFFNESS_RANGE).astype(stiffness.dtype)


class _Trial(NamedTuple):
    length: Scalar
    taken: Flag
    tries: Int[Array, ""]


def _should_try_again(trial: _Trial) -> Flag:
    return ~trial.taken & (trial.tries < _MOST_TRIES)


class _Descent(NamedTuple):
    point: Point
    direction: PyTree
    gradient: PyTree
    squared_norm: Scalar  # of the gradient, under the preconditioner
    failed: Flag
    iterations: Int[Array, ""]


def _conjugate_gradients(
    objective: Objective, start: Point, part: Part, precondition: Callable[[PyTree], PyTree], iterations: int
) -> tuple[Point, Flag]:
    """Polak-Ribiere steps of Newton's length, and whether the last one found no length that would do.

    Unlike `ConjugateGradient` they are taken unless the objective clearly rises. ADMM's late steps are too small to
    show in the objective's value, and are needed all the same.
    """

    def iterate(old: _Descent) -> _Descent:
        block = Block(objective, old.point, part)
        value, gradient = block.value_and_grad()
        preconditioned = precondition(gradient)
        squared_norm = dot(gradient, preconditioned)
        inertia = jnp.maximum(ratio(squared_norm - dot(old.gradient, preconditioned), old.squared_norm), 0)
        direction = add_scaled(preconditioned, inertia, old.direction)
        point_at = block.line(direction)

        def value_at(length: Scalar) -> Scalar:
            return total_value(objective, point_at(length))

        def try_half(previous: _Trial) -> _Trial:
            length = previous.length / 2
            return _Trial(length, value_at(length) <= value + rounding(value), previous.tries + 1)

        newton = -ratio(dot(gradient, direction), jnp.abs(curvature_at_start(value_at, value)))
        first = _Trial(2 * newton, jnp.array(False), jnp.array(0))  # every try begins by halving
        length, taken, _ = while_loop(_should_try_again, try_half, first, _MOST_TRIES)
        point = select(taken, point_at(length), old.point)
        return _Descent(
            point, direction, gradient, squared_norm.astype(old.squared_norm.dtype), ~taken, old.iterations + 1
        )

    zeros = zeros_like(Block(objective, start, part).x)
    first = _Descent(start, zeros, zeros, dot(zeros, zeros), jnp.array(False), jnp.array(0))
    last = while_loop(lambda descent: descent.iterations < iterations, iterate, first, iterations)
    return last.point, last.failed
