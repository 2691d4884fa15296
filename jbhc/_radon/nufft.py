"""A non-uniform FFT that samples an image's spectrum along lines through the origin.

In one dimension, for pixels f_n at positions x_n from the image's middle, in units of the padded width, it finds

    F(k) = sum_n f_n exp(-2 pi i k x_n)

at any real k, from an FFT G of the padded image, which gives whole k alone:

    G(m) = sum_n s(x_n) f_n exp(-2 pi i m x_n),    F(k) ~ sum over the 4 whole m nearest to k of w_m(k) G(m).

Interpolating a spectrum dims the rim of its image, and the deapodisation s makes up for that beforehand. s is that of a
Kaiser-Bessel kernel, and the weights w are fitted to s by least squares. In two dimensions both are products of one
factor an axis. A "cell" is one whole frequency of the FFT.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int
from scipy.fft import next_fast_len

from jbhc._radon.primitives import SparseMatrix, in_even_shares, take
from jbhc._util.arrays import Indices, NumpyVector

# The cells that are read along each axis, and the padded width over the image's. More of either is more accurate and
# slower; with these a smooth image's projection is right to better than 0.4%.
_TAPS = 4
_OVERSAMPLING = 1.5
_TAP_OFFSETS = np.arange(_TAPS, dtype=np.int32) - (_TAPS // 2 - 1)  # from the cell at or below a frequency
_BORDER = _TAPS // 2 + 1  # cells below zero that the taps may reach
# The weights are tabulated at so many fractions of a cell, and fitted at so many positions across the image. Both are
# chosen: more cost only time in planning.
_FRACTIONS = 4096
_FITTED_POSITIONS = 65
# XLA's threads take complex FFTs in batches, and round a part of a batch differently from run to run.
_FFT_BATCH = 16


def even_fast_length(least: float) -> int:
    """The shortest even length, no less than `least`, at which a real FFT is fast."""
    return 2 * next_fast_len(int(np.ceil(least / 2)), real=True)


def padded_size(size: int) -> int:
    """The side of the FFT for an image of `size` pixels a side."""
    return even_fast_length(max(_OVERSAMPLING * size, 4 * _BORDER))


class RadialNufft(eqx.Module):
    """From a real image to its spectrum on one line a view, with the image's middle as the origin.

    The lines are folded into one octant (see `fold`). The real and imaginary parts of the four octants are laid side
    by side, in the eight lanes of one vector, and interpolated together.

    Args:
        size: The image's pixels a side.
        padded: `padded_size(size)`.
        angles_deg: The direction of each line.
        frequencies: The distances from the origin at which every line is sampled, in cells.
    """

    deapodisation: Float[Array, " x"]
    cell_indices: Int[Array, "cell octant"]  # in the flattened half-spectrum
    cell_signs: Float[Array, "cell octant"]  # -1 where that holds the conjugate, and else 1
    centring: Complex[Array, "cell octant"]  # moves the origin from the image's corner to its middle
    interpolation: SparseMatrix  # from the cells to the samples of the folded lines
    view_lines: Int[Array, " view"]  # as in `FoldedViews`
    view_signs: Float[Array, "view 1"]
    padded: int = eqx.field(static=True)
    samples: int = eqx.field(static=True)  # on each line

    def __init__(self, size: int, padded: int, angles_deg: NumpyVector, frequencies: NumpyVector) -> None:
        self.padded = padded
        self.samples = len(frequencies)
        middle = (size - 1) / 2
        self.deapodisation = jax.device_put(_deapodisation((np.arange(size) - middle) / padded))

        views = fold(angles_deg)
        self.view_lines = jax.device_put(views.lines)
        self.view_signs = jax.device_put(views.signs)

        weight_table = _weight_table(np.linspace(-middle, middle, _FITTED_POSITIONS) / padded)
        interpolation = _interpolation(frequencies, views.angles_deg, weight_table)
        self.interpolation = interpolation.matrix
        cells = unfold(interpolation.across, interpolation.along)

        # Only half of the spectrum is computed. A cell of the other half is the conjugate of the one opposite.
        signs = np.where(cells.right % padded > padded // 2, -1, 1)
        indices = (signs * cells.right % padded) * padded + (signs * cells.down % padded)
        self.cell_indices = jax.device_put(indices.astype(np.int32))
        self.cell_signs = jax.device_put(signs.astype(float))

        # The phase depends on the sum of a cell's two frequencies alone, so it is tabulated by that.
        bound = 2 * (int(frequencies.max()) + _BORDER)
        phases = np.exp(2j * np.pi * np.arange(-bound, bound) * middle / padded)
        self.centring = jax.device_put(phases[cells.down + cells.right + bound])

    def __call__(self, image: Float[Array, "y x"]) -> Complex[Array, "view sample"]:
        spectrum = self._half_spectrum(image)
        cells = _conjugated(take(spectrum.ravel(), self.cell_indices), self.cell_signs)
        cells = cells * self.centring.astype(spectrum.dtype)

        lanes = self.interpolation(jnp.concatenate([cells.real, cells.imag], axis=1))
        samples = lax.complex(lanes[:, :OCTANTS], lanes[:, OCTANTS:])

        # From (folded angle, sample, octant) to one line a row, and then to one line a view.
        lines = samples.reshape(-1, self.samples, OCTANTS).swapaxes(1, 2).reshape(-1, self.samples)
        return _conjugated(take(lines, self.view_lines), self.view_signs)

    def _half_spectrum(self, image: Float[Array, "y x"]) -> Complex[Array, "right down"]:
        """G, but for `centring`. It is taken one axis at a time, which skips the rows of padding."""
        deapodisation = self.deapodisation.astype(image.dtype)
        along_x = jnp.fft.rfft(image * deapodisation * deapodisation[:, None], self.padded).T
        to_whole_batches = (0, -len(along_x) % _FFT_BATCH)
        to_padded_size = (0, self.padded - len(image))
        return jnp.fft.fft(jnp.pad(along_x, [to_whole_batches, to_padded_size]))


def _conjugated(values: Complex[Array, "..."], signs: Float[Array, "..."]) -> Complex[Array, "..."]:
    """Where the sign is -1."""
    return lax.complex(values.real, values.imag * signs.astype(values.real.dtype))


def kaiser_bessel_shape(taps: int, oversampling: float) -> float:
    """The kernel's parameter beta that is usual in gridding."""
    return float(np.pi * np.sqrt((taps * (1 - 0.5 / oversampling)) ** 2 - 0.8))


