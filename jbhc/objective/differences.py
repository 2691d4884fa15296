"""Finite differences that choose their own step, on a function of a flattened pytree."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jbhc._util.arrays import HostVector
from jbhc._util.errors import InputError

_RATIO = 3.7  # not a power of two, so that rounding cannot make two steps agree
_STEPS = 0.1 / _RATIO ** np.arange(14)


def _is_real(leaf: Any) -> bool:
    return isinstance(leaf, float) or (eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating))


class Flattened:
    """A function of a pytree, seen as a function of one float64 vector. Use it with x64 enabled."""

    def __init__(self, f: Callable[[PyTree], Any], x: PyTree) -> None:
        free, self._fixed = eqx.partition(x, _is_real)
        named, self._structure = jax.tree.flatten_with_path(free)
        self._f, self._shapes = f, [np.shape(leaf) for _, leaf in named]
        ends = np.cumsum([0, *(np.size(leaf) for _, leaf in named)])
        if not ends[-1]:
            raise InputError("x has no floating-point values to differentiate with respect to.")
        self._spans = [slice(*span) for span in pairwise(ends)]
        self.x = np.concatenate([np.ravel(leaf).astype(float) for _, leaf in named])
        self.leaves = {
            "x" + jax.tree_util.keystr(path): span
            for (path, _), span in zip(named, self._spans, strict=True)
            if span.stop > span.start
        }

    def compiled(self, derive: Callable[..., Any]) -> Callable[..., Any]:
        """`derive(function of the vector, *vectors)`, jitted, with its results on the host."""

        @eqx.filter_jit
        def run(f: Callable[[PyTree], Any], fixed: PyTree, *vectors: Any) -> Any:
            def of_vector(vector: jax.Array) -> Any:
                parts = [vector[span].reshape(shape) for span, shape in zip(self._spans, self._shapes, strict=True)]
                return f(eqx.combine(jax.tree.unflatten(self._structure, parts), fixed))

            return derive(of_vector, *vectors)

        return lambda *vectors: jax.device_get(run(self._f, self._fixed, *vectors))

    def random(self, rng: np.random.Generator, only: slice | None = None) -> HostVector:
        """A direction in which each leaf, or only one, moves by about its own size."""
        vector = np.zeros_like(self.x)
        for span in [only] if only else self.leaves.values():
            vector[span] = rng.normal(size=span.stop - span.start) * (np.sqrt(np.mean(self.x[span] ** 2)) or 1)
        return vector


class Derivative(NamedTuple):
    """A difference quotient, the norm of its likely error, and whether its two sides disagree."""

    value: Any
    uncertainty: float
    kink: bool


def _best(
    ahead: Float[np.ndarray, "step n"], here: HostVector, behind: Float[np.ndarray, "step n"], eps: float
) -> Derivative:
    """The Richardson-extrapolated central difference at the step where three in a row agree best."""
    central = (ahead - behind) / (2 * _STEPS[:, None])
    refined = (_RATIO**2 * central[1:] - central[:-1]) / (_RATIO**2 - 1)
    change = np.linalg.norm(np.diff(refined, axis=0), axis=1)
    rounding = 2 * eps * np.linalg.norm(here) / _STEPS[2:-1]
    doubt = np.nan_to_num(np.maximum(change[:-1], change[1:]), nan=np.inf, posinf=np.inf) + rounding
    moved = central[3:].any(axis=1)
    if moved.any():  # a step too small to change the value says nothing
        doubt[~moved] = np.inf
    best = int(doubt.argmin())
    # The two one-sided quotients close in on each other as the step shrinks, unless there is a kink.
    gap = np.linalg.norm(ahead + behind - 2 * here, axis=1) / _STEPS
    kink = gap[best + 2] > max(gap[best + 1] / 2, 10 * doubt[best])
    return Derivative(refined[best + 1], float(doubt[best]) if np.isfinite(doubt[best]) else 0.0, bool(kink))


def differentiate(evaluate: Callable[[HostVector], Any], x: HostVector, direction: HostVector) -> list[Derivative]:
    """The derivative along `direction` of each array in the tuple that `evaluate` returns."""
    ahead, behind = ([evaluate(x + side * step * direction) for step in _STEPS] for side in (1, -1))

    centre = evaluate(x)
    eps = float(np.finfo(centre[0].dtype).eps)  # a function that insists on float32 rounds all its results so

    def column(results: list[Any], index: int) -> Float[np.ndarray, "step n"]:
        return np.array([np.ravel(result[index]) for result in results], float)

    return [
        _best(column(ahead, index), np.ravel(here).astype(float), column(behind, index), eps)
        for index, here in enumerate(centre)
    ]
