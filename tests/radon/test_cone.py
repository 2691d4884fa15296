import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jbhc
from jbhc import DirectRadon, Geometry, Grid, InputError, Radon, fbp, metrics, physics
from jbhc.physics import Ellipsoid, Phantom

BEAMS = {"cone": {"source_to_axis": 70, "source_to_detector": 70}, "stack": {}}


def relative(a, b):
    return np.linalg.norm(np.asarray(a) - b) / np.linalg.norm(b)


@pytest.mark.parametrize("operator", [Radon, DirectRadon])
@pytest.mark.parametrize("beam", BEAMS)
def test_gaussian_off_the_mid_plane_has_its_closed_form(operator, beam):
    """The rays are built here from the documented coordinates, with both detector offsets."""
    angles, centre, width = np.array([10.0, 50, 130, 250, 300]), np.array([6.0, -5, 8]), 3.5
    geometry = Geometry(angles, 50, 0.9, axis_column=26.5, rows=44, mid_row=25.2, **BEAMS[beam])
    grid = Grid(41, 1.0, 40, z_centre=2.0)
    squares = (grid.x() - centre[0]) ** 2 + (grid.y() - centre[1]) ** 2 + (grid.z()[:, None, None] - centre[2]) ** 2
    cos, sin = (f(np.radians(angles))[:, None, None] for f in (np.cos, np.sin))
    u, v = (np.arange(50) - 26.5) * 0.9, (25.2 - np.arange(44))[:, None] * 0.9
    cell, ahead = np.stack(np.broadcast_arrays(u * cos, u * sin, v), -1), np.stack([-sin, cos, 0 * sin], -1)
    heading = cell + 70 * ahead if beam == "cone" else ahead
    distance = np.linalg.norm(np.cross(centre - cell, heading), axis=-1) / np.linalg.norm(heading, axis=-1)
    exact = width * np.sqrt(2 * np.pi) * np.exp(-(distance**2) / (2 * width**2))
    assert relative(operator(geometry, grid)(np.exp(-squares / (2 * width**2))), exact) < 0.015


@pytest.mark.parametrize("operator", [Radon, DirectRadon])
@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.slow
def test_adjoint_is_exact_and_transformations_compose(operator, beam, x64):
    rng = np.random.default_rng(0)
    geometry = Geometry(rng.uniform(0, 360, 5), 11, 1.3, axis_column=4.2, rows=9, mid_row=6, **BEAMS[beam])
    radon = operator(geometry, Grid(13, 1.0, 6), mask=True)
    volumes, sinogram = jnp.asarray(rng.normal(size=(2, 6, 13, 13))), rng.normal(size=geometry.shape)
    assert np.vdot(radon(volumes[0]), sinogram) == pytest.approx(np.vdot(volumes[0], radon.T(sinogram)), rel=1e-11)
    product = jax.jit(jax.vmap(lambda v: jax.jvp(jax.grad(lambda x: jnp.sum(radon(x) ** 2) / 2), (v,), (v,))[1]))
    assert relative(product(volumes), radon.T(radon(volumes))) < 1e-11
    assert radon(volumes[0].astype(np.float32)).dtype == np.float32


CONES = {
    "thick slabs": (Geometry(np.arange(40) * 9.0, 40, 1.0, 90, 90, rows=36), Grid(37, 1.0, 36)),
    "fine detector": (Geometry(np.arange(9) * 23.0, 70, 0.4, 60, 60, axis_column=20, rows=30), Grid(30, 1.1, 12)),
    "far up": (Geometry(np.arange(24) * 15.0, 32, 1.0, 70, 70, rows=14, mid_row=30), Grid(30, 1.0, 20, z_centre=23)),
    "wide": (Geometry(np.arange(16) * 22.5, 60, 1.0, 45, 45, rows=40), Grid(40, 1.0, 30)),
    "around the source": (Geometry(np.arange(7) * 45.0, 24, 1.0, 20, 20, rows=20), Grid(44, 1.0, 18)),
}


@pytest.mark.parametrize("name", CONES)
def test_any_cone_has_an_exact_adjoint_and_agrees_with_the_direct_operator(name, quick_compile):
    """Without optimisation XLA rounds a position differently from loop to loop, and these angles give whole ones."""
    geometry, grid = CONES[name]
    rng = np.random.default_rng(0)
    volume, sinogram = (rng.uniform(size=shape).astype("f") for shape in (grid.shape, geometry.shape))
    radon = Radon(geometry, grid)
    ahead, back = np.vdot(np.float64(radon(volume)), sinogram), np.vdot(volume, np.float64(radon.T(sinogram)))
    assert ahead == pytest.approx(back, rel=1e-6)
    blob = np.exp(-((grid.x() - 3) ** 2 + grid.y() ** 2 + (grid.z()[:, None, None] - grid.z()[5]) ** 2) / 20)
    assert relative(radon(blob), DirectRadon(geometry, grid)(blob)) < 0.02


