"""Faults of a scan that are not hardening, and that a blind fit would take for it.

Movement and a drift of the beam's hardness are undone where the views show them. A wrong geometry is named, with the
values that the views suggest. `steps["faults"]` lists those that remain, and `auto` fits nothing while there are any.

Sizes are in the columns of a plane that is binned to `_COLUMNS`, so a fault counts by its share of the field. The
thresholds are chosen values: tried on sound scans, simulated and measured, and on those scans with each fault added.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jbhc._core.frames import Derived, Weighted
from jbhc._core.geometry import Geometry
from jbhc._core.scan import Scan
from jbhc._util.arrays import Block, Indices, NumpyVector, divide_up
from jbhc.prepare.alignment import CentreWarning, DirectionWarning
from jbhc.prepare.consistency import Basis, Plane
from jbhc.prepare.detector_faults import gap_warning
from jbhc.prepare.options import Preparation
from jbhc.prepare.reduction import row_peaks, row_scan, with_views

_COLUMNS = 256
_MOST_VIEWS = 480
_LEAST_VIEWS = 32
_LEAST_COLUMNS = 32
_LEAST_MATTER = 0.2  # of the thickest row's attenuation, in a row that is worth testing
_MOST_CLIMB = 1.0  # rows, across the field; beyond it a cone's opposite rays pass through other matter

_EXPLAINED = 3.0  # times; a fault is believed if the mismatch falls by this factor without it
_LEAST_MOVEMENT = 0.75  # columns
_LEAST_MISPLACEMENT = 2.5  # columns, at the part's rim
_LEAST_CENTRE_ERROR = 1.5  # columns
_LEAST_GAIN = 0.015  # of the log attenuation, over the scan
_HARMLESS_MISMATCH = 2e-4  # sound measured scans have about this
_GROSS_MISMATCH = 0.02  # with no cause found, it takes this much, and
_ABOVE_THE_FLOOR = 10.0  # so many times what noise gives
_MOSTLY = 0.5  # of a view's departure from its neighbours, that a shift must explain
_OUTSTANDING = 8.0  # times the median, for a jump
_MOST_KNOCKS = 6  # more are a jitter

_RANGES_DEG = (170, 760)  # that are searched; from just under half a turn to just over two
_LEAST_NEAR_FULL_TURN = 270  # degrees
_WORTH_A_SEARCH = 0.25  # the mismatch of half a column
_WIDEST_FAN_DEG = 70
_TRIALS = 48
_REFINEMENTS = 8  # each halves the spacing of the trials


_LOBES = 3  # of the Lanczos kernel, as is usual
_STATE_IT = "(jbhc info shows what is stated)"


class _Cause(NamedTuple):
    """A fault that would explain a mismatch.

    Attributes:
        name: As in `steps`.
        plane: Without the fault.
        is_large: Whether it is large enough to show in the image.
        warning: What to tell the user.
        undone: Takes it out of the scan, if that can be done.
    """

    name: str
    plane: Plane
    is_large: bool
    warning: str
    undone: Callable[[Scan], Scan] | None = None


class _Sample(NamedTuple):
    """Which of the scan's views a plane has, and how many of its columns make one."""

    views: Indices
    binning: int


def check_faults(scan: Scan, preparation: Preparation) -> Scan:
    """Undo or name what makes the views contradict each other."""
    geometry = scan.geometry
    is_testable = (
        isinstance(geometry, Geometry) and geometry.views >= _LEAST_VIEWS and geometry.columns >= _LEAST_COLUMNS
    )
    if not (preparation.find_faults and is_testable):
        return scan
    scan = _with_vertical_movement_named(scan)
    row = _row_to_test(scan)
    if row is None:
        return scan

    sample = _Sample(
        np.arange(0, geometry.views, divide_up(geometry.views, _MOST_VIEWS)), divide_up(geometry.columns, _COLUMNS)
    )
    line = row_scan(with_views(scan, sample.views), row)
    if warning := gap_warning(line.sinogram, geometry.axis_column):
        return _named(scan, "gap", warning)
    plane = _binned(line, sample.binning)
    if not plane.views.var() > 0:
        return scan

    jumps = _jumps(plane)
    if jumps.shape[1]:
        knocked = _movement(plane, sample, jumps)
        scan, plane = _mended(scan, knocked), knocked.plane
    cause = _likeliest_cause(plane, sample)
    if cause is not None and cause.undone is None:
        return _named(_without_guesses(scan) if cause.name == "angles" else scan, cause.name, cause.warning)
    if cause is not None:
        scan, plane = _mended(scan, cause), cause.plane
    mismatch = plane.recentred().mismatch
    if not max(_GROSS_MISMATCH, _ABOVE_THE_FLOOR * plane.floor) < mismatch < np.inf:
        return scan
    return _named(
        scan,
        "views disagree",
        f"The views disagree with each other: rays that were measured from both ends differ by {mismatch**0.5:.0%}. "
        f"Check the angles, the centre of rotation and the order of the array's axes {_STATE_IT}, and that the part "
        "has not moved.",
    )


