"""Parallel-beam projection by the Fourier-slice theorem, with a non-uniform FFT.

The spectrum of a view is a line through the image's spectrum. The image is taken as band-limited: all
that lies beyond the Nyquist frequency of the pixels or of the detector, whichever is lower, is dropped.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int
from scipy.fft import next_fast_len

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid
from jbhc._radon.operator import in_even_shares, take
from jbhc._radon.sparse import SparseMatrix
from jbhc._util.arrays import HostVector

TAPS = 4
OVERSAMPLING = 1.5
_BORDER = TAPS // 2 + 1  # frequencies below zero that a window may reach
_TABLE = 4096  # fractional positions at which the window is tabulated
# XLA's threads take complex FFTs in batches, and round a part of a batch differently from run to run.
_FFT_BATCH = 16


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


def _windows(
    distance: HostVector, angles_deg: HostVector, table: Float[np.ndarray, "fraction tap"]
) -> tuple[SparseMatrix, Int[np.ndarray, "2 cell"]]:
    """What interpolates the spectrum along lines from 0 to 45 degrees, and the frequencies (across, along) it reads."""
    angle, width = np.radians(angles_deg)[:, None], int(distance.max()) + 2 * _BORDER
    where = _BORDER + np.stack([distance * np.sin(angle), distance * np.cos(angle)]).reshape(2, -1)
    below = where.astype(np.int32)
    down, right = table.astype(np.float32).take(np.rint((where - below) * _TABLE).astype(np.int32), axis=0)
    taps = np.arange(TAPS, dtype=np.int32) - (TAPS // 2 - 1)
    cells = (below[0] * width + below[1])[:, None] + (taps[:, None] * width + taps).ravel()
    read = np.zeros(width**2, bool)
    read[cells] = True
    sources, weights = (
        np.cumsum(read, dtype=np.int32)[cells] - 1,
        (down[:, :, None] * right[:, None]).reshape(cells.shape),
    )
    listed = in_even_shares(np.flatnonzero(read))
    return SparseMatrix(sources, weights, len(listed)), np.array(np.divmod(listed, width)) - _BORDER


class ParallelPlan(eqx.Module):
    """The precomputed part of a parallel-beam projection of one plane.

    Mirrored or transposed, every line through the spectrum lies between 0 and 45 degrees. So the four such
    pieces of the spectrum are laid side by side, in the eight lanes of one vector, and interpolated together.
    Evenly spaced views then share their windows in fours.
    """

    deapodisation: Float[Array, " x"]
    places: Int[Array, "cell piece"]  # in the half-spectrum
    mirrored: Float[Array, "cell piece"]  # -1 where that holds the conjugate, and else 1
    centring: Complex[Array, "cell piece"]
    windows: SparseMatrix
    lines: Int[Array, " view"]  # among the folded angles' pieces
    side: Float[Array, "view 1"]
    shift: Complex[Array, " frequency"]
    padded: int = eqx.field(static=True)
    period: int = eqx.field(static=True)
    columns: int = eqx.field(static=True)

    def __init__(self, geometry: Geometry, grid: Grid, radius: float) -> None:
        """`radius` bounds the distance in mm from the axis to any non-zero pixel."""
        pixel, pitch, middle = grid.pixel_size, geometry.detector_pitch, (grid.size - 1) / 2
        self.columns = geometry.columns
        self.padded = padded = _even_fast_length(max(OVERSAMPLING * grid.size, 4 * _BORDER))
        # Views are periodic: the period keeps the object's copies off the detector.
        reach = geometry.field_radius + radius + 4 * max(pixel, pitch)
        self.period = _even_fast_length(max(reach / pitch, geometry.columns))
        harmonic = np.arange(int(np.ceil(self.period / 2 * min(1, pitch / pixel))))
        shift = np.exp(-2j * np.pi * harmonic * geometry.axis_column / self.period) * pixel**2 / pitch
        deapodisation = _deapodisation((np.arange(grid.size) - middle) / padded)

        # A real image has a Hermitian spectrum, so half of it is computed, and views that point left read the mirror.
        angles = (geometry.angles_deg + 90) % 180 - 90
        side = np.where(np.cos(np.radians(geometry.angles_deg - angles)) < 0, -1.0, 1.0)[:, None]
        folded, line = np.unique(np.round(45 - np.abs(45 - np.abs(angles)), 5), return_inverse=True)
        lines = (4 * line + 2 * (np.abs(angles) > 45) + (angles < 0)).astype(np.int32)
        table = _window_table(np.linspace(-middle, middle, 65) / padded)
        self.windows, (across, along) = _windows(harmonic * padded * pixel / (self.period * pitch), folded, table)
        rows, columns = np.stack([-across, across, -along, along], 1), np.stack([along, along, across, across], 1)
        phase = np.exp(2j * np.pi * np.arange(-2 * padded, 2 * padded) * middle / padded)
        mirrored = np.where(columns % padded > padded // 2, -1, 1)
        places = (mirrored * columns % padded * padded + mirrored * rows % padded).astype(np.int32)
        arrays = deapodisation, places, 1.0 * mirrored, phase[rows + columns + 2 * padded], lines, side, shift
        self.deapodisation, self.places, self.mirrored, self.centring, self.lines, self.side, self.shift = (
            jax.device_put(arrays)
        )

    def __call__(self, image: Float[Array, "y x"]) -> Float[Array, "view column"]:
        weight = self.deapodisation.astype(image.dtype)
        # One axis at a time, which skips the rows of padding.
        across = jnp.fft.rfft(image * weight * weight[:, None], self.padded).T
        half = jnp.fft.fft(jnp.pad(across, [(0, -len(across) % _FFT_BATCH), (0, self.padded - len(image))]))
        pieces = _conjugated(take(half.ravel(), self.places), self.mirrored) * self.centring.astype(half.dtype)
        lanes = self.windows(jnp.concatenate([pieces.real, pieces.imag], axis=1))
        lines = lax.complex(lanes[:, :4], lanes[:, 4:]).reshape(-1, len(self.shift), 4).swapaxes(1, 2)
        lines = _conjugated(take(lines.reshape(-1, len(self.shift)), self.lines), self.side)
        return jnp.fft.irfft(lines * self.shift.astype(lines.dtype), self.period)[:, : self.columns]


def _conjugated(values: Complex[Array, "..."], signs: Float[Array, "..."]) -> Complex[Array, "..."]:
    """Where the sign is -1."""
    return lax.complex(values.real, values.imag * signs.astype(values.real.dtype))
