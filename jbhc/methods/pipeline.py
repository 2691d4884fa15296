"""From a scan to a result, by the name of a method."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jbhc.errors import InputError
from jbhc.grid import grid_for
from jbhc.methods.assessment import assess, shown_slice
from jbhc.methods.auto import auto
from jbhc.methods.customisation import Customisation
from jbhc.methods.ebhc import ebhc
from jbhc.methods.job import Job
from jbhc.methods.known_spectrum import known_spectrum
from jbhc.methods.krumm import krumm
from jbhc.methods.lifton import lifton
from jbhc.methods.mac import mac
from jbhc.methods.mbir import mbir, mbir_bhc
from jbhc.methods.plain import plain
from jbhc.methods.sparse import mac_iht, mac_tv, mac_wavelet
from jbhc.prepare.conditioning import conditioned
from jbhc.result import Outcome, Result
from jbhc.scan import Scan

METHODS: dict[str, Callable[..., Outcome]] = {
    "auto": auto,
    "fbp": plain,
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
_NEED_WHOLE_VOLUME = {mac, mac_tv, mac_wavelet, mac_iht, mbir, mbir_bhc, ebhc}
_UNFINISHED = {
    "max_iterations": "The fit had not converged when it reached its limit of iterations.",
    "stalled": "The fit stalled before it converged: its steps no longer lower the objective.",
    "diverged": "The fit diverged; the result is its last finite state and should not be trusted.",
    "stopped": "The fit was stopped by the callback before it converged.",
}


def default_options(method: str) -> dict[str, Any]:
    """Every option of a method; one with no default is `inspect.Parameter.empty`."""
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}; choose from {', '.join(METHODS)}.")
    _, *parameters = inspect.signature(METHODS[method]).parameters.values()
    options = {parameter.name: parameter.default for parameter in parameters if parameter.name != "custom"}
    return options | vars(Customisation()) if len(options) < len(parameters) else options


def _all_options(method: str, given: dict[str, Any]) -> dict[str, Any]:
    """The given options and the defaults of the rest."""
    options = default_options(method)
    if unknown := [name for name in given if name not in options]:
        takes = f"it takes {', '.join(options)}" if options else "it takes none"
        raise InputError(f"The method {method} has no option {' or '.join(unknown)}; {takes}.")
    options |= given
    if missing := [name for name, value in options.items() if value is inspect.Parameter.empty]:
        raise InputError(f"The method {method} needs the option {' and '.join(missing)}.")
    for name, value in options.items():
        if (name.endswith("strength") or name in ("tolerance", "negativity")) and not 0 <= (value or 0) < np.inf:
            raise InputError(f"{name} is {value}; give a finite number that is not negative.")
    return options


def correct(
    scan: Scan,
    method: str = "auto",
    *,
    size: int | None = None,
    pixel_size: float | None = None,
    slices: slice | None = None,
    window: str = "ramp",
    progress: bool = False,
    **options: Any,
) -> Result:
    """Correct a scan for beam hardening and reconstruct it.

    A blind method fixes the image only up to a factor. It is chosen so that the corrected projections
    best match the measured ones, which keeps grey values comparable with plain FBP.

    Args:
        method: "auto", or another name that `jbhc correct --help` lists.
        size, pixel_size: Pixels a side, and their size in mm. By default the image spans the detector.
        slices: The run of a volume's slices to return, counted from the top.
        window: Of filtered back-projection; see `fbp`.
        progress: Show progress bars.
        options: The method's own. Model-based methods also take `terms`, `model`, `operator`, `steps`,
            `max_iterations`, `tolerance` and `callback`.
    """
    if not isinstance(scan, Scan):
        raise InputError(f"correct takes a Scan, not a {type(scan).__name__}; read a file with jbhc.load.")
    options = _all_options(method, options)
    return run(scan, method, METHODS[method], options, size, pixel_size, slices, window, progress)


def run(
    scan: Scan,
    name: str,
    method: Callable[..., Outcome],
    options: dict[str, Any],
    size: int | None = None,
    pixel_size: float | None = None,
    slices: slice | None = None,
    window: str = "ramp",
    progress: bool = False,
) -> Result:
    """Condition the scan, run a method on it, and assess what comes back."""
    whole = grid_for(scan.geometry, size, pixel_size)
    grid = whole if slices is None else whole.cut(slices)
    scan, warnings = conditioned(scan)
    job = Job(scan, grid, window, progress)
    arguments = dict(options)
    if "custom" in inspect.signature(method).parameters:
        arguments["custom"] = Customisation(**{key: arguments.pop(key) for key in vars(Customisation())})
    if slices and method in _NEED_WHOLE_VOLUME:
        outcome = method(replace(job, grid=whole), **arguments)
        outcome = replace(
            outcome, image=outcome.image[slices], labels=None if outcome.labels is None else outcome.labels[slices]
        )
    else:
        outcome = method(job, **arguments)
    if not np.isfinite(outcome.image).all():
        raise FloatingPointError(f"The method {name} gave an image that is not finite.")
    if outcome.status in _UNFINISHED:
        warnings.append(_UNFINISHED[outcome.status])
    figures, residuals = assess(job, outcome)
    run_of_slices = None if slices is None else list(slices.indices(whole.slices or 1)[:2])
    return Result(
        **{**vars(outcome), "warnings": warnings + outcome.warnings},
        method=name,
        options={
            "size": grid.size,
            "pixel_size": grid.pixel_size,
            "slices": run_of_slices,
            "window": window,
            **options,
        },
        scan=scan,
        grid=grid,
        uncorrected=job.plain,
        shown_slice=shown_slice(outcome.image),
        figures=figures,
        residuals=residuals,
    )