def _named(scan: Scan, name: str, warning: str) -> Scan:
    """The warning goes first, since the fault may be the cause of the others."""
    return scan.changed(warnings=(warning, *scan.warnings), steps={"faults": [*scan.steps.get("faults", ()), name]})


def _without_guesses(scan: Scan) -> Scan:
    """What opposite rays showed under wrong angles means nothing, so the direction is the stated one again."""
    warnings = tuple(warning for warning in scan.warnings if not isinstance(warning, DirectionWarning | CentreWarning))
    if scan.steps.get("sense") != "reversed":
        return scan.changed(warnings=warnings)
    geometry = scan.geometry.replace(angles_deg=-scan.geometry.angles_deg)
    return scan.changed(warnings=warnings, geometry=geometry, steps={"sense": "as stated"})


def _mended(scan: Scan, cause: _Cause) -> Scan:
    assert cause.undone
    undone = [*scan.steps.get("faults_undone", ()), cause.name]
    return cause.undone(scan).changed(warning=cause.warning, steps={"faults_undone": undone}).held()


def _row_to_test(scan: Scan) -> float | None:
    """The one nearest the mid-plane that crosses the part."""
    geometry = scan.geometry
    if geometry.rows == 1:
        return 0.0
    peaks = row_peaks(scan)
    rows = np.flatnonzero(peaks >= (_LEAST_MATTER if geometry.convergence else 1) * peaks.max())
    row = rows[np.abs(rows - geometry.mid_row).argmin()]
    if abs(row - geometry.mid_row) < 1:
        return float(geometry.mid_row)
    climb = abs(row - geometry.mid_row) * geometry.axis_pitch * geometry.convergence * min(geometry.columns, _COLUMNS)
    return float(row) if climb < _MOST_CLIMB else None


def _binned(line: Scan, binning: int) -> Plane:
    geometry = line.geometry
    columns = geometry.columns // binning
    views = line.sinogram[:, : columns * binning].reshape(-1, columns, binning).mean(2)
    centre = np.clip((geometry.axis_column + 0.5) / binning - 0.5, 0, columns - 1)
    coarse = geometry.replace(columns=columns, detector_pitch=geometry.detector_pitch * binning, axis_column=centre)
    return Plane.of(views, coarse)


def _likeliest_cause(plane: Plane, sample: _Sample) -> _Cause | None:
    """The one that leaves the least mismatch, if that is clearly less. The simpler come first, and are preferred."""
    if not _HARMLESS_MISMATCH < plane.mismatch < np.inf:
        return None
    best = _centre(plane, sample)
    centred = best.plane
    # Each with the mismatch, in that of a shift by one column, below which it cannot be large and is not tried.
    rivals: list[tuple[float, Callable[[], _Cause]]] = [(0.0, lambda: _hardness(centred, sample))]
    if centred.pairing.closed:
        rivals += [(0.0, lambda: _movement(plane, sample, np.zeros((len(plane.views), 0))))]
    rivals += [(_WORTH_A_SEARCH, lambda: _angular_range(centred)), (_WORTH_A_SEARCH, lambda: _fan(centred))]
    if centred.pairing.closed:
        rivals += [(_WORTH_A_SEARCH, lambda: _any_movement(plane, sample))]

    for least, rival in rivals:
        if best.plane.mismatch < max(least * plane.mismatch_of_one_column, plane.floor, _HARMLESS_MISMATCH):
            break
        cause = rival()
        margin = _EXPLAINED if best.plane is centred else np.sqrt(_EXPLAINED)
        if margin * cause.plane.mismatch < best.plane.mismatch:
            best = cause
    return best if best.is_large and _EXPLAINED * best.plane.mismatch < plane.mismatch else None


