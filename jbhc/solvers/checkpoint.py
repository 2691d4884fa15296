"""A solve's state on disk, so that it can carry on after being killed."""

import hashlib
import os
import time
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jbhc._util.fingerprint import alike, fingerprint

Records = list[dict[str, float]]

INTERVAL = 10.0  # seconds between writes, or more where writing would take over a twentieth of the time
_ROUNDING = 16  # machine epsilons
_SAME_VALUES = 1e-4  # they are all that tells plain functions apart


class Checkpoint:
    """One file in `folder`, which only a solve with the same `identity` and first values, to rounding, reads."""

    def __init__(self, folder: str | Path, identity: PyTree, values: dict[str, float]) -> None:
        exact, marks, tolerances = hashlib.sha256(" ".join(values).encode()), [], []
        for path, leaf in jax.tree.flatten_with_path(identity)[0]:
            exact.update(f"{jax.tree_util.keystr(path)}{getattr(leaf, 'shape', '')}".encode())
            if eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating):
                marks.append(fingerprint(np.asarray(leaf)))
                tolerances.append(_ROUNDING * jnp.finfo(leaf.dtype).eps)
            elif eqx.is_array_like(leaf):
                exact.update(np.asarray(leaf).tobytes())
        stem, self._marks, first = f"solve-{exact.hexdigest()[:16]}", np.array(marks), np.array([*values.values()])

        def is_ours(path: Path) -> bool:
            with np.load(path, allow_pickle=False) as stored:
                same_arrays = all(map(alike, stored["fingerprints"], marks, tolerances))
                return same_arrays and alike(stored["history"][0], first, _SAME_VALUES)

        new = Path(folder) / f"{stem}-{hashlib.sha256(self._marks.tobytes() + first.tobytes()).hexdigest()[:16]}.npz"
        self._path = next(filter(is_ours, sorted(Path(folder).glob(f"{stem}-*.npz"))), new)
        self._due = time.monotonic() + INTERVAL

    def restored(self, state: PyTree, records: Records) -> tuple[PyTree, Records]:
        """What was stored, in the structure of the arguments; or those themselves if nothing was."""
        if not self._path.exists():
            return state, records
        arrays, rest = eqx.partition(state, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        with np.load(self._path, allow_pickle=False) as stored:
            leaves = [jnp.asarray(stored[f"arr_{index}"]) for index in range(len(leaves))]
            records = [dict(zip(records[0], row, strict=True)) for row in stored["history"].tolist()]
        return eqx.combine(jax.tree.unflatten(structure, leaves), rest), records

    def keep(self, state: PyTree, records: Records, *, now: bool = False) -> None:
        if (start := time.monotonic()) < self._due and not now:
            return
        self._path.parent.mkdir(parents=True, exist_ok=True)
        history = [[record[name] for name in records[0]] for record in records]
        with self._path.with_suffix(".part").open("wb") as file:
            arrays = jax.tree.leaves(eqx.filter(state, eqx.is_array))
            np.savez(file, *arrays, history=np.array(history, float), fingerprints=self._marks)
            file.flush()
            os.fsync(file.fileno())
        self._path.with_suffix(".part").replace(self._path)
        self._due = time.monotonic() + max(INTERVAL, 20 * (time.monotonic() - start))
