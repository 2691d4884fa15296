"""Back-projection in two stages, which makes a large volume several times as fast.

The back-projection of a narrow sector of views changes slowly along the rays of its middle view. So it is first made on
a lattice that is fine across those rays and coarse along them, and then interpolated to the voxels. With V views in G
sectors and a depth step of d columns, a slice of N^2 pixels takes about

    (4 V / d + 8 G) N^2

look-ups in place of 2 V N^2. The step is limited by how fast a shadow moves as its point goes along the middle ray:
sideways by the sector's half-width a, in radians, and up by the ray's slope z / D. So d ~ 1 / (a + z / D). That slope
is why further stages would gain nothing, and why slices far up a wide cone are made directly.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jbhc._core.geometry import Geometry
from jbhc._radon.coverage import coverage
from jbhc._radon.primitives import cubic_weights, in_even_shares, index_and_share, runs_beside, written_out
from jbhc._util.arrays import Scalar, VectorLike, divide_up

# The views that are added in one pass over the voxels. More save passes, and their tables leave the cache.
VIEWS_AT_ONCE = 4
# The most columns or rows by which a shadow may move in one depth step. A larger one is faster, and blurs.
_MOST_TRAVEL = 0.85
_ACROSS_STEP = 0.5  # columns
# Of a second difference across the rays. A twelfth makes up for linear interpolation on average, and the rest was
# chosen so that a thin wire at the rim keeps its peak.
_SHARPENING = 1 / 8
_STEP_GROWTH = 2**0.5  # each depth step is compiled, so they are taken from this series
_VOXEL_LOOK_UPS = 8  # for each sector: two across, by four along
# Two stages are taken below this share of the direct method's look-ups. It is chosen to pay for their further passes.
_WINNING_SHARE = 0.7


class Lattice(eqx.Module):
    """Points on the rays of a view at angle 0, listed depth by depth, with some spare ones at the end.

    Args:
        geometry: The scan's.
        radius: In mm; the lattice covers that disc.
        depth_step: In mm.
    """

    x: Float[np.ndarray, " point"]
    y: Float[np.ndarray, " point"]
    scales: Float[np.ndarray, " 3"]  # the convergence, and the steps per mm across and along
    shape: tuple[int, int] = eqx.field(static=True)  # along, across

    def __init__(self, geometry: Geometry, radius: float, depth_step: float) -> None:
        across_step = _ACROSS_STEP * geometry.axis_pitch
        self.shape = _lattice_shape(geometry, radius, depth_step)
        self.scales = np.array([geometry.convergence, 1 / across_step, 1 / depth_step])
        along, across = np.indices(self.shape) - (np.array(self.shape)[:, None, None] - 1) / 2
        y = along * depth_step
        self.x = in_even_shares((across * across_step * (1 + y * geometry.convergence)).ravel())
        self.y = in_even_shares(y.ravel())

    def interpolated(
        self, values: Float[Array, "point lane"], x: VectorLike, y: VectorLike, angle: Scalar, any_indices: Array
    ) -> Float[Array, "pixel lane"]:
        """At the pixels (x, y), for the lattice turned by an angle: linearly across the rays, and cubically along."""
        depths, width = self.shape
        convergence, across_per_mm, along_per_mm = jnp.asarray(self.scales, values.dtype)
        right, up = (jnp.asarray(axis, values.dtype) for axis in (x, y))
        depth = up * jnp.cos(angle) - right * jnp.sin(angle)
        offset = (right * jnp.cos(angle) + up * jnp.sin(angle)) / (1 + depth * convergence)
        along, along_share = index_and_share(depth * along_per_mm + (depths - 1) / 2)
        across, across_share = index_and_share(offset * across_per_mm + (width - 1) / 2)

        # Sharpening drops the first point.
        lanes = values.shape[1]
        sharp = written_out(
            (values[1:-1] * (1 + 2 * _SHARPENING) - (values[:-2] + values[2:]) * _SHARPENING).ravel(), any_indices
        )
        first = (along - 1) * width + across - 1
        steps = [(k * width + side) * lanes for side in (0, 1) for k in range(4)]
        neighbours = runs_beside(sharp, written_out(first * lanes, any_indices), steps, lanes)

        right_share = written_out(across_share, any_indices)[:, None]
        left = right = jnp.zeros((), values.dtype)
        for k, weight in enumerate(cubic_weights(along_share)):
            by_lane = written_out(weight, any_indices)[:, None]
            left += by_lane * neighbours[k]
            right += by_lane * neighbours[4 + k]
        return left + right_share * (right - left)


def _lattice_shape(geometry: Geometry, radius: float, depth_step: float) -> tuple[int, int]:
    """With the neighbours that interpolation needs, on every side."""
    shadow = radius / np.sqrt(1 - (radius * geometry.convergence) ** 2)
    return int(2 * radius / depth_step) + 5, int(2 * shadow / (_ACROSS_STEP * geometry.axis_pitch)) + 6


def most_sector_views(geometry: Geometry) -> int:
    """The two stages balance at about half the root of the number of views, or more for slices far up a cone."""
    return VIEWS_AT_ONCE * divide_up(int(np.sqrt(geometry.views)), VIEWS_AT_ONCE)


class Sectors(NamedTuple):
    """The views in order of angle, in sectors of one size. The last is filled up with -1.

    Attributes:
        views: Their indices.
        middles: Each sector's angle, in radians.
        half_width: That of the widest, in radians.
    """

    views: Int[np.ndarray, "sector pass view"]
    middles: Float[np.ndarray, " sector"]
    half_width: float

    @classmethod
    def of(cls, geometry: Geometry, radius: float, pixels: int) -> "Sectors":
        """Those that suit a slice of so many pixels, half-way up the detector."""
        start = coverage(geometry.angles_deg, 360).start
        turned = (geometry.angles_deg - start) % 360
        order = np.argsort(turned, kind="stable")
        angles = np.radians(start + turned[order])

        def of_passes(passes: int) -> Sectors:
            size = passes * VIEWS_AT_ONCE
            spare = (0, -len(order) % size)
            by_sector = np.pad(angles, spare, "edge").reshape(-1, size)
            views = np.pad(order, spare, constant_values=-1).reshape(-1, passes, VIEWS_AT_ONCE)
            return cls(views, by_sector[:, [0, -1]].mean(1), float(np.ptp(by_sector, axis=1).max() / 2))

        height = np.abs(geometry.row_positions()).max() / 2
        choices = [of_passes(passes) for passes in range(1, most_sector_views(geometry) // VIEWS_AT_ONCE + 1)]
        best = min(choices, key=lambda sectors: sectors._look_ups(geometry, radius, pixels, height))
        return best if best.depth_step(geometry, radius, pixels, height=0) else choices[0]

    def depth_step(self, geometry: Geometry, radius: float, pixels: int, height: float) -> float:
        """In mm, for slices up to this far from the mid-plane; 0 if they are made sooner in one stage."""
        direct = 2 * geometry.views * pixels
        wins = self._look_ups(geometry, radius, pixels, height) < _WINNING_SHARE * direct
        return self._widest_step(geometry, radius, height) if wins else 0.0

    def _widest_step(self, geometry: Geometry, radius: float, height: float) -> float:
        most_zoom = 1 / (1 - radius * geometry.convergence)
        travel_per_column = most_zoom * (self.half_width + height * geometry.convergence)
        columns = _MOST_TRAVEL / max(travel_per_column, geometry.axis_pitch / radius)
        return float(geometry.axis_pitch * _STEP_GROWTH ** np.floor(np.log(columns) / np.log(_STEP_GROWTH) + 0.5))

    def _look_ups(self, geometry: Geometry, radius: float, pixels: int, height: float) -> float:
        points = np.prod(_lattice_shape(geometry, radius, self._widest_step(geometry, radius, height)))
        return float(2 * self.views.size * points + _VOXEL_LOOK_UPS * len(self.views) * pixels)
