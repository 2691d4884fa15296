"""A sparse matrix whose product and whose adjoint product are both gathers.

JAX transposes a gather into a scatter, which on a CPU is five times as slow. So the adjoint is tabulated too.
"""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.sparse import csc_array, csr_array

from jbhc._radon.primitives import Taps, with_adjoint, written_out
from jbhc._util.arrays import Indices
from jbhc._util.integers import divide_up

Rows = Float[Array, "row lane"]

# Two sizes are rounded up, so that like matrices have one shape and share compiled code, at the cost of some zeros.
_ADJOINT_TAPS_MULTIPLE = 4
_OVERFLOW_MULTIPLE = 1024


class SparseMatrix(eqx.Module):
    """Multiplies (input, lane) into (output, lane), with every derivative in its argument.

    Every output reads the same number of inputs, but some inputs are read far more often than others. So the adjoint
    gathers a fixed number of outputs for each input. The rest go in overflow rows of that same length, and only their
    sums are scattered.

    Args:
        sources, weights: For each output, the inputs that it sums and their weights.
        inputs: How many there are.
    """

    forward: Taps
    adjoint: Taps
    overflow: Taps
    overflow_inputs: Int[Array, " overflow"]  # the input that each overflow row belongs to

    def __init__(
        self, sources: Int[np.ndarray, "output tap"], weights: Float[np.ndarray, "output tap"], inputs: int
    ) -> None:
        outputs, taps = sources.shape
        self.forward = Taps(jax.device_put(sources.T.astype(np.int32)), jax.device_put(weights.T))

        # The same entries, sorted by input. Those of input i run from starts[i] to stops[i].
        output_starts = np.arange(0, sources.size + 1, taps, dtype=np.int32)
        by_input = csr_array((weights.ravel(), sources.ravel(), output_starts), (outputs, inputs)).tocsc()
        starts = by_input.indptr[:-1]
        stops = by_input.indptr[1:]

        mean_readers = _ADJOINT_TAPS_MULTIPLE * divide_up(sources.size, _ADJOINT_TAPS_MULTIPLE * inputs)
        adjoint_taps = min(taps, mean_readers)
        self.adjoint = _first_entries(by_input, starts, stops, adjoint_taps)

        overflow_counts = np.maximum(divide_up(stops - starts, adjoint_taps) - 1, 0)
        owners = np.repeat(np.arange(inputs, dtype=np.int32), overflow_counts)
        first_of_owner = np.repeat(np.cumsum(overflow_counts) - overflow_counts, overflow_counts)
        rank = 1 + np.arange(len(owners)) - first_of_owner  # 1 for an input's first overflow row, and so on
        padding = (0, _OVERFLOW_MULTIPLE - len(owners) % _OVERFLOW_MULTIPLE)
        overflow_starts = np.pad(starts[owners] + adjoint_taps * rank, padding)
        overflow_stops = np.pad(stops[owners], padding)
        self.overflow = _first_entries(by_input, overflow_starts, overflow_stops, adjoint_taps)
        self.overflow_inputs = jax.device_put(np.pad(owners, padding))

    def __call__(self, values: Rows) -> Rows:
        def product(rows: Rows) -> Rows:
            return written_out(self.forward(rows), self.overflow_inputs)

        def adjoint_product(rows: Rows) -> Rows:
            return self.adjoint(rows).at[self.overflow_inputs].add(self.overflow(rows), mode="promise_in_bounds")

        outputs = np.shape(self.forward.sources)[-1]
        return with_adjoint(product, adjoint_product, values, outputs)


def _first_entries(by_input: csc_array, starts: Indices, stops: Indices, taps: int) -> Taps:
    """The first `taps` entries of each run from a start to its stop. A shorter run is filled with weights of zero."""
    entries = starts.astype(np.int32) + np.arange(taps, dtype=np.int32)[:, None]
    sources = by_input.indices.take(entries, mode="clip").astype(np.int32)
    weights = by_input.data.take(entries, mode="clip") * (entries < stops)
    return Taps(jax.device_put(sources), jax.device_put(weights))
