"""The ramp preconditioner."""

import equinox as eqx
import jax.numpy as jnp

from jbhc._util.arrays import HostMask, Image, ScalarLike


class RampPreconditioner(eqx.Module):
    """Nearly the inverse of project-then-transpose, which damps each spatial frequency f as 1 / f.

    The ramp levels off at `knee`, in cycles a pixel. Put that where the views no longer cover the spectrum,
    about views / (pi x size), or where a prior takes over from the data. Pixels where the mask
    `inside` is False are left as they start.
    """

    knee: ScalarLike = eqx.field(converter=jnp.asarray, default=0.25)
    inside: HostMask | bool = True

    def __call__(self, image: Image) -> Image:
        rows, columns = image.shape[-2:]
        frequency = jnp.hypot(jnp.fft.fftfreq(rows)[:, None], jnp.fft.rfftfreq(columns)) + 0.5 / columns
        gain = (frequency / jnp.hypot(frequency, self.knee)).astype(image.dtype)
        return jnp.fft.irfft2(jnp.fft.rfft2(image * self.inside) * gain, (rows, columns)) * self.inside
