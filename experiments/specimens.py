"""A random part's scan, and how much of its beam-hardening artifact an image of it has left.

An image is compared with the reconstructions of each material's exact chords, which know no hardening. What no
mix of those explains, once all are smoothed, is the artifact. Noise and partial-volume streaks are in that too,
so what remains with the true spectrum and chords is taken off.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

import jbhc
from jbhc import models, physics

SMOOTHING = 1 / 128  # of the image's width: three pixels of 384
FLAW = -0.08  # the change of density in a patch of the host, which a correction must keep
SCINTILLATOR = "CsI:4.51"


def least_squares(columns, values):
    return np.linalg.lstsq(np.reshape(columns, (len(columns), -1)).T, np.ravel(values))[0]


@dataclass(frozen=True)
class Specimen:
    scan: jbhc.Scan
    grid: jbhc.Grid
    materials: np.ndarray  # the reconstruction of each material's chords; the host's holds the flaw
    flaw: np.ndarray  # that of the flaw alone
    best: np.ndarray  # corrected with the true spectrum and chords
    plain: np.ndarray

    def _smoothed(self, image):
        field = self.grid.disc(0.97 * self.scan.geometry.field_radius)
        return ndimage.gaussian_filter(image * field, SMOOTHING * self.grid.size) * field

    def artifact(self, image):
        """The artifact over the host's grey level, and each material's grey level."""
        smooth = self._smoothed(image)
        twins = [*map(self._smoothed, self.materials), ndimage.laplace(smooth)]  # the last allows for sharpness
        levels = least_squares(twins, smooth)
        return (smooth - np.tensordot(levels, twins, 1)) / abs(levels[0]), levels[:-1]

    def share_left(self, image):
        before, after, floor = (self.artifact(one)[0].var() for one in (self.plain, image, self.best))
        return 100 * np.sqrt(max(after - floor, 0) / (before - floor))

    def flaw_kept(self, image):
        """In per cent of what the best correction shows; NaN if the part has no room for a flaw."""
        flaw = self._smoothed(self.flaw)
        if not flaw.any():
            return np.nan
        near = ndimage.binary_dilation(flaw < flaw.min() / 3, iterations=self.grid.size // 64)
        x, y = np.broadcast_arrays(self.grid.x(), self.grid.y())
        columns = [flaw[near], np.ones(near.sum()), x[near], y[near]]
        shown, best = (1 + least_squares(columns, self.artifact(one)[0][near])[0] for one in (image, self.best))
        return 100 * shown / best


def flaw_in(phantom, grid):
    """A patch in the thickest of the host, or None if the host is too thin for one."""
    depth = ndimage.distance_transform_edt(phantom.fractions(grid, 1)[0] > 0.9) * grid.pixel_size
    row, column = np.unravel_index(depth.argmax(), depth.shape)
    radius = min(0.6 * depth.max(), grid.radius / 12)
    return physics.Ellipsoid(grid.x()[0, column], grid.y()[row, 0], radius) if radius > 6 * grid.pixel_size else None


def scanned(kind, seed, columns=None, scatter=0.0, lab=False):
    """The beam, the detector and the exposure are drawn too. `scatter` is its peak, over the open beam.

    A `lab` scanner has a tube with characteristic lines, a blur, veiling glare and some scatter. The streaks along its
    edges are not taken off.
    """
    rng = np.random.default_rng([seed, *kind.__name__.encode()])
    phantom, radius, kv, filters = kind(rng)
    drawn_columns, counts, parallel = rng.choice([320, 384, 448]), 10 ** rng.uniform(5, 6), rng.random() < 0.25
    columns = int(columns or drawn_columns)
    views, pitch = 3 * columns // 2, 2.25 * radius / columns
    if parallel:
        geometry = jbhc.Geometry(np.arange(views) * 180 / views, columns, pitch)
    else:
        geometry = jbhc.Geometry(np.arange(views) * 360 / views, columns, 3 * pitch, 8 * radius, 24 * radius)
    grid = jbhc.Grid(columns, pitch)

    tube = physics.tube_spectrum(kv, filters)
    stopped = -np.expm1(-rng.uniform(0.2, 0.6) * physics.material(SCINTILLATOR).attenuation(tube.kev))
    spectrum = physics.Spectrum(tube.kev, tube.weights * stopped)
    blur = glare = 0.0
    if lab:
        blur, glare, scatter = rng.uniform([0.5, 0, scatter], [0.9, 0.04, scatter + 0.01])
        spectrum = physics.Tube(kv, filters, scintillator=(SCINTILLATOR, rng.uniform(0.2, 0.6))).spectrum()
    flaw = flaw_in(phantom, grid)
    phantom = phantom.add(flaw, phantom.materials[0], FLAW) if flaw else phantom
    primary = physics.simulate(phantom, geometry, spectrum).sinogram

    def blurred(rays):
        return ndimage.gaussian_filter1d(rays, blur, mode="nearest") if blur else rays

    primary = -np.log(blurred(np.exp(-primary)))

    # Photons that the part scatters, spread by a kernel with exponential tails that `auto` does not have.
    kernel = np.exp(-np.abs(np.arange(-columns, columns + 1)) / (rng.uniform(0.08, 0.2) * columns))
    stray = scatter * ndimage.convolve1d(np.e * primary * np.exp(-primary), kernel / kernel.sum(), mode="constant")
    stray += glare * (
        ndimage.convolve1d(np.exp(-primary), kernel**3 / np.sum(kernel**3), mode="nearest") - np.exp(-primary)
    )
    expected = np.exp(-primary) + stray
    measured = -np.log(np.maximum(rng.poisson(counts * expected), 0.5) / counts).astype(np.float32)

    shifted = [geometry.replace(axis_column=geometry.axis_column + shift) for shift in (-1 / 3, 0, 1 / 3)]
    chords = blurred(np.mean([phantom.lengths(one) for one in shifted], 0))
    attenuation = np.array([material.attenuation(spectrum.kev) for material in phantom.materials])
    hardened = primary if lab else np.asarray(models.photon_energy(chords, spectrum.weights, attenuation))
    best = np.tensordot(least_squares(chords, primary), chords, 1) + measured + np.log(np.exp(-hardened) + stray)
    flaw_chords = FLAW * flaw.chords(geometry).reshape(geometry.shape) if flaw else np.zeros(geometry.shape)
    *materials, flaw_image, best, plain = np.asarray(
        jbhc.fbp(np.array([*chords, blurred(flaw_chords), best, measured], np.float32), geometry, grid)
    )
    scan = jbhc.Scan(measured, geometry, counts, name=f"{kind.__name__} {seed}", tube_kv=kv if lab else None)
    return Specimen(scan, grid, np.array(materials), flaw_image, best, plain)
