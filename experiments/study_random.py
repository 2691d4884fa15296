"""`auto` on parts drawn at random: the share of the artifact that is left, the flaw's contrast, and the verdict.

`specimens.py` says how these are measured. The picture has the first part of each kind.
"""

import numpy as np
from common import arguments, panels, table, write
from random_parts import SEEN, UNSEEN
from specimens import scanned

import jbhc

GROUPS = {"seen": SEEN, "unseen": UNSEEN, "all": SEEN | UNSEEN}
KINDS_A_ROW = 3


def draw(axes, name, specimen, image):
    """Plain FBP and the result, each from black to twice its own grey of the host."""
    host = specimen.materials[0] > 0.7 * np.quantile(specimen.materials[0], 0.999)
    for panel, title, shown in zip(axes, (f"{name}, FBP", "auto"), (specimen.plain, image), strict=True):
        panel.imshow(shown / np.median(shown[host]), cmap="gray", clim=(-0.2, 2))
        panel.set_title(title, fontsize=10)


parser = arguments(__doc__)
parser.add_argument("--kinds", choices=GROUPS, default="all")
parser.add_argument("--seeds", type=int, default=3, help="how many parts of each kind")
parser.add_argument("--scatter", type=float, default=0.0, help="its peak, in per cent of the open beam")
parser.add_argument("--lab", action="store_true", help="add a real tube, blur, veiling glare and some scatter")
options = parser.parse_args()
kinds = {"cable": SEEN["cable"]} if options.quick else GROUPS[options.kinds]
seeds, columns = (1, 128) if options.quick else (options.seeds, None)

figure, axes = panels(-(-len(kinds) // KINDS_A_ROW), 2 * KINDS_A_ROW, 2.6, 2.8)
for panel in axes.flat:
    panel.set_axis_off()
rows, all_left = [], []
for (name, kind), pair in zip(kinds.items(), axes.reshape(-1, 2), strict=False):
    left, flaws, verdicts = [], [], []
    for seed in range(seeds):
        specimen = scanned(kind, seed, columns, options.scatter / 100, options.lab)
        result = jbhc.correct(specimen.scan, size=specimen.grid.size, pixel_size=specimen.grid.pixel_size)
        left.append(specimen.share_left(result.image))
        flaws.append(specimen.flaw_kept(result.image))
        verdicts.append(result.verdict)
        if seed == 0:
            draw(pair, name, specimen, result.image)
    all_left += left
    kept = [f"{flaw:.0f}" for flaw in flaws if np.isfinite(flaw)]
    told = [f"{verdict} ({verdicts.count(verdict)})" for verdict in dict.fromkeys(verdicts)]
    rows.append([name, ", ".join(f"{share:.1f}" for share in left), ", ".join(kept), ", ".join(told)])
table("auto on random parts", ["Kind", "Artifact left, %", "Flaw's contrast, %", "Verdicts"], rows)
print(f"\nLeft: median {np.median(all_left):.1f}%, worst {max(all_left):.1f}%")
write(figure, options.output, "random-parts")