def _any_movement(plane: Plane, sample: _Sample) -> _Cause:
    """Opposite rays show only the sum of two views' shifts, so this cannot be undone."""
    shifts = plane.steadying(np.c_[_slow_shifts(plane), np.eye(len(plane.views))])
    warning = (
        f"The part or the source moved by about {np.ptp(shifts) * sample.binning:.1f} columns during the scan, in a "
        "way that cannot be undone, so edges are doubled. Fix the part firmly, let the tube warm up, and scan again."
    )
    return _Cause("movement", plane.moved(shifts), np.ptp(shifts) > _LEAST_MISPLACEMENT, warning)


def _centre(plane: Plane, sample: _Sample) -> _Cause:
    centred = plane.recentred()
    found = (centred.geometry.axis_column + 0.5) * sample.binning - 0.5
    error = abs(centred.geometry.axis_column - plane.geometry.axis_column)
    warning = (
        f"The views disagree about the centre of rotation, which they put at column {found:.1f}, so edges are doubled. "
        "State that with --centre-of-rotation."
    )
    if not plane.pairing.closed:
        warning += " If it is right, check the angles."
    return _Cause("centre of rotation", centred, error > _LEAST_CENTRE_ERROR, warning)


def _searched(plane: Plane, trial: Callable[[float], tuple[Geometry, int]], values: NumpyVector) -> tuple[float, Plane]:
    """The value whose geometry and direction fit best. The centre may have been found under the wrong one."""
    shadow = np.maximum(plane.views - plane.views.min(), 0).mean(0)
    centres = [plane.geometry.axis_column, shadow @ np.arange(len(shadow)) / shadow.sum(), (len(shadow) - 1) / 2]

    def at(value: float, centre: float) -> Plane:
        geometry, direction = trial(value)
        return plane.roughly(geometry.replace(axis_column=centre), direction)

    distinct = {round(centre): centre for centre in reversed(centres)}.values()
    tried = [(value, at(value, centre)) for centre in distinct for value in values]
    value, best = min(tried, key=lambda pair: pair[1].mismatch)
    spacing = float(np.interp(value, values[1:], np.diff(values)))
    best = best.recentred()
    for _ in range(_REFINEMENTS):
        spacing /= 2
        nearby = [
            (other, at(other, best.geometry.axis_column).recentred()) for other in (value - spacing, value + spacing)
        ]
        value, best = min([(value, best), *nearby], key=lambda pair: pair[1].mismatch)
    return value, replace(best, most_views=plane.most_views)


def _angular_range(plane: Plane) -> _Cause:
    geometry = plane.geometry
    angles = geometry.angles_deg - geometry.angles_deg.min()
    stated = angles.max() + np.median(np.diff(np.unique(angles)))
    ranges = np.union1d(np.geomspace(*_RANGES_DEG, 2 * _TRIALS), [180, 360])

    def trial(direction: int, span: float) -> tuple[Geometry, int]:
        return geometry.replace(angles_deg=angles * span / stated), direction

    def best_among(spans: NumpyVector) -> tuple[float, Plane]:
        """In either direction, since that too may have been found under the wrong range."""
        directions = [1] if geometry.is_parallel else [1, -1]
        searches = [_searched(plane, partial(trial, direction), spans) for direction in directions]
        return min(searches, key=lambda search: search[1].mismatch)

    # The few pairs of a short arc may agree by chance, so one is tried only if nothing longer will do.
    found, best = best_among(ranges[ranges > _LEAST_NEAR_FULL_TURN])
    may_be_short = not plane.pairing.closed or plane.mismatch > _GROSS_MISMATCH
    if may_be_short and best.mismatch > max(_HARMLESS_MISMATCH, _EXPLAINED * plane.floor):
        short = best_among(ranges[ranges <= _LEAST_NEAR_FULL_TURN])
        found, best = min((found, best), short, key=lambda search: search[1].mismatch)
    if abs(found - 180 * round(found / 180)) < 2 * found / geometry.views:  # an arc's ends show it no better than that
        found = 180.0 * round(found / 180)
    warning = (
        f"The views disagree with the stated angles, which span {stated:.0f} degrees, and fit an angular range of "
        f"about {found:.0f} degrees. Check the angles {_STATE_IT}, and give the true ones, as with --angular-range."
    )
    if not best.pairing.closed:
        warning += " That range rests on few rays, so it is only a guess."
    return _Cause("angles", best, np.radians(abs(found - stated)) * best.reach > _LEAST_MISPLACEMENT, warning)


