"""Parallel-beam projection by the Fourier-slice theorem, with a non-uniform FFT.

The spectrum of a view is a line through the image's spectrum. The image is taken as band-limited: all
that lies beyond the Nyquist frequency of the pixels or of the detector, whichever is lower, is dropped.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int
from scipy.fft import next_fast_len

from jbhc.arrays import HostVector
from jbhc.geometry import Geometry
from jbhc.grid import Grid

TAPS = 4
OVERSAMPLING = 1.5
_BORDER = TAPS // 2 + 1  # samples added around the half-spectrum, so that no window leaves it
_SAMPLES_AT_ONCE = 2**16  # larger batches spend their time on fresh memory
_TABLE = 4096  # fractional positions at which the window is tabulated


def _even_fast_length(least: float) -> int:
    return 2 * next_fast_len(int(np.ceil(least / 2)), real=True)


def _deapodisation(position: HostVector) -> HostVector:
    """1 / the Fourier transform of a Kaiser-Bessel window, at positions in units of the padded width."""
    shape = np.pi * np.sqrt((TAPS * (1 - 0.5 / OVERSAMPLING)) ** 2 - 0.8)
    root = np.sqrt(shape**2 - (np.pi * TAPS * position) ** 2)
    return root / np.sinh(root) * np.sinh(shape) / shape


def _window_table(position: HostVector) -> Float[np.ndarray, "fraction tap"]:
    """For each fractional frequency, the taps that best undo the deapodisation over the image."""
    phase = 2j * np.pi * position[:, None]
    have = _deapodisation(position)[:, None] * np.exp(-phase * (np.arange(TAPS) - (TAPS // 2 - 1)))
    want = np.exp(-phase * np.linspace(0, 1, _TABLE + 1))
    return np.linalg.lstsq(np.r_[have.real, have.imag], np.r_[want.real, want.imag])[0].T


class _Windows(NamedTuple):
    """Where each sample of the views' spectra is read, and with what weights."""

    corners: Int[Array, "*batch sample 2"]
    row_taps: Float[Array, "*batch sample tap"]
    column_taps: Float[Array, "*batch sample tap"]


class ParallelPlan(eqx.Module):
    """The precomputed part of a parallel-beam projection of one plane."""

    deapodisation: Float[Array, " x"]
    row_phase: Complex[Array, " ky"]
    column_phase: Complex[Array, " kx"]
    windows: _Windows
    side: Float[Array, "view 1"]
    shift: Complex[Array, " frequency"]
    padded: int = eqx.field(static=True)
    period: int = eqx.field(static=True)
    columns: int = eqx.field(static=True)

    def __init__(self, geometry: Geometry, grid: Grid, radius: float) -> None:
        """`radius` bounds the distance in mm from the axis to any non-zero pixel."""
        pixel, pitch = grid.pixel_size, geometry.detector_pitch
        self.columns = geometry.columns
        self.padded = _even_fast_length(max(OVERSAMPLING * grid.size, 4 * _BORDER))
        # Views are periodic: the period keeps the object's copies off the detector.
        reach = geometry.field_radius + radius + 4 * max(pixel, pitch)
        self.period = _even_fast_length(max(reach / pitch, geometry.columns))
        harmonic = np.arange(int(np.ceil(self.period / 2 * min(1, pitch / pixel))))
        self.shift = jax.device_put(
            np.exp(-2j * np.pi * harmonic * geometry.axis_column / self.period) * pixel**2 / pitch
        )

        middle = (grid.size - 1) / 2
        self.deapodisation = jax.device_put(_deapodisation((np.arange(grid.size) - middle) / self.padded))
        half = self.padded // 2 + _BORDER
        phase = np.exp(2j * np.pi * np.arange(-half, half + 1) * middle / self.padded)
        self.row_phase, self.column_phase = jax.device_put(phase), jax.device_put(phase[half - _BORDER :])

        # A real image has a Hermitian spectrum, so views that point left read the mirror image.
        angle = np.radians(geometry.angles_deg)[:, None]
        side = np.where(np.cos(angle) < 0, -1.0, 1.0)
        self.side = jax.device_put(side)
        distance = side * harmonic * self.padded * pixel / (self.period * pitch)
        where = np.stack([half - distance * np.sin(angle), _BORDER + distance * np.cos(angle)]).reshape(2, -1)
        batches = -(-distance.size // _SAMPLES_AT_ONCE)
        padded = np.pad(where, [(0, 0), (0, -distance.size % batches)], "edge").reshape(2, batches, -1)
        below = padded.astype(np.int32)
        table = _window_table(np.linspace(-middle, middle, 65) / self.padded)
        taps = table.take(np.rint((padded - below) * _TABLE).astype(np.int32), axis=0)
        self.windows = _Windows(*jax.device_put([np.moveaxis(below, 0, -1) - (TAPS // 2 - 1), *taps]))

    def _spectrum(self, image: Float[Array, "y x"]) -> Complex[Array, "ky kx"]:
        """The right half of the centred spectrum, with a border filled in by symmetry."""
        weight = self.deapodisation.astype(image.dtype)
        half = jnp.fft.rfft2(image * weight * weight[:, None], (self.padded, self.padded))

        def mirrored(columns: Complex[Array, "ky border"]) -> Complex[Array, "ky border"]:
            return jnp.roll(columns[::-1, ::-1], 1, axis=0).conj()

        wide = jnp.hstack([mirrored(half[:, 1 : _BORDER + 1]), half, mirrored(half[:, -_BORDER - 1 : -1])])
        reach = self.padded // 2 + _BORDER
        centred = jnp.vstack([wide[-reach:], wide[: reach + 1]])
        return centred * (self.row_phase[:, None] * self.column_phase).astype(half.dtype)

    def __call__(self, image: Float[Array, "y x"]) -> Float[Array, "view column"]:
        spectrum = self._spectrum(image)
        axes = lax.GatherDimensionNumbers(offset_dims=(1, 2), collapsed_slice_dims=(), start_index_map=(0, 1))

        @jax.checkpoint
        def interpolate(windows: _Windows) -> Complex[Array, " sample"]:
            # One gather of whole windows transposes several times faster than a gather for each tap.
            near = lax.gather(spectrum, windows.corners, axes, (TAPS, TAPS), mode="promise_in_bounds")
            taps = windows.row_taps[:, :, None] * windows.column_taps[:, None]
            return (near * taps.astype(image.dtype)).sum((1, 2))

        views, frequencies = len(self.side), len(self.shift)
        lines = lax.map(interpolate, self.windows).ravel()[: views * frequencies].reshape(views, frequencies)
        lines = lax.complex(lines.real, lines.imag * self.side.astype(image.dtype))
        return jnp.fft.irfft(lines * self.shift.astype(lines.dtype), self.period)[:, : self.columns]
