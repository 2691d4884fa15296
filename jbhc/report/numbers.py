"""Metrics as a reader sees them."""

import numpy as np

from jbhc._pipeline.result import Result


def percent(value: float) -> str:
    """As in "12.10%", of a value that is already in per cent."""
    return f"{value:z.2f}%" if np.isfinite(value) else "not measurable"


def change_of(result: Result, metric: str) -> str:
    """As in "cupping 12.10% to 0.20%"."""
    before = result.figures["before"][metric]
    after = result.figures["after"][metric]
    if not np.isfinite(before):
        return f"{metric} {percent(before)}"
    return f"{metric} {percent(before)} to {percent(after)}"
