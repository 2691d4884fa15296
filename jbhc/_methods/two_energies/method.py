"""The steps of a correction from two energies, its checks, and its uncertainty."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jbhc import metrics
from jbhc._core.grid import grid_for
from jbhc._core.scan import SHADOW, Scan
from jbhc._methods._evidence import verdict
from jbhc._methods._evidence.resolution import working_job
from jbhc._methods._evidence.weighing import noise_alone
from jbhc._methods._shared import uncertainty
from jbhc._methods._shared.known import typical_depth
from jbhc._methods.auto.method import starvation_warnings
from jbhc._methods.auto.outcome import noise_amplification
from jbhc._methods.base import Job, Outcome
from jbhc._methods.two_energies.basis import BASIS, Basis, Chemistry, Combined
from jbhc._methods.two_energies.registration import Move, found_move, on_first_rays
from jbhc._radon.fbp.reconstruction import reconstruct
from jbhc._segmentation.segmentation import segment
from jbhc._util.arrays import NumpyImage
from jbhc._util.errors import InputError
from jbhc.physics import Calibration
from jbhc.physics.calibration import Setup, attenuation_table
from jbhc.physics.materials import element
from jbhc.prepare.reduction import richest_row, row_scan

_LEAST_SEPARATION = 1.1  # of the mean energies; closer ones multiply every error by about twenty or more
_SAME_LENGTH = 1e-3  # of a pitch or a distance, which passes one that was rounded in a file
_LIGHTEST = 3.5  # an atomic number; only liquefied gases and lithium are lighter
_HEAVIEST = 35.0  # above it, the ratio of a pair hardly rises
_LEAST_AREA = 30  # flat pixels, of a material that is listed
_SAME_PAIR = 0.04  # regions whose attenuations differ by less at both energies are listed as one material
_MOST_LISTED = 12


def two_energies(
    job: Job, *, calibration: Sequence[Calibration], second_scan: Scan, energy: float | None = None
) -> Outcome:
    """Correct a part of any materials from two scans.

    Args:
        job: The first scan, and its grid.
        calibration: The first scan's, and the second's.
        second_scan: Prepared. Either may have the higher voltage.
        energy: In keV, at which the image shows the attenuation. By default midway between the spectra's means.

    Returns:
        The projections at that energy, the maps, and a verdict.

    Raises:
        InputError: If the energies are too close, the scans are not of one part in one geometry, or they do not belong
            to their calibrations.
    """
    kev = uncertainty.checked_energy(energy, *calibration)
    jobs = job, replace(job, scan=second_scan)
    warnings = _checked_pair(jobs, calibration)
    move = found_move(*jobs)

    geometry = job.scan.geometry
    basis = Basis.of(jobs, calibration)
    first, second = (basis.as_middle_element(*pair) for pair in zip(jobs, calibration, strict=True))
    second = on_first_rays(second, geometry, second_scan.geometry, move)
    heels = np.reshape([one.heel_mm(geometry) for one in calibration], (2, geometry.rows, geometry.columns))
    at_energy = basis.at(kev)
    factors = np.array([at_energy, [-at_energy[1], at_energy[0]]])  # the second only has to be independent
    scans = [job.scan.changed(sinogram=Combined(first, second, heels, basis, row)).held() for row in factors]

    small = working_job(Job(scans[0], job.grid, operators=job.operators))
    rays = np.tensordot(np.linalg.inv(factors), [small.measured, working_job(Job(scans[1], job.grid)).measured], 1)
    elements = basis.elements(calibration, typical_depth(job.scan))
    mean = (rays * np.maximum(rays[1], 0)).reshape(2, -1).sum(1)
    _check_possible(mean, elements)
    pairs = small.reconstruct(rays.astype(np.float32))

    planes, noise = _one_plane(job, scans)
    mean *= np.sum(np.maximum(pairs[1], 0) ** 2) / np.maximum(pairs[1], 0).sum() / mean[1]
    maps = Chemistry.of_part(scans[1].frames, factors, mean, np.cov(np.linalg.solve(factors, noise)), elements)
    _, solution = maps.smoothed(*planes)

    found = _materials(small, pairs, np.linalg.inv(maps.joined)[0])
    errors = _errors(jobs, calibration, basis, rays)
    figures = [_figures(number, pair, errors, maps, kev) for number, pair in enumerate(found, 1)]
    is_interior = any(one.scan.steps.get("truncated") for one in jobs)
    warnings += [uncertainty.TRUNCATION] if is_interior else _doubts(figures)
    details = {
        "model": f"two energies, with the calibrations {' and '.join(one.name for one in calibration)}",
        "energy_kev": kev,
        "water_per_mm": uncertainty.water_per_mm(kev),
        "materials_found": figures,
        **_move_details(move),
        "hidden_gradient_percent": 0.0,
        "noise_amplification": noise_amplification(job.scan.sample, scans[0].sample),
        **(uncertainty.UNCHECKED_INTERIOR if is_interior else {}),
    }
    outcome = Outcome(model=None, corrected=scans[0].frames, maps=maps, status=solution.status, details=details)
    warnings += [f"{one.scan.name}: {text}" for one in jobs for text in starvation_warnings(outcome, one)]
    is_sound = solution.status == "converged" and not warnings
    of_second = [f"{second_scan.name}: {text}" for text in second_scan.warnings if text not in job.scan.warnings]
    return replace(
        outcome, verdict=verdict.CORRECTED if is_sound else verdict.PARTLY_CORRECTED, warnings=[*of_second, *warnings]
    )


def _checked_pair(jobs: Sequence[Job], calibrations: Sequence[Calibration]) -> list[str]:
    low, high = sorted(one.mean_kev for one in calibrations)
    if high < _LEAST_SEPARATION * low:
        raise InputError(
            f"The calibrations' mean energies, {low:.1f} and {high:.1f} keV, are too close to tell materials apart. "
            "Use a low voltage with little filter, and a high one with much."
        )
    setups = [Setup.of(job.scan.geometry) for job in jobs]
    lengths = [[setup.pitch_mm, setup.source_to_axis_mm or 0, setup.source_to_detector_mm or 0] for setup in setups]
    if (
        not np.allclose(lengths[0], lengths[1], rtol=_SAME_LENGTH)
        or jobs[0].scan.frames.shape[1:] != jobs[1].scan.frames.shape[1:]
    ):
        raise InputError("The two scans differ in their detector or their distances; scan both in one geometry.")
    if jobs[1].scan.corrected_by:
        raise InputError(f"The second scan was already corrected by {jobs[1].scan.corrected_by}; give it as measured.")
    both = zip(jobs, calibrations, strict=True)
    return [text for job, calibration in both for text in uncertainty.calibration_warnings(job.scan, calibration)]


def _check_possible(mean: Float[np.ndarray, " 2"], elements: Float[np.ndarray, "3 element"]) -> None:
    _, ratios, _ = elements
    if not 0 < ratios[0] * mean[1] < mean[0]:
        raise InputError(
            "No material attenuates as these two scans show. Give the calibrations in the order of their scans, and "
            "check that each scan has its calibration's voltage and filter."
        )


def _one_plane(job: Job, scans: Sequence[Scan]) -> tuple[list[NumpyImage], Float[np.ndarray, "2 pixel"]]:
    """Both reconstructions of the richest row, and a draw of their noise in matter. They have the image's pixels."""
    rows = [row_scan(scan, round(richest_row(job.scan))) if scan.geometry.rows > 1 else scan for scan in scans]
    grid = grid_for(rows[0].geometry, job.grid.size, job.grid.pixel_size)
    planes = [reconstruct(row, grid, job.window) for row in rows]
    smooth = ndimage.gaussian_filter(planes[0], 2)
    is_matter = smooth >= min(SHADOW * smooth.max(), np.quantile(smooth, 0.9))
    return planes, np.array([reconstruct(noise_alone(row), grid, job.window)[is_matter] for row in rows], float)


