"""The options that methods take. The command's flags and their help are made from these, without importing JAX."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jbhc._util.errors import InputError


@dataclass(frozen=True)
class Option:
    """A keyword of `correct` that some methods take. Its default stands in each method's own signature.

    Attributes:
        name: The keyword. The flag is the same with hyphens.
        help: What `--help` says of it. An option with none is for Python only.
        placeholder: Stands for the value in `--help`. A flag with none is a switch.
        parse: From the flag's text to the value.
        non_negative: Whether the value must be finite and at least 0.
        made_by: For a value that the command makes from text, the functions that make it in Python.
        repeats: Its flag may be given several times, which makes a list.
    """

    name: str
    help: str | None = None
    placeholder: str | None = None
    parse: Callable[[str], Any] = str
    non_negative: bool = False
    made_by: str | None = None
    repeats: bool = False

    def check(self, value: Any) -> None:
        """Refuse a value that no method could use."""
        if self.made_by and isinstance(value, str | Path):
            raise InputError(f"{self.name} is the text {str(value)!r}; in Python make it with {self.made_by}.")
        if self.non_negative and value is not None and not 0 <= value < math.inf:
            raise InputError(f"{self.name} is {value}; give a finite number that is not negative.")


# What is known of the beam and the part.
SPECTRUM = Option(
    "spectrum",
    "a table of energy_kev,weight; a tube, as in 120kV,Al=2,Cu=0.1 (mm); or gamma",
    "SPECTRUM",
    made_by="jbhc.io.read_spectrum, jbhc.physics.tube_spectrum or jbhc.physics.gamma_spectrum",
)
WEDGE = Option(
    "wedge", "a table of thickness_mm,attenuation", "CSV", Path, made_by="jbhc.io.read_wedges or jbhc.physics.Wedge"
)
MATERIAL = Option(
    "material", "as in Fe, PP, AlSi10Mg or C5H8O2:1.19 (g/cm^3); with --calibration, all of them: Al,Fe", "MATERIAL"
)
CALIBRATION = Option(
    "calibration",
    "from jbhc calibrate; give one for each of two scans",
    "JSON",
    Path,
    made_by="jbhc.calibrate or jbhc.io.read_calibration",
    repeats=True,
)
ENERGY = Option("energy", "at which the image shows the attenuation (default: the spectrum's mean)", "KEV", float)
SECOND_SCAN = Option("second_scan")
MATERIALS = Option("materials", "how many there are besides air; only a hint to auto", "N", int)
THRESHOLD = Option("threshold", "where the dense material begins, in 1/mm", "MU", float)
PRECORRECTED = Option("precorrected", "the data are precorrected for water")
ELECTRONIC_NOISE = Option("electronic_noise")

# The model.
ORDER = Option("order", "of the polynomial (default: 2)", "N", int)
BINS = Option("bins")
BASIS = Option("basis")
REFINEMENTS = Option("refinements")

# The objective.
TERMS = Option("terms")
DATA = Option("data", "the data term: least-squares (the default) or poisson", "NAME")
STRENGTH = Option("strength", "a factor on the prior that is chosen from the data", "X", float, non_negative=True)
LABEL_STRENGTH = Option("label_strength", non_negative=True)
COUPLING_STRENGTH = Option("coupling_strength", non_negative=True)
NEGATIVITY = Option("negativity", non_negative=True)
WAVELET = Option("wavelet")

# The solve.
SOLVER = Option("solver", "fast (the default), or the paper's icd", "NAME")
DOWNSAMPLE = Option("downsample", "fit on data that are so many times coarser", "N", int)
MAX_ITERATIONS = Option("max_iterations", "stop after so many", "N", int)
TOLERANCE = Option("tolerance", non_negative=True)

# The fields of `Customisation`, which a model-based method is given as one argument.
CUSTOMISATION = (
    TERMS,
    Option("model"),
    Option("operator"),
    Option("steps"),
    MAX_ITERATIONS,
    TOLERANCE,
    Option("callback"),
    Option("extra"),
    Option("make_image"),
    Option("make_sinogram"),
)
