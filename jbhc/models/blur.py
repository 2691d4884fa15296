"""The blur of the scintillator and the focal spot, and the removal of the error that it makes along edges."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from jbhc._util.arrays import ScalarLike, Sinogram, SinogramLike
from jbhc._util.errors import InputError

_REACH_PER_WIDTH = 3  # beyond three widths and half a cell lies under 1e-3 of the kernel
_LEAST_WIDTH = 1e-3  # cells; the kernel is then one cell, and its derivative is finite

# Sharpening. The relaxation must stay below 2; with fewer steps, a face of steel stays over 0.15 cells too far in.
_STEPS = 5
_OVER_RELAXATION = 1.85
_DARKEST = 60.0  # of log attenuation; float32 still holds exp(-60)


class Blur(eqx.Module):
    """A Gaussian blur of the signal, which each cell then averages over its own width.

        T = blur(T_primary)

    A detector blurs the transmission T and not its logarithm, so a ray along an edge reads too little attenuation.
    That draws dark lines along flat faces, and moves surfaces inwards. `undone` removes this error.

    The methods take and return sinograms of shape (view, column) or (view, row, column). Beyond the detector's edge
    the outermost cell repeats.

    Args:
        width: The Gaussian's standard deviation in detector cells.
        reach: How many cells to each side the kernel has. By default that is three widths, or 3 if `width` is traced.

    Raises:
        InputError: If the width is negative or not finite.

    Example:
        >>> import numpy as np
        >>> from jbhc.models import Blur
        >>> edge = np.array([[0.0, 0.0, 0.0, 0.0, 4.0, 4.0, 4.0, 4.0]])
        >>> round(float(Blur(0.7)(edge).mean()), 2)  # the mean was 2
        1.63
    """

    width: ScalarLike
    reach: int = eqx.field(static=True)

    def __init__(self, width: ScalarLike, reach: int | None = None) -> None:
        known_width = 1.0 if isinstance(width, jax.core.Tracer) else float(width)
        if not 0 <= known_width < np.inf:
            raise InputError(f"The blur's width is {width}; give a standard deviation of 0 or more detector cells.")
        self.width = jnp.asarray(width, float)
        self.reach = reach or _REACH_PER_WIDTH * max(1, math.ceil(known_width))

    @property
    def margin(self) -> int:
        """How many cells away a measurement can be and still change what `undone` gives."""
        return (_STEPS + 1) * self.reach

    def binned(self, factor: float) -> "Blur":
        """The same blur, on a detector whose cells are `factor` times as wide."""
        return Blur(float(self.width) / factor)

    def spread(self, values: SinogramLike, shift: float = 0.0) -> Sinogram:
        """blur(values), which is linear.

        Args:
            values: One for each cell.
            shift: How far to the right of its cell's middle each value stands, in cells.

        Returns:
            What each cell receives.
        """
        values = jnp.asarray(values)
        for axis in range(1, values.ndim):
            weights = self._kernel(shift if axis == values.ndim - 1 else 0.0).astype(values.dtype)
            neighbours = _shifted(values, axis, self.reach)
            values = sum(map(jnp.multiply, weights, neighbours), start=jnp.zeros_like(values))
        return values

    def __call__(self, primary: SinogramLike) -> Sinogram:
        """Add the blur: the measured log attenuation, from the primary beam's."""
        return -jnp.log(self.spread(jnp.exp(-jnp.minimum(primary, _DARKEST))))

    def sharpened(self, measured: SinogramLike, open_beam_counts: ScalarLike = np.inf) -> Sinogram:
        """The primary beam's log attenuation, as far as the measured one shows it, by Gold's ratio method.

            y <- y + r d^3 / (d^2 + 1 / n),    d = measured - self(y)

        r is a little over 1, and n is the ray's count of photons, so that what is only noise is not sharpened. y is
        held within the range of the measurements around it, so that edges do not ring.

        Args:
            measured: Log attenuation.
            open_beam_counts: Photons per ray in air.

        Returns:
            y.
        """
        measured = jnp.asarray(measured)
        least = _nearby(jnp.minimum, measured, self.reach)
        most = _nearby(jnp.maximum, measured, self.reach)
        variance = jnp.exp(jnp.minimum(measured, _DARKEST)) / open_beam_counts + jnp.finfo(measured.dtype).eps ** 2

        def step(_: int, sharp: Sinogram) -> Sinogram:
            misfit = measured - self(sharp)
            change = _OVER_RELAXATION * misfit**3 / (misfit**2 + variance)
            return jnp.clip(sharp + change, least, most).astype(sharp.dtype)

        return jax.lax.fori_loop(0, _STEPS, step, measured)

    def undone(
        self,
        measured: SinogramLike,
        linearise: Callable[[Sinogram], Sinogram] = jnp.asarray,
        open_beam_counts: ScalarLike = np.inf,
    ) -> Sinogram:
        """The line integrals that a detector would give if it blurred them, and not the signal.

            p = blur(G(y)) + G'(y) (measured - self(y)),    y = sharpened(measured)

        The second term puts back the noise and the detail that y does not explain, so both end as they began.

        Args:
            measured: Log attenuation.
            linearise: G, from each ray's log attenuation to its line integral. By default there is no hardening.
            open_beam_counts: Photons per ray in air.

        Returns:
            p.
        """
        sharp = self.sharpened(measured, open_beam_counts)
        line_integrals, unexplained = jax.jvp(linearise, (sharp,), ((measured - self(sharp)).astype(sharp.dtype),))
        return self.spread(line_integrals) + unexplained

    def _kernel(self, shift: float) -> Float[Array, " tap"]:
        """The share that a cell receives from each of its neighbours, from the left."""
        distances = np.abs(np.arange(-self.reach, self.reach + 1) + shift)
        width = jnp.maximum(self.width, _LEAST_WIDTH)
        shares = ndtr((0.5 - distances) / width) - ndtr((-0.5 - distances) / width)
        return shares / shares.sum()


def _shifted(values: Sinogram, axis: int, reach: int) -> list[Sinogram]:
    """Each cell's neighbours along an axis, from `reach` before it to `reach` after it."""
    padding = [(reach, reach) if other == axis else (0, 0) for other in range(values.ndim)]
    padded = jnp.pad(values, padding, mode="edge")
    return [
        jax.lax.slice_in_dim(padded, start, start + values.shape[axis], axis=axis) for start in range(2 * reach + 1)
    ]


def _nearby(choose: Callable[[Sinogram, Sinogram], Sinogram], values: Sinogram, reach: int) -> Sinogram:
    """The least or the greatest of each view's values within `reach` cells."""
    for axis in range(1, values.ndim):
        values, *others = _shifted(values, axis, reach)
        for other in others:
            values = choose(values, other)
    return values
