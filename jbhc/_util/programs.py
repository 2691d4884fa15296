"""`kept_jit`: compiled functions that a later process need not trace again, and their files."""

import gc
import hashlib
import io
import os
import pickle
import platform
import sys
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property, wraps
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import psutil
import scipy
from jax.experimental import serialize_executable
from jaxtyping import Array, PyTree

from jbhc._util.tracing import with_own_arrays

# Compiled programs on disk, under names that a stale one cannot have.
#
# JAX's own cache knows a program by its traced text, so it saves compiling but not tracing. Here a program is known by
# all that its trace depends on: jbhc's source, the libraries' versions, JAX's settings, the processor, the function,
# and its arguments less their arrays' values. A file that is damaged, or cannot be written, only costs time.

# The packages whose code a name vouches for.
_KNOWN_PACKAGES = ("jbhc", "jax", "jaxlib", "equinox", "numpy", "builtins", "collections", "functools")
_SOURCE = Path(__file__).parents[1]
_COMPRESSION = 1  # the fastest; zlib's checksum is also what finds a damaged file


class Program(NamedTuple):
    """`executable` maps a list of arrays to another. `outline` is the function's result, with `...` for each array."""

    executable: jax.stages.Compiled
    outline: PyTree


class ProgramStore:
    """The programs in one folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def name_of(self, call: Any) -> str | None:
        """A digest of the call and the environment; None if the call holds code that the digest would not cover."""
        described = io.BytesIO()
        pickler = _KnownCodePickler(described)
        pickler.fast = True  # so that equal values give equal bytes, whether or not they are one object
        try:
            pickler.dump((self.environment, jnp.result_type(float), call))
        except (pickle.PicklingError, AttributeError, TypeError, ValueError):
            return None
        return hashlib.sha256(described.getvalue()).hexdigest()

    def load(self, name: str) -> Program | None:
        with suppress(Exception):  # whatever is wrong with the file, the program can be compiled again
            stored_name, serialised, outline = pickle.loads(zlib.decompress(self._path(name).read_bytes()))
            if stored_name == name:
                _load_lapack()
                return Program(serialize_executable.deserialize_and_load(*serialised), outline)
        return None

    def save(self, name: str, program: Program, arrays: list[Array]) -> list[Array] | None:
        """Only if its copy runs on these arrays: one that came from JAX's cache may be serialised without its code.

        The file appears whole or not at all. Returns what the copy gave, if it ran, so that no work is done twice.
        """
        results = None
        with suppress(Exception):  # the disk may refuse it, and so may JAX
            if _source_changed_since_start():
                return None
            serialised = serialize_executable.serialize(program.executable)
            results = jax.block_until_ready(serialize_executable.deserialize_and_load(*serialised)(arrays))
            contents = pickle.dumps((name, serialised, program.outline))
            self._folder.mkdir(parents=True, exist_ok=True)
            # It ends as the finished files do, so that one that is left over is pruned with them.
            with tempfile.NamedTemporaryFile(dir=self._folder, suffix="-cache", delete=False) as file:
                file.write(zlib.compress(contents, _COMPRESSION))
            Path(file.name).replace(self._path(name))
        return results

    def _path(self, name: str) -> Path:
        return self._folder / f"program-{name}-cache"

    @cached_property
    def environment(self) -> str:
        """A digest of all that programs depend on besides their calls."""
        versions = [sys.version, *(package.__version__ for package in (jax, jaxlib, eqx, np, scipy))]
        variables = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_", "EQX_")))
        settings = sorted(jax.config.values.items())
        facts = (_source_digest(), versions, variables, settings, _processor())
        return hashlib.sha256(repr(facts).encode()).hexdigest()


class _KnownCodePickler(pickle.Pickler):
    """A pickle only names a class or a function, which says nothing of its code unless that is a known package's."""

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, type | FunctionType) and str(item.__module__).partition(".")[0] not in _KNOWN_PACKAGES:
            raise pickle.PicklingError(f"{item!r} is not jbhc's own")
        return NotImplemented


def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(_SOURCE.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _source_changed_since_start() -> bool:
    """If so, the code that was imported may not be the code that was digested."""
    changes = (path.stat().st_ctime for path in _SOURCE.rglob("*.py"))
    return max(changes, default=np.inf) > psutil.Process().create_time()


def _processor() -> tuple[Any, ...]:
    """Its instructions, and how many cores the code is split over."""
    instructions = None
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        instructions = next((line for line in lines if line.startswith(("flags", "Features"))), None)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return platform.machine(), instructions, cores


@cache
def _load_lapack() -> None:
    """JAX loads LAPACK when it first lowers a call to it. A stored program is never lowered, and would crash."""
    jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), np.float32))


# `kept_jit`: compiled functions that a later process need not trace again.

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
        results = None
        if program is None:
            program = _compiled(function, (arguments, keywords), _store.environment)
            results = _store.save(name, program, _arrays(leaves))
        _programs[name] = program
        return _filled(program.outline, results or program.executable(_arrays(leaves)))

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
