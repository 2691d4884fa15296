"""The command's arguments."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jbhc._util.version import __version__

METHODS = {
    "auto": "blind, for any materials, with scatter; or leaves the scan alone (the default)",
    "fbp": "no correction",
    "mac": "blind and iterative, for one material (Gu and Dogandzic)",
    "mac-tv": "mac with total variation, for few views or a narrow range of angles",
    "mac-wavelet": "mac with an l1 penalty on wavelets",
    "mac-iht": "mac with iterative hard thresholding of wavelets",
    "known-spectrum": "for one material, with --spectrum and --material",
    "mbir": "model-based reconstruction with no correction",
    "mbir-bhc": "blind and model-based, for a light and a dense material (Jin, Bouman and Sauer)",
    "ebhc": "blind and quick, for a light and a dense material (Kyriakou and others)",
    "krumm": "blind, by segmentation, for any number of materials (Krumm, Kasperl and Franz)",
    "lifton": "one polynomial for several materials, from --wedge (Lifton)",
}


def _run(text: str) -> slice:
    try:
        first, stop = (int(end) if end else None for end in text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form A:B, as in 100:120") from None
    return slice(first, stop)


def _add_output(parser: argparse.ArgumentParser, default: str | None = None) -> None:
    where = f"the folder to write (default: {default})" if default else "the folder to write"
    parser.add_argument("-o", "--output", type=Path, metavar="OUT", default=default, required=not default, help=where)
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result in OUT")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip() not in ("", "none")]


def _add_scan(parser: argparse.ArgumentParser) -> None:
    """Each option's `dest` is "reading." and then a keyword of `load`."""
    parser.add_argument(
        "scan",
        type=Path,
        metavar="SCAN",
        help="a scanner's folder or settings file, an HDF5 file, a plain scan file (.npz), or a bare array",
    )
    group = parser.add_argument_group("what the scan's file does not say", argument_default=argparse.SUPPRESS)

    def add(flag: str, key: str, metavar: str, text: str, kind: type = float) -> None:
        group.add_argument(flag, dest=f"reading.{key}", type=kind, metavar=metavar, help=text)

    add("--geometry", "geometry_file", "TOML", "a file of these (default: SCAN's name with .toml, if there)", Path)
    add("--detector-pitch", "detector_pitch_mm", "MM", "the size of a pixel, at the detector")
    add("--source-to-axis", "source_to_axis_mm", "MM", "leave out both distances for a parallel beam")
    add("--source-to-detector", "source_to_detector_mm", "MM", "")
    add("--angle-step", "angle_step_deg", "DEG", "from one view to the next; it may be negative")
    add("--angular-range", "angular_range_deg", "DEG", "or the step times the number of views, as in 360")
    add("--angles", "angles_deg", "FILE", "or a text file of one angle in degrees a line", Path)
    add("--first-angle", "first_angle_deg", "DEG", "turns the image (default: 0)")
    add("--axis-column", "axis_column", "X", "where the rotation axis projects, from 0 (default: found)")
    add("--mid-row", "mid_row", "Y", "where the plane of the source's orbit meets the detector, from 0")
    add("--roll", "roll_deg", "DEG", "by how much the axis leans towards higher columns at the top")
    add("--quantity", "quantity", "NAME", "attenuation, transmission or counts (default: by their look)", str)
    add("--flat", "flat", "FILE", "flat frames, as a file or a folder; or the counts in air", str)
    add("--dark", "dark", "FILE", "dark frames, or a number, likewise", str)
    add("--axes", "axes", "ORDER", "of the array, as in column,view (default: view,row,column)", str)
    add("--variable", "variable", "NAME", "the array to read from a .mat or HDF5 file", str)
    for name, text in [("axis", "the rotation axis"), ("sense", "the sense of rotation")]:
        flag, key = f"--no-find-{name}", f"reading.find_{name}"
        group.add_argument(flag, dest=key, action="store_false", help=f"do not take {text} from the data")


def _add_preparation(parser: argparse.ArgumentParser) -> None:
    """Each option's `dest` is "preparation." and then a field of `Preparation`."""
    group = parser.add_argument_group("preparation", argument_default=argparse.SUPPRESS)
    group.add_argument("--bin", dest="preparation.bin", type=int, metavar="N", help="average N x N pixels")
    for name in ("rows", "columns"):
        text = f"keep the detector's {name} A to B - 1, counted before binning"
        group.add_argument(f"--{name}", dest=f"preparation.{name}", type=_run, metavar="A:B", help=text)
    group.add_argument("--rings", dest="preparation.rings", action="store_true", help="suppress rings")
    steps = {
        "bad_pixels": "leave dead and hot pixels",
        "blank_frames": "leave frames that show no shadow",
        "air": "leave the level of air as it is",
        "drift": "subtract the same level of air from every view",
        "closing_frame": "leave out a last view that repeats the first",
        "truncation": "do not continue the shadow of a part that is wider than the detector",
    }
    for name, text in steps.items():
        group.add_argument(
            f"--no-{name.replace('_', '-')}", dest=f"preparation.{name}", action="store_false", help=text
        )


