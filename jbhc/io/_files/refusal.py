"""Every failure to read a file becomes a refusal that names it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jbhc._util.errors import InputError


@contextmanager
def about(path: Path) -> Iterator[None]:
    """Refusals name the file: the innermost one, where these are nested."""
    try:
        yield
    except InputError as error:
        if not hasattr(error, "path"):
            error.args, error.path = (f"{path}: {error}",), path  # type: ignore[attr-defined]
        raise


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Third-party parsers raise all kinds of exception on a damaged file, so all are caught."""
    with about(path):
        try:
            yield
        except InputError:
            raise
        except FileNotFoundError:
            raise InputError("There is no such file; check the path.") from None
        except (IsADirectoryError, PermissionError) as error:
            raise InputError(f"It cannot be opened ({error.strerror}); give a file that you can read.") from None
        except Exception as error:
            cause = str(error).rstrip(".") or type(error).__name__
            raise InputError(f"It cannot be read ({cause}). If it is damaged or cut short, export it again.") from error
