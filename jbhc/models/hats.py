"""The mass-attenuation spectrum as hat functions, and a finer grid for it."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jbhc._util.arrays import NumpyVector, Rays, RaysLike, VectorLike
from jbhc.models.spectral import MassAttenuation

# Four-point Gauss-Legendre quadrature, moved from [-1, 1] to [0, 1]. Each further point would cost a line an interval.
_LEGENDRE_NODES, _LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(4)
_NODES = (_LEGENDRE_NODES + 1) / 2
_NODE_WEIGHTS = _LEGENDRE_WEIGHTS / 2
# The share of the signal that a refined grid may leave out at each end. It is chosen: more makes the grid finer.
_TAIL_SHARE = 1e-3
# A chosen floor for a refined bin, too small to matter to the signal. A log barrier is infinite at an empty bin.
_LEAST_BIN = 1e-6


class HatSpectrum(eqx.Module):
    """The mass-attenuation model with a continuous spectrum: a sum of triangles on a geometric grid.

        y = -ln integral sum_j I_j b_j(mu) exp(-mu p) dmu

    p is a ray's line integral of the density. The triangle b_j has area 1, peaks at mu_j and falls to zero at mu_j's
    neighbours. The integral is taken by four-point Gauss quadrature in each interval.

    Attributes:
        spectrum: I, each triangle's share of the open-beam signal, shape (bin,).
        grid: mu_j, rising attenuations in the inverse of the paths' unit, shape (bin,); see `geometric_grid`.
    """

    spectrum: VectorLike = eqx.field(converter=jnp.asarray)
    grid: VectorLike = eqx.field(converter=jnp.asarray)

    def lines(self) -> MassAttenuation:
        """The same model as 4 (bins + 1) spectral lines, at the quadrature's nodes."""
        # The outermost triangles end one step of the geometric sequence beyond the grid.
        grid = jnp.asarray(self.grid)
        knot_before = grid[:1] ** 2 / grid[1]
        knot_after = grid[-1:] ** 2 / grid[-2]
        knots = jnp.concatenate([knot_before, grid, knot_after])

        # A triangle's height is twice its area over its base. The spectrum is zero at the first and last knots.
        peaks = 2 * self.spectrum / (knots[2:] - knots[:-2])
        heights = jnp.pad(peaks, 1)

        # From here on, rows are the intervals between knots and columns are the nodes within one.
        nodes = _NODES.astype(grid.dtype)
        widths = jnp.diff(knots)[:, None]
        height_at_nodes = heights[:-1, None] * (1 - nodes) + heights[1:, None] * nodes
        weights = height_at_nodes * widths * _NODE_WEIGHTS.astype(grid.dtype)
        attenuations = knots[:-1, None] + widths * nodes
        return MassAttenuation(weights.ravel(), attenuations.ravel())

    def __call__(self, paths: RaysLike) -> Rays:
        """The log attenuation y, in the shape of the line integrals p."""
        return self.lines()(paths)


def refine(model: MassAttenuation | HatSpectrum, longest_path: float) -> MassAttenuation | HatSpectrum:
    """Move an estimated spectrum to the narrower geometric grid that just holds it.

    The new grid's soft end is set by the open beam, and its hard end by the beam that is left after the longest
    path. It runs on the host, so not under `jax.jit`.

    Args:
        model: A fitted model whose grid rises.
        longest_path: The greatest line integral of the scan, in the inverse of the grid's unit.

    Returns:
        A model of the same class, with as many bins and the same sum of its spectrum. Every bin is positive.
    """
    spectrum = np.asarray(model.spectrum, float)
    grid = np.asarray(model.grid, float)
    finer_grid = _narrowed_grid(spectrum, grid, longest_path)

    # Each old bin is shared between its two new neighbours, which keeps the spectrum's sum and mean.
    shares = np.array([np.interp(grid, finer_grid, unit_bin) for unit_bin in np.eye(len(finer_grid))])
    rebinned = np.maximum(shares @ spectrum, _LEAST_BIN)
    rebinned = rebinned * spectrum.sum() / rebinned.sum()

    dtype = model.spectrum.dtype
    return type(model)(rebinned.astype(dtype), finer_grid.astype(dtype))


def _narrowed_grid(spectrum: NumpyVector, grid: NumpyVector, longest_path: float) -> NumpyVector:
    """As many points as `grid`, over the bins between the spectrum's two tails and one more at each end."""
    hardened_spectrum = spectrum * np.exp((grid[0] - grid) * longest_path)
    hardest_bin = np.searchsorted(np.cumsum(hardened_spectrum), _TAIL_SHARE * hardened_spectrum.sum())
    softest_bin = np.searchsorted(np.cumsum(spectrum), (1 - _TAIL_SHARE) * spectrum.sum())
    lowest = grid[max(hardest_bin - 1, 0)]
    highest = grid[min(softest_bin + 1, len(grid) - 1)]
    return np.geomspace(lowest, highest, len(grid))
