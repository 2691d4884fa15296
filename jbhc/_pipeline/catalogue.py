"""One record a method: its name, its options, what it needs and how much memory it takes.

A new method is a file in `_methods/` and a record here. This module does not import JAX, so `--help` is quick.
"""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from jbhc._pipeline import options
from jbhc._pipeline.options import CUSTOMISATION, Option


@dataclass(frozen=True)
class Method:
    """What the pipeline and the command know of a method.

    Attributes:
        name: As the user gives it. With underscores for hyphens, it names the method's file and its function.
        summary: Its line in `--help`.
        own_options: The keyword arguments of its function.
        model_based: It solves for the image, with all of the scan in memory, and takes a `Customisation`.
        projects_its_image: It needs every slice of a volume, whichever are asked for. Any model-based method does.
        one_material: It takes the part to be of one material, so the image is searched for others.
        needs_second_opinion: It is blind and cannot judge its own result, so `auto`'s check is run on that.
        keeps_gradients: It assumes nothing about flatness, so a smooth change of grey is not held against it.
        maps: The names of its `Maps`.
        survey_copies: Its peak memory as measured, in copies of the survey (the scan, or a volume's reduced form).
        solver_copies: A model-based method's peak memory as measured, in copies of the image and the sinogram.
        fixed_gib: What it holds besides, whatever the scan's size.
        pads_its_grid: It solves for all that the rays met, also outside the image that was asked for.
        own_function: That of a user's method; None for a built-in one.
    """

    name: str
    summary: str
    own_options: tuple[Option, ...] = ()
    model_based: bool = False
    projects_its_image: bool = False
    one_material: bool = False
    needs_second_opinion: bool = False
    keeps_gradients: bool = False
    maps: tuple[str, ...] = ()
    survey_copies: int = 0
    solver_copies: int = 60
    fixed_gib: float = 0.0
    pads_its_grid: bool = False
    own_function: Callable[..., Any] | None = None

    @property
    def is_own(self) -> bool:
        return self.own_function is not None

    @property
    def options(self) -> tuple[Option, ...]:
        return (*self.own_options, *CUSTOMISATION) if self.model_based else self.own_options

    @property
    def needs_whole_volume(self) -> bool:
        return self.model_based or self.projects_its_image

    @property
    def function(self) -> Callable[..., Any]:
        """A built-in one is imported when it is first needed."""
        if self.own_function is not None:
            return self.own_function
        identifier = self.name.replace("-", "_")
        return getattr(import_module(f"jbhc._methods.{identifier}"), identifier)


_SPECTRUM_GRID = (options.BINS, options.BASIS, options.REFINEMENTS)

_RECORDS = (
    Method(
        "auto",
        "blind, for any materials, with scatter; or leaves the scan alone (the default)",
        (options.MATERIALS, options.TERMS, options.CALIBRATION),
        survey_copies=24,
    ),
    Method(
        "auto-tv",
        "blind, for any materials, from few views or a narrow range of angles",
        (options.STRENGTH,),
        model_based=True,
        solver_copies=29,
        fixed_gib=0.9,
        pads_its_grid=True,
    ),
    Method("fbp", "no correction"),
    Method(
        "mac",
        "blind and iterative, for one material (Gu and Dogandzic)",
        (*_SPECTRUM_GRID, options.NEGATIVITY),
        model_based=True,
        one_material=True,
    ),
    Method(
        "mac-tv",
        "mac with total variation, for few views or a narrow range of angles",
        (options.STRENGTH, options.DATA, *_SPECTRUM_GRID),
        model_based=True,
        one_material=True,
    ),
    Method(
        "mac-wavelet",
        "mac with an l1 penalty on wavelets",
        (options.STRENGTH, options.WAVELET, options.DATA, *_SPECTRUM_GRID),
        model_based=True,
        one_material=True,
    ),
    Method(
        "mac-iht",
        "mac with iterative hard thresholding of wavelets",
        (options.STRENGTH, options.WAVELET, options.DATA, *_SPECTRUM_GRID),
        model_based=True,
        one_material=True,
    ),
    Method(
        "known-spectrum",
        "for one material, with --spectrum and --material",
        (options.SPECTRUM, options.MATERIAL),
        one_material=True,
    ),
    Method(
        "mbir",
        "model-based reconstruction with no correction",
        (options.STRENGTH, options.ELECTRONIC_NOISE),
        model_based=True,
    ),
    Method(
        "mbir-bhc",
        "blind and model-based, for a light and a dense material (Jin, Bouman and Sauer)",
        (
            options.ORDER,
            options.PRECORRECTED,
            options.SPECTRUM,
            options.THRESHOLD,
            options.STRENGTH,
            options.LABEL_STRENGTH,
            options.COUPLING_STRENGTH,
            options.ELECTRONIC_NOISE,
            options.SOLVER,
        ),
        model_based=True,
        needs_second_opinion=True,
    ),
    Method(
        "ebhc",
        "blind and quick, for a light and a dense material (Kyriakou and others)",
        (options.THRESHOLD,),
        projects_its_image=True,
        needs_second_opinion=True,
        survey_copies=48,
    ),
    Method(
        "krumm",
        "blind, by segmentation, for any number of materials (Krumm, Kasperl and Franz)",
        (options.MATERIALS, options.DOWNSAMPLE, options.MAX_ITERATIONS, options.TOLERANCE),
        needs_second_opinion=True,
        survey_copies=14,
    ),
    Method(
        "lifton",
        "one polynomial for several materials, from --wedge (Lifton)",
        (options.WEDGE, options.SPECTRUM, options.MATERIAL, options.ORDER),
    ),
)
METHODS = {method.name: method for method in _RECORDS}

# It has a command of its own, which reads its arguments from an earlier result.
APPLY = Method("apply", "the correction of an earlier result", survey_copies=24)

# `auto` gives way to these if it has a calibration and named materials, or two scans.
CALIBRATED = Method(
    "calibrated",
    "with a calibration and named materials",
    (options.CALIBRATION, options.MATERIAL, options.ENERGY),
    keeps_gradients=True,
    maps=("density",),
    survey_copies=24,
)
TWO_ENERGIES = Method(
    "two-energies",
    "two scans, each with its calibration",
    (options.CALIBRATION, options.SECOND_SCAN, options.ENERGY),
    keeps_gradients=True,
    maps=("image", "atomic_number", "electron_density"),
    survey_copies=30,
)
