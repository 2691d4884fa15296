"""What each subcommand does."""

import json
import re
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from jbhc import methods, physics
from jbhc.errors import InputError
from jbhc.geometry import Geometry
from jbhc.io import correct_frames, load, read_spectrum, read_wedges, save
from jbhc.io.output import check_folder, save_comparison
from jbhc.io.record import plain_data, read_correction
from jbhc.io.refusal import about
from jbhc.io.scans import describe
from jbhc.methods.pipeline import default_options, run
from jbhc.methods.stored import stored
from jbhc.report.html import percent
from jbhc.result import Result


def _spectrum(text: str) -> physics.Spectrum:
    """From `--spectrum`: a file, "gamma", or a tube such as "120kV,Al=2,Cu=0.1"."""
    number = r"\d*\.?\d+"
    if Path(text).exists():
        return read_spectrum(text)
    if text.lower() == "gamma":
        return physics.gamma_spectrum()
    if tube := re.fullmatch(rf"({number})kv((?:,[^,=]+={number})*)", text.replace(" ", ""), re.IGNORECASE):
        filters: dict[Any, float] = {}
        for name, mm in re.findall(r",([^,=]+)=([^,]+)", tube[2]):
            filters[name] = filters.get(name, 0.0) + float(mm)
        return physics.tube_spectrum(float(tube[1]), filters or None)
    raise InputError(f"--spectrum {text}: There is no such file. Give a table, a tube such as 120kV,Al=2, or gamma.")


def _with_tables(options: dict[str, Any]) -> dict[str, Any]:
    readers: dict[str, Any] = {"spectrum": _spectrum, "wedge": read_wedges}
    return {name: readers[name](value) if name in readers else value for name, value in options.items()}


def _warn(warnings: list[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


def _finish(result: Result, output: Path, overwrite: bool, quiet: bool, water: float | None = None) -> None:
    save(result, output, overwrite=overwrite, water=water)
    _warn(result.warnings)
    if not quiet:
        print(f"{result.scan.name}: {result.method}, {result.status}")
        if "reason" in result.details:
            print(f"  Model: {result.details['model']}. {result.details['reason']}")
        for name, before in result.figures["before"].items():
            print(f"  {name:14}{percent(before):>8} -> {percent(result.figures['after'][name])}")
        print(f"Open {output / 'report.html'}")


def correct(scan: Path, output: Path, overwrite: bool, quiet: bool, hounsfield: float | None, **options: Any) -> None:
    check_folder(output, overwrite, [scan])
    options = _with_tables(options)
    measured = load(scan)
    with about(scan):
        result = methods.correct(measured, progress=not quiet and sys.stderr.isatty(), **options)
    _finish(result, output, overwrite, quiet, hounsfield)


def apply(
    record: Path, scan: Path, output: Path, overwrite: bool, quiet: bool, hounsfield: float | None, **image: Any
) -> None:
    check_folder(output, overwrite, [scan, record, record / "result.json"])
    correction = read_correction(record)
    if scan.is_dir():
        if correction["glare"]:
            raise InputError(
                f"{scan}: This correction removes glare, which needs the detector's pitch; give a scan file."
            )
        _warn(
            correct_frames(
                correction["curve"], scan, output, overwrite=overwrite, progress=not quiet and sys.stderr.isatty()
            )
        )
        if not quiet:
            print(f"The corrected frames are in {output}")
        return
    measured = load(scan)
    with about(scan):
        if measured.corrected_by:
            raise InputError(f"It was already corrected by {measured.corrected_by}; give the scan as it was measured.")
        result = run(measured, "apply", stored, correction, **image)
    _finish(result, output, overwrite, quiet, hounsfield)


def compare(scan: Path, output: Path, overwrite: bool, quiet: bool, names: list[str], **given: Any) -> None:
    """Each method gets the options that it takes. One that refuses the scan is listed, and the others still run."""
    check_folder(output, overwrite, [scan])
    image = {key: given.pop(key) for key in ("size", "pixel_size", "slices", "window")}
    given, takes = _with_tables(given), {name: default_options(name) for name in names}
    if unused := [key for key in given if not any(key in options for options in takes.values())]:
        raise InputError(f"None of the methods {', '.join(takes)} has the option {' or '.join(unused)}.")
    measured, results, seconds, refused = load(scan), {}, {}, {}
    for name in tqdm(takes, desc="methods", disable=quiet or not sys.stderr.isatty(), leave=False):
        start = time.perf_counter()
        try:
            results[name] = methods.correct(
                measured, name, **image, **{k: v for k, v in given.items() if k in takes[name]}
            )
            seconds[name] = time.perf_counter() - start
        except InputError as error:
            refused[name] = str(error)
    if not results:
        raise InputError(f"{scan}: {next(iter(refused.values()))}")
    figures = save_comparison(results, seconds, refused, output)
    _warn([f"{name} was not run: {cause}" for name, cause in refused.items()])
    _warn([f"{name}: {warning}" for name, result in results.items() for warning in result.warnings])
    if not quiet:
        for name, values in figures.items():
            print(
                f"{name:16}"
                + ", ".join(f"{key} {percent(value)}" for key, value in values.items())
                + f", {seconds[name]:.1f} s"
            )
        print(f"Open {output / 'report.html'}")


def demo(output: Path, overwrite: bool, quiet: bool) -> None:
    check_folder(output, overwrite)
    geometry = Geometry(np.arange(600) * 0.6, 448, 0.05, source_to_axis=100, source_to_detector=200)
    scan = physics.simulate(physics.casting(), geometry, physics.tube_spectrum(160), counts=1e6, sub_rays=2)
    _finish(methods.correct(scan.changed(name="simulated iron casting")), output, overwrite, quiet)


def info(scan: Path, as_json: bool) -> None:
    facts = plain_data(describe(load(scan)))
    if as_json:
        print(json.dumps(facts, indent=1))
        return
    notes = facts.pop("notes")
    for name, value in facts.items():
        if value is not None:
            print(f"{name:24}{value:.6g}" if isinstance(value, float) else f"{name:24}{value}")
    for note in notes:
        print(f"note: {note}")
