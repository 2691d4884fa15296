"""The checker itself: faults are planted in a weak term beside a strong one, and its misses are counted."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jbhc import Objective, Unknowns, check_derivatives, models, objective
from jbhc.objective import assert_sound

pytestmark = pytest.mark.usefixtures("quick_compile")

SHAPE = (8, 8)
CORNER = np.arange(64).reshape(SHAPE) == 0
SIGNS = np.random.default_rng(0).choice([-1.0, 1.0], SHAPE)
# What each kind adds to a derivative d, for each unit of its strength.
KINDS = {
    "scaled": lambda d: d,
    "one edge": lambda d: -d * (np.arange(8) == 7) * np.sqrt(8),
    "one pixel": lambda d: CORNER * jnp.vdot(SIGNS, d),
    "shifted": lambda d: jnp.roll(d, 1, 0) - d,
    "transposed": lambda d: d.T - d,
    "alternating": lambda d: d * (-1.0) ** np.arange(8),
}


@jax.custom_jvp
def _wrong_slope(x, strengths):
    """The identity, whose derivative is off by each kind at its strength."""
    return x


@_wrong_slope.defjvp
def _(primals, tangents):
    (x, strengths), (dx, _) = primals, tangents
    return x, dx + sum(strength * kind(dx) for strength, kind in zip(strengths, KINDS.values(), strict=True))


@jax.custom_jvp
def _waves(x, in_gradient, in_hessian):
    return jnp.sum(jnp.sin(3 * x))


@_waves.defjvp
def _(primals, tangents):
    x, in_gradient, in_hessian = primals
    gradient = 3 * jnp.cos(3 * _wrong_slope(x, in_hessian))
    gradient += sum(strength * kind(gradient) for strength, kind in zip(in_gradient, KINDS.values(), strict=True))
    return _waves(*primals), jnp.vdot(gradient, tangents[0])


class Weak(objective.Term):
    weight: jax.Array = eqx.field(converter=jnp.asarray)
    strengths: jax.Array = eqx.field(converter=jnp.asarray)  # (gradient or Hessian, kind)

    def __call__(self, prediction):
        return self.weight * _waves(prediction.image, *self.strengths)


def named_as_wrong(strengths, seed):
    rng = np.random.default_rng(seed)
    terms = [objective.LeastSquares(100 * rng.random(SHAPE)), Weak(10 ** rng.uniform(-9, -2), strengths)]
    check = check_derivatives(Objective(models.Linear(), terms), Unknowns(rng.random(SHAPE)), seed=seed)
    return {finding.term for finding in check.findings if not finding.ok}


@pytest.mark.parametrize(
    "strength", [0.01, pytest.param(0.1, marks=pytest.mark.slow), pytest.param(1.0, marks=pytest.mark.slow)]
)
def test_no_planted_fault_is_missed(strength):
    places = np.eye(2 * len(KINDS)).reshape(-1, 2, len(KINDS))
    named = [named_as_wrong(strength * place, seed) for seed, place in enumerate(places)]
    assert [index for index, names in enumerate(named) if "weak" not in names or "least_squares" in names] == []


@pytest.mark.slow
def test_a_sound_term_raises_no_false_alarm():
    assert [seed for seed in range(12) if named_as_wrong(np.zeros((2, len(KINDS))), seed)] == []


class Shift(eqx.Module):
    back: int = eqx.field(static=True)

    def __call__(self, image):
        return jnp.roll(image, 1)

    def T(self, image):
        return jnp.roll(image, self.back)


class Lazy(objective.L1):
    def prox(self, values, step):
        return super().prox(values, step / 2)


@pytest.mark.parametrize(
    ("sound", "faulty"),
    [
        (Weak(1.0, np.zeros((2, 6))), Weak(1.0, np.full((2, 6), 0.01))),
        (Shift(-1), Shift(1)),
        (objective.L1(0.3), Lazy(0.3)),
        (models.Blur(0.7), lambda x: x * jax.lax.stop_gradient(x)),
    ],
    ids=["term", "operator", "penalty", "model"],
)
def test_one_line_checks_a_term_an_operator_a_penalty_or_a_model(sound, faulty):
    at = np.random.default_rng(0).random(SHAPE)
    assert assert_sound(sound, at).ok
    with pytest.raises(AssertionError, match="WRONG"):
        assert_sound(faulty, at)


def test_a_wrong_prox_is_caught_at_zeros():
    with pytest.raises(AssertionError, match="WRONG"):
        assert_sound(Lazy(0.3), np.zeros(SHAPE))
