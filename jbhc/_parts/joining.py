"""One volume from scans at several heights.

Each part is reconstructed straight onto the joined grid, moved by its own height, so nothing is resampled. A voxel
comes from the part in whose cone it lies deepest. With d_k its depth in cone k, the weights before they are normalised
are

    w_k = max(d_k, 0) max(1 - (max_j d_j - d_k) / b, 0),

which blend two parts over the distance b about the middle of their overlap, and fall to 0 at a cone's edge.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid, grid_for
from jbhc._core.scan import Scan
from jbhc._radon.coverage import depth_in_cone
from jbhc._radon.fbp.reconstruction import reconstruct
from jbhc._util.arrays import NumpyImage, NumpyVector
from jbhc.prepare.reduction import survey

# In voxels. It is chosen: a longer blend hides a step of grey better, and doubles the edges of parts that lie askew.
_BLEND = 12


def joined_grid(geometries: Sequence[Geometry], heights: Sequence[float], grid: Grid) -> Grid:
    """The pixels of `grid`, in slices from the highest part's top row to the lowest part's bottom row."""
    ends = [height + geometry.row_positions()[[0, -1]] for geometry, height in zip(geometries, heights, strict=True)]
    top, bottom = float(np.max(ends)), float(np.min(ends))
    slices = max(1, round((top - bottom + geometries[0].axis_pitch) / grid.pixel_size))
    return replace(grid, slices=slices, z_centre=(top + bottom) / 2)


def seen_from(height: float, grid: Grid) -> Grid:
    """A joined grid, in the coordinates of the part whose mid-plane is at this height."""
    return replace(grid, z_centre=grid.z_centre - height)


def joined(scans: Sequence[Scan], heights: Sequence[float], grid: Grid, window: str) -> NumpyImage:
    """Some slices of the joined volume. It holds three such slabs, and reads only the parts that are in them."""
    total = np.zeros(grid.shape, np.float32)
    weight_sums = np.zeros(grid.shape, np.float32)
    geometries = [scan.geometry for scan in scans]
    for part, (scan, height) in enumerate(zip(scans, heights, strict=True)):
        volume = None
        for index, z in enumerate(grid.z()):
            if not _is_on_detector(scan.geometry, z - height):
                continue
            weight = _weight(part, geometries, z - np.asarray(heights), grid)
            if not weight.any():
                continue
            if volume is None:
                volume = reconstruct(scan, seen_from(height, grid), window)
            total[index] += weight * volume[index]
            weight_sums[index] += weight
    return np.divide(total, weight_sums, out=total, where=weight_sums > 0)


def _is_on_detector(geometry: Geometry, z: float) -> bool:
    """On the rotation axis. A slice that no detector reaches is left empty."""
    highest, lowest = geometry.row_positions()[[0, -1]]
    return bool(lowest - geometry.axis_pitch <= z <= highest + geometry.axis_pitch)


def _weight(part: int, geometries: list[Geometry], z: Float[np.ndarray, " part"], grid: Grid) -> NumpyImage:
    """Of one part, in a slice that lies at z in each part's coordinates. Outside every cone the nearest one serves."""
    depths = {
        index: depth_in_cone(geometry, np.hypot(grid.x(), grid.y()), z[index])
        for index, geometry in enumerate(geometries)
        if _is_on_detector(geometry, z[index])
    }
    own = depths[part]
    deepest = np.max(list(depths.values()), 0)
    blend = np.maximum(1 - (deepest - own) / (_BLEND * grid.pixel_size), 0)
    return np.where(deepest > 0, np.maximum(own, 0) * blend, own == deepest).astype(np.float32)


# Checking the stated heights of a scan's parts against what their volumes show where they overlap.
#
# Two coarse volumes a and b, one moved by a whole number of slices, differ by
#
#     mismatch^2 = 2 sum (a - b)^2 / sum (a^2 + b^2),
#
# summed over the voxels that lie in both cones. It is 0 if they agree, and the root of 2 for matter against air.

