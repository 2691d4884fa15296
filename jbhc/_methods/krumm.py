"""`krumm`: the referenceless multi-material correction of Krumm, Kasperl and Franz.

A pass segments the current image, and traces each ray's length L in every material. Two functions of L are fitted to
the measured log attenuation y. R_p is a regression on radial basis functions, which follows the hardening. R_m is a
plane through the origin, which is what a monochromatic beam would measure. The corrected projections are

    y + R_m(L) - R_p(L)

and the next pass segments their reconstruction (section 2.2). The forms of the two fits and the stopping rule are
jbhc's; docs/papers.md lists the departures from the paper.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jbhc._core.geometry import field_columns
from jbhc._methods._shared.linearisation import add_correction
from jbhc._methods.base import Job, Outcome
from jbhc._radon.projectors.fast import Radon
from jbhc._segmentation.levels import find_materials, flat_pixels, grouped
from jbhc._segmentation.shares import isodata, material_shares
from jbhc._util.arrays import NumpyImage, NumpySinogram, NumpyVector
from jbhc._util.errors import InputError
from jbhc.models import RadialBasis

# All three are chosen values.
_FIT_RAYS = 60_000  # drawn at random for the fits; more would average the noise better, and take longer
_CENTRES_PER_MATERIAL = 12  # of R_p; more would follow the curve more closely, and the segmentation's errors too
_SEGMENTATION_BLUR = 1.2  # pixels, as in `find_materials`; it trades noise against the loss of thin features

Paths = Float[np.ndarray, "material view *row column"]
Shares = Float[np.ndarray, "material *slice y x"]


def krumm(
    job: Job, *, materials: int | None = None, downsample: int = 1, max_iterations: int = 10, tolerance: float = 5e-3
) -> Outcome:
    """Segment, trace the path lengths L, and add R_m(L) - R_p(L) to the measurements; then repeat.

    Args:
        job: The scan and its grid. The passes run on its survey.
        materials: How many there are besides air; found from the image by default.
        downsample: Make the passes on an image, a detector and views that are so many times coarser.
        max_iterations: The most passes to make. The paper shows the result of one.
        tolerance: Passes end when the corrected projections change by less than this share of their norm.

    Returns:
        The corrected projections, scaled as in `mac`, with R_p as the model. `details` gives the number of
        "materials" and the "attenuation_per_mm" of each, and `history` the "change" that each pass made.
    """
    if downsample < 1 or max_iterations < 1:
        raise InputError("downsample and max_iterations must each be at least 1.")
    survey = job.survey
    coarse = _downsampled(survey, downsample)

    corrected = coarse.measured
    changes: list[float] = []
    status = "max_iterations"
    for iteration in range(max_iterations):
        shares = _segment(coarse.reconstruct(corrected), materials, is_corrected=iteration > 0)
        paths = np.asarray(coarse.radon(shares))
        ray_sums = _fit_ray_sums(coarse.measured, paths)
        previous = corrected
        corrected = ray_sums.correct(coarse.measured, paths)  # every pass corrects the original measurements
        change = float(np.linalg.norm(corrected - previous) / np.linalg.norm(corrected))
        changes.append(change)
        if change < tolerance:
            status = "converged"
            break

    if downsample > 1:  # trace all the survey's rays through the last segmentation
        corrected = ray_sums.correct(survey.measured, np.asarray(Radon(survey.scan.geometry, coarse.grid)(shares)))
    whole_scan = add_correction(job, corrected - survey.measured)
    attenuation_per_mm = ray_sums.monochromatic_slopes * whole_scan.scale
    return Outcome(
        corrected=whole_scan.frames,
        model=ray_sums.polychromatic,
        status=status,
        details={"materials": len(shares), "attenuation_per_mm": attenuation_per_mm.tolist()},
        history={"change": np.array(changes)},
    )


def _downsampled(job: Job, factor: int) -> Job:
    """The job with `factor` times fewer columns and views, on a coarser grid that holds the whole field of view."""
    columns = math.ceil(field_columns(job.scan.geometry) / factor)
    views = math.ceil(job.scan.geometry.views / factor)
    finest_pixel = job.grid.pixel_size * factor
    return job.reduced(columns, views, finest_pixel)


def _segment(image: NumpyImage, count: int | None, is_corrected: bool) -> Shares:
    """Each pixel's share of each material, by IsoData on the pixels that lie on no edge.

    IsoData starts from air and the grey levels that the image's flat patches suggest.
    """
    blurred = ndimage.gaussian_filter(image, _SEGMENTATION_BLUR)
    patch_levels = find_materials(image, count, corrected=is_corrected).levels
    levels, areas = isodata(blurred[flat_pixels(blurred)], np.r_[0, patch_levels])

    # A streak may seed a class, which IsoData then moves up against its host, so close classes are merged. Air is left
    # out, and each area gains a pixel so that an empty class still has a weight.
    classes = list(zip(levels[1:], areas[1:] + 1, strict=True))
    return material_shares(image, grouped(classes, count).levels)


class _RaySums(NamedTuple):
    """The paper's two ray sums, as functions of the path lengths."""

    polychromatic: RadialBasis  # R_p
    monochromatic_slopes: NumpyVector  # of R_m, in 1/mm

    def correct(self, measured: NumpySinogram, paths: Paths) -> NumpySinogram:
        """y + R_m(L) - R_p(L)."""
        return measured + np.tensordot(self.monochromatic_slopes, paths, 1) - np.asarray(self.polychromatic(paths))


def _fit_ray_sums(measured: NumpySinogram, paths: Paths) -> _RaySums:
    """Fit R_p and R_m by least squares, on a sample of the rays that is the same in every pass."""
    material_count = len(paths)
    rays = np.random.default_rng(0).integers(measured.size, size=_FIT_RAYS)
    sampled_paths = paths.reshape(material_count, -1)[:, rays]
    sampled_measured = measured.ravel()[rays]
    slopes, *_ = np.linalg.lstsq(sampled_paths.T.astype(float), sampled_measured)
    polychromatic = RadialBasis.fitted(sampled_paths, sampled_measured, _CENTRES_PER_MATERIAL * material_count)
    return _RaySums(polychromatic, slopes.astype(np.float32))
