"""A solve's state on disk, so that it can resume after being killed.

A solve must find its own file and no other's. A digest of the problem is not enough, because the last bits of its
arrays can differ from run to run. So the file is named by a digest of what is exact, and holds fingerprints of the
floating-point arrays, which need only agree to rounding.
"""

import hashlib
import os
import time
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jbhc._util.arrays import NumpyVector, alike, fingerprint

# "total" and each term's value by name, at the start and after each iteration.
Records = list[dict[str, float]]

# Seconds between writes. It is a chosen value, which trades the work that a kill loses against the time to write.
INTERVAL = 10.0
# The wait is at least this many times as long as the last write, so writing takes at most a twentieth of the time.
_WAIT_PER_WRITE = 20
# How far an array may differ, in machine epsilons of its norm. It is a chosen margin over the rounding of threads.
_ARRAY_EPSILONS = 16
# How far the first values may differ, as a share of their norm. They are all that tells plain functions apart. It is
# a chosen margin over the rounding of a large sum in float32.
_VALUE_TOLERANCE = 1e-4
# Of each digest in a file's name: 64 bits.
_HEX_DIGITS = 16


class Signature(NamedTuple):
    """What tells one solve from another.

    Attributes:
        digest: Of what must be equal: the names of terms and leaves, shapes, Python numbers, and arrays that are not
            floating-point.
        fingerprints: One for each floating-point array.
        tolerances: How far each fingerprint may differ, as a share of its norm.
        first_values: The total and each term at the start.
    """

    digest: str
    fingerprints: Float[np.ndarray, "array sum"]
    tolerances: list[float]
    first_values: NumpyVector


def describe(problem: PyTree, first_values: dict[str, float]) -> Signature:
    """The signature of a solve, from everything that decides its course and from its values at the start."""
    digest = hashlib.sha256(" ".join(first_values).encode())
    fingerprints = []
    tolerances = []
    paths_and_leaves, _ = jax.tree.flatten_with_path(problem)
    for path, leaf in paths_and_leaves:
        shape = getattr(leaf, "shape", "")
        digest.update(f"{jax.tree_util.keystr(path)}{shape}".encode())
        if eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating):
            fingerprints.append(fingerprint(np.asarray(leaf)))
            tolerances.append(_ARRAY_EPSILONS * jnp.finfo(leaf.dtype).eps)
        elif eqx.is_array_like(leaf):
            digest.update(np.asarray(leaf).tobytes())
    return Signature(
        digest=digest.hexdigest()[:_HEX_DIGITS],
        fingerprints=np.array(fingerprints),
        tolerances=tolerances,
        first_values=np.array(list(first_values.values())),
    )


def find_file(folder: Path, signature: Signature) -> Path:
    """The file that a solve with this signature wrote in the folder, or else a new name for it to write."""
    for path in sorted(folder.glob(f"solve-{signature.digest}-*.npz")):
        if _matches(path, signature):
            return path
    # Solves that share a digest differ in their numbers, so a digest of those keeps their files apart.
    numbers = signature.fingerprints.tobytes() + signature.first_values.tobytes()
    suffix = hashlib.sha256(numbers).hexdigest()[:_HEX_DIGITS]
    return folder / f"solve-{signature.digest}-{suffix}.npz"


def _matches(path: Path, signature: Signature) -> bool:
    with np.load(path, allow_pickle=False) as stored:
        same_arrays = all(map(alike, stored["fingerprints"], signature.fingerprints, signature.tolerances))
        return same_arrays and alike(stored["history"][0], signature.first_values, _VALUE_TOLERANCE)


class Checkpoint:
    """Reads and writes the state of one solve.

    The state's arrays are stored by position. Reordering the fields of `Loop`, of `Point` or of a step's state
    therefore spoils the files that are already written.

    Args:
        path: The file, from `find_file`. It need not exist yet.
        signature: The solve's own, from `describe`.
    """

    def __init__(self, path: Path, signature: Signature) -> None:
        self._path = path
        self._fingerprints = signature.fingerprints
        self._next_write = time.monotonic() + INTERVAL

    def restored(self, state: PyTree, records: Records) -> tuple[PyTree, Records]:
        """What was stored, in the structure of the arguments; or the arguments themselves if nothing was."""
        if not self._path.exists():
            return state, records
        arrays, constants = eqx.partition(state, eqx.is_array)
        present_leaves, structure = jax.tree.flatten(arrays)
        names = list(records[0])
        with np.load(self._path, allow_pickle=False) as stored:
            leaves = [jnp.asarray(stored[f"arr_{index}"]) for index in range(len(present_leaves))]
            stored_records = [dict(zip(names, row, strict=True)) for row in stored["history"].tolist()]
        return eqx.combine(jax.tree.unflatten(structure, leaves), constants), stored_records

    def keep(self, state: PyTree, records: Records, *, now: bool = False) -> None:
        """Write the state if a write is due, or at once if `now` is set."""
        began = time.monotonic()
        if began < self._next_write and not now:
            return
        self._write(state, records)
        ended = time.monotonic()
        self._next_write = ended + max(INTERVAL, _WAIT_PER_WRITE * (ended - began))

    def _write(self, state: PyTree, records: Records) -> None:
        """Write beside the file and then rename, so that a kill leaves either the old state or the new."""
        arrays = jax.tree.leaves(eqx.filter(state, eqx.is_array))
        names = list(records[0])
        history = np.array([[record[name] for name in names] for record in records], float)
        self._path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = self._path.with_suffix(".part")
        with unfinished.open("wb") as file:
            np.savez(file, *arrays, history=history, fingerprints=self._fingerprints)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(self._path)
