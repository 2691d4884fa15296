"""The folder in which a job's unfinished work waits, and the record of how far it has come.

job.json        the state, which is replaced at one stroke so that a kill never leaves half of it
lock            held while a job runs
*.part          files that are being filled
stage/          outputs that are whole, and that move into the output folder at the end
checkpoints/    of iterative solves
moving          an empty file, there once the outputs have begun to move
"""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout
from jaxtyping import Bool

from jbhc._core.scan import Scan
from jbhc._export.record import plain_data
from jbhc._export.scan_files import facts_of
from jbhc._util.errors import InputError
from jbhc._util.version import __version__
from jbhc.io._files.output import RESULT_FILES, UNFINISHED, check_folder, comparison_files, move_in, remove

_STATE = "job.json"
_NEXT_STATE = "job.new"
_LOCK = "lock"
_MOVING = "moving"
_BLOCK_BYTES = 512  # the unit of `os.stat_result.st_blocks`

Flags = Bool[np.ndarray, " n"]  # one for each view, or each slice


def identity_of(scan: Scan, options: Mapping[str, Any]) -> dict[str, str]:
    """What must be the same for a job to resume: the files, a sample of their contents, and each option.

    Each key is what a refusal calls the thing that has changed.
    """
    files = [path for path in scan.origin.files if path.is_file()]
    stamps = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in files]
    facts = facts_of(scan)
    angles = facts.pop("angles_deg")  # by themselves, since `plain_data` gives only the shape of a long array
    return {
        **{f"the option {name}": _digest(value) for name, value in options.items()},
        "the input": _digest(stamps, scan.sample, angles, facts),
        "the version of jbhc": __version__,
    }


def _digest(*values: Any) -> str:
    hashed = hashlib.sha256()
    for value in values:
        if isinstance(value, np.ndarray):
            hashed.update(value.tobytes())
        else:
            hashed.update(json.dumps(plain_data(value)).encode())
    return hashed.hexdigest()


def _runs_of(flags: Flags) -> list[list[int]]:
    """The [start, stop] of each run of flags that are set."""
    changes = np.diff(flags, prepend=False, append=False)
    return np.flatnonzero(changes).reshape(-1, 2).tolist()


def parts_left(done: Flags, most_at_once: int) -> list[range]:
    """The views or slices that are not done, in runs of at most so many."""
    parts = []
    for start, stop in _runs_of(~done):
        for first in range(start, stop, most_at_once):
            parts.append(range(first, min(first + most_at_once, stop)))
    return parts


