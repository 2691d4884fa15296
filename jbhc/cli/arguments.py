"""The command's arguments. Nothing here imports JAX, unless it is asked to load a user's method that does.

A flag whose `dest` is "group.key" reaches the command as `key` in a dictionary named `group`.
"""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from jbhc._pipeline.catalogue import CALIBRATED, METHODS, TWO_ENERGIES, Method
from jbhc._pipeline.options import Option
from jbhc._util.errors import InputError
from jbhc._util.version import __version__
from jbhc.cli.choosing import chosen_methods, listing

_COMPARED = "fbp,auto,ebhc,krumm"
_BENCHED = "fbp,auto"


def _range(text: str) -> slice:
    try:
        first, stop = (int(end) if end else None for end in text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form A:B, as in 100:120") from None
    return slice(first, stop)


def _crop(text: str) -> tuple[slice, ...]:
    if text.count(",") != 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form X0:X1,Y0:Y1, as in 100:400,250:600")
    return tuple(map(_range, text.split(",")))


def _names(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    return [name for name in names if name not in ("", "none")]


def _seeds(text: str) -> list[int]:
    try:
        return [int(seed) for seed in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of whole numbers, as in 0,1,2") from None


def _add_output(parser: argparse.ArgumentParser, default: str | None = None) -> None:
    text = f"the folder to write (default: {default})" if default else "the folder to write"
    parser.add_argument("-o", "--output", type=Path, metavar="OUT", default=default, required=not default, help=text)
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result in OUT")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _add_scan(parser: argparse.ArgumentParser, count: str | None = None) -> None:
    """The group "reading": keywords of `load`."""
    parser.add_argument(
        "scan",
        type=Path,
        nargs=count,
        metavar="SCAN",
        help="a scanner's folder or settings file, an HDF5 file, a plain scan file (.npz), or an image stack",
    )
    group = parser.add_argument_group("what the scan's file does not say", argument_default=argparse.SUPPRESS)

    def add(flags: str, key: str, placeholder: str, text: str, parse: Callable[[str], Any] = float) -> None:
        group.add_argument(*flags.split(), dest=f"reading.{key}", type=parse, metavar=placeholder, help=text)

    def add_off_switch(flags: str, key: str, text: str) -> None:
        group.add_argument(*flags.split(), dest=f"reading.{key}", action="store_false", help=text)

    add("--geometry", "geometry_file", "TOML", "a file of these (default: SCAN's name with .toml, if there)", Path)
    add("--detector-pitch", "detector_pitch_mm", "MM", "the size of a pixel, at the detector")
    add("--source-to-axis", "source_to_axis_mm", "MM", "leave out both distances for a parallel beam")
    add("--source-to-detector", "source_to_detector_mm", "MM", "from the source to the detector's plane")
    add("--angle-step", "angle_step_deg", "DEG", "from one view to the next; it may be negative")
    add("--angular-range", "angular_range_deg", "DEG", "or the step times the number of views, as in 360")
    add("--angles", "angles_deg", "FILE", "or a text file of one angle in degrees a line", Path)
    add("--first-angle", "first_angle_deg", "DEG", "turns the image (default: 0)")
    add(
        "--centre-of-rotation --center-of-rotation --axis-column",
        "axis_column",
        "X",
        "the column onto which the axis projects, from 0 (default: found)",
    )
    add("--mid-row", "mid_row", "Y", "where the plane of the source's orbit meets the detector, from 0")
    add("--detector-tilt --roll", "roll_deg", "DEG", "by how much the axis leans towards higher columns at the top")
    add("--tube-kv", "tube_kv", "KV", "the tube's voltage, which helps a fit, and is checked against a calibration's")
    add("--tube-filter", "tube_filter", "TEXT", "the tube's filter, for the record", str)
    add("--quantity", "quantity", "NAME", "attenuation, transmission or counts (default: guessed from the values)", str)
    add("--flat", "flat", "FILE", "flat frames, as a file or a folder; or the counts in air", str)
    add("--dark", "dark", "FILE", "dark frames, or a number, likewise", str)
    add("--axes", "axes", "ORDER", "of the array, as in column,view (default: view,row,column)", str)
    add("--variable", "variable", "NAME", "the array to read from a .mat or HDF5 file", str)
    add("--part", "part", "N", "take only this part of a Waygate multiscan, from 1", int)
    add_off_switch("--no-find-centre-of-rotation --no-find-axis", "find_axis", "do not take it from the data")
    add_off_switch("--no-find-rotation-direction --no-find-sense", "find_sense", "do not take it from the data")


def _add_preparation(parser: argparse.ArgumentParser) -> None:
    """The group "preparation": fields of `Preparation`."""
    group = parser.add_argument_group("preparation", argument_default=argparse.SUPPRESS)
    group.add_argument("--bin", dest="preparation.bin", type=int, metavar="N", help="average N x N pixels")
    for name in ("rows", "columns"):
        text = f"keep the detector's {name} A to B - 1, counted before binning"
        group.add_argument(f"--{name}", dest=f"preparation.{name}", type=_range, metavar="A:B", help=text)
    text = "suppress all that looks like a ring, even a wire or a thin tube that is centred on the axis"
    group.add_argument("--rings", dest="preparation.rings", action="store_true", help=text)
    off_switches = {
        "zingers": "leave rays that are far too bright in one view",
        "bad_pixels": "leave dead and hot pixels",
        "blank_frames": "leave frames that show no shadow",
        "air": "leave the level of air as it is",
        "drift": "subtract the same level of air from every view",
        "find_rings": "leave the rings that the detector draws",
        "find_faults": "do not test the views for movement and against the stated geometry",
        "closing_frame": "leave out a last view that repeats the first",
        "truncation": "do not continue the shadow of a part that is wider than the detector",
    }
    for name, text in off_switches.items():
        flag = "--no-" + name.replace("_", "-")
        group.add_argument(flag, dest=f"preparation.{name}", action="store_false", help=text)


def _add_delivery(parser: argparse.ArgumentParser) -> None:
    """Fields of `Delivery`."""
    group = parser.add_argument_group("further files, and large volumes")
    group.add_argument(
        "--export",
        type=_names,
        metavar="A,B,...",
        help="the image as nrrd, dicom, ome-zarr, slices, raw or uint16; the projections as npz, nxtomo or frames (for "
        "the scanner's software); or none (default: frames or npz)",
    )
    text = "what uint16, dicom and slices store as 0 and 65535, in 1/mm (default: the image's extremes)"
    group.add_argument("--grey-range", "--gray-range", type=float, nargs=2, metavar=("LOW", "HIGH"), help=text)
    text = "write only these columns and rows of the image, in pixels from its top left"
    group.add_argument("--crop", type=_crop, metavar="X0:X1,Y0:Y1", help=text)
    group.add_argument(
        "--hounsfield",
        type=float,
        nargs="?",
        const=True,
        metavar="WATER",
        help="also write Hounsfield units, for water of this 1/mm; a calibrated correction needs no number",
    )
    group.add_argument("--max-memory", type=float, metavar="GIB", help="(default: 80%% of what is free)")
    group.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster that shares the file system")


def _add_image(parser: argparse.ArgumentParser) -> None:
    """Fields of `Request`."""
    group = parser.add_argument_group("the image")
    group.add_argument("--size", type=int, metavar="N", help="pixels a side (default: one a detector column)")
    group.add_argument("--pixel-size", type=float, metavar="MM", help="(default: the image spans the detector)")
    group.add_argument("--slices", type=_range, metavar="A:B", help="slices A to B - 1 of a volume, from 0 at the top")
    group.add_argument(
        "--window",
        default="ramp",
        metavar="NAME",
        help="FBP window: ramp (the default), shepp-logan, cosine, hamming or hann",
    )


def _add_benchmark(parser: argparse.ArgumentParser) -> None:
    """The group "plan": keywords of `bench.run`."""
    group = parser.add_argument_group("the scans", argument_default=argparse.SUPPRESS)

    def add(key: str, placeholder: str, parse: Callable[[str], Any], text: str) -> None:
        group.add_argument(f"--{key}", dest=f"plan.{key}", type=parse, metavar=placeholder, help=text)

    add(
        "scans", "A,B,...", _names, "full, low-dose, N-views or N-degrees (default: full,60-views,120-degrees,low-dose)"
    )
    add("kinds", "A,B,...", _names, "of part, such as cable,crown (default: all thirteen)")
    add("seeds", "A,B,...", _seeds, "each draws one part of each kind (default: 0)")
    add("scanner", "NAME", str, "textbook (the default), or lab, which adds a real tube, blur, glare and scatter")
    add(
        "columns",
        "N",
        int,
        "of the detector; fewer are quicker, and may leave no flaw (default: drawn from 320 to 448)",
    )
    add("cache", "FOLDER", Path, "where scans are kept (default: the user's cache folder)")


def _add_method_options(parser: argparse.ArgumentParser, chosen: Sequence[Method]) -> None:
    """The group "options": a flag for each option that has help. It is passed on only when it is given.

    Where methods share an option's name, they share its flag, and the first of the `chosen` says how it is read.
    """
    built_in = [method for method in (*METHODS.values(), CALIBRATED, TWO_ENERGIES) if method not in chosen]
    first_options: dict[str, Option] = {}
    owners: dict[str, list[str]] = {}
    for method in (*chosen, *built_in):
        for option in method.options:
            if option.help:
                first_options.setdefault(option.name, option)
                owners.setdefault(option.name, []).append(method.name)

    group = parser.add_argument_group("options of some methods", argument_default=argparse.SUPPRESS)
    for name, option in first_options.items():
        flag = "--" + name.replace("_", "-")
        text = f"{option.help} [{', '.join(owners[name])}]".replace("%", "%%")
        reading: dict[str, Any]
        if option.placeholder:
            reading = {
                "type": option.parse,
                "metavar": option.placeholder,
                "action": "append" if option.repeats else "store",
            }
        elif owners[name][0] in METHODS:
            reading = {"action": "store_true"}
        else:  # a user's switch may be on by default
            reading = {"action": argparse.BooleanOptionalAction}
        try:
            group.add_argument(flag, dest=f"options.{name}", help=text, **reading)
        except argparse.ArgumentError:
            raise InputError(
                f"The method {owners[name][0]} has the option {name}, but {flag} is the command's own; rename it."
            ) from None


def _parser(asked: str | None = None, chosen: Sequence[Method] = ()) -> argparse.ArgumentParser:
    """With flags for the options of the built-in methods, and in the command `asked` for those of the `chosen` ones."""
    parser = argparse.ArgumentParser(
        prog="jbhc",
        description="Remove beam hardening from X-ray CT, with no spectrum or material given.",
        epilog="Exit status: 0 done, 2 input refused, 1 anything else.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jbhc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, arguments: str, summary: str, epilog: str | None = None) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=summary,
            usage=f"jbhc {name} {arguments} [options]",
            description=summary,
            epilog=epilog,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )

    methods = listing()
    summary = "correct a scan, or two at different voltages; write the image, projections and report"
    correct = command("correct", "SCAN [SCAN] -o OUT", summary, methods)
    _add_output(correct)
    correct.add_argument("--method", default="auto", metavar="NAME", help="see below")
    for add in (_add_image, partial(_add_scan, count="+"), _add_preparation, _add_delivery):
        add(correct)
    _add_method_options(correct, chosen if asked == "correct" else ())

    summary = "correct many scans, or a folder of them, and write one page and one table for all; it resumes"
    batch = command("batch", "SCAN... -o OUT", summary, methods)
    _add_output(batch)
    text = "a scan or an earlier result, whose correction and grey scale every scan gets"
    batch.add_argument("--like", type=Path, metavar="SCAN_OR_RESULT", help=text)
    batch.add_argument("--method", default="auto", metavar="NAME", help="see below")
    for add in (_add_image, partial(_add_scan, count="+"), _add_preparation, _add_delivery):
        add(batch)
    _add_method_options(batch, chosen if asked == "batch" else ())

    demo = command("demo", "[-o OUT]", "simulate a casting and correct it blind")
    _add_output(demo, "jbhc-demo")
    text = "calibrate on two simulated rods first, and find the density of a titanium casting"
    demo.add_argument("--calibrate", dest="calibrates", action="store_true", help=text)

    summary = "fit the scanner to scans of a reference, or to tables of step wedges (.csv)"
    calibrate = command("calibrate", "SCAN... --material A,B -o FILE.json", summary)
    text = "the file to write; its report goes beside it, as .html"
    calibrate.add_argument("-o", "--output", type=Path, metavar="FILE.json", required=True, help=text)
    calibrate.add_argument("--overwrite", action="store_true", help="replace those two files")
    calibrate.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    text = "all that the reference holds, as in Al,Fe or PMMA,AlSi10Mg:2.66 (g/cm^3)"
    calibrate.add_argument("--material", default="", metavar="A,B,...", help=text)
    _add_scan(calibrate, count="+")
    _add_preparation(calibrate)

    compare = command("compare", "SCAN -o OUT", "run several methods on one scan and write one page", methods)
    _add_output(compare)
    compare.add_argument(
        "--methods",
        default=_COMPARED,
        metavar="A,B,...",
        help="(default: %(default)s)",
    )
    for add in (_add_image, _add_scan, _add_preparation):
        add(compare)
    _add_method_options(compare, chosen if asked == "compare" else ())

    bench = command("bench", "-o OUT", "score methods on simulated parts; write a table and pictures", methods)
    _add_output(bench)
    bench.add_argument("--methods", default=_BENCHED, metavar="A,B,...", help="(default: %(default)s)")
    _add_benchmark(bench)
    _add_method_options(bench, chosen if asked == "bench" else ())

    apply = command(
        "apply",
        "RESULT SCAN -o OUT",
        "give a further part of the same materials the correction and grey scale of an earlier result",
    )
    apply.add_argument("record", type=Path, metavar="RESULT", help="the earlier result.json")
    _add_output(apply)
    for add in (_add_image, _add_scan, _add_preparation, _add_delivery):
        add(apply)

    info = command("info", "SCAN", "show what is read from a scan, and what is assumed")
    info.add_argument("--json", dest="as_json", action="store_true", help="print JSON")
    _add_scan(info)
    return parser


def _named_methods(argv: Sequence[str]) -> list[str]:
    """What `--method` or `--methods` says, read before the rest, since a user's method brings flags of its own."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--method", nargs="?", default="auto")  # the full parser refuses one that has no value
    parser.add_argument("--methods", nargs="?", default=_BENCHED if argv[0] == "bench" else _COMPARED)
    found, _ = parser.parse_known_args(argv)
    if argv[0] in ("correct", "batch"):
        return [] if found.method is None else [found.method]
    return [] if found.methods is None else _names(found.methods) or ["none"]


def parsed(argv: Sequence[str]) -> dict[str, Any]:
    """The arguments by name, with those of each group gathered in a dictionary, and with records for methods' names.

    Raises:
        InputError: If a method cannot be found or loaded, or one of its options cannot be a flag.
    """
    asked = argv[0] if argv else None
    chosen = chosen_methods(_named_methods(argv)) if asked in ("correct", "batch", "compare", "bench") else []
    built_in_first = sorted(chosen, key=lambda method: method.is_own)
    values = vars(_parser(asked, built_in_first).parse_args(argv))
    if "method" in values:
        values["method"] = chosen[0]
    if "methods" in values:
        values["methods"] = chosen

    arguments: dict[str, Any] = {}
    for destination, value in values.items():
        if "." in destination:
            group, key = destination.split(".")
            arguments.setdefault(group, {})[key] = value
        else:
            arguments[destination] = value
    return arguments
