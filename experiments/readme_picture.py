"""Draw the README's before-and-after picture from a scan."""

import numpy as np
from common import arguments, panels, show, write

import jbhc

parser = arguments(__doc__)
parser.add_argument("scan", help="htc2022_ta_full.mat for the README's own")
options = parser.parse_args()

result = jbhc.correct(jbhc.load(options.scan), window="hann")
level = np.median(result.image[jbhc.metrics.body(result.image)])
titles = (f"{stage.capitalize()}: cupping {result.figures[stage]['cupping']:.1f}%" for stage in ("before", "after"))
figure, axes = panels(1, 2, 3.9, 3.5)
show(axes, dict(zip(titles, (result.uncorrected, result.image), strict=True)), (0.6 * level, 1.25 * level), "1/mm")
write(figure, options.output, "before-after")
