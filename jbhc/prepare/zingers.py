"""Zingers: rays that read far too bright in one view, because a stray photon struck the sensor itself.

In log attenuation y a zinger is a narrow dip along its detector row, of depth

    d = closing(y) - y,

where the morphological closing fills whatever is up to three columns wide. A wire is a peak and an edge is a slope,
so neither has any depth. That cheap test picks the candidates, and only they are compared with other views.

A pore, a crack or a gap between two parts is a dip too. But the matter that it lacks is lacking from every side, so
the views at the next angles have a hollow as well, within the distance that a point can move between views.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from jbhc._core.frames import Derived, spread
from jbhc._core.geometry import Geometry
from jbhc._core.scan import Scan
from jbhc._core.vectors import VectorGeometry
from jbhc._util.arrays import Block, Indices, NumpyRays, NumpyVector, divide_up
from jbhc.prepare.defects import Lines, finite_rays, repair_rays

Verdicts = Bool[np.ndarray, " candidate"]
Windows = Float[np.ndarray, "candidate column"]  # a piece of a detector row about each candidate

WIDEST = 3  # columns, or rows, that one zinger may cover; `_closed` is written for this number
_CACHED_RAYS = 2**16  # closed at once, so that the working copies stay in a processor's cache

# In white noise one dip in ten is deeper than 2 standard deviations, and none in 10^9 is four times as deep as that.
_NOISE_QUANTILE = 0.9
_NOISE_MARGIN = 4
_LEAST_LOG_MARGIN = 3  # none in 10^6 is so many times as deep
_NOISE_RAYS = 2**18  # enough for that quantile in each band of attenuation
_NOISE_BANDS = 16  # from air to a peak of 8, photon noise grows by a quarter from one to the next
_LEAST_BAND_RAYS = 100  # so that ten lie beyond the quantile
_LEAST_DEPTH = 0.02  # chosen for scans with no noise: a ray that is 2% too bright leaves no streak to be seen
_RARE = 0.01  # the share of the rays that is passed over in finding air and the peak; zingers are rarer

# The rest are chosen. Each errs towards leaving a ray as it was measured.
_ECHO = 0.25  # the share of a dip that another view must show; sampling hides the rest of a thin feature
_LARGEST_PORE = 2 * WIDEST  # in pixels of matter; a slope may hide a dip as shallow as this in one of the two views
_SHOULDER_COLUMNS = 6  # on each side of a dip, in which the edge of a wire or of a wall is looked for
_SHARPNESS = 4  # a gap between two round parts is up to so many times as deep as the bend of its shoulders
_USUAL_GAP = 0.9  # the quantile of the steps between views that sets the reach; a few lost views do not


def _closed(lines: NumpyRays) -> NumpyRays:
    """Along the last axis, with dips of up to three columns filled. Each end is mirrored."""
    padded = np.pad(lines, [(0, 0)] * (lines.ndim - 1) + [(WIDEST, WIDEST)], "reflect")
    highest_of_2 = np.maximum(padded[..., 1:], padded[..., :-1])
    highest_of_4 = np.maximum(highest_of_2[..., 2:], highest_of_2[..., :-2])
    lowest_of_2 = np.minimum(highest_of_4[..., 1:], highest_of_4[..., :-1])
    return np.minimum(lowest_of_2[..., 2:], lowest_of_2[..., :-2])


def _dips(rays: Block, least_depth: float) -> tuple[Int[np.ndarray, "3 dip"], NumpyVector]:
    """The indices and the depths of the rays that lie deeper than this."""
    lines = rays.reshape(-1, rays.shape[-1])
    lines_at_once = divide_up(_CACHED_RAYS, lines.shape[1])
    places, depths = [], []
    for first in range(0, len(lines), lines_at_once):
        some_lines = lines[first : first + lines_at_once]
        all_depths = (_closed(some_lines) - some_lines).ravel()
        deep = np.flatnonzero(all_depths > least_depth)
        places.append(first * lines.shape[1] + deep)
        depths.append(all_depths[deep])
    return np.array(np.unravel_index(np.concatenate(places), rays.shape)), np.concatenate(depths)


def _beyond_noise(usual_depths: NumpyVector) -> NumpyVector:
    """Photon noise is white in the square root of the counts, exp(-y / 2), so that is where the margin is taken."""
    for_photons = 2 * np.log1p(_NOISE_MARGIN * np.expm1(usual_depths.astype(float) / 2))
    return np.maximum(for_photons, _LEAST_LOG_MARGIN * usual_depths)  # the noise may be of another kind


class _Scales(NamedTuple):
    """What is usual in a scan, in log attenuation.

    Attributes:
        levels: Some values, rising from air to the thickest rays, (band,).
        noise_depths: The depth that noise does not reach at each of them, (band,).
        air: No sound ray reads less, but for its noise.
        per_pixel: What one pixel's length of the part's matter adds to a ray.
    """

    levels: NumpyVector
    noise_depths: NumpyVector
    air: float
    per_pixel: float

    @classmethod
    def of(cls, lines: Lines) -> "_Scales":
        lines = finite_rays(lines[spread(len(lines), _NOISE_RAYS // lines.shape[1])])
        closed = _closed(lines)
        depths = closed - lines
        lowest, peak = np.quantile(closed, [_RARE, 1 - _RARE])

        bands = np.digitize(closed, np.linspace(lowest, closed.max(), _NOISE_BANDS, endpoint=False)[1:])
        sizes = np.bincount(bands.ravel())
        members = [bands == band for band in np.flatnonzero(sizes >= min(_LEAST_BAND_RAYS, sizes.max()))]
        levels = np.array([closed[member].mean() for member in members])
        usual_depths = np.array([np.quantile(depths[member], _NOISE_QUANTILE) for member in members])
        noise_depths = np.maximum(_beyond_noise(usual_depths), _LEAST_DEPTH)

        # A disc of radius r and attenuation m a pixel has a peak of 2 r m, and its shadow an area of pi r^2 m.
        shadow_area = np.quantile((closed - lowest).sum(1), 1 - _RARE)
        per_pixel = np.pi / 4 * (peak - lowest) ** 2 / max(shadow_area, _LEAST_DEPTH)
        return cls(levels, noise_depths, air=min(float(lowest), 0.0), per_pixel=float(per_pixel))

    def noise_depth(self, level: NumpyVector) -> NumpyVector:
        """Beyond the last band it grows as photon noise does, with exp(y / 2), until few photons are left."""
        beyond = np.clip(level - self.levels[-1], 0, _NOISE_BANDS)
        return np.interp(level, self.levels, self.noise_depths) * np.exp(beyond / 2)


class _Neighbourhood(NamedTuple):
    """Where a feature of the part shows again.

    Attributes:
        views: For each view, the two at the next angles. An end of the arc has its one neighbour twice.
        rows, columns: How far a point within the field can move on the detector between such views.
    """

    views: Int[np.ndarray, "2 view"]
    rows: int
    columns: int

    @classmethod
    def of(cls, geometry: Geometry) -> "_Neighbourhood":
        angles = geometry.angles_deg % 360
        order = np.argsort(angles, kind="stable")
        gaps = np.diff(angles[order], append=angles[order[0]] + 360)
        order = np.roll(order, -1 - gaps.argmax())  # so that the arc starts after its widest gap
        mirrored = np.pad(order, 1, "reflect")
        views = np.stack([mirrored[:-2], mirrored[2:]])[:, np.argsort(order)]

        step = np.radians(np.quantile(np.delete(gaps, gaps.argmax()), _USUAL_GAP))
        # The field's radius over the source's distance. Few parts come nearer to the source than half way.
        nearness = min(geometry.field_radius * geometry.convergence, 0.5)
        magnified_step = step / (1 - nearness)
        half_width = max(geometry.axis_column, geometry.columns - 1 - geometry.axis_column)
        half_height = max(geometry.mid_row, geometry.rows - 1 - geometry.mid_row)
        rows = min(np.ceil(half_height * nearness * magnified_step), geometry.rows - 1)
        columns = min(np.ceil(half_width * magnified_step), geometry.columns)
        return cls(views, int(rows), int(columns))


class _Candidates(NamedTuple):
    """Dips that noise does not explain. Each field is (candidate,), and the indices are the whole scan's."""

    view: Indices
    row: Indices
    column: Indices
    value: NumpyVector
    depth: NumpyVector
    noise_depth: NumpyVector
    is_brighter_than_air: Verdicts


