"""Reading: scans in any format, calibrations, and tables of spectra and of step wedges. `jbhc.save` is what writes.

`load` takes a scan through these files in turn:

| File | Its job |
| --- | --- |
| `description` | What the user states, as keywords or in a geometry file |
| `formats` | The table of formats, which sends a path to its reader |
| `_readers/` | One file a format; `_files/` holds what they share |
| `opening` | The file's facts and the user's, made into a geometry, and described as plain data |
| `counts` | From stored values to log attenuation |
| `loading` | `load` itself, which makes the `Scan` and aligns it |

Beside them, `tables` reads spectra and wedges, and `calibrations` holds the format of those.

A new format is one file in `_readers/` and one line in `formats.FORMATS`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jbhc.io.calibrations import read_calibration
from jbhc.io.loading import load
from jbhc.io.tables import read_spectrum, read_wedges

if TYPE_CHECKING:
    from jbhc._export.curves import correct_frames

__all__ = ["correct_frames", "load", "read_calibration", "read_spectrum", "read_wedges"]


def __getattr__(name: str) -> Any:
    """`correct_frames` was released under this package. It writes, so it lives with the other writers."""
    if name != "correct_frames":
        raise AttributeError(f"module 'jbhc.io' has no attribute {name!r}")
    return import_module("jbhc._export.curves").correct_frames
