"""Calling a user's own method, and making a checked `Outcome` of whatever it returns."""

import traceback
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jbhc._core.curves import Curve
from jbhc._core.frames import Frames, Mapped
from jbhc._methods._shared.customisation import Customisation
from jbhc._methods.base import FINISHED, Job, Outcome
from jbhc._pipeline.catalogue import Method
from jbhc._pipeline.own_record import defined_by
from jbhc._util.errors import InputError, MethodError
from jbhc.models import Linear
from jbhc.objective import Unknowns
from jbhc.solvers import Solution
from jbhc.solvers.loop import STATUSES


def own_outcome(method: Method, job: Job, arguments: dict[str, Any]) -> Outcome:
    """The method's outcome, with its corrected projections filled in.

    Raises:
        InputError: If the method refuses its input.
        MethodError: If it raises anything else, or returns what cannot be used.
        FloatingPointError: If it returns an array that is not finite.
    """
    try:
        returned = method.function(replace(job), **arguments)  # a copy, so that it cannot alter the cached plain FBP
    except (InputError, MemoryError):
        raise
    except Exception as error:
        place = _place_in_own_code(method, error)
        raise MethodError(f"The method {method.name} raised {type(error).__name__}{place}: {error}") from error
    try:
        outcome = _checked(_as_outcome(returned, job, arguments.get("custom", Customisation())), job)
    except (MethodError, FloatingPointError) as error:
        raise type(error)(f"The method {method.name} returned {error}") from None
    except (TypeError, ValueError, AttributeError) as error:
        raise MethodError(f"The method {method.name} returned a field of the wrong type ({error}).") from error
    return _completed(outcome, job)


def _place_in_own_code(method: Method, error: Exception) -> str:
    """The last line that ran in the method's module, since the command shows no traceback."""
    module = defined_by(method.function).__module__
    frames = traceback.walk_tb(error.__traceback__)
    places = [
        f" at line {line} of {Path(frame.f_code.co_filename).name}"
        for frame, line in frames
        if frame.f_globals.get("__name__") == module
    ]
    return places[-1] if places else ""


def _as_outcome(returned: Any, job: Job, custom: Customisation) -> Outcome:
    if isinstance(returned, Outcome):
        return returned
    if isinstance(returned, Curve):
        return Outcome(curve=returned)
    if isinstance(returned, Frames):
        return Outcome(corrected=returned)
    if isinstance(returned, Solution):
        outcome = _as_outcome(returned.unknowns, job, custom)
        return replace(outcome, status=returned.status, history=returned.history)
    if isinstance(returned, Unknowns):
        return _of_unknowns(returned, custom)
    if isinstance(returned, np.ndarray | jax.Array):
        return _of_array(returned, job)
    kind = "nothing" if returned is None else f"a {type(returned).__name__}"
    raise MethodError(f"{kind}; return an image, corrected projections, a curve, a Solution or an Outcome.")


def _of_unknowns(unknowns: Unknowns, custom: Customisation) -> Outcome:
    image = custom.image(unknowns)
    if image is None:
        raise MethodError("unknowns with no image; return Outcome(image=objective.image(unknowns), status=...).")
    labels = None if unknowns.labels is None else np.asarray(unknowns.labels, np.int8)
    return Outcome(image=np.asarray(image), model=unknowns.model, labels=labels, extra=unknowns.extra)


def _of_array(array: Any, job: Job) -> Outcome:
    """Its shape tells an image from projections."""
    image_shape = job.grid.shape
    sinogram_shape = job.scan.geometry.shape
    if array.shape == image_shape == sinogram_shape:
        raise MethodError(
            f"an array of shape {array.shape}, which both the image and the projections have; "
            "return Outcome(image=...) or Outcome(corrected=...)."
        )
    if array.shape == image_shape:
        return Outcome(image=array)
    if array.shape == sinogram_shape:
        return Outcome(corrected=array)
    raise MethodError(
        f"an array of shape {array.shape}; the image has shape {image_shape}, and the projections {sinogram_shape}."
    )


def _checked(outcome: Outcome, job: Job) -> Outcome:
    """With its fields in the types that the report and `result.json` take."""
    statuses = (*STATUSES, FINISHED)
    if outcome.status not in statuses:
        raise MethodError(f"the status {outcome.status!r}; give one of {', '.join(statuses)}.")
    if outcome.verdict is not None:
        raise MethodError("a verdict on itself; leave that out, and put any doubts in its warnings.")
    if outcome.maps is not None:
        raise MethodError("maps, which only a calibrated correction has; leave them out.")
    if not isinstance(outcome.curve, Curve | None):
        raise MethodError("a curve that cannot be stored; give a TableCurve or a PolynomialCurve.")
    if outcome.image is None and outcome.corrected is None and outcome.curve is None:
        raise MethodError("an empty Outcome; give it an image, corrected projections or a curve.")
    if outcome.labels is not None:
        _check_shape("labels", np.shape(outcome.labels), job.grid.shape)

    corrected = outcome.corrected
    if isinstance(corrected, Frames):  # they may not fit in memory, so `save` checks their values as it writes them
        _check_shape("projections", corrected.shape, job.scan.frames.shape)
    elif corrected is not None:
        corrected = _checked_array("projections", corrected, job.scan.geometry.shape)
    return replace(
        outcome,
        corrected=corrected,
        image=None if outcome.image is None else _checked_array("an image", outcome.image, job.grid.shape),
        warnings=[outcome.warnings] if isinstance(outcome.warnings, str) else list(map(str, outcome.warnings)),
        details={str(name): _number_if_scalar(value) for name, value in outcome.details.items()},
        history={str(name): np.asarray(values, float) for name, values in outcome.history.items()},
    )


def _check_shape(what: str, shape: tuple[int, ...], expected: tuple[int, ...]) -> None:
    if shape != expected:
        raise MethodError(f"{what} of shape {shape}, where the job has {expected}.")


def _checked_array(what: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    _check_shape(what, np.shape(values), shape)
    if np.iscomplexobj(values):
        raise MethodError(f"{what} of complex numbers; return the real part.")
    array = np.asarray(values, np.float32)
    not_finite = array.size - np.count_nonzero(np.isfinite(array))
    if not_finite:
        raise FloatingPointError(f"{what} in which {not_finite} of {array.size} values are NaN or infinite.")
    return array


def _number_if_scalar(value: Any) -> Any:
    """The report shows a number, but of an array only its kind."""
    is_scalar = isinstance(value, np.ndarray | np.generic | jax.Array) and value.ndim == 0
    return value.item() if is_scalar else value


def _completed(outcome: Outcome, job: Job) -> Outcome:
    """With no projections of its own, a method's are those of its curve, or else the measured ones."""
    corrected = outcome.corrected
    if corrected is None and outcome.curve:
        corrected = Mapped(job.without_stray(outcome.glare, outcome.scatter).frames, outcome.curve)
    if corrected is None or (isinstance(corrected, np.ndarray) and np.array_equal(corrected, job.measured)):
        return replace(outcome, corrected=job.scan.frames)
    # The default model says that nothing hardens, which a method that changed the projections does not mean.
    model = None if isinstance(outcome.model, Linear) else outcome.model
    return replace(outcome, corrected=corrected, model=model)
