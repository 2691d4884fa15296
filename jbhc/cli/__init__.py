"""The `jbhc` command: its process and exit status. The work is in `commands`, which alone loads JAX."""

import atexit
import gc
import os
import platform
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from types import ModuleType

import platformdirs

from jbhc._util.errors import InputError
from jbhc.cli.arguments import parsed

_CACHE_BYTES = 2**28


def _keep_compiled_code() -> None:
    """A second run then skips compilation. JAX reads these settings when it is imported."""
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")  # it just compiles
    folder = platformdirs.user_cache_path("jbhc") / platform.node()  # the code is for this machine's processor
    if os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder)) != str(folder):
        return
    # Pruned here, since JAX's own limit stops working once a process is killed in the middle of a write.
    with suppress(OSError):
        size = 0
        for path in sorted(folder.glob("*-cache"), key=lambda path: -path.stat().st_mtime):
            if (size := size + path.stat().st_size) > _CACHE_BYTES:
                path.unlink()


def _commands() -> ModuleType:
    if "jax" in sys.modules:  # the process is another program's
        return import_module("jbhc.cli.commands")
    _keep_compiled_code()
    gc.disable()  # imports make a million objects and free none, so collecting among them is wasted, now or later
    try:
        return import_module("jbhc.cli.commands")
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)


def _report(message: str, error: BaseException, status: int) -> int:
    print(f"jbhc: {message}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
    return status


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parsed(argv)
    try:
        getattr(_commands(), arguments.pop("command"))(**arguments)
    except InputError as error:
        return _report(str(error), error, 2)
    except (OSError, MemoryError, FloatingPointError) as error:
        return _report(f"failed: {str(error) or type(error).__name__}", error, 1)
    except KeyboardInterrupt as error:
        return _report("interrupted", error, 1)
    return 0
