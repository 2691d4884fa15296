"""Draw the pictures of the manual and the README into docs/pictures/.

The measured scans need JBHC_DATA, and the pictures of the report need `chromium` on the path. Without them those
pictures are left as they are. Every figure in a picture is worked out here and drawn into it.
"""

import os
import shutil
from fnmatch import fnmatch
from pathlib import Path

from common import arguments
from manual import canvas, gallery, measurements, principles, reports, runs, symptoms

PICTURES = principles.PICTURES | symptoms.PICTURES | gallery.PICTURES | measurements.PICTURES | reports.PICTURES
QUICK = ["hardening-spectrum", "hardening-artifacts", "symptom-rings"]


def lack(name):
    if name in gallery.MEASURED and not os.environ.get("JBHC_DATA"):
        return "JBHC_DATA"
    return "chromium" if name in reports.PICTURES and not shutil.which("chromium") else None


parser = arguments(__doc__)
parser.set_defaults(output=None)
parser.add_argument("--only", metavar="NAME", nargs="+", help="pictures' names without .png; * matches anything")
parser.add_argument("--cache", type=Path, help="a folder that keeps the corrections; empty it when the code changes")
options = parser.parse_args()
patterns = options.only or (QUICK if options.quick else ["*"])
for pattern in patterns:
    if not any(fnmatch(name, pattern) for name in PICTURES):
        parser.error(f"no picture is named {pattern}; there are {', '.join(PICTURES)}")
here = Path(__file__).parent
output = options.output or (here / "output" if options.quick else here.parent / "docs/pictures")
runs.cache = options.cache

for name, draw in PICTURES.items():
    if not any(fnmatch(name, pattern) for pattern in patterns):
        continue
    if needed := lack(name):
        print(f"left out {name}, which needs {needed}")
    else:
        canvas.save(draw(), output / f"{name}.png")
