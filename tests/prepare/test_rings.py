"""Rings are removed by default where the detector draws them, and nothing of the part is."""

import numpy as np
import pytest

from jbhc import Geometry, Scan
from jbhc.physics import Ellipsoid, Phantom
from jbhc.prepare import Preparation, prepared
from jbhc.prepare.rings import found_offsets

BODY = Phantom().add(Ellipsoid(0.7, -0.4, 8, 6), "Al").add(Ellipsoid(3, 1, 1), "Al", -1)


def walls(*radii, x=0.0):
    phantom = Phantom()
    for radius in radii:
        phantom = phantom.add(Ellipsoid(x, 0, radius + 0.2), "Al").add(Ellipsoid(x, 0, radius), "Al", -1)
    return phantom


PARTS = {
    "body": BODY,
    "tube": walls(6),
    "nearly centred tube": walls(6, x=0.1),
    "winding": walls(*np.arange(1, 8, 0.7)),
    "wire": Phantom().add(Ellipsoid(0, 0, 0.2), "Al", 5),
}


def rays_of(phantom, geometry, seed):
    cells = [geometry.replace(axis_column=geometry.axis_column + shift) for shift in np.linspace(-0.4, 0.4, 5)]
    rays = 0.2 * np.mean([phantom.lengths(cell)[0] for cell in cells], 0)
    return np.float32(rays + np.random.default_rng(seed).normal(0, 0.002, rays.shape))


def cleaned(rays, geometry, **options):
    return prepared(Scan(rays, geometry), Preparation(air=False, bad_pixels=False, zingers=False, **options))


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize(("turn", "axis"), [(180, 99.5), (360, 99.5), (360, 97.2), (360, 101.75)])
def test_a_sound_scan_is_not_touched(part, turn, axis):
    geometry = Geometry(np.arange(160) * turn / 160, 200, 0.1, axis_column=axis)
    rays = rays_of(PARTS[part], geometry, 0)
    np.testing.assert_array_equal(cleaned(rays, geometry).sinogram, rays)


@pytest.mark.parametrize("ring_size", [0, 0.02])
def test_a_wall_just_off_the_axis_is_no_ring_in_half_a_turn(ring_size):
    geometry = Geometry(np.arange(80) * 2.25, 192, 1.0)
    rng = np.random.default_rng(0)
    for x, y, radius, wall in rng.uniform([-4, -4, 50, 1], [4, 4, 85, 4], (30, 4)):
        outer, inner = (Ellipsoid(x, y, size).chords(geometry)[:, 0] for size in (radius, radius - wall))
        rays = 2 * np.log1p(0.12 * outer - 0.1 * inner) + rng.normal(0, 0.004, outer.shape)
        offsets = found_offsets(Scan(rays + rng.normal(0, ring_size, 192), geometry))
        assert offsets is None or np.abs(offsets).max() < 0.03 + 5 * ring_size  # the wall's own reach 1


@pytest.mark.parametrize("share", [1.0, 0.2, 0.02])
@pytest.mark.parametrize("rows", [1, 12])
def test_rings_are_removed(share, rows):
    geometry = Geometry(np.arange(160) * 2.25, 200, 0.1, rows=rows)
    rng = np.random.default_rng(1)
    offsets = np.float32(rng.normal(0, 0.01, geometry.shape[1:]) * (rng.random(geometry.shape[1:]) < share))
    rays = rays_of(BODY, geometry, 0)
    scan = cleaned(rays + offsets, geometry)
    left = (scan.sinogram - rays).mean(0)  # a few stay, where two by chance mirror each other as a wall does
    assert np.median(np.abs(left[offsets != 0])) < 0.5 * np.median(np.abs(offsets[offsets != 0]))
    assert "ring_offsets" in scan.steps
    np.testing.assert_array_equal(cleaned(rays + offsets, geometry, find_rings=False).sinogram, rays + offsets)


def test_a_centred_wall_is_kept_while_rings_are_removed():
    geometry = Geometry(np.arange(160) * 2.25, 200, 0.1)
    rays = rays_of(walls(6), geometry, 0)
    offsets = np.float32(np.random.default_rng(1).normal(0, 0.005, 200))
    found, forced = (cleaned(rays + offsets, geometry, rings=rings).sinogram - rays for rings in (False, True))
    assert np.abs(found).max() < 0.02 < 0.1 < np.abs(forced).max()
    assert np.median(np.abs(np.diff(found.mean(0)))) < 0.5 * np.median(np.abs(np.diff(offsets)))
