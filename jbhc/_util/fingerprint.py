"""Recognising an array that was computed twice.

A digest cannot: on several threads a projection's last bits can differ from run to run.
"""

import numpy as np
from jaxtyping import ArrayLike, Float

from jbhc._util.arrays import HostVector, VectorLike

_SUMS = 64


def fingerprint(array: Float[ArrayLike, "..."]) -> HostVector:
    """Sums with random signs. The distance between two arrays' is about that between the arrays."""
    rng, sums = np.random.default_rng(0), []
    for run in np.array_split(np.ravel(array), _SUMS):
        finite = np.nan_to_num(run.astype(float), posinf=0, neginf=0)
        sums.append(np.sum(np.where(rng.integers(2, size=len(run), dtype=bool), finite, -finite)))
    return np.array(sums)


def alike(first: VectorLike, second: VectorLike, tolerance: float) -> bool:
    """Whether the arrays behind two fingerprints differ by at most this share of their norm."""
    return bool(np.linalg.norm(np.subtract(first, second)) <= tolerance * np.linalg.norm(first))
