"""Blind beam-hardening correction for X-ray CT, differentiable, in JAX.

Names are imported when first used, so that the command starts without loading JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jbhc.errors import InputError
from jbhc.version import __version__

if TYPE_CHECKING:
    from jbhc import io, metrics, models, objective, physics, prepare, report, solvers
    from jbhc.geometry import Geometry
    from jbhc.grid import Grid
    from jbhc.io import load
    from jbhc.jobs.saving import save
    from jbhc.methods.pipeline import correct
    from jbhc.objective import Objective, Prediction, Term, Unknowns, check_derivatives
    from jbhc.radon.direct import DirectRadon
    from jbhc.radon.fast import Radon
    from jbhc.radon.inverse import fbp
    from jbhc.radon.sharded import ShardedRadon
    from jbhc.result import Result
    from jbhc.scan import Scan
    from jbhc.solvers import solve

_HOMES = {
    "geometry": ["Geometry"],
    "grid": ["Grid"],
    "io": ["load"],
    "jobs.saving": ["save"],
    "methods.pipeline": ["correct"],
    "objective": ["Objective", "Prediction", "Term", "Unknowns", "check_derivatives"],
    "radon.direct": ["DirectRadon"],
    "radon.fast": ["Radon"],
    "radon.inverse": ["fbp"],
    "radon.sharded": ["ShardedRadon"],
    "result": ["Result"],
    "scan": ["Scan"],
    "solvers": ["solve"],
}

__all__ = [
    "DirectRadon",
    "Geometry",
    "Grid",
    "InputError",
    "Objective",
    "Prediction",
    "Radon",
    "Result",
    "Scan",
    "ShardedRadon",
    "Term",
    "Unknowns",
    "__version__",
    "check_derivatives",
    "correct",
    "fbp",
    "io",
    "load",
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
    home = next((module for module, names in _HOMES.items() if name in names), None)
    return getattr(import_module(f"jbhc.{home}"), name) if home else import_module(f"jbhc.{name}")


def __dir__() -> list[str]:
    return __all__
