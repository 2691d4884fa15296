"""From a scan to a result, by a method or its name."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import jax

from jbhc._core.geometry import Geometry
from jbhc._core.scan import Scan, check_on_host
from jbhc._core.vectors import VectorGeometry
from jbhc._methods._shared.customisation import Customisation
from jbhc._methods.base import Findings, Job, Outcome
from jbhc._pipeline.assessment import Baseline, assess
from jbhc._pipeline.catalogue import METHODS, TWO_ENERGIES, Method
from jbhc._pipeline.cautions import all_warnings
from jbhc._pipeline.judgement import judged
from jbhc._pipeline.options import CUSTOMISATION
from jbhc._pipeline.own_outcome import own_outcome
from jbhc._pipeline.registry import method_for
from jbhc._pipeline.request import Extent, Request, chosen_by_options
from jbhc._pipeline.result import Result
from jbhc._radon.fbp.reconstruction import on_circle
from jbhc._util.errors import InputError
from jbhc._util.programs import make_room_for_programs
from jbhc.prepare.options import Preparation
from jbhc.prepare.preparation import prepared


def correct(
    scan: Scan | Sequence[Scan],
    method: str | Callable[..., Any] = "auto",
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

    With `calibration=` from `jbhc.calibrate` and `material=`, as in "Al,Fe", the image is the true attenuation at
    `energy=` keV, and the result has a `density`. Two scans with a calibration each need no material, and give an
    `atomic_number` and an `electron_density`.

    Args:
        scan: Log attenuation and its geometry, as from `jbhc.load`; or a list of two, at different voltages.
        method: "auto", or another name that `jbhc correct --help` lists; or a method of one's own, as a function
            or by its registered name. See `jbhc.methods`.
        size: Pixels a side. By default there is one for each column of the detector.
        pixel_size: In mm. By default the image spans the detector, or twice the long side of an offset one.
        slices: The run of a volume's slices to return, counted from the top.
        window: Of filtered back-projection; see `fbp`.
        preparation: Which steps to take first; see `jbhc.prepare.Preparation`.
        progress: Show the progress of iterative methods.
        checkpoint: A folder in which iterative methods keep their state; see `solve`.
        options: The method's own. Model-based methods also take `terms`, `model`, `operator`, `steps`, `extra`
            and the other fields of `jbhc.methods.Customisation`.

    Returns:
        The image in 1/mm, the corrected projections, and the status and warnings that say whether to trust them.
        A fit that did not converge raises nothing, so read those.

    Raises:
        InputError: If the scan, the method or an option cannot be used. The message names the cause.
        FloatingPointError: If the method gives an image that is not finite.
        RuntimeError: If a method of one's own raises an exception, which is its cause, or returns no usable result.

    Example:
        >>> import numpy as np, jbhc
        >>> geometry = jbhc.Geometry(np.arange(90) * 2.0, columns=64, detector_pitch=0.375)
        >>> disc = jbhc.physics.Phantom().add(jbhc.physics.Ellipsoid(0, 0, 10), "Al")
        >>> tube = jbhc.physics.tube_spectrum(100, {"Al": 1})
        >>> scan = jbhc.physics.simulate(disc, geometry, tube)
        >>> result = jbhc.correct(scan, "known-spectrum", spectrum=tube, material="Al")
        >>> result.status, result.image.shape
        ('converged', (64, 64))
        >>> [abs(result.figures[stage]["cupping"]) < 1 for stage in ("before", "after")]
        [False, True]
    """
    match scan:
        case [Scan() as first, Scan() as second]:
            scan, options = first, options | {"second_scan": second}
    if not isinstance(scan, Scan):
        raise InputError(f"correct takes a Scan, not a {type(scan).__name__}; read a file with jbhc.load.")
    check_on_host(scan, "jbhc.correct", options)
    record = method_for(method)
    folder = None if checkpoint is None else Path(checkpoint)
    request = Request(size, pixel_size, slices, window, preparation or Preparation(), progress, folder)
    return run(scan, *chosen_by_options(record, options), request)


def run(scan: Scan, method: Method, options: dict[str, Any], request: Request) -> Result:
    """Prepare the scan, run a method on it, and assess what comes back."""
    check_on_host(scan, "A correction's fit", options)
    make_room_for_programs()
    check_geometry_suits(method, scan)
    extent = request.extent(request.preparation.resized(scan).geometry)
    grid = extent.grid  # so that bad slices are refused before any frame is read
    scan = prepared(scan, request.preparation)
    if method is TWO_ENERGIES:
        check_geometry_suits(method, options["second_scan"])
        options = options | {"second_scan": prepared(options["second_scan"], request.preparation)}
    job = Job(scan, grid, request.window, request.progress, request.checkpoint)
    with ThreadPoolExecutor(1) as pool:
        baseline = pool.submit(_baseline_task(job)) if _suits_early_baseline(method, job) else None
        outcome = _outcome(method, job, options, extent)
    return assessed(method, job, outcome, options, request, extent, baseline.result() if baseline else None)


