"""An earlier result's correction: read from its record, and applied to another scan."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from jbhc._core.curves import PolynomialCurve, TableCurve
from jbhc._core.scan import Scan
from jbhc._export.record import FORMAT_VERSION, plain_data, record_of
from jbhc._methods.base import FINISHED
from jbhc._parts.correction import JoinedResult, run_on_parts
from jbhc._parts.scans import Parts
from jbhc._pipeline.catalogue import APPLY, CALIBRATED, TWO_ENERGIES
from jbhc._pipeline.correction import run
from jbhc._pipeline.request import Request
from jbhc._pipeline.result import Result
from jbhc._util.arrays import as_float32
from jbhc._util.errors import InputError
from jbhc.io._files.refusal import check_format_version, reading_record
from jbhc.io._files.text import read_text
from jbhc.models import Blur, Glare, PhotoCompton, Scatter
from jbhc.prepare.options import Preparation

_CURVE_KINDS = {"TableCurve": TableCurve, "PolynomialCurve": PolynomialCurve}
_WITH_MATERIALS = ("auto", APPLY.name)  # the methods whose model of several materials is on their image's scale
# From these a file is taken to be damaged. They are chosen far above any fit's.
_LARGEST_VALUE = 1e6
_LARGEST_BLUR = 10.0  # cells
_LARGEST_AIR = 1.0  # of log attenuation


def apply(
    earlier: Result | JoinedResult | str | Path,
    scan: Scan | Parts,
    *,
    size: int | None = None,
    pixel_size: float | None = None,
    slices: slice | None = None,
    window: str = "ramp",
    preparation: Preparation | None = None,
) -> Any:
    """Give a further part of the same materials an earlier result's correction, and so its scale of grey.

    Nothing is fitted. The part may be thinner, turned or faulty, but the scanner's settings must be the same.

    Args:
        earlier: A result of `auto` or one that has a `curve`; or the folder or the `result.json` that it was saved as.
        scan: As from `jbhc.load` or `jbhc.load_parts`.
        size, pixel_size, slices, window, preparation: As in `correct`.

    Returns:
        A `Result`, or for parts a `JoinedResult`. Its `verdict` and `warnings` say whether the correction suited.

    Raises:
        InputError: If the earlier result has no correction that can be reused, or the scan was corrected already.
    """
    if not isinstance(scan, Scan | Parts):
        raise InputError(f"apply takes a Scan or Parts, not a {type(scan).__name__}; read a file with jbhc.load.")
    if isinstance(earlier, JoinedResult):
        earlier = earlier.summary()
    correction = (
        _correction(plain_data(record_of(earlier))) if isinstance(earlier, Result) else read_correction(earlier)
    )
    check_uncorrected(scan)
    request = Request(size, pixel_size, slices, window, preparation or Preparation())
    if isinstance(scan, Parts):
        return run_on_parts(scan, APPLY, correction, request)
    return run(scan, APPLY, correction, request)


def check_uncorrected(scan: Scan | Parts) -> None:
    for part in scan.scans if isinstance(scan, Parts) else [scan]:
        if part.corrected_by:
            raise InputError(f"It was already corrected by {part.corrected_by}; give the scan as it was measured.")


def read_correction(path: str | Path) -> dict[str, Any]:
    """The arguments of the method `apply`, from a `result.json` or from the one in a result's folder.

    Raises:
        InputError: The file is no such record, or its result did not converge or has nothing to reuse.
    """
    path = Path(path)
    if path.is_dir():
        path = path / "result.json"
    with reading_record(path, "a result.json", "give the one in an output folder"):
        return _correction(json.loads(read_text(path)))


def _correction(record: dict[str, Any]) -> dict[str, Any]:
    version = record["format_version"]
    check_format_version(version, FORMAT_VERSION)
    _check_reusable(record)
    details = record.get("details") or {}
    blur, air = (record["blur"], float(record["air"])) if version > 2 else (None, 0.0)
    if not abs(air) < _LARGEST_AIR or (blur and not 0 <= blur["width"] < _LARGEST_BLUR):
        raise ValueError("a value is out of range")
    levels = details.get("attenuation_per_mm") or details.get("nominal_attenuation_per_mm")
    before, after = (record.get("figures", {}).get(stage, {}).get("unevenness") for stage in ("before", "after"))
    voltage = record["scan"].get("tube_kv")
    shared: dict[str, Any] = {
        "blur": Blur(blur["width"]) if blur else None,
        "air": air,
        "glare": _halo_model(Glare, record["glare"]),
        "scatter": _halo_model(Scatter, record["scatter"]) if version > 1 else None,
        "levels": levels and np.atleast_1d(_positive(levels)),
        "fills_rays": "starved_rays_filled" in details,
        "helped": None not in (before, after) and bool(after < before),
        "original_peak": float(_positive(record["scan"]["peak_attenuation"])),
        "original_pitch": float(_positive(record["scan"]["detector_pitch_mm"])),
        "original_kv": voltage and float(_positive(voltage)),
    }
    if record["curve"] is None:
        return shared | _materials(record, shared["levels"])
    curve_fields = dict(record["curve"])
    return shared | {"curve": _CURVE_KINDS[curve_fields.pop("kind")](**curve_fields)}


def _check_reusable(record: dict[str, Any]) -> None:
    method = record["method"]
    if method in (CALIBRATED.name, TWO_ENERGIES.name):
        raise InputError("This result is calibrated. Correct the new scan with the same --calibration and --energy.")
    if record.get("verdict") == "unchanged":
        raise InputError(f"This result of {method} made no correction. Run `jbhc correct` on the new scan.")
    if record["curve"] is None:
        kind = (record["model"] or {}).get("kind")
        if method not in _WITH_MATERIALS or kind not in ("PhotoCompton", "Precorrected"):
            raise InputError(
                f"This result of {method} has no curve, and no model of its materials that can be reused. "
                "Correct the first scan again with the method auto."
            )
    if record["status"] not in ("converged", FINISHED):
        raise InputError(f"Its fit ended as {record['status']!r}, not converged; correct the first scan again.")


def _materials(record: dict[str, Any], levels: np.ndarray) -> dict[str, Any]:
    """The beam, brought to the scale of the image. Version 2 has no bands, so its materials stand for them."""
    model = record["model"]
    precorrection = float(record.get("precorrection", model.get("coefficient", 0.0)))
    fields = model.get("model", model)
    spectrum, compton, photoelectric = _not_negative(
        [fields[name] for name in ("spectrum", "compton", "photoelectric")]
    )
    scale = float(np.mean(levels / _positive(fields["strengths"])))
    bands = record.get("bands") or {"greys": levels, "hardening": fields["hardening"]}
    greys, hardening = _not_negative([bands["greys"], bands["hardening"]])
    if not (abs(precorrection) < _LARGEST_VALUE and greys.min() > 0 and hardening.max() <= 1 and spectrum.any()):
        raise ValueError("a value is out of range")
    order = np.argsort(greys)
    arrays = spectrum, compton / scale, photoelectric / scale, greys[order], hardening[order]
    return {"beam": PhotoCompton(*map(as_float32, arrays)), "precorrection": precorrection}


def _not_negative(values: Any) -> np.ndarray:
    numbers = np.array(values, float)
    if not 0 <= numbers.min() <= numbers.max() < _LARGEST_VALUE:
        raise ValueError("a value is out of range")
    return numbers


def _positive(values: Any) -> np.ndarray:
    numbers = _not_negative(values)
    if not numbers.all():
        raise ValueError("a value is out of range")
    return numbers


def _halo_model(model_class: type[Glare | Scatter], fields: dict[str, Any] | None) -> Glare | Scatter | None:
    """The model of veiling glare or of scatter that has these fields, if there are any."""
    return model_class(*_not_negative([fields["amounts"], fields["widths"]])) if fields else None
