import jax
import jax.numpy as jnp
import numpy as np

from jbhc.objective import dense_hessian, hessian_vector_product


def f(x):
    return x["a"] ** 2 * x["b"] ** 3


def test_a_python_float_varies_as_it_does_for_grad(quick_compile):
    x = {"a": 1.0, "b": jnp.array(2.0)}
    np.testing.assert_allclose(dense_hessian(f, x), [[16, 24], [24, 12]])
    assert jax.tree.map(float, hessian_vector_product(f, x, {"a": 1.0, "b": 1})) == {"a": 40, "b": 36}
    assert jax.tree.map(float, hessian_vector_product(f, x, {"a": None, "b": 1.0})) == {"a": None, "b": 12}
