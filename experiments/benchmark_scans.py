"""The scans on which whole commands are timed. Each maker writes or finds one, or returns None if it lacks data."""

import os
from pathlib import Path

import numpy as np
from matplotlib.image import imread

import jbhc
from jbhc import physics


def measured_file(name):
    return Path(os.environ["JBHC_DATA"], name) if os.environ.get("JBHC_DATA") else None


def helsinki_disc(_folder=None):
    return measured_file("htc2022/htc2022_ta_full.mat")


def saved(folder, *arguments, **noise):
    jbhc.save(physics.simulate(*arguments, sub_rays=1, **noise), folder / "scan.npz", overwrite=True)
    return folder / "scan.npz"


def steel_pins(folder):
    """Krumm's aluminium cylinder, with steel in four of its five drillings."""
    phantom = physics.Phantom().add(physics.Ellipsoid(0, 0, 25), "Al")
    for number, centre in enumerate(14 * np.exp(1j * np.radians(20 + 72 * np.arange(5)))):
        phantom = phantom.add(physics.Ellipsoid(centre.real, centre.imag, 4.1), "Al", -1)
        phantom = phantom.add(physics.Ellipsoid(centre.real, centre.imag, 4), "Fe") if number else phantom
    geometry = jbhc.Geometry(np.arange(800) * 0.45, 1024, 0.2, 285, 835)
    return saved(folder, phantom, geometry, physics.tube_spectrum(220, {"Cu": 0.5}), open_beam_counts=1e5)


def casting_2013(folder):
    """Gu and Dogandzic's picture, at 1024^2 and 180 views."""
    if (path := measured_file("iowa-state/binaryCasting.bmp")) is None:
        return None
    grey, pixel = np.atleast_3d(imread(path))[..., 0], 0.08 / 7.874
    phantom = physics.Phantom().add(physics.Picture(1.0 * (grey > grey.max() / 2), 1024 * pixel / len(grey)), "iron")
    return saved(folder, phantom, jbhc.Geometry(np.arange(180), 1024, pixel), physics.gamma_spectrum())


def casting_60_views(folder):
    geometry = jbhc.Geometry(np.arange(60) * 6, 512, 0.08, 80, 160)
    return saved(
        folder, physics.casting(9.4), geometry, physics.tube_spectrum(140, {"Al": 2.5}), open_beam_counts=65536
    )


def two_materials(folder):
    """Jin's water disc with two aluminium pins, precorrected for water."""
    phantom, spectrum = (
        physics.Phantom().add(physics.Ellipsoid(0, 0, 90), "water"),
        physics.tube_spectrum(95, {"Al": 7}),
    )
    for x in (-35, 35):
        phantom = phantom.insert(physics.Ellipsoid(x, 0, 10), "Al", "water")
    scan = physics.simulate(phantom, jbhc.Geometry(np.arange(720) / 4, 1024, 0.24), spectrum)
    scan = scan.changed(sinogram=physics.water_precorrection(spectrum)(scan.sinogram))
    jbhc.save(scan, folder / "scan.npz", overwrite=True)
    return folder / "scan.npz"


# What is timed -> its scan, and the command's options.
COMMANDS = {
    "`auto`, Helsinki disc, 512^2": (helsinki_disc, "--size 512"),
    "`auto`, steel pins, 512^2": (steel_pins, "--size 512 --pixel-size 0.12"),
    "`mac`, the 2013 casting, 1024^2": (casting_2013, "--method mac"),
    "`mac-tv`, a casting from 60 views, 512^2": (casting_60_views, "--method mac-tv"),
    "`auto-tv`, the same": (casting_60_views, "--method auto-tv"),
    "`mbir-bhc`, two materials, 512^2": (two_materials, "--method mbir-bhc --precorrected --size 512"),
}
