"""What all forms of filtered back-projection share: the filter, and where a point falls on a filtered view.

With the detector scaled back to the rotation axis, and u along its rows and v up its columns, the image is

    f(x, y, z) = sum over views of m^2 q(m (x cos a + y sin a), m z),
    q(u, v) = h * (w p / sqrt(1 + (u^2 + v^2) / D^2)),
    m = 1 / (1 + (y cos a - x sin a) / D).

p is the view at angle a, w the arc that each ray stands for (`coverage.py`), h * the ramp filter along u, and D the
distance from the source to the axis. m is the point's "zoom": its magnification over that of the axis. This is the
algorithm of Feldkamp, Davis and Kress. With z = 0 it is fan-beam FBP, and with 1 / D = 0 parallel-beam FBP.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.fft import next_fast_len

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid
from jbhc._radon.coverage import ray_weights
from jbhc._radon.primitives import Taps, in_even_shares, index_and_share, take, written_out
from jbhc._util.arrays import NumpyVector, Scalar, VectorLike
from jbhc._util.errors import InputError

# Each is a function of frequency in cycles a column, from 0 to 1/2.
WINDOWS: dict[str, Callable[[NumpyVector], NumpyVector]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda f: np.cos(np.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(2 * np.pi * f),
    "hann": lambda f: np.cos(np.pi * f) ** 2,
}

# The width in columns over which a detector cell and the interpolation between two already average, roughly.
_OWN_WIDTH = 1.5
# The notch's half-width, in cycles a pixel. It is chosen: a wider notch takes out more noise, and more detail.
_NOTCH_WIDTH = 0.08
# The notch is at its full depth from 1 / this many cycles a column beyond the pixels' Nyquist frequency.
_NOTCH_ONSET = 10
# The margin is rounded up to a multiple of this, so that nearby centres of rotation share compiled code.
_MARGIN_MULTIPLE = 8
# The least 1 / zoom, which keeps a point at or behind the source finite.
_LEAST_INVERSE_ZOOM = 1e-3


def check_window(window: str) -> None:
    if window not in WINDOWS:
        raise InputError(f"There is no window {window!r}; choose from {', '.join(WINDOWS)}.")


class Shadow(NamedTuple):
    """Where points fall along a filtered view. The weights interpolate, and hold the back-projection's zoom^2."""

    left: Int[Array, "*point"]  # the column to the left of each
    left_weight: Float[Array, "*point"]
    right_weight: Float[Array, "*point"]
    zoom: Float[Array, "*point"]

    def taps(self, stride: int = 1) -> Taps:
        """What reads the points from a table in which the next column lies `stride` entries on."""
        return Taps([self.left, self.left + stride], [self.left_weight, self.right_weight])

    def written_out(self, any_indices: Int[Array, " n"]) -> "Shadow":
        """The same, computed once for each point and not again for each lane; see `primitives.written_out`."""
        return self._replace(
            left_weight=written_out(self.left_weight, any_indices),
            right_weight=written_out(self.right_weight, any_indices),
        )


class ShadowRows(NamedTuple):
    """The two detector rows that points fall between."""

    upper: Int[Array, "*point"]
    lower_share: Float[Array, "*point"]  # the weight of row `upper + 1`


