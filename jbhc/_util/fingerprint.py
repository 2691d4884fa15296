"""Recognising an array that was computed twice.

A digest cannot: on several threads a projection's last bits can differ from run to run.
"""

import numpy as np
from jaxtyping import ArrayLike, Float

from jbhc._util.arrays import HostVector, VectorLike

# The length of a fingerprint. A longer one estimates a distance more closely, and takes more room.
_SUMS = 64


def fingerprint(array: Float[ArrayLike, "..."]) -> HostVector:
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
