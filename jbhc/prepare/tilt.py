"""The detector tilt, from the line about which opposite rays are mirror images.

The axis crosses a pivot row r0 at column c, and leans by the angle a. The point t columns to its right and h rows
down it lies at

    row = r0 + h cos a + t sin a,    column = c + t cos a - h sin a.

Gauss-Newton steps in (c, a) minimise the sum of w (y - y')^2, where y is read at (h, t) and its opposite y' at (h, -t).

In a cone beam opposite rays part away from the mid-plane. But the mean of all the views of a full turn is its own
mirror image in any beam, so that is tried first. Otherwise the weight w allows for how far the rays part.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jbhc._core.frames import Derived, spread
from jbhc._core.geometry import Geometry
from jbhc._core.scan import Scan
from jbhc._core.vectors import require_circular
from jbhc._radon.coverage import coverage
from jbhc._util.arrays import Block, Frame, Indices, NumpyVector
from jbhc._util.errors import InputError
from jbhc.prepare.pairing import Pairing, Pairs

# A chosen limit. The more a frame is turned, the more of its corners is made up from its edges.
MOST_TILT_DEG = 15.0

_MOST_MISMATCH = 0.2  # as for the centre of rotation
_PRECISE = 0.03  # bins; a mean view that places the axis so well needs no second opinion from the pairs
# The size of the fit. More of each would be surer, and slower.
_MOST_POINTS = 2**15
_MOST_HEIGHTS = 48
_MOST_VIEWS = 12
_TRIAL_TILTS = 15
_TRIAL_STRIDE = 5  # the trials read one point in so many
_MOST_STEPS = 12
_BANDS = 12  # of rows, whose disagreement gives the standard error
_SETTLED = 0.01  # columns
_BIN_ERROR = 0.01  # of a bin: about as far as interpolation misplaces an edge, however little noise there is
_ROUNDING = 1e-7  # of the frames' variance; the least residual that a weight is worked out from


class Lean(NamedTuple):
    """Where the rotation axis lies on the detector.

    Attributes:
        centre: Its column in the mid-plane's row.
        centre_uncertainty: The standard error of that, in columns.
        degrees: The detector tilt.
        uncertainty: The tilt's standard error, in degrees.
        lever: The columns by which a degree of tilt misplaces the part's edges, as a root mean square. It is 0 for a
            ball on the axis, which looks the same at any tilt.
    """

    centre: float
    centre_uncertainty: float
    degrees: float
    uncertainty: float
    lever: float


class BinnedViews(NamedTuple):
    """A few clean views, in bins of `bin_rows` x `bin_columns` pixels. The geometry is theirs before binning."""

    values: Block
    geometry: Geometry
    bin_rows: int
    bin_columns: int


def find_lean(views: BinnedViews, row: float, centre: float) -> Lean | None:
    """From a rough `centre` in that `row`. None if opposite rays agree about no line."""
    pairing = Pairing(views.geometry)
    from_mean = None
    if pairing.closed:
        shares = coverage(views.geometry.angles_deg, 360).widths / 360
        mean = np.tensordot(shares.astype(np.float32), views.values, 1)[None]
        from_mean = _Mirror(views._replace(values=mean), None, row, centre).fitted()
        if from_mean and from_mean.uncertainty * from_mean.lever < _PRECISE * max(views.bin_rows, views.bin_columns):
            return from_mean
    from_pairs = _Mirror(views, pairing, row, centre).fitted()
    return min(filter(None, (from_mean, from_pairs)), key=lambda lean: lean.uncertainty, default=None)


class _Points(NamedTuple):
    pairs: Pairs
    height: NumpyVector  # h
    band: Indices

    def chosen(self, which: Bool[np.ndarray, " point"] | slice) -> "_Points":
        return _Points(Pairs(*(values[which] for values in self.pairs)), self.height[which], self.band[which])


class _Reading(NamedTuple):
    """Of one ray of each pair."""

    value: NumpyVector
    by_row: NumpyVector  # its derivative down the detector
    jacobian: Float[np.ndarray, "point 2"]  # its derivatives with respect to c and a


class _Mirror:
    """Views and their opposites or, with no `pairing`, one view that is its own opposite."""

    def __init__(self, views: BinnedViews, pairing: Pairing | None, row: float, centre: float) -> None:
        geometry = views.geometry
        self._geometry = geometry
        self._bins = np.array([[views.bin_rows], [views.bin_columns]])
        self._pivot_row = row
        self._start = centre
        self._blur = max(1, pairing.blur / views.bin_columns) if pairing else 1
        smooth = ndimage.gaussian_filter(views.values, (0, 1, self._blur))
        self._views = pairing.extended(smooth) if pairing else smooth
        self._floor = _ROUNDING * float(smooth.var()) + 1e-30
        # A point at depth d has shadows at heights h (1 + d / D) and h (1 - d / D). Half of the field is a usual depth.
        self._parting = geometry.field_radius * geometry.convergence if pairing else 0.0

        reach = int(min(centre, geometry.columns - 1 - centre) / views.bin_columns)
        offsets = np.arange(-reach, reach + 1.0) * views.bin_columns
        if pairing:
            pairs = pairing.pairs(offsets, 1, _MOST_VIEWS)
        else:
            offsets = offsets[offsets > 0]
            pairs = Pairs(np.zeros_like(offsets), np.zeros_like(offsets), offsets)
        rows = (spread(smooth.shape[1], _MOST_HEIGHTS) + 0.5) * views.bin_rows - 0.5
        count = len(rows) * len(pairs.offset)
        kept = np.random.default_rng(0).permutation(count)[:_MOST_POINTS]  # a stride could keep to the same columns
        row_index, pair_index = np.unravel_index(kept, (len(rows), max(1, len(pairs.offset))))
        pairs = Pairs(*(values[pair_index] for values in pairs))
        self._points = _Points(pairs, rows[row_index] - row, row_index * _BANDS // len(rows))

    def fitted(self) -> Lean | None:
        trials = np.radians(np.linspace(-MOST_TILT_DEG, MOST_TILT_DEG, _TRIAL_TILTS))
        trials = trials[np.argsort(np.abs(trials))]  # so that a tie goes to the least tilt
        few = self._points.chosen(slice(None, None, _TRIAL_STRIDE))
        line = np.array([self._start, min(trials, key=lambda tilt: self._mismatch(few, np.array([self._start, tilt])))])

        for _ in range(_MOST_STEPS):
            points = self._on_detector(self._points, line)
            if len(points.band) < _BANDS:
                return None
            own = self._reading(points, line, 1)
            opposite = self._reading(points, line, -1)
            residual = own.value - opposite.value
            jacobian = own.jacobian - opposite.jacobian
            weights = self._weights(points, residual, np.hypot(own.by_row, opposite.by_row))
            weighted = jacobian * weights[:, None]
            inverse = np.linalg.pinv(weighted.T @ jacobian)
            step = -inverse @ (weighted.T @ residual)
            line = line + step
            if np.abs(step) @ [1, self._geometry.rows / 2] < _SETTLED:
                break
        if self._mismatch(self._points, line) > _MOST_MISMATCH:
            return None

        # The two rays of a pair have the same slopes but not the same noise, so this product holds no noise.
        product = (own.jacobian * weights[:, None]).T @ -opposite.jacobian
        return self._lean(line, 2 * (product + product.T), weighted * residual[:, None], points.band)

    def _lean(
        self, line: NumpyVector, hessian: Float[np.ndarray, "2 2"], pulls: Float[np.ndarray, "point 2"], band: Indices
    ) -> Lean | None:
        """The standard error is that of the bands' sums of the gradient, so it also holds what the model lacks."""
        centre, tilt = line
        in_mid_plane = float(centre + np.tan(tilt) * (self._pivot_row - self._geometry.mid_row))
        if hessian[0, 0] <= 0:
            return None
        coupling = hessian[0, 1] / hessian[0, 0]
        stiffness = hessian[1, 1] - coupling * hessian[0, 1]  # against a tilt, with the centre left free
        centre_error = float(np.linalg.norm(np.bincount(band, pulls[:, 0])) / hessian[0, 0])
        if stiffness <= hessian[0, 0] * self._bins.max() ** 2:  # a lever of under a bin is that of the bins' corners
            return Lean(float(centre + coupling * tilt), centre_error, 0.0, MOST_TILT_DEG, lever=0.0)
        band_pulls = np.bincount(band, pulls[:, 1] - coupling * pulls[:, 0])
        lever = np.radians(np.sqrt(stiffness / hessian[0, 0]))
        from_bands = np.degrees(np.linalg.norm(band_pulls) / stiffness)
        uncertainty = np.hypot(from_bands, _BIN_ERROR * self._bins.max() / lever)
        return Lean(in_mid_plane, centre_error, float(np.degrees(tilt)), float(uncertainty), float(lever))

    def _weights(self, points: _Points, residual: NumpyVector, by_row: NumpyVector) -> NumpyVector:
        """One over each residual's variance: the usual one, and what rays that part would add."""
        from_mid_plane = points.height + self._pivot_row - self._geometry.mid_row
        usual = np.median(residual**2) + self._floor
        return 1 / (usual + (by_row * from_mid_plane * self._parting) ** 2)

    def _mismatch(self, points: _Points, line: NumpyVector) -> float:
        points = self._on_detector(points, line)
        if len(points.band) < _BANDS:
            return np.inf
        own = self._values(points.pairs.view, self._places(points, line, 1))
        opposite = self._values(points.pairs.opposite_view, self._places(points, line, -1))
        return float((np.mean((own - opposite) ** 2) + self._floor) / (own.var() + opposite.var() + self._floor))

    def _places(self, points: _Points, line: NumpyVector, side: int) -> Float[np.ndarray, "2 point"]:
        """The fractional row and column among the bins, of the own ray if `side` is 1 and its opposite if -1."""
        centre, tilt = line
        offset = side * points.pairs.offset
        row = self._pivot_row + points.height * np.cos(tilt) + offset * np.sin(tilt)
        column = centre + offset * np.cos(tilt) - points.height * np.sin(tilt)
        return (np.array([row, column]) + 0.5) / self._bins - 0.5

    def _on_detector(self, points: _Points, line: NumpyVector) -> _Points:
        """Those whose two rays are clear of the edges, where the blur is one-sided."""
        margin = np.array([[1], [self._blur + 0.5]])
        last = np.array(self._views.shape[1:])[:, None] - 1
        places = np.array([self._places(points, line, side) for side in (1, -1)])
        return points.chosen(((places >= margin) & (places <= last - margin)).all((0, 1)))

    def _values(self, views: NumpyVector, places: Float[np.ndarray, "2 point"]) -> NumpyVector:
        return np.asarray(ndimage.map_coordinates(self._views, [views, *places], float, order=1, mode="nearest"))

    def _reading(self, points: _Points, line: NumpyVector, side: int) -> _Reading:
        views = points.pairs.view if side == 1 else points.pairs.opposite_view
        places = self._places(points, line, side)
        half_bins = np.eye(2)[:, :, None] / 2
        differences = [self._values(views, places + half) - self._values(views, places - half) for half in half_bins]
        by_row, by_column = np.array(differences) / self._bins

        down, right = (places + 0.5) * self._bins - 0.5 - np.array([[self._pivot_row], [line[0]]])
        by_tilt = by_row * right - by_column * down
        return _Reading(self._values(views, places), by_row, np.c_[by_column, by_tilt])


