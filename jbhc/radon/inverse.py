"""Filtered back-projection."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float
from scipy.fft import next_fast_len

from jbhc.arrays import HostImage, HostVector, Image, Scalar, Sinogram, SinogramLike
from jbhc.errors import InputError
from jbhc.geometry import Geometry
from jbhc.grid import Grid, grid_for
from jbhc.radon.coverage import ray_weights
from jbhc.radon.operator import as_float, over_leading_axes

# Each is a function of frequency in cycles a column, from 0 to 1/2.
WINDOWS: dict[str, Callable[[HostVector], HostVector]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda f: np.cos(np.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(2 * np.pi * f),
    "hann": lambda f: np.cos(np.pi * f) ** 2,
}


def _ramp(length: int, window: str) -> HostVector:
    """The band-limited ramp, sampled in space so that its mean is right."""
    if window not in WINDOWS:
        raise InputError(f"There is no window {window!r}; choose from {', '.join(WINDOWS)}.")
    lag = np.minimum(np.arange(length), length - np.arange(length))
    kernel = np.sinc(lag) / 2 - np.sinc(lag / 2) ** 2 / 4
    return np.fft.rfft(kernel).real * WINDOWS[window](np.fft.rfftfreq(length))


class PlaneInverse(eqx.Module):
    """Filtered back-projection of one detector row, at any points (x, y) in mm.

    `blur` is the standard deviation, in columns, of a Gaussian that is added to the window.
    """

    geometry: Geometry
    weights: Float[np.ndarray, "view column"]
    ramp: HostVector
    x: Float[np.ndarray, "*#point"]
    y: Float[np.ndarray, "*#point"]
    field: Bool[np.ndarray, "*point"]
    margin: int = eqx.field(static=True)

    def __init__(self, geometry: Geometry, x: HostImage, y: HostImage, window: str, blur: float = 0.0) -> None:
        self.geometry, self.x, self.y = geometry, x, y
        # The filter's tails continue the detector's short side, so the field is set by the long side.
        self.margin = 8 * int(abs(2 * geometry.axis_column - geometry.columns + 1) // 8 + 1)
        length = 2 * next_fast_len(geometry.columns + self.margin, real=True)
        gaussian = np.exp(-2 * (np.pi * blur * np.fft.rfftfreq(length)) ** 2)
        self.ramp = _ramp(length, window) * gaussian / geometry.axis_pitch
        self.weights = ray_weights(geometry)
        self.field = np.hypot(x, y) <= geometry.field_radius

    def filter(self, views: Sinogram, weights: Float[Array, "view column"]) -> Sinogram:
        """Weighted and ramp-filtered views, `margin` columns wider on each side."""
        geometry = self.geometry
        slant = jnp.sqrt(1 + (geometry.column_positions() * geometry.convergence) ** 2)
        weighted = jnp.pad(views * (weights / slant).astype(views.dtype), [(0, 0), (self.margin, 0)])
        length = 2 * (len(self.ramp) - 1)
        filtered = jnp.fft.irfft(jnp.fft.rfft(weighted, length) * self.ramp.astype(views.dtype), length)
        return filtered[..., : geometry.columns + 2 * self.margin]

    def reconstruct(self, sinogram: Sinogram) -> Image:
        x, y = (jnp.asarray(axis, sinogram.dtype) for axis in (self.x, self.y))
        geometry = jax.tree.map(lambda leaf: jnp.asarray(leaf, sinogram.dtype), self.geometry)
        convergence, density = geometry.convergence, 1 / geometry.axis_pitch

        @jax.checkpoint
        def smear(view: Complex[Array, " column"], cos: Scalar, sin: Scalar) -> Image:
            zoom = 1 / jnp.maximum(1 + (y * cos - x * sin) * convergence, 1e-3)
            column = (x * cos + y * sin) * density * zoom + geometry.axis_column + self.margin
            column = jnp.clip(column, 0, len(view) - 1)
            left = column.astype(jnp.int32)
            segment = view.at[left].get(mode="promise_in_bounds", wrap_negative_indices=False)
            return zoom**2 * (segment.real + (column - left) * segment.imag)

        filtered = self.filter(sinogram, jnp.asarray(self.weights))
        segments = jax.lax.complex(filtered[:, :-1], jnp.diff(filtered))  # value and slope in one gather
        angles = jnp.radians(geometry.angles_deg)
        views, empty = (
            (segments, jnp.cos(angles), jnp.sin(angles)),
            jnp.zeros(self.field.shape, sinogram.dtype),
        )
        image, _ = jax.lax.scan(lambda total, view: (total + smear(*view), None), empty, views)
        return jnp.where(self.field, image, 0)

    @eqx.filter_jit
    def __call__(self, sinogram: SinogramLike) -> Image:
        return over_leading_axes(self.reconstruct, as_float(sinogram), self.geometry.shape, "sinogram")


def fbp(
    sinogram: SinogramLike,
    geometry: Geometry,
    size: int | Grid | None = None,
    pixel_size: float | None = None,
    *,
    window: str = "ramp",
) -> Image:
    """Filtered back-projection, in 1/mm. Pixels beyond the outermost ray are zero.

    Views may be uneven, repeated or in any order, and a fan scan may be short.

    Args:
        sinogram: Line integrals; leading axes are a batch.
        geometry, size, pixel_size: As for `Radon`.
        window: "ramp", "shepp-logan", "cosine", "hamming" or "hann", from sharpest to smoothest.
    """
    grid = grid_for(geometry, size, pixel_size)
    return PlaneInverse(geometry, grid.x(), grid.y(), window)(sinogram)
