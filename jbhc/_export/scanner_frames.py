"""Corrected projections as a scanner wrote its own, for its software to reconstruct."""

import json
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import tifffile
from jaxtyping import UInt

from jbhc._core.scan import Scan
from jbhc.io._files.authorship import MANIFEST
from jbhc.io._files.png import PNG_SUFFIX, write_png
from jbhc.io._files.text import decoded, simplified

# Zero has no logarithm, and the greatest 16-bit count would be read as saturated.
_LEAST_COUNT = 1
_GREATEST_COUNT = 2**16 - 2

_SETTING = re.compile(r"(?P<key>[^\r\n=]*)=(?P<value>[^\r\n]*)")


def write_scanner_frames(scan: Scan, folder: Path) -> list[str]:
    """Write 16-bit counts under the scanner's names and air level, with a copy of its settings. Returns warnings."""
    scanner = scan.origin.scanner
    assert scanner is not None
    folder.mkdir()
    manifest = {
        "format_version": 1,
        "corrected_by": scan.corrected_by,
        "files": [scanner.settings.name, *(path.name for path in scanner.copied), *scanner.names],
    }
    (folder / MANIFEST).write_text(json.dumps(manifest), encoding="utf-8")
    (folder / scanner.settings.name).write_bytes(_edited_settings(scanner.settings, scanner.changes))
    for path in scanner.copied:
        (folder / path.name).write_bytes(path.read_bytes())

    view_count = scan.geometry.views
    too_dark = 0
    for views, block in scan.frames.blocks():
        counts = np.rint(scanner.air * np.exp(-block))
        too_dark += int(np.count_nonzero(counts < _LEAST_COUNT))
        frames = np.clip(counts, _LEAST_COUNT, _GREATEST_COUNT).astype(np.uint16)
        for view, frame in zip(views, frames, strict=True):
            for name in scanner.names[view::view_count]:  # the first view is also the closing frame, if there is one
                _write_frame(folder / name, frame)
    if too_dark:
        return [f"{too_dark} corrected rays are too dark for 16 bits, and read 1 in the frames."]
    return []


def _write_frame(path: Path, frame: UInt[np.ndarray, "row column"]) -> None:
    if path.suffix.lower() == PNG_SUFFIX:
        write_png(path, frame)
    else:
        tifffile.imwrite(path, frame, metadata=None)


def _edited_settings(path: Path, changes: Mapping[str, str]) -> bytes:
    """The file with other values for some keys, wherever they stand, and every other byte as it was."""
    text, encoding = decoded(path)
    new_values = {simplified(key): value for key, value in changes.items()}

    def edited(setting: re.Match[str]) -> str:
        key = setting["key"]
        value = new_values.get(simplified(key), setting["value"])
        return f"{key}={value}"

    return _SETTING.sub(edited, text).encode(encoding)
