"""What is done to a scan between reading it and handing it to a method.

`prepared` takes the steps that are listed in `preparation.STEPS`. Start reading there.

preparation          The list of steps, and `prepared`
options              `Preparation`, which says which steps to take
steps, repair        The steps that change a scan
plausibility         The steps that only check it
axis_order           The check for swapped views, rows and columns
air, defects, rings  What the steps find, as functions of a sinogram
faults, consistency  The step for movement, drift and a wrong geometry; and what the views say of each other
detector_faults      A gap between tiles, and a bow-tie filter
zingers              Frames whose zingers are found and repaired as they are read
cleaning             Frames that are repaired as they are read
reduction            Cropping, binning and thinning

`jbhc.load` uses the rest, before those steps:

fields               One flat and one dark from many frames, without the spoilt ones
flat_field           From counts to log attenuation
alignment            Sets a scan's centre of rotation, rotation direction and detector tilt
axis                 Finds the first two, by `opposite_rays` or else by `half_turn`
tilt                 Finds the third, and undoes it
pairing              Which rays were measured from both ends

A new step is one function in `steps.py` and one line in `STEPS`. If it can be switched off, it also has a field in
`Preparation`.
"""

from jbhc._radon.coverage import ray_weights
from jbhc._radon.fbp.truncation import pad_truncated, padded_geometry
from jbhc.prepare.air import air_drift, air_level
from jbhc.prepare.axis import find_axis, find_sense
from jbhc.prepare.defects import find_blank_frames, find_defects, repair_rays
from jbhc.prepare.flat_field import flat_field
from jbhc.prepare.options import Preparation
from jbhc.prepare.preparation import prepared
from jbhc.prepare.reduction import binned, cropped
from jbhc.prepare.rings import suppress_rings
from jbhc.prepare.tilt import unrolled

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