def _materials(
    small: Job, pairs: Float[np.ndarray, "2 *slice y x"], guide: Float[np.ndarray, " 2"]
) -> list[Float[np.ndarray, " 2"]]:
    """The mean pairs of the flat regions, with like ones taken together; the largest first."""
    segmentation = segment(np.tensordot(guide / guide.sum(), pairs, 1).astype(np.float32), small.space)
    labels = segmentation.regions.labels.ravel()
    areas = np.bincount(labels)
    means = np.transpose([np.bincount(labels, image.ravel()) / np.maximum(areas, 1) for image in pairs])
    greys = segmentation.regions.means()
    found: list[np.ndarray] = []
    for region in 1 + np.argsort(-areas[1:]):  # 0 is the label of the edges
        is_matter = areas[region] >= _LEAST_AREA and greys[region] > segmentation.most_haze and means[region, 1] > 0
        if is_matter and not any(np.allclose(means[region], other, _SAME_PAIR, 0) for other in found):
            found.append(means[region])
    return found[:_MOST_LISTED]


def _errors(
    jobs: Sequence[Job], calibrations: Sequence[Calibration], basis: Basis, rays: Float[np.ndarray, "2 *ray"]
) -> Float[np.ndarray, "mode 2"]:
    """The shares by which each of the calibrations' errors moves the part's pairs, on the whole."""
    small = [working_job(job) for job in jobs]
    chosen = uncertainty.sampled_rays(small[0])
    pairs = rays.reshape(2, -1)[:, chosen]
    substances = [element(number) for number in BASIS]
    per_length = attenuation_table(substances, np.asarray(basis.kev))[:-1].T
    lengths = np.maximum(np.linalg.solve(per_length, pairs), 0)
    by_error, by_length = zip(
        *(
            uncertainty.sensitivities(
                job, one, attenuation_table(substances, one.kev), lengths, chosen % job.measured.size
            )
            for job, one in zip(small, calibrations, strict=True)
        ),
        strict=True,
    )
    by_scan = per_length @ np.linalg.inv(np.moveaxis(by_length, -1, 0))  # (ray, pair, scan)
    weights = pairs.T / np.sum(pairs**2, 1)
    return np.concatenate([errors @ (by_scan[..., scan] * weights) for scan, errors in enumerate(by_error)])