def _add_job(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("further files, and large volumes")
    group.add_argument(
        "--export",
        type=_names,
        metavar="A,B,...",
        help="npz, frames (for the scanner's software), nxtomo, uint16, or none (default: frames or npz)",
    )
    group.add_argument(
        "--hounsfield",
        type=float,
        metavar="WATER",
        help="also write Hounsfield units, for water of this 1/mm",
    )
    group.add_argument("--max-memory", type=float, metavar="GIB", help="(default: 80%% of what is free)")
    group.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster that shares the file system")


def _add_image(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the image")
    group.add_argument("--size", type=int, metavar="N", help="pixels a side (default: one a detector column)")
    group.add_argument("--pixel-size", type=float, metavar="MM", help="(default: the image spans the detector)")
    group.add_argument("--slices", type=_run, metavar="A:B", help="slices A to B - 1 of a volume, from 0 at the top")
    group.add_argument(
        "--window",
        default="ramp",
        metavar="NAME",
        help="FBP window: ramp (the default), shepp-logan, cosine, hamming or hann",
    )


def _add_method_options(parser: argparse.ArgumentParser) -> None:
    """Their names are those of the methods' keyword arguments, and they are passed on only when given."""
    group = parser.add_argument_group("options of some methods", argument_default=argparse.SUPPRESS)
    group.add_argument(
        "--spectrum", help="a table of energy_kev,weight; a tube, as in 120kV,Al=2,Cu=0.1 (mm); or gamma"
    )
    group.add_argument("--material", help="as in Fe, water, or C5H8O2:1.19 (g/cm^3)")
    group.add_argument("--wedge", type=Path, metavar="CSV", help="lifton: a table of thickness_mm,attenuation")
    group.add_argument("--materials", type=int, metavar="N", help="krumm: how many, besides air; a hint to auto")
    group.add_argument("--downsample", type=int, metavar="N", help="krumm: fit on data so many times coarser")
    group.add_argument("--precorrected", action="store_true", help="mbir-bhc: the data are precorrected for water")
    group.add_argument("--order", type=int, metavar="N", help="lifton, mbir-bhc: of the polynomial (default: 2)")
    group.add_argument("--solver", metavar="NAME", help="mbir-bhc: fast (the default), or the paper's icd")
    group.add_argument("--threshold", type=float, metavar="MU", help="mbir-bhc, ebhc: where dense begins, in 1/mm")
    group.add_argument("--strength", type=float, metavar="X", help="a factor on the prior chosen from the data")
    group.add_argument("--data", metavar="NAME", help="sparse mac methods: least-squares (the default) or poisson")
    group.add_argument("--max-iterations", type=int, metavar="N", help="of an iterative method")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jbhc",
        description="Remove beam hardening from X-ray CT, with no spectrum or material given.",
        epilog="Exit status: 0 done, 2 input refused, 1 anything else.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jbhc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, arguments: str, summary: str, epilog: str | None = None) -> argparse.ArgumentParser:
        layout = argparse.RawDescriptionHelpFormatter
        usage = f"jbhc {name} {arguments} [options]"
        return commands.add_parser(
            name,
            help=summary,
            usage=usage,
            description=summary,
            epilog=epilog,
            formatter_class=layout,
            allow_abbrev=False,
        )

    methods = "methods:\n" + "\n".join(f"  {name:16}{summary}" for name, summary in METHODS.items())
    correct = command("correct", "SCAN -o OUT", "correct a scan; write its image, projections and report", methods)
    _add_output(correct)
    correct.add_argument("--method", choices=METHODS, default="auto", metavar="NAME", help="see below")
    for add in (_add_image, _add_scan, _add_preparation, _add_job, _add_method_options):
        add(correct)

    _add_output(command("demo", "[-o OUT]", "simulate a casting and correct it blind"), "jbhc-demo")

    compare = command("compare", "SCAN -o OUT", "run several methods on one scan and write one page", methods)
    _add_output(compare)
    compare.add_argument(
        "--methods",
        dest="names",
        type=_names,
        default="fbp,auto,ebhc,krumm",
        metavar="A,B,...",
        help="(default: %(default)s)",
    )
    for add in (_add_image, _add_scan, _add_preparation, _add_method_options):
        add(compare)

    apply = command(
        "apply",
        "RESULT SCAN -o OUT",
        "apply the curve of an earlier result to another scan of the same part and settings",
    )
    apply.add_argument("record", type=Path, metavar="RESULT", help="the earlier result.json")
    _add_output(apply)
    for add in (_add_image, _add_scan, _add_preparation, _add_job):
        add(apply)

    info = command("info", "SCAN", "show what is read from a scan, and what is assumed")
    info.add_argument("--json", dest="as_json", action="store_true", help="print JSON")
    _add_scan(info)
    return parser


def parsed(argv: Sequence[str] | None) -> dict[str, Any]:
    """By name. Those whose `dest` is "group.key" are gathered in a dictionary under the group."""
    arguments = vars(_parser().parse_args(argv))
    for name in [name for name in arguments if "." in name]:
        group, key = name.split(".")
        arguments.setdefault(group, {})[key] = arguments.pop(name)
    return arguments