def _fan(plane: Plane) -> _Cause:
    geometry = plane.geometry
    half_width = geometry.columns * geometry.axis_pitch / 2

    def trial(convergence: float) -> tuple[Geometry, int]:
        distance = 1 / max(abs(convergence), 1e-9)
        on_axis = geometry.replace(
            detector_pitch=geometry.axis_pitch, source_to_axis=distance, source_to_detector=distance
        )
        return on_axis, -1 if convergence < 0 else 1

    most = np.tan(np.radians(_WIDEST_FAN_DEG / 2)) / half_width
    found, best = _searched(plane, trial, np.linspace(-most, most, _TRIALS + 1))
    width = 2 * np.degrees(np.arctan(abs(found) * half_width))
    if geometry.is_parallel:
        distance = 1 / max(abs(found), 1e-9)
        stated = "no source distances are stated, so it was taken as parallel"
        remedy = f"State them: with this pitch, --source-to-axis {distance:.3g} --source-to-detector {distance:.3g}"
    else:
        stated = f"the stated distances give {2 * np.degrees(np.arctan(geometry.convergence * half_width)):.0f}"
        remedy = "Check --source-to-detector and --detector-pitch"
    turning = ", and negate the angles" if found < 0 else ""
    warning = f"The views fit a beam that diverges by about {width:.0f} degrees, but {stated}. {remedy}{turning}."
    if not best.pairing.closed:
        warning += " If the geometry is right, check the angular range, which half a turn cannot tell from this."
    misplacement = abs(found - geometry.convergence) * geometry.axis_pitch * best.reach**2
    return _Cause("distances", best, misplacement > _LEAST_MISPLACEMENT, warning)


def _hardness(plane: Plane, sample: _Sample) -> _Cause:
    """A steady drift. In a cone there are also gains that follow the angle, which are fitted and not undone."""
    basis = np.c_[plane.times, _harmonics(plane)] if plane.pairing.closed else plane.times[:, None]
    weights = plane.equalising(basis)
    gains = 1 + weights[0] * plane.times
    equalised = plane.scaled(1 + basis @ weights)
    warning = (
        f"The beam's hardness drifted during the scan, and changed the attenuation by {np.ptp(gains):.1%}. Each "
        "view was scaled to undo that. Let the tube warm up first."
    )

    def undone(scan: Scan) -> Scan:
        return scan.changed(sinogram=Weighted(scan.frames, _for_every_view(gains, scan, sample).astype(np.float32)))

    return _Cause("hardness", equalised, np.ptp(gains) > _LEAST_GAIN, warning, undone)


@dataclass(frozen=True, eq=False)
class _Moved(Derived):
    """To the right, by Lanczos interpolation. A linear one blurs the views, which a fit takes for glare."""

    shifts: NumpyVector

    def read(self, views: Indices, rows: Indices) -> Block:
        block = self.source.read(views, rows)
        for frame, shift in zip(block, self.shifts[views], strict=True):
            reach = int(abs(shift)) + _LOBES
            distances = np.arange(-reach, reach + 1) - shift
            kernel = np.sinc(distances) * np.sinc(distances / _LOBES) * (np.abs(distances) < _LOBES)
            frame[...] = ndimage.convolve1d(frame, kernel / kernel.sum(), mode="nearest")
        return block