def inverse_transform(positions: NumpyVector, taps: int, beta: float) -> NumpyVector:
    """1 / the Fourier transform of a Kaiser-Bessel kernel, but for a constant factor."""
    root = np.sqrt(beta**2 - (np.pi * taps * positions) ** 2)
    return root / np.sinh(root)


def _deapodisation(positions: NumpyVector) -> NumpyVector:
    """s(x), scaled so that s(0) = 1."""
    beta = kaiser_bessel_shape(_TAPS, _OVERSAMPLING)
    return inverse_transform(positions, _TAPS, beta) * np.sinh(beta) / beta


def _weight_table(positions: NumpyVector) -> Float[np.ndarray, "fraction tap"]:
    """For each k from 0 to 1, the real weights w that best meet, at these positions x,

        s(x) sum_m w_m exp(-2 pi i m x) = exp(-2 pi i k x).

    Were that exact, so would F(k) be, for any image.
    """
    phase = 2j * np.pi * positions[:, None]
    basis = _deapodisation(positions)[:, None] * np.exp(-phase * _TAP_OFFSETS)
    targets = np.exp(-phase * np.linspace(0, 1, _FRACTIONS + 1))
    weights, *_ = np.linalg.lstsq(np.r_[basis.real, basis.imag], np.r_[targets.real, targets.imag])
    return weights.T


