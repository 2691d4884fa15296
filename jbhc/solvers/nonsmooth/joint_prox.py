"""One proximal gradient iteration under all the non-smooth terms at once, with their prox found on the dual."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from jbhc._util.arrays import Flag, Scalar
from jbhc.objective import Objective
from jbhc.objective.term import Paths
from jbhc.solvers.block import Point, total_value
from jbhc.solvers.nonsmooth.splitting import PerSplit, Scales, SplitProblem, measure_scales, ratio, scaled
from jbhc.solvers.numerics import add_scaled, dot, norm, select, tight_rounding, while_loop, zeros_like
from jbhc.solvers.stationarity import Preconditioner, Remaining

# The step length grows by this factor while f allows. It is a chosen value: a halving, which wastes an iteration, is
# undone in 35.
_LENGTH_GROWTH = 1.02


class Shift(NamedTuple):
    """The way from one point to another."""

    x: PyTree
    paths: Paths


class Iterate(NamedTuple):
    """What passes from one iteration to the next, besides the point."""

    change: Shift  # over the previous iteration
    duals: PerSplit  # y
    copies: PerSplit  # z, at which y is a subgradient of g. It tends to K x
    momentum: Scalar  # t, which is 1 after a restart
    length: Scalar  # s
    rejected: Flag  # the last step was too long, and was not taken


def first_iterate(split: SplitProblem, duals: PerSplit | None = None) -> Iterate:
    point = split.block.point
    copies = split.transform_at(point)
    one = jnp.ones((), split.smooth.image(point.unknowns).dtype)
    no_change = Shift(zeros_like(split.block.x), zeros_like(point.paths))
    return Iterate(no_change, zeros_like(copies) if duals is None else duals, copies, one, one, jnp.array(False))


def shift_between(split: SplitProblem, start: Point, end: Point) -> Shift:
    assert start.paths is not None and end.paths is not None
    return Shift(add_scaled(split.x_of(end), -1.0, split.x_of(start)), end.paths - start.paths)


def shifted(split: SplitProblem, point: Point, factor: Scalar | float, shift: Shift) -> Point:
    """The point moved by factor x shift. That needs no projection unless the objective makes its image."""
    moved = _along_chord(split, point, factor, shift)
    return moved if split.smooth.make_image is None else split.block.at(split.x_of(moved))


def advance(
    split: SplitProblem,
    scales: Scales,
    preconditioner: Preconditioner,
    point: Point,
    old: Iterate,
    dual_iterations: int,
    accelerate: bool = True,
) -> tuple[Point, Iterate]:
    """One iteration of `PrimalDual`, whose docstring has the equations."""
    momentum = (1 + jnp.sqrt(1 + 4 * old.momentum**2)) / 2 if accelerate else old.momentum
    ahead = shifted(split, point, (old.momentum - 1) / momentum, old.change)
    block = split.block_at(ahead)
    _, gradient = block.value_and_grad()

    def direction_for(slope: PyTree) -> PyTree:
        return scaled(split, scales.factors, preconditioner, slope)

    def x_for(duals: PerSplit) -> PyTree:
        return add_scaled(block.x, -old.length, direction_for(split.plus_adjoint(gradient, duals)))

    duals, copies = _ascend_dual(split, scales, x_for, old, dual_iterations, accelerate)
    slope = split.plus_adjoint(gradient, duals)
    direction = direction_for(slope)
    new_point = block.at(add_scaled(block.x, -old.length, direction))

    curvature = secant_curvature(split.smooth, split, ahead, new_point)
    step_is_rounding = old.length * norm(direction) <= tight_rounding(norm(block.x))
    short_enough = curvature <= old.length * dot(slope, direction)
    taken = (short_enough | step_is_rounding) & jnp.isfinite(total_value(split.smooth, new_point))

    change = shift_between(split, point, new_point)
    # The slope is the Lagrangian's. With an inexact prox the objective also rises by the growth of the gap.
    gap_growth = duality_gap(split, new_point, duals, copies) - duality_gap(split, point, duals, copies)
    went_uphill = dot(slope, change.x) + gap_growth > 0
    new = Iterate(
        change=change,
        duals=duals,
        copies=copies,
        momentum=jnp.where(went_uphill, 1, momentum),
        length=jnp.where((curvature > 0) & ~step_is_rounding, _LENGTH_GROWTH * old.length, old.length),
        rejected=jnp.array(False),
    )
    retry = old._replace(length=old.length / 2, rejected=jnp.array(True))
    return select(taken, (new_point, new), (point, retry))


class _Ascent(NamedTuple):
    duals: PerSplit
    duals_ahead: PerSplit  # with momentum
    copies: PerSplit


def _ascend_dual(
    split: SplitProblem,
    scales: Scales,
    x_for: Callable[[PerSplit], PyTree],
    start: Iterate,
    iterations: int,
    accelerate: bool,
) -> tuple[PerSplit, PerSplit]:
    """y and z after proximal gradient steps on the dual of the joint prox. Moreau's identity gives the prox of g*."""
    # 1 / c_i. Each split takes an equal share of the greatest dual step that is stable.
    steps = [start.length * len(split.splits) * squared_norm for squared_norm in scales.squared_norms]

    def ascend(old: _Ascent, k: Scalar) -> tuple[_Ascent, None]:
        transformed = split.transform(x_for(old.duals_ahead))
        duals, copies = [], []
        for (g, _), values, dual, step in zip(split.splits, transformed, old.duals_ahead, steps, strict=True):
            target = values + step * dual
            copy = g.prox(target, step)
            copies.append(copy.astype(dual.dtype))
            duals.append(((target - copy) / step).astype(dual.dtype))
        change = add_scaled(tuple(duals), -1.0, old.duals)
        inertia = k / (k + 3) if accelerate else 0.0
        return _Ascent(tuple(duals), add_scaled(tuple(duals), inertia, change), tuple(copies)), None

    counts = jnp.arange(iterations, dtype=start.length.dtype)
    last, _ = jax.lax.scan(ascend, _Ascent(start.duals, start.duals, start.copies), counts)
    return last.duals, last.copies


