"""The error of a calibrated density, by material, thickness and voltage.

Each scanner has SpekPy's spectrum, and a halo and a scatter of other widths than any that a calibration fits. It is
calibrated on one noisy scan of two rods. Each part is a rod with a bore, as thick as gives the stated log attenuation.
"""

import numpy as np
from common import arguments, panels, table, write
from scipy import ndimage, optimize

import jbhc
from jbhc import models, physics

COUNTS = 3e5
# Voltage: the filter, and the heavier of the reference's rods.
SETTINGS = {80: ({"Al": 1.5}, "Ti"), 130: ({"Cu": 0.25}, "Fe"), 200: ({"Cu": 1.0}, "Fe")}
MATERIALS = ["POM", "AZ91", "calcite", "Ti6Al4V", "316L", "brass", "Zr", "Sn", "W"]
DEPTHS = [1.0, 3.0, 4.5, 6.0]
REFERENCE_DEPTHS = {"Al": 1.6, "heavy": 3.6}

parser = arguments(__doc__)
parser.add_argument("--size", type=int, default=256, help="detector columns")
options = parser.parse_args()
if options.quick:
    options.size, SETTINGS, MATERIALS, DEPTHS = 128, {130: SETTINGS[130]}, ["Ti6Al4V"], [3.0]


def scanner_at(kv):
    tube = physics.tube_spectrum(kv, {**SETTINGS[kv][0], "Be": 0.25}, spekpy=True)
    weights = tube.weights * -np.expm1(-0.4 * physics.material("CsI:4.51").attenuation(tube.kev))
    halos = (
        models.Glare([0.015, 0.01], options.size * np.array([0.019, 0.055])),
        models.Scatter([0.012], [options.size / 5]),
    )
    return models.Scanner(physics.Spectrum(tube.kev, weights), models.Blur(0.7), *halos)


def thickness(scanner, name, depth):
    """In mm, of as much as gives this log attenuation."""
    attenuation = physics.material(name).attenuation(scanner.beam.kev)
    return optimize.brentq(lambda mm: scanner.beam.weights @ np.exp(-attenuation * mm) - np.exp(-depth), 0, 1e4)


def scanned(phantom, width, scanner, kv):
    """Zoomed so that the field is this wide, with the same detector."""
    geometry = jbhc.Geometry(np.arange(400) * 0.9, options.size, 400 / options.size, 3 * width, 1200)
    return physics.simulate(phantom, geometry, scanner, open_beam_counts=COUNTS, sub_rays=2).changed(tube_kv=kv)


def calibrated(scanner, kv):
    light, heavy = (
        thickness(scanner, name, depth)
        for name, depth in zip(["Al", SETTINGS[kv][1]], REFERENCE_DEPTHS.values(), strict=True)
    )
    rods = physics.Phantom().add(physics.Ellipsoid(-0.6 * heavy, 0, light / 2), "Al")
    rods = rods.add(physics.Ellipsoid(0.55 * light, 0, heavy / 2), SETTINGS[kv][1])
    return jbhc.calibrate(scanned(rods, 1.4 * (light + heavy), scanner, kv), ["Al", SETTINGS[kv][1]])


def error(scanner, kv, calibration, name, depth):
    """In per cent, of the mean density, and its stated uncertainty; NaN if the scan is refused."""
    width = thickness(scanner, name, depth)
    rod = physics.Phantom().add(physics.Ellipsoid(0.05 * width, 0, width / 2), name)
    rod = rod.add(physics.Ellipsoid(0.25 * width, 0.1 * width, 0.08 * width), name, -1)
    try:
        result = jbhc.correct(scanned(rod, 1.5 * width, scanner, kv), calibration=calibration, material=name)
    except jbhc.InputError:
        return np.nan, np.nan
    inside = ndimage.minimum_filter(rod.fractions(result.grid)[0] > 0.99, 9)
    (figures,) = result.details["materials_found"]
    found = result.density[inside].mean() / physics.material(name).density
    return 100 * (found - 1), 100 * figures["density_uncertainty"] / figures["density"]


figure, axes = panels(1, len(SETTINGS), 4.0, 3.8)
for panel, kv in zip(np.atleast_1d(axes), SETTINGS, strict=True):
    scanner = scanner_at(kv)
    calibration = calibrated(scanner, kv)
    errors = {name: np.array([error(scanner, kv, calibration, name, depth) for depth in DEPTHS]) for name in MATERIALS}
    true_kev = scanner.beam.kev @ scanner.beam.weights
    title = (
        f"{kv} kV: {calibration.status}, mean of {calibration.mean_kev:.1f} keV for a true {true_kev:.1f}, up to a log "
        f"attenuation of {calibration.reach:.1f}. Error of the density, %, and its stated uncertainty"
    )
    rows = [
        [name, *("refused" if np.isnan(found) else f"{found:+.1f} ({stated:.1f})" for found, stated in values)]
        for name, values in errors.items()
    ]
    table(title, ["Material", *(f"{depth:g}" for depth in DEPTHS)], rows)
    for name, values in errors.items():
        panel.plot(DEPTHS, values[:, 0], "o-", label=name)
    panel.axvline(calibration.reach, color="grey", linestyle=":")
    panel.set(title=f"{kv} kV", xlabel="the part's log attenuation", ylabel="error of the density, %")
figure.legend(*panel.get_legend_handles_labels(), loc="outside right center")
write(figure, options.output, "study_calibration")
