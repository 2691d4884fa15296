"""Proxes and bounds on any unknown, against CVXPY; and the derivative of a minimum, against finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import jbhc
from jbhc import InputError, Objective, Unknowns, models, objective, solve, solvers
from jbhc.objective import L0, L1, Ball, Box, LeastSquares, On

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.filterwarnings("error::RuntimeWarning")]

RANDOM = np.random.default_rng(0)
MATRIX = RANDOM.normal(size=(30, 18)) / 4
MEASURED = MATRIX @ (RANDOM.normal(size=18) * (RANDOM.random(18) < 0.5)) + 0.1 * RANDOM.normal(size=30)
NEXT = np.vstack([np.diff(np.eye(3), axis=0), np.zeros(3)])  # differences to the next pixel


def project(image):
    return jnp.asarray(MATRIX, image.dtype) @ image.ravel()


def of_codes(unknowns):
    return unknowns.extra["codes"]


def on_codes(*terms, measured=MEASURED):
    return Objective(project, [LeastSquares(measured), *terms], make_image=of_codes)


def zero_codes(shape=(6, 3)):
    return Unknowns(None, extra={"codes": jnp.zeros(shape)})


def cvxpys(cost, constraints=lambda x: []):
    x = cp.Variable((6, 3))
    cp.Problem(
        cp.Minimize(cp.sum_squares(MATRIX @ cp.vec(x, order="C") - MEASURED) / 2 + cost(x)), constraints(x)
    ).solve(cp.CLARABEL)
    return x.value


PROXIMAL, BOUNDED = solvers.ProximalGradient(part="extra.codes"), solvers.BoundedQuasiNewton("extra")
CASES = {
    "l1": (L1(0.2), PROXIMAL, lambda: cvxpys(lambda x: 0.2 * cp.sum(cp.abs(x)))),
    "nuclear": (objective.Nuclear(1.5), PROXIMAL, lambda: cvxpys(lambda x: 1.5 * cp.normNuc(x))),
    "ball": (Ball(1.0, (1,)), PROXIMAL, lambda: cvxpys(lambda x: 0, lambda x: [cp.norm(x, axis=1) <= 1])),
    "box": (Box(0.0, 0.5), BOUNDED, lambda: cvxpys(lambda x: 0, lambda x: [x >= 0, x <= 0.5])),
    "start outside": (objective.Bounds(0.1, 2.0), BOUNDED, lambda: cvxpys(lambda x: 0, lambda x: [x >= 0.1, x <= 2])),
}


@pytest.mark.parametrize(("penalty", "step", "reference"), CASES.values(), ids=CASES)
def test_the_minimum_is_cvxpys_with_exact_zeros(penalty, step, reference):
    solution = solve(on_codes(On("extra.codes", penalty)), zero_codes(), step)
    codes, expected = of_codes(solution.unknowns), reference()
    assert solution.status == "converged"
    np.testing.assert_allclose(codes, expected, atol=3e-3)
    np.testing.assert_array_equal(codes == 0, np.abs(expected) < 1e-6)


@pytest.mark.parametrize("nuclear", [False, True])
def test_joint_total_variation_has_cvxpys_minimum(nuclear):
    def cost(x):
        differences = [[NEXT @ image, image @ NEXT.T] for image in (x[:3], x[3:])]
        matrices = [cp.bmat([[one[pixel] for one in row] for row in differences]) for pixel in np.ndindex(3, 3)]
        return 0.1 * sum(cp.norm(matrix, "nuc" if nuclear else "fro") for matrix in matrices)

    total = Objective(project, [LeastSquares(MEASURED), objective.JointTotalVariation(0.1, nuclear=nuclear)])
    solution = solve(total, Unknowns(np.zeros((2, 3, 3))), solvers.PrimalDual(), max_iterations=2000)
    assert solution.status == "converged"
    np.testing.assert_allclose(solution.unknowns.image.reshape(6, 3), cvxpys(cost), atol=3e-3)


def test_l0_keeps_what_is_worth_its_weight_and_shrinks_nothing():
    terms = [LeastSquares([3.0, -1.1, 0.9]), On("image", L0(0.5))]
    found = solve(Objective(models.Linear(), terms), Unknowns(jnp.array([3.0, -1.1, 0.0])), solvers.ProximalGradient())
    np.testing.assert_allclose(found.unknowns.image, [3, -1.1, 0], atol=1e-5)
    assert L1(2.0).reweighted(jnp.array([0.0, -3.0]), 1.0).weight.tolist() == [2, 0.5]


def test_the_dictionary_is_scipys_convolution():
    atoms, codes = RANDOM.normal(size=(2, 3, 5)), RANDOM.normal(size=(2, 8, 7))
    expected = sum(ndimage.convolve(*pair, mode="wrap") for pair in zip(codes, atoms, strict=True))
    np.testing.assert_allclose(objective.ConvolutionalDictionary(atoms)(codes), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("term", "step", "cause"),
    [
        (On("extra.code", L1(0.1)), PROXIMAL, "no array 'extra.code'"),
        (On("extra.codes", L1(0.1)), BOUNDED, "only bounds"),
        (On("extra.codes", L1(0.1)), solvers.ConjugateGradient(), "smooth"),
        (objective.NonNegative(), PROXIMAL, "make_image"),
    ],
)
def test_a_term_that_a_step_cannot_honour_is_refused(term, step, cause):
    with pytest.raises(InputError, match=cause):
        solve(on_codes(term), zero_codes(), step)


@pytest.mark.parametrize(
    ("term", "step"),
    [
        (lambda w: lambda prediction: w * jnp.sum(prediction.image**4), solvers.ConjugateGradient()),
        (lambda w: On("extra.codes", L1(w)), PROXIMAL),
        (lambda w: On("extra.codes", Box(0.0, w)), BOUNDED),
    ],
    ids=["smooth", "l1", "bound"],
)
@pytest.mark.slow
def test_solve_has_the_derivative_of_the_minimum_in_both_modes_even_from_a_start_there(term, step, x64):
    @jax.jit
    def minimum(weight, start):
        return solve(on_codes(term(weight)), start, step, tolerance=1e-13).unknowns

    def probed(weight):
        return jnp.sum(jnp.cos(jnp.arange(18.0)) * of_codes(minimum(weight, there)).ravel())

    there = minimum(0.2, zero_codes())
    expected = float(probed(0.201) - probed(0.199)) / 0.002
    assert jax.grad(probed)(0.2) == pytest.approx(expected, rel=2e-3)
    assert jax.jvp(probed, (0.2,), (1.0,))[1] == pytest.approx(expected, rel=2e-3)


@pytest.mark.slow
def test_error_bars_without_a_matrix_are_those_of_monte_carlo():
    """The unknowns are 2304 pixels, seen through a blur. Each fit is a division of Fourier transforms."""
    response = np.abs(np.fft.fft2(np.outer([0.1, 0.8, 0.1], [0.2, 0.6, 0.2]), (48, 48)))
    deviations = np.outer(np.linspace(1, 3, 48), np.ones(48))

    def misfit(image):
        return jnp.sum((jnp.fft.ifft2(response * jnp.fft.fft2(image)).real / deviations) ** 2) / 2

    noise = deviations * np.random.default_rng(1).normal(size=(1000, 48, 48))
    fits = np.fft.ifft2(np.fft.fft2(noise) / response).real
    ratios = solvers.standard_errors(misfit, np.zeros((48, 48)), lambda image: image) / fits.std(0)
    assert ratios.mean() == pytest.approx(1, abs=0.02) and ratios.std() < 0.11  # 64 draws give 0.09
    of_patch = solvers.standard_errors(misfit, np.zeros((48, 48)), lambda image: image[:5, :5].mean())
    assert of_patch == pytest.approx(fits[:, :5, :5].mean((1, 2)).std(), rel=0.07)  # three times Monte Carlo's error
    with pytest.raises(InputError, match="minimum"):
        solvers.standard_errors(misfit, 5 * fits[0], lambda image: image.mean())


@pytest.mark.parametrize(
    ("penalty", "on_outliers"),
    [(L1, solvers.ProximalGradient(part="extra")), (lambda w: Box(-w, w), solvers.BoundedQuasiNewton("extra"))],
    ids=["l1", "bound"],
)
@pytest.mark.slow
def test_steps_in_turn_have_the_derivative_of_their_minimum(penalty, on_outliers, x64):
    def probed(weight):
        terms = [LeastSquares(MEASURED), lambda prediction: jnp.sum(prediction.image**2), On("extra", penalty(weight))]
        total = Objective(project, terms, make_sinogram=lambda paths, unknowns: paths + unknowns.extra)
        step = solvers.Alternate(solvers.ConjugateGradient("image"), on_outliers)
        found = solve(total, Unknowns(jnp.zeros(18), extra=jnp.zeros(30)), step, tolerance=1e-13, max_iterations=2000)
        return jnp.cos(jnp.arange(18.0)) @ found.unknowns.image

    both = jax.jit(jax.value_and_grad(probed))
    assert both(0.2)[1] == pytest.approx(float(both(0.201)[0] - both(0.199)[0]) / 0.002, rel=2e-3)


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        (lambda: solvers.ProximalGradient("extra"), "part='extra'"),
        (lambda: on_codes(L1(0.1)), "On"),
        (lambda: L1(-0.1), "negative"),
        (lambda: solve(on_codes(On("extra.codes", L1(np.ones(5)))), zero_codes(), PROXIMAL), "shape"),
        (lambda: solve(on_codes(On("extra.codes", Box(np.ones(5)))), zero_codes(), PROXIMAL), "shape"),
    ],
)
def test_likely_slips_are_named(slip, cause):
    with pytest.raises(InputError, match=cause):
        slip()


@pytest.mark.slow
def test_a_method_takes_a_prox_on_extra():
    geometry = jbhc.Geometry(np.arange(30) * 6.0, 24, 0.5)
    rays = jbhc.physics.simulate(jbhc.physics.casting(), geometry, jbhc.physics.gamma_spectrum()).sinogram
    rays[7, 12] += 2
    options = {"extra": np.zeros_like(rays), "make_sinogram": lambda paths, x: x.model(paths) + x.extra}
    options |= {"terms": [On("extra", L1(0.5))], "preparation": jbhc.prepare.Preparation(zingers=False)}
    result = jbhc.correct(jbhc.Scan(rays, geometry), "mac", max_iterations=40, **options)
    assert result.extra[7, 12] == result.extra.max() > 1 and np.mean(result.extra == 0) > 0.98
