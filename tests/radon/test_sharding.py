import subprocess
import sys

import pytest

# The number of devices is fixed when JAX starts, so this needs a process of its own.
PROGRAM = """
import equinox as eqx, jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)
import jbhc
from jbhc import models, objective

rng, model = np.random.default_rng(0), models.MassAttenuation([0.6, 0.4], [0.5, 2.0])
for operator, views, beam in [
    (jbhc.Radon, 10, {}),
    (jbhc.Radon, 7, {"source_to_axis": 40, "source_to_detector": 40, "rows": 4}),
    (jbhc.DirectRadon, 6, {}),
]:
    # In the cone, one device gets four groups of one view, and the other one group of four.
    angles = [0, 90, 180, 270, 1, 2, 3] if beam else rng.uniform(0, 360, views)
    one = operator(jbhc.Geometry(angles, 16, 1.0, **beam), mask=True)
    two = jbhc.ShardedRadon(one)
    x = jbhc.Unknowns(rng.uniform(0, 0.2, one.grid.shape).astype("float32"), model)
    terms = [objective.LeastSquares(rng.random(one.geometry.shape)), objective.NegativityPenalty(1.0)]
    evaluate = eqx.filter_jit(lambda f, x: jax.value_and_grad(f)(x))
    results = [jax.tree.leaves(evaluate(jbhc.Objective(radon, terms), x)) for radon in (one, two)]
    for a, b in zip(*results, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-4)
    if views == 10:
        assert [shard.data.shape for shard in two(x.image).addressable_shards] == [(5, 16)] * 2
        ends = [jbhc.solve(jbhc.Objective(radon, terms[:1]), x, max_iterations=2) for radon in (one, two)]
        np.testing.assert_allclose(*(end.history["total"] for end in ends), rtol=1e-3)
    print("equal")
"""


@pytest.mark.slow
def test_value_and_gradient_on_two_devices_equal_those_on_one():
    process = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert process.stdout.split() == ["equal"] * 3, process.stderr
