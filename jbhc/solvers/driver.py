"""The one loop: stopping, status, history, progress and callbacks."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PyTree

from jbhc._util.arrays import Flag, Scalar, ScalarLike
from jbhc._util.errors import InputError
from jbhc._util.progress import progress_bar
from jbhc.solvers.checkpoint import Checkpoint
from jbhc.solvers.conjugate_gradient import ConjugateGradient
from jbhc.solvers.optax_step import Optax
from jbhc.solvers.point import Point, Problem, select, starting_point, term_values
from jbhc.solvers.step import Step

STATUSES = ("max_iterations", "converged", "stalled", "diverged", "stopped")
_LONGEST_BURST, _BURST_SECONDS = 16, 1.5
_USUAL_PATIENCE = 16  # all up to this share one compiled loop
_RUNNING, _CONVERGED, _STALLED, _DIVERGED, _STOPPED = range(len(STATUSES))


class Solution(eqx.Module):
    """Where a solve ended, and why.

    Attributes:
        unknowns: The last point at which the objective was finite.
        iterations: How many were made.
        history: "total" and each term's name -> its value at the start and after each iteration.
    """

    unknowns: PyTree
    iterations: Int[Array, ""] | int
    history: dict[str, Any]
    _code: Int[Array, ""] | int

    @property
    def status(self) -> Any:
        """ "converged"; "max_iterations"; "stalled", when steps keep failing; "diverged", when the objective
        is no longer finite; or "stopped", by the callback. A list of them after `vmap`."""
        return np.array(STATUSES)[np.asarray(self._code)].tolist()

    def followed_by(self, later: "Solution") -> "Solution":
        """A later solve of the same objective, with this one's iterations before its own."""
        history = {name: np.r_[values, later.history[name][1:]] for name, values in self.history.items()}
        return Solution(later.unknowns, self.iterations + later.iterations, history, later._code)


class Iteration(NamedTuple):
    """What a callback is given. `values` holds "total" and each term by name."""

    number: int
    unknowns: PyTree
    values: dict[str, float]


Callback = Callable[[Iteration], bool | None]


class _Loop(eqx.Module):
    point: Point
    state: PyTree
    values: dict[str, Scalar]
    recent: Float[Array, " memory"]  # the last totals, newest first
    patience: Int[Array, ""]  # how many steps between them count
    failures: Int[Array, ""]  # in a row
    iterations: Int[Array, ""]
    code: Int[Array, ""]


def _values(problem: Problem, point: Point) -> dict[str, Scalar]:
    values = term_values(problem, point)
    return {"total": jnp.asarray(sum(values.values())), **values}


@eqx.filter_jit
def _begin(problem: Problem, step: Step, start: PyTree, patience: Int[np.ndarray, ""], memory: int) -> _Loop:
    point = starting_point(problem, start)
    values, zero = _values(problem, point), jnp.zeros((), jnp.int32)
    recent = jnp.full(memory + 1, jnp.inf, values["total"].dtype).at[0].set(values["total"])
    code = jnp.where(jnp.isfinite(values["total"]), zero, _DIVERGED)
    loop = _Loop(point, step.init(problem, point), values, recent, jnp.asarray(patience), zero, zero, code)
    return select(jnp.array(True), loop, loop)  # drops weak types, which would make `_burst` compile twice


def _advance(problem: Problem, step: Step, loop: _Loop, tolerance: ScalarLike | np.ndarray) -> _Loop:
    update = step.update(problem, loop.point, loop.state)
    values = _values(problem, update.point)
    recent = jnp.append(values["total"], loop.recent[:-1])
    failures = jnp.where(update.failed, loop.failures + 1, 0)
    patience = loop.patience
    counted = jnp.where(jnp.arange(len(recent)) <= patience, recent, recent[0])
    flat = (jnp.ptp(counted) <= tolerance * patience * jnp.abs(recent[0])) & update.settled
    code = jnp.where(flat, jnp.where(2 * failures >= patience, _STALLED, _CONVERGED), _RUNNING)
    new = _Loop(update.point, update.state, values, recent, patience, failures, loop.iterations + 1, code)
    diverged = eqx.tree_at(lambda loop: loop.code, loop, jnp.maximum(loop.code, _DIVERGED))
    return select(jnp.isfinite(recent[0]), new, diverged)


@eqx.filter_jit
def _burst(
    problem: Problem, step: Step, loop: _Loop, tolerance: ScalarLike | np.ndarray, count: Int[np.ndarray, ""]
) -> tuple[_Loop, dict[str, Float[Array, " burst"]]]:
    """Up to `count` iterations, and the values after each. One call for several saves mapping its scratch anew."""
    arrays, rest = eqx.partition(loop, eqx.is_array)

    def body(carry: tuple[_Loop, PyTree]) -> tuple[_Loop, PyTree]:
        old, records = carry
        new = eqx.filter(_advance(problem, step, eqx.combine(old, rest), tolerance), eqx.is_array)
        return new, jax.tree.map(
            lambda all, one: all.at[old.iterations - loop.iterations].set(one), records, new.values
        )

    def running(carry: tuple[_Loop, PyTree]) -> Flag:
        return (carry[0].code == _RUNNING) & (carry[0].iterations < loop.iterations + count)

    records = jax.tree.map(lambda value: jnp.zeros(_LONGEST_BURST, value.dtype), loop.values)
    arrays, records = jax.lax.while_loop(running, body, (arrays, records))
    return eqx.combine(arrays, rest), records


