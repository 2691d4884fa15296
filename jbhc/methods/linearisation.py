"""From a single-material model to corrected projections."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jbhc.arrays import HostSinogram, Rays
from jbhc.curves import Curve, TableCurve
from jbhc.models import HatSpectrum, MassAttenuation, invert

_KNOTS = 513


class _Rescaled(eqx.Module):
    """A model that takes paths `scale` times those it was fitted to."""

    fitted: Any
    scale: float

    def __call__(self, paths: Rays) -> Rays:
        return self.fitted(paths / self.scale)


class Linearised(NamedTuple):
    """The given model's paths, times `scale`, are the corrected projections; `model` takes those."""

    corrected: HostSinogram
    curve: Curve
    model: Any
    scale: float


def matching_scale(corrected: HostSinogram, measured: HostSinogram) -> float:
    """The factor that brings corrected projections closest to the measured ones, in least squares."""
    pairs = zip(corrected, measured, strict=True)
    cross, own = np.sum([(np.sum(c * m, dtype=float), np.sum(c * c, dtype=float)) for c, m in pairs], axis=0)
    return float(cross / own)


def beyond_range(beyond: int, rays: int, curve: Curve) -> list[str]:
    """The warning, if any, about rays that attenuate more than the curve was made for."""
    if not beyond:
        return []
    return [
        f"{beyond} rays ({beyond / rays:.2%}) lie beyond the calibrated range, which ends at a log attenuation of "
        f"{curve.limit:.2f}. Their correction is extrapolated; calibrate on a thicker sample."
    ]


def linearise(model: Any, measured: HostSinogram, match: HostSinogram | None = None) -> Linearised:
    """Invert the model, and scale the result to match the measurements, or `match` if they were altered."""
    air = float(model(jnp.zeros(1, jnp.float32))[0])
    knots = air + max(float(measured.max()) - air, 0.01) * np.linspace(0, 1, _KNOTS) ** 1.5
    paths = np.asarray(invert(model, knots.astype(np.float32)), float)
    corrected = TableCurve(knots, paths)(measured)
    scale = matching_scale(corrected, measured if match is None else match)
    corrected *= scale
    on_grid = isinstance(model, MassAttenuation | HatSpectrum)
    scaled = type(model)(model.spectrum, np.asarray(model.grid) / scale) if on_grid else _Rescaled(model, scale)
    return Linearised(corrected, TableCurve(knots, paths * scale), scaled, scale)
