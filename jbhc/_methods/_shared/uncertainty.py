"""How far a calibration's errors move the line integrals of a scan, and what else speaks against trusting them."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jbhc._core.scan import SHADOW, Scan
from jbhc._methods.base import Job
from jbhc._util.arrays import Indices, NumpySinogram, as_float32
from jbhc._util.errors import InputError
from jbhc._util.programs import kept_jit
from jbhc.physics import Calibration
from jbhc.physics.calibration import Instrument, RaySample, detector_places, halos_of
from jbhc.physics.materials import HIGHEST_KEV, material

_SAMPLED_RAYS = 1024  # enough for an uncertainty to a tenth of itself
# What no fit shows: the errors of the outlines and of the tables. As a share, and one standard deviation.
LEAST_UNCERTAINTY = 0.005
_MOST_UNCERTAINTY = 0.02  # beyond it a result gets a warning
_REACH_MARGIN = 1.3  # times the reference's log attenuation; in docs/studies.md, errors pass 2% at about this
_DARK_AIR = 0.3  # of log attenuation; a flat field is seldom so wrong
_LOWEST_ENERGY = 5.0  # keV; no scan shows anything of softer photons

TRUNCATION = (
    "This is an interior scan. The hardening is removed, but the rays do not show what lies outside the field, so all "
    "grey values share an unknown offset that changes smoothly towards the rim. Differences between neighbouring "
    "features hold, and absolute values do not. A dense insert outside the field leaves streaks."
)
UNCHECKED_INTERIOR = {"interior_scan": True, "reason": "What the truncation leaves cannot be checked."}  # `details`


def sampled_rays(job: Job) -> Indices:
    """Flat indices of some rays in the part's shadow."""
    in_shadow = np.flatnonzero(job.measured >= min(SHADOW * job.scan.peak, job.measured.max()))
    return np.random.default_rng(0).choice(in_shadow, _SAMPLED_RAYS)


def sensitivities(
    job: Job,
    calibration: Calibration,
    table: Float[np.ndarray, "material_and_tungsten bin"],
    lengths: NumpySinogram,
    rays: Indices,
) -> tuple[Float[np.ndarray, "mode ray"], Float[np.ndarray, "material ray"]]:
    """How these rays' log attenuation changes with each of the calibration's errors, and with each of their `lengths`.

    The lengths are in mm, of shape (material, ray).
    """
    geometry = job.scan.geometry
    scanner = calibration.scanner(geometry)
    halos = np.asarray(halos_of(replace(scanner, beam=None, blur=None), job.measured))
    places = detector_places(geometry).reshape(2, -1)
    sample = RaySample(as_float32(lengths), places[:, rays % places.shape[1]], halos.reshape(len(halos), -1)[:, rays])
    instrument, deviations, table = jax.tree.map(as_float32, (calibration.instrument, calibration.deviations, table))
    return jax.device_get(_sensitivities(instrument, deviations, jnp.asarray(table), sample))


@kept_jit
def _sensitivities(
    instrument: Instrument, deviations: Instrument, table: Float[Array, "material_and_tungsten bin"], rays: RaySample
) -> tuple[Float[Array, "mode ray"], Float[Array, "material ray"]]:
    _, by_instrument = jax.linearize(lambda instrument: instrument.log_attenuation(table, rays), instrument)
    by_length = jax.grad(lambda lengths: instrument.log_attenuation(table, rays._replace(lengths=lengths)).sum())
    return jax.vmap(by_instrument)(deviations), by_length(jnp.asarray(rays.lengths))


def checked_energy(energy: float | None, *calibrations: Calibration) -> float:
    """By default it depends on the calibrations alone, so that all scans under them are on one scale."""
    if energy is None:
        return float(round(np.mean([calibration.mean_kev for calibration in calibrations])))
    if not _LOWEST_ENERGY <= energy <= HIGHEST_KEV:
        raise InputError(f"The energy is {energy}; give one from {_LOWEST_ENERGY:g} to {HIGHEST_KEV:g} keV.")
    return float(energy)


def water_per_mm(kev: float) -> float:
    return float(material("water").attenuation(kev))


def calibration_warnings(scan: Scan, calibration: Calibration) -> list[str]:
    """On the scan's settings and its thickness. Another voltage is refused."""
    warnings = calibration.differences(scan)
    if scan.peak > _REACH_MARGIN * calibration.reach:
        warnings.append(
            f"The scan's log attenuation reaches {scan.peak:.2f}, and the calibration {calibration.name} holds up to "
            f"{calibration.reach:.2f}. Thick paths are extrapolated; calibrate on a thicker reference."
        )
    warnings += air_warnings(scan)
    if calibration.status != "converged":
        warnings.append(f"The fit of the calibration {calibration.name} ended as {calibration.status!r}.")
    if calibration.details.get("fits_poorly"):
        warnings.append(f"The calibration {calibration.name} fitted its reference poorly; read its warnings.")
    return warnings


def air_warnings(scan: Scan) -> list[str]:
    """A round part that fills the field looks like air under a wrong flat field."""
    air = scan.steps.get("air_level") or 0
    if air <= _DARK_AIR:
        return []
    return [
        f"The detector's sides read {air:.2f}, which was taken for air and subtracted. If the part covers them, every "
        "value is wrong; keep the level as it is (--no-air)."
    ]


def uncertainty_warnings(uncertainties: dict[str, float]) -> list[str]:
    """From the share by which each named quantity is uncertain."""
    return [
        f"The calibration leaves {name} uncertain by {share:.1%}. Calibrate on a reference that is more like this "
        "part in material and thickness."
        for name, share in uncertainties.items()
        if share > _MOST_UNCERTAINTY
    ]
