"""Unknowns of one's own, and the hooks that bring them into the forward model."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jbhc
from jbhc import Objective, Unknowns, objective, solvers

pytestmark = pytest.mark.usefixtures("quick_compile")

RANDOM = np.random.default_rng(0)
MATRIX = RANDOM.normal(size=(12, 4))
TRUTH = RANDOM.uniform(1, 2, (2, 2))


def project(image):
    return MATRIX @ image.ravel()


def with_offset(paths, unknowns):
    return unknowns.model(paths) + unknowns.extra["offset"]


def test_an_extra_unknown_in_the_sinogram_is_fitted_checked_and_seen_by_terms():
    def small_offset(prediction):
        return 1e-6 * prediction.extra["offset"] ** 2

    terms = [objective.LeastSquares(project(TRUTH) + 0.7), small_offset, objective.NonNegative()]
    total = Objective(project, terms, make_sinogram=with_offset)
    start = Unknowns(jnp.ones((2, 2)), extra={"offset": 0.0})
    step = solvers.Alternate(solvers.ProximalGradient(), solvers.BarrierNewton("extra.offset"))
    found = jbhc.solve(total, start, step).unknowns
    np.testing.assert_allclose([*found.image.ravel(), found.extra["offset"]], [*TRUTH.ravel(), 0.7], atol=1e-3)
    report = jbhc.check_derivatives(total.with_terms(terms[:2]), start)
    assert report.ok and "offset" in str(report)


@pytest.mark.parametrize("step", [solvers.ConjugateGradient(), optax.adam(0.05)], ids=["conjugate gradient", "adam"])
def test_a_network_makes_the_image(step):
    def draw(unknowns):
        return unknowns.extra(jnp.ones(2)).reshape(2, 2)

    network = eqx.nn.MLP(2, 4, 3, 1, jnp.tanh, key=jax.random.key(0))
    total = Objective(project, [objective.LeastSquares(project(TRUTH))], make_image=draw)
    solution = jbhc.solve(total, Unknowns(None, extra=network), step)
    np.testing.assert_allclose(total.image(solution.unknowns), TRUTH, atol=1e-2)
    assert solution.history["total"][-1] == pytest.approx(float(total(solution.unknowns)), abs=1e-5)


def test_what_cannot_work_is_refused():
    data = objective.LeastSquares(project(TRUTH))
    with pytest.raises(jbhc.InputError, match="needs a make_image"):
        Objective(project, [data])(Unknowns(None))
    made = Objective(project, [data, objective.NonNegative()], make_image=lambda unknowns: unknowns.extra)
    with pytest.raises(jbhc.InputError, match="make_image"):
        jbhc.solve(made, Unknowns(None, extra=jnp.ones((2, 2))), solvers.ProximalGradient())
    with pytest.raises(jbhc.InputError, match="needs smooth terms"):
        jbhc.solve(made, Unknowns(None, extra=jnp.ones((2, 2))))
