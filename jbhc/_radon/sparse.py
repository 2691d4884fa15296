"""A sparse matrix whose product and whose transposed product are both gathers.

JAX transposes a gather into a scatter, which on a CPU is five times as slow. So the transpose is tabulated too.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.sparse import csr_array

from jbhc._radon.operator import take, with_transpose, written_out
from jbhc._util.arrays import Indices

Rows = Float[Array, "row lane"]

_SPARE_MULTIPLE = 1024


class _Taps(NamedTuple):
    """Output row i is the sum over taps of weights[:, i] x input[sources[:, i]]."""

    sources: Int[Array, "tap row"]
    weights: Float[Array, "tap row"]

    def __call__(self, values: Rows) -> Rows:
        # Unrolled, this fuses into one vectorised loop; a sum over an axis would be written out first.
        terms = (
            weight.astype(values.dtype)[:, None] * take(values, source) for source, weight in zip(*self, strict=True)
        )
        return sum(terms, jnp.zeros((), values.dtype))


class SparseMatrix(eqx.Module):
    """Multiplies (input, lane) into (output, lane), with every derivative in its argument.

    Args:
        sources, weights: For each output, the inputs that it sums and their weights.
        inputs: How many there are.
    """

    forward: _Taps
    backward: _Taps
    spare: _Taps  # the rest of the transpose, for inputs that more outputs read than there are taps
    spare_owners: Int[Array, " spare"]

    def __init__(
        self, sources: Int[np.ndarray, "output tap"], weights: Float[np.ndarray, "output tap"], inputs: int
    ) -> None:
        (outputs, taps), size = sources.shape, sources.size
        by_input = csr_array(
            (weights.ravel(), sources.ravel(), np.arange(0, size + 1, taps, dtype=np.int32)), (outputs, inputs)
        )
        by_input, taps = by_input.tocsc(), min(taps, 4 * -(-size // (4 * inputs)))
        starts, stops = by_input.indptr[:-1], by_input.indptr[1:]

        def runs(starts: Indices, stops: Indices) -> _Taps:
            entries = starts.astype(np.int32) + np.arange(taps, dtype=np.int32)[:, None]
            found = by_input.data.take(entries, mode="clip") * (entries < stops)
            return _Taps(*jax.device_put([by_input.indices.take(entries, mode="clip").astype(np.int32), found]))

        more = np.maximum(-(-(stops - starts) // taps) - 1, 0)
        owners = np.repeat(np.arange(inputs, dtype=np.int32), more)
        turns = 1 + np.arange(len(owners)) - np.repeat(np.cumsum(more) - more, more)
        unused = (0, _SPARE_MULTIPLE - len(owners) % _SPARE_MULTIPLE)
        self.forward = _Taps(*jax.device_put([sources.T.astype(np.int32), weights.T]))
        self.backward = runs(starts, stops)
        self.spare = runs(np.pad(starts[owners] + taps * turns, unused), np.pad(stops[owners], unused))
        self.spare_owners = jax.device_put(np.pad(owners, unused))

    def __call__(self, values: Rows) -> Rows:
        def product(rows: Rows) -> Rows:
            return written_out(self.forward(rows), self.spare_owners)

        def transposed(rows: Rows) -> Rows:
            return self.backward(rows).at[self.spare_owners].add(self.spare(rows), mode="promise_in_bounds")

        return with_transpose(product, transposed, values, self.forward.sources.shape[1])
