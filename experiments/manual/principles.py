"""The pictures of docs/beam-hardening.md."""

import numpy as np
from common import panels
from scipy import ndimage

from jbhc import physics
from jbhc.bench.kinds import circle

from .canvas import AFTER, BEFORE, label, relative, side_by_side
from .runs import COLUMNS, remembered
from .scenes import ONE_ENERGY, block, fbp, grid, host, pinned, run, scan_of, soft_tube


def spectrum():
    tube = soft_tube()
    attenuation = physics.material("Al").attenuation(tube.kev)
    weights = tube.weights / tube.weights.sum()
    figure, (left, right) = panels(1, 2, 4.3, 3.3)
    for mm, colour in [(0, "0.2"), (3, AFTER), (20, BEFORE)]:
        passed = weights * np.exp(-attenuation * mm)
        name = f"behind {mm} mm" if mm else "open beam"
        left.plot(
            tube.kev,
            passed / weights.max(),
            color=colour,
            label=f"{name}: mean {np.average(tube.kev, weights=passed):.0f} keV",
        )
    left.set_ylim(0, 1.4)
    label(left, "Aluminium takes the soft photons first", "energy, keV", "signal, relative")
    thickness = np.linspace(0, 22, 100)
    right.plot(thickness, thickness * (weights @ attenuation), "--", color="0.2", label="if the beam did not harden")
    right.plot(thickness, -np.log(np.exp(-np.outer(thickness, attenuation)) @ weights), color=BEFORE, label="measured")
    label(right, "So a long path reads too low", "thickness of aluminium, mm", "log attenuation")
    return figure


def artifacts():
    tube = physics.tube_spectrum(100, {"Al": 0.5})
    images = {
        "One energy: flat": relative(fbp(scan_of(block(), ONE_ENERGY)), host(block())),
        "A tube: cupping": relative(fbp(scan_of(block(), tube)), host(block())),
        "A tube and steel pins: streaks": relative(fbp(scan_of(pinned(), tube)), host(pinned())),
    }
    return side_by_side(images, (0.5, 1.5), side=2.8)


@remembered
def graded_disc(drop):
    """A centred disc whose density falls by `drop` from rim to core: its truth, and two corrections."""
    steps = 40
    phantom = physics.Phantom().add(circle(0, 11), "Al")
    for radius in 11 * np.sqrt((np.arange(steps) + 0.5) / steps):
        phantom = phantom.add(circle(0, radius), "Al", -drop / steps)
    scan = scan_of(phantom, soft_tube())
    known = run(scan, "known-spectrum", spectrum=soft_tube(), material="Al")
    return np.asarray(phantom.fractions(grid())[0]), run(scan), known


def gradient():
    truth, blind, known = graded_disc(0.1)
    x = grid().x()[0]
    radius = np.hypot(grid().x(), grid().y())
    rim, inside = (radius > 9.5) & (radius < 10.4), np.abs(x) < 10.6
    figure, panel = panels(1, 1, 7, 3.6)
    for name, image, style in [
        ("plain FBP", blind.before, {"color": BEFORE}),
        (f"auto (verdict: {blind.verdict})", blind.after, {"color": AFTER}),
        ("known-spectrum", known.after, {"color": "#3a8f47"}),
        ("the true density", truth, {"color": "k", "ls": "--"}),
    ]:
        rings = np.rint(radius / grid().pixel_size - 0.5).astype(int)
        means = ndimage.mean(relative(image, rim), rings, np.abs(np.arange(COLUMNS) - (COLUMNS - 1) / 2).astype(int))
        panel.plot(x[inside], 100 * means[inside], label=name, **style)
    label(
        panel,
        "A disc whose core really is less dense than its rim",
        "distance from the centre, mm",
        "% of the rim's grey value",
    )
    panel.legend(frameon=False, fontsize=9, loc="upper center", ncols=2)
    panel.set_ylim(top=112)
    return figure


PICTURES = {"hardening-spectrum": spectrum, "hardening-artifacts": artifacts, "hardening-gradient": gradient}
