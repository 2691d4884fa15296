"""Gathers and linear maps, in the forms that XLA runs fast on a CPU.

A "lane" is an entry of a table's last axis. One index moves all the lanes of a row as one vector, so work that shares
its indices is laid side by side in lanes.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped
from scipy.sparse import csc_array, csr_array

from jbhc._util.arrays import Indices, divide_up

# 3 x 64, which the usual numbers of threads divide. A larger multiple would suit more of them, and pad more.
_SHARED_MULTIPLE = 192
# Each index is the start of one run of entries.
_RUNS = jax.lax.GatherDimensionNumbers(offset_dims=(1,), collapsed_slice_dims=(), start_index_map=(0,))

Fractions = TypeVar("Fractions", Array, np.ndarray)


def take(array: Array, indices: Int[Array, "..."], axis: int = 0) -> Array:
    """`jnp.take` for indices that are known to be in range, which skips their checks."""
    earlier_axes = (slice(None),) * axis
    return array.at[(*earlier_axes, indices)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def runs_at(table: Float[Array, " entry"], starts: Int[Array, " n"], length: int) -> Float[Array, "n length"]:
    """The run of so many entries from each start, all of which are known to be in range."""
    return jax.lax.gather(table, starts[:, None], _RUNS, (length,), mode="promise_in_bounds")


def runs_beside(
    table: Float[Array, " entry"], starts: Int[Array, " n"], steps: Sequence[int], length: int
) -> list[Float[Array, "n length"]]:
    """`runs_at(table, starts + step, length)` for each step.

    XLA clamps every index, promised or not. With the steps taken in the table, and no sign, that is done once.
    """
    shared = len(table) - max(steps)
    return [runs_at(table[step : step + shared], starts.astype(jnp.uint32), length) for step in steps]


def cubic_weights(t: Fractions) -> list[Fractions]:
    """Those of Catmull-Rom interpolation, for the samples at -1, 0, 1 and 2, at positions t from 0 to 1."""
    s = 1 - t
    return [-t * s * s / 2, 1 + t * t * (1.5 * t - 2.5), 1 + s * s * (1.5 * s - 2.5), -s * t * t / 2]


class Taps(NamedTuple):
    """An interpolation, or any other sum of a few rows of a table.

    Output row i is the sum over taps t of weights[t][i] x table[sources[t][i]].
    """

    sources: Int[Array, "tap output"] | Sequence[Array]
    weights: Float[Array, "tap output"] | Sequence[Array]

    def __call__(self, table: Float[Array, "input lane"], onto: Array | None = None) -> Float[Array, "output lane"]:
        """The sums, added to `onto` if that is given."""
        # Unrolled, this fuses into one vectorised loop; a sum over an axis would be written out first.
        terms = [
            weight.astype(table.dtype)[:, None] * take(table, source)
            for source, weight in zip(self.sources, self.weights, strict=True)
        ]
        total = terms.pop(0) if onto is None else onto
        for term in terms:
            total = total + term
        return total


def written_out(array: Array, any_indices: Int[Array, " n"]) -> Array:
    """The array itself, computed in a loop of its own.

    Fused into its consumer, it might be computed many times over or not be vectorised. The CPU compiler sees
    through `optimization_barrier`, but not through adding nothing at places that it does not know. So `any_indices`
    may hold any values, as long as they are not constants of the compiled program.
    """
    return array.at[any_indices[:2]].add(0, mode="drop")


def computed_once(values: Array) -> Array:
    """`written_out`, for values that are about to be rounded to an index, or have just been.

    XLA may repeat a computation in each loop that needs it, and round it differently in each. A position next to a
    whole number would then get the index from one side of it and the weights from the other, which is a cell's error.
    """
    flat = values.ravel()
    return written_out(flat, jax.lax.stop_gradient(flat[:2]).astype(jnp.int32)).reshape(values.shape)


def index_and_share(position: Float[Array, "*point"]) -> tuple[Int[Array, "*point"], Float[Array, "*point"]]:
    """For interpolation: the sample before each position, and how far it is from there to the next."""
    index = computed_once(jnp.floor(position).astype(jnp.int32))
    return index, position - index


def between_samples(
    values: Float[Array, "*lead sample"], positions: Float[Array, "*lead point"]
) -> Float[Array, "*lead point"]:
    """Linear interpolation along the last axis, with zeros beyond its ends."""
    samples = values.shape[-1]
    before, share = index_and_share(jnp.clip(positions, -1, samples))
    total = jnp.zeros_like(positions)
    for index, weight in ((before, 1 - share), (before + 1, share)):
        inside = jnp.clip(index, 0, samples - 1)
        neighbour = jnp.take_along_axis(values, inside, -1, mode="promise_in_bounds")
        total += jnp.where(index == inside, weight, 0) * neighbour
    return total


def with_adjoint(
    linear: Callable[[Array], Array], adjoint: Callable[[Array], Array], values: Float[Array, "n ..."], outputs: int
) -> Float[Array, "outputs ..."]:
    """`linear(values)`, whose reverse-mode derivative is `adjoint`. The map changes the first axis alone.

    Of JAX's ways to pair a linear map with its adjoint, only `custom_linear_solve` keeps `jvp` and `vmap`. It wants
    the map to be square, so both sides are padded with zeros to the longer.
    """
    inputs = len(values)

    def padded(rows: Array) -> Array:
        return with_zeros_after(rows, max(inputs, outputs) - len(rows))

    return jax.lax.custom_linear_solve(
        lambda rows: rows,  # would matter only for derivatives with respect to the map itself
        padded(values),
        solve=lambda _, rows: padded(linear(rows[:inputs])),
        transpose_solve=lambda _, rows: padded(adjoint(rows[:outputs])),
    )[:outputs]


def with_zeros_after(array: Float[Array, "n ..."], count: int) -> Float[Array, "more ..."]:
    """The array, with `count` more entries along its first axis."""
    other_axes = [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, [(0, count), *other_axes])


def in_even_shares(values: Shaped[np.ndarray, " n"]) -> Shaped[np.ndarray, " more"]:
    """Padded with zeros. A loop that the threads cannot share equally is not vectorised, and is four times as slow."""
    return np.pad(values, (0, -len(values) % _SHARED_MULTIPLE))


def sum_in_turn(term: Callable[..., Array], start: Array, *stacks: object) -> Array:
    """start + sum over i of term(stacks[0][i], stacks[1][i], ...), in a compiled loop that holds one term at a time."""

    def add(total: Array, entries: tuple) -> tuple[Array, None]:
        return total + term(*entries), None

    total, _ = jax.lax.scan(add, start, stacks)
    return total


# A sparse matrix whose product and whose adjoint product are both gathers.
#
# JAX transposes a gather into a scatter, which on a CPU is five times as slow. So the adjoint is tabulated too.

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
