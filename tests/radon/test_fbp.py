import jax
import numpy as np
import pytest
from scipy import ndimage

from jbhc import Geometry, Grid, InputError, fbp
from jbhc._radon.coverage import missing_wedge, ray_weights
from jbhc._radon.fbp.filtering import WINDOWS, ViewFilter
from jbhc._radon.fbp.points import PointInverse
from jbhc.physics import Ellipsoid

DISC, GRID = Ellipsoid(3, -2, 8), Grid(64, 0.5)
CORE = np.hypot(GRID.x() - 3, GRID.y() + 2) < 5  # six pixels in, where the notch against aliasing has stopped ringing
FAN = {"source_to_axis": 50, "source_to_detector": 125}


def disc_image(geometry, **options):
    return np.asarray(fbp(0.05 * DISC.chords(geometry)[:, 0], geometry, GRID, **options))


@pytest.mark.parametrize(
    "geometry",
    [
        Geometry(np.arange(45) * 4, 96, 0.3),
        Geometry(np.arange(121) * 3, 97, 0.4, axis_column=53.5),
        Geometry(np.arange(150) * 137.508, 96, 0.3),
        Geometry(np.arange(121) * 3, 96, 0.8, **FAN),
        Geometry(-np.arange(120) * 3, 96, 0.9, axis_column=42, **FAN),
        Geometry(300 + np.arange(145) * 1.5, 96, 0.8, **FAN),
        Geometry(np.random.default_rng(0).uniform(0, 360, 400), 96, 0.8, **FAN),
    ],
    ids=["half turn", "closing view", "golden angle", "fan", "fan off centre", "short fan", "random fan"],
)
def test_a_disc_has_its_attenuation(geometry):
    np.testing.assert_allclose(disc_image(geometry)[CORE], 0.05, rtol=0.01)


def test_windows_keep_the_level_and_lower_the_noise_in_order():
    geometry = Geometry(np.arange(90) * 2, 64, 0.5)
    noise = np.random.default_rng(0).normal(size=geometry.shape)
    spread = {window: float(fbp(noise, geometry, GRID, window=window).std()) for window in WINDOWS}
    assert list(spread) == sorted(spread, key=spread.get, reverse=True)
    for window in WINDOWS:
        assert disc_image(geometry, window=window)[CORE].mean() == pytest.approx(0.05, rel=0.005)
    with pytest.raises(InputError, match="hann"):
        fbp(noise, geometry, window="han")


def test_order_and_repeats_of_views_do_not_matter():
    angles = np.arange(120) * 3.0
    shuffled = np.random.default_rng(0).permutation(np.r_[angles, 360, 363, 3])
    plain, other = (disc_image(Geometry(views, 96, 0.8, **FAN)) for views in (angles, shuffled))
    np.testing.assert_allclose(other, plain, atol=1e-5)


def test_a_missing_wedge_gives_the_end_views_no_extra_weight():
    geometry = Geometry(np.arange(135), 8, 1.0)
    np.testing.assert_allclose(ray_weights(geometry), np.radians(1))
    assert missing_wedge(geometry) == pytest.approx(45)


def test_fine_noise_does_not_alias_into_blotches_on_coarse_pixels():
    geometry = Geometry(np.arange(180), 256, 0.125)
    noise = np.random.default_rng(0).normal(size=geometry.shape)
    fine, coarse = (np.asarray(fbp(noise, geometry, size, 20 / size)) for size in (160, 88))
    blotches = [ndimage.gaussian_filter(image, len(image) / 30).std() for image in (fine, coarse)]
    assert blotches[1] < 1.5 * blotches[0]


@pytest.mark.parametrize("beam", [{}, FAN, FAN | {"rows": 30}], ids=["parallel", "fan", "cone"])
def test_fbp_at_scattered_points_finds_a_ball(beam):
    geometry = Geometry(np.arange(90) * 4, 80, 1.0 if beam else 0.4, **beam)
    ball = Ellipsoid(3, -2, 8, z=1, c=4) if "rows" in beam else DISC
    inverse = PointInverse.at(ViewFilter(geometry, "ramp"), *np.array([[3, -2, 1], [5, 0, 3], [-8, 4, 0.0]]).T)
    np.testing.assert_allclose(inverse(ball.chords(geometry).reshape(geometry.shape)), [1, 1, 0], atol=0.05)


def test_a_shadow_that_falls_on_a_column_takes_its_index_and_weights_from_one_rounding(quick_compile):
    """Unoptimised, JAX 0.12 rounded them apart, and four pixels of this image were 1% off."""
    geometry = Geometry(np.arange(180) * 2.0, 128, 0.17, 40, 80)
    sinogram = (Ellipsoid(0.3, 0, 4, 3.2, 20).chords(geometry) + Ellipsoid(1.5, 0.8, 0.9).chords(geometry))[:, 0]
    jax.clear_caches()
    image = fbp(sinogram.astype(np.float32), geometry)
    with jax.enable_x64(True):
        np.testing.assert_allclose(image, fbp(sinogram, geometry), atol=1e-4)
