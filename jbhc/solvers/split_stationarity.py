"""How far a point still is from the minimum of an objective that has non-smooth terms."""

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jbhc._util.arrays import Scalar
from jbhc.solvers.block import Part
from jbhc.solvers.inner_loops import while_loop
from jbhc.solvers.joint_prox import Iterate, advance, duality_gap, first_iterate
from jbhc.solvers.newton_system import Preconditioner
from jbhc.solvers.point import Point
from jbhc.solvers.split_problem import PerSplit, SplitProblem
from jbhc.solvers.split_scales import measure_scales, ratio
from jbhc.solvers.stationarity import Remaining
from jbhc.solvers.trees import add_scaled, dot, norm, select

# The iterations of a probe, and those on the dual within each. Both are chosen values: the first is as for smooth
# problems, and the second lets duals that start at zero settle within the probe's first half.
PROBE_ITERATIONS = 30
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

    def iterate(carry: tuple[Array, Point, Iterate, PyTree]) -> tuple[Array, Point, Iterate, PyTree]:
        count, point, state, halfway = carry
        point, state = advance(split, scales, preconditioner, point, state, _DUAL_ITERATIONS)
        return count + 1, point, state, select(count < PROBE_ITERATIONS // 2, split.x_of(point), halfway)

    first = (jnp.array(0), start.point, first_iterate(split, duals), start.x)
    _, end, last, halfway = while_loop(lambda carry: carry[0] < PROBE_ITERATIONS, iterate, first)

    gap = duality_gap(split, start.point, last.duals, last.copies)
    way = add_scaled(split.x_of(end), -1.0, start.x)
    gradients = [split.block_at(point).value_and_grad()[1] for point in (start.point, end)]
    mean_gradient = jax.tree.map(lambda first, last: (first + last) / 2, *gradients)
    descent = jnp.abs(dot(way, split.plus_adjoint(mean_gradient, last.duals)))

    factor = extrapolation(start.x, halfway, split.x_of(end))
    # A probe whose steps were all too long has not moved, which shows nothing.
    never_moved = last.length <= 2.0 ** -(PROBE_ITERATIONS // 2)
    whole_way = jax.tree.map(lambda leaf: factor * leaf, way)
    remaining = Remaining.of(whole_way, start.x, gap + factor * descent)
    return Remaining(*(jnp.where(never_moved, jnp.inf, value) for value in remaining))


def extrapolation(start: PyTree, halfway: PyTree, end: PyTree) -> Scalar:
    """The whole way over the way so far, if each further half of a probe is shorter by the same ratio q.

    That is 1 / (1 - q^2), up to a limit.
    """
    first, middle, last = (_vector(x) for x in (start, halfway, end))
    slowing = ratio(norm(last - middle), norm(middle - first))
    return 1 / jnp.maximum(1 - slowing**2, 1 / _GREATEST_EXTRAPOLATION)


def _vector(x: PyTree) -> Float[Array, " n"]:
    return ravel_pytree(x)[0]


def joined(part: Part, other: Part) -> Part:
    """Both parts."""
    if part is None or other is None:
        return None
    return tuple(name for names in (part, other) for name in ([names] if isinstance(names, str) else names))
