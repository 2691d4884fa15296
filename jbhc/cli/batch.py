"""`jbhc batch`: many scans in one process, with one page and one table for them all.

It keeps no state of its own. A scan is done if its folder holds a whole result whose record names the same job.
"""

import hashlib
import json
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from jbhc._export.engines import engine_for
from jbhc._export.folders import UNFINISHED, check_folder, staged
from jbhc._export.record import plain_data
from jbhc._parts.loading import find_layout, load_whole
from jbhc._pipeline.catalogue import APPLY, Method
from jbhc._pipeline.request import Request
from jbhc._results.reuse import check_uncorrected, read_correction
from jbhc._util.errors import InputError
from jbhc._util.limits import release_freed_memory
from jbhc._util.progress import progress_bar
from jbhc._util.version import __version__
from jbhc.cli.delivery import Delivery, code_identity, warn
from jbhc.io._files.authorship import MANIFEST, RECORD, Authorship, compared_files, stamps_in
from jbhc.io._files.refusal import about
from jbhc.io._files.series import holds_frames, inputs_in, largest_series, tiffs_in
from jbhc.io.formats import default_geometry_file, is_settings_file, scan_files_in
from jbhc.report.batch import FAILED, REFUSED, Entry, index_page, marked_among_fellows, summary_table

_INDEX = "index.html"
_SUMMARY = "summary.csv"


def scans_at(path: Path, passed_over: set[Path]) -> list[Path]:
    """The path itself if it stands for one scan, and else the scans in it and in its folders."""
    if not path.is_dir():
        return [path]
    with suppress(InputError, OSError):  # it is then taken for one scan, and refused in its turn
        if find_layout(path):
            return [path]
        files = scan_files_in(path) or [file for file in tiffs_in(path) if default_geometry_file(file)]
        if len(files) == 1 and is_settings_file(files[0]):
            return [path]
        if not files and holds_frames(path) and not _holds_scans(path):
            return [path]
        folders = [entry for entry in inputs_in(path) if entry.is_dir() and not _is_output(entry)]
        inner = [scans_at(folder, passed_over) for folder in folders if folder.resolve() not in passed_over]
        files = [file for file in files if file.resolve() not in passed_over]
        return sorted([*files, *(scan for scans in inner for scan in scans)]) or [path]
    return [path]


def _holds_scans(folder: Path) -> bool:
    """Whether its few images are only pictures that lie among folders of scans."""
    try:
        largest_series(folder)
    except InputError:
        return any(entry.is_dir() for entry in inputs_in(folder))
    return False


def _is_output(folder: Path) -> bool:
    is_written = any((folder / name).exists() for name in (RECORD, MANIFEST)) or bool(compared_files(folder))
    return folder.name.endswith(".partial") or (is_written and not (holds_frames(folder) or scan_files_in(folder)))


def folder_names(scans: Iterable[Path]) -> list[str]:
    """Each scan's stem. Where that is taken, its folder's name goes before it, and then a number after it."""
    taken = {_INDEX, _SUMMARY, MANIFEST, UNFINISHED}
    names = []
    for scan in map(Path.resolve, scans):
        stem = scan.name if scan.is_dir() else scan.stem
        choices = [stem, f"{scan.parent.name}-{stem}", *(f"{stem}-{number}" for number in range(2, len(taken) + 2))]
        names.append(next(name for name in choices if name and name.casefold() not in taken))
        taken.add(names[-1].casefold())
    return names


