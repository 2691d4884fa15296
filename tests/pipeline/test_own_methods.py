"""A method of one's own, from Python."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import jbhc
from jbhc import InputError, methods, models, objective, physics, solvers
from jbhc._pipeline import registry
from jbhc._pipeline.catalogue import METHODS
from jbhc._pipeline.own_record import own_record
from jbhc.methods import Outcome

GEOMETRY = jbhc.Geometry(np.arange(40) * 4.5, 48, 0.23)
pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.fixture(scope="module")
def scan():
    return physics.simulate(physics.casting(), GEOMETRY, physics.gamma_spectrum())


@pytest.fixture(autouse=True)
def nothing_registered(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})


def add_square(job, bend=0.1):
    return job.measured + bend * job.measured**2


def test_projections_are_reconstructed_assessed_and_doubted():
    finer = jbhc.Geometry(np.arange(80) * 2.25, 96, 0.115)  # on 48 columns the cupped body runs into the air
    scan = physics.simulate(physics.casting(), finer, physics.gamma_spectrum())
    good, bad = (jbhc.correct(scan, add_square, bend=bend) for bend in (0.1, -0.05))
    assert (good.method, good.status, good.verdict, good.model) == ("add-square", "finished", None, None)
    assert good.options["bend"] == 0.1 and good.corrected_scan.corrected_by == "add-square"
    np.testing.assert_allclose(good.image, jbhc.fbp(good.corrected, finer), atol=1e-6)
    assert abs(good.figures["after"]["cupping"]) < good.figures["before"]["cupping"]
    assert "no better than plain FBP" in " ".join(bad.warnings) and "no better" not in " ".join(good.warnings)


@pytest.mark.parametrize(
    ("factor", "doubt"), [(1, "no better than plain FBP"), (10, "unexplained"), (0, "unexplained")]
)
def test_an_image_is_doubted_and_corrects_no_projections(scan, factor, doubt):
    result = jbhc.correct(scan, lambda job: factor * job.plain)
    assert doubt in " ".join(result.warnings) and result.corrected_scan is result.scan


def test_a_solve_that_did_not_converge_says_so(scan):
    def denoise(job):
        return jbhc.solve(lambda image: ((image - job.plain) ** 4).sum(), 0 * job.plain, max_iterations=1)

    result = jbhc.correct(scan, denoise)
    assert result.status == "max_iterations" and "not converged" in result.warnings[0]
    assert len(result.history["total"]) == 2


def alters_its_input(job):
    job.measured[0] = 0


@pytest.mark.parametrize(
    ("method", "error", "cause"),
    [
        (lambda job: 1 / 0, RuntimeError, r"lambda raised ZeroDivisionError at line \d+ of test_own_methods.py"),
        (alters_its_input, RuntimeError, "read-only"),
        (lambda job: None, RuntimeError, "returned nothing"),
        (lambda job: job.measured.T, RuntimeError, r"shape \(48, 40\); the image has shape \(48, 48\)"),
        (lambda job: Outcome(image=job.measured), RuntimeError, "an image of shape"),
        (lambda job: Outcome(), RuntimeError, "empty"),
        (lambda job: Outcome(curve=np.sqrt), RuntimeError, "TableCurve"),
        (lambda job: Outcome(image=job.plain, status="great"), RuntimeError, "status 'great'"),
        (lambda job: Outcome(image=job.plain, verdict="corrected"), RuntimeError, "verdict on itself"),
        (lambda job: Outcome(image=job.plain, history=[1.0]), RuntimeError, "field of the wrong type"),
        (lambda job: job.plain * 1j, RuntimeError, "complex"),
        (lambda job: job.plain * np.nan, FloatingPointError, "an image in which 2304 of 2304"),
        (lambda job: job.measured + np.inf, FloatingPointError, "projections in which"),
        (lambda job: 1.001 * np.eye(48) - 1, InputError, "lambda returned cannot be assessed"),
        (lambda job, weight: None, InputError, "needs the option weight"),
        (lambda job, size=1: None, InputError, "size, which jbhc.correct takes"),
        (lambda job, custom, terms=(): None, InputError, "terms, which jbhc.correct takes"),
        (lambda: None, InputError, "must take a job"),
        (3, InputError, "not a method"),
    ],
)
def test_a_failure_names_its_cause(scan, method, error, cause):
    with pytest.raises(error, match=cause):
        jbhc.correct(scan, method)


def test_an_array_that_could_be_either_is_refused(scan):
    with pytest.raises(RuntimeError, match="both the image and the projections"):
        jbhc.correct(scan.changed(sinogram=scan.sinogram[:, 4:-4], geometry=GEOMETRY.replace(columns=40)), add_square)


def test_names_are_registered_once(scan):
    methods.register(add_square, "square")
    assert jbhc.correct(scan, "square").method == jbhc.correct(scan, add_square).method == "square"
    for function, name in [(partial(add_square, bend=1), "square"), (add_square, "mac"), (add_square, "../x")]:
        with pytest.raises(InputError, match=name):
            methods.register(function, name)
    for version in range(2):

        @methods.register
        def again(job, version=version): ...

    assert registry.method_for("again").function is again


def test_a_result_is_saved_with_what_the_method_reports(scan, tmp_path):
    def noted(job):
        details = {"reason": "none", "gain": np.float32(2)}
        return Outcome(image=job.plain, details=details, history={"total": [2, 1]}, warnings="Mind the rim.")

    jbhc.save(jbhc.correct(scan, noted), tmp_path / "out")
    record = json.loads((tmp_path / "out/result.json").read_text())
    assert (record["method"], record["details"]["gain"], record["history"]) == ("noted", 2, {"total": [2, 1]})
    assert "Mind the rim." in record["warnings"] and "Mind the rim." in (tmp_path / "out/report.html").read_text()


def test_a_volume_is_given_whole_and_cut_afterwards(scan):
    volume = jbhc.Scan(np.repeat(scan.sinogram[:, None], 4, 1), GEOMETRY.replace(rows=4))

    def numbered(job):
        return job.plain * np.arange(job.grid.slices)[:, None, None]

    result = jbhc.correct(volume, numbered, slices=slice(1, 3))
    np.testing.assert_allclose(result.image.sum((1, 2)) / result.uncorrected.sum((1, 2)), [1, 2], rtol=1e-4)


# The built-in methods use nothing that a user lacks.


@pytest.mark.parametrize("built_in", METHODS.values(), ids=METHODS)
def test_a_built_in_function_is_a_valid_method_of_ones_own(built_in):
    as_own = own_record(built_in.function, "copy")
    assert {option.name for option in as_own.options} == {option.name for option in built_in.options}


def public_known_spectrum(job, spectrum, material):
    model = models.MassAttenuation(spectrum.weights, physics.material(material).attenuation(spectrum.kev))
    return methods.linearise(model, job.scan.sample).curve


def public_mbir(job, custom):
    weights = methods.statistical_weights(job.scan)
    edge = max(0.5 * methods.image_noise(job, weights), 0.01 * methods.find_two_materials(job).light_level)
    prior = objective.QGGMRF(methods.stiffness(job, weights), edge)
    terms = [objective.WeightedLeastSquares(job.measured, weights), prior, objective.NonNegative()]
    curvature = job.radon.T(weights * job.radon(np.ones(job.grid.shape, np.float32))).clip(0) + 4 * prior.weight
    steps = {"image": solvers.ProximalGradient(1 / curvature)}
    start = jbhc.Unknowns(job.plain.clip(0))
    return custom.solve(job, custom.objective(job.radon, terms), start, steps, tolerance=3e-4)


@pytest.mark.parametrize(
    ("name", "remake", "options"),
    [
        ("known-spectrum", public_known_spectrum, {"spectrum": physics.gamma_spectrum(), "material": "Fe"}),
        ("mbir", public_mbir, {"max_iterations": 5}),
    ],
)
def test_a_built_in_method_made_again_from_public_names_gives_the_same(scan, tmp_path, name, remake, options):
    built_in = jbhc.correct(scan, name, **options)
    again = jbhc.correct(scan, remake, checkpoint=tmp_path, **options)
    np.testing.assert_allclose(again.image, built_in.image, atol=1e-6)
    np.testing.assert_array_equal(again.corrected, built_in.corrected)
    assert any(Path(tmp_path).iterdir()) == (name == "mbir")
