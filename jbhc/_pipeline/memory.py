"""How much memory a method will need, known before it runs. The constants are from measured peaks of the process."""

import math

from jbhc._core.geometry import field_columns
from jbhc._core.grid import Grid
from jbhc._core.scan import SMALL, Scan
from jbhc._methods.auto_tv.state import around_the_part
from jbhc._pipeline.catalogue import Method
from jbhc._util.limits import GIB
from jbhc.prepare.reduction import SURVEY_VOXELS

_VALUE_BYTES = 4  # float32
_IDLE_BYTES = 0.35 * GIB  # Python with JAX imported
_COMPILED_BYTES = 0.3 * GIB  # the compiler, and the code of a fit
_PREPARATION_COPIES = 6  # of a scan that is small enough to be held


def fit_bytes(method: Method, scan: Scan, whole: Grid) -> float:
    """About the most that the process holds while the method runs."""
    if method.pads_its_grid:
        whole = around_the_part(scan, whole)
    rays_and_voxels = scan.rays + math.prod(whole.shape)
    if method.model_based:
        fixed_bytes = _IDLE_BYTES + _COMPILED_BYTES + method.fixed_gib * GIB
        return fixed_bytes + _VALUE_BYTES * method.solver_copies * rays_and_voxels

    prepared_bytes = _IDLE_BYTES + _VALUE_BYTES * _PREPARATION_COPIES * min(scan.rays, SMALL)
    if not method.survey_copies:
        return prepared_bytes

    if whole.slices is None:
        survey_size = rays_and_voxels
    else:
        survey_size = min(scan.geometry.rows * field_columns(scan.geometry) ** 2, SURVEY_VOXELS)
    return prepared_bytes + _COMPILED_BYTES + _VALUE_BYTES * method.survey_copies * survey_size
