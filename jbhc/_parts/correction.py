"""From a scan in parts to a result: one correction for all the parts, and their places in one volume."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jbhc._core.frames import Mapped
from jbhc._core.grid import Grid
from jbhc._core.scan import Scan, pooled
from jbhc._methods._evidence.verdict import PARTLY_CORRECTED, UNCHANGED
from jbhc._methods.base import Job, Outcome
from jbhc._parts.auto import auto_on_parts
from jbhc._parts.joining import Placing, joined, joined_grid, placed
from jbhc._parts.scans import Parts, with_matter
from jbhc._pipeline.catalogue import APPLY, CALIBRATED, METHODS, Method
from jbhc._pipeline.correction import assessed
from jbhc._pipeline.registry import method_for
from jbhc._pipeline.request import Extent, Request, chosen_by_options
from jbhc._pipeline.result import Result
from jbhc._util.arrays import NumpyImage
from jbhc._util.errors import InputError
from jbhc._util.limits import check_fits
from jbhc.prepare.options import Preparation
from jbhc.prepare.preparation import prepared

# Those that correct each ray by itself, and so need only a sample of the rays of all the parts.
_RAY_BY_RAY = (METHODS["fbp"], METHODS["known-spectrum"], METHODS["lifton"])
# Those that fit nothing, so that each part comes out on the same scale by itself.
_PART_BY_PART = (APPLY, CALIBRATED)
_EMPTY_PART = "It shows almost nothing of the specimen."
_NOT_JOINED = (
    "The parts' positions are not known, so their volumes were not joined. They have one correction and one scale of "
    "grey, and each has its own image."
)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class JoinedResult:
    """The parts of a scan under one correction. `jbhc.correct_parts` makes it, and `jbhc.save` writes it.

    Attributes:
        name: The scan's.
        parts: Each part's own result.
        fitted: The index of the part that the model was fitted on, or else of the one with the thickest rays.
        placing: The `heights` at which the parts are joined, and what their overlaps showed; None if they are not.
        extent: The joined volume's `whole` grid, and the `slices` of it that were asked for; else a part's.
        warnings: Those of the whole, and those of each part with its number.
    """

    name: str
    parts: Sequence[Result]
    fitted: int
    placing: Placing | None
    extent: Extent
    warnings: list[str]

    @property
    def status(self) -> str:
        """That of the fit."""
        return self.parts[self.fitted].status

    @property
    def verdict(self) -> str | None:
        """As in `Result`. The whole is only partly corrected if any part is."""
        verdicts = [part.verdict for part in self.parts]
        return PARTLY_CORRECTED if PARTLY_CORRECTED in verdicts else verdicts[self.fitted]

    @cached_property
    def image(self) -> NumpyImage:
        """The joined volume, (slice, y, x), in 1/mm."""
        if self.placing is None:
            raise InputError("The parts' positions are not known, so there is no joined image; take each part's.")
        check_fits("The image", (3, *self.extent.grid.shape), "write it with jbhc.save, or ask for some slices")
        scans = [part.corrected_scan for part in self.parts]
        return joined(scans, self.placing.heights, self.extent.grid, self.parts[0].options["window"])

    @cached_property
    def density(self) -> NumpyImage | None:
        """Of the joined volume in g/cm^3, from a calibration with named materials; else None."""
        maps = self.parts[self.fitted].maps
        return maps.of(self.image)["density"] if maps else None

    def summary(self) -> Result:
        """The fitted part's result, under the name, the verdict, the warnings and the slices of the whole."""
        lead = self.parts[self.fitted]
        slices = self.extent.slices and list(self.extent.slices.indices(self.extent.whole.slices or 1)[:2])
        return replace(
            lead,
            scan=lead.scan.changed(name=self.name),
            verdict=self.verdict,
            warnings=self.warnings,
            options=lead.options | {"slices": slices},
        )

    def __repr__(self) -> str:
        return f"JoinedResult({len(self.parts)} parts, {self.status!r}, {self.verdict!r}, warnings={self.warnings})"


def correct_parts(
    parts: Parts,
    method: str | Callable[..., Any] = "auto",
    *,
    size: int | None = None,
    pixel_size: float | None = None,
    slices: slice | None = None,
    window: str = "ramp",
    preparation: Preparation | None = None,
    **options: Any,
) -> JoinedResult:
    """Give all the parts of a scan one correction and one scale of grey, and place them in one volume.

    Args:
        parts: As from `jbhc.load_parts`.
        method: "auto", "fbp", "known-spectrum" or "lifton".
        size, pixel_size, window, preparation, options: As in `correct`. They hold for every part.
        slices: The run of the joined volume's slices to return, counted from the top; of each part's if the heights
            are not known.

    Returns:
        The joined `image`, the `status`, `verdict` and `warnings` of the whole, and each part's `Result` in `parts`.

    Raises:
        InputError: If a part, the method or an option cannot be used. The message names the cause.
    """
    if not isinstance(parts, Parts):
        raise InputError(f"correct_parts takes Parts, not a {type(parts).__name__}; read them with jbhc.load_parts.")
    record = method_for(method)
    check_method(record)
    request = Request(size, pixel_size, slices, window, preparation or Preparation())
    return run_on_parts(parts, *chosen_by_options(record, options), request)