# Frames that are turned upright as they are read.

# In pixels at the detector's edge. A smaller tilt is left, since turning the frames blurs them.
_LEAST_TILT = 0.25


def unrolled(scan: Scan, roll_deg: float) -> Scan:
    """Undo a detector tilt, by turning the frames about the point where the rotation axis meets the mid-plane.

    Args:
        scan: A scan with several detector rows.
        roll_deg: The tilt in degrees; positive if the rotation axis leans towards higher columns at the top.

    Returns:
        A scan whose frames are turned as they are read; the scan itself if its top and bottom rows would move by less
        than a quarter of a pixel.

    Raises:
        InputError: If the tilt is over 15 degrees.
    """
    geometry = require_circular(scan.geometry, "Turning the frames", "tilt its column_step and row_step instead")
    if not abs(roll_deg) <= MOST_TILT_DEG:  # which refuses NaN too
        raise InputError(f"The detector tilt is {roll_deg} degrees; jbhc turns frames by {MOST_TILT_DEG:g} at most.")
    if abs(np.radians(roll_deg)) * geometry.rows / 2 < _LEAST_TILT:
        return scan
    frames = _Unrolled(scan.frames, np.radians(roll_deg), geometry.mid_row, geometry.axis_column)
    return scan.changed(f"The frames were turned by {roll_deg:.3g} degrees, the detector tilt.", sinogram=frames)


