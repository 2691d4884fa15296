"""What the checks of derivatives share: their result, and finite differences."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jbhc._util.arrays import NumpyVector
from jbhc._util.errors import InputError

# What a check returns.


class _Compared(NamedTuple):
    what: str
    leaf: str
    error: float
    limit: float


class Finding(_Compared):
    """One comparison.

    Attributes:
        what: The quantity compared, such as "gradient".
        leaf: The leaf of x, the term or the operator that it belongs to.
        error: The relative error.
        limit: The relative error allowed, which includes the reference's own.
        term: The name of the term, if one of an `Objective` was checked.
    """

    term = ""

    def of_term(self, term: str) -> "Finding":
        finding = Finding(*self)
        finding.term = term
        return finding

    @property
    def subject(self) -> str:
        return f"{self.term}, by {self.leaf}" if self.term else self.leaf

    @property
    def ok(self) -> bool:
        """Whether the error is within the limit."""
        return bool(self.error <= self.limit)


@dataclass(frozen=True, repr=False)
class Check:
    """The result of `check_derivatives`, `check_transpose` or `check_prox`. It is true if `ok`, and prints as a table.

    Attributes:
        findings: The comparisons. Each says `what` was compared for which `leaf` of which `term`, and has a
            relative `error`, its `limit` and `ok`.
        notes: Sentences on what could not be checked as it was asked.
    """

    findings: tuple[Finding, ...]
    notes: tuple[str, ...] = ()

    @property
    def failures(self) -> tuple[Finding, ...]:
        """The findings whose error is beyond their limit."""
        return tuple(finding for finding in self.findings if not finding.ok)

    @property
    def ok(self) -> bool:
        """Whether nothing failed."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        leaf_width = max((len(finding.subject) for finding in self.findings), default=0)
        rows = [_row(finding, leaf_width) for finding in self.findings]
        summary = "All checks pass." if self.ok else f"{len(self.failures)} of {len(rows)} checks fail."
        if terms := dict.fromkeys(finding.term for finding in self.failures if finding.term):
            summary += f" The fault is in {' and '.join(terms)}."
        return "\n".join([summary, *rows, *self.notes])


def _row(finding: Finding, leaf_width: int) -> str:
    mark = "ok" if finding.ok else "WRONG"
    numbers = f"error {finding.error:.1e}, limit {finding.limit:.1e}"
    return f"  {mark:6}{finding.what:22}{finding.subject:{leaf_width}}  {numbers}"


# Finite differences that choose their own step, on a function of a flattened pytree.

# Of one step to the next. It is not a power of two, so that rounding cannot make two steps agree.
_STEP_RATIO = 3.7
# Relative to the size of a leaf. They are chosen to run from 0.1, where truncation rules, to 4e-9, where rounding does.
_STEPS = 0.1 / _STEP_RATIO ** np.arange(14)
# How many times its uncertainty a jump in slope must be to count as a kink. Fewer would take rounding for kinks.
_KINK_MARGIN = 10

# A row for each of `_STEPS`, and a column for each element of a function's result.
ByStep = Float[np.ndarray, "step n"]


class Flattened:
    """A function of a pytree, seen as a function of one float64 vector. Use it with x64 enabled.

    Attributes:
        x: The pytree's floating-point leaves, end to end. Its other leaves are held fixed.
        leaves: Where in that vector each leaf that is not empty lies, by a name such as "x.model.spectrum".
    """

    def __init__(self, f: Callable[[PyTree], Any], x: PyTree) -> None:
        free, self._fixed = eqx.partition(x, _is_floating)
        paths_and_leaves, self._structure = jax.tree.flatten_with_path(free)
        names = ["x" + jax.tree_util.keystr(path) for path, _ in paths_and_leaves]
        leaves = [leaf for _, leaf in paths_and_leaves]
        sizes = [np.size(leaf) for leaf in leaves]
        if not sum(sizes):
            raise InputError("x has no floating-point values to differentiate with respect to.")

        self._f = f
        self._shapes = [np.shape(leaf) for leaf in leaves]
        self._spans = [slice(start, stop) for start, stop in pairwise(np.cumsum([0, *sizes]))]
        self.x = np.concatenate([np.ravel(leaf).astype(float) for leaf in leaves])
        self.leaves = {name: span for name, span in zip(names, self._spans, strict=True) if span.stop > span.start}

    def compiled(self, derive: Callable[..., Any]) -> Callable[..., Any]:
        """The jitted function of vectors `derive(f of a vector, *vectors)`, with its results on the host."""

        @eqx.filter_jit
        def on_device(f: Callable[[PyTree], Any], fixed: PyTree, *vectors: Any) -> Any:
            def f_of_vector(vector: jax.Array) -> Any:
                return f(eqx.combine(self._unflattened(vector), fixed))

            return derive(f_of_vector, *vectors)

        def on_host(*vectors: Any) -> Any:
            return jax.device_get(on_device(self._f, self._fixed, *vectors))

        return on_host

    def random_direction(self, rng: np.random.Generator, only: slice | None = None) -> NumpyVector:
        """A direction in which each leaf, or only one, moves by about its own size. A leaf of zeros has size 1."""
        spans = self.leaves.values() if only is None else [only]
        direction = np.zeros_like(self.x)
        for span in spans:
            root_mean_square = np.sqrt(np.mean(self.x[span] ** 2))
            direction[span] = rng.normal(size=span.stop - span.start) * (root_mean_square or 1)
        return direction

    def _unflattened(self, vector: jax.Array) -> PyTree:
        leaves = [vector[span].reshape(shape) for span, shape in zip(self._spans, self._shapes, strict=True)]
        return jax.tree.unflatten(self._structure, leaves)


