"""The folder in which a job's unfinished work waits, and the record of how far it has come."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from jbhc._core.scan import Scan
from jbhc._export.record import plain_data
from jbhc._util.errors import InputError
from jbhc._util.version import __version__
from jbhc.io._files.output import FILES, UNFINISHED, check_folder, move_in, remove
from jbhc.io.description import facts_of


def digest(*values: Any) -> str:
    hashed = hashlib.sha256()
    for value in values:
        hashed.update(value.tobytes() if isinstance(value, np.ndarray) else json.dumps(plain_data(value)).encode())
    return hashed.hexdigest()


def identity_of(scan: Scan, options: Mapping[str, Any]) -> dict[str, str]:
    """What must be the same for a job to carry on: the files, a sample of their contents, and each option."""
    stamps = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in scan.origin.files if path.is_file()]
    facts = facts_of(scan)
    return {
        **{f"the option {name}": digest(value) for name, value in options.items()},
        "the input": digest(stamps, scan.sample, facts.pop("angles_deg"), facts),
        "the version of jbhc": __version__,
    }


class Workspace:
    """`OUT.partial` beside a new output folder, or `jbhc.partial` in one that exists.

    Attributes:
        stage: Holds the outputs that are whole.
        checkpoints: For iterative solves.
    """

    def __init__(self, output: Path) -> None:
        self.output = output = output.absolute()
        beside = output.with_name(output.name + ".partial")
        self.folder = output / UNFINISHED if output.is_dir() and not (beside / "job.json").exists() else beside
        self.stage, self.checkpoints = self.folder / "stage", self.folder / "checkpoints"
        self._state: dict[str, Any] = {}

    @property
    def is_started(self) -> bool:
        return (self.folder / "job.json").exists()

    @property
    def bytes_held(self) -> int:
        """On disk already. The unwritten part of a sparse file does not count."""
        facts = [path.stat() for path in self.folder.rglob("*") if path.is_file()]
        return sum(min(fact.st_size, 512 * getattr(fact, "st_blocks", fact.st_size)) for fact in facts)

    def __getitem__(self, key: str) -> Any:
        return self._state.get(key)

    def record(self, **facts: Any) -> None:
        self._state |= facts
        (self.folder / "job.new").write_text(json.dumps(self._state), encoding="utf-8")
        (self.folder / "job.new").replace(self.folder / "job.json")

    def done(self, part: str, count: int) -> np.ndarray:
        """For each view or slice, whether it is on disk."""
        flags = np.zeros(count, bool)
        for first, stop in self[part] or ():
            flags[first:stop] = True
        return flags

    def mark(self, part: str, run: range, count: int) -> None:
        flags = self.done(part, count)
        flags[run.start : run.stop] = True
        self.record(**{part: np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).tolist()})

    def start_again(self, identity: Mapping[str, str]) -> None:
        self._state = {}
        self.record(identity=identity)
        for path in self.folder.iterdir():
            if path.name not in ("job.json", "lock"):
                remove(path)
        self.stage.mkdir()

    def _carry_on(self, identity: Mapping[str, str], overwrite: bool) -> None:
        try:
            self._state = dict(json.loads((self.folder / "job.json").read_text(encoding="utf-8")))
        except (OSError, ValueError, TypeError):
            self._state = {}
        before = self["identity"] or identity
        changed = [name for name in {**identity, **before} if before.get(name) != identity.get(name)]
        if changed and not overwrite:
            raise InputError(
                f"{self.folder}: An unfinished job is there, but {changed[0]} has changed since, so it cannot carry "
                "on. Repeat the first command, or start again (--overwrite)."
            )
        if changed or not self["identity"] or not self.stage.is_dir():
            self.start_again(identity)

    @contextmanager
    def opened(self, identity: Mapping[str, str], overwrite: bool) -> Iterator["Workspace"]:
        """Afterwards the folder is removed, unless the job failed with work in it that is worth carrying on from."""
        ours = {"lock", "job.new"}
        if self.folder.exists() and not self.is_started and {path.name for path in self.folder.iterdir()} - ours:
            raise InputError(f"{self.folder}: It is in the way of the job's unfinished work; move or rename it.")
        self.folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.folder / "lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"{self.output}: Another jbhc is writing there; wait for it, or give another folder."
            ) from None
        keep = True
        try:
            self._carry_on(identity, overwrite)
            try:
                yield self
                keep = False
            except BaseException as error:
                keep = bool(self["volume"] and self["views"]) or self.checkpoints.exists()
                if keep:
                    error.add_note(f"The unfinished work is kept in {self.folder}; the same command carries on.")
                raise
        finally:
            lock.release()
            if not keep:
                self._remove()

    def _remove(self) -> None:
        """The record goes last, so that whatever a kill leaves is still known to be ours."""
        for path in sorted(self.folder.iterdir(), key=lambda path: path.name == "job.json"):
            remove(path)
        self.folder.rmdir()

    def check_output(self, overwrite: bool, inputs: tuple[Path, ...]) -> None:
        """A job that was killed while it moved its files in may finish doing so."""
        check_folder(self.output, overwrite or (self.folder / "moving").exists(), inputs)

    def finish(self) -> None:
        """Files of an earlier result that this one does not replace would mislead, so they go."""
        if self["outputs"] is None:
            self.record(outputs=sorted(path.name for path in self.stage.iterdir()))
        (self.folder / "moving").touch()
        if (self.output / "result.json").is_file():
            for name in sorted(set(FILES) - set(self["outputs"])):
                remove(self.output / name)
        move_in(self.stage, self.output)
