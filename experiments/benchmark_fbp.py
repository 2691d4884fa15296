"""Filtered back-projection beside its peers, in one run. Needs the `benchmark` extra and an idle machine."""

import argparse

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from common import error, once, seconds, table
from peers import algotom_fbp, astra_fbp, rtk_fdk
from scipy import ndimage

import jbhc
from jbhc._radon.fbp.feldkamp import VolumeInverse, VolumePlan
from jbhc._radon.fbp.filtering import ViewFilter
from jbhc._radon.fbp.inverse import PlaneInverse
from jbhc.physics import Ellipsoid

WIDTH = 50  # mm, of the field of view
applied = eqx.filter_jit(lambda inverse, sinogram: inverse(sinogram))


def geometry_of(size, beam, rows=1):
    views = size * 45 // 32
    if beam == "parallel":
        return jbhc.Geometry(np.arange(views) * 180 / views, size, WIDTH / size)
    return jbhc.Geometry(np.arange(views) * 360 / views, size, 2 * WIDTH / size, 100, 200, rows=rows)


def scan_of(geometry, grid):
    """A rod with a bore, and near the rim a wire a pixel thick. Returns the sinogram and the wire's pixel."""
    pixel = int(0.4 * grid.size), int(0.95 * grid.size)
    wire = Ellipsoid(grid.x()[0, pixel[1]], grid.y()[pixel[0], 0], grid.pixel_size / 2)
    row = geometry.replace(rows=1, mid_row=0)
    across_cells = [row.replace(axis_column=row.axis_column + shift) for shift in (-1 / 3, 0, 1 / 3)]
    chords = Ellipsoid(-1, -1, 21, 19, 20).chords(row) - Ellipsoid(-12, 7, 3).chords(row)
    chords = chords + np.mean([wire.chords(one) for one in across_cells], 0)
    return np.repeat(chords.astype(np.float32), geometry.rows, 1).reshape(geometry.shape), pixel


def likeness(image, direct, wire):
    """To direct back-projection, in per cent: the difference inside the part, the edge's slope and the wire's peak."""
    image, direct = np.asarray(image), np.asarray(direct)
    inside = ndimage.binary_erosion(direct > 0.5, iterations=3)
    ours, theirs = (np.sort(np.hypot(*np.gradient(one)).ravel())[-2 * len(one) :].mean() for one in (image, direct))
    difference = np.sqrt(np.mean((image - direct)[inside] ** 2))
    return 100 * difference, 100 * ours / theirs, 100 * image[wire] / direct[wire]


LIKENESS = ["Difference, %", "Edge, %", "Wire, %"]


def plane_rows(size, beam):
    geometry, grid = geometry_of(size, beam), jbhc.Grid(size, WIDTH / size)
    sinogram, wire = scan_of(geometry, grid)
    held, radon = jnp.asarray(sinogram), jbhc.Radon(geometry, grid)
    direct = PlaneInverse(ViewFilter(geometry, "ramp"), grid)
    works = {"direct": lambda: applied(direct, held), "first call": lambda: jbhc.fbp(held, geometry, grid)}
    if beam == "parallel":
        works["ASTRA"] = lambda: astra_fbp(sinogram, geometry, grid)
        works["algotom"] = lambda: algotom_fbp(sinogram, geometry)
    images = {}
    times = {name: once(lambda name=name: images.setdefault(name, works[name]())) for name in works}
    times["later calls"], adjoint = seconds(works["first call"], lambda: radon.T(held), repeats=(2, 2))
    images["later calls"] = images["first call"]
    return [
        [beam, name, time, time / adjoint, *likeness(images[name], images["direct"], wire)]
        for name, time in times.items()
    ]


def planes(size):
    rows = [*plane_rows(size, "parallel"), *plane_rows(size, "fan")]
    table(f"FBP at {size}^2", ["Beam", "By", "Time, s", "In `Radon.T`s", *LIKENESS], rows)


def thin_volume(size):
    geometry, grid = geometry_of(size, "cone", rows=32), jbhc.Grid(size, WIDTH / size, 32)
    sinogram, wire = scan_of(geometry, grid)
    held = jnp.asarray(sinogram)
    (time,) = seconds(lambda: jbhc.fbp(held, geometry, grid))
    plan = VolumePlan.of(ViewFilter(geometry, "ramp"), grid, geometry.field_radius, direct=True)
    direct = applied(VolumeInverse(plan), held)
    return [size, geometry.views, time, *likeness(jbhc.fbp(held, geometry, grid)[0], direct[0], wire)]


def volumes():
    rows = [thin_volume(size) for size in (256, 1024)]
    for row in rows:
        row.append(row[2] / rows[0][2])
    table("FDK of 32 rows", ["Columns", "Views", "Time, s", *LIKENESS, "Over the first"], rows)

    geometry, grid = jbhc.Geometry(np.arange(360), 256, 1.0, 512, 1024, rows=256), jbhc.Grid(256, 0.5, 256)
    shapes = Ellipsoid(3, -2, 52, 44, 20, c=48), Ellipsoid(20, 12, 9, z=25, c=9)
    views = (geometry.replace(angles_deg=[angle]) for angle in geometry.angles_deg)
    sinogram = np.concatenate([0.02 * sum(shape.chords(view) for shape in shapes) for view in views], dtype=np.float32)
    (fast,) = seconds(lambda: jbhc.fbp(sinogram, geometry, grid))
    slow, theirs = rtk_fdk(sinogram, geometry, grid)
    ours, seen = np.asarray(jbhc.fbp(sinogram, geometry, grid))[20:-20], grid.disc(60)
    row = fast, slow, slow / fast, error(ours[:, seen], theirs[20:-20][:, seen])
    table("FDK at 256^3 from 360 views", ["jbhc, s", "RTK, s", "Ratio", "Relative difference"], [row])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=2048, help="of the planes")
    parser.add_argument("--only", choices=["planes", "volumes"])
    given = parser.parse_args()
    if given.only != "volumes":
        planes(given.size)
    if given.only != "planes":
        volumes()
