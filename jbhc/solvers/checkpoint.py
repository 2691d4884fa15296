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

Records = list[dict[str, float]]

INTERVAL = 10.0  # seconds between writes, or more where writing would take over a twentieth of the time


class Checkpoint:
    """One file in `folder`, named after every array of the problem and its start, so that no other solve reads it."""

    def __init__(self, folder: str | Path, identity: PyTree) -> None:
        digest = hashlib.sha256()
        for path, leaf in jax.tree.flatten_with_path(identity)[0]:
            digest.update(jax.tree_util.keystr(path).encode())
            if eqx.is_array_like(leaf):
                digest.update(np.asarray(leaf).tobytes())
        self._path = Path(folder) / f"solve-{digest.hexdigest()[:24]}.npz"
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
            np.savez(file, *jax.tree.leaves(eqx.filter(state, eqx.is_array)), history=np.array(history, float))
            file.flush()
            os.fsync(file.fileno())
        self._path.with_suffix(".part").replace(self._path)
        self._due = time.monotonic() + max(INTERVAL, 20 * (time.monotonic() - start))
