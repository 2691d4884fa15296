"""Whatever is done to a text file, it is read or refused, and never by an accident of ours."""

import json
import warnings

import numpy as np
import pytest
from scanners import SETTINGS

from jbhc import InputError
from jbhc._results.reuse import read_correction
from jbhc.io import read_calibration, read_spectrum, read_wedges
from jbhc.io._files.columns import read_angles
from jbhc.io.loading import describe_file

RECORD = {
    "format_version": 1,
    "method": "auto",
    "status": "converged",
    "scan": {"peak_attenuation": 2.0, "detector_pitch_mm": 0.2},
    "glare": {"amounts": [0.01], "widths": [5.0]},
    "curve": {"kind": "TableCurve", "measured": [0, 1.0, 2], "corrected": [0, 0.9, 2.2]},
}
INSTRUMENT = {"weights": [0.4, 0.6], "heel": [0, 0], "glare": [0.02], "scatter": [0.01], "background": 0}
CALIBRATION = {
    "format": "jbhc calibration",
    "format_version": 1,
    "status": "converged",
    "warnings": [],
    "tube_kv": 100,
    "setup": {"pitch_mm": 0.2, "width_mm": 50, "rows": 1, "source_to_axis_mm": None, "source_to_detector_mm": None},
    "materials": [{"name": "Al", "mass_fractions": {"Al": 1}, "density": 2.7}],
    "reach": 3.0,
    "details": {},
    "blur_mm": 0.1,
    "glare_widths_mm": [2.0],
    "scatter_widths_mm": [9.0],
    "kev": [40, 70],
    "instrument": INSTRUMENT,
    "deviations": {name: [values] for name, values in INSTRUMENT.items()},
}
GEOMETRY = """detector_pitch_mm = 0.5
angle_step_deg = 15
source_to_axis = 90
source_to_detector = 200
axes = "view,column"
flat = 900
"""
PARSERS = {
    **{name: (text, describe_file) for name, text in SETTINGS.items()},
    "a.toml": (GEOMETRY, lambda path: describe_file(path.with_suffix(".npy"), find_axis=False, find_sense=False)),
    "spectrum.csv": ("energy_kev,weight\n40.5,1.5\n80,0.5\n100,0.1\n", read_spectrum),
    "wedge.csv": ("material;thickness_mm;attenuation\nFe;1,0;0,8\nFe;2,0;1,4\nFe;3;1,9\n", read_wedges),
    "angles.txt": ("angle\n0\n10.5\n21\n", read_angles),
    "angles.csv": ("A title\nindex,angle,time\n1,0,0.5\n2,10.5,1\n3,21,1.5\n4,30,2\n", read_angles),
    "calibration.json": (json.dumps(CALIBRATION, indent=1), read_calibration),
    "result.json": (json.dumps(RECORD, indent=1), read_correction),
}
SCRAPS = [
    b"nan",
    b"-1",
    b"0",
    b"1e999",
    b"1e300",
    b"9" * 30,
    b"=",
    b"[",
    b"]",
    b'"',
    b"\0",
    b"\n",
    b",",
    b"\xff\xfe",
    b"e",
    b" ",
]


def damaged(text, rng):
    content = bytearray(text.encode())
    for _ in range(rng.integers(1, 4)):
        at, length, lines = rng.integers(len(content) + 1), rng.integers(6), content.splitlines(keepends=True) or [b""]
        match rng.integers(5):
            case 0:
                content = content[:at]
            case 1:
                content[at : at + length] = rng.bytes(length)
            case 2:
                content[at:at] = lines[rng.integers(len(lines))]
            case 3:
                start = content.find(b"=", at) + 1
                content[start : content.find(b"\n", start)] = SCRAPS[rng.integers(len(SCRAPS))]
            case _:
                content[at : at + length] = SCRAPS[rng.integers(len(SCRAPS))]
    return bytes(content)


@pytest.mark.parametrize("name", PARSERS)
def test_damaged_text_is_read_or_refused(tmp_path, name):
    (text, parse), rng, outcomes = PARSERS[name], np.random.default_rng(0), set()
    np.save(tmp_path / "a.npy", np.full((12, 8), 500, np.uint16))
    for _ in range(400):
        (tmp_path / name).write_bytes(content := damaged(text, rng))
        try:
            with warnings.catch_warnings(action="error"):
                parse(tmp_path / name)
            outcomes.add("read")
        except InputError as error:
            # A cause is what the catch-all for other libraries' parsers leaves behind.
            assert error.__cause__ is None and str(tmp_path) in str(error), (content, error)
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}
