"""The `jbhc` command: its process and exit status. The work is in `commands`, which alone loads JAX."""

import gc
import os
import platform
import sys
from collections.abc import Sequence

import platformdirs

from jbhc.arguments import parsed
from jbhc.errors import InputError

_CACHE_BYTES = 2**28


def _keep_compiled_code() -> None:
    """A second run then skips compilation. JAX reads these when it is imported, and a user's own values win."""
    folder = platformdirs.user_cache_path("jbhc") / platform.node()  # the code is for this machine's processor
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK) and "jax" not in sys.modules:
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_CACHE_BYTES))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parsed(argv)
    _keep_compiled_code()
    try:
        gc.disable()  # imports make a million objects and free none, so collecting among them is wasted
        from jbhc import commands

        gc.enable()
        getattr(commands, arguments.pop("command"))(**arguments)
    except InputError as error:
        print(f"jbhc: {error}", file=sys.stderr)
        return 2
    except (OSError, MemoryError, FloatingPointError) as error:
        print(f"jbhc: failed: {error or type(error).__name__}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("jbhc: interrupted", file=sys.stderr)
        return 1
    return 0
