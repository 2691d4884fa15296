"""What every step computes with: arithmetic on pytrees, the size of rounding, and inner loops."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jbhc._util.arrays import Flag, Scalar

# Arithmetic on pytrees.


def add_scaled(x: PyTree, factor: Scalar | float, direction: PyTree) -> PyTree:
    """x + factor * direction, in the precision of x."""
    return jax.tree.map(lambda leaf, change: (leaf + factor * change).astype(leaf.dtype), x, direction)


def negated(x: PyTree) -> PyTree:
    return jax.tree.map(jnp.negative, x)


def zeros_like(x: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, x)


def dot(a: PyTree, b: PyTree) -> Scalar:
    """The inner product over all leaves."""
    by_leaf = jax.tree.map(lambda u, v: jnp.sum(u * v), a, b)
    return jnp.asarray(sum(jax.tree.leaves(by_leaf)))


def norm(x: PyTree) -> Scalar:
    return jnp.sqrt(dot(x, x))


def select(condition: Flag, new: PyTree, old: PyTree) -> PyTree:
    """`new` if the condition holds and else `old`, in the precision of `old`."""

    def select_leaf(new_leaf: Any, old_leaf: Any) -> Any:
        if not eqx.is_array(old_leaf):
            return old_leaf
        return jnp.where(condition, new_leaf, old_leaf).astype(old_leaf.dtype)

    return jax.tree.map(select_leaf, new, old)


def stop_gradient(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


def depends_on(function: Callable[[PyTree], PyTree], x: PyTree) -> bool:
    """Whether any derivative flows from x to the result. Nothing is computed: the function is only traced."""
    reached = []

    @jax.custom_jvp
    def probe(result: PyTree) -> PyTree:
        return result

    @probe.defjvp
    def note_derivative(results: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        reached.append(True)  # JAX skips this rule for a result that is constant
        return results[0], tangents[0]

    jax.eval_shape(lambda x: jax.jvp(lambda x: probe(function(x)), (x,), (x,)), x)
    return bool(reached)


# How small a change may be nothing but rounding, so that steps do not take it for progress or for failure.

# The rounding error allowed in a large sum, in machine epsilons. It is a chosen value: a smaller one reports a solve
# that has converged as stalled, and a larger one hides a wrong gradient.
_EPSILONS_OF_A_SUM = 1000
# A chosen divisor that leaves about 33 epsilons, for where the whole allowance would excuse too much.
TIGHTENING = 30


def rounding(value: Scalar) -> Scalar:
    """A change of an objective that may be nothing but rounding."""
    return _EPSILONS_OF_A_SUM * jnp.finfo(value.dtype).eps * jnp.abs(value)


def tight_rounding(value: Scalar) -> Scalar:
    """A smaller allowance than `rounding`."""
    return rounding(value) / TIGHTENING


def resolution(value: Scalar) -> Scalar:
    """One machine epsilon of the value: a smaller change cannot show in it."""
    return rounding(value) / _EPSILONS_OF_A_SUM


# The loops inside a step, such as a line search, in a form that `jax.grad` can pass through when it must.

Carry = TypeVar("Carry")

_reversible = ContextVar("reversible", default=False)


@contextmanager
def reversible_loops() -> Iterator[None]:
    """Loops that are traced in here have a reverse-mode derivative, which `jax.lax.while_loop` has not."""
    token = _reversible.set(True)
    try:
        yield
    finally:
        _reversible.reset(token)


def while_loop(
    condition: Callable[[Carry], Flag], body: Callable[[Carry], Carry], start: Carry, most: int | None = None
) -> Carry:
    """`jax.lax.while_loop` on a carry that holds more than arrays, as a model that holds functions does.

    `most` is a bound on the passes that the condition allows. Within `reversible_loops`, a loop that has one becomes
    a scan of that length, which skips its body once the condition fails.
    """
    arrays, constants = eqx.partition(start, eqx.is_array)

    def condition_on_arrays(arrays: PyTree) -> Flag:
        return condition(eqx.combine(arrays, constants))

    def body_on_arrays(arrays: PyTree) -> PyTree:
        return eqx.filter(body(eqx.combine(arrays, constants)), eqx.is_array)

    @jax.checkpoint  # so that only the carry is stored for each pass
    def pass_or_skip(arrays: PyTree, _: None) -> tuple[PyTree, None]:
        return jax.lax.cond(condition_on_arrays(arrays), body_on_arrays, lambda arrays: arrays, arrays), None

    if most is not None and _reversible.get():
        arrays, _ = jax.lax.scan(pass_or_skip, arrays, length=most)
    else:
        arrays = jax.lax.while_loop(condition_on_arrays, body_on_arrays, arrays)
    return eqx.combine(arrays, constants)
