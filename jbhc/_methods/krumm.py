"""`krumm`: the referenceless multi-material correction of Krumm, Kasperl and Franz."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jbhc._methods._shared.linearisation import with_offset
from jbhc._methods.base import Job, Outcome
from jbhc._radon.fast import Radon
from jbhc._segmentation.levels import find_materials, flat_pixels, grouped
from jbhc._segmentation.shares import isodata, material_shares
from jbhc._util.arrays import HostImage, HostSinogram, HostVector
from jbhc._util.errors import InputError
from jbhc.models import RadialBasis

_FIT_RAYS, _CENTRES_A_MATERIAL = 60_000, 12

Paths = Float[np.ndarray, "material view *row column"]


class _Fit(NamedTuple):
    polychromatic: RadialBasis  # R_p
    monochromatic: HostVector  # the slopes of R_m, in 1/mm

    def correct(self, measured: HostSinogram, paths: Paths) -> HostSinogram:
        return measured + np.tensordot(self.monochromatic, paths, 1) - np.asarray(self.polychromatic(paths))


def _segment(image: HostImage, count: int | None, corrected: bool) -> Float[np.ndarray, "material *slice y x"]:
    """IsoData on the pixels that lie on no edge, from the levels that the image's patches suggest."""
    smooth, start = ndimage.gaussian_filter(image, 1.2), find_materials(image, count, corrected=corrected).levels
    levels, areas = isodata(smooth[flat_pixels(smooth)], np.r_[0, start])
    # A streak may seed a class, which IsoData then moves up against its host.
    return material_shares(image, grouped(list(zip(levels[1:], areas[1:] + 1, strict=True)), count).levels)


def _fit(measured: HostSinogram, paths: Paths) -> _Fit:
    rays = np.random.default_rng(0).integers(measured.size, size=_FIT_RAYS)
    cloud, values = paths.reshape(len(paths), -1)[:, rays], measured.ravel()[rays]
    hyperplane = np.linalg.lstsq(cloud.T.astype(float), values)[0].astype(np.float32)
    return _Fit(RadialBasis.fitted(cloud, values, _CENTRES_A_MATERIAL * len(paths)), hyperplane)


def krumm(
    job: Job, *, materials: int | None = None, downsample: int = 1, max_iterations: int = 10, tolerance: float = 5e-3
) -> Outcome:
    """Segment, trace the path lengths L, and add R_m(L) - R_p(L) to the measurements; then repeat.

    Args:
        materials: How many there are besides air; found from the image by default.
        downsample: Make the fit on an image, a detector and views that are so many times coarser.
        max_iterations, tolerance: Passes end when the corrected projections change by less than this share.
    """
    if downsample < 1 or max_iterations < 1:
        raise InputError("downsample and max_iterations must each be at least 1.")
    survey = job.survey
    geometry = survey.scan.geometry
    small = survey.reduced(
        -(-geometry.columns // downsample), -(-geometry.views // downsample), survey.grid.pixel_size * downsample
    )
    corrected, status = small.measured, "max_iterations"
    changes: list[float] = []
    for _ in range(max_iterations):
        shares = _segment(small.reconstruct(corrected), materials, corrected=bool(changes))
        paths = np.asarray(small.radon(shares))
        fit = _fit(small.measured, paths)
        previous, corrected = corrected, fit.correct(small.measured, paths)
        changes.append(float(np.linalg.norm(corrected - previous) / np.linalg.norm(corrected)))
        if changes[-1] < tolerance:
            status = "converged"
            break
    if downsample > 1:
        corrected = fit.correct(survey.measured, np.asarray(Radon(geometry, small.grid)(shares)))
    frames, scale = with_offset(job, corrected - survey.measured)
    return Outcome(
        corrected=frames,
        model=fit.polychromatic,
        status=status,
        details={"materials": len(shares), "attenuation_per_mm": (fit.monochromatic * scale).tolist()},
        history={"change": np.array(changes)},
    )
