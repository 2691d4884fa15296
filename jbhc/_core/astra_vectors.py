"""The ASTRA Toolbox's projection geometries, which are plain dictionaries.

A row of "Vectors" is the source, the detector's middle, the column step and, for a volume, the row step. In a parallel
beam the first is a direction instead, which points back towards the source.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jbhc._core.poses import Poses
from jbhc._util.errors import InputError

_PLANE_TYPES = ("parallel", "fanflat")
_VOLUME_TYPES = ("parallel3d", "cone")


def read(description: Mapping[str, Any]) -> Poses:
    kind = description.get("type") if isinstance(description, Mapping) else type(description).__name__
    beam = str(kind).removesuffix("_vec")
    if beam not in _PLANE_TYPES + _VOLUME_TYPES:
        raise InputError(
            f"ASTRA's geometry is of type {kind}; give a projection geometry of type "
            f"{', '.join(_PLANE_TYPES + _VOLUME_TYPES)}, or one of those with _vec."
        )
    try:
        poses = _from_angles(description, beam) if kind == beam else _from_vectors(description, beam)
    except KeyError as key:
        raise InputError(f"ASTRA's geometry of type {kind} lacks {key}; make it with create_proj_geom.") from None
    if beam.startswith("parallel"):
        poses = poses._replace(source=None, direction=-poses.source)
    return poses.flattened()


def _detector_size(description: Mapping[str, Any], beam: str) -> dict[str, Any]:
    if beam in _PLANE_TYPES:
        return {"columns": description["DetectorCount"], "rows": 1}
    return {"columns": description["DetectorColCount"], "rows": description["DetectorRowCount"]}


def _from_vectors(description: Mapping[str, Any], beam: str) -> Poses:
    vectors = np.asarray(description["Vectors"], float)
    count, components = (3, 2) if beam in _PLANE_TYPES else (4, 3)
    if vectors.shape[1:] != (count * components,):
        raise InputError(f"ASTRA's vectors have shape {vectors.shape}; {beam}_vec has (view, {count * components}).")
    source, detector, column_step, *more = np.hsplit(vectors, count)
    row_step = more[0] if more else None
    return Poses(detector, column_step, source=source, row_step=row_step, **_detector_size(description, beam))


def _from_angles(description: Mapping[str, Any], beam: str) -> Poses:
    is_plane = beam in _PLANE_TYPES
    is_parallel = beam.startswith("parallel")
    first_view = Poses(
        source=np.array([0, -1 if is_parallel else -description["DistanceOriginSource"], 0]),
        detector=np.array([0, 0 if is_parallel else description["DistanceOriginDetector"], 0]),
        column_step=np.array([description["DetectorWidth" if is_plane else "DetectorSpacingX"], 0, 0]),
        row_step=None if is_plane else np.array([0, 0, description["DetectorSpacingY"]]),
        **_detector_size(description, beam),
    )
    return first_view.turned(np.asarray(description["ProjectionAngles"], float))


def written(poses: Poses) -> dict[str, Any]:
    is_parallel = poses.source is None
    vectors = [-poses.direction if is_parallel else poses.source, poses.detector, poses.column_step]
    if poses.rows == 1:
        kind = "parallel_vec" if is_parallel else "fanflat_vec"
        return {"type": kind, "DetectorCount": poses.columns, "Vectors": np.hstack(vectors)}
    return {
        "type": "parallel3d_vec" if is_parallel else "cone_vec",
        "DetectorRowCount": poses.rows,
        "DetectorColCount": poses.columns,
        "Vectors": np.hstack([*vectors, poses.row_step]),
    }
