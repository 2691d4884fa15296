"""A scan in jbhc's own formats: the plain scan file, and the geometry file that goes beside a bare array."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jbhc._core.scan import Scan
from jbhc.io import description
from jbhc.io._readers import plain


def facts_of(scan: Scan) -> dict[str, Any]:
    """All that `load` needs beside the projections, under the keys that both formats use."""
    geometry = scan.geometry
    facts = {
        "detector_pitch_mm": geometry.detector_pitch,
        "source_to_axis_mm": geometry.source_to_axis,
        "source_to_detector_mm": geometry.source_to_detector,
        "axis_column": geometry.axis_column,
        "mid_row": geometry.mid_row,
        "open_beam_counts": scan.open_beam_counts,
        "tube_kv": scan.tube_kv,
        "tube_filter": scan.tube_filter,
        "corrected_by": scan.corrected_by,
        "angles_deg": geometry.angles_deg,
    }
    return {key: value for key, value in facts.items() if value is not None}


def write_plain(scan: Scan, path: Path) -> None:
    """Write the .npz a few views at a time. It is not compressed, so that it can be read in parts too."""
    facts = {"format_version": plain.FORMAT_VERSION, **facts_of(scan)}
    with zipfile.ZipFile(path, "w") as archive:
        for key, value in facts.items():
            with archive.open(f"{key}.npy", "w") as file:
                np.lib.format.write_array(file, np.asarray(value), allow_pickle=False)
        with archive.open("sinogram.npy", "w", force_zip64=True) as file:
            header = {"descr": "<f4", "fortran_order": False, "shape": scan.geometry.shape}
            np.lib.format.write_array_header_1_0(file, header)
            for _, block in scan.frames.blocks():
                file.write(np.ascontiguousarray(block, "<f4").data.cast("B"))


def write_geometry_file(scan: Scan, path: Path) -> None:
    facts = {"format_version": description.FORMAT_VERSION, "quantity": "attenuation", **facts_of(scan)}
    # Numbers, text and lists of them are spelt in TOML as in JSON.
    lines = [f"{key} = {json.dumps(np.asarray(value).tolist(), ensure_ascii=False)}\n" for key, value in facts.items()]
    path.write_text("".join(lines), encoding="utf-8")
