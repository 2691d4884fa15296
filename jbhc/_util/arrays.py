"""Arrays: the names of their shapes that every signature uses, indices into them, and their fingerprints.

Axes: `slice`, `y`, `x` of an image; `view`, `row`, `column` of a sinogram; `ray` for any arrangement of
rays; `material`; `bin` of a spectrum. `slice` and `row` are absent in two dimensions.

A plain name is a JAX array, one that starts with `Numpy` is a NumPy array, and one that ends with `Like` is either.
"""

from numbers import Integral
from typing import Any, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jbhc._util.errors import InputError

Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Image: TypeAlias = Float[Array, "*slice y x"]
Sinogram: TypeAlias = Float[Array, "view *row column"]
Rays: TypeAlias = Float[Array, "*ray"]

NumpyImage: TypeAlias = Float[np.ndarray, "*slice y x"]
NumpyMask: TypeAlias = Bool[np.ndarray, "*slice y x"]
NumpySinogram: TypeAlias = Float[np.ndarray, "view *row column"]
NumpyRays: TypeAlias = Float[np.ndarray, "*ray"]
NumpyVector: TypeAlias = Float[np.ndarray, " n"]

ScalarLike: TypeAlias = Scalar | float
VectorLike: TypeAlias = Float[Array, " n"] | NumpyVector
ImageLike: TypeAlias = Image | NumpyImage
SinogramLike: TypeAlias = Sinogram | NumpySinogram
RaysLike: TypeAlias = Rays | NumpyRays

# For reading a scan's frames. These are NumPy arrays, and keep their `row` axis even with one row.
Block: TypeAlias = Float[np.ndarray, "view row column"]
Frame: TypeAlias = Float[np.ndarray, "row column"]
Indices: TypeAlias = Int[np.ndarray, " n"]


def as_float32(values: Any) -> np.ndarray:
    """On the host, in the precision that compiled programs take."""
    return np.asarray(values, np.float32)


def broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    return len(shape) <= len(to) and all(own in (1, size) for own, size in zip(shape[::-1], to[::-1], strict=False))


# Counting and indexing.

Counts = TypeVar("Counts", int, Indices)


def divide_up(count: Counts, divisor: int) -> Counts:
    """count / divisor, rounded up."""
    return -(-count // divisor)


def checked_run(chosen: slice, count: int, *, name: str, within: str, example: str) -> range:
    """The indices that a user's slice picks out of `count`.

    Args:
        chosen: Its ends may be None or negative, as in Python.
        count: How many there are to choose from.
        name, within, example: For the messages: what is counted, whose they are, and a slice that would do.

    Raises:
        InputError: If `chosen` is not a slice of whole numbers, has a step, picks nothing, or goes beyond an end.
    """
    if not isinstance(chosen, slice):
        raise InputError(f"The {name} are {chosen}; give a slice, as in {example}.")
    if not all(part is None or isinstance(part, Integral) for part in (chosen.start, chosen.stop, chosen.step)):
        raise InputError(f"The {name} are {chosen}; give whole numbers, as in {example}.")
    inside = all(end is None or -count <= end <= count for end in (chosen.start, chosen.stop))
    if chosen.step not in (None, 1) or not inside or not range(count)[chosen]:
        raise InputError(f"The {name} {chosen.start}:{chosen.stop} are not a run within {within} 0:{count}.")
    return range(count)[chosen]


# Recognising an array that was computed twice.
#
# A digest cannot: on several threads a projection's last bits can differ from run to run.

# The length of a fingerprint. A longer one estimates a distance more closely, and takes more room.
_SUMS = 64


def fingerprint(array: Float[ArrayLike, "..."]) -> NumpyVector:
    """Sums with random signs. The distance between two arrays' is about that between the arrays."""
    rng = np.random.default_rng(0)  # the same signs for every array
    sums = []
    for run in np.array_split(np.ravel(array), _SUMS):
        finite = np.nan_to_num(run.astype(float), posinf=0, neginf=0)
        is_added = rng.integers(2, size=len(run), dtype=bool)
        sums.append(np.sum(np.where(is_added, finite, -finite)))
    return np.array(sums)


def alike(first: VectorLike, second: VectorLike, tolerance: float) -> bool:
    """Whether the arrays behind two fingerprints differ by at most this share of their norm."""
    distance = np.linalg.norm(np.subtract(first, second))
    return bool(distance <= tolerance * np.linalg.norm(first))
