"""The loops inside a step, such as a line search, in a form that `jax.grad` can pass through when it must."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from jbhc._util.arrays import Flag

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
