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
from jbhc.solvers.block import Block, Part, Point, Problem, joined, total_value
from jbhc.solvers.nonsmooth.joint_prox import probe_estimate, run_probe, secant_curvature, shift_between
from jbhc.solvers.nonsmooth.splitting import PerSplit, Scales, SplitProblem, measure_scales, scaled
from jbhc.solvers.numerics import add_scaled, dot, norm, select, tight_rounding, while_loop, zeros_like
from jbhc.solvers.stationarity import Preconditioner, Remaining
from jbhc.solvers.step import Step, Update

# Each rho starts where its term has this share of f's greatest curvature. It is a chosen value.
_FIRST_STIFFNESS = 0.1
# Balancing keeps the share within these chosen limits. Above them a few inner steps cannot solve for x.
_STIFFNESS_RANGE = (1e-4, 10.0)
# rho is doubled or halved when one relative residual is this many times the other. It is a chosen value.
_IMBALANCE = 3
# Balancing acts once in so many iterations, so that the last change shows, and then ends, as proofs of convergence
# need. Both are chosen values.
_BALANCE_EVERY = 5
_BALANCE_UNTIL = 1000
# The bound on f's curvature starts this far above its estimate. It is a chosen margin for a nonlinear f.
_CURVATURE_MARGIN = 1.25


class _State(NamedTuple):
    scales: Scales
    copies: PerSplit  # z
    duals: PerSplit  # y
    stiffnesses: tuple[Scalar, ...]  # rho_i |K_i S K_i^T|
    length: Scalar  # one over the bound on f's curvature in the metric S
    infeasibility: PyTree  # from the x that was returned to the algorithm's own
    iterations: Int[Array, ""]


class ADMM(Step):
    """The alternating direction method of multipliers on f(x) + sum_i g_i(K_i x) (Boyd and others 2011).

    f is the smooth terms, which need not be convex or quadratic. The others are `Composite`, `NonSmooth`,
    `PlugAndPlay` and the like. Each K_i x has a copy z_i and a dual y_i, and an iteration is

        x <- argmin f(x) + sum_i rho_i / 2 |K_i x - z_i + y_i / rho_i|^2
        z_i <- prox_(g_i / rho_i)(K_i x + y_i / rho_i)
        y_i <- y_i + rho_i (K_i x - z_i).

    The first line is a few Chebyshev steps from the last x, under a bound on f's curvature that is doubled whenever it
    proves too low. That bound and each rho_i start from power iterations on f and K_i. rho_i is then doubled or halved
    to balance the relative residuals |K_i x - z_i| / |z_i| and rho_i |change of z_i| / |y_i|. For a denoiser it stays
    at the term's weight. The objective may rise on the way.

    Each inner step costs one projection and one back-projection. If the image has `NonSmooth` constraints, the image
    that is returned is projected onto them, which costs two more projections an iteration.

    Args:
        part: The dotted name of what is changed, or several, such as ("image", "extra.sparse").
        preconditioner: A symmetric, positive linear map of the image, such as a `RampPreconditioner`. It changes the
            way and not the minimum, except that pixels which it masks out are frozen.
        inner_iterations: How many steps on x an iteration makes. Changing it recompiles.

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
        length = jnp.full_like(jax.tree.leaves(scales.factors)[0], 1 / _CURVATURE_MARGIN)
        return _State(scales, copies, zeros_like(copies), stiffnesses, length, zeros_like(split.block.x), jnp.array(0))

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
        bound = 1 / state.length + sum(map(jnp.multiply, rhos, state.scales.squared_norms))
        new_point, pull = _chebyshev_descent(augmented, split, point, precondition, bound, self.inner_iterations)

        way = shift_between(split, point, new_point).x
        way_is_rounding = norm(way) <= tight_rounding(norm(split.x_of(point)))
        within_bound = secant_curvature(augmented, split, point, new_point) <= bound * dot(way, pull)
        taken = (within_bound | way_is_rounding) & jnp.isfinite(total_value(augmented, new_point))

        new_state = _with_new_copies(split, new_point, state)
        retry = state._replace(length=state.length / 2)
        point, state = select(taken, (new_point, new_state), (point, retry))
        return point, state, ~taken

    def _way_to_fixed_point(self, split: SplitProblem, state: _State) -> Remaining:
        """With a denoiser there is no duality gap, so the iterations themselves are run on and extrapolated.

        A large weight makes them crawl. So the way is also at least the gradient step on the Lagrangian, and each
        denoiser's |x - z|. The decrease is what that way would cost at the denoisers' weight.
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
        pairs = zip(_rhos(split, state), split.splits, strict=True)
        weight = sum(rho for rho, (g, _) in pairs if isinstance(g, DenoiserPrior))
        relative_step = jnp.where(length == 0, 0, length / norm(start.x))
        return Remaining(relative_step, decrease=weight * length**2 / 2)


def _with_new_copies(split: SplitProblem, point: Point, state: _State) -> _State:
    """The state after the steps on z, y and rho."""
    iterations = state.iterations + 1
    balances = (iterations % _BALANCE_EVERY == 0) & (iterations <= _BALANCE_UNTIL)
    rhos = _rhos(split, state)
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
    return state._replace(
        copies=tuple(copies), duals=tuple(duals), stiffnesses=tuple(stiffnesses), iterations=iterations
    )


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


class _Descent(NamedTuple):
    point: Point
    last_pull: PyTree  # S^-1 times the last step
    whole_pull: PyTree  # S^-1 times all the steps
    iterations: Int[Array, ""]


def _chebyshev_descent(
    objective: Objective,
    split: SplitProblem,
    start: Point,
    precondition: Callable[[PyTree], PyTree],
    bound: Scalar,
    iterations: int,
) -> tuple[Point, PyTree]:
    """The point after the Chebyshev iteration of the fourth kind, and S^-1 times the way there.

    With L a bound on the curvature in the metric S, step k = 1, 2, ... is

        d_k = (2 k - 3) / (2 k + 1) d_(k-1) - (8 k - 4) / (2 k + 1) S grad F / L.

    Conjugate gradients would need no L. But a few of them, restarted in every iteration, are a chaotic map, so that
    the derivative of unrolled iterations grows without bound.
    """

    def iterate(old: _Descent) -> _Descent:
        k = old.iterations + 1
        block = Block(objective, old.point, split.part)
        _, gradient = block.value_and_grad()
        inertia = add_scaled(zeros, (2 * k - 3) / (2 * k + 1), old.last_pull)
        pull = add_scaled(inertia, -(8 * k - 4) / (2 * k + 1) / bound, gradient)
        point = block.at(add_scaled(block.x, 1.0, precondition(pull)))
        return _Descent(point, pull, add_scaled(old.whole_pull, 1.0, pull), k)

    zeros = zeros_like(split.block.x)
    first = _Descent(start, zeros, zeros, jnp.array(0))
    last = while_loop(lambda descent: descent.iterations < iterations, iterate, first, iterations)
    return last.point, last.whole_pull
