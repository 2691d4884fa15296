"""The pictures of docs/report.md and docs/calibration.md: parts of real reports, as a browser shows them."""

import os
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from types import SimpleNamespace

from PIL import Image, ImageChops, ImageOps

from jbhc import cli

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


PICTURES = {
    "calibration-report": partial(screenshot, calibration, ":not(p:last-child)"),
    "report-good-top": partial(screenshot, streaked, TOP),
    "report-good-images": partial(screenshot, streaked, IMAGES),
    "report-good-graphs": partial(screenshot, streaked, GRAPHS),
    "report-doubtful-top": partial(screenshot, underexposed, TOP),
}