@dataclass(frozen=True)
class Batch:
    """What every scan is given. `delivery.output` holds a folder for each."""

    delivery: Delivery
    request: Request
    reading: dict[str, Any]
    method: Method
    options: dict[str, Any]

    def run(self, paths: list[Path], like: Path | None) -> None:
        """Raises `InputError` at the end if any scan was refused, or else `OSError` if any failed."""
        output = self.delivery.output
        passed_over = {path.resolve() for path in (output, *self._option_files())}
        found = {scan.resolve(): scan for path in paths for scan in scans_at(path, passed_over)}
        is_like_a_scan = like is not None and like.suffix.lower() != ".json" and not _is_output(like)
        reference = like if is_like_a_scan else None
        everything = found | (
            {reference.resolve(): reference} if reference and reference.resolve() not in found else {}
        )
        names = dict(zip(everything, folder_names(everything), strict=True))
        self._check_output(everything, names.values())
        with engine_for(self.delivery.scheduler):  # so that a wrong address is refused once
            pass

        entries = {key: Entry(names[key], str(scan)) for key, scan in found.items()}
        batch = self
        if reference:
            first = self._entry(reference, names[reference.resolve()])
            if first.record is None:
                raise InputError(f"The scan for --like gave no result. {first.failure}")
            entries |= {key: first for key in [reference.resolve()] if key in found}
            like = output / first.name
        if like:
            batch = replace(self, method=APPLY, options=read_correction(like))

        waiting = [key for key, entry in entries.items() if entry.record is None]
        with progress_bar("batch", len(found), not self.delivery.quiet, "scans", len(found) - len(waiting)) as bar:
            for key in waiting:
                with suppress(OSError, InputError):  # as when a spreadsheet holds the table; the last write says so
                    self._write_index(entries.values(), like)
                entries[key] = batch._entry(found[key], names[key])
                bar.update()
        self._conclude(self._write_index(entries.values(), like))

    def _option_files(self) -> list[Path]:
        """Such as the flat field."""
        values = (Path(value) for value in self.reading.values() if isinstance(value, str | Path))
        return [path for path in values if path.exists()]

    def _check_output(self, scans: Iterable[Path], names: Iterable[str]) -> None:
        output = self.delivery.output
        for scan, name in zip(scans, names, strict=True):
            if scan == (output / name).resolve():
                raise InputError(f"{scan}: Its result would go into its own folder; give another output folder.")
        is_resumed = _SUMMARY in (stamps_in(output) or ())
        check_folder(output, self.delivery.overwrite or is_resumed, names=[_INDEX, _SUMMARY])
        if not is_resumed:
            self._write_index([], None)

    def _entry(self, scan: Path, name: str) -> Entry:
        """Correct the scan unless that is done, and say how it went. No fault of one scan stops the rest."""
        folder = self.delivery.output / name
        entry = Entry(name, str(scan))
        try:
            job = self._job(scan)
            was_done = _job_in(folder) == job
            if not was_done:
                self._correct(scan, replace(self.delivery, output=folder, job=job, quiet=True))
            entry = entry.with_result_in(folder)
        except InputError as error:
            entry = replace(entry, failure=str(error), outcome=REFUSED)
        except Exception as error:
            entry = replace(entry, failure=f"{type(error).__name__}: {error}", outcome=FAILED)
        if entry.record is None:
            print(
                f"jbhc: {name} {'was ' * (entry.outcome == REFUSED)}{entry.outcome}: {entry.failure}", file=sys.stderr
            )
        else:
            warn([f"{name}: {warning}" for warning in entry.warnings])
            self.delivery.say(f"{name}: {entry.outcome}" + " (done already)" * was_done)
        release_freed_memory()
        return entry

    def _correct(self, path: Path, delivery: Delivery) -> None:
        if not delivery.overwrite and (delivery.output / RECORD).exists():
            raise InputError(
                f"{delivery.output}: It holds a result, but of other options, of another scan, or with files changed "
                "since. Give another folder, or ask to overwrite (--overwrite)."
            )
        scan = load_whole(path, **self.reading)
        if self.method is APPLY:
            with about(path):
                check_uncorrected(scan)
        delivery.written(scan, self.method, self.options, self.request, progress=not self.delivery.quiet)

    def _job(self, scan: Path) -> str:
        """A digest of the options, and of the names, sizes and times of the input's files."""
        inputs = [scan.parent if is_settings_file(scan) else scan, *self._option_files()]
        inputs += filter(None, [default_geometry_file(scan)])
        output = self.delivery.output.resolve()
        files = [file for path in inputs for file in _files_at(path, lambda inner: inner.resolve() != output)]
        stamps = [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files]
        asked = [self.method.name, self.options, self.request, self.reading, self.delivery.asked, __version__]
        described = json.dumps(plain_data([scan.name, stamps, asked, code_identity(self.method)]))
        return hashlib.sha256(described.encode()).hexdigest()

    def _write_index(self, entries: Iterable[Entry], like: Path | None) -> list[Entry]:
        marked = marked_among_fellows(list(entries))
        with staged(self.delivery.output, overwrite=True) as stage:
            page = index_page(marked, self.delivery.command, like)
            (stage / _INDEX).write_text(page, encoding="utf-8", errors="replace")
            (stage / _SUMMARY).write_text(summary_table(marked), encoding="utf-8-sig", errors="replace", newline="")
        return marked

    def _conclude(self, entries: list[Entry]) -> None:
        index = self.delivery.output / _INDEX
        warn([f"{entry.name}: {entry.difference}" for entry in entries if entry.difference])
        self.delivery.say(f"{sum(entry.needs_a_look for entry in entries)} of {len(entries)} need a look. Open {index}")
        for outcome, error in ((REFUSED, InputError), (FAILED, OSError)):
            if count := sum(entry.outcome == outcome for entry in entries):
                raise error(f"{count} of the {len(entries)} scans gave no result; {index} says why.")


def _files_at(path: Path, is_input: Callable[[Path], bool]) -> Iterator[Path]:
    if path.is_file():
        yield path
    elif path.is_dir() and is_input(path):
        for inner in inputs_in(path):
            yield from _files_at(inner, is_input)


def _job_in(folder: Path) -> str | None:
    """That of the result there, if all its files are as they were written."""
    authorship = Authorship(folder)
    if not authorship.stamps or (folder / UNFINISHED).exists():
        return None
    is_whole = all((folder / file).exists() for file in authorship.stamps) and RECORD in authorship.stamps
    if not is_whole or any(map(authorship.foreign_file, authorship.stamps)):
        return None
    return json.loads((folder / RECORD).read_text(encoding="utf-8")).get("provenance", {}).get("job")
