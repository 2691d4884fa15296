"""The pictures of docs/troubleshooting.md: each symptom, and beside it what its remedy gives."""

import tempfile
from pathlib import Path

import numpy as np
from scipy import ndimage

import jbhc
from jbhc import physics
from jbhc.physics import Ellipsoid, Phantom
from jbhc.prepare import Preparation, prepared

from .canvas import relative, side_by_side
from .runs import remembered
from .scenes import ONE_ENERGY, block, cupped, fan, fbp, host, pinned, run, scan_of, soft_tube, streaked, underexposed

NARROW = (0.7, 1.3)
SMALL = 128  # columns, for the iterative method
FEW = 31  # views; an odd number, so that no two are opposite
CONE = 96  # rows and columns


def pair(titles, images, region, window=(-0.2, 1.4)):
    return side_by_side({title: relative(one, region) for title, one in zip(titles, images, strict=True)}, window)


def loaded(sinogram, geometry):
    """The scan as the command reads it from a file that states no centre of rotation."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scan.npz")
        np.savez(
            path,
            sinogram=sinogram,
            angles_deg=geometry.angles_deg,
            detector_pitch_mm=geometry.detector_pitch,
            source_to_axis_mm=geometry.source_to_axis,
            source_to_detector_mm=geometry.source_to_detector,
        )
        scan = jbhc.load(path)
        print(*scan.notes, *scan.warnings, sep="\n")
        return jbhc.Scan(np.array(scan.sinogram), scan.geometry)


def as_given_and_as_found(sinogram, geometry):
    return fbp(jbhc.Scan(sinogram, geometry)), fbp(loaded(sinogram, geometry))


def cupping():
    result = cupped()
    before, after = (result.metrics[stage]["cupping"] for stage in ("before", "after"))
    titles = f"Plain FBP: cupping {before:.1f}%", f"auto: cupping {after:z.1f}%"
    return pair(titles, (result.before, result.after), host(block()), NARROW)


def streaks():
    return pair(("Plain FBP", "auto"), (streaked().before, streaked().after), host(pinned()), (0.2, 1.8))


@remembered
def overcorrected():
    return run(
        scan_of(block(), soft_tube()), "known-spectrum", spectrum=physics.tube_spectrum(80, {"Al": 0.1}), material="Al"
    )


def overcorrection():
    titles = "known-spectrum, told too thin a filter", "auto"
    return pair(titles, (overcorrected().after, cupped().after), host(block()), NARROW)


def centre():
    off = 4
    scan = scan_of(block(), ONE_ENERGY, fan().replace(axis_column=fan().axis_column + off))
    titles = f"The centre is {off} columns off", "The centre found from the data"
    return pair(titles, as_given_and_as_found(scan.sinogram, fan()), host(block()))


def direction():
    images = as_given_and_as_found(scan_of(block(), ONE_ENERGY).sinogram, fan(angles=-fan().angles_deg))
    return pair(("The wrong direction", "The direction found from the data"), images, host(block()))


def cone(source_to_axis):
    return jbhc.Geometry(np.arange(120) * 3, CONE, 54 / CONE, source_to_axis, 2 * source_to_axis, rows=CONE)


def volume(sinogram, geometry):
    return np.asarray(jbhc.fbp(sinogram, geometry, jbhc.Grid(CONE, 27 / CONE, slices=CONE)))


@remembered
def tilted_slices(degrees):
    geometry = cone(200)
    phantom = Phantom().add(Ellipsoid(0, 0, 10), "Al")
    for x, y, radius in [(4, 4, 2.2), (-5, 2, 1.2), (1, -5, 0.8)]:
        phantom = phantom.add(Ellipsoid(x, y, radius), "Al", -1)
    frames = physics.simulate(phantom, geometry, ONE_ENERGY, sub_rays=1, open_beam_counts=1e6).sinogram
    frames = ndimage.rotate(frames, degrees, (1, 2), reshape=False, order=1, mode="nearest")
    as_given, upright = volume(frames, geometry), loaded(frames, geometry)
    top = CONE // 8
    return as_given[CONE // 2], as_given[top], volume(upright.sinogram, upright.geometry)[top]


def tilt():
    degrees = 4
    images = tilted_slices(degrees)
    titles = f"{degrees}° of tilt: the middle slice", "A slice near the top", "That slice, with the tilt found"
    level = np.median(images[0][images[0] > images[0].max() / 2])
    return side_by_side({title: one / level for title, one in zip(titles, images, strict=True)}, side=2.8)


def rings():
    scan = scan_of(block(), ONE_ENERGY)
    rng, columns = np.random.default_rng(0), scan.geometry.columns
    offsets = rng.normal(0, 0.008, columns) * (rng.random(columns) < 0.3)
    scan = scan.changed(sinogram=scan.sinogram + offsets.astype(np.float32))
    images = (fbp(prepared(scan, Preparation(find_rings=finds))) for finds in (False, True))
    return pair(("With --no-find-rings", "By default"), images, host(block()), NARROW)


def zingers():
    scan = scan_of(block(), ONE_ENERGY)
    sinogram = np.array(scan.sinogram)
    sinogram.flat[np.random.default_rng(0).integers(sinogram.size, size=20)] -= 1.5
    images = (fbp(prepared(scan.changed(sinogram=sinogram), Preparation(zingers=on))) for on in (False, True))
    return pair(("With --no-zingers", "By default"), images, host(block()), NARROW)


@remembered
def truncated():
    scan = scan_of(block(), ONE_ENERGY, fan().replace(detector_pitch=0.65 * fan().detector_pitch))
    results = [jbhc.correct(scan, "fbp", preparation=Preparation(truncation=False)), jbhc.correct(scan)]
    print(*results, sep="\n")
    return [np.asarray(result.uncorrected) for result in results]


def truncation():
    level = physics.material("Al").attenuation(ONE_ENERGY.kev)[0]
    cut, continued = (image / level for image in truncated())
    return side_by_side({"With --no-truncation": cut, "By default: the shadow continued": continued}, (0, 2))


@remembered
def short_scan(degrees):
    return run(scan_of(block(), soft_tube(), fan(SMALL, np.arange(FEW) * degrees / FEW)), "auto-tv")


def few_views():
    result = short_scan(360)
    return pair((f"Plain FBP of {FEW} views", "auto-tv"), (result.before, result.after), host(block(), SMALL))


def wedge():
    result = short_scan(100)
    images = (result.before, result.after)
    return pair(("Plain FBP of 100 degrees", "auto-tv"), images, host(block(), SMALL), (-0.2, 1.8))


def starved():
    titles = "auto: 70 kV, 5,000 photons per ray", "auto: 140 kV, a million per ray"
    return pair(titles, (underexposed().after, streaked().after), host(pinned()), (0.2, 1.8))


@remembered
def vertical_cut(source_to_axis):
    phantom = Phantom()
    for z in np.linspace(-9, 9, 7):
        phantom = phantom.add(Ellipsoid(0, 0, 8, z=z, c=0.9), "Al")
    geometry = cone(source_to_axis)
    return volume(physics.simulate(phantom, geometry, ONE_ENERGY, sub_rays=1).sinogram, geometry)[:, CONE // 2]


def cone_beam():
    level = physics.material("Al").attenuation(ONE_ENERGY.kev)[0]
    return side_by_side(
        {
            f"The source {mm} mm from the axis": ndimage.gaussian_filter(vertical_cut(mm), 0.6) / level
            for mm in (40, 300)
        }
    )


PICTURES = {
    f"symptom-{draw.__name__.replace('_', '-')}": draw
    for draw in (
        *(cupping, streaks, overcorrection, centre, direction, tilt, rings, zingers),
        *(truncation, few_views, wedge, starved, cone_beam),
    )
}
