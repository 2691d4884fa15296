"""The `jbhc` command: arguments and exit status. The work is in `commands`, which alone loads JAX."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from jbhc.errors import InputError
from jbhc.version import __version__

METHODS = {
    "auto": "blind; finds the materials and any glare, or leaves the scan alone (the default)",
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


def _slices(text: str) -> slice:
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


def _add_image(parser: argparse.ArgumentParser, hounsfield: bool = True) -> None:
    group = parser.add_argument_group("the image")
    if hounsfield:
        group.add_argument(
            "--hounsfield", type=float, metavar="WATER", help="also write Hounsfield units, for water of this 1/mm"
        )
    group.add_argument("--size", type=int, metavar="N", help="pixels a side (default: one a detector column)")
    group.add_argument("--pixel-size", type=float, metavar="MM", help="(default: the image spans the detector)")
    group.add_argument("--slices", type=_slices, metavar="A:B", help="slices A to B - 1 of a volume, from 0 at the top")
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
    group.add_argument("--degree", type=int, metavar="N", help="lifton: of the polynomial (default: 2)")
    group.add_argument(
        "--materials", type=int, metavar="N", help="auto, krumm: how many, besides air (default: as found)"
    )
    group.add_argument("--downsample", type=int, metavar="N", help="krumm: fit on data so many times coarser")
    group.add_argument("--precorrected", action="store_true", help="mbir-bhc: the data are precorrected for water")
    group.add_argument("--order", type=int, metavar="N", help="mbir-bhc: of the polynomial, 2 (the default) or 3")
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

    def command(name: str, summary: str, epilog: str | None = None) -> argparse.ArgumentParser:
        layout = argparse.RawDescriptionHelpFormatter
        return commands.add_parser(
            name, help=summary, description=summary, epilog=epilog, formatter_class=layout, allow_abbrev=False
        )

    scan_help = "a plain scan file (.npz) or a Helsinki .mat"
    methods = "methods:\n" + "\n".join(f"  {name:16}{summary}" for name, summary in METHODS.items())
    correct = command("correct", "correct a scan; write its image, projections and report", methods)
    correct.add_argument("scan", type=Path, metavar="SCAN", help=scan_help)
    _add_output(correct)
    correct.add_argument("--method", choices=METHODS, default="auto", metavar="NAME", help="see below")
    _add_image(correct)
    _add_method_options(correct)

    _add_output(command("demo", "simulate a casting and correct it blind"), "jbhc-demo")

    compare = command("compare", "run several methods on one scan and write one page", methods)
    compare.add_argument("scan", type=Path, metavar="SCAN", help=scan_help)
    _add_output(compare)
    compare.add_argument(
        "--methods",
        dest="names",
        type=lambda text: [name.strip() for name in text.split(",")],
        default="fbp,auto,ebhc,krumm",
        metavar="A,B,...",
        help="(default: %(default)s)",
    )
    _add_image(compare, hounsfield=False)
    _add_method_options(compare)

    apply = command("apply", "apply the curve of an earlier result to another scan of the same part and settings")
    apply.add_argument("record", type=Path, metavar="RESULT", help="the earlier result.json")
    apply.add_argument("scan", type=Path, metavar="SCAN", help="a scan, or a folder of TIFF frames of log attenuation")
    _add_output(apply)
    _add_image(apply)

    info = command("info", "show what is read from a scan, and what is assumed")
    info.add_argument("scan", type=Path, metavar="SCAN", help=scan_help)
    info.add_argument("--json", dest="as_json", action="store_true", help="print JSON")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = vars(_parser().parse_args(argv))
    try:
        from jbhc import commands

        getattr(commands, arguments.pop("command"))(**arguments)
    except InputError as error:
        print(f"jbhc: {error}", file=sys.stderr)
        return 2
    except (OSError, MemoryError, FloatingPointError) as error:
        print(f"jbhc: failed: {error or type(error).__name__}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("jbhc: interrupted", file=sys.stderr)
        return 1
    return 0
