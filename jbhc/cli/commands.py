"""What each subcommand does. Its function takes the parsed arguments by name."""

import json
import re
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import jbhc
from jbhc import models, physics
from jbhc._core.curves import Curve, TableCurve
from jbhc._core.geometry import Geometry
from jbhc._core.scan import Scan
from jbhc._export.curves import correct_frames
from jbhc._export.folders import BENCH_FILES, check_folder, check_inputs_survive
from jbhc._export.record import plain_data
from jbhc._export.workspace import Workspace
from jbhc._parts.loading import describe_whole, find_layout, load_whole
from jbhc._pipeline.catalogue import APPLY, METHODS, Method
from jbhc._pipeline.correction import run
from jbhc._pipeline.request import Request, chosen_by_options
from jbhc._pipeline.result import Result
from jbhc._results.comparing import save_comparison
from jbhc._results.reuse import check_uncorrected, read_correction
from jbhc._results.saving import check_calibration_path
from jbhc._util.errors import InputError, MethodError
from jbhc.cli.batch import Batch
from jbhc.cli.choosing import clash_warnings
from jbhc.cli.delivery import Delivery, warn
from jbhc.io import load, read_calibration, read_spectrum, read_wedges
from jbhc.io._files.authorship import compared_files
from jbhc.io._files.refusal import about
from jbhc.io.formats import main_file
from jbhc.physics.materials import named_materials
from jbhc.prepare import Preparation
from jbhc.report.markup import label, percent

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_ANY_RESULT = ("report.html", "result.json")  # its other files depend on the scan, and are checked once that is read
_NUMBER = r"\d*\.?\d+"
_TUBE = rf"(?P<voltage>{_NUMBER})kv(?P<filters>(?:,[^,=]+={_NUMBER})*)"  # as in 120kV,Al=2,Cu=0.1


def correct(scan: list[Path], method: Method, **arguments: Any) -> None:
    delivery = Delivery.taken_from(arguments)
    request = _request_taken_from(arguments)
    reading = arguments.pop("reading", {})
    given = arguments.pop("options", {})
    if len(scan) > 2:
        raise InputError(f"There are {len(scan)} scans; give one, or two of one part at different voltages.")
    tables = [Path(given[name]) for name in ("wedge", "spectrum") if name in given] + given.get("calibration", [])
    Workspace(delivery.output).check_output(delivery.overwrite, (*scan, *tables), _ANY_RESULT)
    second = {"second_scan": scan[1]} if scan[1:] else {}
    method, options = chosen_by_options(method, _with_tables_read(given) | second)
    if second:
        options["second_scan"] = load(scan[1], **reading)
        Workspace(delivery.output).check_output(delivery.overwrite, options["second_scan"].origin.files)
    warn(clash_warnings([method]))
    delivery.deliver(load_whole(scan[0], **reading), method, options, request)


def batch(scan: list[Path], method: Method, like: Path | None, **arguments: Any) -> None:
    delivery = Delivery.taken_from(arguments)
    request = _request_taken_from(arguments)
    method, options = chosen_by_options(method, _with_tables_read(arguments.pop("options", {})))
    warn(clash_warnings([method]))
    Batch(delivery, request, arguments.pop("reading", {}), method, options).run(scan, like)


def calibrate(scan: list[Path], material: str, **arguments: Any) -> None:
    delivery = Delivery.taken_from(arguments)
    reading = arguments.pop("reading", {})
    check_calibration_path(delivery.output, delivery.overwrite, scan)
    named = named_materials(material)
    references: list[Any] = []
    for path in scan:
        references += read_wedges(path) if path.suffix.lower() in _TABLE_SUFFIXES else [load(path, **reading)]
    files = [file for one in references if isinstance(one, Scan) for file in one.origin.files]
    check_calibration_path(delivery.output, delivery.overwrite, files)
    preparation = Preparation(**arguments.pop("preparation", {}))
    calibration = jbhc.calibrate(references, named, tube_kv=reading.get("tube_kv"), preparation=preparation)
    delivery.deliver_calibration(calibration)


def apply(record: Path, scan: Path, **arguments: Any) -> None:
    """A folder of frames with no geometry is corrected frame by frame, and not reconstructed."""
    delivery = Delivery.taken_from(arguments)
    request = _request_taken_from(arguments)
    reading = arguments.pop("reading", {})
    Workspace(delivery.output).check_output(delivery.overwrite, (scan, record, record / "result.json"), ())
    correction = read_correction(record)
    with about(scan):
        is_folder_of_frames = not find_layout(scan) and main_file(scan).is_dir()
    if is_folder_of_frames and not reading and not (scan / "geometry.toml").exists():
        _apply_to_frames(correction, scan, delivery, request)
        return
    measured = load_whole(scan, **reading)
    with about(scan):
        check_uncorrected(measured)
    delivery.deliver(measured, APPLY, correction, request)