@dataclass(frozen=True, eq=False)
class _Unrolled(Derived):
    """Turned about (`row`, `column`), so that an axis that leaned right towards the top is upright.

    Each pixel is interpolated bilinearly between four of the source's. Beyond the source, its edge is repeated.
    """

    radians: float
    row: float
    column: float

    def read(self, views: Indices, rows: Indices) -> Block:
        _, height, width = self.shape
        cos = np.cos(self.radians)
        sin = np.sin(self.radians)
        down = rows[:, None] - self.row
        right = np.arange(width) - self.column
        source_row = np.clip(self.row + down * cos + right * sin, 0, height - 1)
        source_column = np.clip(self.column + right * cos - down * sin, 0, width - 1)

        upper_row = np.minimum(source_row.astype(np.int32), height - 2)
        left_column = np.minimum(source_column.astype(np.int32), width - 2)
        lower_weight = (source_row - upper_row).astype(np.float32)
        right_weight = (source_column - left_column).astype(np.float32)

        # Only the rows that are needed are read, and each frame is flattened so that one index finds a pixel.
        needed_rows = np.union1d(upper_row, upper_row + 1)
        pixels = self.source.read(views, needed_rows).reshape(len(views), -1)
        upper_left = np.searchsorted(needed_rows, upper_row) * width + left_column
        lower_left = upper_left + width
        upper = _between(pixels[:, upper_left], pixels[:, upper_left + 1], right_weight)
        lower = _between(pixels[:, lower_left], pixels[:, lower_left + 1], right_weight)
        return _between(upper, lower, lower_weight)


def _between(first: Block, second: Block, second_weight: Frame) -> Block:
    """Linear interpolation in which a ray with no weight has no say.

    Saturated and dark rays are still infinite here, and 0 times infinity would turn them and their neighbours to NaN.
    """
    with np.errstate(invalid="ignore"):
        mixed = (1 - second_weight) * first + second_weight * second
    only_first = second_weight == 0
    only_second = second_weight == 1
    mixed[:, only_first] = first[:, only_first]
    mixed[:, only_second] = second[:, only_second]
    return mixed
