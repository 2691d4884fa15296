"""Corrected projections as a scanner wrote its own, for its software to reconstruct."""

import json
from pathlib import Path

import numpy as np
import tifffile

from jbhc._core.scan import Scan
from jbhc.io._files.ini import edited
from jbhc.io._files.output import MANIFEST


def write_scanner_frames(scan: Scan, folder: Path) -> list[str]:
    """16-bit counts under the scanner's names and air level, with a copy of its settings. Returns warnings."""
    frames, scanner = scan.frames, scan.origin.scanner
    assert scanner is not None
    folder.mkdir()
    manifest = {
        "format_version": 1,
        "corrected_by": scan.corrected_by,
        "files": [scanner.settings.name, *scanner.names],
    }
    (folder / MANIFEST).write_text(json.dumps(manifest), encoding="utf-8")
    (folder / scanner.settings.name).write_bytes(edited(scanner.settings, scanner.changes))
    clipped = 0
    for views, block in frames.blocks():
        counts = np.rint(scanner.air * np.exp(-block))
        clipped += int(np.count_nonzero(counts < 1))
        for view, frame in zip(views, np.clip(counts, 1, 2**16 - 2).astype(np.uint16), strict=True):
            for name in scanner.names[view :: frames.shape[0]]:  # the first is also the closing frame
                tifffile.imwrite(folder / name, frame, metadata=None)
    return [f"{clipped} corrected rays are too dark for 16 bits, and read 1 in the frames."] if clipped else []
