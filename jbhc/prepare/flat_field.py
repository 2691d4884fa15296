"""From a detector's counts to log attenuation."""

import warnings
from dataclasses import dataclass

import numpy as np

from jbhc._core.frames import Derived, Frames, InMemory
from jbhc._util.arrays import Block, Frame, Indices, NumpyRays
from jbhc.prepare.fields import FlatSeries, averaged_fields

# Successive second differences change sign 73% of the time in white noise, and seldom in a simulation without noise.
_NOISY_SIGN_CHANGES = 0.6
# Counts have piled up if this share of them has the top value, and so many times more than lie within 1 below it.
# Both are chosen to be far beyond what the upper tail of noise gives.
_LEAST_PILED_SHARE = 0.01
_LEAST_PILED_RATIO = 3


def flat_field(
    counts: NumpyRays, flat: NumpyRays | float, dark: NumpyRays | float = 0.0, saturation: float = np.inf
) -> NumpyRays:
    """Turn counts into log attenuation, -ln((counts - dark) / (flat - dark)).

    Args:
        counts: What the detector read, of any shape and numeric type.
        flat: What it reads with nothing in the beam. It broadcasts against `counts`, or else is a stack of frames
            along the first axis. Those are averaged, without zingers and without any frame that is spoilt.
        dark: What it reads with the beam off, likewise.
        saturation: The count at which the detector reads no higher.

    Returns:
        Log attenuation in float32. A ray that was not measured is marked, for `repair_rays`: infinity at or below
        dark, minus infinity at or above `saturation`, and NaN where the flat is not above the dark.

    Warns:
        UserWarning: Which frames of a stack differ from the rest, such as a lit dark or a flat with a shadow.

    Example:
        >>> import numpy as np
        >>> from jbhc.prepare import flat_field
        >>> counts = np.array([1100, 600, 90, 65535], np.uint16)
        >>> attenuation = flat_field(counts, flat=1100, dark=100, saturation=65535)
        >>> [round(value, 2) for value in attenuation.tolist()]
        [0.0, 0.69, inf, -inf]
    """
    shape = np.shape(counts)
    if _is_stack(flat, shape) or _is_stack(dark, shape):
        flat, dark = _with_stacks_averaged(flat, dark, shape)
    with np.errstate(all="ignore"):  # whatever overflows or is undefined ends as a marked ray
        counts = np.asarray(counts, np.float32)
        dark = np.asarray(dark, np.float32)
        open_beam = np.asarray(flat, np.float32) - dark
        attenuation = np.empty(np.broadcast_shapes(shape, open_beam.shape), np.float32)
        np.subtract(counts, dark, out=attenuation)
        np.maximum(attenuation, 0, out=attenuation)
        np.divide(open_beam, attenuation, out=attenuation)
        np.log(attenuation, out=attenuation)
    np.copyto(attenuation, -np.inf, where=counts >= saturation)
    is_lit = open_beam > 0
    if not is_lit.all():
        np.copyto(attenuation, np.nan, where=~is_lit)
    return attenuation


def _is_stack(field: NumpyRays | float, shape: tuple[int, ...]) -> bool:
    """Whether it has the frames of counts of this shape, but too many or too few of them to broadcast."""
    if len(shape) not in (2, 3) or np.shape(field)[1:] != shape[1:]:
        return False
    return shape[0] != 1 and np.shape(field)[0] not in (1, shape[0])


def _with_stacks_averaged(
    flat: NumpyRays | float, dark: NumpyRays | float, shape: tuple[int, ...]
) -> tuple[NumpyRays | float, NumpyRays | float]:
    frame_shape = (shape[1] if len(shape) == 3 else 1, shape[-1])

    def as_frames(field: NumpyRays | float) -> Frames | Frame:
        if _is_stack(field, shape):
            return InMemory(np.reshape(field, (-1, *frame_shape)))
        return np.broadcast_to(field, shape)[0].reshape(frame_shape)  # only to judge the other by

    fields = averaged_fields(as_frames(flat), as_frames(dark), frame_shape)
    for warning in fields.warnings:
        warnings.warn(warning, stacklevel=3)
    return fields.flat if _is_stack(flat, shape) else flat, fields.dark if _is_stack(dark, shape) else dark


def clipping_level(counts: NumpyRays) -> float:
    """The value at which noisy counts pile up because the detector reads no higher; infinity if there is none.

    Without noise, air piles up at one value too, and is not clipped.
    """
    top = np.fmax.reduce(counts, axis=None)
    below_top = np.where(counts < top, counts, np.nan)

    second_differences = np.diff(below_top, 2)
    products = second_differences[..., 1:] * second_differences[..., :-1]
    is_noisy = np.sum(products < 0) > _NOISY_SIGN_CHANGES * np.sum(np.isfinite(products))

    at_top = np.sum(counts == top)
    just_below_top = np.sum(below_top >= top - 1)
    is_piled = at_top > max(_LEAST_PILED_SHARE * counts.size, _LEAST_PILED_RATIO * just_below_top)
    return float(top) if is_piled and is_noisy else np.inf


@dataclass(frozen=True, eq=False)
class FlatFielded(Derived):
    """Frames of counts, read as log attenuation. The fields are the arguments of `flat_field`."""

    flat: Frame | float | FlatSeries
    dark: Frame | float
    saturation: float

    def read(self, views: Indices, rows: Indices) -> Block:
        counts = self.source.read(views, rows)
        flat = self.flat.at(views, rows) if isinstance(self.flat, FlatSeries) else _rows_of(self.flat, rows)
        return flat_field(counts, flat, _rows_of(self.dark, rows), self.saturation)


def _rows_of(field: Frame | float, rows: Indices) -> Frame | float:
    return field[rows] if isinstance(field, np.ndarray) else field
