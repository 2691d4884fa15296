"""Every failure to read a file becomes a refusal that names it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jbhc._util.errors import InputError


@contextmanager
def about(path: Path) -> Iterator[None]:
    """Put the path before the text of any `InputError`. Where these are nested, only the innermost does."""
    try:
        yield
    except InputError as error:
        if not hasattr(error, "path"):
            error.args = (f"{path}: {error}",)
            error.path = path  # type: ignore[attr-defined]
        raise


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """As `about`, and any other exception becomes an `InputError` too.

    Other libraries' parsers raise all kinds of exception on a damaged file, so all are caught.
    """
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


@contextmanager
def reading_record(path: Path, kind: str, remedy: str) -> Iterator[None]:
    """As `reading`, for one of jbhc's own JSON files, whose keys may be missing or hold the wrong thing."""
    with reading(path):
        try:
            yield
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError, OverflowError) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else error
            raise InputError(f"It cannot be read as {kind} ({cause}); {remedy}.") from None


def check_format_version(version: float, newest: int) -> None:
    """Refuse one of jbhc's own files that a later jbhc wrote."""
    if version > newest:
        raise InputError(f"It is in format version {version:g}, newer than this jbhc reads; upgrade jbhc.")
