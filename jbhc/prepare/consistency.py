"""What one plane's views say of each other, whatever the spectrum.

A ray reads the same from both ends, and a view is nearly the mean of its two neighbours. With y a view, s its sideways
shift and g its relative gain, a fault changes both residuals to first order, through

    dy = s dy/dcolumn + g y.

So each fault is a small least-squares problem, and a fault of the geometry is a search over one number. The mismatch is
the mean square of the first residual over twice the variance of the views: 0 if they agree, and about 1 if unrelated.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage, sparse

from jbhc._core.geometry import Geometry
from jbhc._core.scan import SHADOW
from jbhc._util.arrays import NumpyVector
from jbhc.prepare.opposite_rays import PlaneSinogram
from jbhc.prepare.pairing import Pairing

Basis = Float[np.ndarray, "view function"]

# The size of a comparison. More of each would be surer, and slower.
_OFFSETS = 64
_SEARCH_VIEWS = 48
_LEAST_PAIRS = 16
_LEAST_VARIANCE = 0.1  # of the views', that the pairs must hold; pairs in the air agree under any geometry
_MOST_STEPS = 8
_SETTLED = 0.02  # columns
_RIDGE = 1e-3  # of the mean stiffness; it keeps at zero the shifts that the views cannot show


class _Equations(NamedTuple):
    """Residuals, and their derivatives by each view's shift and by each view's gain."""

    residual: NumpyVector
    by_shift: sparse.csr_array
    by_gain: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Plane:
    """Smoothed views in the order in which they were taken, and a geometry to try them in.

    Attributes:
        direction: -1 if the angles are taken to turn the other way.
        most_views: That are compared with their opposites.
    """

    views: PlaneSinogram
    geometry: Geometry
    direction: int = 1
    most_views: int = 10**6

    @classmethod
    def of(cls, sinogram: PlaneSinogram, geometry: Geometry) -> "Plane":
        return cls(ndimage.gaussian_filter1d(sinogram.astype(float), Pairing(geometry).blur, mode="nearest"), geometry)

    @property
    def times(self) -> NumpyVector:
        return np.linspace(-0.5, 0.5, len(self.views))

    @property
    def reach(self) -> float:
        """In columns: how far from the centre of rotation the shadow goes."""
        peaks = self.views.max(0) - self.views.min()
        return float(np.abs(np.flatnonzero(peaks >= SHADOW * peaks.max()) - self.geometry.axis_column).max())

    @cached_property
    def pairing(self) -> Pairing:
        return Pairing(self.geometry)

    @cached_property
    def _slopes(self) -> PlaneSinogram:
        return np.gradient(self.views, axis=1)

    def moved(self, shifts: NumpyVector) -> "Plane":
        """Each view's picture, so many columns to the right."""
        columns = np.arange(self.geometry.columns)
        views = [np.interp(columns - shift, columns, view) for view, shift in zip(self.views, shifts, strict=True)]
        return replace(self, views=np.array(views))

    def scaled(self, gains: NumpyVector) -> "Plane":
        return replace(self, views=self.views * gains[:, None])

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's extended views and columns, as (end, coordinate, pair); and its offset."""
        centre = self.geometry.axis_column
        reach = max(min(centre, self.geometry.columns - 1 - centre) - self.pairing.blur, 0)
        offsets = np.linspace(-reach, reach, min(_OFFSETS, int(2 * reach)))
        pairs = self.pairing.pairs(offsets, self.direction, self.most_views)
        return np.array(
            [[pairs.view, centre + pairs.offset], [pairs.opposite_view, centre - pairs.offset]]
        ), pairs.offset

    def _at_pairs(self, values: PlaneSinogram) -> Float[np.ndarray, "end pair"]:
        extended = self.pairing.extended(values)
        return np.array([ndimage.map_coordinates(extended, end, order=1) for end in self._places[0]])

    @cached_property
    def _readings(self) -> Float[np.ndarray, "end pair"]:
        return self._at_pairs(self.views)

    @property
    def has_pairs(self) -> bool:
        readings = self._readings
        return readings.shape[1] >= _LEAST_PAIRS and readings.var() > _LEAST_VARIANCE * self.views.var()

    @cached_property
    def _harmless(self) -> Float[np.ndarray, "pair 2"]:
        """What a drift of the source's output, and a heel effect across the detector, do to a pair's difference."""
        own_time, opposite_time = self._at_pairs(np.broadcast_to(self.times[:, None], self.views.shape))
        return np.c_[own_time - opposite_time, self._readings.sum(0) * self._places[1] / self.geometry.columns]

    @cached_property
    def _residual(self) -> NumpyVector:
        difference = np.subtract(*self._readings)
        return difference - self._harmless @ np.linalg.lstsq(self._harmless, difference)[0]

    @property
    def mismatch_of_one_column(self) -> float:
        return float(np.mean(self._slopes**2) / (2 * self.views.var()))

    @cached_property
    def mismatch(self) -> float:
        return float(np.mean(self._residual**2) / (2 * self.views.var())) if self.has_pairs else np.inf

    def recentred(self) -> "Plane":
        """About the nearest centre of rotation at which the mismatch is least, by Gauss-Newton steps."""
        plane = self
        for _ in range(_MOST_STEPS):
            if not plane.has_pairs:
                break
            slope = np.subtract(*plane._at_pairs(self._slopes))
            move = -(slope @ plane._residual) / (slope @ slope + 1e-30)
            centre = np.clip(plane.geometry.axis_column + move, 0, self.geometry.columns - 1)
            trial = replace(plane, geometry=plane.geometry.replace(axis_column=centre))
            if abs(move) < _SETTLED or not trial.mismatch < plane.mismatch:
                break
            plane = trial
        return plane

    def roughly(self, geometry: Geometry, direction: int) -> "Plane":
        """In another geometry, with fewer pairs."""
        return Plane(self.views, geometry, direction, _SEARCH_VIEWS)

    def _of_opposites(self) -> _Equations:
        views = len(self.views)
        places, _ = self._places
        nearest = self.pairing.view_at(places[:, 0]).ravel()
        rows = np.tile(np.arange(places.shape[-1]), 2)
        signs = np.array([[1], [-1]])
        by_shift, by_gain = (
            sparse.csr_array(((signs * values).ravel(), (rows, nearest)), shape=(places.shape[-1], views))
            for values in (-self._at_pairs(self._slopes), self._readings)
        )
        return _Equations(self._residual, by_shift, by_gain)

    @cached_property
    def _from_neighbours(self) -> sparse.csr_array:
        """Takes values by view to each one less the line between those at the next angles; 0 at the ends of an arc."""
        return self.pairing.departures(len(self.views))

    @cached_property
    def _roughness(self) -> PlaneSinogram:
        return self._from_neighbours @ self.views

    @cached_property
    def floor(self) -> float:
        """About the mismatch that noise and interpolation leave. A few views that jump do not raise it."""
        return float(np.median(np.mean(self._roughness**2, 1)) / (2 * self.views.var()))

    def jerks(self) -> tuple[NumpyVector, NumpyVector]:
        """By how many columns each view lies to the right of its neighbours, and what share of its residual that is."""
        slopes = self._slopes - self._from_neighbours @ self._slopes / 2
        along = np.sum(slopes * self._roughness, 1)
        stiffness = np.sum(slopes**2, 1) + 1e-30
        return -along / stiffness, along**2 / stiffness / (np.sum(self._roughness**2, 1) + 1e-30)

    def steadying(self, basis: Basis) -> NumpyVector:
        """The shifts, among the combinations of these functions, under which the views agree best."""
        shifts = np.zeros(len(self.views))
        weights = np.zeros(basis.shape[1])
        for _ in range(_MOST_STEPS):
            plane = self.moved(shifts)
            jerks, _ = plane.jerks()
            stiffness = np.sum(plane._slopes**2, 1) * min(1, _OFFSETS / self.geometry.columns)
            bends = self._from_neighbours @ basis
            matrix, vector = bends.T @ (stiffness[:, None] * bends), bends.T @ (stiffness * jerks)
            if plane.has_pairs:
                residual, by_shift, _ = plane._of_opposites()
                matrix += basis.T @ (by_shift.T @ by_shift @ basis)
                vector += basis.T @ (by_shift.T @ residual)
            ridge = _RIDGE * stiffness.mean() * np.eye(len(weights)) + 1e-30
            step = np.linalg.solve(matrix + ridge, vector + ridge @ weights)
            weights -= step
            shifts = basis @ weights
            if np.abs(basis @ step).max() < _SETTLED:
                break
        return shifts

    def equalising(self, basis: Basis) -> NumpyVector:
        """The weights of these functions in the gains g under which the views agree best.

        Where a full turn ends beside its start, two views show the whole drift, so they count as much as many pairs.
        """
        sizes = np.linalg.norm(self.views, axis=1) + 1e-30
        departures = np.sum(self._roughness * self.views, 1) / sizes
        weight = np.sqrt(len(sizes)) * self.pairing.closed
        of_neighbours = np.pad(sizes[:, None] * (self._from_neighbours @ basis), [(0, 0), (0, self._harmless.shape[1])])
        design = np.r_[np.c_[self._of_opposites().by_gain @ basis, self._harmless], weight * of_neighbours]
        return -np.linalg.lstsq(design, np.r_[self._residual, weight * departures], rcond=1e-6)[0][: basis.shape[1]]
