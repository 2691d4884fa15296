"""Where output may go, and writing it whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jbhc._util.errors import InputError
from jbhc.io._files.authorship import COMPARISON, MANIFEST, RECORD, Authorship, outputs_in, stamps_of, write_manifest

BENCH_FILES = ("table.md", "table.tex", "scores.csv", "sheet.png", "sheet.pdf")
# In an output folder: the folder of a job's unfinished work, and how the name of any other scratch folder starts.
UNFINISHED = "jbhc.partial"
_SCRATCH = ".jbhc-"
# These move last and in this order, as each vouches for those before it.
_RECORDS = (RECORD, COMPARISON, MANIFEST)


def nearest_existing(folder: Path) -> Path:
    """The path itself if it exists, and else its nearest parent that does."""
    return next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))


def check_folder(folder: Path, overwrite: bool, inputs: Iterable[Path] = (), names: Collection[str] = ()) -> None:
    """Refuse a folder that cannot or should not be written.

    Args:
        folder: Where the output is to go. It need not exist.
        overwrite: Whether it may hold files already.
        inputs: Files that must not be replaced.
        names: What will be written in it.
    """
    nearest = nearest_existing(folder)
    if not nearest.is_dir():
        raise InputError(f"{nearest}: It is not a folder; give another place for the output.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest}: You cannot write there; give another place for the output.")
    if nearest != folder:
        return

    check_inputs_survive(folder, inputs, names)
    present = [path.name for path in folder.iterdir() if not path.name.startswith((UNFINISHED, _SCRATCH))]
    if present and not overwrite:
        raise InputError(
            f"{folder}: It exists and is not empty; give another folder, or ask to overwrite (--overwrite)."
        )
    authorship = Authorship(folder)
    for name in names:
        if foreign := authorship.foreign_file(name):
            raise InputError(
                f"{folder / foreign}: The output would replace it, but jbhc did not write it, or it has been changed "
                "since. Move it, or give another folder."
            )


def check_inputs_survive(folder: Path, inputs: Iterable[Path], names: Iterable[str]) -> None:
    """An input is lost if it has one of these names there, or if any folder that holds it has."""
    replaced = {_identity(folder / name) for name in names if (folder / name).exists()}
    for path in inputs if replaced else ():
        places = [place for place in (path, *path.resolve().parents) if place.exists()]
        if any(_identity(place) in replaced for place in places):
            raise InputError(f"{path}: The output would replace this input; give another output folder.")


def _identity(path: Path) -> tuple[int, int]:
    """What `Path.samefile` compares: the device, and the file's number on it."""
    status = path.stat()
    return status.st_dev, status.st_ino


def remove(path: Path) -> None:
    """Remove a file, a link or a whole folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _names_in(folder: Path) -> list[str]:
    return sorted((path.name for path in folder.iterdir()), key=_turn)


def _turn(name: str) -> int:
    return _RECORDS.index(name) if name in _RECORDS else -1


def add_manifest(stage: Path, folder: Path, superseded: Collection[str]) -> None:
    """Stamp the stage's files, and those of jbhc's in `folder` that will stay beside them."""
    remove(stage / f"{MANIFEST}.new")
    new = [name for name in _names_in(stage) if name != MANIFEST]
    authorship = Authorship(folder)
    earlier = outputs_in(folder) if authorship.stamps is None else ()
    kept = stamps_of(folder, authorship.own(earlier)) | (authorship.stamps or {})
    gone = {*new, *superseded}
    kept = {file: stamp for file, stamp in kept.items() if file.partition("/")[0] not in gone}
    write_manifest(stage, kept | stamps_of(stage, new))


def move_in(stage: Path, folder: Path, overwrite: bool, stale: Collection[str] = ()) -> None:
    """Move the files of `stage` into `folder`. Of the others there, jbhc's own go if they are named as `stale`.

    A new folder appears at one stroke. One that exists is checked again, since the work may have taken hours.
    """
    if not folder.is_dir():
        with suppress(OSError):  # another job has just made it
            stage.rename(folder)
            return
    names = _names_in(stage)
    check_folder(folder, overwrite, names=names)
    for name in sorted(Authorship(folder).own(set(stale) - set(names)), key=_turn):
        remove(folder / name)
    for name in names:
        if (stage / name).is_dir() or (folder / name).is_dir():
            remove(folder / name)
        (stage / name).replace(folder / name)


@contextmanager
def scratch_for(folder: Path) -> Iterator[Path]:
    """An empty folder on the same file system, so that to move from it is only to rename."""
    home = folder if folder.is_dir() else folder.absolute().parent
    home.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=_SCRATCH, dir=home) as scratch:
        stage = Path(scratch) / "stage"
        stage.mkdir()
        yield stage


@contextmanager
def staged(folder: Path, overwrite: bool, stale: Collection[str] = (), *, stamped: bool = True) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` once all are written. Self-signed files need no stamp."""
    with scratch_for(folder) as stage:
        yield stage
        if stamped:
            add_manifest(stage, folder, stale)
        move_in(stage, folder, overwrite, stale)
