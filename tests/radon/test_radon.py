import jax
import jax.numpy as jnp
import numpy as np
import pytest
from skimage.transform import radon as skimage_radon

import jbhc
from jbhc import DirectRadon, Geometry, Grid, InputError, Radon
from jbhc.physics import Ellipsoid, Phantom

OPERATORS = [Radon, DirectRadon]
BEAMS = {"parallel": {}, "fan": {"source_to_axis": 60, "source_to_detector": 60}}


def relative(a, b):
    return np.linalg.norm(np.asarray(a) - b) / np.linalg.norm(b)


def random_setup(seed):
    """Any angles, odd and even sizes, an axis off centre, and detectors both narrow and wide."""
    rng = np.random.default_rng(seed)
    size, columns = int(rng.integers(9, 30)), int(rng.integers(6, 50))
    beam = list(BEAMS.values())[seed % 2]
    axis = rng.uniform(0.3, 0.7) * (columns - 1)
    geometry = Geometry(rng.uniform(-400, 400, 7), columns, rng.uniform(0.4, 1.5), axis_column=axis, **beam)
    return rng, geometry, Grid(size, 1.0)


@pytest.mark.parametrize("beam", BEAMS)
def test_error_against_exact_chords_at_full_size(beam):
    geometry = Geometry(np.arange(24) * 15.3, 512, 0.11, **BEAMS[beam])
    phantom = Phantom().add(Ellipsoid(1, -2, 22, 17, 30), "Al").add(Ellipsoid(8, 3, 4, 2, 70), "Al", -1)
    grid = Grid(512, 0.1)
    assert relative(Radon(geometry, grid)(phantom.fractions(grid)[0]), phantom.lengths(geometry)[0]) < 2e-3


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize(("size", "pitch"), [(64, 0.6), (65, 1.3)])
def test_gaussian_in_a_corner_has_its_closed_form(operator, beam, size, pitch):
    """The rays are built here from the documented coordinates, not by Geometry."""
    angles = np.random.default_rng(0).uniform(0, 360, 12)
    geometry = Geometry(angles, 70, pitch, axis_column=31.25, **BEAMS[beam])
    grid, centre, width = Grid(size, 1.0), 20 - 19j, 3.0
    image = np.exp(-(np.abs(grid.x() + 1j * grid.y() - centre) ** 2) / (2 * width**2))
    turn = np.exp(1j * np.radians(angles))[:, None]
    cell = (np.arange(70) - 31.25) * pitch * turn
    heading = 1j * turn if beam == "parallel" else cell + 60j * turn
    distance = ((centre - cell) / heading).imag * np.abs(heading)
    exact = width * np.sqrt(2 * np.pi) * np.exp(-(distance**2) / (2 * width**2))
    assert relative(operator(geometry, grid)(image), exact) < (4e-3 if operator is Radon else 1.5e-2)


def test_orientation_is_that_of_scikit_image():
    grid, angles = Grid(65, 1.0), np.arange(0, 180, 20.0)
    image = np.exp(-((grid.x() - 12) ** 2 / 30 + (grid.y() - 7) ** 2 / 12)) * grid.disc(31)
    assert relative(Radon(Geometry(angles, 65, 1.0))(image), skimage_radon(image, angles).T) < 0.02


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("seed", range(4))
def test_adjoint_is_exact(operator, seed, x64):
    rng, geometry, grid = random_setup(seed)
    radon = operator(geometry, grid, mask=seed > 1)
    image, sinogram = rng.normal(size=grid.shape), rng.normal(size=geometry.shape)
    assert radon(image).dtype == radon.T(sinogram).dtype == np.float64
    assert np.vdot(radon(image), sinogram) == pytest.approx(np.vdot(image, radon.T(sinogram)), rel=1e-11)


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("seed", range(2))
def test_transformations_compose(operator, seed):
    rng, geometry, grid = random_setup(seed)
    radon = operator(geometry, grid)
    images = jnp.asarray(rng.normal(size=(2, *grid.shape)), jnp.float32)

    @jax.jit
    def transformed(radon, images):
        def normal_product(vector):
            return jax.jvp(jax.grad(lambda x: jnp.sum(radon(x) ** 2) / 2), (vector,), (vector,))[1]

        twice_transposed = jax.vjp(radon.T, jnp.zeros(geometry.shape))[1](images[0])[0]
        return jax.vmap(normal_product)(images), twice_transposed

    products, forward = transformed(radon, images)
    assert products.dtype == np.float32
    assert relative(products, radon.T(radon(images))) < 1e-5
    assert relative(forward, radon(images[0])) < 1e-5


@pytest.mark.parametrize("operator", OPERATORS)
def test_float32_stays_float32_with_x64_on(operator, x64):
    _, geometry, grid = random_setup(1)
    radon = operator(geometry, grid)
    sinogram = radon(np.ones(grid.shape, np.float32))
    assert sinogram.dtype == radon.T(sinogram).dtype == jbhc.fbp(sinogram, geometry).dtype == np.float32


def test_mask_ignores_the_corners():
    geometry, grid = Geometry(np.arange(0, 180, 30), 48, 1.0), Grid(32, 1.0)
    radon = Radon(geometry, grid, mask=True)
    assert not np.any(radon(1.0 * ~grid.disc()))
    assert not np.any(np.asarray(radon.T(np.ones(geometry.shape)))[~grid.disc()])
    assert np.sum(radon(np.ones(grid.shape)), axis=1) == pytest.approx(grid.disc().sum(), rel=5e-3)


def test_wrong_shape_is_refused():
    with pytest.raises(InputError, match=r"shape \(8, 9\).*\(8, 8\)"):
        Radon(Geometry([0, 90], 8, 1.0))(np.ones((8, 9)))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"detector_pitch": 0}, "detector_pitch"),
        ({"detector_pitch": np.nan}, "detector_pitch"),
        ({"source_to_axis": 10}, "both"),
        ({"source_to_axis": 20, "source_to_detector": 10}, "swapped"),
        ({"axis_column": 99}, "off the detector"),
        ({"angles_deg": [0, np.nan]}, "NaN"),
        ({"angles_deg": []}, "one angle a view"),
    ],
)
def test_impossible_geometry_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Geometry(**{"angles_deg": [0, 1], "columns": 8, "detector_pitch": 1, **arguments})


@pytest.mark.parametrize("kind", ["fast", "direct", "sharded"])
def test_subsets_add_up_to_the_operator(kind, quick_compile):
    geometry = jbhc.Geometry(np.arange(7) * 50.0, 16, 1.0, 40, 60)
    radon = jbhc.Radon(geometry) if kind == "fast" else jbhc.DirectRadon(geometry)
    subsets = (jbhc.ShardedRadon(radon) if kind == "sharded" else radon).subsets(2)
    image = np.random.default_rng(0).random(radon.grid.shape, np.float32)
    sinogram = radon(image)
    pieces = subsets.split(sinogram)
    np.testing.assert_allclose(jax.lax.map(lambda index: subsets(image, index), np.arange(2)), pieces, atol=1e-2)
    np.testing.assert_allclose(subsets.T(pieces[0], 0) + subsets.T(pieces[1], 1), radon.T(sinogram), atol=5e-2)
    with pytest.raises(jbhc.InputError, match="no subset 2"):
        subsets(image, 2)
