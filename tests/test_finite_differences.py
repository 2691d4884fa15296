"""Differentiable entry points against central differences, at seeded random points.

`objective/test_every_derivative.py` calls each model and operator at ordinary values. Here are the other entry points,
and the spectral models at extreme paths.

One program gives the value, gradient and Hessian product. It is compiled once and then tried at several points.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jbhc
from jbhc import DirectRadon, Geometry, Grid, VectorGeometry, models

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compile", "x64")]

POINTS = 4
STEP = 1e-7  # so short that a kink of the interpolation seldom lies within it

ANGLES = [3.0, 100.0, 230.0]
FAN = Geometry(ANGLES, 6, 1.5, 20, 30, axis_column=2.7)
STACK = Geometry(ANGLES, 6, 1.0, axis_column=2.7, rows=3, mid_row=1.2)
CONE = FAN.replace(rows=3, mid_row=1.2)
PLANE = Grid(4, 1.1)
VOLUME = Grid(4, 1.1, 3)
IMAGE = np.linspace(0.1, 1, 16).reshape(PLANE.shape) ** 2
VOXELS = np.stack([IMAGE, IMAGE.T, 1 - IMAGE])
VIEWS = np.linspace(-0.05, 3, 18).reshape(FAN.shape)
FRAMES = np.stack([VIEWS, VIEWS / 2, VIEWS[::-1]], axis=1)

# From far below where Beer's law ends to far beyond any measurement.
PATHS = np.array([-9, -0.7, -0.02, 0.01, 1, 60])
PATH_PAIRS = np.stack([PATHS, PATHS[[4, 0, 5, 1, 2, 3]]])
SPECTRUM = np.array([0.1, 0.4, 0.3, 0.15, 0.05])
GRID = np.array([0.2, 0.5, 1, 3, 20])
MASS = models.MassAttenuation(SPECTRUM, GRID)
PHOTO_COMPTON = models.PhotoCompton([0.4, 0.6], [1.1, 0.9], [2.0, 0.4], [0.5, 1.2], [0.2, 0.7])


def call(model, values):
    return model(values)


def direct(geometry, image):
    operator = DirectRadon(geometry, PLANE)
    return operator.T(jnp.sin(operator(image)))


def of_volume(geometry, image):
    return DirectRadon(geometry, VOLUME)(image)


def through_vectors(geometry, image):
    return of_volume(VectorGeometry.from_geometry(geometry), image)


# Each gives a function and its arguments, all of which vary.
CASES = {
    "vectors, fan": lambda: (direct, VectorGeometry.from_geometry(FAN), IMAGE),
    "vectors, stack": lambda: (of_volume, VectorGeometry.from_geometry(STACK), VOXELS),
    "from_geometry, cone": lambda: (through_vectors, CONE, VOXELS),
    "fbp": lambda: (lambda views: jbhc.fbp(views, FAN, PLANE), VIEWS),
    "fbp, cone": lambda: (lambda frames: jbhc.fbp(frames, CONE, VOLUME), FRAMES),
    "MassAttenuation": lambda: (call, MASS, PATHS),
    "HatSpectrum": lambda: (call, models.HatSpectrum(SPECTRUM, GRID), PATHS),
    "PhotonEnergy": lambda: (call, models.PhotonEnergy(SPECTRUM, [GRID, GRID**0.5]), PATH_PAIRS),
    "SharedSpectrum": lambda: (call, models.SharedSpectrum([0.4, 0.6], [0.5, 9], [1.0, 2], [0.3, 0.8]), PATH_PAIRS),
    "PhotoCompton": lambda: (call, PHOTO_COMPTON, PATH_PAIRS),
    "invert": lambda: (models.invert, MASS, PATHS),
    "Glare.remove": lambda: (models.Glare.remove, models.Glare([0.1], [2.0]), VIEWS),
    "Scatter.remove": lambda: (models.Scatter.remove, models.Scatter([0.03], [2.0]), VIEWS),
}


@pytest.mark.parametrize("name", CASES)
def test_the_gradient_and_the_hessian_product_are_the_finite_differences(name):
    function, *arguments = CASES[name]()
    centre, unravel = ravel_pytree(jax.tree.map(lambda leaf: np.asarray(leaf, float), arguments))

    def f(x):
        return jnp.sum(jnp.sin(function(*unravel(x))))

    @jax.jit
    def derivatives(x, direction):
        return jax.jvp(jax.value_and_grad(f), (x,), (direction,))

    rng = np.random.default_rng(0)
    sizes = np.where(centre == 0, 0.1, np.abs(centre))
    for _ in range(POINTS):
        x = np.asarray(centre) + 0.03 * sizes * rng.normal(size=len(sizes))
        direction = sizes * rng.normal(size=len(sizes))
        (_, gradient), (slope, product) = jax.device_get(derivatives(x, direction))
        ahead, behind = (jax.device_get(derivatives(x + step * direction, direction)[0]) for step in (STEP, -STEP))
        by_value, by_gradient = ((one - other) / (2 * STEP) for one, other in zip(ahead, behind, strict=True))

        assert by_value != 0
        np.testing.assert_allclose([slope, gradient @ direction], by_value, rtol=1e-5, atol=1e-6)
        np.testing.assert_allclose(product, by_gradient, rtol=1e-4, atol=1e-6 * np.abs(product).max())
