"""The compiled part of a solve, and the `Solution` that it ends in."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jbhc._util.arrays import Flag, Scalar
from jbhc._util.programs import kept_jit
from jbhc.solvers.block import Point, Problem, starting_point, term_values
from jbhc.solvers.numerics import select, stop_gradient, tight_rounding, while_loop
from jbhc.solvers.stationarity import is_stationary
from jbhc.solvers.step import Step

# What a solve returns.

# Compiled code holds a status as its place in this list. A solve that ends while it is still running has run out of
# iterations.
STATUSES = ("max_iterations", "converged", "stalled", "diverged", "stopped")
RUNNING, CONVERGED, STALLED, DIVERGED, STOPPED = range(len(STATUSES))


class Solution(eqx.Module):
    """Where a solve ended, and why.

    Attributes:
        unknowns: The last point at which the objective was finite, in the structure of the start.
        iterations: How many were made.
        history: For "total" and each term's name, its value at the start and after each iteration, in an array of
            shape (iterations + 1,). Under `jit` or `vmap` the length is max_iterations + 1.
        barrier_scale: The share of their starting weight at which `Barrier` terms ended.
    """

    unknowns: PyTree
    iterations: Int[Array, ""] | int
    history: dict[str, Any]
    _code: Int[Array, ""] | int
    barrier_scale: Scalar | float = 1.0

    @property
    def status(self) -> Any:
        """Why the solve ended.

        Returns:
            "converged"; "max_iterations"; "stalled", when steps keep failing, or rounding halts them short of the
            minimum; "diverged", when the objective is no longer finite; or "stopped", by the callback. After `vmap`
            it is a list of them.
        """
        return np.array(STATUSES)[np.asarray(self._code)].tolist()

    def followed_by(self, later: "Solution") -> "Solution":
        """Join two solves of the same objective.

        Args:
            later: A solve that started where this one ended.

        Returns:
            The later solve, with this one's iterations and history before its own.
        """
        history = {name: np.concatenate([values, later.history[name][1:]]) for name, values in self.history.items()}
        return Solution(later.unknowns, self.iterations + later.iterations, history, later._code, later.barrier_scale)


# The compiled part of a solve: one iteration with its test of convergence, and two ways to repeat it.

# The most iterations in one compiled call. It is a chosen value, which sizes the arrays that record their values.
LONGEST_BURST = 16

# Settings come as arrays, so that changing one does not compile the loop again.
Tolerance = Float[np.ndarray, ""]
Count = Int[np.ndarray, ""]
Stop = Literal["stationary", "plateau"]

# After a failed test of stationarity the next waits for the patience, or for this share of the iterations so far if
# that is longer. It is a chosen value: the tests then cost a few tenths of a long solve, which overruns by this share.
_SHARE_BETWEEN_TESTS = 0.2


class Loop(eqx.Module):
    """All that passes from one iteration to the next, and so all that a checkpoint needs besides the history.

    Attributes:
        point: The last point at which the objective was finite.
        state: The step's own.
        values: "total" and each term's value at the point.
        recent_totals: The newest first, and infinite where there has been no iteration yet.
        first_total: The objective at the start.
        patience: Over how many iterations the objective must have levelled off.
        next_test: The first iteration at which stationarity may be tested again.
        failures: How many steps in a row have failed.
        iterations: How many were made.
        code: The status, as its place in `STATUSES`.
        stop: The rule of convergence, as `solve` takes it.
    """

    point: Point
    state: PyTree
    values: dict[str, Scalar]
    recent_totals: Float[Array, " recent"]
    first_total: Scalar
    patience: Int[Array, ""]
    next_test: Int[Array, ""]
    failures: Int[Array, ""]
    iterations: Int[Array, ""]
    code: Int[Array, ""]
    stop: Stop = eqx.field(static=True)


class Burst(NamedTuple):
    """The end of several iterations, and the values after each of them, padded to one length."""

    loop: Loop
    values: dict[str, Float[Array, " burst"]]


@kept_jit
def begin(problem: Problem, step: Step, start: PyTree, patience: Count, greatest_patience: int, stop: Stop) -> Loop:
    """The loop before its first iteration, with room to remember `greatest_patience` iterations."""
    point = starting_point(problem, start)
    values = total_and_terms(problem, point)
    total = values["total"]
    zero = jnp.zeros((), jnp.int32)
    loop = Loop(
        point=point,
        state=step.init(problem, point),
        values=values,
        recent_totals=jnp.full(greatest_patience + 1, jnp.inf, total.dtype).at[0].set(total),
        first_total=total,
        patience=jnp.asarray(patience),
        next_test=zero,
        failures=zero,
        iterations=zero,
        code=jnp.where(jnp.isfinite(total), RUNNING, DIVERGED).astype(jnp.int32),
        stop=stop,
    )
    return select(jnp.array(True), loop, loop)  # drops weak types, which would make `run_burst` compile twice


@kept_jit
def run_burst(problem: Problem, step: Step, loop: Loop, tolerance: Tolerance, length: Count) -> Burst:
    """Up to `length` iterations. One call for several saves mapping the compiled code's scratch memory anew."""

    def should_continue(burst: Burst) -> Flag:
        return (burst.loop.code == RUNNING) & (burst.loop.iterations < loop.iterations + length)

    def iterate(burst: Burst) -> Burst:
        new_loop = _advance(problem, step, burst.loop, tolerance)
        index = burst.loop.iterations - loop.iterations
        values = {name: series.at[index].set(new_loop.values[name]) for name, series in burst.values.items()}
        return Burst(new_loop, values)

    no_values = {name: jnp.zeros(LONGEST_BURST, value.dtype) for name, value in loop.values.items()}
    return while_loop(should_continue, iterate, Burst(loop, no_values))