def _for_every_view(values: NumpyVector, scan: Scan, sample: _Sample) -> NumpyVector:
    return np.interp(np.arange(scan.geometry.views), sample.views, values)


def _harmonics(plane: Plane) -> Basis:
    """The shifts of a part that stands a little to one side, which do no harm."""
    radians = np.radians(plane.geometry.angles_deg)
    return np.c_[np.cos(radians), np.sin(radians)]


def _slow_shifts(plane: Plane) -> Basis:
    """The source or the detector creeps, or the part does and takes its creep round with it."""
    times = plane.times[:, None]
    if not plane.pairing.closed:  # a slow drift is then hardly to be told from a part that stands elsewhere
        return np.ones_like(times)
    return np.c_[times ** np.arange(3), times * _harmonics(plane)]


def _jumps(plane: Plane) -> Basis:
    """A step at each knock; or if the views jitter, a function for each view."""
    jerks, shares = plane.jerks()
    count = len(jerks)
    sudden = jerks - ndimage.median_filter(jerks, 5)
    if np.median(shares) > _MOSTLY and np.median(np.abs(sudden)) > _LEAST_MOVEMENT / 3:
        return np.eye(count)
    steps = np.diff(jerks) * (np.minimum(shares[1:], shares[:-1]) > _MOSTLY) * (jerks[1:] * jerks[:-1] < 0)
    least = max(_LEAST_MOVEMENT, _OUTSTANDING * np.median(np.abs(np.diff(jerks))))
    knocks = np.flatnonzero(np.abs(steps) > least)
    if len(knocks) > _MOST_KNOCKS:
        return np.eye(count)
    after = (np.arange(count)[:, None] > knocks).astype(float)
    if not plane.pairing.closed:
        return after
    return np.c_[after, *(after * wave[:, None] for wave in _harmonics(plane).T)]


def _movement(plane: Plane, sample: _Sample, jumps: Basis) -> _Cause:
    shifts = plane.steadying(np.c_[_slow_shifts(plane), jumps])
    harmless = np.c_[np.ones(len(shifts)), _harmonics(plane)]
    size = np.ptp(shifts - harmless @ np.linalg.lstsq(harmless, shifts)[0])
    warning = (
        f"The part or the source {'moved suddenly' if jumps.size else 'drifted'} during the scan, by "
        f"{np.ptp(shifts) * sample.binning:.1f} columns sideways. Each view was moved back, so check the edges."
    )

    def undone(scan: Scan) -> Scan:
        return scan.changed(sinogram=_Moved(scan.frames, _for_every_view(shifts * sample.binning, scan, sample)))

    return _Cause("movement", plane.moved(shifts), size > _LEAST_MOVEMENT, warning, undone)


def _with_vertical_movement_named(scan: Scan) -> Scan:
    """The sums along the rows change smoothly as the part turns, also from the end of a full turn to its start."""
    views, rows = scan.sample_indices
    if len(rows) < _LEAST_COLUMNS or len(views) < _LEAST_VIEWS:
        return scan
    geometry = scan.geometry.replace(angles_deg=scan.geometry.angles_deg[views], columns=len(rows), axis_column=None)
    sums = ndimage.gaussian_filter1d(scan.sample.sum(2, dtype=float), max(2, len(rows) / _COLUMNS), mode="nearest")
    order = np.argsort(views)
    jerks, shares = Plane(sums[order], geometry.replace(angles_deg=geometry.angles_deg[order])).jerks()
    following = np.roll(np.arange(len(jerks)), -1)
    steps = np.abs(jerks[following] - jerks)
    is_jump = (np.minimum(shares, shares[following]) > _MOSTLY) & (jerks * jerks[following] < 0)
    size = (steps * (is_jump & (steps > _OUTSTANDING * np.median(steps)))).max() * scan.geometry.rows / len(rows)
    if size < 2 * _LEAST_MOVEMENT * divide_up(scan.geometry.columns, _COLUMNS):
        return scan
    return _named(
        scan,
        "movement",
        f"The part or the source moved up or down by about {size:.0f} rows during the scan, so edges are doubled. Fix "
        "the part firmly, let the tube warm up, and scan again.",
    )
