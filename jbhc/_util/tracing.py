"""Telling traced values from concrete ones, and working in float64 inside a float32 program."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jbhc._util.errors import InputError

_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is a value of `jit`, `grad` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def numpy_for(*trees: PyTree) -> Any:
    """`jax.numpy` if anything is traced. Else NumPy, which works in float64 and compiles nothing."""
    return jnp if is_traced(*trees) else np


def check_not_traced(name: str, remedy: str, *trees: PyTree) -> None:
    """Refuse work that is done on the host, under `jit` or with traced arguments."""
    if is_traced(trees, jax.lax.stop_gradient(jnp.zeros(()))):
        raise InputError(f"{name} works on NumPy arrays, so it cannot run under jit, grad or vmap. {remedy}")


def with_own_arrays(tree: PyTree) -> PyTree:
    """With copies of its NumPy arrays, for work in float64.

    While a compiled program holds a NumPy array, JAX remembers the precision in which it saw that array, and a program
    in the other precision fails.
    """
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)


def in_float64(function: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
    """Run with x64 enabled. If a closure's array was seen in float32, JAX's caches are cleared to try again."""

    @wraps(function)
    def call(*arguments: _Parameters.args, **keywords: _Parameters.kwargs) -> _Result:
        arguments = with_own_arrays(arguments)
        with jax.enable_x64(True):
            try:
                return function(*arguments, **keywords)
            except (jax.errors.JaxRuntimeError, ValueError, TypeError) as error:
                if not any(single in str(error) for single in ("f32", "float32", "i32", "s32", "incompatible size")):
                    raise
            jax.clear_caches()
            return function(*arguments, **keywords)

    return call