def _after_air(curve: Curve, air: float) -> Curve:
    """The curve of rays that read so much too high. Only a table is ever stored with a level of air."""
    return TableCurve(curve.measured + air, curve.corrected) if air and isinstance(curve, TableCurve) else curve


def _apply_to_frames(correction: dict[str, Any], folder: Path, delivery: Delivery, request: Request) -> None:
    if "curve" not in correction or correction["glare"] or correction["scatter"]:
        need = "removes veiling glare or scatter" if "curve" in correction else "is for several materials"
        raise InputError(f"{folder}: This correction {need}, which needs the scan's geometry; give a geometry file.")
    plain = Delivery(delivery.output, delivery.overwrite, delivery.quiet, command=delivery.command)
    pairs = (request, Request()), (request.preparation, Preparation()), (delivery, plain)
    unused = [name for given, usual in pairs for name, value in vars(given).items() if value != getattr(usual, name)]
    if unused := [name.replace("_", "-") for name in unused if name != "preparation"]:
        raise InputError(
            f"{folder}: Frames with no geometry are only corrected ray by ray, so the option for {unused[0]} would do "
            "nothing. Leave it out, or give a geometry file."
        )
    if correction["blur"]:
        warn(["Bare frames are corrected ray by ray, so the blur's error along edges stays. Give a geometry file."])
    progress = not delivery.quiet and sys.stderr.isatty()
    warn(
        correct_frames(
            _after_air(correction["curve"], correction["air"]),
            folder,
            delivery.output,
            overwrite=delivery.overwrite,
            progress=progress,
        )
    )
    delivery.say(f"The corrected frames are in {delivery.output}")


def compare(scan: Path, output: Path, overwrite: bool, quiet: bool, methods: list[Method], **arguments: Any) -> None:
    """Each method gets the options that it takes. One that refuses the scan or fails is listed, and the rest run."""
    request = _request_taken_from(arguments)
    reading = arguments.pop("reading", {})
    options = _options_of_each(methods, arguments.pop("options", {}))
    names = list(options)
    measured = load(scan, **reading)
    outputs = ["report.html", "comparison.json", *(f"{name}.tif" for name in names)]
    check_inputs_survive(output, measured.origin.files, compared_files(output))
    check_folder(output, overwrite, measured.origin.files, outputs)
    warn(clash_warnings(methods))

    results = {}
    seconds = {}
    errors: dict[str, Exception] = {}
    for method in methods:
        start = time.perf_counter()
        try:
            results[method.name] = _finished_result(measured, method, options[method.name], request)
            seconds[method.name] = time.perf_counter() - start
        except (InputError, MethodError, FloatingPointError) as error:
            errors[method.name] = error
    if not results:
        with about(scan):
            raise errors[names[0]]

    causes = {name: str(error) for name, error in errors.items()}
    metrics = save_comparison(results, seconds, causes, output, overwrite)
    warn([f"{name} gave no result: {cause}" for name, cause in causes.items()])
    warn([f"{name}: {warning}" for name, result in results.items() for warning in result.warnings])
    if quiet:
        return
    for name, values in metrics.items():
        summary = ", ".join(f"{label(metric)} {percent(value)}" for metric, value in values.items())
        print(f"{name:15} {summary}, {seconds[name]:.1f} s")
    print(f"Open {output / 'report.html'}")


def bench(output: Path, overwrite: bool, quiet: bool, methods: list[Method], **arguments: Any) -> None:
    options = _options_of_each(methods, arguments.pop("options", {}))
    check_folder(output, overwrite, names=BENCH_FILES)
    warn(clash_warnings(methods))
    entries = {method.name: (method.own_function or method.name, options[method.name]) for method in methods}
    scores = jbhc.bench.run(entries, progress=not quiet, **arguments.pop("plan", {}))
    scores.save(output, overwrite=overwrite)
    warn(list(dict.fromkeys(f"{row.method} gave no result: {row.failure}" for row in scores.rows if row.failure)))
    if not quiet:
        print(f"{scores.table()}\n\nThe table, each score and the pictures are in {output}")


