"""The fast forms of FBP against direct back-projection, at sizes where `fbp` would not choose them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import jbhc
from jbhc import Geometry, Grid
from jbhc._radon.fbp import fourier, sectors
from jbhc._radon.fbp.feldkamp import VolumeInverse, VolumePlan
from jbhc._radon.fbp.filtering import ViewFilter
from jbhc._radon.fbp.points import PointInverse
from jbhc._radon.fbp.reconstruction import reconstruct
from jbhc.physics import Ellipsoid

SIZE = 128
GRID = Grid(SIZE, 50 / SIZE)
FAN = {"detector_pitch": 100 / SIZE, "source_to_axis": 100, "source_to_detector": 200}
WIRE = (50, 112)  # row and column, near the rim
applied = eqx.filter_jit(lambda inverse, sinogram: inverse(sinogram))


def chords(shape, geometry):
    """Averaged over each cell's width."""
    shifted = (geometry.replace(axis_column=geometry.axis_column + shift) for shift in (-1 / 3, 0, 1 / 3))
    return np.mean([shape.chords(one) for one in shifted], 0, dtype=np.float32).reshape(geometry.shape)


def assert_alike(fast, direct, geometry):
    """In the part's level, the steepness of its edge, and the peak of a wire half a pixel thick."""
    body = chords(Ellipsoid(1, -1, 21, 19, 20), geometry) - chords(Ellipsoid(-12, 7, 3), geometry)
    wire = chords(Ellipsoid(GRID.x()[0, WIRE[1]], GRID.y()[WIRE[0], 0], GRID.pixel_size / 4), geometry)
    ours, theirs = fast(body), direct(body)
    inside = ndimage.binary_erosion(theirs > 0.5, iterations=3)
    assert np.sqrt(np.mean((ours - theirs)[inside] ** 2)) < 0.004
    steepness = [np.sort(np.hypot(*np.gradient(image)).ravel())[-2 * SIZE :].mean() for image in (ours, theirs)]
    assert steepness[0] == pytest.approx(steepness[1], rel=0.02)
    assert fast(wire)[WIRE] == pytest.approx(direct(wire)[WIRE], rel=0.05)


@pytest.mark.parametrize(
    "geometry",
    [
        Geometry(np.arange(180), SIZE, 50 / SIZE, axis_column=65.2),
        Geometry(np.arange(200) * 137.508, SIZE, 50 / SIZE),
        Geometry(np.arange(200) * -1.8, SIZE, **FAN),
        Geometry(np.random.default_rng(0).permutation(200) * 1.1 + 7, SIZE, **FAN),
        pytest.param(Geometry(np.arange(200) * 1.8, 80, axis_column=15.3, **FAN), marks=pytest.mark.slow),
    ],
    ids=["parallel", "golden angle", "fan", "short and shuffled", "offset"],
)
def test_a_plane_by_the_fourier_slice_theorem(geometry):
    inverse = fourier.FourierInverse(ViewFilter(geometry, "ramp"), GRID)
    assert_alike(
        lambda views: np.asarray(applied(inverse, views)),
        lambda views: np.asarray(jbhc.fbp(views, geometry, GRID)),
        geometry,
    )


@pytest.mark.slow
@pytest.mark.parametrize("beam", [{"detector_pitch": 50 / SIZE}, FAN], ids=["parallel", "fan"])
def test_fbp_by_that_theorem_keeps_its_window_coarse_pixels_and_derivatives(beam, monkeypatch):
    geometry = Geometry(np.arange(240) * 1.5, SIZE, **beam)
    noise = np.random.default_rng(0).normal(size=geometry.shape).astype(np.float32)
    direct = jbhc.fbp(noise, geometry, 64, window="hann")
    monkeypatch.setattr("jbhc._radon.fbp.inverse.is_faster", lambda *_: True)
    fast = jax.jit(lambda views: jbhc.fbp(views, geometry, 64, window="hann"))
    assert 0 < np.std(fast(noise) - direct) < 0.1 * np.std(direct)
    np.testing.assert_allclose(jbhc.fbp(noise, geometry, 64, window="hann"), fast(noise), atol=1e-5)  # the kept plan
    gradient = jax.grad(lambda views: jnp.sum(fast(views) * direct))(noise)
    assert float(np.sum(gradient * noise)) == pytest.approx(float(np.sum(fast(noise) * direct)), rel=1e-3)


def test_the_fast_forms_are_chosen_only_for_large_scans():
    def fan(size, views, rows=1):
        return Geometry(np.arange(views) * 360 / views, size, 100 / size, 100, 200, rows=rows)

    assert fourier.is_faster(fan(2048, 2880), Grid(2048, 50 / 2048))
    assert not fourier.is_faster(fan(2048, 180), Grid(2048, 50 / 2048))
    assert not fourier.is_faster(fan(256, 360), Grid(256, 50 / 256))
    for size, has_lattice in ((128, False), (1024, True)):
        geometry = fan(size, size * 45 // 32, rows=32)
        plan = VolumePlan.of(ViewFilter(geometry, "ramp"), Grid(size, 50 / size, 32), geometry.field_radius)
        assert (plan.stages[0].lattice is not None) == has_lattice


@pytest.fixture
def two_stages(monkeypatch):
    monkeypatch.setattr(sectors, "_WINNING_SHARE", np.inf)
    monkeypatch.setattr(sectors, "_VOXEL_LOOK_UPS", 1)


def test_a_volume_in_two_stages(two_stages):
    geometry = Geometry(np.arange(190) * -360 / 190, SIZE, rows=8, **FAN)
    grid = Grid(SIZE, GRID.pixel_size, 2)
    plans = [VolumePlan.of(ViewFilter(geometry, "ramp"), grid, geometry.field_radius, one) for one in (False, True)]
    assert plans[0].stages[0].lattice is not None and plans[1].stages[0].lattice is None
    assert_alike(
        *(lambda views, plan=plan: np.asarray(applied(VolumeInverse(plan), views))[0] for plan in plans), geometry
    )


@pytest.mark.parametrize("stages", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_every_slice_of_a_tall_cone_is_in_its_place_and_is_the_same_in_any_slab(stages, request):
    """Against interpolation at each voxel's own row, for thin plates that a misplaced row would blur."""
    if stages == 2:
        request.getfixturevalue("two_stages")
    geometry = Geometry(np.arange(90) * 4.0, 48, 1.0, 60, 120, rows=150, mid_row=140)
    grid = Grid(48, 0.5, 130, 29.0)
    plates = sum(Ellipsoid(3, -4, 5, z=z, c=0.8).chords(geometry) for z in range(0, 56, 6)).astype(np.float32)
    volume = np.asarray(jbhc.fbp(plates, geometry, grid))
    line = PointInverse.at(ViewFilter(geometry, "ramp"), np.full(130, 5.25), np.full(130, -6.25), grid.z())
    exact = np.asarray(line(jnp.asarray(plates)))
    assert np.abs(volume[:, 36, 34] - exact).max() < 0.04 * exact.max()
    slab = reconstruct(jbhc.Scan(plates, geometry), grid.cut(slice(13, 25)))
    np.testing.assert_allclose(slab, volume[13:25], atol=2e-5)