def test_thin_plates_far_up_the_cone_are_as_near_their_chords_as_by_the_direct_operator():
    geometry, grid = Geometry(np.arange(24) * 15.0 + 2, 64, 1.0, 130, 130, rows=64), Grid(64, 1.0, 64)
    plates = Phantom().add(Ellipsoid(8, 5, 14, z=20, c=2.5), "Al").add(Ellipsoid(-9, -12, 10, z=-17, c=2), "Al")
    volume, exact = plates.fractions(grid)[0], plates.lengths(geometry)[0]
    fast, direct = (relative(operator(geometry, grid)(volume), exact) for operator in (Radon, DirectRadon))
    assert fast < 1.02 * direct


@pytest.mark.slow
def test_memory_does_not_grow_with_views_times_voxels():
    def scratch(views):
        radon = Radon(Geometry(np.arange(views), 128, 1.0, 300, 300, rows=128))
        gradient = jax.jit(jax.grad(lambda volume: jnp.sum(radon(volume) ** 2)))
        return gradient.lower(jnp.zeros(radon.grid.shape)).compile().memory_analysis().temp_size_in_bytes

    assert scratch(512) - scratch(128) < 8 * (512 - 128) * 128**2 * 4  # a few sinograms, where a volume is 128


@pytest.mark.parametrize(
    ("angles", "beam"), [(np.arange(90) * 4, "cone"), (40 + np.arange(110) * 2, "cone"), (np.arange(60) * 3, "stack")]
)
def test_fdk_puts_a_ball_in_its_place_at_its_level(angles, beam):
    geometry = Geometry(angles, 64, 0.5, axis_column=29.5, rows=48, mid_row=27, **BEAMS[beam])
    grid = Grid(48, 0.55, 36)
    volume = np.asarray(fbp(0.05 * Ellipsoid(4, -3, 4, z=3, c=4).chords(geometry), geometry, grid))
    axes = np.broadcast_arrays(grid.x(), grid.y(), grid.z()[:, None, None])
    inside = sum((axis - at) ** 2 for axis, at in zip(axes, (4, -3, 3), strict=True)) < 2.5**2
    assert volume[inside].mean() == pytest.approx(0.05, rel=0.01)
    assert [axis[volume > 0.025].mean() for axis in axes] == pytest.approx([4, -3, 3], abs=0.06)


@pytest.fixture(scope="module")
def ball():
    """Wholly above the mid-plane."""
    geometry = Geometry(np.arange(120) * 3, 72, 0.2, 100, 100, rows=48, mid_row=46)
    phantom = Phantom().add(Ellipsoid(1, 0, 5, z=4.6, c=4), "Ti")
    return physics.simulate(phantom, geometry, physics.tube_spectrum(120))


@pytest.mark.parametrize(
    ("method", "options"),
    [("auto", {}), ("krumm", {}), ("known-spectrum", {"spectrum": physics.tube_spectrum(120), "material": "Ti"})],
)
@pytest.mark.slow
def test_volumes_come_out_flat(ball, method, options):
    result = jbhc.correct(ball, method, **options)
    assert result.image.shape == (93, 72, 72) and abs(result.shown_slice - 23) <= 2
    assert metrics.cupping(result.uncorrected[23]) > 10 and abs(metrics.cupping(result.image[23])) < 1.5


def test_cropped_rows_give_the_slices_that_they_see(ball):
    result = jbhc.correct(ball, "fbp", preparation=jbhc.prepare.Preparation(rows=slice(18, 28)))
    assert result.grid.z() == pytest.approx(0.2 * (46 - np.arange(18, 28)))


def test_slices_are_those_of_the_whole_volume(ball, tmp_path):
    import tifffile

    whole, some = (jbhc.correct(ball, "fbp", slices=slices) for slices in (None, slice(20, 25)))
    np.testing.assert_allclose(some.image, whole.image[20:25], atol=1e-5)
    jbhc.save(some, tmp_path / "out")
    with tifffile.TiffFile(tmp_path / "out/image.tif") as tiff:
        assert (tiff.imagej_metadata["slices"], tiff.imagej_metadata["spacing"]) == (5, 0.2)
    rows = jbhc.load(tmp_path / "out/corrected.npz")  # only those that the slices need
    np.testing.assert_allclose(fbp(rows.sinogram, rows.geometry, some.grid), some.image, atol=0.05 * some.image.max())
    for slices in (slice(5, 5), slice(0, 500), slice(0, 9, 2)):
        with pytest.raises(InputError, match="0:93"):
            jbhc.correct(ball, "fbp", slices=slices)
