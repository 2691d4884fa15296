"""Named values out of a binary file, checked."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Real

from jbhc._util.errors import InputError


def is_real(dtype: np.dtype) -> bool:
    """Whether it is a type of float or of integer."""
    return dtype.kind in "fiu"


class Fields:
    """A mapping from a file, whose missing or mistyped entries are refused by name."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.values = values

    def array(self, key: str) -> Real[np.ndarray, "..."]:
        if key not in self.values:
            raise InputError(f"It has no `{key}`, only {', '.join(self.values) or 'nothing'}; add that key.")
        array = np.asarray(self.values[key])
        if not is_real(array.dtype):
            raise InputError(f"`{key}` holds {array.dtype.name}; it must hold real numbers.")
        return array

    def number(self, key: str) -> float:
        array = self.array(key)
        if array.size != 1:
            raise InputError(f"`{key}` has shape {array.shape}; it must be one number.")
        return float(array.item())