def _options_of_each(methods: list[Method], given: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """By each method's name, those of the options that it takes."""
    options = _with_tables_read(given)
    shared_out = {
        method.name: {option.name: options[option.name] for option in method.options if option.name in options}
        for method in methods
    }
    if unused := [name for name in options if not any(name in own for own in shared_out.values())]:
        raise InputError(f"None of the methods {', '.join(shared_out)} has the option {' or '.join(unused)}.")
    return shared_out


def _finished_result(scan: Scan, method: Method, options: dict[str, Any], request: Request) -> Result:
    result = run(scan, *chosen_by_options(method, options), request)
    _ = result.image  # a volume's is made when first used, and belongs in the method's time
    return result


def demo(calibrates: bool, **arguments: Any) -> None:
    delivery = Delivery.taken_from(arguments)
    Workspace(delivery.output).check_output(delivery.overwrite, ())
    geometry = Geometry(np.arange(600) * 0.6, 448, 0.05, source_to_axis=100, source_to_detector=200)
    if calibrates:
        _calibrated_demo(delivery, geometry)
        return
    scan = physics.simulate(physics.casting(), geometry, physics.tube_spectrum(160), open_beam_counts=1e6, sub_rays=2)
    delivery.deliver(scan.changed(name="simulated iron casting"), METHODS["auto"], {}, Request())


def _calibrated_demo(delivery: Delivery, geometry: Geometry) -> None:
    """The calibration goes into the result's folder, so that is written first."""
    stored = delivery.output / "calibration.json"
    check_calibration_path(stored, delivery.overwrite)
    tube = physics.Tube(160, {"Cu": 0.2}, scintillator=("CsI:4.51", 0.4))
    scanner = models.Scanner(tube, models.Blur(0.6), models.Glare(np.array([0.03]), np.array([12.0])))
    rods = physics.Phantom().add(physics.Ellipsoid(-1.8, 0.3, 3.2), "Al").add(physics.Ellipsoid(3.3, -0.5, 1.6), "Fe")
    reference, part = (
        physics.simulate(phantom, geometry, scanner, open_beam_counts=1e6, sub_rays=2).changed(name=f"simulated {name}")
        for name, phantom in (("rods", rods), ("titanium casting", physics.casting(material="Ti")))
    )
    calibration = jbhc.calibrate(reference, "Al,Fe")
    options = {"calibration": calibration, "material": "Ti"}
    delivery.deliver(part, *chosen_by_options(METHODS["auto"], options), Request())
    replace(delivery, output=stored).deliver_calibration(calibration)


def info(scan: Path, as_json: bool, reading: dict[str, Any] | None = None) -> None:
    facts = plain_data(describe_whole(scan, **reading or {}))
    if as_json:
        print(json.dumps(facts, indent=1))
        return
    parts = facts.pop("parts", [])
    notes = facts.pop("notes")
    warnings = facts.pop("warnings")
    for name, value in facts.items():
        if value is not None:
            print(f"{name:24}{value:.6g}" if isinstance(value, float) else f"{name:24}{value}")
    for number, part in enumerate(parts, 1):
        place = "an unknown height" if part["height_mm"] is None else f"{part['height_mm']:.6g} mm"
        print(f"{f'part {number}':24}{part['name']}, " + ("missing" if part["missing"] else f"at {place}"))
    for note in notes:
        print(f"note: {note}")
    warn(warnings)


def _request_taken_from(arguments: dict[str, Any]) -> Request:
    image = {name: arguments.pop(name) for name in ("size", "pixel_size", "slices", "window")}
    return Request(**image, preparation=Preparation(**arguments.pop("preparation", {})))


def _spectrum(text: str) -> physics.Spectrum:
    """From `--spectrum`: a file, "gamma", or a tube."""
    if Path(text).exists():
        return read_spectrum(text)
    if text.lower() == "gamma":
        return physics.gamma_spectrum()
    tube = re.fullmatch(_TUBE, text.replace(" ", ""), re.IGNORECASE)
    if not tube:
        raise InputError(
            f"--spectrum {text}: There is no such file. Give a table, a tube such as 120kV,Al=2, or gamma."
        )
    filters: dict[Any, float] = {}
    for material, thickness in re.findall(r",([^,=]+)=([^,]+)", tube["filters"]):
        filters[material] = filters.get(material, 0.0) + float(thickness)
    return physics.tube_spectrum(float(tube["voltage"]), filters or None)


def _calibrations(paths: list[Path]) -> list[physics.Calibration]:
    return [read_calibration(path) for path in paths]


_TABLE_READERS: dict[str, Any] = {"wedge": read_wedges, "spectrum": _spectrum, "calibration": _calibrations}


def _with_tables_read(options: dict[str, Any]) -> dict[str, Any]:
    tables = {name: _TABLE_READERS[name](text) for name, text in options.items() if name in _TABLE_READERS}
    return options | tables
