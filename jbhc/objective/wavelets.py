"""An orthonormal wavelet transform, and sparsity in it."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jbhc._util.arrays import Image, ImageLike, Scalar, ScalarLike
from jbhc._util.errors import InputError
from jbhc.objective.term import NonSmooth, Prediction, Unknowns

_ROOT_3 = 3**0.5
_LOW_PASS = {
    "haar": (2**-0.5, 2**-0.5),
    "db2": tuple(tap / 32**0.5 for tap in (1 + _ROOT_3, 3 + _ROOT_3, 3 - _ROOT_3, 1 - _ROOT_3)),
}
_BISECTIONS = 32


class Wavelet(eqx.Module):
    """The periodic transform of each plane, coarsest band at the top left. `name` is "haar" or "db2".

    It is orthonormal at any size, since the last sample of an odd length is passed through.
    """

    name: str = eqx.field(static=True, default="haar")
    levels: int = eqx.field(static=True, default=5)

    def __check_init__(self) -> None:
        if self.name not in _LOW_PASS or self.levels < 1:
            raise InputError(f"A wavelet is {' or '.join(_LOW_PASS)}, with one level or more.")

    def _split(self, image: Image) -> Image:
        """One level along the last axis, which then becomes the second last."""
        taps, even = _LOW_PASS[self.name], image.shape[-1] // 2 * 2
        pairs = image[..., :even].reshape(*image.shape[:-1], even // 2, 2)
        shifted = [jnp.roll(pairs[..., k % 2], -(k // 2), -1) for k in range(len(taps))]
        low = sum(tap * part for tap, part in zip(taps, shifted, strict=True))
        high = sum((-1) ** k * tap * part for k, (tap, part) in enumerate(zip(taps[::-1], shifted, strict=True)))
        return jnp.concatenate([jnp.asarray(low), jnp.asarray(high), image[..., even:]], -1).swapaxes(-1, -2)

    def _depth(self, shape: tuple[int, ...]) -> int:
        return min(self.levels, min(shape[-2:]).bit_length() - 1)

    @eqx.filter_jit
    def __call__(self, image: ImageLike) -> Image:
        def transform(image: Image, levels: int) -> Image:
            if not levels:
                return image
            bands, (rows, columns) = self._split(self._split(image)), (side // 2 for side in image.shape[-2:])
            top = jnp.concatenate([transform(bands[..., :rows, :columns], levels - 1), bands[..., :rows, columns:]], -1)
            return jnp.concatenate([top, bands[..., rows:, :]], -2)

        return transform(jnp.asarray(image), self._depth(image.shape))

    @eqx.filter_jit
    def T(self, coefficients: ImageLike) -> Image:
        """The transpose, which is the inverse."""
        values = jnp.asarray(coefficients)
        return jax.linear_transpose(self, values)(values)[0]

    def details(self, shape: tuple[int, ...]) -> Bool[np.ndarray, "y x"]:
        """False in the coarsest band, which holds the image's level and is never penalised."""
        details, depth = np.ones(shape[-2:], bool), self._depth(shape)
        details[: shape[-2] >> depth, : shape[-1] >> depth] = False
        return details


def as_wavelet(wavelet: Wavelet | str) -> Wavelet:
    return wavelet if isinstance(wavelet, Wavelet) else Wavelet(wavelet)


class WaveletL1(NonSmooth):
    """weight x the sum of the magnitudes of the detail coefficients."""

    weight: ScalarLike = eqx.field(converter=jnp.asarray)
    wavelet: Wavelet = eqx.field(default="haar", converter=as_wavelet)

    def __call__(self, prediction: Prediction) -> Scalar:
        image = prediction.image
        return self.weight * jnp.sum(jnp.abs(self.wavelet(image)) * self.wavelet.details(image.shape))

    def prox(self, unknowns: Unknowns, step: Scalar | Image) -> Image:
        if jnp.ndim(step):
            raise InputError("The prox of wavelet_l1 needs one step for all pixels; use an unscaled step.")
        coefficients = self.wavelet(unknowns.image)
        bound = (step * self.weight * self.wavelet.details(coefficients.shape)).astype(coefficients.dtype)
        return self.wavelet.T(coefficients - jnp.clip(coefficients, -bound, bound))


class WaveletSparsity(NonSmooth):
    """The constraint that at most `keep` detail coefficients are not zero. Its prox is hard thresholding."""

    is_constraint: ClassVar[bool] = True
    keep: ScalarLike = eqx.field(converter=jnp.asarray)
    wavelet: Wavelet = eqx.field(default="haar", converter=as_wavelet)

    def prox(self, unknowns: Unknowns, step: Scalar | Image) -> Image:
        coefficients = self.wavelet(unknowns.image)
        details = self.wavelet.details(coefficients.shape)
        sizes = jax.lax.stop_gradient(jnp.abs(coefficients) * details)

        def bisect(_: int, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:  # far quicker than a sort
            middle = (ends[0] + ends[1]) / 2
            too_many = jnp.sum(sizes > middle) > self.keep
            return jnp.where(too_many, middle, ends[0]), jnp.where(too_many, ends[1], middle)

        _, threshold = jax.lax.fori_loop(0, _BISECTIONS, bisect, (0 * sizes.max(), sizes.max()))
        return self.wavelet.T(jnp.where((sizes > threshold) | ~details, coefficients, 0))
