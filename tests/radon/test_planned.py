"""What is planned on the host never gives a derivative of zero with respect to its geometry, nor a stale projection."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jbhc
from jbhc import DirectRadon, Geometry, Grid, InputError, Objective, Radon, ShardedRadon, Unknowns, objective, solvers

pytestmark = pytest.mark.usefixtures("quick_compile")

FAN = Geometry([3, 100, 230], 9, 1.5, 20, 30, axis_column=4.3)
GRID = Grid(6, 1.1)
IMAGE = np.random.default_rng(0).random(GRID.shape, np.float32)
RADON = Radon(FAN, GRID)
FIELDS = ["angles_deg", "detector_pitch", "source_to_axis", "source_to_detector", "axis_column", "mid_row"]


def misfit(operator):
    return jnp.sum(operator(jnp.ones(operator.grid.shape) * IMAGE) ** 2)


def with_field(operator, field, value):
    return eqx.tree_at(lambda operator: getattr(operator.geometry, field), operator, value)


def refused():
    return pytest.raises(InputError, match="DirectRadon")


@pytest.mark.parametrize("field", FIELDS)
def test_every_field_is_refused(field):
    value = jnp.asarray(getattr(FAN, field))
    for f in (
        lambda value: misfit(with_field(RADON, field, value)),
        lambda value: misfit(Radon(FAN.replace(**{field: value}), GRID)),
        lambda value: jbhc.fbp(np.ones(FAN.shape), FAN.replace(**{field: value}), GRID).sum(),
        lambda value: jbhc.physics.casting().lengths(FAN.replace(**{field: value})).sum(),
    ):
        with refused():
            jax.grad(f)(value)


@pytest.mark.parametrize("sharded", [False, True])
def test_every_transformation_is_refused(sharded):
    radon = ShardedRadon(RADON) if sharded else RADON

    def f(axis):
        return misfit(with_field(radon, "axis_column", axis))

    def through_adjoint(axis):
        return with_field(radon, "axis_column", axis).T(np.ones(FAN.shape)).sum()

    @jax.jit
    def through_gradient(axis):
        return jax.grad(lambda x: jnp.sum(with_field(radon, "axis_column", axis)(x) ** 2))(IMAGE).sum()

    total = Objective(radon, [objective.LeastSquares(np.ones(FAN.shape))])
    for derivative in (
        lambda: jax.jvp(f, (4.3,), (1.0,)),
        lambda: jax.jit(jax.grad(f))(4.3),
        lambda: jax.grad(jax.jit(f))(4.3),
        lambda: jax.grad(through_adjoint)(4.3),
        lambda: jax.grad(through_gradient)(4.3),
        lambda: eqx.filter_grad(misfit)(radon),
        lambda: eqx.filter_grad(lambda total: total(Unknowns(IMAGE)))(total),
    ):
        with refused():
            jax.eval_shape(derivative)


@pytest.mark.parametrize(
    "geometry", [Geometry([0, 50], 9, 1.0), Geometry([0, 50], 9, 1.0, rows=2), FAN.replace(rows=2)]
)
def test_every_plan_is_refused(geometry):
    with refused():
        eqx.filter_eval_shape(eqx.filter_grad(misfit), Radon(geometry, 6))


def test_a_grid_is_refused():
    for f in (
        lambda length: misfit(Radon(FAN, 6, length)),
        lambda length: misfit(DirectRadon(FAN, Grid(6, length))),
        lambda length: misfit(DirectRadon(FAN.replace(rows=2), Grid(6, 1.0, 2, length))),
        lambda length: jbhc.fbp(np.ones(FAN.shape), FAN, 6, length).sum(),
    ):
        with refused():
            jax.grad(f)(1.1)


def test_a_swapped_geometry_is_refused_or_nan():
    swapped = with_field(RADON, "axis_column", 4.0)
    shorter = with_field(RADON, "angles_deg", np.zeros(2))
    for operator in swapped, shorter, with_field(ShardedRadon(RADON), "axis_column", 4.0):
        with refused():
            operator(IMAGE)
    compiled = jax.jit(lambda axis: misfit(with_field(RADON, "axis_column", axis)))
    assert np.isnan(compiled(4.0)) and np.isfinite(compiled(4.3))


def test_a_sharded_direct_operator_has_the_gradient_of_the_original():
    direct = DirectRadon(FAN, GRID)
    gradient = eqx.filter_jit(eqx.filter_grad(misfit))
    expected, found = (jax.tree.leaves(gradient(operator).geometry) for operator in (direct, ShardedRadon(direct)))
    assert np.all(expected[0] != 0)
    np.testing.assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-4)


@pytest.mark.parametrize("sharded", [False, True])
def test_a_weight_beside_a_radon_can_be_differentiated(sharded):
    radon = ShardedRadon(RADON) if sharded else RADON

    def f(weight):
        terms = [objective.LeastSquares(np.ones(FAN.shape)), objective.NegativityPenalty(weight)]
        return solvers.solve_differentiably(Objective(radon, terms), Unknowns(IMAGE)).unknowns.image.sum()

    assert jax.eval_shape(jax.grad(f), 1.0).shape == ()


@pytest.mark.parametrize(
    "slip",
    [
        lambda: Grid(4, 1.0, slices=-3),
        lambda: Grid(4, 1.0, slices=0),
        lambda: Grid(4, 1.0, slices=2.5),
        lambda: Grid(4, 1.0, 2, z_centre=np.nan),
        lambda: Grid(4, 1.0, 6).cut(slice(1.5, 3)),
    ],
)
def test_a_grid_that_cannot_be_is_refused(slip):
    with pytest.raises(InputError):
        slip()
