"""Slips that a newcomer makes in Python get a message that names the remedy."""

import jax.numpy as jnp
import numpy as np
import pytest

import jbhc
from jbhc import InputError, objective, physics, solvers
from jbhc.prepare import Preparation

pytestmark = pytest.mark.usefixtures("quick_compile")

GEOMETRY = jbhc.Geometry(np.arange(40) * 4.5, 32, 0.5)
SCAN = jbhc.Scan(0.3 * physics.Ellipsoid(0.5, 0, 5).chords(GEOMETRY)[:, 0], GEOMETRY)
IMAGE = np.random.default_rng(0).normal(size=(8, 8))


class ForgetsTheStep(objective.NonSmooth):
    def __call__(self, prediction):
        return jnp.sum(jnp.abs(prediction.image))

    def prox(self, unknowns, step):
        return unknowns.image - jnp.clip(unknowns.image, -1, 1)


class HasNoValue(objective.NonSmooth):
    def prox(self, unknowns, step):
        return unknowns.image


@pytest.mark.parametrize(
    ("slip", "remedy"),
    [
        (lambda: jbhc.correct(SCAN, "known-spectrum", spectrum="gamma", material="Fe"), "gamma_spectrum"),
        (lambda: jbhc.correct(SCAN, "lifton", wedge="wedge.csv"), "read_wedges"),
        (lambda: jbhc.correct(SCAN, "fbp", bin=2), r"Preparation\(bin="),
        (lambda: jbhc.correct(SCAN, preparation=Preparation(columns=(2, 30))), "give a slice"),
        (lambda: jbhc.correct(SCAN, slices=(2, 3)), "give a slice"),
        (lambda: jbhc.save(IMAGE, "image.tif"), "a Result, a Scan or a Calibration"),
        (lambda: jbhc.Objective(jnp.sin, objective.NonNegative()), "is a list"),
        (lambda: jbhc.solve(jnp.sum, IMAGE, solvers.ConjugateGradient), "give an instance"),
        (lambda: objective.check_prox(HasNoValue(), IMAGE), "needs a __call__"),
    ],
)
def test_the_remedy_is_named(slip, remedy):
    with pytest.raises(InputError, match=remedy):
        slip()


def test_a_prox_that_forgets_its_step_fails_the_default_check():
    assert not objective.check_prox(ForgetsTheStep(), IMAGE).ok
    assert objective.check_prox(objective.WaveletL1(0.5, "db2"), IMAGE).ok


def test_a_result_is_not_taken_for_a_scan_nor_corrected_twice_in_silence(tmp_path):
    options = {"spectrum": physics.gamma_spectrum(), "material": "Fe"}
    once = jbhc.correct(SCAN, "known-spectrum", **options)
    jbhc.save(once, tmp_path)
    for path in (tmp_path, tmp_path / "result.json"):
        with pytest.raises(InputError, match=r"corrected\.tif"):
            jbhc.load(path)
    again = jbhc.load(tmp_path / "corrected.tif")
    results = once, jbhc.correct(again, "fbp"), jbhc.correct(again, "known-spectrum", **options)
    assert ["twice" in " ".join(result.warnings) for result in results] == [False, False, True]
