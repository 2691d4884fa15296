"""The vocabulary of array shapes used in every signature.

Axes: `slice`, `y`, `x` of an image; `view`, `row`, `column` of a sinogram; `ray` for any arrangement of
rays; `material`; `bin` of a spectrum. `slice` and `row` are absent in two dimensions.

A plain name is a JAX array, one that starts with `Host` is a NumPy array, and one that ends with `Like` is either.
"""

from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float, Int

Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Image: TypeAlias = Float[Array, "*slice y x"]
Sinogram: TypeAlias = Float[Array, "view *row column"]
Rays: TypeAlias = Float[Array, "*ray"]

HostImage: TypeAlias = Float[np.ndarray, "*slice y x"]
HostMask: TypeAlias = Bool[np.ndarray, "*slice y x"]
HostSinogram: TypeAlias = Float[np.ndarray, "view *row column"]
HostRays: TypeAlias = Float[np.ndarray, "*ray"]
HostVector: TypeAlias = Float[np.ndarray, " n"]

ScalarLike: TypeAlias = Scalar | float
VectorLike: TypeAlias = Float[Array, " n"] | HostVector
ImageLike: TypeAlias = Image | HostImage
SinogramLike: TypeAlias = Sinogram | HostSinogram
RaysLike: TypeAlias = Rays | HostRays

# For reading a scan's frames. These are NumPy arrays, and keep their `row` axis even with one row.
Block: TypeAlias = Float[np.ndarray, "view row column"]
Frame: TypeAlias = Float[np.ndarray, "row column"]
Indices: TypeAlias = Int[np.ndarray, " n"]


def as_float32(values: Any) -> np.ndarray:
    """On the host, in the precision that compiled programs take."""
    return np.asarray(values, np.float32)


def broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    return len(shape) <= len(to) and all(own in (1, size) for own, size in zip(shape[::-1], to[::-1], strict=False))
