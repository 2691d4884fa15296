"""The threshold between a light and a dense material."""

import numpy as np

from jbhc._methods.base import Job
from jbhc._segmentation.levels import find_materials
from jbhc._segmentation.shares import midpoints
from jbhc._util.errors import InputError

_DENSE = 1.8  # Jin, Bouman and Sauer's 800 HU, as a multiple of water

NOTHING_DENSE = "Nothing lies above the threshold, so the part was treated as one material. For such a part try auto."


def light_and_threshold(job: Job, threshold: float | None) -> tuple[float, float]:
    """The grey level of the main light material, and the threshold, both in 1/mm.

    Unless given, the threshold lies midway between the two materials that flank 1.8 times that level.
    """
    if threshold is not None and not 0 < threshold < np.inf:
        raise InputError(f"The threshold is {threshold}; give a positive attenuation in 1/mm.")
    levels, areas = find_materials(job.plain)
    if len(levels) == 1:
        return float(levels[0]), threshold or float(_DENSE * levels[0])
    light = levels[areas[:-1].argmax()]
    gap = min(np.searchsorted(levels, _DENSE * light), len(levels) - 1) - 1
    return float(light), threshold or float(midpoints(levels)[gap])