# All of these are chosen values, tried on simulated parts.
_BLUR = 1.0  # voxels; it quietens noise, and makes the mismatch smooth between whole shifts
_CONE_MARGIN = 2.0  # voxels; the blur brings in what lies beyond the cone from as far
_FIELD = 0.95  # of the field of view's radius; FBP brightens the rim beyond
_MATTER = 0.1  # of the brightest grey or the thickest ray; less is counted as air
_LEAST_MATTER_VOXELS = 50  # in an overlap; fewer may agree by chance
# Above this mismatch two parts disagree. An overlap with no matter is given it too: worse than a match, and better
# than a clash.
_DISAGREEING = 0.25
# One placing beats another if its mismatch is so many times lower, and lower by more than the cone's own artifacts.
_CLEARLY_LOWER = 2.0
_CONE_MISMATCH = 0.02
_MATCH_WIDTH = 3  # slices; a true match beats the shifts that lie so far to either side
_STEPS_A_SLICE = 16  # in which a shift is sought


class Placing(NamedTuple):
    """The heights to join at, in mm above the first part's mid-plane.

    Attributes:
        direction: "confirmed" or "reversed" by the overlaps, or "assumed" if they cannot tell which way is up.
        mismatches: Of each pair of neighbours, from the top down; NaN where they share no matter.
    """

    heights: list[float]
    direction: str
    mismatches: list[float]
    warnings: list[str]


class _Coarse(NamedTuple):
    """A part's blurred volume, which is 0 where `seen` is. Both have a row for each slice of `grid`."""

    grid: Grid
    values: Float[np.ndarray, "slice pixel"]
    seen: Float[np.ndarray, "slice pixel"]


class _Overlap(NamedTuple):
    """Two parts' mismatch at each of some heights of the second above the first; NaN where they share no matter."""

    rises: NumpyVector
    mismatches: NumpyVector

    def at(self, rise: float) -> float:
        """Its square is a parabola near a match, so that is what is interpolated."""
        nearest = int(np.abs(self.rises - rise).argmin())
        if not 0 < nearest < len(self.rises) - 1:
            return np.nan
        before, middle, after = self.mismatches[nearest - 1 : nearest + 2] ** 2
        offset = (rise - self.rises[nearest]) / self.step
        square = middle + offset * (after - before) / 2 + offset**2 * (after - 2 * middle + before) / 2
        return float(np.sqrt(np.maximum(square, 0)))

    @property
    def step(self) -> float:
        return float(self.rises[1] - self.rises[0])

    def best_rise(self, like: float) -> float:
        """Among those with the sign of `like`; or `like` itself if none stands out, as along a plain rod."""
        candidates = np.where(self.rises * like > 0, np.nan_to_num(self.mismatches, nan=np.inf), np.inf)
        nearby = self.rises[candidates.argmin()] + self.step * np.linspace(-0.5, 0.5, _STEPS_A_SLICE + 1)
        best = float(min(nearby, key=lambda rise: np.nan_to_num(self.at(rise), nan=np.inf)))
        beside = [self.at(best + side * _MATCH_WIDTH * self.step) for side in (-1, 1)]
        return best if all(_beats(self.at(best), other) for other in beside) else like


def placed(scans: Sequence[Scan], stated: Sequence[float]) -> Placing:
    """The stated heights, turned upside down or moved where the overlaps of these corrected scans call for it."""
    order = [int(index) for index in np.argsort(stated)[::-1]]
    pairs = list(pairwise(order))
    rises = [stated[second] - stated[first] for first, second in pairs]
    overlaps = [_overlap(*volumes) for volumes in pairwise(_coarse(scans[index]) for index in order)]

    direction = _direction(overlaps, rises)
    sign = -1 if direction == "reversed" else 1
    warnings = {
        "confirmed": [],
        "reversed": ["The parts were stacked in the opposite order, because only then do their overlaps agree."],
        "assumed": [
            "The overlaps cannot tell which part is the top one, so that was taken from the settings, where it is "
            "inferred. Check the order of the parts in a vertical cut."
        ],
    }[direction]

    heights = np.zeros(len(scans))
    mismatches = []
    for (first, second), overlap, stated_rise in zip(pairs, overlaps, rises, strict=True):
        names = f"parts {min(first, second) + 1} and {max(first, second) + 1}"
        rise, doubts = _checked_rise(overlap, sign * stated_rise, names)
        upper, lower = (first, second) if rise < 0 else (second, first)
        warnings += doubts + _gap_warnings(scans[upper], scans[lower], abs(rise), names)
        heights[second] = heights[first] + rise
        mismatches.append(overlap.at(rise))
    return Placing((heights - heights[0]).tolist(), direction, mismatches[::sign], warnings)


def _beats(mismatch: float, other: float) -> bool:
    return _CLEARLY_LOWER * mismatch + _CONE_MISMATCH < other


