"""What each subcommand does."""

import json
import re
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from jbhc import physics
from jbhc._core.geometry import Geometry
from jbhc._export.comparing import save_comparison
from jbhc._export.record import plain_data, read_correction
from jbhc._export.workspace import Workspace
from jbhc._methods.apply import apply as stored
from jbhc._pipeline.catalogue import METHODS, all_options, default_options
from jbhc._pipeline.correction import Request, run
from jbhc._util.errors import InputError
from jbhc.cli.delivery import Delivery, warn
from jbhc.io import correct_frames, load, read_spectrum, read_wedges
from jbhc.io._files.output import check_folder
from jbhc.io._files.refusal import about
from jbhc.io.formats import main_file
from jbhc.io.loading import describe_file
from jbhc.prepare import Preparation
from jbhc.report.html import percent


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


def _request(arguments: dict[str, Any]) -> Request:
    """Takes its own out of `arguments`."""
    image = {key: arguments.pop(key) for key in ("size", "pixel_size", "slices", "window") if key in arguments}
    return Request(**image, preparation=Preparation(**arguments.pop("preparation", {})))


def correct(scan: Path, method: str, **arguments: Any) -> None:
    delivery, request, reading = Delivery.taken_from(arguments), _request(arguments), arguments.pop("reading", {})
    tables = [Path(arguments[key]) for key in ("wedge", "spectrum") if key in arguments]
    Workspace(delivery.output).check_output(delivery.overwrite, (scan, *tables))
    options = all_options(method, _with_tables(arguments))
    delivery.deliver(load(scan, **reading), method, METHODS[method], options, request)


def apply(record: Path, scan: Path, **arguments: Any) -> None:
    """A folder of frames with no geometry is corrected frame by frame, and not reconstructed."""
    delivery, request, reading = Delivery.taken_from(arguments), _request(arguments), arguments.pop("reading", {})
    Workspace(delivery.output).check_output(delivery.overwrite, (scan, record, record / "result.json"))
    correction = read_correction(record)
    with about(scan):
        bare_frames = main_file(scan).is_dir() and not reading and not (scan / "geometry.toml").exists()
        if bare_frames and (correction["glare"] or correction["scatter"]):
            raise InputError(
                "This correction removes glare or scatter, which needs the scan's geometry; give a geometry file."
            )
    if bare_frames:
        progress = not delivery.quiet and sys.stderr.isatty()
        warn(
            correct_frames(correction["curve"], scan, delivery.output, overwrite=delivery.overwrite, progress=progress)
        )
        delivery.say(f"The corrected frames are in {delivery.output}")
        return
    measured = load(scan, **reading)
    if measured.corrected_by:
        raise InputError(
            f"{scan}: It was already corrected by {measured.corrected_by}; give the scan as it was measured."
        )
    delivery.deliver(measured, "apply", stored, correction, request)


def compare(scan: Path, output: Path, overwrite: bool, quiet: bool, names: list[str], **given: Any) -> None:
    """Each method gets the options that it takes. One that refuses the scan is listed, and the others still run."""
    request, reading = _request(given), given.pop("reading", {})
    given, takes = _with_tables(given), {name: default_options(name) for name in names or ["none"]}
    if unused := [key for key in given if not any(key in options for options in takes.values())]:
        raise InputError(f"None of the methods {', '.join(takes)} has the option {' or '.join(unused)}.")
    measured, results, seconds, refused = load(scan, **reading), {}, {}, {}
    written = ["report.html", "comparison.json", *(f"{name}.tif" for name in takes)]
    check_folder(output, overwrite, measured.origin.files, written)
    for name in takes:
        start = time.perf_counter()
        try:
            options = all_options(name, {key: value for key, value in given.items() if key in takes[name]})
            result = run(measured, name, METHODS[name], options, request)
            _ = result.image  # a volume's is made when first used, and belongs in the time
            results[name], seconds[name] = result, time.perf_counter() - start
        except InputError as error:
            refused[name] = str(error)
    if not results:
        raise InputError(f"{scan}: {next(iter(refused.values()))}")
    figures = save_comparison(results, seconds, refused, output)
    warn([f"{name} was not run: {cause}" for name, cause in refused.items()])
    warn([f"{name}: {warning}" for name, result in results.items() for warning in result.warnings])
    if not quiet:
        for name, values in figures.items():
            print(
                f"{name:16}"
                + ", ".join(f"{key} {percent(value)}" for key, value in values.items())
                + f", {seconds[name]:.1f} s"
            )
        print(f"Open {output / 'report.html'}")


def demo(**arguments: Any) -> None:
    delivery = Delivery.taken_from(arguments)
    Workspace(delivery.output).check_output(delivery.overwrite, ())
    geometry = Geometry(np.arange(600) * 0.6, 448, 0.05, source_to_axis=100, source_to_detector=200)
    scan = physics.simulate(physics.casting(), geometry, physics.tube_spectrum(160), open_beam_counts=1e6, sub_rays=2)
    delivery.deliver(scan.changed(name="simulated iron casting"), "auto", METHODS["auto"], {}, Request())


def info(scan: Path, as_json: bool, reading: dict[str, Any] | None = None) -> None:
    facts = plain_data(describe_file(scan, **reading or {}))
    if as_json:
        print(json.dumps(facts, indent=1))
        return
    notes, warnings = facts.pop("notes"), facts.pop("warnings")
    for name, value in facts.items():
        if value is not None:
            print(f"{name:24}{value:.6g}" if isinstance(value, float) else f"{name:24}{value}")
    for note in notes:
        print(f"note: {note}")
    warn(warnings)
