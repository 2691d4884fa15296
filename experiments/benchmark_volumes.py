"""Time and peak memory of `jbhc correct` on a volume, and on one of ten times the voxels.

The part is an aluminium body with a bore, and with `--pins` two steel pins, along exact chords in a cone of 28 degrees.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from common import measured, table

import jbhc
from jbhc import physics

BODY = physics.Ellipsoid(1, -1, 20, 17, 20, c=19)
BORE = physics.Ellipsoid(-8, 6, 3.5, z=2, c=9)
PINS = [physics.Ellipsoid(9, 2, 2.5, z=3, c=11), physics.Ellipsoid(-2, -9, 2, z=-4, c=8)]


def write_scan(folder, size, views, pins):
    """Frames of 16-bit counts with photon noise, and their geometry file."""
    spectrum, rng = physics.tube_spectrum(160, {"Al": 1}), np.random.default_rng(0)
    bands = np.array_split(np.flatnonzero(spectrum.weights > 1e-5), 6)
    weights = np.array([spectrum.weights[band].sum() for band in bands], np.float32)
    kev = np.array([np.average(spectrum.kev[band], weights=spectrum.weights[band]) for band in bands])
    light, dense = (physics.material(name).attenuation(kev).astype(np.float32) for name in ("Al", "Fe"))
    folder.mkdir(parents=True)
    for view in range(views):
        geometry = jbhc.Geometry([view * 360 / views], size, 100 / size, 100, 200, rows=size)
        steel = sum(pin.chords(geometry)[0] for pin in PINS) if pins else 0
        host = (BODY.chords(geometry)[0] - BORE.chords(geometry)[0] - steel).astype(np.float32)
        signal = 5e4 * sum(
            w * np.exp(-a * host - b * np.float32(steel)) for w, a, b in zip(weights, light, dense, strict=True)
        )
        counts = signal + np.sqrt(signal) * rng.standard_normal(signal.shape, np.float32)
        tifffile.imwrite(folder / f"frame_{view:04}.tif", counts.astype(np.uint16))
    keys = {
        "detector_pitch_mm": 100 / size,
        "source_to_axis_mm": 100,
        "source_to_detector_mm": 200,
        "angular_range_deg": 360,
    }
    (folder / "geometry.toml").write_text("".join(f"{key} = {value}\n" for key, value in keys.items()))


def row(folder, size, views, pins, limit, method):
    scan, out = folder / f"scan-{size}-{views}-{int(pins)}", folder / f"out-{size}-{views}-{int(pins)}"
    if not scan.exists():
        write_scan(scan, size, views, pins)
    command = [sys.executable, "-m", "jbhc", "correct", scan, "-o", out, "--overwrite", "--max-memory", str(limit)]
    seconds, peak = measured([*command, "--method", method])
    figures = json.loads((out / "result.json").read_text())["figures"]
    unevenness = " -> ".join(f"{figures[stage]['unevenness']:.2f}" for stage in ("before", "after"))
    return f"{size}^3", views, seconds, peak, 1e9 * seconds / (size**3 * views), unevenness


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[296, 640], help="detector rows and columns")
    parser.add_argument("--views", type=int, default=400)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--pins", action="store_true")
    parser.add_argument("--max-memory", type=float, default=1.5)
    parser.add_argument("--folder", type=Path, help="keep the scans and results here")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        rows = [
            row(given.folder or Path(scratch), size, given.views, given.pins, given.max_memory, given.method)
            for size in given.sizes
        ]
    headings = ["Volume", "Views", "Time, s", "Peak memory, GiB", "ns a voxel and view", "Non-uniformity, %"]
    table(f"{given.method} under --max-memory {given.max_memory}", headings, rows)
