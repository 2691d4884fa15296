"""Figures 2 to 5 of Gu and Dogandzic 2013: an iron casting, 1024^2, 180 parallel views, no noise."""

import resource

import numpy as np
from common import arguments, panels, show, table, write
from matplotlib.image import imread

import jbhc
from jbhc import metrics, physics

WIDTH = 1024 * 0.08 / 7.874  # mm; the authors' pixel holds 0.008 g/cm^2 of iron

parser = arguments(__doc__)
parser.add_argument("--picture", help="the authors' binary picture; a casting of our own by default")
options = parser.parse_args()

size, views = (128, 60) if options.quick else (1024, 180)
grid, spectrum = jbhc.Grid(size, WIDTH / size), physics.gamma_spectrum()
geometry = jbhc.Geometry(np.arange(views) * 180 / views, size, grid.pixel_size)
phantom = physics.casting(0.47 * WIDTH)
if options.picture:
    grey = np.atleast_3d(imread(options.picture))[..., 0]
    phantom = physics.Phantom().add(physics.Picture(1.0 * (grey > grey.max() / 2), WIDTH / len(grey)), "iron")
truth = phantom.fractions(grid)[0]
scan = physics.simulate(phantom, geometry, spectrum, sub_rays=1)

result = jbhc.correct(scan, "mac", progress=True)
yardstick = jbhc.correct(scan, "known-spectrum", spectrum=spectrum, material="iron")
images = {"FBP": result.uncorrected, "MAC": result.image}

figure, (left, right) = panels(1, 2, 5.5, 4.5)
show([left], {"(a) The object": truth}, (0, 1), "relative density")
right.semilogy(spectrum.kev, physics.material("Fe", density=10).attenuation(spectrum.kev), "C0")
right.set(title="(b) Iron and the spectrum", xlabel="photon energy, keV")
right.set_ylabel("mass attenuation, cm$^2$/g", color="C0")
twin = right.twinx()
twin.plot(spectrum.kev, spectrum.weights / np.gradient(spectrum.kev), "C1")
twin.set_ylabel("spectral density, 1/keV", color="C1")
write(figure, options.output, "gu_figure_2")

figure, axes = panels(1, 2, 5.5, 5)
show(axes, images, (0, 1.5 * np.median(result.image[truth > 0.99])), "1/mm")
write(figure, options.output, "gu_figure_3")

figure, axes = panels(2, 1, 10, 3)
for panel, row in zip(axes, (499 * size // 1024, 699 * size // 1024), strict=True):
    for name, image in images.items():
        panel.plot(image[row], lw=0.8, label=name)
    panel.plot(truth[row] * np.median(result.image[truth > 0.99]), "k:", label="truth, scaled")
    panel.set(title=f"Row {row + 1}", xlabel="column", ylabel="1/mm")
axes[0].legend()
write(figure, options.output, "gu_figure_4")

radon = jbhc.Radon(geometry, grid, mask=True)
residuals = {"FBP": scan.sinogram - radon(images["FBP"]), "MAC": scan.sinogram - result.model(radon(result.image))}
figure, axes = panels(1, 2, 5)
for panel, (name, residual) in zip(axes, residuals.items(), strict=True):
    reach = float(np.quantile(np.abs(residual), 0.995))
    panel.hist(np.ravel(residual), 150, range=(-reach, reach))
    panel.set(title=name, xlabel="residual", ylabel="rays")
write(figure, options.output, "gu_figure_5")

table(
    f"mac: {result.status} after {len(result.history['total']) - 1} iterations",
    ["Method", "RSE, %", "Cupping, %"],
    [
        (name, metrics.relative_square_error(image, truth), metrics.cupping(image, truth > 0.99))
        for name, image in {**images, "known-spectrum": yardstick.image}.items()
    ],
)
print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB")
