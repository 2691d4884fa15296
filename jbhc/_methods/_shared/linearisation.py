"""From a fit to corrected projections: by inverting a model, or by adding a correction to the measurements.

Either way the result is brought to the matching scale, so that its grey values stay near those of the plain FBP.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jbhc._core.curves import Curve, TableCurve, beyond_range
from jbhc._core.frames import Frames, Mapped
from jbhc._core.scan import Scan
from jbhc._methods._shared.resampling import resampled
from jbhc._methods.base import Job
from jbhc._util.arrays import Block, NumpySinogram, Rays, RaysLike
from jbhc._util.programs import kept_jit
from jbhc.models import HatSpectrum, MassAttenuation, invert

# The table of an inverted model. All three are chosen values.
_KNOTS = 513  # trades the table's size against the error of interpolating in it
_KNOT_CROWDING = 1.5  # a power above 1 crowds the knots towards air, where a hardening curve bends most
_LEAST_RANGE = 0.01  # of log attenuation, so that the knots stay distinct in a scan of almost nothing


def matching_scale(corrected: NumpySinogram, measured: NumpySinogram) -> float:
    """The factor s that minimises |s corrected - measured|^2, which keeps grey values near those of plain FBP.

    Args:
        corrected: Projections at any scale.
        measured: The same rays' log attenuation.

    Returns:
        s, by which to multiply the corrected projections and their image.
    """
    return float(np.sum(corrected * measured, dtype=float) / np.sum(corrected * corrected, dtype=float))


class Linearised(NamedTuple):
    """A model and its inverse, at the matching scale."""

    curve: Curve  # from measured log attenuation to corrected projections
    model: Any  # from corrected projections back to measured log attenuation
    scale: float  # the corrected projections, over the paths that the original model took


def linearise(model: Any, measured: NumpySinogram, match: NumpySinogram | None = None) -> Linearised:
    """Invert a model of one material, as a table from air to the largest measurement.

    Args:
        model: An increasing function from paths to log attenuation.
        measured: The log attenuation that the model explains. A sample of the rays will do.
        match: The same rays as first measured, if `measured` has been altered since. The scale then matches these.

    Returns:
        The `curve` from measured to corrected log attenuation, the `model` that undoes it, and the `scale` by which to
        multiply an image that was fitted with the given model.
    """
    unscaled_curve = inverted(model, float(measured.max()))
    scale = matching_scale(unscaled_curve(measured), measured if match is None else match)
    return Linearised(
        TableCurve(unscaled_curve.measured, unscaled_curve.corrected * scale), _rescaled(model, scale), scale
    )


def inverted(model: Any, deepest: float) -> TableCurve:
    """The model's inverse, from air to this log attenuation."""
    air = float(np.asarray(_evaluate(model, np.zeros(1, np.float32)))[0])
    knots = air + max(deepest - air, _LEAST_RANGE) * np.linspace(0, 1, _KNOTS) ** _KNOT_CROWDING
    return TableCurve(knots, np.asarray(invert(model, knots.astype(np.float32)), float))


@kept_jit
def _evaluate(model: Any, paths: RaysLike) -> Rays:
    """`model(paths)` compiled as one program, where a plain call would compile each operation."""
    return model(paths)


def _rescaled(model: Any, scale: float) -> Any:
    """The model for paths `scale` times as long. One with a grid of attenuations absorbs that and keeps its class."""
    if isinstance(model, MassAttenuation | HatSpectrum):
        return type(model)(model.spectrum, np.asarray(model.grid) / scale)
    return _Rescaled(model, scale)


class _Rescaled(eqx.Module):
    """A model that takes paths `scale` times those it was fitted to."""

    fitted: Any
    scale: float

    def __call__(self, paths: Rays) -> Rays:
        return self.fitted(paths / self.scale)


class CorrectedFrames(NamedTuple):
    """scale x (measured + correction), on every ray of a scan."""

    frames: Frames
    scale: float


def add_correction(job: Job, correction: NumpySinogram) -> CorrectedFrames:
    """Add to the whole scan a correction that was found on the rays of its survey, at the matching scale.

    Args:
        job: The whole scan's.
        correction: What to add to the log attenuation, in the shape of `job.survey.measured`.

    Returns:
        The `frames` to give an `Outcome` as `corrected`, which are worked out part by part, and the `scale` in them.
    """
    survey = job.survey
    scale = matching_scale(survey.measured + correction, survey.measured)
    whole_correction = resampled(correction, survey.scan.geometry, job.scan.geometry)
    frames = Mapped(job.scan.frames, partial(_scaled_sum, scale), (whole_correction,))
    return CorrectedFrames(frames, scale)


def _scaled_sum(scale: float, measured: Block, correction: Block) -> Block:
    return scale * (measured + correction)


def extrapolation_warnings(scan: Scan, curve: Curve, margin: float = 1.0) -> list[str]:
    """The warning, if any, about rays beyond `margin` times the end of the curve's range, counted on a sample."""
    share_beyond = np.mean(scan.sample > margin * curve.limit)
    warnings = beyond_range(round(share_beyond * scan.rays), scan.rays, curve)
    if scan.sample.size < scan.rays:
        return [f"About {warning}" for warning in warnings]
    return warnings
