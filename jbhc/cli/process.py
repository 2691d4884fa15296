"""The command's process: its exit status and its compiled code on disk. Only `commands` loads JAX."""

import atexit
import gc
import math
import os
import platform
import shlex
import stat
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import platformdirs

from jbhc._util.errors import InputError, MethodError
from jbhc._util.limits import GIB, memory_bounded, share_one_heap
from jbhc.cli.arguments import parsed

_DONE = 0
_FAILED = 1
_REFUSED = 2  # as for argparse's own errors
_RECORDED = ("correct", "apply", "batch", "demo")  # the commands whose results say how they were called


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or else the process's own, and return its exit status."""
    is_own_process = "jax" not in sys.modules  # another program's settings are left alone
    if is_own_process:
        share_one_heap()
        _use_one_blas_thread()
        keep_compiled_code()  # before the arguments are read, which may import a user's method, and so JAX
    try:
        words = list(sys.argv[1:] if argv is None else argv)
        arguments = parsed(words)
        command = getattr(_commands(is_own_process), arguments.pop("command"))
        if is_own_process and not _names_own_method(arguments):
            keep_programs()
        if command.__name__ in _RECORDED:
            arguments["command"] = shlex.join(["jbhc", *words])
        memory_limit = arguments.get("max_memory") or math.inf
        with memory_bounded(memory_limit * GIB if memory_limit > 0 else math.inf):  # any other is refused by name
            command(**arguments)
    except InputError as error:
        _print_error(str(error), error)
        return _REFUSED
    except (OSError, MemoryError, FloatingPointError, MethodError) as error:
        _print_error(f"failed: {str(error) or type(error).__name__}", error)
        return _FAILED
    except KeyboardInterrupt as error:
        _print_error("interrupted", error)
        return _FAILED
    return _DONE


def _print_error(message: str, error: BaseException) -> None:
    print(f"jbhc: {message}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)


def _commands(is_own_process: bool) -> ModuleType:
    if not is_own_process:
        return import_module("jbhc.cli.commands")
    gc.disable()  # imports make a million objects and free none, so collecting among them is wasted, now or later
    try:
        return import_module("jbhc.cli.commands")
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)


def _use_one_blas_thread() -> None:
    """NumPy's matrices here are small, and after each product OpenBLAS's threads spin on the cores that JAX needs."""
    if "OMP_NUM_THREADS" not in os.environ:  # which OpenBLAS also obeys
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def _names_own_method(arguments: dict[str, Any]) -> bool:
    methods = [arguments["method"]] if "method" in arguments else arguments.get("methods", [])
    return any(method.is_own for method in methods)


# The command's compiled code on disk, which lets a second run skip compiling and tracing.

_MOST_BYTES = 2**28  # for all hosts together; chosen to hold the code of many scans, and not be noticed on a disk


def _root() -> Path:
    return platformdirs.user_cache_path("jbhc")


def _private_folder(name: str) -> Path | None:
    """None if others could write there, since what is loaded from it is run."""
    folder = _root() / name
    try:
        for level in (_root(), folder):
            level.mkdir(mode=0o700, parents=True, exist_ok=True)
            if hasattr(os, "getuid"):  # on Windows the user's cache folder is private already
                status = level.stat()
                if status.st_uid != os.getuid():
                    return None
                if status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
                    level.chmod(0o700)
    except OSError:
        return None
    return folder


def keep_compiled_code() -> None:
    """In JAX's own cache. It reads these settings when it is imported."""
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")  # it just compiles
    if folder := _private_folder(platform.node()):  # the code is for this machine's processor
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    with suppress(OSError):
        _prune()


def keep_programs() -> None:
    """Unless JAX's cache is off. They lie apart from it, since JAX takes every file there for its own."""
    import jax

    from jbhc._util.programs import keep_programs_in

    settings = jax.config.values
    if settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]:
        keep_programs_in(_private_folder("programs"))


def _prune() -> None:
    """Keep the newest files. JAX's own limit stops working once a process is killed in the middle of a write."""
    files = [(path.stat(), path) for path in _root().glob("*/*-cache")]
    total_bytes = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        total_bytes += status.st_size
        if total_bytes > _MOST_BYTES:
            path.unlink()
