"""The weights and ramp filter that come before a back-projection."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.fft import next_fast_len

from jbhc._core.geometry import Geometry
from jbhc._radon.coverage import ray_weights
from jbhc._util.arrays import HostVector, Scalar, VectorLike
from jbhc._util.errors import InputError

# Each is a function of frequency in cycles a column, from 0 to 1/2.
WINDOWS: dict[str, Callable[[HostVector], HostVector]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda f: np.cos(np.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(2 * np.pi * f),
    "hann": lambda f: np.cos(np.pi * f) ** 2,
}
_NOTCH = 0.08  # its half-width, in cycles a pixel


def check_window(window: str) -> None:
    if window not in WINDOWS:
        raise InputError(f"There is no window {window!r}; choose from {', '.join(WINDOWS)}.")


def _against_aliasing(frequency: HostVector, coarseness: float) -> HostVector:
    """For pixels that are `coarseness` columns wide, on which fine noise would alias into blotches.

    A notch takes out the frequency that lands on zero, as long as it lies beyond what the pixels resolve. Pixels
    coarser than 1.5 columns also average over their width, less what the cell and the interpolation already do.
    """
    if coarseness <= 1.5:
        return np.ones_like(frequency)
    folded = min(1 / coarseness, 1 - 1 / coarseness)
    depth = np.clip(10 * (folded - 0.5 / coarseness), 0, 1)
    notch = 1 - depth * np.exp(-(((frequency - folded) * coarseness / _NOTCH) ** 2))
    return notch * np.sinc(np.minimum(frequency * np.sqrt(coarseness**2 - 2.25), 1))


class Shadow(NamedTuple):
    """Where points fall on a filtered view. The weights interpolate, and hold the back-projection's zoom^2."""

    left: Int[Array, "*point"]  # the column to the left of each
    left_weight: Float[Array, "*point"]
    right_weight: Float[Array, "*point"]
    zoom: Float[Array, "*point"]  # the magnification, over that of the rotation axis


class ViewFilter(eqx.Module):
    """Filters views, and says where a point falls on a filtered view.

    A filtered view is `margin` columns wider on each side: the filter's tails continue the detector's
    short side, so that the field of view is set by its long side. `blur` is the standard deviation, in
    columns, of a Gaussian that is added to the window. Where `pixel_size` is coarser than the detector, the
    filter also guards against aliasing.
    """

    geometry: Geometry
    weights: Float[np.ndarray, "view column"]
    ramp: HostVector
    margin: int = eqx.field(static=True)

    def __init__(self, geometry: Geometry, window: str, blur: float = 0.0, pixel_size: float = 0.0) -> None:
        check_window(window)
        self.geometry, self.weights = geometry, ray_weights(geometry)
        self.margin = 8 * int(abs(2 * geometry.axis_column - geometry.columns + 1) // 8 + 1)
        length = 2 * next_fast_len(geometry.columns + self.margin, real=True)
        lag, frequency = np.minimum(np.arange(length), length - np.arange(length)), np.fft.rfftfreq(length)
        kernel = np.sinc(lag) / 2 - np.sinc(lag / 2) ** 2 / 4  # sampled in space, so that its mean is right
        softening = WINDOWS[window](frequency) * np.exp(-2 * (np.pi * blur * frequency) ** 2)
        softening *= _against_aliasing(frequency, pixel_size / geometry.axis_pitch)
        self.ramp = np.fft.rfft(kernel).real * softening / geometry.axis_pitch

    def __call__(
        self, lines: Float[Array, "line column"], weights: Float[Array, "*#line column"], heights: VectorLike
    ) -> Float[Array, "line wider"]:
        """Filter rows of one view, or all the views of a single row, with their share of `weights`.

        `heights` are the rows', as in `Geometry.row_positions`.
        """
        return self.ramp_filtered(lines * (weights * self.obliquity(heights)).astype(lines.dtype))

    def obliquity(self, heights: VectorLike) -> Float[Array, "row column"]:
        """The cosine of each ray's angle to the central ray."""
        off_centre = self.geometry.column_positions() ** 2 + heights[:, None] ** 2
        return 1 / jnp.sqrt(1 + off_centre * self.geometry.convergence**2)

    def ramp_filtered(self, lines: Float[Array, "line column"]) -> Float[Array, "line wider"]:
        length = 2 * (len(self.ramp) - 1)
        spectrum = jnp.fft.rfft(jnp.pad(lines, [(0, 0), (self.margin, 0)]), length)
        filtered = jnp.fft.irfft(spectrum * self.ramp.astype(lines.dtype), length)
        return filtered[:, : self.geometry.columns + 2 * self.margin]

    def of_plane(self, sinogram: Float[Array, "view column"]) -> Float[Array, "view wider"]:
        return self(sinogram, jnp.asarray(self.weights), self.geometry.row_positions())

    def locate(self, x: VectorLike, y: VectorLike, cos: Scalar, sin: Scalar) -> Shadow:
        """For points in mm, and a view at the angle with this cosine and sine."""
        geometry, across, up = self.geometry, jnp.asarray(x, cos.dtype), jnp.asarray(y, cos.dtype)
        convergence, density, axis = jnp.asarray(
            [geometry.convergence, 1 / geometry.axis_pitch, geometry.axis_column + self.margin], cos.dtype
        )
        zoom = 1 / jnp.maximum(1 + (up * cos - across * sin) * convergence, 1e-3)
        column = (across * cos + up * sin) * density * zoom + axis
        column = jnp.clip(column, 0, geometry.columns + 2 * self.margin - 2)
        left = column.astype(jnp.int32)
        return Shadow(left, zoom**2 * (1 + left - column), zoom**2 * (column - left), zoom)