def check_method(method: Method) -> None:
    if method is not METHODS["auto"] and method not in (*_RAY_BY_RAY, *_PART_BY_PART):
        raise InputError(
            f"The method {method.name} cannot give several parts one correction. Use auto, known-spectrum, lifton or "
            "fbp; or take one part by itself: give its settings file, or --part."
        )


def extents(parts: Parts, request: Request, heights: Sequence[float] | None) -> tuple[list[Extent], Extent]:
    """Each part's, all with the first one's pixels; and that of the joined volume, or else the first part's again."""
    geometries = [request.preparation.resized(scan).geometry for scan in parts.scans]
    first = request.extent(geometries[0]).whole
    own_slices = request.slices if heights is None else None
    shared = replace(request, size=first.size, pixel_size=first.pixel_size, slices=own_slices)
    own = [shared.extent(geometry) for geometry in geometries]
    return own, own[0] if heights is None else Extent(joined_grid(geometries, heights, first), request.slices)


def run_on_parts(parts: Parts, method: Method, options: dict[str, Any], request: Request) -> JoinedResult:
    """Prepare each part, find one correction, assess each part under it, and place the parts."""
    own_extents, extent = extents(parts, request, parts.heights)
    _ = extent.grid  # so that bad slices are refused before any frame is read
    jobs = [
        Job(_prepared(number, scan, request), own.grid, request.window, request.progress)
        for number, (scan, own) in enumerate(zip(parts.scans, own_extents, strict=True), 1)
    ]
    if method in _RAY_BY_RAY:
        fitted, outcomes = _ray_by_ray(jobs, method, options)
    elif method in _PART_BY_PART:
        fitted, outcomes = _part_by_part(jobs, method, options)
    else:
        fitted, outcomes = auto_on_parts(jobs, **options)
    results = [
        assessed(method, job, outcome, options, request, own)
        for job, outcome, own in zip(jobs, outcomes, own_extents, strict=True)
    ]
    del jobs  # with their surveys and operators

    placing = None
    if parts.heights is not None:
        placing = placed([result.corrected_scan for result in results], parts.heights)
        _, extent = extents(parts, request, placing.heights)
    warnings = [*parts.warnings, *(placing.warnings if placing else [_NOT_JOINED]), *_numbered_warnings(results)]
    return JoinedResult(
        name=parts.name, parts=results, fitted=fitted, placing=placing, extent=extent, warnings=warnings
    )


def _prepared(number: int, scan: Scan, request: Request) -> Scan:
    try:
        return prepared(scan, request.preparation)
    except InputError as error:
        raise InputError(f"Part {number} ({scan.name}): {error}") from error


def _ray_by_ray(jobs: list[Job], method: Method, options: dict[str, Any]) -> tuple[int, list[Outcome]]:
    """The method sees rays of all the parts, so that its curve spans them all and its scale matches them all."""
    thickest = int(np.argmax([job.scan.peak for job in jobs]))
    plane = Grid(jobs[0].grid.size, jobs[0].grid.pixel_size)
    shared = method.function(Job(pooled([job.scan for job in jobs]), plane), **options)
    if shared.curve is None:
        return thickest, [replace(shared, corrected=job.scan.frames) for job in jobs]
    return thickest, [replace(shared, corrected=Mapped(job.scan.frames, shared.curve)) for job in jobs]


def _part_by_part(jobs: list[Job], method: Method, options: dict[str, Any]) -> tuple[int, list[Outcome]]:
    """An empty part has nothing to correct. If any other is left unchanged, all are, so that they share a scale."""
    thickest = int(np.argmax([job.scan.peak for job in jobs]))
    has_matter = with_matter([job.scan for job in jobs])
    found = {index: method.function(job, **options) for index, job in enumerate(jobs) if has_matter[index]}
    declined = [outcome for outcome in found.values() if outcome.verdict == UNCHANGED]
    if declined:
        return thickest, [replace(declined[0], corrected=job.scan.frames) for job in jobs]
    empty = replace(found[thickest], verdict=None, warnings=[])
    return thickest, [found.get(index) or replace(empty, corrected=job.scan.frames) for index, job in enumerate(jobs)]


def _numbered_warnings(results: list[Result]) -> list[str]:
    """Each once, after the numbers of the parts that have it unless all do. An empty part's come from its noise."""
    has_matter = with_matter([result.scan for result in results])
    numbers: dict[str, list[str]] = {}
    for number, result in enumerate(results, 1):
        for warning in dict.fromkeys(result.warnings) if has_matter[number - 1] else [_EMPTY_PART]:
            numbers.setdefault(warning, []).append(str(number))
    return [
        warning if len(parts) == len(results) else f"Part{'s' * (len(parts) > 1)} {', '.join(parts)}: {warning}"
        for warning, parts in numbers.items()
    ]