class _Interpolation(NamedTuple):
    """A matrix, and the cells of the folded spectrum that are its inputs."""

    matrix: SparseMatrix
    across: Indices
    along: Indices


def _interpolation(
    frequencies: NumpyVector, angles_deg: NumpyVector, weight_table: Float[np.ndarray, "fraction tap"]
) -> _Interpolation:
    """What interpolates the spectrum along lines from 0 to 45 degrees. Its inputs are just the cells that it reads."""
    # Each sample's (across, along) in a square of cells that starts _BORDER below zero.
    width = int(frequencies.max()) + 2 * _BORDER
    angles = np.radians(angles_deg)[:, None]
    positions = _BORDER + np.stack([frequencies * np.sin(angles), frequencies * np.cos(angles)]).reshape(2, -1)
    below = positions.astype(np.int32)

    # The _TAPS x _TAPS cells around each sample, as indices into the flattened square, and their weights.
    across_below, along_below = below
    neighbourhood = (_TAP_OFFSETS[:, None] * width + _TAP_OFFSETS).ravel()
    cells = (across_below * width + along_below)[:, None] + neighbourhood
    fractions = np.rint((positions - below) * _FRACTIONS).astype(np.int32)
    across_weights, along_weights = weight_table.astype(np.float32).take(fractions, axis=0)
    weights = (across_weights[:, :, None] * along_weights[:, None]).reshape(cells.shape)

    # Number the cells that any sample reads.
    is_read = np.zeros(width**2, bool)
    is_read[cells] = True
    sources = np.cumsum(is_read, dtype=np.int32)[cells] - 1
    inputs = in_even_shares(np.flatnonzero(is_read))
    across, along = np.divmod(inputs, width)
    return _Interpolation(SparseMatrix(sources, weights, len(inputs)), across - _BORDER, along - _BORDER)


# The symmetry by which lines through a square spectrum share their interpolation weights.
#
# Mirrored or transposed, every line through the origin lies between 0 and 45 degrees. So one "folded" angle b in that
# range stands for four lines, each in its own octant of the spectrum:
#
#     octant   0    1     2        3
#     angle    b    -b    90 - b   b - 90
#
# The other four octants point left. They hold the conjugates of these, since the image is real.

OCTANTS = 4
# Folded angles that agree to so many decimals of a degree are one. More would let rounding keep them apart.
_DECIMALS = 5


class FoldedViews(NamedTuple):
    """Where each view's line is found among the folded angles."""

    angles_deg: NumpyVector  # the distinct folded angles
    lines: Int[np.ndarray, " view"]  # OCTANTS x the index of the view's folded angle + its octant
    signs: Float[np.ndarray, "view 1"]  # -1 where the view points left and so takes the conjugate, and else 1


def fold(angles_deg: NumpyVector) -> FoldedViews:
    """Evenly spaced views fold together in fours; irregular ones gain nothing."""
    rightward = (angles_deg + 90) % 180 - 90
    was_turned = np.cos(np.radians(angles_deg - rightward)) < 0
    signs = np.where(was_turned, -1.0, 1.0)[:, None]

    folded = 45 - np.abs(45 - np.abs(rightward))
    distinct, index = np.unique(np.round(folded, _DECIMALS), return_inverse=True)
    octant = 2 * (np.abs(rightward) > 45) + (rightward < 0)
    return FoldedViews(distinct, (OCTANTS * index + octant).astype(np.int32), signs)


class Frequencies(NamedTuple):
    """Whole frequencies of the image's two-dimensional FFT."""

    down: Int[np.ndarray, "cell octant"]  # along the image's first axis, which runs against y
    right: Int[np.ndarray, "cell octant"]


def unfold(across: Indices, along: Indices) -> Frequencies:
    """The counterparts in each octant of cells of the folded spectrum, where a line runs along (cos b, sin b).

    `along` is the first of those coordinates, and `across` the second.
    """
    down = np.stack([-across, across, -along, along], 1)
    right = np.stack([along, along, across, across], 1)
    return Frequencies(down, right)
