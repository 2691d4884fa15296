"""Projection in a circular cone beam, by Joseph's method (`direct.py`), arranged to move whole columns of voxels.

The rays of one detector column share a vertical plane and fan out from the source, so at step k each is at the height

    z_k = z_m (1 + (k - m) / (m - k_source)),

where z_m is its height at any other step m. So the volume is cut into slabs of steps, and each takes three stages:

    stretch    Each step is scaled along z by that factor, with m the slab's middle. The rays are then level in it.
    sum        The steps are summed along each detector column's plane, at the height of every slice at once.
    read       Each ray reads those sums at its own z_m.

Only the last stage has an index for each ray, and it is taken once a slab. The first is shared by a group of views
whose sources have nearly one k_source. Lengths are in voxels, and a "depth" counts slices down from the top one.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid
from jbhc._radon.primitives import Taps, between_samples, index_and_share, sum_in_turn, take, with_adjoint
from jbhc._radon.projectors.direct import Crossings, crossings
from jbhc._util.arrays import Indices, divide_up

# The most pixels that a ray may move sideways in a step. At 1, each view near a diagonal would be worked on twice, for
# its steep rays and for the others. Up to this the error against exact chords is the same to a few parts in 1000.
_MOST_DRIFT = 1.5
# A thicker slab is read less often, but its stretch reaches more slices and suits fewer views. These were timed.
_THICKEST_SLAB = 12
_MOST_CLIMB = 3.0  # slices, from a slab's middle to its end
_SLABS_TO_SOURCE = 4  # the fewest between the volume and the source, so that the stretch stays near 1
# The most slices by which a group's stretch may misplace a ray: at a slab's end, in the top row, nearest the source.
_MOST_MISPLACED = 0.5
# Mitchell and Netravali's B, half-way between two slices. It gives about the weights of Lanczos's kernel there, so that
# the stretch does not add to the blur of the linear interpolation that follows.
_HALF_WAY_BLUR = -0.8
_VALUES_AT_ONCE = 2**22  # in each working array of a group, which bounds the memory
_TERMS_AT_ONCE = 12  # that one loop adds. They are unrolled, so more take longer to compile
_VECTOR = 8  # lanes; a whole number of vectors is the fastest
_MOST_ZOOM = 4.0  # of a corner. Nearer the source so many rays cross a pixel that scattering beats gathering them

Points = TypeVar("Points", Array, np.ndarray)
Index = Int[Array, ""]
Slab = Float[Array, "step across slice"]
Stretched = Float[Array, "step across lane"]  # the lanes are the slices, and `reach` more above and below
Sums = Float[Array, "view column lane"]
Rays = Float[Array, "view column row"]


class Groups(NamedTuple):
    """The views that share a stretch. A view whose rays step along both axes is in two groups.

    Attributes:
        views: Those of each group. A short group repeats its last.
        sources: Each group's k_source.
        ends: The groups up to ends[1] step through the volume's rows, and those from there to ends[2] its columns.
        of_ray, place_of_ray: The group that projects each ray, and the place of the ray's view in it.
    """

    views: Int[np.ndarray, "group view"]
    sources: Float[np.ndarray, " group"]
    ends: Int[np.ndarray, " 3"]
    of_ray: Int[np.ndarray, "view column"]
    place_of_ray: Int[np.ndarray, "view column"]


class ConePlan(eqx.Module):
    """The projection, and its adjoint as gathers too, since a CPU scatters several times as slowly.

    No static field depends on the angles, so that `ShardedRadon` can stack the plans of different views. The groups
    and the places that it adds are named by no ray, and so count for nothing.

    Attributes:
        steep: Whether each ray steps through the volume's rows.
        slab_steps: The steps in a slab.
        reach: The most slices by which the stretch moves anything.
        rays_a_pixel: The most rays of one view that read a pixel; None if the grid comes too near the source to say.
    """

    geometry: Geometry
    steep: Bool[np.ndarray, "view 1 column"]
    groups: Groups
    grid: Grid = eqx.field(static=True)
    slab_steps: int = eqx.field(static=True)
    reach: int = eqx.field(static=True)
    rays_a_pixel: int | None = eqx.field(static=True)

    def __init__(self, geometry: Geometry, grid: Grid) -> None:
        self.geometry = geometry
        self.grid = grid
        longest_step = np.hypot(1, _MOST_DRIFT)
        climb_a_step = longest_step * np.abs(geometry.lines().slope).max()
        source_distance = 1 / (geometry.convergence * grid.pixel_size)
        steps_to_source = max(1, (source_distance - grid.size / np.sqrt(2)) / longest_step)  # the fewest
        most_steps = min(2 * _MOST_CLIMB / climb_a_step + 1, steps_to_source / _SLABS_TO_SOURCE, _THICKEST_SLAB)
        self.slab_steps = divide_up(grid.size, divide_up(grid.size, max(1, int(most_steps))))
        climb = climb_a_step * (self.slab_steps - 1) / 2
        self.reach = int(np.ceil(climb))
        self.rays_a_pixel = _most_rays_a_pixel(geometry, grid)

        def misplacement(sources: Float[np.ndarray, " view"]) -> float:
            nearest_slab = max(abs(sources.mean()) - grid.size / 2, steps_to_source)
            return float(climb * np.ptp(sources) / 2 / nearest_slab)

        radians = np.radians(geometry.angles_deg)
        sources = source_distance * np.array([np.cos(radians), np.sin(radians)])
        most_views = max(1, _VALUES_AT_ONCE // (geometry.columns * max(geometry.rows, self._lanes)))
        self.steep = _steep_rays(geometry)
        self.groups = _grouped(self.steep[:, 0], sources, most_views, misplacement)

    def __call__(self, volume: Float[Array, "slice y x"]) -> Float[Array, "view row column"]:
        """The line integrals of a volume in 1/mm."""
        geometry, groups = self.geometry, self.groups
        rays = crossings(geometry, self.grid, volume.dtype, self.steep)
        by_rows = jnp.moveaxis(volume, 0, -1)
        to_whole_slabs = [(0, 0), (0, -self.grid.size % self.slab_steps), (0, 0), (0, 0)]
        steps = jnp.pad(jnp.stack([by_rows, by_rows.swapaxes(0, 1)]), to_whole_slabs)

        slabs_shape = (2, -1, self.slab_steps, *steps.shape[2:])
        sums_shape = (*groups.views.shape, geometry.columns, geometry.rows)
        sums = with_adjoint(
            lambda values: self._projected(rays, values.reshape(slabs_shape)).ravel(),
            lambda values: self._back_projected(rays, values.reshape(sums_shape)).ravel(),
            steps.ravel(),
            outputs=groups.views.size * geometry.columns * geometry.rows,
        )
        view_of_ray = groups.of_ray * groups.views.shape[1] + groups.place_of_ray
        views = take(sums.reshape(-1, geometry.rows), view_of_ray * geometry.columns + jnp.arange(geometry.columns))
        slope = jnp.asarray(geometry.lines().slope, volume.dtype)
        return views.swapaxes(1, 2) * jnp.abs(rays.along_drift) * jnp.sqrt(1 + slope**2) * self.grid.pixel_size

    def _projected(
        self, rays: Crossings, slabs: Float[Array, "2 slab step across slice"]
    ) -> Float[Array, "group view column row"]:
        def of_group(group: Index) -> Rays:
            def of_slab(number: Index) -> Rays:
                stages = _Stages(self, rays, group, number)
                return stages.read(stages.summed(stages.stretched(slabs[stages.axis, number])))

            shape = (self.groups.views.shape[1], self.geometry.columns, self.geometry.rows)
            return sum_in_turn(of_slab, jnp.zeros(shape, slabs.dtype), jnp.arange(slabs.shape[1]))

        return jax.lax.map(of_group, jnp.arange(len(self.groups.views)))

    def _back_projected(
        self, rays: Crossings, values: Float[Array, "group view column row"]
    ) -> Float[Array, "axis_and_slab step across slice"]:
        slabs = divide_up(self.grid.size, self.slab_steps)
        ends = jnp.asarray(self.groups.ends)

        def of_slab(axis_and_number: Index) -> Slab:
            axis, number = jnp.divmod(axis_and_number, slabs)

            def add_group(group: Index, total: Slab) -> Slab:
                stages = _Stages(self, rays, group, number)
                sums = _adjoint(stages.read, (*values.shape[1:3], self._lanes), values[group])
                return total + stages.stretched_adjoint(stages.summed_adjoint(sums))

            zeros = jnp.zeros((self.slab_steps, self.grid.size, self.grid.shape[0]), values.dtype)
            return jax.lax.fori_loop(ends[axis], ends[axis + 1], add_group, zeros)

        return jax.lax.map(of_slab, jnp.arange(2 * slabs))

    @property
    def _lanes(self) -> int:
        return _VECTOR * divide_up(self.grid.shape[0] + 2 * self.reach, _VECTOR)


class _Stages:
    """Those of one group of views in one slab."""

    def __init__(self, plan: ConePlan, rays: Crossings, group: Index, number: Index) -> None:
        self.plan = plan
        self.dtype = dtype = rays.start.dtype
        self.views = jnp.asarray(plan.groups.views)[group]
        self.rays = Crossings(*(take(field, self.views) for field in rays))
        self.axis = (group >= jnp.asarray(plan.groups.ends)[1]).astype(jnp.int32)
        self.source = jnp.asarray(plan.groups.sources, dtype)[group]
        self.middle = (number * plan.slab_steps).astype(dtype) + (plan.slab_steps - plan.grid.size) / 2
        self.from_middle = jnp.arange(plan.slab_steps, dtype=dtype)[:, None] - (plan.slab_steps - 1) / 2

    def stretched(self, slab: Slab) -> Stretched:
        lanes = self.plan._lanes
        padded = jnp.pad(slab, [(0, 0), (0, 0), (2 * self.plan.reach + 1, lanes + 1 - slab.shape[-1])])
        terms = (weights * padded[..., shift : shift + lanes] for shift, weights in enumerate(self._stretch()))
        return sum(terms, jnp.zeros((), self.dtype))

    def stretched_adjoint(self, values: Stretched) -> Slab:
        slices = self.plan.grid.shape[0]
        values, stretch = (jnp.pad(a, [*[(0, 0)] * (a.ndim - 1), (1, 1)]) for a in (values, self._stretch()))
        runs = (slice(shift, shift + slices) for shift in reversed(range(len(stretch))))
        terms = (weights[..., run] * values[..., run] for run, weights in zip(runs, stretch, strict=True))
        return sum(terms, jnp.zeros((), self.dtype))

    def _stretch(self) -> Float[Array, "shift step 1 lane"]:
        """The weights of the slices around each lane's own, from `reach` + 1 above it to as many below."""
        grid, reach = self.plan.grid, self.plan.reach
        heights = float(grid.z()[0]) / grid.pixel_size + reach - jnp.arange(self.plan._lanes, dtype=self.dtype)
        from_source = self.middle - self.source
        rise = heights * self.from_middle / jnp.where(jnp.abs(from_source) > 1, from_source, 1)
        shifts = jnp.arange(-reach - 1, reach + 2, dtype=self.dtype)[:, None, None]
        return _cubic_kernel(jnp.abs(shifts + jnp.clip(rise, -reach, reach)))[:, :, None]

    def summed(self, slab: Stretched) -> Sums:
        steps, size, lanes = slab.shape
        across = self.rays.start.ravel() + (self.middle + self.from_middle) * self.rays.drift.ravel()
        left, share = index_and_share(jnp.clip(across, -1, size))
        pixels = jnp.stack([left, left + 1], 1)
        inside = jnp.clip(pixels, 0, size - 1)
        weights = jnp.where(pixels == inside, jnp.stack([1 - share, share], 1), 0)
        sources = inside + size * jnp.arange(steps, dtype=jnp.int32)[:, None, None]
        return _gathered(slab.reshape(-1, lanes), sources, weights).reshape(len(self.views), -1, lanes)

    def summed_adjoint(self, sums: Sums) -> Stretched:
        """Each pixel gathers the few rays around its shadow, with the weights that they give it."""
        geometry, grid, count = self.plan.geometry, self.plan.grid, self.plan.rays_a_pixel
        shape = (self.plan.slab_steps, grid.size, sums.shape[-1])
        if count is None:
            return _adjoint(self.summed, shape, sums)
        steps = self.middle + self.from_middle
        pixels = jnp.arange(grid.size, dtype=self.dtype)
        radians = jnp.radians(jnp.asarray(geometry.angles_deg, self.dtype))[self.views, None, None, None]

        def column_at(pixel: Float[Array, " across"]) -> Float[Array, "view 1 step across"]:
            across = pixel - (grid.size - 1) / 2
            right, down = jnp.where(self.axis, steps, across), jnp.where(self.axis, across, steps)
            return _shadow(geometry, grid, right, down, jnp.cos(radians), jnp.sin(radians))

        nearest = jnp.minimum(column_at(pixels - 1), column_at(pixels + 1))
        first, _ = index_and_share(jnp.clip(nearest + 1, 0, geometry.columns - count))
        view_starts = geometry.columns * jnp.arange(len(self.views), dtype=jnp.int32)[:, None, None, None]
        sources = view_starts + first + jnp.arange(count, dtype=jnp.int32)[:, None, None]
        across = take(self.rays.start.ravel(), sources) + steps * take(self.rays.drift.ravel(), sources)
        weights = jnp.maximum(1 - jnp.abs(across - pixels), 0)
        by_pixel = (array.reshape(len(self.views), count, -1) for array in (sources, weights))
        return _gathered(sums.reshape(-1, shape[-1]), *by_pixel).reshape(shape)

    def read(self, sums: Sums) -> Rays:
        grid, lines = self.plan.grid, self.plan.geometry.lines()
        depth_at_axis = jnp.asarray((float(grid.z()[0]) - lines.height.T) / grid.pixel_size, self.dtype)
        rise = self.rays.along(self.middle).swapaxes(1, 2) * jnp.asarray(lines.slope.T, self.dtype)
        return between_samples(sums, self.plan.reach + depth_at_axis - rise)


