"""From a fit to corrected projections."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jbhc._core.curves import Curve, TableCurve, beyond_range
from jbhc._core.frames import Frames, Mapped
from jbhc._core.scan import Scan
from jbhc._methods._shared.resampling import resampled
from jbhc._methods.base import Job
from jbhc._util.arrays import Block, HostSinogram, Rays, RaysLike
from jbhc.models import HatSpectrum, MassAttenuation, invert

_KNOTS = 513


class _Rescaled(eqx.Module):
    """A model that takes paths `scale` times those it was fitted to."""

    fitted: Any
    scale: float

    def __call__(self, paths: Rays) -> Rays:
        return self.fitted(paths / self.scale)


@eqx.filter_jit
def predicted(model: Any, paths: RaysLike) -> Rays:
    """Compiled as one, where a plain call would compile each operation."""
    return model(paths)


class Linearised(NamedTuple):
    """The given model's paths, times `scale`, are the corrected projections; `model` takes those."""

    curve: Curve
    model: Any
    scale: float


def matching_scale(corrected: HostSinogram, measured: HostSinogram) -> float:
    """The factor that brings corrected projections closest to the measured ones, in least squares."""
    return float(np.sum(corrected * measured, dtype=float) / np.sum(corrected * corrected, dtype=float))


def _scaled_sum(scale: float, measured: Block, offset: Block) -> Block:
    return scale * (measured + offset)


def with_offset(job: Job, offset: HostSinogram) -> tuple[Frames, float]:
    """The scan plus a correction found on its survey, times the matching scale; and that scale."""
    survey = job.survey
    scale = matching_scale(survey.measured + offset, survey.measured)
    offsets = resampled(offset, survey.scan.geometry, job.scan.geometry)
    return Mapped(job.scan.frames, partial(_scaled_sum, scale), (offsets,)), scale


def sampled_beyond_range(scan: Scan, curve: Curve, margin: float = 1.0) -> list[str]:
    beyond = round(np.mean(scan.sample > margin * curve.limit) * scan.rays)
    return [
        ("About " if scan.sample.size < scan.rays else "") + text for text in beyond_range(beyond, scan.rays, curve)
    ]


def linearise(model: Any, measured: HostSinogram, match: HostSinogram | None = None) -> Linearised:
    """Invert the model, and scale the result to match the measurements, or `match` if they were altered.

    A sample of the rays will do.
    """
    air = float(np.asarray(predicted(model, np.zeros(1, np.float32)))[0])
    knots = air + max(float(measured.max()) - air, 0.01) * np.linspace(0, 1, _KNOTS) ** 1.5
    paths = np.asarray(invert(model, knots.astype(np.float32)), float)
    scale = matching_scale(TableCurve(knots, paths)(measured), measured if match is None else match)
    on_grid = isinstance(model, MassAttenuation | HatSpectrum)
    scaled = type(model)(model.spectrum, np.asarray(model.grid) / scale) if on_grid else _Rescaled(model, scale)
    return Linearised(TableCurve(knots, paths * scale), scaled, scale)
