"""The picture of docs/measuring.md, and its table: diameters and porosity by one threshold, before and after `auto`."""

import numpy as np
from common import table
from matplotlib.figure import Figure
from scipy import ndimage

import jbhc
from jbhc import models, physics
from jbhc.physics import Ellipsoid, Phantom

from .canvas import AFTER, BEFORE, draw
from .runs import Run, remembered

GEOMETRY = jbhc.Geometry(np.arange(480) * 0.75, 320, 0.1, 100, 200)
GRID = jbhc.Grid(320, 0.05)
FINER = 4  # times; surfaces are found in the image interpolated to such pixels
OUTER, BORE = Ellipsoid(0.4, -0.3, 6.5), Ellipsoid(0.4, -0.3, 3.0)
TUBES = {"Al": (80, {"Al": 0.5}), "Ti": (140, {"Al": 1}), "Fe": (180, {"Cu": 0.25})}


def pores():
    """Forty, of 4 to 16 pixels across, on a sunflower's spiral."""
    places = 5.6 * np.sqrt((np.arange(40) + 0.5) / 40) * np.exp(2.4j * np.arange(40)) + OUTER.x + 1j * OUTER.y
    radii = np.random.default_rng(0).uniform(0.1, 0.4, 40)
    return [Ellipsoid(place.real, place.imag, radius) for place, radius in zip(places, radii, strict=True)]


@remembered
def scanned(material, is_porous):
    phantom = Phantom().add(OUTER, material)
    for hole in pores() if is_porous else [BORE]:
        phantom = phantom.add(hole, material, -1)
    tube = physics.Tube(*TUBES[material], scintillator=("CsI:4.51", 0.4))
    scanner = models.Scanner(tube, models.Blur(0.7), models.Glare(np.array([0.03]), np.array([10.0])))
    return Run.of(physics.simulate(phantom, GEOMETRY, scanner, open_beam_counts=3e5), size=GRID.size)


def surfaces(image):
    """The material, and that with its holes filled. The threshold is half-way from air to the material's median."""
    fine = ndimage.zoom(image, FINER, order=1, grid_mode=True, mode="nearest")
    solid = fine > np.median(image[jbhc.metrics.body(image)]) / 2
    return solid, ndimage.binary_fill_holes(solid)


def diameter_error(region, shape):
    """In pixels, of the circle of the same area."""
    return 2 * np.sqrt(region.sum() / np.pi) / FINER - 2 * shape.a / GRID.pixel_size


def true_porosity():
    return 100 * sum(pore.a**2 for pore in pores()) / OUTER.a**2


def figures(material):
    """Each as "before to after": the two diameters' errors, and the porosity."""
    bush, casting = scanned(material, False), scanned(material, True)
    stages = []
    for stage in ("before", "after"):
        (solid, whole), (porous, filled) = (surfaces(getattr(run, stage)) for run in (bush, casting))
        errors = diameter_error(whole, OUTER), diameter_error(whole & ~solid, BORE)
        stages.append([*(f"{error:+.2f}" for error in errors), f"{100 * (1 - porous.sum() / filled.sum()):.2f}"])
    return [material, *map(" to ".join, zip(*stages, strict=True)), bush.verdict, casting.verdict]


def picture():
    headings = ["Material", "Outer diameter, pixels", "Bore, pixels", "Porosity, %", "Bush", "Casting"]
    table(f"Plain FBP to auto; the true porosity is {true_porosity():.2f}%", headings, map(figures, TUBES))
    figure = Figure(figsize=(10.2, 3.6), layout="constrained")
    *panels, graph = figure.subplots(1, 3, width_ratios=[1, 1, 1.25])
    run = scanned("Fe", True)
    for panel, title, image in zip(panels, ("Plain FBP", "auto"), (run.before, run.after), strict=True):
        solid, whole = surfaces(image)
        draw(panel, image / np.median(image[jbhc.metrics.body(image)]), (0, 1.6), title)
        panel.set_title(f"{title}: {100 * (1 - solid.sum() / whole.sum()):.1f}% pores, of {true_porosity():.1f}%")
    run, row = scanned("Fe", False), int(np.abs(GRID.y() - OUTER.y).argmin())
    for name, image, colour in (("plain FBP", run.before, BEFORE), ("auto", run.after, AFTER)):
        graph.plot(GRID.x()[0] - OUTER.x, image[row] / np.median(image[jbhc.metrics.body(image)]), colour, label=name)
    graph.axhline(0.5, color="0.4", ls=":", label="threshold")
    graph.vlines([BORE.a, OUTER.a], -0.1, 2, "0.7", lw=0.8, label="true surfaces")
    graph.set(xlim=(2.2, 7.3), ylim=(-0.1, 2), xlabel="from the centre, mm", title="The wall of a steel bush")
    graph.legend(frameon=False, fontsize=9, loc="upper center", ncols=2)
    return figure


PICTURES = {"measurements": picture}
