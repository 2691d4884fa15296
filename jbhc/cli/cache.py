"""The command's compiled code on disk, which lets a second run skip compiling and tracing."""

import os
import platform
import stat
import warnings
from contextlib import suppress
from pathlib import Path

import platformdirs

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