def _traced(problem: Problem, step: Step, loop: _Loop, tolerance: ScalarLike | np.ndarray, iterations: int) -> Solution:
    """The same iterations as one `scan`, which `jit`, `vmap` and `jvp` can transform."""
    arrays, rest = eqx.partition(loop, eqx.is_array)

    def advance(arrays: _Loop) -> _Loop:
        return eqx.filter(_advance(problem, step, eqx.combine(arrays, rest), tolerance), eqx.is_array)

    def body(arrays: _Loop, _: None) -> tuple[_Loop, dict[str, Scalar]]:
        arrays = jax.lax.cond(arrays.code == _RUNNING, advance, lambda arrays: arrays, arrays)
        return arrays, arrays.values

    arrays, records = jax.lax.scan(body, arrays, length=iterations)
    history = jax.tree.map(jnp.append, loop.values, records)
    return Solution(eqx.combine(arrays, rest).point.unknowns, arrays.iterations, history, arrays.code)


def solve(
    objective: Problem,
    start: PyTree,
    step: Step | optax.GradientTransformation | None = None,
    *,
    max_iterations: int = 500,
    tolerance: float = 1e-5,
    patience: int = 10,
    callback: Callback | None = None,
    progress: bool | str = False,
    checkpoint: str | Path | None = None,
) -> Solution:
    """Minimise an `Objective` from `Unknowns`, or any scalar function from a pytree of arrays.

    It also works under `jit`, `vmap` and `jvp`. There it takes no callback and shows no progress, and the
    history repeats its last values up to `max_iterations`.

    Args:
        step: A step from `jbhc.solvers` or an optax optimiser; conjugate gradients by default.
        tolerance, patience: It has converged when, over the last `patience` iterations, the objective moved
            by less than `tolerance` of its value an iteration.
        callback: Called with an `Iteration` after each one. Returning True stops the solve.
        progress: Show a progress bar; a string is its label.
        checkpoint: A folder in which the state is kept, every ten seconds and at the end. A solve of the same
            problem from the same start carries on from there, up to `max_iterations` in all.
    """
    if max_iterations < 0 or patience < 1:
        raise InputError("max_iterations must not be negative, and patience must be at least 1.")
    step = ConjugateGradient() if step is None else step if isinstance(step, Step) else Optax(step)
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf) if isinstance(leaf, float) else leaf, start)
    loop = _begin(objective, step, start, np.asarray(patience, np.int32), max(patience, _USUAL_PATIENCE))
    limit = np.asarray(tolerance, np.float32)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(loop)):
        if callback or checkpoint:
            raise InputError("A callback or a checkpoint cannot run under jit, vmap or jvp; leave it out.")
        return _traced(objective, step, loop, limit, max_iterations)

    records, code = [{name: float(value) for name, value in loop.values.items()}], int(loop.code)
    if code == _DIVERGED:
        names = [name for name, value in records[0].items() if name != "total" and not np.isfinite(value)]
        raise InputError(f"At the start {', '.join(names) or 'the total'} is not finite; start where it is.")
    if kept := checkpoint and Checkpoint(checkpoint, (objective, step, start, tolerance, patience), records[0]):
        loop, records = kept.restored(loop, records)
        code = int(loop.code)
    label, count = progress if isinstance(progress, str) else "solving", 1
    with progress_bar(label, max_iterations, bool(progress), "iterations", len(records) - 1) as bar:
        while code == _RUNNING and len(records) <= max_iterations:
            began, count = time.perf_counter(), min(count, max_iterations + 1 - len(records))
            loop, values = _burst(objective, step, loop, limit, np.asarray(count, np.int32))
            code, made, values = int(loop.code), int(loop.iterations) + 1 - len(records), jax.device_get(values)
            records += [{name: float(values[name][at]) for name in records[0]} for at in range(made)]
            if not callback:
                count = int(np.clip(count * _BURST_SECONDS / (time.perf_counter() - began), 1, _LONGEST_BURST))
            if code == _DIVERGED:
                break
            bar.set_postfix(objective=records[-1]["total"], refresh=False)
            bar.update(made)
            if kept:
                kept.keep(loop, records)
            if callback and callback(Iteration(len(records) - 1, loop.point.unknowns, records[-1])):
                code = code or _STOPPED
    if kept:
        kept.keep(loop, records, now=True)
    history = {name: np.array([record[name] for record in records]) for name in records[0]}
    return Solution(loop.point.unknowns, len(records) - 1, history, code)