class ViewFilter(eqx.Module):
    """Filters views, and says where a point falls on a filtered view.

    A filtered view is `margin` columns wider on each side: the filter's tails continue the detector's short side, so
    that the field of view is set by its long side.

    Args:
        geometry: The scan's geometry.
        window: A key of `WINDOWS`.
        blur: The standard deviation, in columns, of a Gaussian that is added to the window.
        pixel_size: In mm. Where it is coarser than the detector, the filter also guards against aliasing.
    """

    geometry: Geometry
    weights: Float[np.ndarray, "view column"]  # w
    ramp: NumpyVector  # the real FFT of h, with its window
    margin: int = eqx.field(static=True)

    def __init__(self, geometry: Geometry, window: str, blur: float = 0.0, pixel_size: float = 0.0) -> None:
        check_window(window)
        self.geometry = geometry
        self.weights = ray_weights(geometry)
        long_less_short_side = abs(2 * geometry.axis_column - geometry.columns + 1)
        self.margin = _MARGIN_MULTIPLE * int(long_less_short_side // _MARGIN_MULTIPLE + 1)

        length = 2 * next_fast_len(geometry.columns + self.margin, real=True)  # so that no convolution wraps round
        frequencies = np.fft.rfftfreq(length)
        gaussian = np.exp(-2 * (np.pi * blur * frequencies) ** 2)
        anti_aliasing = _against_aliasing(frequencies, coarseness=pixel_size / geometry.axis_pitch)
        softening = WINDOWS[window](frequencies) * gaussian * anti_aliasing
        self.ramp = ramp(length) * softening / geometry.axis_pitch

    def __call__(
        self, lines: Float[Array, "line column"], weights: Float[Array, "*#line column"], heights: VectorLike
    ) -> Float[Array, "line wider"]:
        """q, for rows of one view or for all the views of a single row.

        Args:
            lines: Their line integrals.
            weights: Their share of `self.weights`.
            heights: The rows', as in `Geometry.row_positions`.
        """
        factors = weights * self.obliquity(heights)
        return self.ramp_filtered(lines * factors.astype(lines.dtype))

    def softening_at(self, cycles: NumpyVector) -> NumpyVector:
        """The filter over the bare ramp, at frequencies up to 1/2 a cycle a column."""
        length = 2 * (len(self.ramp) - 1)
        return np.interp(cycles, np.fft.rfftfreq(length), self.ramp * self.geometry.axis_pitch / ramp(length))

    def of_plane(self, sinogram: Float[Array, "view column"]) -> Float[Array, "view wider"]:
        """q, for the whole of a scan with one row."""
        return self(sinogram, jnp.asarray(self.weights), self.geometry.row_positions())

    def obliquity(self, heights: VectorLike) -> Float[Array, "row column"]:
        """The cosine of each ray's angle to the central ray."""
        squared_distance = self.geometry.column_positions() ** 2 + heights[:, None] ** 2
        return 1 / jnp.sqrt(1 + squared_distance * self.geometry.convergence**2)

    def ramp_filtered(self, lines: Float[Array, "line column"]) -> Float[Array, "line wider"]:
        """h * lines, with the margins."""
        length = 2 * (len(self.ramp) - 1)
        spectrum = jnp.fft.rfft(jnp.pad(lines, [(0, 0), (self.margin, 0)]), length)
        filtered = jnp.fft.irfft(spectrum * self.ramp.astype(lines.dtype), length)
        return filtered[:, : self._filtered_columns]

    def locate(self, x: VectorLike, y: VectorLike, cos: Scalar, sin: Scalar) -> Shadow:
        """For points in mm, and a view at the angle with this cosine and sine."""
        geometry = self.geometry
        right = jnp.asarray(x, cos.dtype)
        up = jnp.asarray(y, cos.dtype)
        convergence, columns_per_mm, axis_column = jnp.asarray(
            [geometry.convergence, 1 / geometry.axis_pitch, geometry.axis_column + self.margin], cos.dtype
        )
        towards_detector = up * cos - right * sin
        zoom = 1 / jnp.maximum(1 + towards_detector * convergence, _LEAST_INVERSE_ZOOM)
        along_detector = right * cos + up * sin
        column = along_detector * columns_per_mm * zoom + axis_column
        left, share = index_and_share(jnp.clip(column, 0, self._filtered_columns - 2))
        return Shadow(left, zoom**2 * (1 - share), zoom**2 * share, zoom)

    def locate_rows(self, heights: Float[Array, "*point"]) -> ShadowRows:
        """For shadows at heights zoom x z, in mm. Beyond the detector's top and bottom the outermost row repeats."""
        geometry = self.geometry
        row = jnp.clip(geometry.mid_row - heights / geometry.axis_pitch, 0, geometry.rows - 1)
        upper, _ = index_and_share(jnp.minimum(row, geometry.rows - 2))
        return ShadowRows(upper, row - upper)

    @property
    def _filtered_columns(self) -> int:
        return self.geometry.columns + 2 * self.margin


def ramp(length: int) -> NumpyVector:
    """The real FFT of the band-limited ramp filter. It is sampled in space, so that its mean is right."""
    lag = np.minimum(np.arange(length), length - np.arange(length))
    kernel = np.sinc(lag) / 2 - np.sinc(lag / 2) ** 2 / 4
    return np.fft.rfft(kernel).real


def _against_aliasing(frequencies: NumpyVector, coarseness: float) -> NumpyVector:
    """For pixels that are `coarseness` columns wide, on which fine noise would alias into blotches.

    A notch takes out the frequency that lands on zero, as long as it lies beyond what the pixels resolve. The pixels
    also average over their width, less what the cell and the interpolation already do.
    """
    if coarseness <= _OWN_WIDTH:
        return np.ones_like(frequencies)
    # All in cycles a column. The pixels' sampling frequency may itself be folded by the detector's.
    lands_on_zero = min(1 / coarseness, 1 - 1 / coarseness)
    pixel_nyquist = 0.5 / coarseness
    depth = np.clip(_NOTCH_ONSET * (lands_on_zero - pixel_nyquist), 0, 1)
    notch = 1 - depth * np.exp(-(((frequencies - lands_on_zero) * coarseness / _NOTCH_WIDTH) ** 2))

    box_width = np.sqrt(coarseness**2 - _OWN_WIDTH**2)
    box = np.sinc(np.minimum(frequencies * box_width, 1))  # up to its first zero
    return notch * box


# The pixels that a back-projection has to visit.

# Pixels are listed down strips of so many rows, so that those near in the list read a table at near places.
_STRIP = 16


class Field(NamedTuple):
    """A grid's pixels within the field of view, as a list with some spare entries at its end."""

    x: Float[np.ndarray, " pixel"]  # in mm
    y: Float[np.ndarray, " pixel"]
    indices: Int[np.ndarray, "y x"]  # of each pixel in the list, or -1

    @classmethod
    @lru_cache(maxsize=4)  # a method makes many images on a few grids
    def of(cls, grid: Grid, radius: float) -> "Field":
        """The pixels within `radius` mm of the centre of rotation, and at least those next to it."""
        x, y = np.broadcast_arrays(grid.x(), grid.y())
        inside = x * x + y * y <= max(radius, grid.pixel_size) ** 2
        rows, columns = np.nonzero(inside)
        by_strip = np.argsort(rows // _STRIP * grid.size + columns, kind="stable")
        listed = rows[by_strip], columns[by_strip]
        indices = np.full(inside.shape, -1, np.int32)
        indices[listed] = np.arange(len(rows))
        return cls(in_even_shares(x[listed]), in_even_shares(y[listed]), indices)

    def images(self, values: Float[Array, "pixel image"]) -> Float[Array, "image y x"]:
        """Listed values in their places on the grid, with zeros outside the field."""
        indices = jnp.asarray(self.indices).ravel()
        by_pixel = jnp.where(indices[:, None] >= 0, take(values, jnp.maximum(indices, 0)), 0)
        return written_out(by_pixel, indices).T.reshape(-1, *self.indices.shape)
