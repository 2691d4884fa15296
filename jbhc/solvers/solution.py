"""What a solve returns."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int, PyTree

from jbhc._util.arrays import Scalar

# Compiled code holds a status as its place in this list. A solve that ends while it is still running has run out of
# iterations.
STATUSES = ("max_iterations", "converged", "stalled", "diverged", "stopped")
RUNNING, CONVERGED, STALLED, DIVERGED, STOPPED = range(len(STATUSES))


class Solution(eqx.Module):
    """Where a solve ended, and why.

    Attributes:
        unknowns: The last point at which the objective was finite, in the structure of the start.
        iterations: How many were made.
        history: For "total" and each term's name, its value at the start and after each iteration, in an array of
            shape (iterations + 1,). Under `jit` or `vmap` the length is max_iterations + 1.
        barrier_scale: The share of their starting weight at which `Barrier` terms ended.
    """

    unknowns: PyTree
    iterations: Int[Array, ""] | int
    history: dict[str, Any]
    _code: Int[Array, ""] | int
    barrier_scale: Scalar | float = 1.0

    @property
    def status(self) -> Any:
        """Why the solve ended.

        Returns:
            "converged"; "max_iterations"; "stalled", when steps keep failing, or rounding halts them short of the
            minimum; "diverged", when the objective is no longer finite; or "stopped", by the callback. After `vmap`
            it is a list of them.
        """
        return np.array(STATUSES)[np.asarray(self._code)].tolist()

    def followed_by(self, later: "Solution") -> "Solution":
        """Join two solves of the same objective.

        Args:
            later: A solve that started where this one ended.

        Returns:
            The later solve, with this one's iterations and history before its own.
        """
        history = {name: np.concatenate([values, later.history[name][1:]]) for name, values in self.history.items()}
        return Solution(later.unknowns, self.iterations + later.iterations, history, later._code, later.barrier_scale)
