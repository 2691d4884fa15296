"""From a scan to a result, by the name of a method."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid, grid_for
from jbhc._core.scan import Scan
from jbhc._methods._evidence.verdict import second_opinion
from jbhc._methods._shared.customisation import Customisation
from jbhc._methods.base import Findings, Job, Outcome
from jbhc._pipeline.assessment import assess, geometry_misfit, one_material_misfit
from jbhc._pipeline.catalogue import METHODS, NEED_WHOLE_VOLUME, ONE_MATERIAL, UNCHECKED, all_options
from jbhc._pipeline.result import Result
from jbhc._radon.filtering import check_window
from jbhc._util.errors import InputError
from jbhc.prepare.preparation import Preparation, prepared

_UNFINISHED = {
    "max_iterations": "The fit had not converged when it reached its limit of iterations.",
    "stalled": "The fit stalled before it converged: its steps no longer lower the objective.",
    "diverged": "The fit diverged; the result is its last finite state and should not be trusted.",
    "stopped": "The fit was stopped by the callback before it converged.",
}
_TWICE = "The scan had already been corrected by {}, so it is now corrected twice. Give it as it was measured."


@dataclass(frozen=True)
class Request:
    """The arguments of `correct` that every method shares."""

    size: int | None = None
    pixel_size: float | None = None
    slices: slice | None = None
    window: str = "ramp"
    preparation: Preparation = field(default_factory=Preparation)
    progress: bool = False
    checkpoint: Path | None = None

    def grids(self, geometry: Geometry) -> tuple[Grid, slice | None]:
        """For a prepared scan: the whole grid, and the slices to make. Cropped rows give only the slices they see."""
        check_window(self.window)
        whole = grid_for(geometry, self.size, self.pixel_size)
        if self.slices or not (self.preparation.rows and whole.slices):
            return whole, self.slices
        top, bottom = (
            geometry.row_positions()[[0, -1]] + np.array([1, -1]) * max(geometry.axis_pitch, whole.pixel_size) / 2
        )
        seen = np.flatnonzero((whole.z() <= top) & (whole.z() >= bottom))
        return whole, slice(int(seen[0]), int(seen[-1]) + 1)


def correct(
    scan: Scan,
    method: str = "auto",
    *,
    size: int | None = None,
    pixel_size: float | None = None,
    slices: slice | None = None,
    window: str = "ramp",
    preparation: Preparation | None = None,
    progress: bool = False,
    checkpoint: str | Path | None = None,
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
        preparation: Which steps to take first; see `jbhc.prepare.Preparation`.
        progress: Show the progress of iterative methods.
        checkpoint: A folder in which iterative methods keep their state; see `solve`.
        options: The method's own. Model-based methods also take `terms`, `model`, `operator`, `steps`,
            `max_iterations`, `tolerance` and `callback`.
    """
    if not isinstance(scan, Scan):
        raise InputError(f"correct takes a Scan, not a {type(scan).__name__}; read a file with jbhc.load.")
    folder = None if checkpoint is None else Path(checkpoint)
    request = Request(size, pixel_size, slices, window, preparation or Preparation(), progress, folder)
    options = all_options(method, options)
    return run(scan, method, METHODS[method], options, request)


def run(scan: Scan, name: str, method: Callable[..., Outcome], options: dict[str, Any], request: Request) -> Result:
    """Prepare the scan, run a method on it, and assess what comes back."""
    whole, slices = request.grids(request.preparation.resized(scan).geometry)
    grid = whole if slices is None else whole.cut(slices)
    scan = prepared(scan, request.preparation)
    job = Job(scan, grid, request.window, request.progress, request.checkpoint)
    arguments = dict(options)
    if "custom" in inspect.signature(method).parameters:
        arguments["custom"] = Customisation(**{key: arguments.pop(key) for key in vars(Customisation())})
    if slices and method in NEED_WHOLE_VOLUME:
        outcome = method(replace(job, grid=whole), **arguments)
        image, labels = (None if volume is None else volume[slices] for volume in (outcome.image, outcome.labels))
        outcome = replace(outcome, image=image, labels=labels)
    else:
        outcome = method(job, **arguments)
    corrected = scan
    if outcome.corrected is not scan.frames:
        corrected = scan.changed(sinogram=outcome.corrected, corrected_by=name).held()
    findings: dict[str, Any] = {entry.name: getattr(outcome, entry.name) for entry in fields(Findings)}
    findings |= assess(job, corrected, outcome.image)
    unfinished = [_UNFINISHED[outcome.status]] if outcome.status in _UNFINISHED else []
    misfit = one_material_misfit(findings["planes"], findings["figures"]) if method in ONE_MATERIAL else []
    findings["warnings"] = [
        *scan.warnings,
        *([_TWICE.format(scan.corrected_by)] if scan.corrected_by and corrected is not scan else []),
        *geometry_misfit(scan, findings["figures"]),
        *unfinished,
        *outcome.warnings,
        *misfit,
        *(second_opinion(job, corrected) if method in UNCHECKED and corrected is not scan else []),
    ]
    shared = {
        "size": grid.size,
        "pixel_size": grid.pixel_size,
        "slices": None if slices is None else list(slices.indices(whole.slices or 1)[:2]),
        "window": request.window,
        "preparation": request.preparation,
    }
    return Result(
        **findings,
        method=name,
        options=shared | options,
        scan=scan,
        corrected_scan=corrected,
        grid=grid,
        solved_image=outcome.image,
    )
