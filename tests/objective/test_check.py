import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jbhc
from jbhc import InputError, check_derivatives

pytestmark = pytest.mark.usefixtures("quick_compile")

X = jnp.asarray(np.random.default_rng(0).normal(size=200), jnp.float32)


def sine(first=1.0, second=1.0, mode="forward"):
    """sin, with its first and second derivatives off by the given factors."""

    @jax.custom_jvp
    def slope(x):
        return first * jnp.cos(x)

    slope.defjvp(lambda x, dx: (slope(*x), -second * jnp.sin(*x) * dx[0]))
    if mode == "forward":
        wrong = jax.custom_jvp(lambda x: jnp.sin(x))
        wrong.defjvp(lambda x, dx: (jnp.sin(*x), slope(*x) * dx[0]))
    else:
        wrong = jax.custom_vjp(lambda x: jnp.sin(x))
        wrong.defvjp(lambda x: (wrong(x), x), lambda x, g: (slope(x) * g,))
    return wrong


@pytest.mark.parametrize("mode", ["forward", "reverse"])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-8, 0), (1e6, 0), (1, 1e4)])
def test_one_per_cent_is_caught_and_the_right_gradient_passes(mode, scale, offset):
    for factor, ok in ((1.0, True), (1.01, False), (0.99, False)):
        f = sine(factor, mode=mode)
        assert check_derivatives(lambda x, f=f: offset + scale * f(x).sum(), X).ok is ok


@pytest.mark.parametrize("seed", range(3))
def test_it_works_on_a_function_that_insists_on_float32(seed):
    for factor, ok in ((1.0, True), (1.01, False)):
        f = sine(factor)
        assert check_derivatives(lambda x, f=f: f(x.astype(jnp.float32)).sum(), X, seed=seed).ok is ok


def test_the_wrong_leaf_is_named_even_if_it_is_small():
    f = sine(1.01)
    report = check_derivatives(lambda x: 1e3 * jnp.sum(x["big"] ** 2) + f(x["small"]), {"big": X, "small": 0.3, "n": 2})
    assert {finding.leaf for finding in report.failures} == {"x['small']"}
    assert "WRONG" in str(report) and not report


def test_a_wrong_hessian_is_caught_under_a_right_gradient():
    f = sine(second=1.01)
    assert {finding.what for finding in check_derivatives(lambda x: f(x).sum(), X).failures} == {"Hessian product"}


def test_a_stopped_gradient_is_caught():
    assert not check_derivatives(lambda x: jnp.sum(x * jax.lax.stop_gradient(x)), X).ok


@pytest.mark.parametrize("f", [jnp.abs, jax.nn.relu, lambda x: jnp.minimum(x, 0) ** 2])
def test_kinks_raise_no_false_alarm_and_hide_no_fault(f):
    on_kinks = jnp.maximum(X, 0)
    wrong = sine(1.02)
    assert check_derivatives(lambda x: f(x).sum(), 1e-4 * X).ok
    assert check_derivatives(lambda x: f(x).sum(), on_kinks).ok
    assert not check_derivatives(lambda x: (f(x) + wrong(x)).sum(), on_kinks).ok


def test_a_nan_gradient_fails():
    assert not check_derivatives(lambda x: jnp.sqrt(x**2).sum(), jnp.maximum(X, 0)).ok


def test_a_minimum_and_a_linear_function_pass():
    assert check_derivatives(lambda x: 3 + jnp.sum((x - X) ** 2), X).ok
    assert check_derivatives(lambda x: x.sum(), X).ok


def test_what_cannot_be_checked_is_refused():
    for f, x, cause in (
        (jnp.sin, X, "shape"),
        (lambda x: jnp.log(x).sum(), X, "nan"),
        (jnp.sum, jnp.arange(3), "floating"),
    ):
        with pytest.raises(InputError, match=cause):
            check_derivatives(f, x)


@pytest.mark.parametrize("kind", [jbhc.Radon, jbhc.DirectRadon])
@pytest.mark.slow
def test_float32_work_goes_on_before_and_after_a_check(kind):
    radon, image = kind(jbhc.Geometry(np.arange(5) * 31.0, 8, 1.0)), jnp.ones((8, 8))
    assert jbhc.objective.assert_sound(radon, image).ok
    total = jbhc.Objective(radon, [jbhc.objective.LeastSquares(radon(image))])
    assert jbhc.solve(total, jbhc.Unknowns(0 * image), max_iterations=2).unknowns.image.dtype == np.float32
    assert check_derivatives(lambda x: jnp.sum(radon(x) ** 2), image).ok
    assert jax.jit(lambda x: radon(x))(image).dtype == np.float32