class Workspace:
    """`OUT.partial` beside a new output folder, or `jbhc.partial` in one that exists.

    `workspace[key]` reads the state, and is None until `record` has set that key. The keys are:

        identity            from `identity_of`
        correction          a fingerprint of the corrected projections
        volume              whether the image has slices
        corrected, image    the byte at which the data start in the `.part` file of that name
        views, slices       the [start, stop] of each run that is on disk
        second, a map's name, second views
                            likewise, for a calibrated correction
        a file's name       what the function that wrote that file returned
        whole               whether every output has been written
        outputs             their names, once they have begun to move

    Attributes:
        output: The result's folder.
        folder: The workspace's own.
        stage: Holds the outputs that are whole.
        checkpoints: For iterative solves.
    """

    def __init__(self, output: Path) -> None:
        self.output = output.absolute()
        beside = self.output.with_name(self.output.name + ".partial")
        started_beside = (beside / _STATE).exists()
        self.folder = self.output / UNFINISHED if self.output.is_dir() and not started_beside else beside
        self.stage = self.folder / "stage"
        self.checkpoints = self.folder / "checkpoints"
        self._state: dict[str, Any] = {}

    @property
    def bytes_held(self) -> int:
        """On disk already. The unwritten part of a sparse file does not count."""
        total = 0
        for path in filter(Path.is_file, self.folder.rglob("*")):
            status = path.stat()
            blocks = getattr(status, "st_blocks", None)  # Windows does not say
            total += status.st_size if blocks is None else min(status.st_size, _BLOCK_BYTES * blocks)
        return total

    def __getitem__(self, key: str) -> Any:
        return self._state.get(key)

    def record(self, **facts: Any) -> None:
        """Add to the state, and write it."""
        self._state |= facts
        next_state = self.folder / _NEXT_STATE
        next_state.write_text(json.dumps(self._state), encoding="utf-8")
        next_state.replace(self.folder / _STATE)

    def done(self, unit: str, count: int) -> Flags:
        """For each of so many "views" or "slices", whether it is on disk."""
        flags = np.zeros(count, bool)
        for start, stop in self[unit] or ():
            flags[start:stop] = True
        return flags

    def mark_done(self, unit: str, part: range, count: int) -> None:
        flags = self.done(unit, count)
        flags[part.start : part.stop] = True
        self.record(**{unit: _runs_of(flags)})

    def check_output(self, overwrite: bool, inputs: tuple[Path, ...]) -> None:
        """Refuse an output folder that should not be written. A job killed while it moved in may finish doing so."""
        was_moving = (self.folder / _MOVING).exists()
        check_folder(self.output, overwrite or was_moving, inputs)

    @contextmanager
    def opened(self, identity: Mapping[str, str], overwrite: bool) -> Iterator["Workspace"]:
        """Lock the workspace, and resume its work if that is of the same job.

        Afterwards the folder is removed, unless the job failed with work in it that is worth resuming. Another job's
        work is refused and kept, or with `overwrite` thrown away.
        """
        lock = self._lock()
        keep = True
        try:
            self._resume(identity, overwrite)
            try:
                yield self
                keep = False
            except BaseException as error:
                keep = self._is_worth_resuming()
                if keep:
                    error.add_note(f"The unfinished work is kept in {self.folder}; the same command resumes it.")
                raise
        finally:
            lock.release()
            if not keep:
                self._remove()

    def start_again(self, identity: Mapping[str, str]) -> None:
        """Throw all work away. The state is cleared first, so that it never claims work that has gone."""
        self._state = {}
        self.record(identity=identity)
        for path in self.folder.iterdir():
            if path.name not in (_STATE, _LOCK):
                remove(path)
        self.stage.mkdir()

    def finish(self) -> None:
        """Move the outputs in. Files of an earlier result that this one does not replace would mislead, so they go."""
        if self["outputs"] is None:
            self.record(outputs=sorted(path.name for path in self.stage.iterdir()))
        (self.folder / _MOVING).touch()
        if (self.output / "result.json").is_file():
            for name in sorted(set(RESULT_FILES) - set(self["outputs"])):
                remove(self.output / name)
        for name in comparison_files(self.output):
            remove(self.output / name)
        move_in(self.stage, self.output)

    def _lock(self) -> FileLock:
        if self._is_someone_elses_folder():
            raise InputError(f"{self.folder}: It is in the way of the job's unfinished work; move or rename it.")
        self.folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.folder / _LOCK)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"{self.output}: Another jbhc is writing there; wait for it, or give another folder."
            ) from None
        return lock

    def _is_someone_elses_folder(self) -> bool:
        """Ours has a state, or else only what a job writes before its first state."""
        if not self.folder.exists() or (self.folder / _STATE).exists():
            return False
        return any(path.name not in (_LOCK, _NEXT_STATE) for path in self.folder.iterdir())

    def _resume(self, identity: Mapping[str, str], overwrite: bool) -> None:
        try:
            self._state = dict(json.loads((self.folder / _STATE).read_text(encoding="utf-8")))
        except (OSError, ValueError, TypeError):
            self._state = {}
        earlier = self["identity"]
        if not earlier:
            self.start_again(identity)
            return

        changed = [name for name in {**identity, **earlier} if earlier.get(name) != identity.get(name)]
        if changed and not overwrite:
            raise InputError(
                f"{self.folder}: An unfinished job is there, but {changed[0]} has changed since, so it cannot be "
                "resumed. Repeat the first command, or start again (--overwrite)."
            )
        if changed or not self.stage.is_dir():
            self.start_again(identity)

    def _is_worth_resuming(self) -> bool:
        has_views_of_volume = bool(self["volume"] and self["views"])
        return has_views_of_volume or self.checkpoints.exists()

    def _remove(self) -> None:
        """The state goes last, so that whatever a kill leaves is still known to be ours."""
        for path in sorted(self.folder.iterdir(), key=lambda path: path.name == _STATE):
            remove(path)
        self.folder.rmdir()
