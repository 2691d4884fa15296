"""Where output may go, and writing it whole or not at all."""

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

FILES = (
    "image.tif",
    "image-uint16.tif",
    "hounsfield.tif",
    "corrected.tif",
    "corrected.toml",
    "corrected.npz",
    "corrected.nxs",
    "corrected-frames",
    "curve.csv",
    "polynomial.csv",
    "report.html",
    "result.json",
)
UNFINISHED = "jbhc.partial"
MANIFEST = "jbhc.json"  # in a folder of corrected frames: the method, and the files that jbhc wrote


def read_manifest(folder: Path) -> dict[str, Any]:
    """Empty if the folder has none."""
    if not (folder / MANIFEST).is_file():
        return {}
    with reading(folder / MANIFEST):
        return dict(json.loads(read_text(folder / MANIFEST)))


def nearest_existing(folder: Path) -> Path:
    return next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))


def check_folder(folder: Path, overwrite: bool, inputs: Iterable[Path] = (), names: Iterable[str] = FILES) -> None:
    """Refuse, before any work is done, a folder that cannot or should not be written."""
    nearest = nearest_existing(folder)
    if not nearest.is_dir():
        raise InputError(f"{nearest}: It is not a folder; give another place for the output.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest}: You cannot write there; give another place for the output.")
    replaced = [folder / name for name in names if (folder / name).exists()]
    for path in inputs if replaced else ():
        places = [place for place in (path, *path.resolve().parents) if place.exists()]
        if any(place.samefile(old) for place in places for old in replaced):
            raise InputError(f"{path}: The output would replace this input; give another output folder.")
    for old in filter(Path.is_dir, replaced if overwrite else ()):
        if others := sorted({path.name for path in old.iterdir()} - {MANIFEST, *read_manifest(old).get("files", ())}):
            raise InputError(
                f"{old}: It would be replaced, but holds {others[0]}, which jbhc did not write; move that."
            )
    if not overwrite and nearest == folder and any(path.name != UNFINISHED for path in folder.iterdir()):
        raise InputError(
            f"{folder}: It exists and is not empty; give another folder, or ask to overwrite (--overwrite)."
        )


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def move_in(stage: Path, folder: Path) -> None:
    """At one stroke if the folder is new. Otherwise file by file, with `result.json` last; other files are kept."""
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
    home = folder if folder.is_dir() else folder.absolute().parent
    home.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".jbhc-", dir=home) as scratch:
        stage = Path(scratch) / "stage"
        stage.mkdir()
        yield stage
        move_in(stage, folder)