def run_traced(problem: Problem, step: Step, loop: Loop, tolerance: Tolerance, max_iterations: int) -> Solution:
    """All the iterations as one loop, which `jit`, `vmap` and `jvp` can transform."""

    def should_continue(burst: Burst) -> Flag:
        return (burst.loop.code == RUNNING) & (burst.loop.iterations < max_iterations)

    def iterate(burst: Burst) -> Burst:
        new_loop = _advance(problem, step, burst.loop, tolerance)
        index = burst.loop.iterations
        return Burst(
            new_loop, {name: series.at[index].set(new_loop.values[name]) for name, series in burst.values.items()}
        )

    no_values = {name: jnp.zeros(max(max_iterations, 1), value.dtype) for name, value in loop.values.items()}
    last, values = while_loop(should_continue, iterate, Burst(loop, no_values))
    was_made = jnp.arange(max_iterations) < last.iterations
    later_values = {
        name: jnp.where(was_made, series[:max_iterations], last.values[name]) for name, series in values.items()
    }
    history = jax.tree.map(jnp.append, loop.values, later_values)
    return Solution(last.point.unknowns, last.iterations, history, last.code, last.point.barrier_scale)


def total_and_terms(problem: Problem, point: Point) -> dict[str, Scalar]:
    values = term_values(problem, point)
    return {"total": jnp.asarray(sum(values.values())), **values}


def _advance(problem: Problem, step: Step, loop: Loop, tolerance: Tolerance) -> Loop:
    """One iteration. If it makes the objective infinite or NaN, it is undone and the loop has diverged."""
    update = step.update(problem, loop.point, loop.state)
    values = total_and_terms(problem, update.point)
    recent_totals = jnp.append(values["total"], loop.recent_totals[:-1])
    failures = jnp.where(update.failed, loop.failures + 1, 0)

    # An objective that stands still has stalled, not converged, if the later half of the steps judged all failed.
    level = _has_levelled_off(recent_totals, loop.patience, tolerance) & update.settled
    final_code = jnp.where(2 * failures >= loop.patience, STALLED, CONVERGED)
    advanced = replace(
        loop,
        point=update.point,
        state=update.state,
        values=values,
        recent_totals=recent_totals,
        failures=failures,
        iterations=loop.iterations + 1,
        code=jnp.where(level, final_code, RUNNING),
    )
    if loop.stop == "stationary":
        advanced = _confirmed(problem, step, advanced, loop.point, tolerance)
    diverged = eqx.tree_at(lambda loop: loop.code, loop, jnp.full_like(loop.code, DIVERGED))
    return select(jnp.isfinite(recent_totals[0]), advanced, diverged)


class _Test(NamedTuple):
    is_due: Flag
    code: Int[Array, ""]
    point: Point
    state: PyTree


def _confirmed(problem: Problem, step: Step, loop: Loop, previous: Point, tolerance: Tolerance) -> Loop:
    """The loop, which stays marked as converged only if its point is shown to be stationary."""
    claimed = loop.code == CONVERGED
    due = claimed & (loop.iterations >= loop.next_test)
    value, first_total = stop_gradient((loop.values["total"], loop.first_total))

    def test(carry: _Test) -> _Test:
        remaining = step.remaining(stop_gradient(problem), carry.point, carry.state)
        stuck = _equal(carry.point.unknowns, previous.unknowns)
        stationary = is_stationary(remaining, value, first_total - value, stuck, tolerance)
        cannot_go_on = stuck & (remaining.decrease <= tight_rounding(value))  # what is left does not show in F
        code = jnp.where(stationary, CONVERGED, jnp.where(cannot_go_on, STALLED, RUNNING))
        spent = select(
            stationary,
            jax.tree.map(lambda leaf: 0 * leaf if eqx.is_inexact_array(leaf) else leaf, carry.point),
            carry.point,
        )
        return _Test(jnp.array(False), code.astype(jnp.int32), spent, carry.state)

    # A loop of one pass or none. Under `vmap` a `cond` would run the test in every iteration. So would this, unless
    # the point changes in it, since the compiler moves whatever does not out of a loop.
    start = _Test(due, jnp.array(RUNNING, jnp.int32), *stop_gradient((loop.point, loop.state)))
    code = while_loop(lambda carry: carry.is_due, test, start).code
    wait = jnp.maximum(loop.patience, (_SHARE_BETWEEN_TESTS * loop.iterations).astype(jnp.int32))
    return replace(
        loop,
        next_test=jnp.where(due, loop.iterations + wait, loop.next_test),
        code=jnp.where(claimed, code, loop.code),
    )


def _equal(a: PyTree, b: PyTree) -> Flag:
    a, b = eqx.filter((a, b), eqx.is_array)
    return jnp.array(jax.tree.leaves(jax.tree.map(jnp.array_equal, a, b))).all()


def _has_levelled_off(recent_totals: Float[Array, " recent"], patience: Int[Array, ""], tolerance: Tolerance) -> Flag:
    """Whether max F - min F <= tolerance * patience * |newest F|, over the last `patience` iterations."""
    newest = recent_totals[0]
    ages = jnp.arange(len(recent_totals))
    judged_totals = jnp.where(ages <= patience, recent_totals, newest)
    return jnp.ptp(judged_totals) <= tolerance * patience * jnp.abs(newest)
