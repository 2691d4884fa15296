"""The methods by name: their options, and what each needs."""

import inspect
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jbhc._core.grid import Grid
from jbhc._core.scan import SMALL, Scan
from jbhc._methods._shared.customisation import Customisation
from jbhc._methods.auto.method import auto
from jbhc._methods.base import Outcome
from jbhc._methods.ebhc import ebhc
from jbhc._methods.fbp import fbp
from jbhc._methods.known_spectrum import known_spectrum
from jbhc._methods.krumm import krumm
from jbhc._methods.lifton import lifton
from jbhc._methods.mac import mac
from jbhc._methods.mac_iht import mac_iht
from jbhc._methods.mac_tv import mac_tv
from jbhc._methods.mac_wavelet import mac_wavelet
from jbhc._methods.mbir import mbir
from jbhc._methods.mbir_bhc import mbir_bhc
from jbhc._util.errors import InputError
from jbhc._util.limits import GIB
from jbhc.prepare.preparation import Preparation
from jbhc.prepare.reduction import SURVEY_VOXELS

METHODS: dict[str, Callable[..., Outcome]] = {
    "auto": auto,
    "fbp": fbp,
    "mac": mac,
    "mac-tv": mac_tv,
    "mac-wavelet": mac_wavelet,
    "mac-iht": mac_iht,
    "known-spectrum": known_spectrum,
    "mbir": mbir,
    "mbir-bhc": mbir_bhc,
    "ebhc": ebhc,
    "krumm": krumm,
    "lifton": lifton,
}
# These project their own image, so it must hold every slice, whichever are asked for.
SOLVE_FOR_IMAGE = {mac, mac_tv, mac_wavelet, mac_iht, mbir, mbir_bhc}
ONE_MATERIAL = {mac, mac_tv, mac_wavelet, mac_iht, known_spectrum}
UNCHECKED = {krumm, ebhc, mbir_bhc}  # blind, and with no check of their own
NEED_WHOLE_VOLUME = {*SOLVE_FOR_IMAGE, ebhc}
_MAKERS = {
    "spectrum": "jbhc.io.read_spectrum, jbhc.physics.tube_spectrum or jbhc.physics.gamma_spectrum",
    "wedge": "jbhc.io.read_wedges or jbhc.physics.Wedge",
}
_IDLE_BYTES, _COMPILED_BYTES = 0.35 * GIB, 0.3 * GIB
_ITERATIVE_COPIES = 60  # of the image and the sinogram
_SEGMENTING_COPIES = {"auto": 24, "krumm": 14, "ebhc": 48}


def default_options(method: str) -> dict[str, Any]:
    """Every option of a method; one with no default is `inspect.Parameter.empty`."""
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}; choose from {', '.join(METHODS)}.")
    _, *parameters = inspect.signature(METHODS[method]).parameters.values()
    options = {parameter.name: parameter.default for parameter in parameters if parameter.name != "custom"}
    return options | vars(Customisation()) if len(options) < len(parameters) else options


def all_options(method: str, given: dict[str, Any]) -> dict[str, Any]:
    """The given options and the defaults of the rest."""
    options = default_options(method)
    if unknown := [name for name in given if name not in options]:
        takes = f"it takes {', '.join(options)}" if options else "it takes none"
        hint = f" Give preparation=Preparation({unknown[0]}=...)." if unknown[0] in vars(Preparation()) else ""
        raise InputError(f"The method {method} has no option {' or '.join(unknown)}; {takes}.{hint}")
    options |= given
    if missing := [name for name, value in options.items() if value is inspect.Parameter.empty]:
        raise InputError(f"The method {method} needs the option {' and '.join(missing)}.")
    for name, value in options.items():
        if name in _MAKERS and isinstance(value, str | Path):
            raise InputError(f"{name} is the text {str(value)!r}; in Python make it with {_MAKERS[name]}.")
        if (name.endswith("strength") or name in ("tolerance", "negativity")) and not 0 <= (value or 0) < np.inf:
            raise InputError(f"{name} is {value}; give a finite number that is not negative.")
    return options


def fit_bytes(method: str, scan: Scan, whole: Grid) -> float:
    """About the most that the process holds while a method runs, from measurements of each kind."""
    rays, voxels = scan.rays, math.prod(whole.shape)
    if METHODS.get(method) in SOLVE_FOR_IMAGE:
        return _IDLE_BYTES + _COMPILED_BYTES + 4 * _ITERATIVE_COPIES * (rays + voxels)
    held = _IDLE_BYTES + 4 * 6 * min(rays, SMALL)
    if method not in _SEGMENTING_COPIES:
        return held
    surveyed = (
        rays + voxels if whole.slices is None else min(scan.geometry.rows * scan.geometry.columns**2, SURVEY_VOXELS)
    )
    return held + _COMPILED_BYTES + 4 * _SEGMENTING_COPIES[method] * surveyed
