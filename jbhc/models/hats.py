"""The mass-attenuation spectrum as hat functions, and a finer grid for it."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jbhc._util.arrays import Rays, RaysLike, VectorLike
from jbhc.models.spectral import MassAttenuation

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(4)
_TAIL = 1e-3  # of the signal, left outside a refined grid at each end
_LEAST_BIN = 1e-6


class HatSpectrum(eqx.Module):
    """The mass-attenuation model with a continuous spectrum: a sum of triangles on a geometric grid.

    Triangle j has area `spectrum[j]`, peaks at `grid[j]` and reaches its neighbours. Its transmission is
    integrated by four-point Gauss quadrature in each interval.
    """

    spectrum: VectorLike = eqx.field(converter=jnp.asarray)
    grid: VectorLike = eqx.field(converter=jnp.asarray)

    def lines(self) -> MassAttenuation:
        """The same model as lines at the quadrature's nodes."""
        grid = jnp.asarray(self.grid)
        knots = jnp.concatenate([grid[:1] ** 2 / grid[1], grid, grid[-1:] ** 2 / grid[-2]])
        heights = jnp.pad(2 * self.spectrum / (knots[2:] - knots[:-2]), 1)
        along, widths = ((_NODES + 1) / 2).astype(grid.dtype), jnp.diff(knots)[:, None]
        density = heights[:-1, None] * (1 - along) + heights[1:, None] * along
        weights = density * widths * (_NODE_WEIGHTS / 2).astype(grid.dtype)
        return MassAttenuation(weights.ravel(), (knots[:-1, None] + widths * along).ravel())

    def __call__(self, paths: RaysLike) -> Rays:
        return self.lines()(paths)


def refine(model: MassAttenuation | HatSpectrum, longest_path: float) -> MassAttenuation | HatSpectrum:
    """The same number of bins on the narrower geometric grid that holds the estimated spectrum.

    Its soft end is set by the open beam, and its hard end by the beam that is left after `longest_path`.
    """
    spectrum, grid = np.asarray(model.spectrum, float), np.asarray(model.grid, float)
    left = spectrum * np.exp((grid[0] - grid) * longest_path)
    first = np.searchsorted(np.cumsum(left), _TAIL * left.sum())
    last = np.searchsorted(np.cumsum(spectrum), (1 - _TAIL) * spectrum.sum())
    finer = np.geomspace(grid[max(first - 1, 0)], grid[min(last + 1, len(grid) - 1)], len(grid))
    # Each old bin goes to its two new neighbours, which keeps the spectrum's sum and mean.
    shares = np.array([np.interp(grid, finer, unit) for unit in np.eye(len(finer))])
    moved = np.maximum(shares @ spectrum, _LEAST_BIN)
    dtype = model.spectrum.dtype
    return type(model)((moved * spectrum.sum() / moved.sum()).astype(dtype), finer.astype(dtype))
