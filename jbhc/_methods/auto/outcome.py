"""From estimates on reduced scans to the corrected projections of the whole ones, and the model to report."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jbhc._core.curves import Curve
from jbhc._core.frames import Frames
from jbhc._core.geometry import Geometry
from jbhc._core.scan import pooled
from jbhc._methods._shared.linearisation import inverted, matching_scale
from jbhc._methods._shared.scanner_frames import curve_frames, stray_signal
from jbhc._methods.auto.model import reported_scanner, scanner_details
from jbhc._methods.auto.rounds import Estimate
from jbhc._methods.base import Outcome
from jbhc._segmentation.segmentation import Segmentation
from jbhc._util.arrays import NumpySinogram, Rays, ScalarLike
from jbhc.models import MassAttenuation, PhotoCompton, Scanner

_PLOTTED_RAYS = 2000  # enough to show their scatter about the curve in the report
_NOISE_VIEWS = 32  # enough for a quantile of the roughness
_THICK_SHADOW = 0.1  # of the thickest ray; noise is compared behind this much matter or more
_LEAST_PRECORRECTION = 0.2  # in its parameter's unit; with less, the reported model is as good without it


class Precorrected(eqx.Module):
    """y + k y^2 of another model: data that the scanner's software has already corrected for one material."""

    model: PhotoCompton
    coefficient: ScalarLike

    def __call__(self, paths: Float[Array, "material *ray"]) -> Rays:
        return Scanner(self.model, precorrection=self.coefficient)(paths)


def corrected_outcomes(estimates: Sequence[Estimate], segmentation: Segmentation) -> list[Outcome]:
    """One for each estimate, all on one scale. They share a scanner; the segmentation is of the first's image."""
    first = estimates[0]
    assert first.model is not None
    geometry = first.whole.scan.geometry
    beam = jax.device_get(first.model.scanner(np.float32(geometry.columns)).beam)
    blur = None if first.is_sharp else first.applied.blur(geometry)
    scanner = reported_scanner(first.model, first.job.measured, geometry.columns, blur, beam)
    levels = (
        segmentation.materials.levels if first.model.several else segmentation.greys[[segmentation.masses.argmax()]]
    )

    if first.model.several:
        scale = _scale(estimates)
        shares = np.interp(np.log(levels), np.log(first.model.fitted_greys()), beam.hardening)
        model: Any = replace(beam, strengths=levels.astype(np.float32), hardening=shares.astype(np.float32))
        scanner = replace(scanner, beam=model)
        is_precorrected = abs(first.model.free.precorrection) > _LEAST_PRECORRECTION
        found: dict[str, Any] = {"model": Precorrected(model, scanner.precorrection) if is_precorrected else model}
        found["bands"] = {"greys": scale * first.model.fitted_greys(), "hardening": np.asarray(beam.hardening)}
        frames = [estimate.applied.applied_to(estimate.whole, scale) for estimate in estimates]
    else:
        scale, found = _one_curve(estimates, beam)
        scanner = replace(scanner, beam=found["model"])
        frames = [_by_curve(estimate, scanner, geometry, found["curve"], scale) for estimate in estimates]

    ingredients = {
        "several materials" if first.model.several else "one material": True,
        "blur": scanner.blur,
        "glare": scanner.glare,
        "scatter": scanner.scatter,
        "a precorrection": isinstance(found["model"], Precorrected),
    }
    details = {
        "model": " and ".join(name for name, is_fitted in ingredients.items() if is_fitted),
        "materials": len(levels),
        "attenuation_per_mm": (scale * levels).tolist(),
        **scanner_details(scanner),
    }
    shared = Outcome(scanner=scanner, glare=scanner.glare, scatter=scanner.scatter, details=details, **found)
    return [with_frames(shared, estimate, own, scale) for estimate, own in zip(estimates, frames, strict=True)]


def _scale(estimates: Sequence[Estimate]) -> float:
    """The matching scale, from the reduced scans."""
    pairs = [(estimate.sinogram.ravel(), estimate.job.measured.ravel()) for estimate in estimates]
    return matching_scale(*map(np.concatenate, zip(*pairs, strict=True)))


def _one_curve(estimates: Sequence[Estimate], beam: PhotoCompton) -> tuple[float, dict[str, Any]]:
    """The scale, and the fields of the `Outcome`. The bands have shaped the curve, but do not reach the image."""
    first = estimates[0]
    assert first.model is not None
    share = float(beam.hardening[0])
    scale = _scale(estimates)
    attenuation = ((1 - share) * np.asarray(beam.compton) + share * np.asarray(beam.photoelectric)) / scale
    model = MassAttenuation(beam.spectrum, attenuation)

    sample = (
        pooled([estimate.whole.scan for estimate in estimates]).sample if estimates[1:] else first.whole.scan.sample
    )
    scanner = first.model.scanner(np.float32(first.job.measured.shape[-1]))
    direct = np.asarray(scanner.direct(first.job.measured, stray_signal(scanner, first.job.measured)))
    deepest = sample.max() + max(0, np.quantile(direct - first.job.measured, 0.999))
    curve = inverted(model, deepest)

    line_integrals = scale * np.asarray(first.job.radon(first.image))
    plotted = np.random.default_rng(0).integers(direct.size, size=_PLOTTED_RAYS)
    return scale, {"model": model, "curve": curve, "samples": (line_integrals.flat[plotted], direct.flat[plotted])}


def _by_curve(estimate: Estimate, scanner: Scanner, fitted: Geometry, curve: Curve, scale: float) -> Frames:
    """The scanner's widths are in the cells of the `fitted` geometry."""
    geometry = estimate.whole.scan.geometry
    own_scanner = scanner.binned(geometry.detector_pitch / fitted.detector_pitch)
    return estimate.applied.with_fill(curve_frames(estimate.whole, own_scanner, curve), geometry, scale)


def with_frames(shared: Outcome, estimate: Estimate, frames: Frames, scale: float = 1.0) -> Outcome:
    """With the whole scan's corrected frames, which are the estimate's times `scale`, and their noise figures."""
    scan = estimate.whole.scan
    corrected = scan.changed(sinogram=frames).held()
    fill = estimate.applied.fill
    details = {
        "starved_rays_smoothed": bool(fill),
        "starved_rays_filled": round(fill.starved * scan.rays) if fill else 0,
        "noise_amplification": noise_amplification(scan.sample, corrected.sample),
    }
    history = {name: np.array([values[name] for values in estimate.history]) for name in estimate.history[0]}
    layer = None if shared.curve else partial(estimate.applied.layer, scan, scale)
    return replace(
        shared, make_layer=layer, corrected=corrected.frames, details=shared.details | details, history=history
    )


def noise_amplification(measured: NumpySinogram, corrected: NumpySinogram) -> float:
    """The ratio of the two sinograms' finest detail in the part's shadow, by the upper quartile of each."""
    views = slice(None, None, max(1, len(measured) // _NOISE_VIEWS))
    in_shadow = measured[views, ..., 1:-1] > _THICK_SHADOW * measured[views].max()

    def roughness(sinogram: NumpySinogram) -> np.floating:
        return np.quantile(np.abs(np.diff(sinogram[views], 2))[in_shadow], 0.75) if in_shadow.any() else np.float32(0)

    before = roughness(measured)
    return float(roughness(corrected) / before) if before > 0 else 1.0
