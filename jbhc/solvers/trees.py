"""Arithmetic on pytrees."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jbhc._util.arrays import Flag, Scalar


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
