"""The pictures of docs/gallery.md, and the README's."""

from functools import partial

import numpy as np
from scipy import ndimage

from jbhc import metrics
from jbhc.bench import KINDS

from .canvas import draw, relative, row, side_by_side
from .runs import measured_part, random_part
from .scenes import crowded, host, many_pins

BLUR = 0.7  # pixels; about what a Hann window does, so that aliasing does not hide the hardening
WIDE = (-0.5, 2.0)
# Black and white, over the main material's grey. A window is narrowed where the artifact would not show otherwise.
WINDOWS = {"soil-core": (0.4, 1.6), "fossil": (0.4, 1.6)}


def shown(run, region):
    """Both images, smoothed alike, each in units of its own grey of the region."""
    before, after = (relative(ndimage.gaussian_filter(image, BLUR), region) for image in (run.before, run.after))
    return {"Plain FBP": before, f"auto: {run.verdict}": after}


def simulated(kind):
    specimen, run = random_part(kind)
    note = f"{specimen.share_left(run.after):.0f}% of the artifact is left."
    if np.isfinite(kept := specimen.flaw_kept(run.after)):
        note += f" The faint patch has {kept:.0f}% of its contrast."
    print(kind, run.verdict, note, *run.warnings)
    return side_by_side(shown(run, specimen.host), WINDOWS.get(kind, WIDE), note)


def before_after():
    figure, axes = row(4, 2.7)
    for kind, pair in zip(("gear-train", "cable"), (axes[:2], axes[2:]), strict=True):
        specimen, run = random_part(kind)
        titles = "Before", f"After: {specimen.share_left(run.after):.0f}% of the artifact left"
        for panel, title, image in zip(pair, titles, shown(run, specimen.host).values(), strict=True):
            draw(panel, image, WIDE, title)
    return figure


def measured(name, window):
    run = measured_part(name, "hann")
    region, _ = metrics.regions(run.after)
    before, after = (run.metrics[stage] for stage in ("before", "after"))
    note = (
        f"Cupping goes from {before['cupping']:.1f}% to {after['cupping']:z.1f}%, "
        f"and non-uniformity from {before['unevenness']:.1f}% to {after['unevenness']:.1f}%."
    )
    print(name, run.verdict, note, *run.warnings)
    images = {"Plain FBP": relative(run.before, region), f"auto: {run.verdict}": relative(run.after, region)}
    return side_by_side(images, window, note)


def pins():
    """Both images are in units of the plastic's grey in plain FBP."""
    run, plastic = crowded(), host(many_pins())
    level = np.median(run.before[plastic])
    before, after = (ndimage.gaussian_filter(image, BLUR) / level for image in (run.before, run.after))
    note = f"The plastic keeps {np.median(after[plastic]):.0%} of the grey value that it has in plain FBP."
    print(run.verdict, note, *run.warnings)
    return side_by_side({"Plain FBP": before, f"auto: {run.verdict}": after}, WIDE, note)


MEASURED = {
    "measured-disc": partial(measured, "htc2022/htc2022_ta_full.mat", (0.6, 1.3)),
    "measured-quail": partial(measured, "quail/quail-50kV.npz", (-0.2, 2.5)),
    "measured-molar": partial(measured, "molar/molar.npz", (-0.2, 1.8)),
    "measured-walnut": partial(measured, "walnut/walnut.npz", (-0.2, 1.6)),
}
PICTURES = {
    "before-after": before_after,
    **{f"part-{kind}": partial(simulated, kind) for kind in KINDS},
    **MEASURED,
    "many-pins": pins,
}