def duality_gap(split: SplitProblem, point: Point, duals: PerSplit, copies: PerSplit) -> Scalar:
    """sum_i |g_i(K_i x) - g_i(z_i) - y_i^T (K_i x - z_i)|, which is 0 where each y_i is a subgradient at K_i x."""
    gap = jnp.zeros(())
    for (g, _), values, copy, dual in zip(split.splits, split.transform_at(point), copies, duals, strict=True):
        gap += jnp.abs(g(values) - g(copy) - dot(dual, values - copy))
    return gap


def _along_chord(split: SplitProblem, point: Point, factor: Scalar | float, shift: Shift) -> Point:
    x = add_scaled(split.x_of(point), factor, shift.x)
    return Point(eqx.combine(x, point.unknowns), add_scaled(point.paths, factor, shift.paths), point.barrier_scale)


def secant_curvature(objective: Objective, split: SplitProblem, start: Point, end: Point) -> Scalar:
    """(grad f(end) - grad f(start))^T (end - start). It needs no projection, and no constant in f can blur it."""
    chord = shift_between(split, start, end)

    def value_at(share: Scalar) -> Scalar:
        return total_value(objective, _along_chord(split, start, share, chord))

    slopes = jax.lax.map(jax.grad(value_at), jnp.arange(2, dtype=chord.paths.dtype))
    return slopes[1] - slopes[0]


# How far a point still is from the minimum of an objective that has non-smooth terms.

State = TypeVar("State")

# The iterations of a probe, and those on the dual within each. Both are chosen values: the first is as for smooth
# problems, and the second lets duals that start at zero settle within the probe's first half.
_PROBE_ITERATIONS = 30
_DUAL_ITERATIONS = 30
# The most that a probe's way is multiplied by, when it has not slowed down by its end. It is a chosen value: a larger
# one sees flatter directions, and takes more of float32's rounding for movement.
_GREATEST_EXTRAPOLATION = 30


def probe_estimate(split: SplitProblem, preconditioner: Preconditioner, duals: PerSplit | None = None) -> Remaining:
    """Estimate the way left by a few accelerated iterations under the joint prox, with step sizes measured afresh.

    They lead from x to x + d, and give each y_i as a subgradient of g_i at some z_i. The decrease is a duality gap:
    the objective at x, less the Lagrangian at x + d and y. With the trapezium rule for f, that is

        sum_i (g_i(K_i x) - g_i(z_i) - y_i^T (K_i x - z_i))  -  d^T ((grad f(x) + grad f(x + d)) / 2 + sum_i K_i^T y_i).

    No constant in f enters it. Duals that have not settled make it larger, and so does a broken constraint.

    Args:
        split: The problem, at x.
        preconditioner: For the image. Pixels that it masks out are frozen.
        duals: A start for y, if the step has one.
    """
    start = split.block
    scales = measure_scales(split, preconditioner)

    def iterate(point: Point, state: Iterate) -> tuple[Point, Iterate]:
        return advance(split, scales, preconditioner, point, state, _DUAL_ITERATIONS)

    end, last, factor = run_probe(split, iterate, first_iterate(split, duals))
    gap = duality_gap(split, start.point, last.duals, last.copies)
    way = add_scaled(split.x_of(end), -1.0, start.x)
    gradients = [split.block_at(point).value_and_grad()[1] for point in (start.point, end)]
    mean_gradient = jax.tree.map(lambda first, last: (first + last) / 2, *gradients)
    descent = jnp.abs(dot(way, split.plus_adjoint(mean_gradient, last.duals)))

    whole_way = jax.tree.map(lambda leaf: factor * leaf, way)
    mostly_rejected = last.length <= 2.0 ** -(_PROBE_ITERATIONS // 2)  # so it has hardly moved, which shows nothing
    unknown = Remaining(jnp.array(jnp.inf), jnp.array(jnp.inf), ends_at_zero=jnp.array(False))
    return select(mostly_rejected, unknown, Remaining.of(whole_way, start.x, gap + factor * descent))


class _Probe(NamedTuple):
    point: Point
    state: Any
    halfway: PyTree  # x after half of the iterations
    iterations: Int[Array, ""]


def run_probe(
    split: SplitProblem, iterate: Callable[[Point, State], tuple[Point, State]], state: State
) -> tuple[Point, State, Scalar]:
    """The point and the state after a probe's iterations, and the whole way over the way so far.

    If each half of a probe is q times as long as the half before, that is 1 / (1 - q^2), up to a limit.
    """

    def next_probe(old: _Probe) -> _Probe:
        point, state = iterate(old.point, old.state)
        halfway = select(old.iterations < _PROBE_ITERATIONS // 2, split.x_of(point), old.halfway)
        return _Probe(point, state, halfway, old.iterations + 1)

    first = _Probe(split.block.point, state, split.block.x, jnp.array(0))
    last = while_loop(lambda probe: probe.iterations < _PROBE_ITERATIONS, next_probe, first)
    first_half = norm(add_scaled(last.halfway, -1.0, split.block.x))
    second_half = norm(add_scaled(split.x_of(last.point), -1.0, last.halfway))
    slowing = ratio(second_half, first_half)
    return last.point, last.state, 1 / jnp.maximum(1 - slowing**2, 1 / _GREATEST_EXTRAPOLATION)