class _Surroundings(NamedTuple):
    """The views and rows about some candidates, which are read at once."""

    views: Indices
    rows: Indices
    rays: Block

    def windows(self, view: Indices, row: Indices, column: Indices, half_width: int) -> Windows:
        """Both lists must rise. Beyond the detector, its edge is repeated."""
        view_places = np.searchsorted(self.views, view)
        row_places = np.searchsorted(self.rows, row.clip(self.rows[0], self.rows[-1]))
        columns = (column[:, None] + np.arange(-half_width, half_width + 1)).clip(0, self.rays.shape[2] - 1)
        return self.rays[view_places[:, None], row_places[:, None], columns]


@dataclass(frozen=True, eq=False)
class WithoutZingers(Derived):
    """Frames whose zingers are interpolated along their row. Rays that are not finite stay as they are."""

    scales: _Scales
    neighbourhood: _Neighbourhood

    @classmethod
    def of(cls, scan: Scan) -> "WithoutZingers":
        """The scan needs two views, and more than `WIDEST` columns."""
        scales = _Scales.of(scan.sample.reshape(-1, scan.geometry.columns))
        if isinstance(scan.geometry, VectorGeometry):  # a pore may then move in any way, so any dip could be one
            scales = scales._replace(per_pixel=np.inf)
        return cls(scan.frames, scales, _Neighbourhood.of(scan.geometry))

    def read(self, views: Indices, rows: Indices) -> Block:
        block = self.source.read(views, rows)
        view, row, column = self.find(block, views, rows)
        if view.size:
            is_hit = np.zeros(block.shape[:2], bool)
            is_hit[view, row] = True
            line = np.cumsum(is_hit).reshape(is_hit.shape)[view, row] - 1
            lines = block[is_hit]
            lines[line, column] = np.nan
            block[view, row, column] = repair_rays(lines)[line, column]
        return block

    def find(self, block: Block, views: Indices, rows: Indices) -> Int[np.ndarray, "3 zinger"]:
        """The indices of the zingers in `block`, which holds these views and rows of `source`."""
        scales = self.scales
        rays = finite_rays(block)
        places, depth = _dips(rays, scales.noise_depths.min())

        view, row, column = places
        value = block[view, row, column]
        noise_depth = scales.noise_depth(rays[view, row, column] + depth)
        is_brighter_than_air = value < scales.air - scales.noise_depths[0]
        has_two_shoulders = (column >= WIDEST) & (column < block.shape[2] - WIDEST)
        is_beyond_a_pixel = has_two_shoulders & (depth > scales.per_pixel)  # a smaller pore can fall between rays
        is_candidate = np.isfinite(value) & (depth > noise_depth) & (is_brighter_than_air | is_beyond_a_pixel)

        fields = views[view], rows[row], column, value, depth, noise_depth, is_brighter_than_air
        candidates = _Candidates(*(field[is_candidate] for field in fields))
        places = places[:, is_candidate]
        at_hand = _Surroundings(views, rows, rays)
        # Other rows can only add to the signs of a feature, so they are read only for what its own row leaves in doubt.
        for across_rows in (False, True)[: self.shape[1]]:
            if places.size:
                surroundings = self._across_rows(candidates) if across_rows else self._along_rows(candidates, at_hand)
                is_in_doubt = ~self._are_features(candidates, surroundings, across_rows)
                places = places[:, is_in_doubt]
                candidates = _Candidates(*(field[is_in_doubt] for field in candidates))
        return places

    def _are_features(self, candidates: _Candidates, surroundings: _Surroundings, across_rows: bool) -> Verdicts:
        """Which of them belong to the part, or to the detector."""
        row_reach = self.neighbourhood.rows if across_rows else 0
        hollow, least = self._in_next_views(candidates, surroundings, row_reach)

        shows_hollow = hollow > _ECHO * candidates.depth
        could_be_hidden = candidates.depth < _LARGEST_PORE * self.scales.per_pixel
        # A zinger may lie in the shadow of a large cavity, which the next views show too.
        shows_more_hollow = hollow - self._hollow_around(candidates, surroundings) > _ECHO * candidates.depth
        is_pore = np.where(could_be_hidden, shows_hollow.any(0), shows_more_hollow.all(0))

        # A gap between two parts that pass each other is narrow in one view only, and lies open in the next.
        lies_open = (least.min(0) < candidates.value + candidates.depth / 2) | shows_hollow.all(0)
        is_gap = lies_open & (candidates.depth < _SHARPNESS * _bend_of_shoulders(candidates, surroundings))

        # Only a hot pixel or the fringe of phase contrast is brighter than air view after view.
        stays_bright = (self.scales.air - least > _ECHO * (self.scales.air - candidates.value)).all(0)
        is_feature = np.where(candidates.is_brighter_than_air, stays_bright & shows_hollow.all(0), is_pore | is_gap)
        if across_rows:
            is_feature |= self._are_tall(candidates, surroundings)
        return is_feature | self._are_rings(candidates, surroundings)

    def _views_about(self, candidates: _Candidates) -> Indices:
        return np.union1d(candidates.view, self.neighbourhood.views[:, candidates.view])

    def _along_rows(self, candidates: _Candidates, at_hand: _Surroundings) -> _Surroundings:
        """Their own rows. Most of the views are in the block `at_hand`, and only the others are read."""
        views = self._views_about(candidates)
        rows, _, row_places = np.intersect1d(candidates.row, at_hand.rows, return_indices=True)
        _, known, view_places = np.intersect1d(views, at_hand.views, return_indices=True)
        lacking = np.delete(np.arange(len(views)), known)
        rays = np.empty((len(views), len(rows), self.shape[2]), np.float32)
        rays[known] = at_hand.rays[np.ix_(view_places, row_places)]
        rays[lacking] = finite_rays(self.source.gather(views[lacking], rows))
        return _Surroundings(views, rows, rays)

    def _across_rows(self, candidates: _Candidates) -> _Surroundings:
        views = self._views_about(candidates)
        reach = max(self.neighbourhood.rows, WIDEST)
        rows = np.unique(candidates.row)[:, None] + np.arange(-reach, reach + 1)
        rows = np.unique(rows.clip(0, self.shape[1] - 1))
        return _Surroundings(views, rows, finite_rays(self.source.gather(views, rows)))

    def _in_next_views(
        self, candidates: _Candidates, surroundings: _Surroundings, row_reach: int
    ) -> tuple[Float[np.ndarray, "2 candidate"], Float[np.ndarray, "2 candidate"]]:
        """The largest hollow and the least value within reach of each candidate, in each of the two next views."""
        reach = self.neighbourhood
        hollow = np.zeros((2, len(candidates.view)))
        least = np.full_like(hollow, np.inf)
        for side, view in enumerate(reach.views[:, candidates.view]):
            for shift in range(-row_reach, row_reach + 1):
                windows = surroundings.windows(view, candidates.row + shift, candidates.column, reach.columns + WIDEST)
                hollow[side] = np.maximum(hollow[side], _hollow_area(windows, candidates.noise_depth / 2))
                least[side] = np.minimum(least[side], windows.min(1))
        return hollow, least

    def _hollow_around(self, candidates: _Candidates, surroundings: _Surroundings) -> NumpyVector:
        """The hollow within reach of each candidate in its own view, once the narrow dips are filled."""
        half_width = self.neighbourhood.columns + WIDEST
        windows = surroundings.windows(candidates.view, candidates.row, candidates.column, half_width)
        return _hollow_area(_closed(windows), candidates.noise_depth / 2)

    def _are_rings(self, candidates: _Candidates, surroundings: _Surroundings) -> Verdicts:
        """A pixel whose gain is too high dips in every view, though an edge may hide that in one of the next."""
        is_ring = np.zeros(len(candidates.view), bool)
        for view in self.neighbourhood.views[:, candidates.view]:
            windows = surroundings.windows(view, candidates.row, candidates.column, WIDEST)
            is_ring |= (_closed(windows) - windows)[:, WIDEST] > candidates.depth / 2
        return is_ring

    def _are_tall(self, candidates: _Candidates, surroundings: _Surroundings) -> Verdicts:
        """A dip that runs through more rows than a zinger could is a crack, seen edge on."""
        goes_on = []
        for shift in range(-WIDEST, WIDEST + 1):
            row = candidates.row + shift
            windows = surroundings.windows(candidates.view, row, candidates.column, WIDEST)
            shows_hollow = _hollow_area(windows, candidates.noise_depth / 2) > _ECHO * candidates.depth
            goes_on.append(shows_hollow & (row >= 0) & (row < self.shape[1]))
        runs = sliding_window_view(np.array(goes_on), WIDEST + 1, axis=0)
        return np.asarray(runs.all(2).any(0))


def _hollow_area(windows: Windows, least_depth: NumpyVector) -> NumpyVector:
    """How much water each profile would hold, where it stands deeper than noise would let it."""
    left_bank = np.maximum.accumulate(windows, 1)
    right_bank = np.maximum.accumulate(windows[:, ::-1], 1)[:, ::-1]
    water = np.minimum(left_bank, right_bank) - windows
    return np.sum(water, 1, where=water > least_depth[:, None])


def _bend_of_shoulders(candidates: _Candidates, surroundings: _Surroundings) -> NumpyVector:
    """The greatest second difference near each dip, once that is filled. Beside a zinger the shadow is smooth."""
    windows = surroundings.windows(candidates.view, candidates.row, candidates.column, _SHOULDER_COLUMNS + WIDEST)
    filled = _closed(windows)[:, WIDEST:-WIDEST]
    return np.abs(np.diff(filled, 2)).max(1)
