"""Filtered back-projection of volumes. `filtering.py` has the equation and its symbols."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jbhc._core.grid import Grid
from jbhc._radon.fbp.filtering import Field, ViewFilter
from jbhc._radon.fbp.ladder import Band, Ladder, Row
from jbhc._radon.fbp.sectors import Lattice, Sectors
from jbhc._radon.primitives import runs_beside, sum_in_turn, take, written_out
from jbhc._util.arrays import Scalar, Sinogram, VectorLike

Chunk = Float[Array, "pixel slice"]
Pass = Float[Array, "row view_and_column"]  # the filtered views that are back-projected at once, side by side


class FilteredViews(NamedTuple):
    """A run of rows of some sectors' views. The angles are in radians."""

    values: Float[Array, "sector pass row view_and_column"]
    angles: Float[Array, "sector pass view"]
    middles: Float[Array, " sector"]


class Feldkamp(eqx.Module):
    """The algorithm of Feldkamp, Davis and Kress, in steps; with a parallel beam it is FBP of each slice.

    It moves whole columns of voxels at once (`ladder.py`), and in a large volume takes two stages (`sectors.py`).
    Beyond the detector's top and bottom the outermost row is repeated.
    """

    filter: ViewFilter
    ladder: Ladder
    field: Field

    def filtered(
        self,
        block: Sinogram,
        places: Int[Array, "sector pass view"],
        views: Int[Array, "sector pass view"],
        middles: Float[Array, " sector"],
        first_row: Row,
    ) -> FilteredViews:
        """Filter these views, whose rows from `first_row` on are at these `places` in a block. View -1 is none."""
        geometry = self.filter.geometry
        heights = (geometry.mid_row - first_row - jnp.arange(block.shape[1])) * geometry.axis_pitch
        obliquity = self.filter.obliquity(heights).astype(block.dtype)[:, None]
        ray_weights = jnp.asarray(self.filter.weights, block.dtype)

        def filter_pass(indices: tuple[Array, Array]) -> Pass:
            pass_places, pass_views = indices
            weights = jnp.where(pass_views[:, None] >= 0, ray_weights[pass_views], 0)
            lines = take(block, pass_places).swapaxes(0, 1) * weights * obliquity
            return self.filter.ramp_filtered(lines.reshape(-1, geometry.columns)).reshape(len(heights), -1)

        values = lax.map(filter_pass, tuple(jnp.reshape(array, (-1, views.shape[-1])) for array in (places, views)))
        angles = jnp.radians(geometry.angles_deg).astype(block.dtype)[views]
        return FilteredViews(values.reshape(*views.shape[:2], *values.shape[1:]), angles, middles.astype(block.dtype))

    def back_projected(
        self, total: Chunk, views: FilteredViews, band: Band, lattice: Lattice | None, first_row: Row
    ) -> Chunk:
        """`total`, plus the back-projection of the views into a band's slices; in two stages if there is a lattice."""
        if lattice is None:
            passes, angles = (array.reshape(-1, *array.shape[2:]) for array in (views.values, views.angles))
            return self._at_points(total, self.field.x, self.field.y, passes, angles, band, first_row)

        @jax.checkpoint
        def of_sector(passes: Float[Array, "pass row view_and_column"], angles: Array, middle: Scalar) -> Chunk:
            zeros = jnp.zeros((len(lattice.x), total.shape[1]), total.dtype)
            values = self._at_points(zeros, lattice.x, lattice.y, passes, angles - middle, band, first_row)
            return lattice.interpolated(values, self.field.x, self.field.y, middle, jnp.asarray(self.field.indices[0]))

        return sum_in_turn(of_sector, total, *views)

    def _at_points(
        self,
        total: Chunk,
        x: VectorLike,
        y: VectorLike,
        passes: Float[Array, "pass row view_and_column"],
        angles: Float[Array, "pass view"],
        band: Band,
        first_row: Row,
    ) -> Chunk:
        ladder = self.ladder
        any_indices = jnp.asarray(self.field.indices[0])
        columns = passes.shape[-1]

        @jax.checkpoint
        def of_pass(views: Pass, cosines: Float[Array, " view"], sines: Float[Array, " view"]) -> Chunk:
            table = ladder.table(views, band, first_row)
            sums = jnp.zeros((), table.dtype)
            for number, (cos, sin) in enumerate(zip(cosines, sines, strict=True)):
                shadow = self.filter.locate(x, y, cos, sin)
                starts = ladder.starts(band, shadow.zoom, shadow.left + number * (columns // len(sines)), columns)
                sides = runs_beside(table, written_out(starts, any_indices), (0, ladder.column_stride), ladder.lanes)
                for side, weight in zip(sides, (shadow.left_weight, shadow.right_weight), strict=True):
                    sums += written_out(weight, any_indices)[:, None] * side
            return sums

        return sum_in_turn(of_pass, total, passes, jnp.cos(angles), jnp.sin(angles))


class Stage(NamedTuple):
    """The bands that share a lattice, or have none. Each one's slices in the grid are a run."""

    lattice: Lattice | None
    bands: list[Band]
    runs: list[range]


class VolumePlan(NamedTuple):
    """All that is worked out before a volume's views are read."""

    inverse: Feldkamp
    sectors: Sectors
    stages: list[Stage]

    @classmethod
    def of(cls, filter: ViewFilter, grid: Grid, radius: float, direct: bool = False) -> "VolumePlan":
        """Voxels farther than `radius` mm from the rotation axis are zero. `direct` forbids two stages."""
        geometry = filter.geometry
        field = Field.of(grid, radius)
        ladder = Ladder(geometry, grid, radius)
        reach = max(min(radius, np.sqrt(2) * grid.radius), grid.pixel_size)
        sectors = Sectors.of(geometry, reach, len(field.x))
        stages: dict[float, Stage] = {}
        for run in ladder.runs(geometry, grid):
            step = 0 if direct else sectors.depth_step(geometry, reach, len(field.x), run.height)
            if step not in stages:
                stages[step] = Stage(Lattice(geometry, reach, step) if step else None, [], [])
            stages[step].bands.append(run.band)
            stages[step].runs.append(run.slices)
        return cls(Feldkamp(filter, ladder, field), sectors, list(stages.values()))


class VolumeInverse(eqx.Module):
    """The whole of a plan, for a sinogram that is in memory."""

    inverse: Feldkamp
    views: Int[np.ndarray, "sector pass view"]
    middles: Float[np.ndarray, " sector"]
    stages: list[tuple[Lattice | None, Band]]  # with each one's bands stacked
    slice_places: Int[np.ndarray, " slice"]  # among the lanes of all the bands

    def __init__(self, plan: VolumePlan) -> None:
        self.inverse = plan.inverse
        self.views = plan.sectors.views
        self.middles = plan.sectors.middles
        self.stages = [(stage.lattice, Band(*map(np.stack, zip(*stage.bands, strict=True)))) for stage in plan.stages]
        runs = [run for stage in plan.stages for run in stage.runs]
        places = [number * plan.inverse.ladder.lanes + np.arange(len(run)) for number, run in enumerate(runs)]
        self.slice_places = np.concatenate(places)[np.argsort(np.concatenate(runs))]

    def __call__(self, sinogram: Sinogram) -> Float[Array, "slice y x"]:
        inverse = self.inverse
        indices = jnp.asarray(self.views)
        views = inverse.filtered(sinogram, jnp.maximum(indices, 0), indices, jnp.asarray(self.middles), first_row=0)
        zeros = jnp.zeros((len(inverse.field.x), inverse.ladder.lanes), sinogram.dtype)

        def of_band(lattice: Lattice | None, band: Band) -> Float[Array, "lane y x"]:
            return inverse.field.images(inverse.back_projected(zeros, views, band, lattice, 0))

        lanes = jnp.concatenate([lax.map(partial(of_band, lattice), bands) for lattice, bands in self.stages])
        return take(lanes.reshape(-1, *lanes.shape[2:]), jnp.asarray(self.slice_places))