def _cubic_kernel(x: Array) -> Array:
    """Mitchell and Netravali's (1988) at distances x, with B + 2 C = 1 so that it moves nothing. B is 0 on a slice."""
    b = _HALF_WAY_BLUR * 4 * (x % 1) * (1 - x % 1)
    c = (1 - b) / 2
    near = ((12 - 9 * b - 6 * c) * x + 12 * b + 6 * c - 18) * x**2 + 6 - 2 * b
    far = (2 - x) ** 2 * (2 * b + 6 * c - (b + 6 * c) * x)
    return jnp.where(x < 1, near, jnp.where(x < 2, far, 0)) / 6


def _adjoint(linear: Callable[[Array], Array], shape: tuple[int, ...], values: Array) -> Array:
    _, pull_back = jax.vjp(linear, jnp.zeros(shape, values.dtype))
    return pull_back(values)[0]


def _gathered(
    table: Float[Array, "input lane"], sources: Int[Array, "*term output"], weights: Float[Array, "*term output"]
) -> Float[Array, "output lane"]:
    """`Taps`, in passes of a few terms."""
    outputs = sources.shape[-1]
    terms = sources.size // outputs
    passes = max(2, divide_up(terms, _TERMS_AT_ONCE))  # in a single pass XLA would work out each index for every lane

    def by_pass(values: Array) -> Array:
        return jnp.pad(values.reshape(terms, outputs), [(0, -terms % passes), (0, 0)]).reshape(passes, -1, outputs)

    zeros = jnp.zeros((outputs, table.shape[1]), table.dtype)
    return sum_in_turn(lambda *taps: Taps(*taps)(table), zeros, by_pass(sources.astype(jnp.uint32)), by_pass(weights))


