"""Every method on every scan."""

import itertools
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jbhc._pipeline.correction import correct
from jbhc._pipeline.registry import method_for
from jbhc._util.arrays import NumpyImage
from jbhc._util.errors import InputError, MethodError
from jbhc._util.progress import progress_bar
from jbhc.bench.kinds import KINDS, Kind
from jbhc.bench.scanning import SCANS, check_choices, name_of, specimen
from jbhc.bench.scores import REFERENCE, Score, Scores
from jbhc.bench.specimens import Specimen

Method = str | Callable[..., Any]
Entry = Method | tuple[Method, Mapping[str, Any]]


def run(
    methods: Method | Sequence[Method] | Mapping[str, Entry],
    scans: str | Sequence[str] = SCANS,
    kinds: str | Kind | Sequence[str | Kind] = KINDS,
    seeds: int | Iterable[int] = 0,
    *,
    scanner: str = "textbook",
    columns: int | None = None,
    cache: str | Path | bool = True,
    progress: bool = False,
) -> Scores:
    """Score methods on each scan of each part. A method gets the scan, and nothing of the truth.

    Args:
        methods: Names or functions, as `jbhc.correct` takes them. A dictionary gives them labels, and may give a method
            with its options, as in {"strong": ("auto-tv", {"strength": 2})}.
        scans: As for `specimen`.
        kinds: Likewise.
        seeds: Each draws one part of each kind.
        scanner: As for `specimen`.
        columns: Likewise. Scores compare only at the same number.
        cache: Likewise.
        progress: Whether to show it.

    Returns:
        Each score, with a table and pictures. A method that fails on a scan counts as leaving infinitely much there.

    Raises:
        InputError: If a method, an option or any other choice is unknown; or if no method gives any result.
        RuntimeError: If no method gives any result, and the first is one's own and raised an exception.

    Example:
        >>> from jbhc import bench
        >>> def add_square(job):
        ...     return job.measured + 0.2 * job.measured**2
        >>> scores = bench.run(["fbp", add_square], "full", "crown", columns=96, cache=False)
        >>> scores.median("add-square", "full") < scores.median("fbp", "full")
        True
    """
    entries = _entries(methods)
    cases = list(itertools.product(_listed(scans), _listed(kinds), _listed(seeds)))
    if not entries or not cases:
        raise InputError("There is nothing to score; give at least one method, scan, kind and seed.")
    for scan, kind, seed in cases:
        check_choices(kind, seed, scan, scanner, columns)

    rows: list[Score] = []
    errors: list[Exception] = []
    pictures: dict[tuple[str, str, str], NumpyImage] = {}
    with progress_bar("benchmark", len(cases) * len(entries), progress, "images") as bar:
        for scan, kind, seed in cases:
            sample = specimen(kind, seed, scan, scanner=scanner, columns=columns, cache=cache)
            sample.share_left(sample.plain)  # a scan that cannot be scored is no method's failure
            images = {REFERENCE: sample.best}
            for label, (method, options) in entries.items():
                case = (label, scan, name_of(kind), int(seed))
                try:
                    images[label], figures = _scored(sample, method, options)
                    rows.append(Score(*case, **figures))
                except (InputError, MethodError, FloatingPointError) as error:
                    errors.append(error)
                    rows.append(Score(*case, share_left=np.inf, failure=str(error)))
                bar.update()
            if seed == cases[0][2]:
                pictures |= {(label, scan, name_of(kind)): _over_host(sample, one) for label, one in images.items()}
    if len(errors) == len(rows):
        raise errors[0]
    return Scores(tuple(rows), pictures, scanner, columns)


def _listed(choices: Any) -> list[Any]:
    """Each once."""
    return list(dict.fromkeys(choices)) if isinstance(choices, Iterable) and not isinstance(choices, str) else [choices]


def _entries(methods: Method | Sequence[Method] | Mapping[str, Entry]) -> dict[str, tuple[Method, Mapping[str, Any]]]:
    if not isinstance(methods, Mapping):
        listed = _listed(methods)
        methods = {method_for(method).name: method for method in listed}
        if len(methods) < len(listed):
            raise InputError("Two of the methods have one name; give a dictionary, with a label for each.")
    entries = {label: entry if isinstance(entry, tuple) else (entry, {}) for label, entry in methods.items()}
    for label, (method, options) in entries.items():
        record = method_for(method)
        known = {"window", "preparation", *(option.name for option in record.options)}
        if unknown := sorted(set(options) - known):
            raise InputError(f"{label}: The method {record.name} has no option {unknown[0]}.")
    if REFERENCE in entries:
        raise InputError(f"The label {REFERENCE!r} is the benchmark's own; give another.")
    return entries


def _scored(sample: Specimen, method: Method, options: Mapping[str, Any]) -> tuple[NumpyImage, dict[str, Any]]:
    start = time.perf_counter()
    result = correct(sample.scan, method, size=sample.grid.size, pixel_size=sample.grid.pixel_size, **options)
    image = np.asarray(result.image)
    return image, {
        "seconds": time.perf_counter() - start,
        "share_left": sample.share_left(image),
        "flaw_kept": sample.flaw_kept(image),
        "status": str(result.status),
        "verdict": result.verdict or "",
    }


def _over_host(sample: Specimen, image: NumpyImage) -> NumpyImage:
    """So that one window of grey suits every method, whatever its scale."""
    return (image / (np.abs(np.median(image[sample.host])) or 1)).astype(np.float32)