def _suits_early_baseline(method: Method, job: Job) -> bool:
    """Whether to work it out beside the method, on the core that is mostly idle.

    A volume's memory is all spoken for, and a method that solves for its image seldom needs a baseline.
    """
    geometry = job.scan.geometry
    return isinstance(geometry, Geometry) and geometry.rows == 1 and not method.model_based and not method.is_own


def _baseline_task(job: Job) -> Callable[[], Baseline]:
    """JAX's contexts belong to one thread, so the caller's are carried over."""
    settings = jax.config.values

    def task() -> Baseline:
        with jax.enable_x64(settings["jax_enable_x64"]), jax.default_device(settings["jax_default_device"]):
            return Baseline.of(job)

    return task


def assessed(
    method: Method,
    job: Job,
    outcome: Outcome,
    options: dict[str, Any],
    request: Request,
    extent: Extent,
    baseline: Baseline | None = None,
) -> Result:
    """A method's outcome, with its metrics and all its warnings."""
    scan = job.scan
    if outcome.corrected is scan.frames:
        corrected = scan
    else:
        corrected = scan.changed(sinogram=outcome.corrected, corrected_by=method.name).held()

    assessed_job, assessed_scan = for_assessment(job, corrected)
    with _blamed_on(method):
        assessment = assess(assessed_job, assessed_scan, outcome.image, baseline, with_noise=bool(outcome.verdict))
        if outcome.verdict:
            outcome = judged(assessed_job, outcome, assessed_scan, assessment, method.keeps_gradients)
        warnings = all_warnings(method, assessed_job, outcome, assessed_scan, assessment)
    findings = {entry.name: getattr(outcome, entry.name) for entry in fields(Findings)}
    findings["warnings"] = warnings
    result = Result(
        **findings,
        method=method.name,
        options=_shared_options(request, extent) | options,
        scan=scan,
        corrected_scan=corrected,
        grid=job.grid,
        shown_slice=assessment.shown_slice,
        planes=assessment.planes,
        figures=assessment.metrics,
        residuals=assessment.residuals,
        solved_image=outcome.image,
    )
    vars(result)["regions"] = assessment.regions  # fills the cached property, so the report does not find them again
    return result


def _outcome(method: Method, job: Job, options: dict[str, Any], extent: Extent) -> Outcome:
    """Call the method; on the whole volume if it needs that, and then keep the slices that were asked for."""
    arguments = dict(options)
    if method.model_based:
        arguments["custom"] = Customisation(**{option.name: arguments.pop(option.name) for option in CUSTOMISATION})
    is_cut_afterwards = extent.slices is not None and method.needs_whole_volume
    if is_cut_afterwards:
        job = replace(job, grid=extent.whole)
    outcome = own_outcome(method, job, arguments) if method.is_own else method.function(job, **arguments)
    if not is_cut_afterwards:
        return outcome

    image = None if outcome.image is None else outcome.image[extent.slices]
    labels = None if outcome.labels is None else outcome.labels[extent.slices]
    return replace(outcome, image=image, labels=labels)


@contextmanager
def _blamed_on(method: Method) -> Iterator[None]:
    """A refusal to assess an image blames the scan. After a user's method, that is not the only suspect."""
    try:
        yield
    except InputError as error:
        if not method.is_own:
            raise
        raise InputError(f"What the method {method.name} returned cannot be assessed. {error}") from error


def _shared_options(request: Request, extent: Extent) -> dict[str, Any]:
    """As `Result.options` records them, with the defaults worked out."""
    slices = None
    if extent.slices is not None:
        first, stop, _ = extent.slices.indices(extent.whole.slices or 1)
        slices = [first, stop]
    return {
        "size": extent.whole.size,
        "pixel_size": extent.whole.pixel_size,
        "slices": slices,
        "window": request.window,
        "preparation": request.preparation,
    }


# What the pipeline does differently for a scan with vectors for each view.


def check_geometry_suits(method: Method, scan: Scan) -> None:
    """Only a method that solves for the image can follow any rays. The others end in FBP."""
    if isinstance(scan.geometry, VectorGeometry) and not method.model_based:
        iterative = ", ".join(name for name, record in METHODS.items() if record.model_based)
        raise InputError(
            f"The method {method.name} rests on FBP, which needs a circular Geometry. "
            f"With a VectorGeometry use one of {iterative}."
        )


def for_assessment(job: Job, corrected: Scan) -> tuple[Job, Scan]:
    """Both on the nearest circle, since the metrics and the checks of a result compare it with FBP."""
    if not isinstance(job.scan.geometry, VectorGeometry):
        return job, corrected
    scan = on_circle(job.scan)
    return replace(job, scan=scan), scan if corrected is job.scan else on_circle(corrected)