def _is_floating(leaf: Any) -> bool:
    return isinstance(leaf, float) or (eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating))


class Derivative(NamedTuple):
    """A derivative by finite differences."""

    value: Any
    uncertainty: float  # the norm of its likely error
    kink: bool  # the slopes on its two sides disagree


def differentiate(evaluate: Callable[[NumpyVector], Any], x: NumpyVector, direction: NumpyVector) -> list[Derivative]:
    """The derivative along `direction` of each array in the tuple that `evaluate` returns."""
    results_ahead = [evaluate(x + step * direction) for step in _STEPS]
    results_behind = [evaluate(x - step * direction) for step in _STEPS]
    results_here = evaluate(x)
    # A function that insists on float32 rounds all its results so, and the first one's type shows it.
    epsilon = float(np.finfo(results_here[0].dtype).eps)

    derivatives = []
    for index, result in enumerate(results_here):
        ahead = np.array([np.ravel(results[index]) for results in results_ahead], float)
        behind = np.array([np.ravel(results[index]) for results in results_behind], float)
        here = np.ravel(result).astype(float)
        derivatives.append(_at_best_step(ahead, here, behind, epsilon))
    return derivatives


def _at_best_step(ahead: ByStep, here: NumpyVector, behind: ByStep, epsilon: float) -> Derivative:
    """The Richardson-extrapolated central difference, at the step where three in a row agree best.

        D_k = (f(x + h_k) - f(x - h_k)) / (2 h_k),    R_k = (r^2 D_(k+1) - D_k) / (r^2 - 1),    r = h_k / h_(k+1)

    Candidate k is R_(k+1). Its uncertainty is the greater of its distances from R_k and R_(k+2), plus what rounding
    f to a relative `epsilon` could do at its shorter step, h_(k+2).
    """
    central = (ahead - behind) / (2 * _STEPS[:, None])
    extrapolated = (_STEP_RATIO**2 * central[1:] - central[:-1]) / (_STEP_RATIO**2 - 1)

    distances = np.linalg.norm(np.diff(extrapolated, axis=0), axis=1)
    disagreement = np.nan_to_num(np.maximum(distances[:-1], distances[1:]), nan=np.inf, posinf=np.inf)
    rounding = 2 * epsilon * np.linalg.norm(here) / _STEPS[2:-1]
    uncertainties = disagreement + rounding
    # A step too small to change the value says nothing. h_(k+3) is the shortest that candidate k is judged by.
    value_changed = central[3:].any(axis=1)
    if value_changed.any():
        uncertainties[~value_changed] = np.inf
    best = int(uncertainties.argmin())
    uncertainty = uncertainties[best]

    # The two one-sided quotients close in on each other as the step shrinks, unless there is a kink.
    jumps = np.linalg.norm(ahead + behind - 2 * here, axis=1) / _STEPS
    jump_at_longer_step = jumps[best + 1]
    jump_at_shorter_step = jumps[best + 2]
    kink = jump_at_shorter_step > max(jump_at_longer_step / 2, _KINK_MARGIN * uncertainty)

    return Derivative(
        value=extrapolated[best + 1],
        uncertainty=float(uncertainty) if np.isfinite(uncertainty) else 0.0,
        kink=bool(kink),
    )
