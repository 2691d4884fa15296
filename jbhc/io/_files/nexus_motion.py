"""How a NeXus file says that its detector was mounted and its sample moved.

NeXus has z along the beam, y up, and x to the left as seen from the source. Files that the `nxtomo` library wrote
before its format's version 2 have x along the beam, y to the left and z up.
"""

from typing import NamedTuple

import h5py
import numpy as np

from jbhc._util.arrays import Indices, NumpyVector
from jbhc._util.errors import InputError
from jbhc.io._files.contents import Flips
from jbhc.io._files.hdf5 import TO_DEGREES, TO_MILLIMETRES, as_text, dataset_in, is_true, member, numbers
from jbhc.io._files.scanner import refuse_mode
from jbhc.io._files.shifts import Shifts

# A turn within this of none, or of a half turn, is taken for that. It is chosen to pass pi in float32.
_TURN_TOLERANCE_DEG = 1e-3
# Less motion, in pixels, is an encoder's noise, and undoing it would only blur. It is chosen.
_LEAST_MOTION = 0.05
# A sample that climbs steadily by more pixels than this is on a helix, and is not drifting. Both are as in nabu.
_HELIX_PIXELS = 10
_HELIX_CORRELATION_SQUARED = 0.9


class _Axes(NamedTuple):
    """The letter of each direction."""

    left: str
    up: str
    beam: str


def _axes(entry: h5py.Group) -> _Axes:
    system = as_text(entry.attrs.get("NeXus_Coordinate_System", "")).lower()
    version = as_text(entry.attrs.get("version", ""))
    is_older = system == "esrf" or (not system and version.startswith(("0.", "1.")))
    return _Axes(left="y", up="z", beam="x") if is_older else _Axes(left="x", up="y", beam="z")


def detector_flips(entry: h5py.Group, detector: h5py.Group, warnings: list[str]) -> Flips:
    """From half turns among the detector's transformations, or else from the older flags."""
    turns = _half_turns(detector, warnings)
    if not turns:
        return Flips(left_right=is_true(detector, "x_flipped"), up_down=is_true(detector, "y_flipped"))
    axes = _axes(entry)
    about_beam = turns.count(axes.beam)  # which flips both ways
    return Flips(
        left_right=(turns.count(axes.up) + about_beam) % 2 == 1,
        up_down=(turns.count(axes.left) + about_beam) % 2 == 1,
    )


def _half_turns(detector: h5py.Group, warnings: list[str]) -> list[str]:
    """The letter of the axis of each. Any other turn or move is named in `warnings`."""
    group = member(detector, "transformations")
    turns = []
    for name in group if isinstance(group, h5py.Group) else ():
        dataset = dataset_in(group, name)
        kind = "" if dataset is None else as_text(dataset.attrs.get("transformation_type", ""))
        if dataset is None or kind not in ("rotation", "translation") or not numbers(dataset).any():
            continue
        direction = np.flatnonzero(np.ravel(dataset.attrs.get("vector", ())))
        if kind == "rotation" and len(direction) == 1 and direction[0] < 3 and _is_half_turn(dataset):
            turns.append("xyz"[direction[0]])
        else:
            warnings.append(f"The detector's {kind} `{dataset.name}` is not used; only its flips are.")
    return turns


def _is_half_turn(dataset: h5py.Dataset) -> bool:
    return bool((np.abs(numbers(dataset, TO_DEGREES) % 360 - 180) < _TURN_TOLERANCE_DEG).all())


def sample_shifts(
    entry: h5py.Group, views: Indices, frame_count: int, axis_pitch: float | None, is_cone: bool, warnings: list[str]
) -> Shifts | None:
    """What undoes the sample's translations between views. None if it stood still.

    Args:
        entry: The scan's group.
        views: Which frames are projections.
        frame_count: How many frames there are, with the flats and darks.
        axis_pitch: The pixel size at the sample in mm, if the file states it.
        is_cone: Whether a move along the beam changes the picture.
        warnings: Gains a sentence for each translation that is not used.
    """
    axes = _axes(entry)
    pixels = {}
    for letter in axes if is_cone else (axes.left, axes.up):
        dataset = dataset_in(entry, f"sample/{letter}_translation")
        if dataset is None:
            continue
        try:
            pixels[letter] = _motion_in_pixels(dataset, views, frame_count, axis_pitch)
        except InputError as error:
            warnings.append(f"The sample's translation is not undone. {error}")

    still = np.zeros(len(views))
    if pixels.get(axes.beam, still).any():
        warnings.append(f"The sample's translation along the beam, `{axes.beam}_translation`, is not undone.")
    shifts = Shifts(down=pixels.get(axes.up, still), right=pixels.get(axes.left, still))
    if np.ptp(shifts.down) > _HELIX_PIXELS and np.corrcoef(views, shifts.down)[0, 1] ** 2 > _HELIX_CORRELATION_SQUARED:
        refuse_mode("a helical", f"`{axes.up}_translation` climbs by {np.ptp(shifts.down):.0f} rows")
    return shifts if np.any(shifts) else None


def _motion_in_pixels(dataset: h5py.Dataset, views: Indices, frame_count: int, axis_pitch: float | None) -> NumpyVector:
    """From the sample's usual place. Where that is does not matter, since the data show the centre of rotation."""
    stored = numbers(dataset)
    of_views = views if len(stored) == frame_count else slice(None)
    if not np.isfinite(stored[of_views]).any() or np.ptp(stored[of_views]) == 0:
        return np.zeros(len(views))
    positions = numbers(dataset, TO_MILLIMETRES)[of_views]
    if len(positions) != len(views) or not np.isfinite(positions).all():
        raise InputError(f"`{dataset.name}` does not have one finite value a frame.")
    if axis_pitch is None:
        raise InputError(f"`{dataset.name}` is a length, and the file states no pixel size.")
    motion = (positions - np.median(positions)) / axis_pitch
    return motion if np.abs(motion).max() > _LEAST_MOTION else np.zeros(len(views))
