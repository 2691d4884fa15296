"""From scans of a reference, or step wedges, to a calibration."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jbhc._core.scan import Scan
from jbhc._core.vectors import require_circular
from jbhc._methods.base import Job
from jbhc._methods.calibrate.fit import calibration_of
from jbhc._pipeline.request import Request
from jbhc._radon.coverage import has_wedge
from jbhc._util.errors import InputError
from jbhc.physics import Calibration, Material, Wedge, materials
from jbhc.physics.calibration import is_same_voltage
from jbhc.prepare.options import Preparation
from jbhc.prepare.preparation import prepared

_VOLTAGES = (15.0, 700.0)  # in kV; the tube's model and the tables of attenuation hold within these
_SAME_FRACTION = 1e-3  # of the mass; materials whose elements agree so well are one


def calibrate(
    references: Scan | Wedge | Sequence[Scan | Wedge],
    material: str | Material | Sequence[str | Material] = (),
    *,
    tube_kv: float | None = None,
    preparation: Preparation | None = None,
) -> Calibration:
    """Fit the scanner's spectrum, heel, blur and stray signal to references whose materials are known.

    The pieces may have any shape, and lie anywhere in the field of view. Their outlines, and which is which, are found
    from the scan. Two solid rods do well: a light and a heavy one, that together attenuate as much as the parts will.

    Args:
        references: Slices or volumes as from `jbhc.load`, wedges as from `jbhc.io.read_wedges`, or some of each. All
            are from one scanner, at one voltage and filter.
        material: All that the scans hold, in any order, as in "Al,Fe" or "C5H8O2:1.19". A wedge is of the material
            that it is named after, or else of the only one that is named here.
        tube_kv: The tube's voltage, if the scans do not state it. Without any, it is fitted too.
        preparation: Which steps the scans take first; see `jbhc.prepare.Preparation`.

    Returns:
        What `jbhc.correct` takes as `calibration`. Read its `status` and `warnings`. `jbhc.save` writes it.

    Raises:
        InputError: If a reference does not fit its names, is wider than the detector or lacks views; or if the
            references state different voltages.

    Example:
        >>> import jbhc
        >>> from jbhc.physics import Wedge, tube_spectrum
        >>> tube = tube_spectrum(120, {"Cu": 0.2})
        >>> wedges = [Wedge.simulated("Al", tube, [2, 5, 10, 20, 40]), Wedge.simulated("Fe", tube, [0.5, 1, 2, 4, 8])]
        >>> calibration = jbhc.calibrate(wedges, tube_kv=120)
        >>> calibration.status, bool(abs(calibration.mean_kev - tube.kev @ tube.weights) < 2)
        ('converged', True)
    """
    given: list[Any] = list(references) if isinstance(references, list | tuple) else [references]
    if not given or not all(isinstance(one, Scan | Wedge) for one in given):
        raise InputError("calibrate takes scans from jbhc.load, or wedges from jbhc.io.read_wedges.")
    scans = [one for one in given if isinstance(one, Scan)]
    named = materials.named_materials(material)
    if scans and not named:
        raise InputError("No material is named; list those of the reference, as in --material Al,Fe.")
    voltage = _one_voltage(scans, tube_kv)

    known = list(named)
    wedges = [_with_material(one, named, known) for one in given if isinstance(one, Wedge)]
    jobs = [_job(scan, preparation or Preparation()) for scan in scans]
    calibration = calibration_of(jobs, wedges, tuple(known), voltage)

    of_scans = [
        f"{job.scan.name}: {text}" for job in jobs for text in (*job.scan.warnings, *calibration.differences(job.scan))
    ]
    name = " and ".join(dict.fromkeys(one.name or "scan" for one in given))
    return replace(calibration, name=name, warnings=[*of_scans, *calibration.warnings])


def _one_voltage(scans: Sequence[Scan], stated: float | None) -> float | None:
    voltages = [float(kv) for kv in (stated, *(scan.tube_kv for scan in scans)) if kv is not None]
    for kv in voltages:
        if not _VOLTAGES[0] <= kv <= _VOLTAGES[1]:
            raise InputError(f"The voltage is {kv:g}; give one from {_VOLTAGES[0]:g} to {_VOLTAGES[1]:g} kV.")
        if not is_same_voltage(kv, voltages[0]):
            raise InputError(f"The voltages {voltages[0]:g} and {kv:g} kV are both stated; calibrate each by itself.")
    return voltages[0] if voltages else None


def _with_material(wedge: Wedge, named: Sequence[Material], known: list[Material]) -> tuple[Wedge, int]:
    """The index of its material in `known`, which gains it if need be; and the wedge at that material's density."""
    by_name = {one.name.casefold(): one for one in named}
    if wedge.name != Wedge.name:
        own = materials.material(by_name.get(wedge.name.casefold(), wedge.name), wedge.density)
    elif len(named) == 1:
        own = materials.material(named[0], wedge.density)
    else:
        raise InputError("The wedge's material is not known; add a `material` column, or name just that material.")
    if not any(_is_same_substance(own, other) for other in known):
        known.append(own)
    index = next(index for index, other in enumerate(known) if _is_same_substance(own, other))
    thickness = wedge.thickness_mm * own.density / known[index].density
    return replace(wedge, thickness_mm=thickness, name=own.name), index


def _is_same_substance(one: Material, other: Material) -> bool:
    ours, theirs = dict(one.mass_fractions), dict(other.mass_fractions)
    return all(np.isclose(ours.get(key, 0), theirs.get(key, 0), atol=_SAME_FRACTION) for key in ours | theirs)


def _job(scan: Scan, preparation: Preparation) -> Job:
    """Outlines come from FBP, so a scan is refused unless that shows all of the reference."""
    name = scan.name or "The scan"
    require_circular(scan.geometry, "A calibration", "scan the reference on a circle")
    if scan.corrected_by:
        raise InputError(f"{name} was already corrected by {scan.corrected_by}; give the scan as it was measured.")
    if has_wedge(scan.geometry):
        raise InputError(f"{name} spans too few angles to show the reference's outlines; scan a half or a full turn.")
    scan = prepared(scan, preparation)
    if scan.steps.get("faults"):
        raise InputError(f"{name} has a fault that would be fitted as the scanner's physics. {scan.warnings[0]}")
    if scan.steps.get("truncated"):
        raise InputError(f"{name} is wider than the detector, so its thickness is not known; leave air on both sides.")
    return Job(scan, Request().extent(scan.geometry).whole)
