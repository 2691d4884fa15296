"""Wavelet transforms, orthonormal and undecimated, and sparsity in them."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jbhc._util.arrays import Image, ImageLike, Scalar, ScalarLike
from jbhc._util.errors import InputError
from jbhc.objective.composite import Split, SplitTerm
from jbhc.objective.penalties import L1
from jbhc.objective.term import NonSmooth, Prediction, Unknowns, prior_axes

# Haar's filter and Daubechies' of four taps, each of unit norm.
_ROOT_3 = 3**0.5
_LOW_PASS_TAPS = {
    "haar": (2**-0.5, 2**-0.5),
    "db2": tuple(tap / 32**0.5 for tap in (1 + _ROOT_3, 3 + _ROOT_3, 3 - _ROOT_3, 1 - _ROOT_3)),
}
# They find a threshold to 2^-32 of the largest coefficient, which is finer than that coefficient's float32 rounding.
_BISECTIONS = 32


class Wavelet(eqx.Module):
    """The periodic wavelet transform of each slice, or of a whole volume.

    One level turns n samples x along an axis into n // 2 low-pass and as many high-pass coefficients:

        low_i = sum_k h_k x_(2i + k),    high_i = sum_k (-1)^k h_(K - 1 - k) x_(2i + k)

    h holds the K taps of the low-pass filter. Both axes are split so, and the next level splits the band that is
    low-pass in both. It is orthonormal at any size, since the last sample of an odd length is passed through.

    Attributes:
        name: "haar" or "db2".
        levels: How many levels; fewer are used if the image is too small for them.
        across_slices: Whether a volume is split along its slices too, for as many levels as they can be halved.

    Raises:
        InputError: The name is not known, or there is less than one level.
    """

    name: str = eqx.field(static=True, default="haar")
    levels: int = eqx.field(static=True, default=5)
    across_slices: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        if self.name not in _LOW_PASS_TAPS or self.levels < 1:
            raise InputError(f"A wavelet is {' or '.join(_LOW_PASS_TAPS)}, with one level or more.")

    @eqx.filter_jit
    def __call__(self, image: ImageLike) -> Image:
        """The coefficients in the image's shape, (y, x) or (slice, y, x), with the coarsest band at the top left."""
        return self._transform(jnp.asarray(image), self._usable_levels(image.shape))

    @eqx.filter_jit
    def T(self, coefficients: ImageLike) -> Image:
        """The image that has these coefficients: the adjoint, which is also the inverse."""
        values = jnp.asarray(coefficients)
        adjoint = jax.linear_transpose(self, values)
        (image,) = adjoint(values)
        return image

    def details(self, shape: tuple[int, ...]) -> Bool[np.ndarray, "*slice y x"]:
        """Which coefficients are details.

        Args:
            shape: The image's.

        Returns:
            A mask of shape (y, x) or, across slices, (slice, y, x). It is False in the coarsest band, which holds the
            image's level and is never penalised.
        """
        rows, columns = shape[-2:]
        levels = self._usable_levels(shape)
        is_detail = np.ones((rows, columns), bool)
        is_detail[: rows // 2**levels, : columns // 2**levels] = False
        if not self.across_slices or len(shape) < 3:
            return is_detail
        coarse_slices = max(shape[-3] // 2**levels, 1)
        return is_detail | (np.arange(shape[-3]) >= coarse_slices)[:, None, None]

    def _usable_levels(self, shape: tuple[int, ...]) -> int:
        possible_halvings = min(shape[-2:]).bit_length() - 1
        return min(self.levels, possible_halvings)

    def _transform(self, image: Image, levels: int) -> Image:
        if not levels:
            return image
        bands = self._split_and_swap(self._split_and_swap(image))
        if not self.across_slices or image.ndim < 3 or image.shape[-3] == 1:
            return self._transform_top_left(bands, levels - 1)
        slices_last = jnp.moveaxis(bands, -3, -1)
        bands = jnp.moveaxis(self._split_and_swap(slices_last).swapaxes(-1, -2), -1, -3)
        low, high = jnp.split(bands, [image.shape[-3] // 2], axis=-3)
        return jnp.concatenate([self._transform_top_left(low, levels - 1), high], axis=-3)

    def _transform_top_left(self, bands: Image, levels: int) -> Image:
        low_rows = bands.shape[-2] // 2
        low_columns = bands.shape[-1] // 2
        top_left = self._transform(bands[..., :low_rows, :low_columns], levels)
        top = jnp.concatenate([top_left, bands[..., :low_rows, low_columns:]], axis=-1)
        return jnp.concatenate([top, bands[..., low_rows:, :]], axis=-2)

    def _split_and_swap(self, image: Image) -> Image:
        """One level along the last axis, which then becomes the second last. Twice over is a level along both."""
        taps = _LOW_PASS_TAPS[self.name]
        pair_count = image.shape[-1] // 2
        pairs = image[..., : 2 * pair_count].reshape(*image.shape[:-1], pair_count, 2)
        samples = [jnp.roll(pairs[..., k % 2], -(k // 2), axis=-1) for k in range(len(taps))]  # x_(2i + k)

        low = sum(tap * sample for tap, sample in zip(taps, samples, strict=True))
        high = sum(tap * sample for tap, sample in zip(_high_pass(taps), samples, strict=True))
        odd_sample = image[..., 2 * pair_count :]
        return jnp.concatenate([jnp.asarray(low), jnp.asarray(high), odd_sample], axis=-1).swapaxes(-1, -2)


def _high_pass(low_pass_taps: tuple[float, ...]) -> tuple[float, ...]:
    return tuple((-1) ** k * tap for k, tap in enumerate(reversed(low_pass_taps)))


def as_wavelet(wavelet: Wavelet | str) -> Wavelet:
    """The wavelet itself, or the one of that name with the default levels."""
    return wavelet if isinstance(wavelet, Wavelet) else Wavelet(wavelet)


class WaveletL1(NonSmooth):
    """The l1 norm of the image's detail coefficients.

        weight sum_i |(W x)_i|

    W is the wavelet transform, and i runs over all but its coarsest band.

    Attributes:
        weight: In mm for an image in 1/mm.
        wavelet: W, as a `Wavelet`, "haar" or "db2".

    Raises:
        InputError: The wavelet's name is not known.
    """

    weight: ScalarLike = eqx.field(converter=jnp.asarray)
    wavelet: Wavelet = eqx.field(default="haar", converter=as_wavelet)

    def __call__(self, prediction: Prediction) -> Scalar:
        coefficients = self.wavelet(prediction.image)
        is_detail = self.wavelet.details(coefficients.shape)
        return self.weight * jnp.sum(jnp.abs(coefficients) * is_detail)

    def prox(self, unknowns: Unknowns, step: Scalar | Image) -> Image:
        """Soft thresholding: each detail coefficient moves at most step x weight towards 0.

        Raises:
            InputError: The step is not one number.
        """
        if jnp.ndim(step):
            raise InputError("The prox of wavelet_l1 needs one step for all pixels; use an unscaled step.")
        coefficients = self.wavelet(unknowns.image)
        is_detail = self.wavelet.details(coefficients.shape)
        threshold = (step * self.weight * is_detail).astype(coefficients.dtype)
        return self.wavelet.T(coefficients - jnp.clip(coefficients, -threshold, threshold))


class UndecimatedWaveletL1(SplitTerm):
    """The l1 norm of the details of the undecimated wavelet transform, which leaves no grid of blocks in the image.

        weight mean_s sum_i |(W shift_s x)_i|

    That is the mean of `WaveletL1` over all circular shifts s of the image, where 2^levels divides its size. So a
    weight means the same in both. It is computed with filters whose taps are spread twice as wide at each level, and
    holds three images a level, or seven across slices.

    Attributes:
        weight: In mm for an image in 1/mm.
        wavelet: W, as a `Wavelet`, "haar" or "db2". By default it is Haar's, with two levels.

    Raises:
        InputError: The wavelet's name is not known.
    """

    weight: ScalarLike = eqx.field(converter=jnp.asarray)
    wavelet: Wavelet = eqx.field(default=Wavelet("haar", 2), converter=as_wavelet)

    def splits(self) -> tuple[Split, ...]:
        """The l1 norm of the details."""
        return (Split(L1(self.weight), self._details),)

    def _details(self, prediction: Prediction) -> Float[Array, "band *slice y x"]:
        low_pass = _LOW_PASS_TAPS[self.wavelet.name]
        coarse = prediction.image
        details = []
        for level in range(max(self.wavelet._usable_levels(coarse.shape), 1)):
            spread = 2**level
            bands = [coarse]
            for axis in prior_axes(coarse, self.wavelet.across_slices):
                if coarse.shape[axis] >= 2 * spread:
                    both_taps = low_pass, _high_pass(low_pass)
                    bands = [_filtered(band, taps, spread, axis) for band in bands for taps in both_taps]
            coarse, *new_details = bands
            details += new_details
        return jnp.stack(details)


def _filtered(image: Image, taps: tuple[float, ...], spread: int, axis: int) -> Image:
    """sum_k h_k x_(i + spread k) / 2. The half is the share of the shifts under which decimation keeps sample i."""
    return jnp.asarray(sum(tap / 2 * jnp.roll(image, -spread * k, axis) for k, tap in enumerate(taps)))


class WaveletSparsity(NonSmooth):
    """The constraint that only so many of the image's detail coefficients differ from zero.

    Attributes:
        keep: How many may, over all slices together. The coarsest band is not counted.
        wavelet: A `Wavelet`, "haar" or "db2".

    Raises:
        InputError: The wavelet's name is not known.
    """

    is_constraint: ClassVar[bool] = True
    keep: ScalarLike = eqx.field(converter=jnp.asarray)
    wavelet: Wavelet = eqx.field(default="haar", converter=as_wavelet)

    def prox(self, unknowns: Unknowns, step: Scalar | Image) -> Image:
        """Hard thresholding: all but the largest `keep` detail coefficients are set to 0, whatever the step."""
        coefficients = self.wavelet(unknowns.image)
        is_detail = self.wavelet.details(coefficients.shape)
        magnitudes = jax.lax.stop_gradient(jnp.abs(coefficients) * is_detail)
        threshold = _threshold_that_keeps(magnitudes, self.keep)
        kept = (magnitudes > threshold) | ~is_detail
        return self.wavelet.T(jnp.where(kept, coefficients, 0))


class _Bracket(NamedTuple):
    low: Scalar
    high: Scalar  # never lets too many through


def _threshold_that_keeps(magnitudes: Image, count: ScalarLike) -> Scalar:
    """The least threshold that at most `count` magnitudes exceed. Bisection finds it far sooner than a sort."""

    def bisect(_: int, bracket: _Bracket) -> _Bracket:
        middle = (bracket.low + bracket.high) / 2
        too_many = jnp.sum(magnitudes > middle) > count
        return _Bracket(low=jnp.where(too_many, middle, bracket.low), high=jnp.where(too_many, bracket.high, middle))

    largest = magnitudes.max()
    return jax.lax.fori_loop(0, _BISECTIONS, bisect, _Bracket(low=0 * largest, high=largest)).high
