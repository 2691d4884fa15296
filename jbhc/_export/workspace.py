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
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout
from jaxtyping import Bool

from jbhc._core.scan import Scan
from jbhc._export.folders import UNFINISHED, add_manifest, check_folder, check_inputs_survive, move_in, remove
from jbhc._export.record import plain_data
from jbhc._export.scan_files import facts_of
from jbhc._util.errors import InputError
from jbhc._util.version import __version__
from jbhc.io._files.authorship import ALWAYS_WRITTEN, MANIFEST, RESULT_FILES, Authorship, compared_files, stamps_in

_STATE = "job.json"
_NEXT_STATE = "job.new"
_LOCK = "lock"
_MOVING = "moving"
_VERSION = "the version of jbhc"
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
        _VERSION: __version__,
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


def _is_own_name(name: str) -> bool:
    return name in (_STATE, _NEXT_STATE, _LOCK, _MOVING, "stage", "checkpoints") or name.endswith(".part")


def _state_in(folder: Path) -> dict[str, Any]:
    """Empty if there is none, or it is some other program's."""
    try:
        state = json.loads((folder / _STATE).read_text(encoding="utf-8"))
        return state if _VERSION in state["identity"] else {}
    except (OSError, ValueError, TypeError, KeyError):
        return {}


class Workspace:
    """`OUT.partial` beside a new output folder, or `jbhc.partial` in one that exists.

    `workspace[key]` reads the state, and is None until `record` has set that key. The keys are:

        identity            from `identity_of`
        correction          a fingerprint of the corrected projections
        volume              whether the image has slices
        corrected, image    the byte at which the data start in the `.part` file of that name
        sizes               the length of each of those files, by the same names
        views, slices       the [start, stop] of each run that is on disk
        second, a map's name, second views
                            likewise, for a calibrated correction
        a file's name       what the function that wrote that file returned
        whole               whether every output has been written
        stale               the names of an earlier result that go, once the outputs have begun to move

    Attributes:
        output: The result's folder.
        folder: The workspace's own.
        stage: Holds the outputs that are whole.
        checkpoints: For iterative solves.
    """

    def __init__(self, output: Path) -> None:
        self.output = output.absolute()
        beside = self.output.with_name(self.output.name + ".partial")
        started_beside = bool(_state_in(beside))
        self.folder = self.output / UNFINISHED if self.output.is_dir() and not started_beside else beside
        self.stage = self.folder / "stage"
        self.checkpoints = self.folder / "checkpoints"
        self._state: dict[str, Any] = {}
        self._overwrite = False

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

    def check_output(self, overwrite: bool, inputs: Collection[Path], names: Collection[str] = ALWAYS_WRITTEN) -> None:
        """Refuse a folder that should not get these files. A job killed while it moved in may finish doing so."""
        try:
            if inputs:
                check_inputs_survive(self.output, inputs, [*names, *Authorship(self.output).own(self._earlier_names())])
            if not (self.folder / _MOVING).exists():
                check_folder(self.output, overwrite, names=[*names, *self._earlier_folders()])
        except InputError as error:
            error.path = self.output  # type: ignore[attr-defined]  # so that `about` does not blame the scan
            raise

    def _earlier_folders(self) -> list[str]:
        """They go whole, so a user's file in one is in the way."""
        stamped = {file.partition("/")[0] for file in stamps_in(self.output) or () if "/" in file}
        return [name for name in RESULT_FILES if name in stamped or (self.output / name / MANIFEST).exists()]

    def _earlier_names(self) -> list[str]:
        return [*RESULT_FILES, *compared_files(self.output)]

    @contextmanager
    def opened(self, identity: Mapping[str, str], overwrite: bool) -> Iterator["Workspace"]:
        """Lock the workspace, and resume its work if that is of the same job.

        Afterwards the folder is removed, unless the job failed with work in it that is worth resuming. Another job's
        work is refused and kept, or with `overwrite` thrown away.
        """
        lock = self._lock()
        self._overwrite = overwrite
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
        moving = self.folder / _MOVING
        if not moving.exists():
            add_manifest(self.stage, self.output, self._earlier_names())
            outputs = [path.name for path in self.stage.iterdir()]
            check_folder(self.output, self._overwrite, names=outputs)
            self.record(stale=sorted(set(self._earlier_names()) - set(outputs)))
            moving.touch()
        move_in(self.stage, self.output, overwrite=True, stale=self["stale"])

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
        if not self.folder.is_dir():
            return self.folder.exists()
        names = [path.name for path in self.folder.iterdir()]
        if _state_in(self.folder):
            return not all(map(_is_own_name, names))
        return any(name not in (_LOCK, _NEXT_STATE) for name in names)

    def _resume(self, identity: Mapping[str, str], overwrite: bool) -> None:
        self._state = _state_in(self.folder)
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
        elif not (self.folder / _MOVING).exists():
            self._forget_damaged_files()

    def _forget_damaged_files(self) -> None:
        """A file that is cut short or gone, as after a copy to another disk, is made again."""
        for name, size in (self["sizes"] or {}).items():
            part = self.folder / f"{name}.part"
            copies = [path for path in (part, self.stage / f"{name}.tif") if path.exists()]
            if not copies or copies[0].stat().st_size != size:
                self.record(whole=False)
                remove(part)

    def _is_worth_resuming(self) -> bool:
        has_views_of_volume = bool(self["volume"] and self["views"])
        return has_views_of_volume or self.checkpoints.exists()

    def _remove(self) -> None:
        """The state goes last, so that whatever a kill leaves is still known to be ours. A user's files stay."""
        for path in sorted(self.folder.iterdir(), key=lambda path: path.name == _STATE):
            if _is_own_name(path.name):
                remove(path)
        with suppress(OSError):
            self.folder.rmdir()