def _shadow(geometry: Geometry, grid: Grid, right: Points, down: Points, cos: Points, sin: Points) -> Points:
    """The detector column of a point that is so many pixels from the rotation axis."""
    zoom = 1 / (1 - (down * cos + right * sin) * grid.pixel_size * geometry.convergence)
    return (right * cos - down * sin) * zoom * grid.pixel_size / geometry.axis_pitch + geometry.axis_column


def _most_rays_a_pixel(geometry: Geometry, grid: Grid) -> int | None:
    """The widest shadow of the two pixels' length over which a pixel is read, at any angle."""
    if np.sqrt(2) * (grid.radius + grid.pixel_size) * geometry.convergence > 1 - 1 / _MOST_ZOOM:
        return None
    places = np.linspace(-1, 1, 17) * (grid.size - 1) / 2
    radians = np.radians(np.arange(360.0))[:, None, None]
    cos, sin = np.cos(radians), np.sin(radians)
    left, right = (_shadow(geometry, grid, places + side, places[:, None], cos, sin) for side in (-1, 1))
    widest = 1.01 * np.abs(right - left).max()  # a little more, for what lies between these samples
    return min(geometry.columns, int(np.ceil(widest)))


def _steep_rays(geometry: Geometry) -> Bool[np.ndarray, "view 1 column"]:
    """All of a view's rays step as most of them would, unless some would then drift too fast."""
    angle = geometry.lines().angle
    cos, sin = np.abs(np.cos(angle)), np.abs(np.sin(angle))
    steep = cos >= sin
    most_are_steep = steep.mean(-1, keepdims=True) >= 0.5
    suits_all = np.where(most_are_steep, sin <= _MOST_DRIFT * cos, cos <= _MOST_DRIFT * sin).all(-1, keepdims=True)
    return np.where(suits_all, most_are_steep, steep)


