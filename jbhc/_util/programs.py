"""`kept_jit`: compiled functions that a later process need not trace again."""

import gc
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from jbhc._util.program_store import Program, ProgramStore
from jbhc._util.tracing import with_own_arrays

_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")

_MOST_MAPPINGS = 40_000  # Linux allows 65,530 by default, and the rest is room for the next correction

_store: ProgramStore | None = None
_programs: dict[str, Program] = {}  # those that this process has used, by name


def keep_programs_in(folder: Path | None) -> None:
    """From now on, or no longer if None. It is for a process that runs only jbhc's own code, under fixed settings."""
    global _store
    _store = None if folder is None else ProgramStore(folder)
    _programs.clear()


def kept_jit(function: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
    """`eqx.filter_jit`, whose programs outlast the process once `keep_programs_in` has been called.

    The function must be a module's or a class's own, and no closure, since it is known by its name.
    """
    jitted = eqx.filter_jit(function)

    @wraps(function)
    def call(*arguments: _Parameters.args, **keywords: _Parameters.kwargs) -> _Result:
        if jax.config.values["jax_enable_x64"]:
            arguments, keywords = with_own_arrays((arguments, keywords))
        if _store is None or not _runs_on_one_cpu():
            return jitted(*arguments, **keywords)
        leaves, structure = jax.tree.flatten((arguments, keywords))
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return jitted(*arguments, **keywords)
        name = _store.name_of((function.__module__, function.__qualname__, structure, list(map(_described, leaves))))
        if name is None:
            return jitted(*arguments, **keywords)

        program = _programs.get(name) or _store.load(name)
        if program is None:
            program = _compiled(function, (arguments, keywords), _store.environment)
            _store.save(name, program, _arrays(leaves))
        _programs[name] = program
        return _filled(program.outline, program.executable(_arrays(leaves)))

    return call


def make_room_for_programs(most_mappings: int | None = None) -> None:
    """Forget all compiled code if there is much. Each program maps memory, and past Linux's limit the process dies."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > (most_mappings or _MOST_MAPPINGS):
        _programs.clear()
        jax.clear_caches()
        gc.collect()


def _runs_on_one_cpu() -> bool:
    """A program's name describes no other device."""
    return [device.platform for device in jax.devices()] == ["cpu"]


def _described(leaf: Any) -> tuple[Any, ...]:
    """What a trace can see of it."""
    if eqx.is_array(leaf):
        return "array", leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)
    return "constant", leaf


def _compiled(function: Callable[..., Any], inputs: tuple[tuple, dict[str, Any]], environment: str) -> Program:
    input_outline = _outline(inputs)
    result_outlines = []

    def on_arrays(arrays: list[Array]) -> list[Array]:
        arguments, keywords = _filled(input_outline, arrays)
        result = function(*arguments, **keywords)
        result_outlines.append(_outline(result))
        return _arrays(result)

    # JAX's cache goes by this name too. So a new environment compiles afresh, and gets a program that can be saved.
    on_arrays.__name__ = f"{function.__name__}_{environment}"
    executable = jax.jit(on_arrays).lower(_arrays(inputs)).compile()
    return Program(executable, result_outlines[0])


def _arrays(tree: PyTree) -> list[Array]:
    return list(filter(eqx.is_array, jax.tree.leaves(tree)))


def _outline(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: ... if eqx.is_array(leaf) else leaf, tree)


def _filled(outline: PyTree, arrays: list[Array]) -> Any:
    remaining = iter(arrays)
    return jax.tree.map(lambda leaf: next(remaining) if leaf is ... else leaf, outline)
