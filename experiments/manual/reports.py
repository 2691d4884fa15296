"""The pictures of docs/report.md, calibration.md and batch.md: parts of real reports, as a browser shows them."""

import os
import subprocess
import tempfile
from contextlib import chdir
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from PIL import Image, ImageChops, ImageOps

import jbhc
from jbhc import cli, physics

from .scenes import streaked, underexposed

BROWSER = (
    "chromium --headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --hide-scrollbars --window-size=1040,2200"
)
# CSS selectors of the children of the page's body.
TOP = ":not(img, img ~ *)"
IMAGES = "img:nth-of-type(1)"
GRAPHS = "img:not(:nth-of-type(1))"


def screenshot(run, shown):
    """The report with all but the `shown` parts hidden, trimmed to them."""
    style = f"<style>body > :not({shown}) {{ display: none }}</style></head>"
    with tempfile.TemporaryDirectory() as folder:
        page, shot = Path(folder, "report.html"), Path(folder, "shot.png")
        page.write_text(run().report.replace("</head>", style), encoding="utf-8")
        command = [*BROWSER.split(), f"--user-data-dir={folder}/profile", f"--screenshot={shot}", page.as_uri()]
        is_root = os.name == "posix" and os.geteuid() == 0
        subprocess.run(command + ["--no-sandbox"] * is_root, check=True, capture_output=True, timeout=300)
        picture = Image.open(shot).convert("RGB")
    return ImageOps.expand(picture.crop(ImageChops.invert(picture).getbbox()), 12, "white")


def calibration():
    """That of `jbhc demo --calibrate`."""
    with tempfile.TemporaryDirectory() as folder:
        cli.main(["demo", "--calibrate", "-q", "-o", folder])
        return SimpleNamespace(report=Path(folder, "calibration.html").read_text(encoding="utf-8"))


def batch():
    """Six like housings, of which one lacks a pin, one has its angles stated wrongly and one's file is cut short."""
    geometry = jbhc.Geometry(np.arange(240) * 1.5, 160, 0.32, 100, 200)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for number, pins in enumerate((3, 3, 2, 3, 3, 3), 1):
            part = physics.Phantom().add(physics.Ellipsoid(0, 0, 10, 8), "Al")
            for angle in number + 2.1 * np.arange(pins):
                pin = physics.Ellipsoid(4.5 * np.cos(angle), 4.5 * np.sin(angle), 1.4)
                part = part.add(pin, "Al", -1).add(pin, "Fe")
            scan = physics.simulate(part, geometry, physics.tube_spectrum(140, {"Cu": 0.1}), open_beam_counts=1e6)
            stated = geometry.replace(angles_deg=geometry.angles_deg / 2) if number == 6 else geometry
            jbhc.save(scan.changed(geometry=stated), f"scans/part-0{number}.npz")
        os.truncate("scans/part-04.npz", 900)
        cli.main(["batch", "scans", "-o", "out", "--like", "scans/part-01.npz", "-q"])
        return SimpleNamespace(report=Path("out/index.html").read_text(encoding="utf-8"))


PICTURES = {
    "batch": partial(screenshot, batch, ":nth-child(-n+8)"),
    "calibration-report": partial(screenshot, calibration, ":not(p:last-child)"),
    "report-good-top": partial(screenshot, streaked, TOP),
    "report-good-images": partial(screenshot, streaked, IMAGES),
    "report-good-graphs": partial(screenshot, streaked, GRAPHS),
    "report-doubtful-top": partial(screenshot, underexposed, TOP),
}