def _direction(overlaps: list[_Overlap], rises: list[float]) -> str:
    """By the mismatch at the stated distances. If neither way fits at those, by the least at any distance."""

    def mean_mismatch(tried: list[float]) -> float:
        mismatches = [overlap.at(rise) for overlap, rise in zip(overlaps, tried, strict=True)]
        return float(np.mean(np.nan_to_num(mismatches, nan=_DISAGREEING)))

    both_ways = [rises, [-rise for rise in rises]]
    as_stated, negated = map(mean_mismatch, both_ways)
    if min(as_stated, negated) > _DISAGREEING:
        as_stated, negated = (mean_mismatch(list(map(_Overlap.best_rise, overlaps, way))) for way in both_ways)
    if _beats(as_stated, negated):
        return "confirmed"
    return "reversed" if _beats(negated, as_stated) else "assumed"


def _checked_rise(overlap: _Overlap, stated: float, names: str) -> tuple[float, list[str]]:
    """A stage is more exact than a coarse volume, so its distance stands unless another is clearly better."""
    mismatch = overlap.at(stated)
    best = overlap.best_rise(like=stated)
    is_elsewhere = abs(best - stated) > overlap.step / 2
    if is_elsewhere and overlap.at(best) < _DISAGREEING and _beats(overlap.at(best), mismatch):
        return best, [
            f"The settings put {names} {abs(stated):.4g} mm apart, but their overlap agrees only at "
            f"{abs(best):.4g} mm, which was used. That is good to {overlap.step / 2:.2g} mm; check the join."
        ]
    if mismatch > _DISAGREEING:
        return stated, [
            f"Where they overlap, {names} differ by {mismatch:.0%}. The object may have moved, or they may not be "
            "parts of one scan. Check the join, or take each part by itself."
        ]
    return stated, []


def _gap_warnings(upper: Scan, lower: Scan, distance: float, names: str) -> list[str]:
    """The warning, if any, that some of the object between two parts lies in neither cone."""
    geometry = upper.geometry
    reach = lower.geometry.row_positions()[0] - geometry.row_positions()[-1]  # on the axis, of both together
    if distance > reach + geometry.axis_pitch:
        return [f"There is a gap of {distance - reach:.3g} mm between {names}, where the volume is left empty."]
    in_shadow = upper.sample.max((0, 1)) > _MATTER * upper.peak
    radius = np.abs(geometry.column_positions()[in_shadow]).max(initial=0)
    if distance > reach * (1 - radius * geometry.convergence) + geometry.axis_pitch:
        return [f"The cones of {names} overlap too little to cover the object's rim, which is inexact at the join."]
    return []


def _coarse(scan: Scan) -> _Coarse:
    small = survey(scan)
    geometry = small.geometry
    size = geometry.columns
    grid = joined_grid([geometry], [0.0], grid_for(geometry, size, geometry.axis_pitch))
    volume = ndimage.gaussian_filter(reconstruct(small, grid), _BLUR)
    in_cone = np.array(
        [depth_in_cone(geometry, np.hypot(grid.x(), grid.y()), z) > _CONE_MARGIN * grid.pixel_size for z in grid.z()]
    )
    seen = (in_cone & grid.disc(_FIELD * geometry.field_radius)).reshape(len(volume), -1).astype(np.float32)
    return _Coarse(grid, volume.reshape(seen.shape) * seen, seen)


def _overlap(first: _Coarse, second: _Coarse) -> _Overlap:
    """Each sum is found for every pair of slices by one product of matrices. A shift is a diagonal of that."""
    least_matter = _MATTER * max(first.values.max(), second.values.max())
    first_matter, second_matter = ((part.values > least_matter).astype(np.float32) for part in (first, second))
    energies = first.values**2 @ second.seen.T + first.seen @ (second.values**2).T
    differences = energies - 2 * first.values @ second.values.T
    matter = first_matter @ second.seen.T + first.seen @ second_matter.T - first_matter @ second_matter.T

    shifts = np.arange(-len(first.values), len(second.values) + 1)
    mismatches = np.full(len(shifts), np.nan)
    for index, shift in enumerate(shifts):
        if matter.trace(shift) >= _LEAST_MATTER_VOXELS:
            mismatches[index] = np.sqrt(max(2 * differences.trace(shift) / energies.trace(shift), 0))
    rises = first.grid.z()[0] - second.grid.z()[0] + shifts * first.grid.pixel_size
    return _Overlap(rises, mismatches)
