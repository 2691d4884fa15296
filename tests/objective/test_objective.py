import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jbhc
from jbhc import InputError, Objective, Unknowns, objective
from jbhc.models import Linear, MassAttenuation

pytestmark = pytest.mark.usefixtures("quick_compile")

RNG = np.random.default_rng(0)
MEASURED, IMAGE = RNG.uniform(0, 2, (2, 4, 5))


def value(term, image=IMAGE, model=None):
    return float(Objective(Linear(), [term])(Unknowns(image, model or Linear())))


def test_terms_have_their_textbook_values():
    assert value(objective.LeastSquares(MEASURED)) == pytest.approx(np.sum((MEASURED - IMAGE) ** 2) / 2)
    assert value(objective.WeightedLeastSquares(MEASURED, IMAGE)) == pytest.approx(
        np.sum(IMAGE * (MEASURED - IMAGE) ** 2) / 2
    )
    assert value(objective.NegativityPenalty(3.0), np.array([-2.0, 5.0])) == pytest.approx(6)
    spectrum = MassAttenuation([0.2, 0.5], [1.0, 2.0])
    assert value(objective.LogBarrier(2.0, 1.0), model=spectrum) == pytest.approx(-2 * np.log(0.2 * 0.5 * 0.3))


def test_poisson_is_scipys_likelihood():
    counts = RNG.integers(5, 90, IMAGE.shape)
    expected = np.sum(stats.poisson.logpmf(counts, counts) - stats.poisson.logpmf(counts, 100 * np.exp(-IMAGE)))
    assert value(objective.Poisson(-np.log(counts / 100), 100)) == pytest.approx(expected, rel=1e-5)
    assert np.isfinite(value(objective.Poisson(np.full(IMAGE.shape, 100.0), 1e4)))


def test_many_terms_share_one_projection():
    calls = []

    def counted_identity(image):
        calls.append(1)
        return image

    total = Objective(counted_identity, [objective.LeastSquares(MEASURED)] * 3)
    assert list(total.values(Unknowns(IMAGE))) == ["least_squares", "least_squares_2", "least_squares_3"]
    assert len(calls) == 1


@pytest.mark.slow
def test_a_whole_objective_has_right_derivatives():
    radon = jbhc.Radon(jbhc.Geometry(np.arange(6) * 60, 12, 1.0, 30, 40))
    measured = RNG.uniform(0, 1, (6, 12))
    terms = [
        objective.Poisson(measured, 10),
        objective.NegativityPenalty(5.0),
        objective.LogBarrier(0.1, 1.1),
    ]
    unknowns = Unknowns(RNG.normal(0.05, 0.05, (12, 12)), MassAttenuation([0.3, 0.7], [0.5, 2]))
    assert jbhc.check_derivatives(Objective(radon, terms), unknowns).ok


def test_hessians_of_a_quadratic():
    matrix = jnp.asarray(IMAGE.T @ IMAGE)

    def f(x):
        return x["a"] @ matrix @ x["a"] / 2

    x = {"a": jnp.ones(5), "fixed": 3}
    np.testing.assert_allclose(objective.dense_hessian(f, x), matrix, rtol=1e-6)
    np.testing.assert_allclose(objective.hessian_vector_product(f, x, x)["a"], matrix.sum(1), rtol=1e-6)


def test_mistakes_are_named():
    with pytest.raises(InputError, match="one number"):
        value(lambda prediction: prediction.image)
    with pytest.raises(InputError, match="shape"):
        value(objective.LeastSquares(MEASURED[0]))
    with pytest.raises(InputError, match="instance"):
        Objective(Linear(), [objective.LeastSquares])


def test_changing_a_weight_does_not_recompile():
    evaluate = eqx.filter_jit(eqx.debug.assert_max_traces(lambda total, x: total(x), max_traces=1))
    values = [evaluate(Objective(Linear(), [objective.NegativityPenalty(w)]), Unknowns(-IMAGE)) for w in (1.0, 2.0)]
    assert values[1] == pytest.approx(2 * values[0])
    assert not jax.config.jax_enable_x64
