"""Figures as a reader sees them."""

import numpy as np

from jbhc._pipeline.result import Result


def percent(value: float) -> str:
    return f"{value:z.2f}%" if np.isfinite(value) else "not measurable"


def change_of(result: Result, figure: str) -> str:
    """As in "cupping 12.10% to 0.20%"."""
    before, after = (result.figures[stage][figure] for stage in ("before", "after"))
    return f"{figure} {percent(before)}" + (f" to {percent(after)}" if np.isfinite(before) else "")
