"""The corrections that the pictures show, kept in a folder if there is one, so that redrawing is quick."""

import functools
import pickle
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from benchmark_scans import measured_file

import jbhc

COLUMNS = 256
cache: Path | None = None


def remembered(work):
    """Each result is worked out once. It is known by its function's name and arguments, and not by the code."""

    @functools.cache
    @functools.wraps(work)
    def recall(*arguments):
        if cache is None:
            return work(*arguments)
        name = "-".join(map(str, [work.__name__, *arguments])).replace("/", "-")
        path = cache / f"{name}.pickle"
        if not path.exists():
            cache.mkdir(parents=True, exist_ok=True)
            path.write_bytes(pickle.dumps(work(*arguments)))
        return pickle.loads(path.read_bytes())

    return recall


@dataclass(frozen=True)
class Run:
    """What the pictures need of a `jbhc.Result`."""

    before: np.ndarray
    after: np.ndarray
    verdict: str | None
    metrics: dict
    warnings: list
    details: dict
    report: str = ""  # the text of report.html, if it was asked for

    @classmethod
    def of(cls, scan, method="auto", with_report=False, **options):
        result = jbhc.correct(scan, method, **options)
        print(f"{scan.name or method}: {result}", flush=True)
        before, after = (np.asarray(result.planes[stage]) for stage in ("before", "after"))
        report = report_of(result) if with_report else ""
        return cls(before, after, result.verdict, result.figures, result.warnings, result.details, report)


def report_of(result):
    with tempfile.TemporaryDirectory() as folder:
        jbhc.save(result, Path(folder, "out"), export=[])
        return Path(folder, "out/report.html").read_text(encoding="utf-8")


@remembered
def random_part(kind, seed=0, columns=COLUMNS):
    """A specimen of the benchmark on its laboratory scanner, and `auto`'s run on it."""
    specimen = jbhc.bench.specimen(kind, seed, scanner="lab", columns=columns)
    return specimen, Run.of(specimen.scan, size=specimen.grid.size, pixel_size=specimen.grid.pixel_size)


@remembered
def measured_part(name, window="ramp"):
    return Run.of(jbhc.load(measured_file(name)), window=window)
