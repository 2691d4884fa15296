"""The ramp preconditioner."""

import equinox as eqx
import jax.numpy as jnp

from jbhc._util.arrays import HostMask, Image, ScalarLike


class RampPreconditioner(eqx.Module):
    """Nearly the inverse of projecting and then back-projecting, which damps each spatial frequency f as 1 / f.

    It filters each slice with a ramp that levels off:

        gain(f) = f / sqrt(f^2 + knee^2).

    Args:
        knee: Where the ramp levels off, in cycles per pixel. Put it where the views no longer cover the spectrum,
            about views / (pi x size), or where a prior takes over from the data.
        inside: A mask of the image's shape. Pixels where it is False are left as they start.
    """

    knee: ScalarLike = eqx.field(converter=jnp.asarray, default=0.25)
    inside: HostMask | bool = True

    def __call__(self, image: Image) -> Image:
        """Filter an image.

        Args:
            image: Usually a gradient, of shape (y, x) or (slice, y, x).

        Returns:
            The filtered image, of the same shape, which is zero outside the mask.
        """
        rows, columns = image.shape[-2:]
        frequency = jnp.hypot(jnp.fft.fftfreq(rows)[:, None], jnp.fft.rfftfreq(columns))
        frequency = frequency + 0.5 / columns  # half a bin more, or the image's mean could never change
        gain = (frequency / jnp.hypot(frequency, self.knee)).astype(image.dtype)
        # Masking both before and after keeps the map symmetric.
        return jnp.fft.irfft2(jnp.fft.rfft2(image * self.inside) * gain, (rows, columns)) * self.inside
