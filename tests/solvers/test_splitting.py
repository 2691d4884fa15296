"""The splitting steps against CVXPY, known minima, known fixed points and finite differences."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jbhc
from jbhc import InputError, Objective, Unknowns, models, objective, solvers
from jbhc._methods._shared.customisation import step_for_terms
from jbhc.objective import L1, Composite, LeastSquares

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compile")]

SIZE = 4
RANDOM = np.random.default_rng(0)
MATRIX = RANDOM.normal(size=(20, SIZE**2)) / SIZE
TRUTH = np.outer([0, 1, 1, 1], [0, 0.4, 0.8, 1.2])
MEASURED = MATRIX @ TRUTH.ravel() + 0.1 * RANDOM.normal(size=len(MATRIX))
START = Unknowns(np.zeros((SIZE, SIZE)))
SPLITTING = {"admm": solvers.ADMM(), "primal-dual": solvers.PrimalDual()}


class Dense(eqx.Module):
    matrix: jax.Array = eqx.field(converter=jnp.asarray)

    def __call__(self, image):
        return self.matrix @ image.ravel()


class Constant(jbhc.Term):
    value: jax.Array = eqx.field(converter=jnp.asarray)

    def __call__(self, prediction):
        return self.value


def fit(*terms, **options):
    return Objective(Dense(MATRIX), [LeastSquares(MEASURED), *terms], **options)


def flat(x):
    return cp.vec(x, order="C")


def lengths(*components):
    return cp.sum(cp.norm(cp.vstack([flat(component) for component in components]), axis=0))


def reference(x, cost, constraints=()):
    problem = cp.Problem(cp.Minimize(cp.sum_squares(MATRIX @ flat(x) - MEASURED) / 2 + cost), constraints)
    return problem.solve(cp.CLARABEL), x.value


NEXT = np.vstack([np.diff(np.eye(SIZE), axis=0), np.zeros(SIZE)])  # differences to the next pixel
HAAR = objective.Wavelet("haar", 1)


def variation_bounds_and_wavelets():
    x = cp.Variable((SIZE, SIZE))
    details = np.asarray(HAAR(np.eye(SIZE**2).reshape(-1, SIZE, SIZE)))[:, HAAR.details(x.shape)].T
    cost = 0.1 * lengths(NEXT @ x, x @ NEXT.T) + 0.05 * cp.norm1(details @ flat(x))
    terms = objective.TotalVariation(0.1), objective.WaveletL1(0.05, HAAR), objective.Bounds(0.15, 0.8)
    return terms, *reference(x, cost, [x >= 0.15, x <= 0.8])


def generalised_variation_and_groups():
    x, down, right = (cp.Variable((SIZE, SIZE)) for _ in range(3))
    first, second = (np.diag(1.0 * (np.arange(SIZE) < SIZE - margin)) for margin in (1, 2))
    jumps = lengths(NEXT @ x - first @ down, x @ NEXT.T - right @ first)
    mixed = first @ (down @ NEXT.T + NEXT @ right) @ first / 2
    bends = lengths(second @ NEXT @ down, right @ NEXT.T @ second, mixed, mixed)
    tiles = sum(cp.norm(flat(x[i : i + 3, j : j + 1])) for i in (0, 3) for j in range(SIZE))
    terms = objective.TotalGeneralisedVariation(0.05, 0.7), objective.GroupSparsity(0.1, (3, 1))
    return terms, *reference(x, 0.05 * (jumps + 0.7 * bends) + 0.1 * tiles)


@pytest.mark.parametrize("step", SPLITTING.values(), ids=SPLITTING)
@pytest.mark.parametrize("case", [variation_bounds_and_wavelets, generalised_variation_and_groups])
def test_the_minimum_is_cvxpys(case, step):
    terms, least, image = case()
    solution = jbhc.solve(fit(*terms), START, step, max_iterations=2000)
    assert solution.status == "converged"
    assert solution.history["total"][-1] == pytest.approx(least, abs=3e-5 * solution.history["total"][0])
    np.testing.assert_allclose(solution.unknowns.image, image, atol=3e-3)


def test_proxes_in_turn_stop_short_of_the_minimum_and_have_not_converged():
    class SumsToOne(objective.NonSmooth):
        is_constraint = True

        def prox(self, unknowns, step):
            return unknowns.image + (1 - unknowns.image.sum()) / unknowns.image.size

    total = Objective(models.Linear(), [LeastSquares([2.0, -1.0]), SumsToOne(), objective.NonNegative()])
    solution = jbhc.solve(total, Unknowns(np.zeros(2)), solvers.ProximalGradient())
    assert solution.unknowns.image[0] > 1.1 and solution.status != "converged"  # the minimum is at (1, 0)


def test_a_polychromatic_model_is_fitted_in_turn_with_the_image():
    true_model = models.MassAttenuation([0.7, 0.3], [0.3, 2.0])
    truth = np.minimum(TRUTH, 0.8)
    terms = [LeastSquares(true_model(np.abs(MATRIX) @ truth.ravel())), objective.Bounds(0.0, 0.8)]
    start = Unknowns(START.image, models.MassAttenuation([0.6, 0.4], true_model.grid))
    step = solvers.Alternate(solvers.ADMM(), solvers.BarrierNewton("model.spectrum"))
    found = jbhc.solve(Objective(Dense(np.abs(MATRIX)), terms), start, step, max_iterations=2000, stop="plateau")
    # The problem is not convex, so no solver is bound to reach the truth's 0. It must end where no move within the
    # bounds leads downhill; the point that it finds is at 8e-6.
    assert found.history["total"][-1] < 1e-5 * found.history["total"][0]
    image = np.asarray(found.unknowns.image)
    gradient = jax.grad(Objective(Dense(np.abs(MATRIX)), terms[:1]))(found.unknowns)
    assert np.abs(np.clip(image - gradient.image, 0, 0.8) - image).max() < 1e-4
    assert np.abs(gradient.model.spectrum).max() < 1e-4
    assert found.unknowns.image.min() >= 0 and found.unknowns.image.max() <= 0.8


def test_a_sparse_component_is_found_under_a_penalty_on_the_line_integrals():
    spikes = cp.Variable((SIZE, SIZE))
    cost = 0.1 * cp.norm1(spikes) + 0.05 * cp.norm1(MATRIX @ flat(spikes + 0.5) - MEASURED)
    _, image = reference(spikes + 0.5, cost)
    terms = (
        Composite(L1(0.1), lambda prediction: prediction.extra["spikes"]),
        Composite(L1(0.05), lambda prediction: prediction.line_integrals - MEASURED),
    )
    total = fit(*terms, make_image=lambda unknowns: unknowns.image + unknowns.extra["spikes"])
    start = Unknowns(START.image + 0.5, extra={"spikes": START.image})
    solution = jbhc.solve(total, start, solvers.ADMM("extra.spikes"))
    assert solution.status == "converged"
    np.testing.assert_allclose(total.image(solution.unknowns), image, atol=3e-3)


class Sparse(objective.NonSmooth):
    weight: jax.Array = eqx.field(converter=jnp.asarray)

    def __call__(self, prediction):
        return self.weight * jnp.abs(prediction.image).sum()

    def prox(self, unknowns, step):
        return L1(self.weight).prox(unknowns.image, step)


@pytest.mark.parametrize("step", [*SPLITTING.values(), solvers.ProximalGradient()], ids=[*SPLITTING, "proximal"])
def test_converged_means_at_the_minimum_for_any_scale_offset_and_start(step):
    random = np.random.default_rng(0)
    errors = []
    for _ in range(24):
        scale, unit = 10 ** random.uniform(-3, 3), 10 ** random.uniform(-2, 2)
        rotation, _ = np.linalg.qr(random.normal(size=(SIZE**2, SIZE**2)))
        matrix = np.geomspace(1, 10 ** random.uniform(-2, 0), SIZE**2)[:, None] * rotation * scale**0.5 / unit
        minimum = unit * random.normal(size=SIZE**2) * (random.random(SIZE**2) < 0.6)
        weight = scale / unit * 10 ** random.uniform(-3, 0)
        subgradient = np.where(minimum == 0, random.uniform(-1, 1, SIZE**2), np.sign(minimum))
        measured = matrix @ minimum + np.linalg.solve(matrix.T, weight * subgradient)
        offset = scale * random.choice([0, 1, -1e3, 1e5])
        total = Objective(Dense(matrix), [LeastSquares(measured), Sparse(np.float32(weight)), Constant(offset)])
        start = minimum + unit * 10 ** random.uniform(-1, 1) * random.normal(size=SIZE**2)
        solution = jbhc.solve(total, Unknowns(start), step, max_iterations=400)
        if solution.status == "converged":
            errors.append(np.linalg.norm(solution.unknowns.image - minimum) / np.linalg.norm(minimum))
    assert len(errors) >= 12 and max(errors) < 0.02

    at_zero = Objective(Dense(np.eye(SIZE**2)), [LeastSquares(TRUTH.ravel()), Sparse(np.float32(2)), Constant(0.0)])
    solution = jbhc.solve(at_zero, Unknowns(TRUTH.ravel()), step)
    assert solution.status == "converged" and np.abs(solution.unknowns.image).max() < 1e-4


def test_a_step_that_rounding_has_halted_in_a_flat_direction_has_not_converged():
    matrix = np.diag(np.repeat([1, 0.01], SIZE**2 // 2))
    total = Objective(Dense(matrix), [LeastSquares(matrix.sum(1)), Sparse(np.float32(1e-6)), Constant(1e5)])
    solution = jbhc.solve(total, Unknowns(np.repeat([100.0, 2.0], SIZE**2 // 2)), solvers.ProximalGradient())
    assert solution.status != "converged" or np.abs(solution.unknowns.image - 1).max() < 0.03


def test_a_method_picks_a_step_that_can_use_an_added_term():
    ramp = solvers.RampPreconditioner()
    for term, kind in (objective.GroupSparsity(1.0), solvers.PrimalDual), (objective.RED(abs, 1.0), solvers.ADMM):
        step = step_for_terms(solvers.ConjugateGradient("image", ramp), [objective.NonNegative(), term])
        assert type(step) is kind and step.preconditioner is ramp


def test_a_non_smooth_part_and_a_smooth_one_that_crawl_along_a_valley_have_not_converged():
    def valley(prediction):
        return 1e3 + jnp.sum(1e4 * (prediction.image - prediction.extra) ** 2 + (prediction.image - 3) ** 2)

    total = Objective(models.Linear(), [valley, objective.NonNegative()])
    in_turn = solvers.Alternate(solvers.PrimalDual(), solvers.ConjugateGradient("extra"))
    assert jbhc.solve(total, Unknowns(np.ones(1), extra=np.ones(1)), in_turn, max_iterations=50).status != "converged"


class Blur(eqx.Module):
    """A denoiser whose Jacobian is not symmetric."""

    share: jax.Array = eqx.field(converter=jnp.asarray)

    def __call__(self, image):
        return (1 - self.share) * image + self.share * jnp.roll(image, 1)


@pytest.mark.parametrize("prior", [objective.PlugAndPlay, objective.RED])
def test_converged_with_a_denoiser_means_at_its_fixed_point(prior):
    identity = np.eye(SIZE**2)
    blur = 0.7 * identity + 0.3 * np.roll(identity, 1, axis=0)
    pull = identity - blur if prior is objective.RED else np.linalg.inv(blur) - identity
    statuses = []
    for weight, offset in (0.5, 0.0), (3.0, 1e5), (1e3, 1e5), (1e7, 0.0):
        fixed_point = np.linalg.solve(MATRIX.T @ MATRIX + weight * pull, MATRIX.T @ MEASURED)
        total = fit(prior(Blur(0.3), weight), Constant(offset))
        solution = jbhc.solve(total, Unknowns(START.image + 1), solvers.ADMM())
        statuses.append(solution.status)
        if solution.status == "converged":
            np.testing.assert_allclose(solution.unknowns.image.ravel(), fixed_point, atol=5e-3)
    assert statuses[:2] == ["converged", "converged"] and statuses[-1] != "converged"


UNROLLED = {
    "proximal": (
        solvers.ProximalGradient(),
        lambda a, b: [objective.TotalVariation(a, 5), objective.WaveletL1(b, HAAR), objective.NonNegative()],
    ),
    "primal-dual": (solvers.PrimalDual(), lambda a, b: [objective.TotalVariation(a), objective.Bounds(b)]),
    "admm": (solvers.ADMM(), lambda a, b: [objective.TotalVariation(a), objective.PlugAndPlay(Blur(b), 10 * a)]),
}


@pytest.mark.parametrize(("step", "terms"), UNROLLED.values(), ids=UNROLLED)
def test_the_derivative_of_unrolled_iterations_from_a_flat_image(step, terms, x64):
    @jax.jit
    @jax.value_and_grad
    def error(parameters):
        a, b, gain = parameters
        total = Objective(Dense(gain * MATRIX), [LeastSquares(MEASURED), *terms(a, b)])
        found = solvers.unroll(total, Unknowns(np.zeros((SIZE, SIZE))), step, iterations=40)
        return jnp.sum((found.unknowns.image - TRUTH) ** 2)

    at = np.array([0.1, 0.05, 1.0])
    differences = [(error(at + change)[0] - error(at - change)[0]) / 2e-6 for change in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(error(at)[1], differences, rtol=1e-4)


def on_extra(prediction):
    return prediction.extra


@pytest.mark.parametrize(
    ("term", "step", "remedy"),
    [
        (Composite(L1(1.0), lambda prediction: jnp.abs(prediction.image)), solvers.ADMM(), "not linear"),
        (Composite(L1(1.0), lambda prediction: prediction.sinogram), solvers.PrimalDual(), "not linear"),
        (Composite(L1(1.0), lambda prediction: [prediction.image]), solvers.ADMM(), "one array"),
        (Composite(L1(1.0), on_extra), solvers.ConjugateGradient("extra"), "on_extra is not; use PrimalDual"),
        (objective.GroupSparsity(1.0), solvers.ProximalGradient(), "use PrimalDual or ADMM"),
        (objective.TotalGeneralisedVariation(1.0), solvers.ADMM(), "must be a dict"),
        (objective.RED(jnp.tanh, 1.0), solvers.ProximalGradient(), "use ADMM"),
        (objective.PlugAndPlay(jnp.tanh, 1.0), solvers.PrimalDual(), "use ADMM"),
        (objective.PlugAndPlay(jnp.ravel, 1.0), solvers.ADMM(), "turned shape"),
    ],
)
def test_what_cannot_work_is_refused(term, step, remedy):
    start = Unknowns(START.image, models.MassAttenuation([0.5, 0.5], [0.5, 2.0]), extra=jnp.ones(2))
    with pytest.raises(InputError, match=remedy):
        solvers.unroll(fit(term), start, step, iterations=1)


def test_a_gradient_step_is_refused_only_where_a_term_acts():
    start = Unknowns(START.image, extra=jnp.ones(2))
    total = fit(Composite(L1(1.0), on_extra))
    assert solvers.Block(total, solvers.Point(start, MEASURED, 1.0), "image").moves_image
    for term in objective.RED(jnp.tanh, 1.0), objective.TotalGeneralisedVariation(1.0):
        with pytest.raises(InputError, match="needs smooth terms"):
            solvers.solve_differentiably(fit(term), START, solvers.ADMM())


def test_a_method_fits_sparse_extra_unknowns_with_the_image():
    def denoise(job, custom):
        total = custom.objective(lambda image: image, [LeastSquares(job.measured)])
        steps = {"image": solvers.ConjugateGradient("image")}
        solution = custom.solve(job, total, Unknowns(job.measured), steps, tolerance=1e-6)
        found.append(solution)
        return jbhc.methods.Outcome(image=job.plain)

    def pulled(prediction):
        return jnp.sum((prediction.extra - jnp.array([2.0, 0.2])) ** 2) / 2

    found = []
    scan = jbhc.physics.simulate(
        jbhc.physics.casting(), jbhc.Geometry(np.arange(12) * 15, 16, 0.9), jbhc.physics.gamma_spectrum()
    )
    terms = [pulled, Composite(L1(0.5), lambda prediction: prediction.extra)]
    jbhc.correct(scan, denoise, extra=jnp.zeros(2), terms=terms)
    assert found[0].status == "converged"
    np.testing.assert_allclose(found[0].unknowns.extra, [1.5, 0.0], atol=1e-2)
