"""The values and proxes of penalties, of terms g(K x), and of priors that act across slices."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jbhc import InputError, Objective, Unknowns, check_derivatives, models, objective
from jbhc.objective import Wavelet, check_prox

pytestmark = pytest.mark.usefixtures("quick_compile")

VOLUME = np.random.default_rng(0).normal(size=(4, 4, 4)).astype(np.float32)


def valuer(term):
    return jax.jit(lambda image, extra=None: Objective(models.Linear(), [term])(Unknowns(image, extra=extra)))


@pytest.mark.parametrize("penalty", [objective.L1(0.7), objective.L21(2.0, (0, 2)), objective.Box(-0.5, VOLUME**2)])
def test_a_penalty_has_the_right_prox(penalty):
    assert check_prox(penalty, VOLUME).ok


def test_a_prox_is_checked_with_its_extra_unknowns():
    class Ceiling(objective.NonSmooth):
        is_constraint = True

        def prox(self, unknowns, step):
            return jnp.minimum(unknowns.image, unknowns.extra["top"])

    assert check_prox(Ceiling(), Unknowns(VOLUME, extra={"top": 0.5})).ok


def test_the_gradient_priors_act_across_slices_only_when_asked():
    step = np.zeros_like(VOLUME)
    step[2:] = 1
    assert valuer(objective.TotalVariation(1.0))(step) == 0
    for term in (
        objective.TotalVariation(1.0, across_slices=True),
        objective.Huber(1.0, 1e-4, across_slices=True),
        objective.SmoothTotalVariation(1.0, 1e-4, across_slices=True),
    ):
        assert valuer(term)(step) == pytest.approx(16, rel=1e-3)
    assert check_prox(objective.TotalVariation(0.5, 300, across_slices=True), VOLUME).ok


def test_a_voxels_26_neighbour_weights_sum_to_one():
    voxel = np.zeros_like(VOLUME)
    voxel[1, 2, 1] = 1
    assert valuer(objective.QGGMRF(1.0, 1.0, q=2.0, across_slices=True))(voxel) == pytest.approx(0.5)


def test_a_ramp_through_a_volume_costs_no_generalised_variation():
    slope = np.array([0.3, -0.2, 0.5])
    ramp = np.tensordot(slope, np.indices(VOLUME.shape), 1)
    value = valuer(objective.TotalGeneralisedVariation(1.0, across_slices=True))
    assert value(ramp, {"tgv_slope": slope[:, None, None, None] + 0 * ramp}) == pytest.approx(0, abs=1e-4)


def test_wavelets_across_slices_are_orthonormal_and_leave_a_constant_in_the_coarsest_band():
    wavelet = Wavelet("db2", 2, across_slices=True)
    for volume in VOLUME, VOLUME[:3]:
        np.testing.assert_allclose(wavelet.T(wavelet(volume)), volume, atol=1e-5)
    np.testing.assert_array_equal(np.abs(wavelet(1 + 0 * VOLUME)) < 1e-5, wavelet.details(VOLUME.shape))


@pytest.mark.parametrize("wavelet", [Wavelet("db2", 2), Wavelet("haar", 2, across_slices=True)])
def test_undecimated_wavelets_are_the_mean_over_shifts(wavelet):
    decimated = valuer(objective.WaveletL1(0.3, wavelet))
    values = [decimated(np.roll(VOLUME, shift, (0, 1, 2))) for shift in itertools.product(range(4), repeat=3)]
    assert valuer(objective.UndecimatedWaveletL1(0.3, wavelet))(VOLUME) == pytest.approx(np.mean(values), rel=1e-5)


@pytest.mark.parametrize(
    ("slip", "remedy"),
    [
        (lambda: objective.Composite(jnp.diff, objective.L1(1.0)), "a Penalty and then"),
        (lambda: objective.Bounds(1.0, 0.0), "above the upper"),
        (lambda: objective.L21(np.ones((4, 4, 4)))(VOLUME), "one weight a group"),
        (lambda: objective.RED(1.0, 1.0), "a function from an image"),
        (lambda: valuer(objective.GroupSparsity(1.0, (2, 2, 2)))(VOLUME[0]), "cannot be cut"),
        (lambda: valuer(objective.TotalGeneralisedVariation(1.0))(VOLUME), "tgv_slope"),
        (lambda: check_prox(objective.GroupSparsity(1.0), VOLUME), "check its penalty"),
        (lambda: check_prox(objective.PlugAndPlay(jnp.tanh, 1.0), VOLUME), "no prox"),
        (lambda: check_derivatives(Objective(jnp.sin, [objective.RED(jnp.tanh, 1.0)]), Unknowns(VOLUME)), "no value"),
    ],
)
def test_the_remedy_is_named(slip, remedy):
    with pytest.raises(InputError, match=remedy):
        slip()
