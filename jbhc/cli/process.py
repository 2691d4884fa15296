"""The command's process and exit status. The work is in `commands`, which alone loads JAX."""

import atexit
import gc
import math
import os
import shlex
import sys
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType
from typing import Any

from jbhc._util.errors import InputError, MethodError
from jbhc._util.limits import GIB, memory_bounded, share_one_heap
from jbhc.cli.arguments import parsed
from jbhc.cli.cache import keep_compiled_code, keep_programs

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
