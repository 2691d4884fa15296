"""Blind beam-hardening correction for X-ray CT, differentiable, in JAX.

Data flows one way: file -> `Scan` -> prepared scan -> method -> `Result` -> files and report. A package imports only
from those above it in this list. What is public has no underscore, and is named in an `__all__`.

    _util          Errors, array shapes, limits and progress
    _core          What was measured and how: `Geometry`, `VectorGeometry`, `Grid`, `Scan`
    _radon         Projection and back-projection: `Radon`, `fbp`
    models         Forward models, from path lengths to log attenuation
    physics        Materials, spectra, phantoms and simulated scans
    objective      Terms, their sum, and checks of their derivatives
    solvers        Steps, and the loop that runs them: `solve`
    _segmentation  The materials in an image
    prepare        What is done to a scan before a method sees it
    metrics        Cupping, non-uniformity, streaks and errors
    io             Reading, with one file a format: `load`
    _methods       The corrections, with one file or folder each
    _pipeline      Prepare, run a method, assess: `correct`, `Result`, `calibrate`
    methods        For writing a method of one's own: `Job`, `Outcome`, `register`
    report         Pictures, and the page
    _export        Writing files of any size, resumably and without losing any
    _parts         Scans in several parts: `load_parts`, `correct_parts`
    _results       Storing a result, and using it again: `save`, `apply`
    bench          A benchmark of corrections on simulated parts
    cli            The `jbhc` command

Names are imported when first used, so that the command starts without loading JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jbhc._util.errors import InputError
from jbhc._util.version import __version__

if TYPE_CHECKING:
    from jbhc import bench, io, methods, metrics, models, objective, physics, prepare, report, solvers
    from jbhc._core.geometry import Geometry
    from jbhc._core.grid import Grid
    from jbhc._core.scan import Scan
    from jbhc._core.vectors import VectorGeometry
    from jbhc._parts.correction import JoinedResult, correct_parts
    from jbhc._parts.loading import load_parts
    from jbhc._parts.scans import Parts
    from jbhc._pipeline.calibration import calibrate
    from jbhc._pipeline.correction import correct
    from jbhc._pipeline.result import Result
    from jbhc._radon.fbp.inverse import fbp
    from jbhc._radon.projectors.direct import DirectRadon
    from jbhc._radon.projectors.fast import Radon
    from jbhc._radon.projectors.sharded import ShardedRadon
    from jbhc._results.reuse import apply
    from jbhc._results.saving import save
    from jbhc.io import load
    from jbhc.objective import Objective, Prediction, Term, Unknowns, check_derivatives
    from jbhc.solvers import solve

_HOMES = {
    "_core.geometry": ["Geometry"],
    "_core.grid": ["Grid"],
    "_parts.scans": ["Parts"],
    "io": ["load"],
    "_parts.loading": ["load_parts"],
    "_parts.correction": ["JoinedResult", "correct_parts"],
    "_results.reuse": ["apply"],
    "_results.saving": ["save"],
    "_pipeline.calibration": ["calibrate"],
    "_pipeline.correction": ["correct"],
    "objective": ["Objective", "Prediction", "Term", "Unknowns", "check_derivatives"],
    "_radon.projectors.direct": ["DirectRadon"],
    "_radon.projectors.fast": ["Radon"],
    "_radon.fbp.inverse": ["fbp"],
    "_radon.projectors.sharded": ["ShardedRadon"],
    "_pipeline.result": ["Result"],
    "_core.scan": ["Scan"],
    "_core.vectors": ["VectorGeometry"],
    "solvers": ["solve"],
}

__all__ = [
    "DirectRadon",
    "Geometry",
    "Grid",
    "InputError",
    "JoinedResult",
    "Objective",
    "Parts",
    "Prediction",
    "Radon",
    "Result",
    "Scan",
    "ShardedRadon",
    "Term",
    "Unknowns",
    "VectorGeometry",
    "__version__",
    "apply",
    "bench",
    "calibrate",
    "check_derivatives",
    "correct",
    "correct_parts",
    "fbp",
    "io",
    "load",
    "load_parts",
    "methods",
    "metrics",
    "models",
    "objective",
    "physics",
    "prepare",
    "report",
    "save",
    "solve",
    "solvers",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jbhc' has no attribute {name!r}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"jbhc.{module}"), name)
    return import_module(f"jbhc.{name}")


def __dir__() -> list[str]:
    return __all__