def _grouped(
    steep: Bool[np.ndarray, "view column"],
    sources: Float[np.ndarray, "axis view"],
    most_views: int,
    misplacement: Callable[[Float[np.ndarray, " view"]], float],
) -> Groups:
    """The largest groups that misplace little enough. The views that look at each side of the volume are cut evenly."""
    rays_by_axis = steep, ~steep
    sides = []
    for axis, is_ahead in np.ndindex(2, 2):
        views = np.flatnonzero(rays_by_axis[axis].any(1) & ((sources[axis] > 0) == is_ahead))
        if len(views):
            sides.append((axis, views[np.argsort(sources[axis, views], kind="stable")]))

    def of_size(size: int) -> list[tuple[int, Indices]]:
        return [(axis, some) for axis, views in sides for some in np.array_split(views, divide_up(len(views), size))]

    longest = max(len(views) for _, views in sides)
    for cuts in range(divide_up(longest, most_views), longest + 1):
        size = divide_up(longest, cuts)
        groups = of_size(size)
        if all(misplacement(sources[axis, views]) <= _MOST_MISPLACED for axis, views in groups):
            break

    of_ray, place_of_ray = np.zeros((2, *steep.shape), np.int32)
    for number, (axis, views) in enumerate(groups):
        places, columns = np.nonzero(rays_by_axis[axis][views])
        of_ray[views[places], columns] = number
        place_of_ray[views[places], columns] = places
    return Groups(
        views=np.array([np.pad(views, (0, size - len(views)), "edge") for _, views in groups], np.int32),
        sources=np.array([sources[axis, views[[0, -1]]].mean() for axis, views in groups]),
        ends=np.searchsorted([axis for axis, _ in groups], [0, 1, 2]).astype(np.int32),
        of_ray=of_ray,
        place_of_ray=place_of_ray,
    )
