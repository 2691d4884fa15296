"""Time and peak memory of `jbhc correct` on volumes, from frames on disk to the finished folder.

The part is an aluminium body with a bore, and with `--pins` two steel pins, along exact chords in a fan of 28 degrees.
Every run compiles its own code, so that the difference between two sizes is the cost of the further work alone.
"""

import argparse
import json
import os
import shutil
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
from common import measured, table
from scipy import ndimage

import jbhc
from jbhc import physics

BODY = physics.Ellipsoid(1, -1, 20, 17, 20, c=19)
BORE = physics.Ellipsoid(-8, 6, 3.5, z=2, c=9)
PINS = [physics.Ellipsoid(9, 2, 2.5, z=3, c=11), physics.Ellipsoid(-2, -9, 2, z=-4, c=8)]


class Size(NamedTuple):
    columns: int
    rows: int
    views: int

    @classmethod
    def of(cls, text, views):
        """From COLUMNS, COLUMNSxROWS or COLUMNSxROWSxVIEWS."""
        given = [int(number) for number in text.split("x")]
        defaults = [given[0], given[0], views]
        return cls(*given, *defaults[len(given) :])

    @property
    def work(self):
        """Voxels times views."""
        return self.columns**2 * self.rows * self.views


class Run(NamedTuple):
    seconds: float
    writing_seconds: float  # after the fit: correcting, reconstructing, the exports and the report
    peak_gib: float
    unevenness: str


def write_scan(folder, size, pins, blur):
    """Frames of 16-bit counts with a blur and photon noise, and their geometry file."""
    spectrum = physics.tube_spectrum(160, {"Al": 1})
    bands = np.array_split(np.flatnonzero(spectrum.weights > 1e-5), 6)
    weights = np.array([spectrum.weights[band].sum() for band in bands], np.float32)
    kev = np.array([np.average(spectrum.kev[band], weights=spectrum.weights[band]) for band in bands])
    light, dense = (physics.material(name).attenuation(kev).astype(np.float32) for name in ("Al", "Fe"))
    pitch = 100 / size.columns

    def write_frame(view):
        geometry = jbhc.Geometry([view * 360 / size.views], size.columns, pitch, 100, 200, rows=size.rows)
        steel = np.float32(sum(pin.chords(geometry)[0] for pin in PINS) if pins else 0)
        host = np.float32(BODY.chords(geometry)[0] - BORE.chords(geometry)[0]) - steel
        signal = 5e4 * sum(w * np.exp(-a * host - b * steel) for w, a, b in zip(weights, light, dense, strict=True))
        signal = ndimage.gaussian_filter(signal, blur, mode="nearest")
        noise = np.random.default_rng(view).standard_normal(signal.shape, np.float32)
        tifffile.imwrite(folder / f"frame_{view:04}.tif", (signal + np.sqrt(signal) * noise).astype(np.uint16))

    folder.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(write_frame, range(size.views)))
    keys = {
        "detector_pitch_mm": pitch,
        "source_to_axis_mm": 100,
        "source_to_detector_mm": 200,
        "angular_range_deg": 360,
    }
    (folder / "geometry.toml").write_text("".join(f"{key} = {value}\n" for key, value in keys.items()))


def scan_folder(folder, size, pins, blur):
    """It is made unless it is there already. Its geometry file is written last."""
    scan = folder / f"scan-{size.columns}x{size.rows}x{size.views}-{int(pins)}-{blur:g}"
    if not (scan / "geometry.toml").exists():
        write_scan(scan, size, pins, blur)
    return scan


def run(checkout, scan, out, options):
    """The command of the jbhc in `checkout`. Its fit has ended when it begins the file of corrected projections."""
    unfinished = out.with_name(f"{out.name}.partial")
    for earlier in (out, unfinished):
        shutil.rmtree(earlier, ignore_errors=True)
    command = [sys.executable, "-P", "-m", "jbhc", "correct", scan, "-o", out, *options]  # -P: not from this folder
    with tempfile.TemporaryDirectory() as cache, ThreadPoolExecutor(1) as pool:
        environment = os.environ | {"PYTHONPATH": str(checkout), "JAX_COMPILATION_CACHE_DIR": cache}
        start = time.perf_counter()
        running = pool.submit(measured, command, environment)
        while not running.done() and not (unfinished / "corrected.part").exists():
            wait([running], timeout=0.05)
        fit_seconds = time.perf_counter() - start
        seconds, peak = running.result()
    figures = json.loads((out / "result.json").read_text())["figures"]
    unevenness = " -> ".join(f"{figures[stage]['unevenness']:.2f}" for stage in ("before", "after"))
    return Run(seconds, max(0.0, seconds - fit_seconds), peak, unevenness)


def row_of_run(name, size, result):
    volume = f"{size.columns}^2 x {size.rows}"
    times = result.seconds, result.writing_seconds, 1e9 * result.seconds / size.work
    return name, volume, size.views, *times, result.peak_gib, result.unevenness


def row_of_further_work(name, runs):
    """Between the smallest size and the largest."""
    small, *_, large = sorted(runs, key=lambda size: size.work)
    ns_for_each = 1e9 / (large.work - small.work)
    whole = runs[large].seconds - runs[small].seconds
    writing = runs[large].writing_seconds - runs[small].writing_seconds
    return name, whole * ns_for_each, writing * ns_for_each


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", default=["296", "640"], help="each is COLUMNS[xROWS[xVIEWS]]")
    parser.add_argument("--views", type=int, default=400, help="for a size that does not state them")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--pins", action="store_true")
    parser.add_argument("--blur", type=float, default=0.0, help="the detector's, in cells")
    parser.add_argument("--max-memory", type=float, default=1.5)
    parser.add_argument("--beside", type=Path, help="another checkout of jbhc, to run on the same scans")
    parser.add_argument("--folder", type=Path, help="keep the scans, and each checkout's last result, here")
    given = parser.parse_args()

    checkouts = {"this": Path(jbhc.__file__).parents[1]}
    if given.beside:
        if not (given.beside / "jbhc").is_dir():
            parser.error(f"{given.beside} holds no jbhc package")
        checkouts["beside"] = given.beside.resolve()
    sizes = [Size.of(text, given.views) for text in given.sizes]
    options = ["--method", given.method, "--max-memory", str(given.max_memory)]
    runs = {name: {} for name in checkouts}
    with tempfile.TemporaryDirectory() as scratch:
        folder = given.folder or Path(scratch)
        for size in sizes:
            scan = scan_folder(folder, size, given.pins, given.blur)
            for name, checkout in checkouts.items():
                runs[name][size] = run(checkout, scan, folder / f"out-{name}", options)

    table(
        f"{given.method} under --max-memory {given.max_memory}",
        [
            *("Checkout", "Volume", "Views", "Time, s", "After the fit, s", "ns a voxel and view"),
            *("Peak memory, GiB", "Non-uniformity, %"),
        ],
        [row_of_run(name, size, runs[name][size]) for size in sizes for name in checkouts],
    )
    if given.beside:
        rows = [
            (f"{size.columns}^2 x {size.rows}", size.views, runs["this"][size].seconds / runs["beside"][size].seconds)
            for size in sizes
        ]
        table("This checkout's time over the other's", ["Volume", "Views", "Ratio"], rows)
    if len({size.work for size in sizes}) > 1:
        rows = [row_of_further_work(name, runs[name]) for name in checkouts]
        table("A further voxel and view, ns", ["Checkout", "Whole command", "After the fit"], rows)
