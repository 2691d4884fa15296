"""The centre of rotation about which the rays that were measured from both ends agree best.

With the centre at column c, a pair of `pairing.py` reads y at column c + t and y' at column c - t. Over all pairs,

    E = mean((y - y')^2),    mismatch = E / V,    score = E / sqrt(V W).

V is var(y) + var(y'), and W the part of it that lies within the views. The mismatch says whether to believe a centre,
and the score which of several to prefer: near the detector's edge a few columns of a symmetric part agree with their
opposites wherever the centre is, but W is then as small as E.

A pair reads the same whatever the spectrum, so hardening does not bias the estimate.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jbhc._core.geometry import Geometry
from jbhc._util.arrays import NumpyVector
from jbhc.prepare.pairing import Pairing, Pairs

PlaneSinogram = Float[np.ndarray, "view column"]

_WELL_PAIRED = 0.02  # a chosen share of the rays; fewer pairs than that are little more than the seam
_LEAST_INDEPENDENT_PAIRS = 8  # a chosen number; fewer agree by chance about some centre
_ROUNDING = 1e-7  # of the sinogram's variance. It is added to E, V and W, so that air without noise matches nothing.
_LEAST_REACH = 1.5  # columns on each side of the centre, to have any W
# Without a full turn the whole part lies within the short side, which then is at least this share of the detector.
_LEAST_SHORT_SIDE = 0.08
# The size of the search. More of each would be surer, and slower.
_MOST_VIEWS = 150  # compared with their opposites
_COARSE_VIEWS = 60
_COARSE_OFFSETS = 32  # on each side of the centre, until the best candidate is known
_TRIALS_ACROSS = 64  # the detector
_TRIALS_TO_EDGE = 4  # near an edge a match is narrow, so trials are this many times closer to each other than to it
_CANDIDATES = 3
_NARROWING = 3  # what the spacing of the trials is then divided by, each time
_MOST_MOVES = 6  # at one spacing
_SETTLED = 0.05  # of the spacing


class Match(NamedTuple):
    centre: float  # a zero-based column
    mismatch: float  # 0 if opposite rays agree, and about 1 if they are unrelated
    uncertainty: float  # the centre's standard error, in columns


class _Agreement(NamedTuple):
    mismatch: float
    score: float


class OppositeRays:
    """A sinogram, ready to be compared with its mirror image half a turn later.

    With `sectors`, each view of a full turn is first averaged with its neighbours, over one part in so many of the
    turn. Opposite rays still agree, and a faint match stands out from the noise.
    """

    def __init__(self, sinogram: PlaneSinogram, geometry: Geometry, sectors: int | None = None) -> None:
        self._pairing = Pairing(geometry)
        if sectors:
            sinogram = self._pairing.averaged(sinogram, 360 / sectors)
        self._views = self._pairing.extended(ndimage.gaussian_filter1d(sinogram, self._pairing.blur))
        self._most_views = sectors or _MOST_VIEWS
        self._geometry = geometry
        self._floor = _ROUNDING * float(np.var(sinogram)) + 1e-30

    @property
    def is_full_turn(self) -> bool:
        return self._pairing.closed

    @property
    def is_well_paired(self) -> bool:
        """Whether many rays have an opposite, and not just those beside the seam of a half turn."""
        views = self._geometry.views
        offsets = np.linspace(-0.5, 0.5, _COARSE_OFFSETS) * self._geometry.columns
        return self._pairing.pairs(offsets, 1, views).offset.size >= _WELL_PAIRED * views * len(offsets)

    def best(self, direction: int) -> Match | None:
        """The best match anywhere on the detector. None if no rays have an opposite, or all centres match alike."""
        trials = self._trials()
        scores = np.array([self._agreement(trial, direction).score for trial in trials])
        if len(trials) < 2 or not np.isfinite(scores).any() or scores.min() == scores.max():
            return None
        dips = np.flatnonzero(scores == ndimage.minimum_filter1d(scores, 3))
        deepest = dips[np.argsort(scores[dips])[:_CANDIDATES]]
        spacings = np.gradient(trials)
        candidates = [self._narrowed(trials[dip], spacings[dip], direction) for dip in deepest]
        centre = min(candidates, key=lambda candidate: self._agreement(candidate, direction).score)
        return self.near(centre, direction)

    def near(self, centre: float, direction: int) -> Match:
        """The best match within a few columns of this centre, from every column."""
        centre, uncertainty = self._settled(centre, 1.0, direction, coarse=False)
        return Match(centre, self._agreement(centre, direction, coarse=False).mismatch, uncertainty)

    def _trials(self) -> NumpyVector:
        """Centres from edge to edge, as far as they leave pairs to compare."""
        columns = self._geometry.columns
        middle = (columns - 1) / 2
        trial = self._pairing.blur + _LEAST_REACH
        if not self.is_full_turn:
            trial = max(trial, _LEAST_SHORT_SIDE * columns)
        left = []
        while trial < middle:
            left.append(trial)
            trial += max(1, min(columns / _TRIALS_ACROSS, trial / _TRIALS_TO_EDGE))
        return np.r_[left, middle, columns - 1 - np.array(left[::-1])]

    def _narrowed(self, centre: float, spacing: float, direction: int) -> float:
        while True:
            spacing = max(1.0, spacing / _NARROWING)
            centre, _ = self._settled(centre, spacing, direction, coarse=True)
            if spacing == 1:
                return centre

    def _settled(self, centre: float, spacing: float, direction: int, *, coarse: bool) -> tuple[float, float]:
        """The centre and its standard error, by moving to the vertex of a parabola through E at three trials.

        The three share their pairs. A whole column apart they also interpolate alike, so noise favours none of them.
        With E = E0 + k (c - c0)^2 from n independent pairs, the standard error is sqrt(E0 / (k n)).
        """
        uncertainty = np.inf
        for _ in range(_MOST_MOVES):
            pairs = self._pairs(centre, direction, coarse, room=spacing)
            independent_pairs = pairs.offset.size / (2 * np.sqrt(np.pi) * self._pairing.blur)
            if independent_pairs < (1 if coarse else _LEAST_INDEPENDENT_PAIRS):
                return centre, np.inf
            left, middle, right = (self._error(pairs, centre + shift) for shift in (-spacing, 0, spacing))
            curvature = left + right - 2 * middle
            if curvature > 0:
                move = np.clip((left - right) / (2 * curvature), -1, 1)
                uncertainty = spacing * np.sqrt(2 * middle / (curvature * independent_pairs))
            else:
                move = np.sign(left - right)
                uncertainty = np.inf
            centre += spacing * move
            if abs(move) < _SETTLED:
                break
        return float(centre), float(uncertainty)

    def _agreement(self, centre: float, direction: int, *, coarse: bool = True) -> _Agreement:
        pairs = self._pairs(centre, direction, coarse)
        if not pairs.offset.size:
            return _Agreement(1.0, np.inf)
        own, opposite = self._readings(pairs, centre)
        _, view = np.unique(pairs.view, return_inverse=True)
        error = np.mean((own - opposite) ** 2) + self._floor
        total = own.var() + opposite.var() + self._floor
        within = _variance_within(own, view) + _variance_within(opposite, view) + self._floor
        return _Agreement(float(error / total), float(error / np.sqrt(total * within)))

    def _pairs(self, centre: float, direction: int, coarse: bool, room: float = 0.0) -> Pairs:
        """Those that stay clear of the detector's edges, where the blur is one-sided, if the centre moves by `room`."""
        reach = min(centre, self._geometry.columns - 1 - centre) - self._pairing.blur - room
        stride = 1 + int(max(reach, 0) // _COARSE_OFFSETS) if coarse else 1
        count = int(reach // stride)
        offsets = np.arange(-count, count + 1.0) * stride
        return self._pairing.pairs(offsets, direction, min(self._most_views, _COARSE_VIEWS if coarse else _MOST_VIEWS))

    def _readings(self, pairs: Pairs, centre: float) -> tuple[NumpyVector, NumpyVector]:
        """y and y'."""
        own = ndimage.map_coordinates(self._views, [pairs.view, centre + pairs.offset], float, order=1)
        opposite = ndimage.map_coordinates(self._views, [pairs.opposite_view, centre - pairs.offset], float, order=1)
        return own, opposite

    def _error(self, pairs: Pairs, centre: float) -> float:
        """E, less the mean difference, which a source that drifted between the two ends of a scan would leave."""
        own, opposite = self._readings(pairs, centre)
        return float(np.var(own - opposite))


def _variance_within(values: NumpyVector, group: np.ndarray) -> float:
    means = np.bincount(group, values) / np.bincount(group)
    return float(np.mean((values - means[group]) ** 2))
