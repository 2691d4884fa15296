"""A scan with vectors for each view, resampled to the nearest circular scan so that FBP can give a first image."""

import numpy as np
from scipy import ndimage

from jbhc._core.poses import Poses, poses_of
from jbhc._core.scan import Scan
from jbhc._core.vectors import VectorGeometry

# How far a ray may stray from the one that stands in for it before FBP is blurred, in cells at the rim of the field.
_HARMLESS_STRAY = 1.0
# The most of the circle's rows that a view's own detector may lack. It is chosen to pass a wobble and catch a helix.
_HARMLESS_UNSEEN = 0.2


def on_circle(scan: Scan) -> Scan:
    """The scan itself if it is circular, and else its views as the nearest circle's detector would have seen them.

    Each ray of the circle takes the value of the measured ray that crosses it in the upright plane through the z axis.
    Up to interpolation that is exact for a parallel beam in a plane. Otherwise the two rays part away from the axis.
    Beyond the detector its outermost cells repeat. The scan gets a warning if either matters.
    """
    geometry = scan.geometry
    if not isinstance(geometry, VectorGeometry):
        return scan
    circle = geometry.circular()
    measured = Poses(**vars(geometry)).mapped(np.asarray).in_space()
    ideal = poses_of(circle).in_space()
    at_axis = poses_of(circle.replace(detector_pitch=circle.axis_pitch, source_to_axis=None, source_to_detector=None))
    at_axis = at_axis.in_space()

    sinogram = np.empty((circle.views, circle.rows, circle.columns), np.float32)
    for view, frame in enumerate(scan.sinogram.reshape(scan.frames.shape)):
        points = _view(at_axis, view).cells(np.arange(circle.rows)[:, None], np.arange(circle.columns))
        rows, columns = _view(measured, view).shadows(points)
        sinogram[view] = ndimage.map_coordinates(frame, [rows[0], columns[0]], order=1, mode="nearest")

    stray = _largest_angle(measured, ideal, at_axis) * circle.field_radius / circle.axis_pitch
    outline_rows, _ = measured.shadows(at_axis.cells(*at_axis.outline()))
    unseen = 1 - geometry.rows / (np.ptp(outline_rows, axis=(1, 2)).mean() + 1)
    warning = None
    if stray > _HARMLESS_STRAY or unseen > _HARMLESS_UNSEEN:
        warning = (
            "The scan is far from a circle. The fit follows its rays as they are, but its start, the plain FBP and "
            "the metrics are rough."
        )
    return scan.changed(warning=warning, sinogram=sinogram, geometry=circle)


def _view(poses: Poses, index: int) -> Poses:
    return poses.mapped(lambda vectors: vectors[index : index + 1])


def _largest_angle(measured: Poses, ideal: Poses, at_axis: Poses) -> float:
    """The sine of the largest angle between the two scans' rays through the outline of the detector at the axis."""
    points = at_axis.cells(*at_axis.outline())
    own = measured.towards(points)
    other = ideal.towards(points)
    lengths = np.linalg.norm(own, axis=-1) * np.linalg.norm(other, axis=-1)
    return float(np.max(np.linalg.norm(np.cross(own, other), axis=-1) / lengths))
