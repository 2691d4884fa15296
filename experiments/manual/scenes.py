"""The simple parts and the scanner of the pictures that explain. Lengths are in mm."""

import numpy as np

import jbhc
from jbhc import physics
from jbhc.bench.kinds import circle, rectangle

from .runs import COLUMNS, Run, remembered

RADIUS = 12.0  # of a circle that holds every part
ONE_ENERGY = physics.Spectrum([60.0], [1.0])  # so that a picture of another symptom has no hardening in it


def fan(columns=COLUMNS, angles=None):
    """The fan beam of the benchmark; a full turn by default."""
    views = 3 * columns // 2
    angles = np.arange(views) * 360 / views if angles is None else angles
    return jbhc.Geometry(angles, columns, 6.75 * RADIUS / columns, 8 * RADIUS, 24 * RADIUS)


def grid(columns=COLUMNS):
    return jbhc.Grid(columns, 2.25 * RADIUS / columns)


def run(scan, method="auto", **options):
    on = grid(scan.geometry.columns)
    return Run.of(scan, method, size=on.size, pixel_size=on.pixel_size, **options)


def fbp(scan):
    return np.asarray(jbhc.fbp(scan.sinogram, scan.geometry, grid(scan.geometry.columns)))


def host(phantom, columns=COLUMNS):
    return phantom.fractions(grid(columns), 1)[0] > 0.9


def block(material="Al"):
    """A cylinder with a slot, a bore and some pores."""
    phantom = physics.Phantom().add(circle(0, 11), material).add(rectangle(-5j, 8, 1.6, -0.4), material, -1)
    for centre, radius in [(5 + 4j, 2.2), (-6 + 3j, 0.9), (-3 + 7j, 0.5), (-0.5 + 2j, 0.35), (7 - 4j, 0.5)]:
        phantom = phantom.add(circle(centre, radius), material, -1)
    return phantom


def pinned(material="Al", pin="steel", count=3, radius=1.6):
    phantom = physics.Phantom().add(circle(0, 11), material)
    for centre in 6 * np.exp(1j * (0.4 + 2 * np.pi * np.arange(count) / count)):
        phantom = phantom.insert(circle(centre, radius), pin, material)
    return phantom


def scan_of(phantom, spectrum, geometry=None, counts=1e6):
    return physics.simulate(phantom, geometry or fan(), spectrum, open_beam_counts=counts)


def soft_tube():
    return physics.tube_spectrum(80, {"Al": 0.5})


@remembered
def cupped():
    return run(scan_of(block(), soft_tube()))


@remembered
def streaked():
    scan = scan_of(pinned(), physics.tube_spectrum(140, {"Al": 2}))
    return run(scan.changed(name="steel pins in aluminium"), with_report=True)


@remembered
def underexposed():
    scan = scan_of(pinned(), physics.tube_spectrum(70, {"Al": 2}), counts=5000)
    return run(scan.changed(name="steel pins in aluminium, underexposed"), with_report=True)


def many_pins():
    return pinned("pmma", "Cu", count=8, radius=0.8)


@remembered
def crowded():
    scan = scan_of(many_pins(), physics.tube_spectrum(100, {"Al": 1}))
    return run(scan.changed(name="eight copper pins in plastic"))
