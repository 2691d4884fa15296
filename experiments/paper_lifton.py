"""Figures 4 to 6 and 8 to 11 of Lifton 2017: wedges that share one curve, and four spheres corrected with it."""

import numpy as np
from common import arguments, panels, show, table, write

import jbhc
from jbhc import metrics, physics

STEPS_MM, RADIUS = np.arange(2, 9), 4
CENTRES = {"steel": -7 + 7j, "titanium": 7 + 7j, "aluminium": -7 - 7j, "nylon": 7 - 7j}  # x + iy in mm
KV, COUNTS, COPPER_MM = 150, 50000, 0.5  # only the last is the paper's


def collapse(title, axes, wedges):
    """Each wedge against its own mu x thickness, and then with the mu that lays it on the reference's curve."""
    stepped = [wedge for wedge in wedges if len(wedge.thickness_mm) > 1]
    reference = max(stepped, key=lambda wedge: wedge.effective_attenuation)
    curve, rows = reference.curve(), []
    for number, wedge in enumerate(wedges):
        own = wedge.effective_attenuation if wedge in stepped else np.nan
        adjusted = own if wedge is reference else wedge.adjusted_attenuation(curve)
        for panel, mu in zip(axes, (own, adjusted), strict=True):
            panel.plot(wedge.attenuation, mu * wedge.thickness_mm, "osD^v"[number % 5], ms=5, label=wedge.name)
        gaps = [100 * np.abs(mu * wedge.thickness_mm / curve(wedge.attenuation) - 1).max() for mu in (own, adjusted)]
        rows.append((wedge.name, own, adjusted, *(gaps if wedge in stepped else ["one step"] * 2)))
    measured = np.linspace(0, max(wedge.attenuation[-1] for wedge in wedges), 100)
    for panel, kind in zip(axes, ("effective", "adjusted"), strict=True):
        panel.plot(measured, curve(measured), "k", lw=0.8, label=f"quadratic of {reference.name}")
        panel.set(title=rf"{title}: {kind} $\mu$", xlabel="measured log attenuation", ylabel=r"$\mu$ x thickness")
    axes[1].legend()
    table(title, ["Material", "Effective mu, 1/mm", "Adjusted mu", "Largest gap before, %", "After, %"], rows)


def cupping(plane, grid, centre):
    """100 (periphery - centre) / periphery, from a sphere's inner quarter and a ring at 80 to 90% of its radius."""
    distance = np.abs(grid.x() + 1j * grid.y() - centre) / RADIUS
    return 100 * (1 - plane[distance < 0.25].mean() / plane[(distance > 0.8) & (distance < 0.9)].mean())


def pixel(grid, centre):
    return int(np.abs(grid.y() - centre.imag).argmin()), int(np.abs(grid.x() - centre.real).argmin())


parser = arguments(__doc__)
parser.add_argument("--wedge", metavar="CSV", help="a measured table of steps, to collapse in the same way")
options = parser.parse_args()

figure, axes = panels(2, 2, 5.5, 4)
for pair, kv in zip(axes, (80, 220), strict=True):
    tube = physics.tube_spectrum(kv)
    collapse(f"{kv} kV", pair, [physics.Wedge.simulated(name, tube, STEPS_MM) for name in CENTRES])
write(figure, options.output, "lifton_curves")
if options.wedge:
    figure, axes = panels(1, 2, 5.5, 4)
    collapse("Measured", axes, jbhc.io.read_wedges(options.wedge))
    write(figure, options.output, "lifton_measured_curves")

columns, views = (96, 120) if options.quick else (256, 400)
geometry = jbhc.Geometry(np.arange(views) * 360 / views, columns, 128 / columns, 200, 800, rows=9)
phantom = physics.Phantom()
for name, centre in CENTRES.items():
    phantom = phantom.add(physics.Ellipsoid(centre.real, centre.imag, RADIUS, c=RADIUS), name)
spectrum = physics.tube_spectrum(KV)
hardened = spectrum.filtered({"Cu": COPPER_MM})
passed = float(np.exp(-physics.Wedge.simulated("Cu", spectrum, [COPPER_MM]).attenuation[0]))

scan = physics.simulate(phantom, geometry, spectrum, open_beam_counts=COUNTS)
result = jbhc.correct(scan, "lifton", wedge=physics.Wedge.simulated("steel", spectrum, STEPS_MM))
volumes = {"Uncorrected": result.uncorrected, "Corrected": result.image}
for name, counts in {"Copper, same current": passed * COUNTS, "Copper, same signal": COUNTS}.items():
    volumes[name] = jbhc.correct(physics.simulate(phantom, geometry, hardened, open_beam_counts=counts), "fbp").image
grid, middle = result.grid, len(result.image) // 2
planes = {name: volume[middle] for name, volume in volumes.items()}

figure, axes = panels(2, 4, 3.8, 3.6)
show(axes[0], planes, (0, np.quantile(planes["Uncorrected"], 0.995)), "1/mm")
show(axes[1], planes, (-0.04, 0.08), "1/mm, around air")
write(figure, options.output, "lifton_figure_8")

figure, axes = panels(2, 1, 10, 3.2)
for panel, (left, right) in zip(axes, (("steel", "titanium"), ("aluminium", "nylon")), strict=True):
    for name in list(planes)[:2] + list(planes)[-1:]:
        panel.plot(grid.x()[0], planes[name][pixel(grid, CENTRES[left])[0]], lw=0.9, label=name)
    panel.set(title=f"Through {left} and {right}", xlabel="x, mm", ylabel="1/mm")
axes[0].legend()
write(figure, options.output, "lifton_figures_9_10")

table(
    "Cupping, %",
    ["Scan", *CENTRES],
    [(name, *(f"{cupping(plane, grid, at):.1f}" for at in CENTRES.values())) for name, plane in planes.items()],
)
table(
    f"SNR; the copper passes {passed:.0%} of the signal",
    ["Scan", *CENTRES],
    [
        (name, *(metrics.signal_to_noise(volume, (middle, *pixel(grid, at))) for at in CENTRES.values()))
        for name, volume in volumes.items()
    ],
)
for warning in result.warnings:
    print(warning)
