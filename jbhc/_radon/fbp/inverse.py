"""`fbp` for any geometry, and the back-projection of planes. `filtering.py` has the equation and its symbols."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid, grid_for
from jbhc._radon.fbp.feldkamp import VolumeInverse, VolumePlan
from jbhc._radon.fbp.filtering import Field, ViewFilter, check_window
from jbhc._radon.fbp.fourier import FourierInverse, is_faster
from jbhc._radon.operator import as_float, check_plannable, over_leading_axes
from jbhc._radon.primitives import sum_in_turn
from jbhc._util.arrays import Image, Scalar, Sinogram, SinogramLike
from jbhc._util.programs import kept_jit

# The views a folded angle must have, on average, for folding to pay for its wider look-ups.
_LEAST_SHARING = 1.4
# Folded angles that agree to so many decimals of a degree are one. More would let rounding keep them apart.
_DECIMALS = 4
# By the most quarter turns that any view has. Three lanes are rounded up to a whole vector.
_LANES = (1, 2, 4, 4)

_last_plan: dict[tuple, FourierInverse] = {}


def fbp(
    sinogram: SinogramLike,
    geometry: Geometry,
    size: int | Grid | None = None,
    pixel_size: float | None = None,
    *,
    window: str = "ramp",
) -> Image:
    """Filtered back-projection; in a cone beam, the algorithm of Feldkamp, Davis and Kress (FDK).

    Views may be uneven, repeated or in any order, and a fan or cone scan may be short. A large plane is made by the
    Fourier-slice theorem, and a large volume in two stages. Both agree with direct back-projection to about 0.2%.

    Args:
        sinogram: Line integrals, of shape (..., view, column) or (..., view, row, column). Leading axes are a batch.
        geometry: The scan's geometry.
        size: Pixels a side, or a whole `Grid`. By default one for each detector column.
        pixel_size: In mm. By default the grid spans the detector, or twice the long side of an offset one.
        window: "ramp", "shepp-logan", "cosine", "hamming" or "hann", from sharpest to smoothest.

    Returns:
        The image in 1/mm, of shape (..., y, x) or (..., slice, y, x). Pixels beyond the outermost ray are zero.

    Raises:
        InputError: If the sinogram's shape is not the geometry's, the geometry is traced or is a `VectorGeometry`, the
            window is unknown, or the grid cannot be used.

    Example:
        >>> import numpy as np
        >>> from jbhc import Geometry, fbp
        >>> geometry = Geometry(np.arange(30) * 6.0, columns=33, detector_pitch=1.0)
        >>> chords = 2 * np.sqrt(np.maximum(12**2 - geometry.column_positions() ** 2, 0))  # of a disc, in mm
        >>> image = fbp(np.tile(0.2 * chords, (30, 1)), geometry)
        >>> image.shape, round(float(image[16, 16]), 2)
        ((33, 33), 0.2)
    """
    check_plannable(geometry, "fbp")
    grid = grid_for(geometry, size, pixel_size)
    check_window(window)
    if grid.slices is None and is_faster(geometry, grid):
        return _applied(_fourier_inverse(geometry, grid, window), sinogram, geometry.shape)
    filter = ViewFilter(geometry, window, pixel_size=grid.pixel_size)
    if grid.slices is None:
        return _applied(PlaneInverse(filter, grid), sinogram, geometry.shape)
    return _applied(VolumeInverse(VolumePlan.of(filter, grid, geometry.field_radius)), sinogram, geometry.shape)


def _fourier_inverse(geometry: Geometry, grid: Grid, window: str) -> FourierInverse:
    """Planning takes several times as long as an image does, so the last plan is kept."""
    leaves, structure = jax.tree.flatten(geometry)
    key = (structure, *(np.asarray(leaf).tobytes() for leaf in leaves), grid, window, jnp.result_type(float))
    if (inverse := _last_plan.get(key)) is None:
        _last_plan.clear()
        with jax.ensure_compile_time_eval():  # under `jit` its arrays would be that trace's own
            inverse = jax.device_put(FourierInverse(ViewFilter(geometry, window, pixel_size=grid.pixel_size), grid))
        _last_plan[key] = inverse
    return inverse


class PlaneInverse(eqx.Module):
    """Filtered back-projection of one detector row.

    Views a quarter turn apart meet the same pixels of the image turned by as much. So each view's angle is split into
    whole quarter turns and the rest, its "folded" angle. The views of one folded angle are back-projected together, a
    lane for each quarter turn, and the lanes' images are turned and summed at the end.
    """

    filter: ViewFilter
    field: Field
    folded_angles: Float[np.ndarray, " angle"]  # in radians
    angle_indices: Int[np.ndarray, " view"]  # of each view's folded angle
    quarter_turns: Int[np.ndarray, " view"]
    lanes: int = eqx.field(static=True)

    def __init__(self, filter: ViewFilter, grid: Grid) -> None:
        self.filter = filter
        self.field = Field.of(grid, filter.geometry.field_radius)

        first_angle = filter.geometry.angles_deg.min()
        angles = filter.geometry.angles_deg - first_angle
        quarter_turns, rest = np.divmod(np.round(angles, _DECIMALS + 1), 90)
        folded, indices = np.unique(np.round(rest, _DECIMALS), return_inverse=True)
        if len(angles) < _LEAST_SHARING * len(folded):  # each view goes alone
            folded = angles
            indices = np.arange(len(angles))
            quarter_turns = np.zeros(len(angles))

        self.folded_angles = np.radians(first_angle + folded)
        self.angle_indices = indices
        self.quarter_turns = quarter_turns.astype(int) % 4
        self.lanes = _LANES[self.quarter_turns.max()]

    def __call__(self, sinogram: Sinogram) -> Image:
        filtered = self.filter.of_plane(sinogram)
        folded_views = jnp.zeros((len(self.folded_angles), self.lanes, filtered.shape[1]), filtered.dtype)
        folded_views = folded_views.at[self.angle_indices, self.quarter_turns].add(filtered)
        images = self.field.images(self._back_projected(folded_views.swapaxes(1, 2)))
        turned = [jnp.rot90(image, turns) for turns, image in enumerate(images)]
        return jnp.stack(turned).sum(0)

    def _back_projected(self, views: Float[Array, "angle column lane"]) -> Float[Array, "pixel lane"]:
        @jax.checkpoint
        def back_project(view: Float[Array, "column lane"], cos: Scalar, sin: Scalar) -> Float[Array, "pixel lane"]:
            shadow = self.filter.locate(self.field.x, self.field.y, cos, sin)
            taps = shadow.written_out(jnp.asarray(self.angle_indices)).taps()
            return taps(view)

        angles = jnp.asarray(self.folded_angles, views.dtype)
        zeros = jnp.zeros((len(self.field.x), self.lanes), views.dtype)
        return sum_in_turn(back_project, zeros, views, jnp.cos(angles), jnp.sin(angles))


@kept_jit
def _applied(inverse: Callable[[Sinogram], Image], sinogram: SinogramLike, shape: tuple[int, ...]) -> Image:
    return over_leading_axes(inverse, as_float(sinogram), shape, "sinogram")
