"""How far a point still is from the minimum of an objective that has non-smooth terms."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from jbhc._util.arrays import Scalar
from jbhc.solvers.inner_loops import while_loop
from jbhc.solvers.joint_prox import Iterate, advance, duality_gap, first_iterate
from jbhc.solvers.newton_system import Preconditioner
from jbhc.solvers.point import Point
from jbhc.solvers.split_problem import PerSplit, SplitProblem
from jbhc.solvers.split_scales import measure_scales, ratio
from jbhc.solvers.stationarity import Remaining
from jbhc.solvers.trees import add_scaled, dot, norm, select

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
