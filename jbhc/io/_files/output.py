"""Where output may go, and writing it whole or not at all.

It is here and not in `jbhc._export` because `jbhc.io.correct_frames` writes a folder too.
"""

import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jbhc._util.errors import InputError
from jbhc.io._files.refusal import reading
from jbhc.io._files.text import read_text

# In the result of a scan in parts: the folder that holds a folder for each part.
PARTS_FOLDER = "parts"
# The further images of a calibrated correction.
MAPS = ("density", "atomic_number", "electron_density")
# All that a result's folder may hold, and so all that overwriting it may replace.
RESULT_FILES = (
    "image.tif",
    "image-uint16.tif",
    "hounsfield.tif",
    *(f"{name}.tif" for name in MAPS),
    "corrected.tif",
    "corrected.toml",
    "corrected.npz",
    "corrected.nxs",
    "corrected-frames",
    PARTS_FOLDER,
    "curve.csv",
    "polynomial.csv",
    "report.html",
    "result.json",
)
COMPARISON = "comparison.json"
BENCH_FILES = ("table.md", "table.tex", "scores.csv", "sheet.png", "sheet.pdf")
# In an output folder: the folder of a job's unfinished work.
UNFINISHED = "jbhc.partial"
# In a folder within a result: the `files` that jbhc wrote, and for corrected frames the method (`corrected_by`).
MANIFEST = "jbhc.json"


def read_manifest(folder: Path) -> dict[str, Any]:
    """Empty if the folder has none."""
    path = folder / MANIFEST
    if not path.is_file():
        return {}
    with reading(path):
        return dict(json.loads(read_text(path)))


def comparison_files(folder: Path) -> list[str]:
    """The names of what an earlier comparison wrote there, by its own record, which comes last."""
    try:
        methods = json.loads((folder / COMPARISON).read_text(encoding="utf-8"))["methods"]
        images = {f"{method}.tif" for method in methods}
    except (OSError, ValueError, KeyError, TypeError):  # there is none, or it is not ours
        return []
    return [*(path.name for path in folder.iterdir() if path.name in images), COMPARISON]


def nearest_existing(folder: Path) -> Path:
    """The path itself if it exists, and else its nearest parent that does."""
    return next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))


def check_folder(
    folder: Path, overwrite: bool, inputs: Iterable[Path] = (), names: Iterable[str] = RESULT_FILES
) -> None:
    """Refuse, before any work is done, a folder that cannot or should not be written.

    Args:
        folder: Where the output is to go. It need not exist.
        overwrite: Whether it may hold files already.
        inputs: Files that must not be replaced.
        names: What may be written in it. An earlier comparison's files are replaced too.
    """
    nearest = nearest_existing(folder)
    if not nearest.is_dir():
        raise InputError(f"{nearest}: It is not a folder; give another place for the output.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest}: You cannot write there; give another place for the output.")

    replaced = [folder / name for name in (*names, *comparison_files(folder)) if (folder / name).exists()]
    if replaced:
        _check_not_replaced(inputs, replaced)

    if overwrite:
        for subfolder in filter(Path.is_dir, replaced):
            _check_only_our_files(subfolder)
    elif nearest == folder and any(path.name != UNFINISHED for path in folder.iterdir()):
        raise InputError(
            f"{folder}: It exists and is not empty; give another folder, or ask to overwrite (--overwrite)."
        )


def _check_not_replaced(inputs: Iterable[Path], replaced: list[Path]) -> None:
    """An input is lost if it is replaced itself, or if any folder that holds it is."""
    replaced_files = set(map(_identity, replaced))  # a set, since there may be thousands of frames on both sides
    for path in inputs:
        places = [place for place in (path, *path.resolve().parents) if place.exists()]
        if any(_identity(place) in replaced_files for place in places):
            raise InputError(f"{path}: The output would replace this input; give another output folder.")


def _identity(path: Path) -> tuple[int, int]:
    """What `Path.samefile` compares: the device, and the file's number on it."""
    status = path.stat()
    return status.st_dev, status.st_ino


def _check_only_our_files(folder: Path) -> None:
    present = {path.name for path in folder.iterdir()}
    ours = {MANIFEST, *read_manifest(folder).get("files", ())}
    if others := sorted(present - ours):
        raise InputError(f"{folder}: It would be replaced, but holds {others[0]}, which jbhc did not write; move that.")
    for inner in filter(Path.is_dir, folder.iterdir()):
        _check_only_our_files(inner)


def remove(path: Path) -> None:
    """Remove a file, a link or a whole folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def move_in(stage: Path, folder: Path) -> None:
    """Move the files of `stage` into `folder`, and keep any others that are there.

    A new folder appears at one stroke. Into one that exists they go one by one, with `result.json` last.
    """
    if not folder.is_dir():
        stage.rename(folder)
        return
    for path in sorted(stage.iterdir(), key=lambda path: path.name == "result.json"):
        if path.is_dir():
            remove(folder / path.name)
        path.replace(folder / path.name)


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` once all are written."""
    # Within the folder or beside it, so that it is on the same file system and to move is only to rename.
    home = folder if folder.is_dir() else folder.absolute().parent
    home.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".jbhc-", dir=home) as scratch:
        stage = Path(scratch) / "stage"
        stage.mkdir()
        yield stage
        move_in(stage, folder)
