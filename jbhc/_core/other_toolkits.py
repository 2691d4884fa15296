"""Vectors for each view, to and from ASTRA's and CIL's descriptions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jbhc._core.poses import Poses, view_angles
from jbhc._util.errors import InputError

# The ASTRA Toolbox's projection geometries, which are plain dictionaries.
#
# A row of "Vectors" is the source, the detector's middle, the column step and, for a volume, the row step. In a
# parallel beam the first is a direction instead, which points back towards the source.

_PLANE_TYPES = ("parallel", "fanflat")
_VOLUME_TYPES = ("parallel3d", "cone")


def from_astra(description: Mapping[str, Any]) -> Poses:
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


def to_astra(poses: Poses) -> dict[str, Any]:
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


# The Core Imaging Library's `AcquisitionGeometry`.
#
# It holds one source and detector, and the angles by which the part turns, so the views turn by minus those. Only a
# Cone3D_Flex has a source and a detector for each view. The panel's `origin` names the corner that holds cell (0, 0).

# Views are the same if they agree to this share of a cell. It is chosen to allow for rounding and no more.
_AGREEMENT = 1e-6


def from_cil(description: Any) -> Poses:
    if not hasattr(description, "config"):
        raise InputError(f"A {type(description).__name__} is not CIL's AcquisitionGeometry; give data.geometry.")
    config = description.copy().config
    system = config.system
    has_own_views = isinstance(system.detector, list)
    if config.panel is None or (not has_own_views and config.angles is None):
        raise InputError("CIL's geometry is not complete; call its set_panel and set_angles first.")

    if has_own_views:
        poses = _detectors(system.detector, config.panel)
        sources = np.array([source.position for source in system.source], float)
        centre = system.volume_centre.position
        return poses._replace(source=sources - centre, detector=poses.detector - centre).flattened()

    system.align_reference_frame("cil")  # the axis to z through the origin, and the beam along y
    poses = _detectors([system.detector], config.panel)
    if hasattr(system, "ray"):
        poses = poses._replace(direction=np.array([system.ray.direction], float))
    else:
        poses = poses._replace(source=np.array([system.source.position], float))
    angles = np.asarray(config.angles.angle_data, float) + config.angles.initial_angle
    radians = np.radians(angles) if config.angles.angle_unit == "degree" else angles
    return poses.turned(-radians).flattened()


def _detectors(detectors: list[Any], panel: Any) -> Poses:
    """With no source yet."""
    columns, rows = panel.num_pixels
    width, height = panel.pixel_size
    across = -width if "right" in panel.origin else width
    upward = -height if "top" in panel.origin else height
    return Poses(
        detector=np.array([detector.position for detector in detectors], float),
        column_step=across * np.array([detector.direction_x for detector in detectors], float),
        row_step=upward * np.array([detector.direction_y for detector in detectors], float) if rows > 1 else None,
        columns=columns,
        rows=rows,
    )


def to_cil(poses: Poses) -> Any:
    try:
        from cil.framework import AcquisitionGeometry
    except ImportError:
        raise InputError("to_cil needs the Core Imaging Library; install it first.") from None

    in_space = poses.in_space()
    cell_sizes = np.linalg.norm([in_space.column_step, in_space.row_step], axis=2).T
    tolerance = _AGREEMENT * cell_sizes.min()
    if np.ptp(cell_sizes, axis=0).max() > tolerance:
        raise InputError("CIL's cells have one size in all views, and these do not.")

    angles = view_angles(poses)
    if (
        poses.source is not None
    ):  # CIL turns the line from the source to the detector's middle onto y, and not the axis's
        forward = poses.detector - poses.source
        angles = np.unwrap(np.arctan2(-forward[:, 0], forward[:, 1]))
    upright = poses.turned(-angles)
    if all(np.ptp(vectors, axis=0).max() <= tolerance for vectors in upright.vectors().values()):
        description = _turning(AcquisitionGeometry, upright.mapped(lambda vectors: vectors[0]))
        description.set_angles(-np.degrees(angles), angle_unit="degree")
    elif poses.source is not None:
        if not hasattr(AcquisitionGeometry, "create_Cone3D_Flex"):
            raise InputError("Views that differ by more than a turn need CIL 25 or later; upgrade it, or use to_astra.")
        description = AcquisitionGeometry.create_Cone3D_Flex(
            in_space.source, in_space.detector, _unit(in_space.column_step), -_unit(in_space.row_step), units="mm"
        )
    else:
        raise InputError("CIL has no parallel beam with its own vectors for each view; use to_astra.")
    return description.set_panel([poses.columns, poses.rows], cell_sizes[0].tolist(), origin="top-left")


def _turning(acquisition_geometry: Any, view: Poses) -> Any:
    """The description of one view, whose beam runs along y. CIL would turn one that ran against y to run with it."""
    detector = {"detector_position": view.detector, "detector_direction_x": _unit(view.column_step), "units": "mm"}
    if view.rows > 1:
        detector["detector_direction_y"] = -_unit(view.row_step)
    dimensions = "2D" if view.rows == 1 else "3D"
    if view.source is not None:
        return getattr(acquisition_geometry, f"create_Cone{dimensions}")(source_position=view.source, **detector)
    direction = view.direction * np.sign(view.direction[1])
    return getattr(acquisition_geometry, f"create_Parallel{dimensions}")(ray_direction=direction, **detector)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
