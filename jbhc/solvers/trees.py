"""Arithmetic and control flow on pytrees."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jbhc._util.arrays import Flag, Scalar

Carry = TypeVar("Carry")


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


def while_loop(condition: Callable[[Carry], Flag], body: Callable[[Carry], Carry], start: Carry) -> Carry:
    """`jax.lax.while_loop` on a carry that holds more than arrays, as a model that holds functions does."""
    arrays, constants = eqx.partition(start, eqx.is_array)

    def condition_on_arrays(arrays: PyTree) -> Flag:
        return condition(eqx.combine(arrays, constants))

    def body_on_arrays(arrays: PyTree) -> PyTree:
        return eqx.filter(body(eqx.combine(arrays, constants)), eqx.is_array)

    arrays = jax.lax.while_loop(condition_on_arrays, body_on_arrays, arrays)
    return eqx.combine(arrays, constants)
