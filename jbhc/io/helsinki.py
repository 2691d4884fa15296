"""MATLAB files of the Helsinki Tomography Challenge."""

from pathlib import Path

from scipy.io import loadmat

from jbhc.errors import InputError
from jbhc.io.fields import Fields, Reading, scan_from

_STRUCTS = ("CtDataFull", "CtDataLimited")


def read_helsinki(path: Path) -> Reading:
    with path.open("rb") as file:
        variables = loadmat(file, simplify_cells=True, variable_names=_STRUCTS)
    data = next((variables[name] for name in _STRUCTS if name in variables), None)
    if not isinstance(data, dict) or not isinstance(data.get("parameters"), dict):
        raise InputError(
            f"It has no struct {' or '.join(_STRUCTS)} with `parameters`, so it is not a Helsinki scan; "
            "save the data as a plain scan file (.npz)."
        )
    parameters = Fields(data["parameters"])
    scan = scan_from(
        Fields(data).array("sinogram"),
        parameters.array("angles"),
        detector_pitch=parameters.number("pixelSizePost"),
        source_to_axis=parameters.number("distanceSourceOrigin"),
        source_to_detector=parameters.number("distanceSourceDetector"),
    )
    return Reading(scan, axis_stated=False)
