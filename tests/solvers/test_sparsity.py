import jax.numpy as jnp
import numpy as np
import pytest
from skimage.restoration import denoise_tv_chambolle

import jbhc
from jbhc import Geometry, Grid, InputError, Objective, Unknowns, metrics, models, objective, physics, solve, solvers
from jbhc.objective import LeastSquares, NonNegative, Wavelet

RNG = np.random.default_rng(0)
NOISY = np.kron(RNG.random((3, 3)), np.ones((8, 8))) + RNG.normal(0, 0.1, (24, 24))


@pytest.mark.parametrize("name", ["haar", "db2"])
@pytest.mark.parametrize("shape", [(32, 32), (13, 22), (2, 3, 5)])
def test_wavelets_are_orthonormal_at_any_size(name, shape):
    wavelet, image = Wavelet(name), RNG.normal(size=shape)
    assert np.linalg.norm(wavelet(image)) == pytest.approx(np.linalg.norm(image), rel=1e-5)
    np.testing.assert_allclose(wavelet.T(wavelet(image)), image, atol=1e-5)


def test_wavelets_have_their_vanishing_moments():
    np.testing.assert_allclose(Wavelet("haar", 1)(np.array([[1.0, 2], [3, 4]])), [[5, -1], [-2, 0]], atol=1e-6)
    ramp = np.arange(16.0) + np.zeros((16, 1))
    np.testing.assert_allclose(Wavelet("db2", 1)(ramp)[:, 8:15], 0, atol=1e-5)


@pytest.mark.slow
def test_three_routes_to_total_variation_agree_with_scikit_image():
    expected = denoise_tv_chambolle(NOISY, 0.1, eps=1e-9, max_num_iter=5000)
    np.testing.assert_allclose(objective.TotalVariation(0.2, 500).prox(Unknowns(NOISY), 0.5), expected, atol=2e-3)
    for prior in objective.SmoothTotalVariation(0.1, 5e-4), objective.Huber(0.1, 1e-3):
        solution = solve(Objective(models.Linear(), [LeastSquares(NOISY), prior]), Unknowns(NOISY), tolerance=1e-7)
        np.testing.assert_allclose(solution.unknowns.image, expected, atol=6e-3)


@pytest.fixture(scope="module")
def few_views():
    geometry, grid = Geometry(np.arange(14) * 180 / 14, 48, 0.22), Grid(48, 0.22)
    phantom = physics.casting()
    return jbhc.Radon(geometry, grid), phantom.lengths(geometry)[0], phantom.fractions(grid)[0]


@pytest.mark.slow
def test_acceleration_reaches_a_lower_value_and_never_rises(few_views):
    radon, sinogram, truth = few_views
    outline = objective.KnownOutline(radon.grid.disc(5.1))
    total = Objective(radon, [LeastSquares(sinogram), outline, NonNegative(), objective.TotalVariation(0.03)])
    fast, plain = (
        solve(total, Unknowns(-np.ones((48, 48))), solvers.ProximalGradient(accelerate=flag), max_iterations=150)
        for flag in (True, False)
    )
    image = np.asarray(fast.unknowns.image)
    assert fast.history["total"][30] < 0.8 * plain.history["total"][30] and np.all(np.diff(fast.history["total"]) <= 0)
    assert image.min() == 0 and not image[~radon.grid.disc(5.1)].any()
    assert metrics.relative_square_error(image, truth) < 0.2 * metrics.relative_square_error(
        jbhc.fbp(sinogram, radon.geometry), truth
    )


def test_hard_thresholding_recovers_a_sparse_image():
    wavelet, coefficients = Wavelet("haar", 3), np.zeros((16, 16), np.float32)
    coefficients.flat[np.random.default_rng(1).choice(256, 8, replace=False)] = 3
    truth, matrix = wavelet.T(coefficients), jnp.asarray(RNG.normal(size=(110, 16, 16)), jnp.float32)
    total = Objective(lambda image: jnp.tensordot(matrix, image, 2), [LeastSquares(jnp.tensordot(matrix, truth, 2))])
    solution = solve(total, Unknowns(np.zeros((16, 16))), solvers.HardThresholding(10, wavelet))
    np.testing.assert_allclose(solution.unknowns.image, truth, atol=1e-3)


@pytest.mark.parametrize("gauss_newton", [False, True])
@pytest.mark.slow
def test_the_ramp_speeds_up_newton_cg(gauss_newton):
    geometry, grid = Geometry(np.arange(72) * 2.5, 48, 0.22), Grid(48, 0.22)
    model = models.MassAttenuation([0.5, 0.5], [0.2, 0.6])
    total = Objective(
        jbhc.Radon(geometry, grid, mask=True), [LeastSquares(model(physics.casting().lengths(geometry)[0]))]
    )
    steps = (solvers.NewtonCG("image", ramp, gauss_newton, 3) for ramp in (solvers.RampPreconditioner(), None))
    quick, slow = (
        solve(total, Unknowns(np.zeros((48, 48)), model), step, max_iterations=4).history["total"] for step in steps
    )
    assert quick[-1] < 0.7 * slow[-1] < 1e-3 * slow[0]


def test_a_mismatch_of_term_and_solver_is_refused_by_name():
    total = Objective(models.Linear(), [LeastSquares(NOISY), objective.WaveletL1(0.1)])
    with pytest.raises(InputError, match=r"wavelet_l1.*ProximalGradient"):
        solve(total, Unknowns(NOISY))


def test_hats_are_the_integral_of_a_triangle_and_refining_keeps_the_curve():
    grid, paths = models.geometric_grid(), np.array([0, 0.3, 2, 6])
    spectrum = np.where((grid > 0.5) & (grid < 2), 1 / 3, 1e-9)
    mu = np.linspace(0.01, 5, 200_001)
    density = np.interp(mu, grid[1:-1], 2 * spectrum[1:-1] / (grid[2:] - grid[:-2]))
    hats = models.HatSpectrum(spectrum, grid)
    np.testing.assert_allclose(
        hats(paths), -np.log(np.trapezoid(density * np.exp(-np.outer(paths, mu)), mu)), atol=2e-5
    )
    lines = models.MassAttenuation(spectrum, grid)
    finer = models.refine(lines, 6.0)
    assert finer.grid[-1] / finer.grid[0] < 10
    np.testing.assert_allclose(finer(paths), lines(paths), rtol=3e-3, atol=1e-5)


@pytest.mark.parametrize(
    ("method", "options", "bound"),
    [
        ("mac-tv", {}, 1.0),
        ("mac-tv", {"data": "poisson", "basis": "hats", "refinements": 1}, 1.5),
        ("mac-wavelet", {}, 1.9),
        ("mac-iht", {}, 1.9),
    ],
)
@pytest.mark.slow
def test_sparse_methods_on_few_noisy_views(method, options, bound):
    geometry, phantom = Geometry(np.arange(25) * 14.4, 80, 0.28, 40, 80), physics.casting()
    scan = physics.simulate(phantom, geometry, physics.gamma_spectrum(), open_beam_counts=1e5)
    result = jbhc.correct(scan, method, **options)
    truth = phantom.fractions(result.grid)[0]
    assert result.status == "converged"
    assert (
        metrics.relative_square_error(result.image, truth)
        < bound
        < metrics.relative_square_error(result.uncorrected, truth) / 4
    )
    # The penalty was not dodged by shrinking the image: the curve still passes through the anchor.
    assert result.history["scale_anchor"][-1] < 0.01 * result.history["total"][-1]
