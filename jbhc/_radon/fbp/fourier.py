"""Filtered back-projection of a plane in N^2 log N, by the Fourier-slice theorem.

A filtered parallel view with the spectrum Q adds plane waves to the image, one for each of its frequencies k:

    f(x, y) = Re sum over views and k >= 0 of Q(k) exp(2 pi i k (x cos a + y sin a)).

That sum is the adjoint of the non-uniform FFT (`nufft.py`). The direct method interpolates linearly between columns,
which multiplies Q by sinc^2 and continues it past the detector's Nyquist frequency. The same is done here, so that the
two have the same resolution and noise.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float
from scipy.special import i0

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid
from jbhc._radon.fbp.filtering import ViewFilter, ramp
from jbhc._radon.nufft import RadialNufft, even_fast_length, fold, inverse_transform, kaiser_bessel_shape, padded_size
from jbhc._radon.primitives import SparseMatrix, Taps, cubic_weights, written_out
from jbhc._util.arrays import Image, NumpyVector, Sinogram

_GAP = 8  # columns between a view's ends, where it repeats; the step there rings
# Planning takes as long as the direct method does for about so many views of a pixel a column, as measured.
_LEAST_VIEWS = 1200
_LEAST_SIZE = 600  # pixels; a smaller image gains less than the longer compiling costs
# Parallel views with more folded angles than this for each column take less planning if they are first made even.
_MOST_FOLDED_ANGLES = 0.6
# Its peak while it is planned and applied, for each column squared, as measured.
_BYTES_PER_SQUARE = 380


class ViewSpectra(eqx.Module):
    """Q for each view of a parallel beam, as it stands."""

    filter: ViewFilter
    gains: Complex[np.ndarray, " frequency"]
    period: int = eqx.field(static=True)  # in columns

    def __init__(self, filter: ViewFilter) -> None:
        self.filter = filter
        self.period = even_fast_length(filter.geometry.columns + 2 * filter.margin + _GAP)
        cycles = np.arange(int(BAND * self.period)) / self.period
        to_the_axis = np.exp(2j * np.pi * cycles * (filter.geometry.axis_column + filter.margin))
        self.gains = np.where(cycles, 2, 1) * np.sinc(cycles) ** 2 * to_the_axis / self.period

    @property
    def angles_deg(self) -> NumpyVector:
        return self.filter.geometry.angles_deg

    @property
    def frequencies(self) -> NumpyVector:
        """In cycles per mm."""
        return np.arange(len(self.gains)) / (self.period * self.filter.geometry.axis_pitch)

    def __call__(self, sinogram: Sinogram) -> Complex[Array, "view frequency"]:
        half = jnp.fft.rfft(self.filter.of_plane(sinogram), self.period)
        return past_nyquist(half, len(self.gains)) * jnp.asarray(self.gains, half.dtype)


# From views at any angles, in a fan or a parallel beam, to the filtered spectra of dense parallel views.
#
# FBP is a sum over rays, each spread along its line. In the view at angle a, the ray with the offset t has the angle
# a - g(t), where sin g = t / D. So the rays make up a parallel sinogram whose harmonics in angle are
#
#     C_n(t) = exp(i n g(t)) sum over views of w p(a, t) exp(-i n a),
#
# with the weights w of `coverage.py`. They are kept as far as the image can show them, which is beyond what the views
# resolve. So nothing is interpolated between views, which would blur the rim of the image. A wave of harmonic n and
# frequency k is all but zero within the radius n / (2 pi k); those that do not enter the field of view are dropped.

# The highest frequency that is kept, in cycles a column. Linear interpolation passes under a tenth of those beyond.
BAND = 0.75
_ANGULAR_BAND = 0.6  # the same along the rim of the field, which alone needs the highest harmonics
_UPSAMPLING = 3  # of the columns, before they are interpolated to even offsets
_SPARE = 1.05  # the period of the offsets, over the field's width; a view is as much longer, so that it does not wrap

# The sum over views is a non-uniform FFT, with a Kaiser-Bessel kernel that is right to 2e-4 at these values.
_TAPS = 6
_OVERSAMPLING = 1.25

# The ramp filter has long tails, which would wrap round the period. That reaches the field in so many harmonics.
_LOW_HARMONICS = 64
_TURNING_WIDTH = 4  # in cube roots of n; past its turning point by so much, a Bessel function is under 1e-4


class HarmonicSpectra(eqx.Module):
    """Q, for even views over half a turn."""

    weights: Float[np.ndarray, "view column"]
    softening: NumpyVector  # what the direct method does to each frequency of a view, besides the ramp
    to_offsets: Taps
    to_views: SparseMatrix  # from even angles; its adjoint spreads the views over them
    coarse_phases: Complex[np.ndarray, "offset coarse 1"]  # exp(i n g) is the product of these two
    fine_phases: Complex[np.ndarray, "offset 1 fine"]
    deapodisation: NumpyVector
    long_ramp: NumpyVector
    frequencies: NumpyVector  # in cycles per mm
    radius: NumpyVector
    view_length: int = eqx.field(static=True)
    turn: int = eqx.field(static=True)  # the number of those even angles

    def __init__(self, filter: ViewFilter) -> None:
        geometry = filter.geometry
        pitch = geometry.axis_pitch
        self.weights = filter.weights
        self.view_length = even_fast_length(_SPARE * geometry.columns)
        cycles = np.arange(int(BAND * self.view_length)) / self.view_length
        aliases = np.minimum(cycles, 1 - cycles)
        ramp_ratio = np.divide(aliases, cycles, out=np.ones_like(cycles), where=cycles > 0)
        self.softening = _UPSAMPLING * filter.softening_at(aliases) * np.sinc(cycles) ** 2 * ramp_ratio

        # Offsets beyond the detector read the zeros after the view.
        step = pitch / (2 * BAND)
        self.radius = np.array(geometry.field_radius)
        period = even_fast_length(_SPARE * 2 * self.radius / step)
        offsets = (np.arange(period) - period // 2) * step
        fan_angles = np.arcsin(np.clip(offsets, -self.radius, self.radius) * geometry.convergence)
        spare = (self.view_length - geometry.columns) / 2
        columns = np.clip(geometry.axis_column + offsets / np.cos(fan_angles) / pitch, -spare, self.view_length - spare)
        below, fraction = np.divmod(_UPSAMPLING * columns, 1)
        sources = (below + np.arange(-1, 3)[:, None]).astype(np.int32) % (_UPSAMPLING * self.view_length)
        self.to_offsets = Taps(jnp.asarray(sources), jnp.asarray(np.array(cubic_weights(fraction))))
        self.frequencies = np.fft.rfftfreq(period, step)[:-1]
        self.long_ramp = np.r_[ramp(2 * period), ramp(2 * period)[-2:0:-1]] / step

        blocks = even_fast_length(2 * np.pi * self.radius / pitch * _ANGULAR_BAND / _LOW_HARMONICS)
        harmonics = np.arange(blocks * _LOW_HARMONICS)
        self.coarse_phases = np.exp(1j * np.outer(fan_angles, harmonics[::_LOW_HARMONICS]))[:, :, None]
        self.fine_phases = np.exp(1j * np.outer(fan_angles, harmonics[:_LOW_HARMONICS]))[:, None]
        self.turn = even_fast_length(2 * _OVERSAMPLING * len(harmonics))
        self.to_views, self.deapodisation = _gridding(geometry.angles_deg, self.turn, harmonics)

    @property
    def angles_deg(self) -> NumpyVector:
        return np.arange(len(self.deapodisation)) * 180 / len(self.deapodisation)

    def __call__(self, sinogram: Sinogram) -> Complex[Array, "view frequency"]:
        waves = self._filtered(self._harmonics(self._at_even_offsets(sinogram))).T
        count = len(self.frequencies)

        # The sinogram is real, so the harmonic -n at the frequency k is the conjugate of n at -k.
        opposite = jnp.conj(jnp.roll(waves[::-1], 1, axis=0)[:count, :0:-1])
        turn = jnp.fft.ifft(jnp.hstack([waves[:count], jnp.zeros((count, 1), waves.dtype), opposite]))
        ahead, behind = jnp.split(turn, 2, axis=1)
        gains = np.where(np.arange(count), 2.0, 1.0) * (-1) ** np.arange(count) / len(waves)  # the axis is mid-period
        return (ahead + jnp.conj(behind)).T * gains.astype(sinogram.dtype)

    def _at_even_offsets(self, sinogram: Sinogram) -> Float[Array, "view offset"]:
        half = jnp.fft.rfft(sinogram * jnp.asarray(self.weights, sinogram.dtype), self.view_length)
        spectrum = past_nyquist(half, len(self.softening)) * jnp.asarray(self.softening, sinogram.dtype)
        by_column = jnp.fft.irfft(spectrum, _UPSAMPLING * self.view_length).T
        any_indices = self.to_offsets.sources[0]
        return written_out(self.to_offsets(written_out(by_column, any_indices)), any_indices).T

    def _harmonics(self, views: Float[Array, "view offset"]) -> Complex[Array, "harmonic offset"]:
        """C."""
        _, spread = jax.vjp(self.to_views, jnp.zeros((self.turn, views.shape[1]), views.dtype))
        sums = jnp.fft.rfft(spread(views)[0].T)[:, : len(self.deapodisation)]
        phases = jnp.asarray(self.coarse_phases, sums.dtype) * jnp.asarray(self.fine_phases, sums.dtype)
        return (sums * phases.reshape(sums.shape) * jnp.asarray(self.deapodisation, views.dtype)).T

    def _filtered(self, harmonics: Complex[Array, "harmonic offset"]) -> Complex[Array, "harmonic frequency"]:
        """The spectrum of each after the ramp filter, with the negative frequencies last."""
        real = harmonics.real.dtype
        period = harmonics.shape[1]
        low = jnp.fft.fft(harmonics[:_LOW_HARMONICS], 2 * period) * jnp.asarray(self.long_ramp, real)
        low = jnp.fft.fft(jnp.fft.ifft(low)[:, :period])

        cycles = np.abs(np.fft.fftfreq(period, 1 / period)).astype(real)
        frequencies = cycles * jnp.asarray(self.frequencies[1], real)
        order = np.arange(len(harmonics), dtype=real)[:, None]
        enters_field = (
            order - _TURNING_WIDTH * np.cbrt(order) < 2 * np.pi * jnp.asarray(self.radius, real) * frequencies
        )
        high = jnp.fft.fft(harmonics) * jnp.where(enters_field, frequencies, 0)
        return high.at[:_LOW_HARMONICS].set(low)


def past_nyquist(half: Complex[Array, "view half"], count: int) -> Complex[Array, "view count"]:
    """So many frequencies of the FFT of real views of even length, from their real FFT."""
    length = 2 * (half.shape[1] - 1)
    return jnp.hstack([half, jnp.conj(half[:, -2 : length - count : -1])])


def _gridding(angles_deg: NumpyVector, turn: int, harmonics: NumpyVector) -> tuple[SparseMatrix, NumpyVector]:
    """The kernel between the views and so many even angles, and 1 over its transform at these harmonics."""
    beta = kaiser_bessel_shape(_TAPS, _OVERSAMPLING)
    positions = angles_deg[:, None] / 360 * turn
    cells = np.floor(positions) + np.arange(_TAPS) - (_TAPS // 2 - 1)
    kernel = i0(beta * np.sqrt(np.maximum(1 - (2 * (cells - positions) / _TAPS) ** 2, 0))) / i0(beta)
    deapodisation = inverse_transform(harmonics / turn, _TAPS, beta) * i0(beta) / _TAPS
    return SparseMatrix(cells.astype(np.int32) % turn, kernel, turn), deapodisation


class FourierInverse(eqx.Module):
    """Filtered back-projection of one detector row, through the spectra of parallel views."""

    spectra: ViewSpectra | HarmonicSpectra
    nufft: RadialNufft
    in_field: Bool[np.ndarray, "y x"]

    def __init__(self, filter: ViewFilter, grid: Grid) -> None:
        geometry = filter.geometry
        folds_well = len(fold(geometry.angles_deg).angles_deg) <= _MOST_FOLDED_ANGLES * geometry.columns
        spectra = ViewSpectra(filter) if geometry.is_parallel and folds_well else HarmonicSpectra(filter)
        self.spectra = spectra
        padded = padded_size(grid.size)
        self.nufft = RadialNufft(grid.size, padded, spectra.angles_deg, spectra.frequencies * padded * grid.pixel_size)
        self.in_field = grid.x() ** 2 + grid.y() ** 2 <= geometry.field_radius**2

    def __call__(self, sinogram: Sinogram) -> Image:
        _, adjoint = jax.vjp(self.nufft, jnp.zeros(self.in_field.shape, sinogram.dtype))
        (image,) = adjoint(jnp.conj(self.spectra(sinogram)))
        return jnp.where(self.in_field, image, 0)


def _columns_across(geometry: Geometry, grid: Grid) -> float:
    return 2 * max(geometry.field_radius, grid.radius) / geometry.axis_pitch


def is_faster(geometry: Geometry, grid: Grid) -> bool:
    """Than the direct method, with its planning shared between two images."""
    is_large = grid.size >= _LEAST_SIZE
    return is_large and geometry.views * grid.size**2 >= _LEAST_VIEWS * _columns_across(geometry, grid) ** 2


def fourier_bytes(geometry: Geometry, grid: Grid) -> int:
    """The memory that it takes, if it is chosen."""
    return int(_BYTES_PER_SQUARE * _columns_across(geometry, grid) ** 2) if is_faster(geometry, grid) else 0
