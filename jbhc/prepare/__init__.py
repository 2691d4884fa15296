"""Steps between a scan as it was read and a scan that a method can use."""

from jbhc._radon.coverage import ray_weights
from jbhc._radon.truncation import pad_truncated, padded_geometry
from jbhc.prepare.air import air_drift, air_level
from jbhc.prepare.alignment import unrolled
from jbhc.prepare.axis import find_axis, find_sense
from jbhc.prepare.defects import find_blank_frames, find_defects, repair_rays
from jbhc.prepare.flat_field import flat_field
from jbhc.prepare.preparation import Preparation, prepared
from jbhc.prepare.reduction import binned, cropped
from jbhc.prepare.rings import suppress_rings

__all__ = [
    "Preparation",
    "air_drift",
    "air_level",
    "binned",
    "cropped",
    "find_axis",
    "find_blank_frames",
    "find_defects",
    "find_sense",
    "flat_field",
    "pad_truncated",
    "padded_geometry",
    "prepared",
    "ray_weights",
    "repair_rays",
    "suppress_rings",
    "unrolled",
]