def _figures(
    number: int, pair: Float[np.ndarray, " 2"], errors: Float[np.ndarray, "mode 2"], maps: Chemistry, kev: float
) -> dict[str, Any]:
    """Each with one standard deviation."""
    least = uncertainty.LEAST_UNCERTAINTY * np.eye(2)
    pairs = (pair * (1 + np.r_[np.zeros((1, 2)), errors, least])).T
    attenuation = maps.at_energy @ pairs
    numbers, electrons = maps.of_pair(pairs)
    values = {
        "attenuation_per_mm": attenuation,
        "atomic_number": numbers,
        "electron_density": electrons,
        "hounsfield": metrics.hounsfield(attenuation, uncertainty.water_per_mm(kev)),
    }
    figures: dict[str, Any] = {"material": f"Material {number}"}
    for name, (value, *moved) in values.items():
        figures |= {name: float(value), f"{name}_uncertainty": float(np.linalg.norm(np.subtract(moved, value)))}
    return figures


def _doubts(figures: list[dict[str, Any]]) -> list[str]:
    warnings = [
        f"{one['material']} reads an atomic number of {one['atomic_number']:.3g}, which two energies cannot vouch for. "
        "It may hold a heavy element with a K-edge, or a scan's voltage or filter is not its calibration's."
        for one in figures
        if not _LIGHTEST < one["atomic_number"] < _HEAVIEST
    ]
    if not figures:
        return []
    share = figures[0]["attenuation_per_mm_uncertainty"] / figures[0]["attenuation_per_mm"]
    return warnings[:1] + uncertainty.uncertainty_warnings({"the attenuation": share})


def _move_details(move: Move) -> dict[str, float]:
    return {
        "second_scan_turned_deg": float(np.degrees(move.turn)),
        "second_scan_shifted_mm": float(np.linalg.norm(move[1:])),
    }
