"""Figures 2 and 3 of Krumm, Kasperl and Franz: steel pins in aluminium, simulated in the cone beam of Table 1."""

import numpy as np
from common import arguments, panels, show, table, write
from scipy import ndimage

import jbhc
from jbhc import metrics, physics

RADIUS, PIN_RADIUS, PIN_CIRCLE = 25, 3, 13  # mm; the paper gives only the first

parser = arguments(__doc__)
parser.add_argument("--rows", type=int, default=9, help="detector rows after binning; 1 is the cone's central fan")
options = parser.parse_args()

binning, views, rows = (8, 120, min(5, options.rows)) if options.quick else (4, 400, options.rows)
geometry = jbhc.Geometry(np.arange(views) * 360 / views, 1024 // binning, 0.2 * binning, 285, 835, rows=rows)
pins = PIN_CIRCLE * np.exp(1j * np.radians(90 + 72 * np.arange(5)))
phantom = physics.Phantom().add(physics.Ellipsoid(0, 0, RADIUS), "aluminium")
for pin in pins:
    phantom = phantom.insert(physics.Ellipsoid(pin.real, pin.imag, PIN_RADIUS), "steel", "aluminium")
scan = physics.simulate(phantom, geometry, physics.tube_spectrum(220, {"Cu": 0.5}))

once = jbhc.correct(scan, "krumm", materials=2, max_iterations=1)
settled = jbhc.correct(scan, "krumm", materials=2)
images = {"Uncorrected": settled.uncorrected, "One pass": once.image, "Settled": settled.image}
images = {name: image if rows == 1 else image[len(image) // 2] for name, image in images.items()}
grid = settled.grid
shares = phantom.fractions(jbhc.Grid(grid.size, grid.pixel_size))
aluminium, steel = shares > 0.99
levels = [np.median(images["Settled"][region]) for region in (aluminium, steel)]

figure, axes = panels(2, 3, 4.4, 4.2)
show(axes[0], images, (0, 1.15 * levels[1]), "1/mm")
show(axes[1], images, (0.6 * levels[0], 1.4 * levels[0]), "1/mm, around aluminium")
write(figure, options.output, "krumm_slices")

figure, axes = panels(2, 1, 10, 3.2)
row = np.abs(grid.y() - pins[1].imag).argmin()
for panel, (title, level) in zip(axes, {"steel": levels[1], "aluminium": levels[0]}.items(), strict=True):
    for name, image in images.items():
        panel.plot(grid.x()[0], image[row], lw=1, label=name)
    panel.set(title=f"Through two pins: the {title}", xlabel="x, mm", ylabel="1/mm", ylim=(0.6 * level, 1.3 * level))
axes[0].legend()
write(figure, options.output, "krumm_profiles")

between = (pins + np.roll(pins, 1)) / 2
points = grid.x() + 1j * grid.y()
streak, pin = np.abs(points[..., None] - between).min(-1) < 1.5, steel & (np.abs(points - pins[0]) < 2 * PIN_RADIUS)
bulk = ndimage.binary_erosion(aluminium, iterations=3)
table(
    f"krumm: {settled.status} after {len(settled.history['change'])} passes",
    ["Image", "Cupping of a pin, %", "Streak between pins, %", "Non-uniformity of the aluminium, %"],
    [
        (
            name,
            metrics.cupping(image, pin),
            100 * (1 - image[streak].mean() / np.median(image[bulk])),
            metrics.unevenness(image, aluminium),
        )
        for name, image in images.items()
    ],
)
for warning in settled.warnings:
    print(warning)
