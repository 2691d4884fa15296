"""For writing a method of one's own: a function from a `Job` and its options to an image, projections or an `Outcome`.

Pass the function to `jbhc.correct`, or `register` it by name. It is then prepared for, assessed, reported and saved
as the built-in methods are. docs/own-methods.md shows how.

    The protocol   `Job`, `Outcome`, `register`; `Customisation`, to take `terms=` and `steps=`
    Noise          `open_beam_counts`, `statistical_weights`, `stiffness`, `image_noise`
    Scale          `matching_scale`, `scale_anchor`
    Materials      `segment`, `Segmentation`, `find_two_materials`
    Corrections    `TableCurve`, `PolynomialCurve`, `linearise`, `add_correction`
    Blind fits     `BlindModel`, `Correction`, `blur_of_edges`, `Response`; the terms `Flatness`, `BandBalance`,
                   `ViewConsistency` and `UsualPhysics`. `auto` is made of these.
"""

from jbhc._core.curves import PolynomialCurve, TableCurve
from jbhc._methods._shared.customisation import Customisation
from jbhc._methods._shared.linearisation import add_correction, linearise, matching_scale
from jbhc._methods._shared.mac_family import scale_anchor
from jbhc._methods._shared.statistics import image_noise, open_beam_counts, statistical_weights, stiffness
from jbhc._methods._shared.two_materials import find_two_materials
from jbhc._methods.auto.correction import Correction, blur_of_edges
from jbhc._methods.auto.model import BlindModel
from jbhc._methods.auto.terms import BandBalance, Flatness, Response, UsualPhysics, ViewConsistency
from jbhc._methods.base import Job, Outcome
from jbhc._pipeline.registry import register
from jbhc._segmentation.segmentation import Segmentation, segment

__all__ = [
    "BandBalance",
    "BlindModel",
    "Correction",
    "Customisation",
    "Flatness",
    "Job",
    "Outcome",
    "PolynomialCurve",
    "Response",
    "Segmentation",
    "TableCurve",
    "UsualPhysics",
    "ViewConsistency",
    "add_correction",
    "blur_of_edges",
    "find_two_materials",
    "image_noise",
    "linearise",
    "matching_scale",
    "open_beam_counts",
    "register",
    "scale_anchor",
    "segment",
    "statistical_weights",
    "stiffness",
]
