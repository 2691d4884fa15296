"""The steps that check whether data are what they were given as: not another quantity or unit of angle.

The thresholds are all chosen: a looser one lets a mistake through, and a tighter one refuses an unusual part.
"""

from typing import NamedTuple

import numpy as np

from jbhc._core.geometry import Geometry
from jbhc._core.scan import Scan
from jbhc._radon.coverage import coverage, missing_wedge
from jbhc._util.arrays import NumpySinogram, NumpyVector
from jbhc._util.errors import InputError
from jbhc.prepare.air import air_level
from jbhc.prepare.defects import repair_rays
from jbhc.prepare.options import Preparation

SCALED_ATTENUATION = "scaled attenuation"
_NEGATED = "ln(transmission), without the minus sign"

_FEW = 8  # views or columns; so few show nothing for certain

_QUANTILE_RAYS = 2**18  # about so many are enough for the data's range
_SIDES_ACROSS = 50  # a side is one part in so many of the detector
LARGEST_ATTENUATION = 150.0  # far beyond any that can be measured, so greater values are counts or were scaled
_BRIGHT_SIDES = 3  # how many times nearer the profile's top than its bottom the sides of counts are
_LEAST_SHADOW = 0.05  # of the data's range
_NEAR_ZERO = 0.3  # of the profile's top; scaling from the least value to the greatest leaves noisy air above zero
_TRANSMISSION_OF_AIR = (0.5, 2)  # 1, within a factor of two

_RADIAN_SPAN = 2 * np.pi + 0.1  # a little over a turn
_MOST_SPAN_DEG = 3600  # ten turns
# With the golden ratio g, these are 180 / g, 360 / g^2 and 360 / g.
_GOLDEN_ANGLES_DEG = (111.246, 137.508, 222.492)
_GOLDEN_TOLERANCE_DEG = 0.1
_HARMLESS_GAP_DEG = 2


def check_crop_and_bin(scan: Scan, preparation: Preparation) -> Scan:
    """Refuse a crop or a binning that does not suit the detector, before any frame is read."""
    preparation.resized(scan)
    return scan


def check_quantity(scan: Scan, preparation: Preparation) -> Scan:
    """Refuse data that are constant, or are not log attenuation."""
    finite = scan.sample[np.isfinite(scan.sample)]
    if finite.size and np.ptp(finite) == 0:
        raise InputError(f"Every ray reads {finite[0]:g}, so there is nothing to reconstruct.")
    quantity = apparent_quantity(scan.sample)
    if quantity == "attenuation":
        return scan
    if quantity == SCALED_ATTENUATION:
        raise InputError(
            f"The sinogram reaches {scan.peak:g}, too large for -ln(transmission); if it was scaled, divide it by "
            "that scale, and if it holds counts, convert them."
        )

    # A pipe that is wider than the detector is also darkest at the sides, so what is known outweighs the look.
    doubt = "The detector's sides are darker than its middle. That is right for a hollow part that is wider than it"
    if scan.steps.get("flat_field"):
        return scan.changed(warning=f"{doubt}; otherwise the values were log attenuation, and not counts.")
    is_stated = scan.steps.get("quantity") == "stated"
    is_in_range = scan.peak <= LARGEST_ATTENUATION
    if is_stated and is_in_range and air_level(-np.nan_to_num(repair_rays(scan.sample))) is None:
        return scan.changed(warning=f"{doubt}; otherwise the values are {quantity}, and not log attenuation.")

    if quantity == _NEGATED:
        remedy = "negate it"
    elif is_stated:
        remedy = f"state {quantity} in place of attenuation"
    else:
        remedy = f"give -ln(transmission), which is 0 in air, or state what it holds (--quantity {quantity})"
    raise InputError(f"The sinogram looks like {quantity}; {remedy}.")


