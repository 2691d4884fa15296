"""`solve`, which runs the compiled loop and attends to the history, progress, callbacks and checkpoints."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jbhc._util.arrays import Flag
from jbhc._util.errors import InputError
from jbhc._util.progress import progress_bar
from jbhc._util.tracing import is_traced
from jbhc.solvers.block import Block, Part, Problem, leaves_in_part, starting_point
from jbhc.solvers.checkpoint import Checkpoint, Records, describe, find_file
from jbhc.solvers.derivatives.implicit import (
    INNER_ITERATIONS,
    NOT_A_MINIMUM,
    STATIONARITY_TOLERANCE,
    has_implicit_derivative,
    warn_unless,
    with_implicit_derivative,
    with_warning_on_derivative,
)
from jbhc.solvers.loop import (
    DIVERGED,
    LONGEST_BURST,
    RUNNING,
    STOPPED,
    Loop,
    Solution,
    Stop,
    begin,
    run_burst,
    run_traced,
)
from jbhc.solvers.numerics import stop_gradient
from jbhc.solvers.smooth.conjugate_gradient import ConjugateGradient
from jbhc.solvers.smooth.optax_step import Optax
from jbhc.solvers.stationarity import is_stationary, newton_estimate
from jbhc.solvers.step import Step, preconditioner_of

if TYPE_CHECKING:
    import optax

# How long a burst of iterations should take. It is a chosen value: longer bursts waste less time between them, but
# progress, checkpoints and interrupts wait for the end of one.
_BURST_SECONDS = 1.5
# Every patience up to this shares one compiled loop. It is chosen to lie above the default.
_USUAL_PATIENCE = 16


class Iteration(NamedTuple):
    """What a callback is given.

    Attributes:
        number: How many iterations have been made, so 1 after the first.
        unknowns: Their present values, in the structure of the start.
        values: "total" and each term's value, by name.
    """

    number: int
    unknowns: PyTree
    values: dict[str, float]


Callback = Callable[[Iteration], bool | None]


def solve(
    objective: Problem,
    start: PyTree,
    step: "Step | optax.GradientTransformation | None" = None,
    *,
    max_iterations: int = 500,
    tolerance: float = 1e-5,
    patience: int = 10,
    stop: Stop = "stationary",
    callback: Callback | None = None,
    progress: bool | str = False,
    checkpoint: str | Path | None = None,
) -> Solution:
    """Minimise an `Objective` from `Unknowns`, or any scalar function from a pytree of arrays.

    It also works under `jit` and `vmap`. There it takes no callback or checkpoint and shows no progress, and the
    history repeats its last values up to `max_iterations`.

    `jax.grad` and `jax.jvp` give the derivative of the minimiser, by the implicit function theorem, wherever the solve
    began. That holds for smooth terms, `ProximalGradient` and `BoundedQuasiNewton`; barriers count at the weight at
    which the solve left them. A `RuntimeWarning` says if the derivative cannot be trusted, as with any other step on
    non-smooth terms. `unroll` differentiates the iterations instead.

    Args:
        objective: An `Objective`, or a function from the unknowns to one number.
        start: `Unknowns` for an `Objective`, or the function's argument.
        step: A step from `jbhc.solvers` or an optax optimiser; conjugate gradients by default.
        max_iterations: The most iterations to make.
        tolerance: The objective has levelled off when, over the last `patience` iterations, it moved by less than
            this share of its value per iteration. The point is stationary when the step that remains to the minimum
            is at most sqrt(tolerance) of the unknowns' size, and would lower the objective by at most `tolerance` of
            what it has fallen so far.
        patience: Over how many iterations the objective must have levelled off.
        stop: With "stationary" the solve has converged when both hold. With "plateau" the first is enough: an early
            stop, which a slow step or a large constant in the objective can bring about far from the minimum.
        callback: Called with an `Iteration` after each one. Returning True stops the solve.
        progress: Show a progress bar; a string is its label.
        checkpoint: A folder in which the state is kept, every ten seconds and at the end. A solve of the same
            problem from the same start resumes from there, up to `max_iterations` in all.

    Returns:
        The unknowns, the history and a status. A solve that does not converge says so there, and does not raise.

    Raises:
        InputError: If `max_iterations` is negative or `patience` is below 1; if `stop` is unknown; if the step does
            not suit the terms or the unknowns; if the objective is not finite at the start; or if a callback or a
            checkpoint is given under `jit`, `vmap` or `jvp`.

    Example:
        >>> import jax.numpy as jnp
        >>> from jbhc import solve
        >>> solution = solve(lambda x: 1 + jnp.sum((x - jnp.array([1.0, 2.0])) ** 2), jnp.zeros(2))
        >>> solution.status, [round(float(value), 3) for value in solution.unknowns]
        ('converged', [1.0, 2.0])
    """
    settings = _Settings(max_iterations, tolerance, patience, stop, callback, progress, checkpoint)
    return _solved(objective, as_start(start), as_step(step), settings, INNER_ITERATIONS)


def solve_differentiably(
    objective: Problem,
    start: PyTree,
    step: Any = None,
    *,
    part: Part = None,
    inner_iterations: int = 200,
    **options: Any,
) -> Solution:
    """`solve` for smooth terms, which checks at once that its minimum can be differentiated.

    The derivative is the same as that of `solve`. This refuses a non-smooth term, warns of a point that is no minimum
    before any derivative is taken, and lets the linear system have more iterations.

    Args:
        objective: As for `solve`, with smooth terms.
        start: As for `solve`.
        step: As for `solve`.
        part: It must name some of the unknowns, and has no other effect: all of them carry their derivative. To freeze
            unknowns, leave them out of the step's part.
        inner_iterations: The most conjugate-gradient iterations for the system in the Hessian.
        **options: Passed on to `solve`.

    Returns:
        The solution of `solve`. Its unknowns carry the derivative, and its history carries none.

    Raises:
        InputError: Where `solve` does; if there is no such part; or if the step moves what a non-smooth term acts on.

    Warns:
        RuntimeWarning: If the solve or that system has not converged, also under `jit`.

    Example:
        >>> import jax
        >>> from jbhc.solvers import solve_differentiably
        >>> def minimum(weight):  # it lies at 1 / (1 + weight)
        ...     return solve_differentiably(lambda x: (x - 1) ** 2 + weight * x**2, 0.0).unknowns
        >>> round(float(jax.grad(minimum)(1.0)), 3)
        -0.25
    """
    step = as_step(step)
    start = as_start(start)
    leaves_in_part(start, part)  # refuses a wrong name before the work is done
    Block(objective, starting_point(objective, start), step.moves())  # and a term that is not smooth
    settings = _Settings(**(solve.__kwdefaults__ or {}) | options)
    solution = _solved(objective, start, step, settings, inner_iterations)
    derivative_has_checked = is_traced(solution.unknowns) and not is_traced(stop_gradient(solution.unknowns))
    if not derivative_has_checked:
        warn_unless(_is_minimum(*stop_gradient((objective, step, solution))), NOT_A_MINIMUM)
    return solution


@eqx.filter_jit
def _is_minimum(objective: Problem, step: Step, solution: Solution) -> Flag:
    point = replace(starting_point(objective, solution.unknowns), barrier_scale=jnp.asarray(solution.barrier_scale))
    block = Block(objective, point, step.moves())
    remaining, totals = stop_gradient(newton_estimate(block, preconditioner_of(step))), solution.history["total"]
    return is_stationary(remaining, totals[-1], totals[0] - totals[-1], jnp.array(True), STATIONARITY_TOLERANCE)


@dataclass(frozen=True)
class _Settings:
    """The keywords of `solve`."""

    max_iterations: int
    tolerance: float
    patience: int
    stop: Stop
    callback: Callback | None
    progress: bool | str
    checkpoint: str | Path | None

    def __post_init__(self) -> None:
        if self.max_iterations < 0 or self.patience < 1:
            raise InputError("max_iterations must not be negative, and patience must be at least 1.")
        if self.stop not in get_args(Stop):
            raise InputError(f'stop is "stationary" or "plateau", not {self.stop!r}.')

    def begin(self, objective: Problem, start: PyTree, step: Step) -> Loop:
        patience = np.asarray(self.patience, np.int32)
        return begin(objective, step, start, patience, max(self.patience, _USUAL_PATIENCE), self.stop)

    def run_traced(self, objective: Problem, start: PyTree, step: Step) -> Solution:
        if self.callback or self.checkpoint:
            raise InputError("A callback or a checkpoint cannot run under jit, vmap or jvp; leave it out.")
        loop = self.begin(objective, start, step)
        return run_traced(objective, step, loop, np.asarray(self.tolerance, np.float32), self.max_iterations)


def _solved(objective: Problem, start: PyTree, step: Step, settings: _Settings, inner_iterations: int) -> Solution:
    arguments = objective, start, step
    begun = [settings.begin(*stop_gradient(arguments))]  # handed over by `pop`, or its images would be held to the end
    if not is_traced(arguments, begun):
        return _run_on_host(objective, start, step, begun.pop(), settings)
    if not has_implicit_derivative(*arguments):
        return with_warning_on_derivative(settings.run_traced(*arguments))

    if is_traced(begun):
        # What is being differentiated may hide in a closure. Conversion makes it a leaf, where it can be stopped.
        solution = stop_gradient(eqx.filter_closure_convert(lambda: settings.run_traced(*arguments)))()
    else:
        solution = _run_on_host(
            stop_gradient(objective), stop_gradient(start), stop_gradient(step), begun.pop(), settings
        )
    return with_implicit_derivative(*arguments, solution, inner_iterations)


def _run_on_host(objective: Problem, start: PyTree, step: Step, loop: Loop, settings: _Settings) -> Solution:
    max_iterations, callback, progress = settings.max_iterations, settings.callback, settings.progress
    tolerance_array = np.asarray(settings.tolerance, np.float32)
    records = [_first_record(loop)]
    store = None
    if settings.checkpoint:
        signature = describe((objective, step, start, settings.tolerance, settings.patience, settings.stop), records[0])
        store = Checkpoint(find_file(Path(settings.checkpoint), signature), signature)
        loop, records = store.restored(loop, records)

    code = int(loop.code)
    iterations = len(records) - 1
    burst_length = 1
    label = progress if isinstance(progress, str) else "solving"
    with progress_bar(label, max_iterations, bool(progress), "iterations", iterations) as bar:
        while code == RUNNING and iterations < max_iterations:
            began = time.perf_counter()
            burst_length = min(burst_length, max_iterations - iterations)
            loop, values = run_burst(objective, step, loop, tolerance_array, np.asarray(burst_length, np.int32))
            code = int(loop.code)
            new_iterations = int(loop.iterations) - iterations
            iterations += new_iterations
            records += _as_records(values, new_iterations)
            if code == DIVERGED:
                break
            if not callback:  # a callback must see every iteration, so its bursts stay at one
                burst_length = _next_burst_length(burst_length, seconds=time.perf_counter() - began)

            bar.set_postfix(objective=records[-1]["total"], refresh=False)
            bar.update(new_iterations)
            if store:
                store.keep(loop, records)
            stop_requested = callback and callback(Iteration(iterations, loop.point.unknowns, records[-1]))
            if stop_requested and code == RUNNING:
                code = STOPPED
    if store:
        store.keep(loop, records, now=True)
    history = {name: np.array([record[name] for record in records]) for name in records[0]}
    return Solution(loop.point.unknowns, iterations, history, code, loop.point.barrier_scale)


def as_start(start: PyTree) -> PyTree:
    """Python floats are unknowns too, as they are for `jax.grad`."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if isinstance(leaf, float) else leaf, start)


def as_step(step: "Step | optax.GradientTransformation | None") -> Step:
    if step is None:
        return ConjugateGradient()
    if isinstance(step, Step):
        return step
    return Optax(step)


def _first_record(loop: Loop) -> dict[str, float]:
    """The values at the start, which must be finite."""
    record = {name: float(value) for name, value in loop.values.items()}
    if int(loop.code) == DIVERGED:
        names = [name for name, value in record.items() if name != "total" and not np.isfinite(value)]
        raise InputError(f"At the start {', '.join(names) or 'the total'} is not finite; start where it is.")
    return record


def _as_records(values: dict[str, Float[Array, " burst"]], iterations: int) -> Records:
    """One record for each of the iterations that a burst made."""
    on_host = jax.device_get(values)
    return [{name: float(series[index]) for name, series in on_host.items()} for index in range(iterations)]


def _next_burst_length(length: int, seconds: float) -> int:
    """As many iterations as fit in `_BURST_SECONDS`, given that `length` of them took `seconds`."""
    return int(np.clip(length * _BURST_SECONDS / seconds, 1, LONGEST_BURST))
