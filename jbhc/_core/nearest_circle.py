"""The circular scan about z that is nearest to any other."""

import numpy as np
from jaxtyping import Float

from jbhc._core.geometry import Geometry
from jbhc._core.poses import Points, Poses
from jbhc._util.errors import InputError


def view_angles(poses: Poses) -> Float[np.ndarray, " view"]:
    """In radians, with no jump of a turn: from where the source stands, or else from the rays' direction.

    A parallel ray is the same line either way along it. The way is taken for which columns run as in a `Geometry`.
    """
    if poses.source is not None:
        forward = -poses.source
    else:
        handedness = poses.column_step[:, 0] * poses.direction[:, 1] - poses.column_step[:, 1] * poses.direction[:, 0]
        forward = poses.direction * np.where(handedness < 0, -1, 1)[:, None]
    return np.unwrap(np.arctan2(-forward[:, 0], forward[:, 1]))


def nearest_circle(poses: Poses) -> Geometry:
    """Each view is turned back to angle 0, and its detector is moved along its rays to the plane y = 0."""
    angles = view_angles(poses)
    upright = poses.in_space().turned(-angles)
    if upright.source is not None and not upright.source[:, 1].all():
        raise InputError("In some view the source stands on the z axis; z must point along the scan's axis.")

    pitch = np.linalg.norm(upright.column_step, axis=1).mean()
    source_to_axis = None
    source_to_detector = None
    if upright.source is not None:
        source_to_axis = -upright.source[:, 1].mean()
        magnification = np.mean(1 - upright.detector[:, 1] / upright.source[:, 1])
        # A `Geometry` has no detector before the axis, so such a one is moved there.
        source_to_detector = source_to_axis * max(magnification, 1)
        pitch /= min(magnification, 1)

    middle = _on_axis_plane(upright, upright.detector)
    plane = Geometry(np.degrees(angles), poses.columns, pitch, source_to_axis, source_to_detector)
    axis_column = np.clip(plane.axis_column - middle[:, 0].mean() / plane.axis_pitch, 0, poses.columns - 1)
    if poses.rows == 1:
        return plane.replace(axis_column=axis_column)

    heights = _on_axis_plane(upright, upright.cells(*upright.outline()))[..., 2] / plane.axis_pitch
    rows = max(2, round(np.ptp(heights)) + 1)
    mid_row = (rows - 1 + heights.max() + heights.min()) / 2
    return plane.replace(axis_column=axis_column, rows=rows, mid_row=mid_row)


def _on_axis_plane(upright: Poses, points: Points) -> Points:
    """Where the ray through each point meets the plane y = 0."""
    rays = upright.towards(points)
    return points - rays * points[..., 1:2] / rays[..., 1:2]