def apparent_quantity(sample: NumpySinogram) -> str:
    """What the data look like: "attenuation", "counts", "transmission", or log attenuation that is scaled or negated.

    Log attenuation is low at the detector's sides and high in the shadow; the others are the other way round.
    """
    shadow = Shadow.of(sample)
    if shadow.top > LARGEST_ATTENUATION:
        return SCALED_ATTENUATION if shadow.rises_from_zero else "counts"
    if not shadow.is_highest_at_sides:
        return "attenuation"

    least_air, most_air = _TRANSMISSION_OF_AIR
    if shadow.top > most_air:
        return "counts"
    if shadow.top > least_air:
        return "transmission"
    return _NEGATED


class Shadow(NamedTuple):
    """The mean of all detector rows, (column,), and the range of the values without their outliers."""

    profile: NumpyVector
    bottom: float
    top: float

    @classmethod
    def of(cls, sample: NumpySinogram) -> "Shadow":
        finite = sample[np.isfinite(sample)]
        if not finite.size:
            return cls(np.zeros(sample.shape[-1]), 0.0, 0.0)
        stride = max(1, finite.size // _QUANTILE_RAYS)
        bottom, top = np.quantile(finite[::stride], [0.001, 0.999])
        clipped = np.clip(np.nan_to_num(sample, nan=bottom), bottom, top)
        return cls(clipped.reshape(-1, sample.shape[-1]).mean(0), float(bottom), float(top))

    @property
    def lower_side(self) -> float:
        width = max(1, len(self.profile) // _SIDES_ACROSS)
        return float(min(np.median(self.profile[:width]), np.median(self.profile[-width:])))

    @property
    def is_highest_at_sides(self) -> bool:
        lowest, highest = np.quantile(self.profile, [0.03, 0.97])
        dip = self.lower_side - lowest
        rise = highest - self.lower_side
        return bool(dip > _BRIGHT_SIDES * rise and dip > _LEAST_SHADOW * (self.top - self.bottom))

    @property
    def rises_from_zero(self) -> bool:
        """Counts do so too at a collimator's edge, but they then fall again towards the middle, in the shadow."""
        if len(self.profile) <= _FEW or self.lower_side >= _NEAR_ZERO * self.profile.max():
            return False
        left, middle, right = (np.median(third) for third in np.array_split(self.profile, 3))
        return bool(middle > min(left, right))


def check_angles(scan: Scan, preparation: Preparation) -> Scan:
    """Refuse angles that look like radians, and warn of those that span too much or too little."""
    for warning in angle_warnings(scan.geometry):
        scan = scan.changed(warning=warning)
    return scan


def angle_warnings(geometry: Geometry) -> list[str]:
    """The first thing that is odd about the angles, if any. Raises `InputError` if they look like radians."""
    span = np.ptp(geometry.angles_deg)
    if span <= _RADIAN_SPAN and geometry.views > _FEW:
        raise InputError(f"The {geometry.views} angles span only {span:.2f}; they look like radians. Give degrees.")
    if span > _MOST_SPAN_DEG and not _has_golden_steps(geometry.angles_deg):
        return [f"The angles span {span:.0f} degrees. Were degrees converted as if they were radians?"]

    wedge = missing_wedge(geometry)
    if wedge > _HARMLESS_GAP_DEG:
        return [f"The views leave a missing wedge of {wedge:.0f} degrees, so edges along it are smeared."]

    fan = 2 * np.degrees(np.arcsin(geometry.field_radius * geometry.convergence))
    arc = coverage(geometry.angles_deg, 360).span
    if arc < 180 - _HARMLESS_GAP_DEG + fan:
        return [
            f"The views span {arc:.0f} degrees, and this fan needs {180 + fan:.0f}; the rim of the field is smeared."
        ]
    return []


def _has_golden_steps(angles_deg: NumpyVector) -> bool:
    """Steps of a golden angle rightly add up to many turns."""
    step = np.median(np.abs(np.diff(angles_deg)))
    return any(abs(step - golden) <= _GOLDEN_TOLERANCE_DEG for golden in _GOLDEN_ANGLES_DEG)
