"""Metrics and their names, as a reader sees them."""

import numpy as np

from jbhc._pipeline.result import Result

# The field's words for those keys of `result.json` that do not use them.
_LABELS = {
    "unevenness": "non-uniformity",
    "axis": "centre of rotation",
    "sense": "rotation direction",
    "roll_deg": "detector tilt deg",
    "glare_percent": "veiling glare percent",
    "misfit_percent": "non-uniformity percent",
    "misfit_uncorrected_percent": "non-uniformity uncorrected percent",
    "misfit_of_noise_alone_percent": "non-uniformity of noise alone percent",
}


def label(key: str) -> str:
    """What a reader sees in place of a key of `result.json`."""
    return _LABELS.get(key, key.replace("_", " "))


def percent(value: float) -> str:
    """As in "12.10%", of a value that is already in per cent."""
    return f"{value:z.2f}%" if np.isfinite(value) else "not measurable"


def change_of(result: Result, metric: str) -> str:
    """As in "cupping 12.10% to 0.20%"."""
    before = result.figures["before"][metric]
    after = result.figures["after"][metric]
    if not np.isfinite(before):
        return f"{label(metric)} {percent(before)}"
    return f"{label(metric)} {percent(before)} to {percent(after)}"
