"""The threshold between a light and a dense material."""

from typing import NamedTuple

import numpy as np

from jbhc._methods.base import Job
from jbhc._segmentation.levels import find_materials
from jbhc._segmentation.shares import midpoints
from jbhc._util.errors import InputError

_DENSE_OVER_LIGHT = 1.8  # Jin, Bouman and Sauer's threshold of 800 HU, as a multiple of water

NOTHING_DENSE = "Nothing lies above the threshold, so the part was treated as one material. For such a part try auto."


class TwoMaterials(NamedTuple):
    """A part seen as a light and a dense material."""

    light_level: float  # the grey level of the main light material, in 1/mm
    threshold: float  # the grey level above which a pixel is dense, in 1/mm


def find_two_materials(job: Job, threshold: float | None = None) -> TwoMaterials:
    """The light material of the job's FBP, and the threshold unless that is given.

    The light material is the one of largest area, other than the brightest. The threshold lies midway between the two
    materials that flank 1.8 times its level, or between the brightest two if none is as bright as that. In a part of
    one material it is 1.8 times that material's level.

    Args:
        job: The scan and its grid.
        threshold: The grey level above which a pixel is dense, in 1/mm, if it is known.

    Returns:
        The `light_level` and the `threshold`, in 1/mm.

    Raises:
        InputError: If the threshold is not positive and finite.
    """
    if threshold is not None and not 0 < threshold < np.inf:
        raise InputError(f"The threshold is {threshold}; give a positive attenuation in 1/mm.")
    levels, areas = find_materials(job.plain)
    if len(levels) == 1:
        light_level = levels[0]
        image_threshold = _DENSE_OVER_LIGHT * light_level
    else:
        light_level = levels[areas[:-1].argmax()]
        brightest = len(levels) - 1
        first_dense = min(int(np.searchsorted(levels, _DENSE_OVER_LIGHT * light_level)), brightest)
        image_threshold = midpoints(levels)[first_dense - 1]
    return TwoMaterials(float(light_level), float(image_threshold) if threshold is None else threshold)
