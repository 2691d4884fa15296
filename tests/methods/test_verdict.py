"""The evidence on a correction, for corrections whose worth is known because they are made from the truth."""

import numpy as np
import pytest

import jbhc
from jbhc import Geometry, Grid, physics, report
from jbhc._methods._evidence import verdict, weighing
from jbhc._methods._evidence.artifact_left import ArtifactLeft
from jbhc._methods._evidence.weighing import weigh
from jbhc._methods.base import Job, Outcome
from jbhc._pipeline.catalogue import METHODS
from jbhc._pipeline.correction import assessed
from jbhc._pipeline.request import Request
from jbhc.physics import Ellipsoid, Phantom

GEOMETRY, GRID = Geometry(np.arange(240) * 0.75, 160, 0.15), Grid(160, 0.15)
TUBE = physics.tube_spectrum(100, {"Al": 1})


def plastic_with_pins():
    phantom = Phantom().add(Ellipsoid(0, 0, 11, 9), "pmma").add(Ellipsoid(0, -5, 1.5), "pmma", -1)
    for x, y in [(-5, 0), (5, 1), (0, 5)]:
        phantom = phantom.insert(Ellipsoid(x, y, 1.4), "Fe", "pmma")
    return phantom


@pytest.fixture(scope="module")
def job():
    return Job(physics.simulate(plastic_with_pins(), GEOMETRY, TUBE, open_beam_counts=1e7, sub_rays=1), GRID)


def linear(job, plastic=1.0):
    """The projections with no hardening, and with the plastic's grey times a factor."""
    lengths = plastic_with_pins().lengths(GEOMETRY)
    greys = np.linalg.lstsq(lengths.reshape(2, -1).T, job.measured.ravel())[0]
    return np.tensordot(greys * [plastic, 1], lengths, 1).astype(np.float32)


def judged(job, rays):
    """What the pipeline makes of projections that a method calls corrected."""
    outcome = Outcome(corrected=rays.astype(np.float32), verdict="corrected", details={"model": "true"})
    request = Request(job.grid.size, job.grid.pixel_size, None, "ramp", jbhc.prepare.Preparation())
    return assessed(METHODS["auto"], job, outcome, {}, request, request.extent(job.scan.geometry))


@pytest.mark.parametrize(
    ("share", "expected"), [(1, "corrected"), (0.7, "partly corrected"), (1.3, "partly corrected")]
)
def test_the_verdict_follows_the_share_of_the_artifact_that_was_removed(job, share, expected):
    result = judged(job, job.measured + share * (linear(job) - job.measured))
    assert result.verdict == expected
    assert result.details["artifact_left_percent"] == pytest.approx(100 * abs(1 - share), abs=15)
    assert result.details["misfit_percent"] == result.figures["after"]["unevenness"]


@pytest.mark.parametrize(("share", "is_better"), [(1, True), (0.5, True), (0, False), (-1, False)])
def test_a_correction_is_applied_only_if_it_removes_some_of_the_artifact(job, share, is_better):
    evidence = weigh(job, job.measured + share * (linear(job) - job.measured))
    assert evidence.is_better == is_better
    assert evidence.share_left == pytest.approx(1 - share, abs=0.2) or share < 0


def test_a_small_dense_insert_that_is_overcorrected_lowers_the_verdict():
    phantom = Phantom().add(Ellipsoid(0, 0, 11, 9), "Al").insert(Ellipsoid(4, 2, 1.6), "Cu", "Al")
    job = Job(physics.simulate(phantom, GEOMETRY, TUBE, open_beam_counts=1e7, sub_rays=1), GRID)
    host, insert = phantom.lengths(GEOMETRY)
    greys = np.linalg.lstsq(np.c_[host.ravel(), insert.ravel()], job.measured.ravel())[0]
    right = greys[0] * host + greys[1] * insert
    assert judged(job, right).verdict == "corrected"
    domed = judged(job, right + 0.1 * greys[1] * insert * ((insert / 3.2) ** 2 - 0.75))
    assert domed.verdict == "partly corrected"
    assert domed.details["worst_material_left_percent"] > domed.details["artifact_left_percent"]


def test_a_volume_is_judged_at_the_height_of_its_artifact():
    geometry = Geometry(np.arange(120) * 1.5, 96, 0.25, rows=24)
    phantom = Phantom().add(Ellipsoid(0, 0, 11, 9), "Al")
    for x in (-5, 5):
        phantom = phantom.insert(Ellipsoid(x, 0, 1.2, 1.2, c=1, z=1.9), "Cu", "Al")
    job = Job(physics.simulate(phantom, geometry, TUBE, open_beam_counts=1e7, sub_rays=1), Grid(96, 0.25, 24))
    lengths = phantom.lengths(geometry)
    right = np.tensordot(np.linalg.lstsq(lengths.reshape(2, -1).T, job.measured.ravel())[0], lengths, 1)
    has_pins = lengths[1].any((0, 2))[:, None]
    results = [judged(job, right + left * has_pins * (job.measured - right)) for left in (0, 0.5)]
    assert [result.verdict for result in results] == ["corrected", "partly corrected"]
    assert not has_pins[results[1].shown_slice]


def test_a_flat_image_is_no_better_if_matter_has_gone(job):
    evidence = weigh(job, linear(job, plastic=-1))
    assert not evidence.is_better and "material into air" in verdict.reason_against(evidence)


def test_the_views_disagreement_measures_the_hardening(job):
    evidence = weigh(job, linear(job))
    assert evidence.consistent_fraction == pytest.approx(1, abs=0.15) and verdict.doubts_about(evidence) == []


@pytest.mark.parametrize("method", ["krumm", "ebhc", "mbir-bhc"])
@pytest.mark.slow
def test_other_blind_methods_get_the_same_check_as_a_warning(method, monkeypatch):
    monkeypatch.setattr(verdict, "_LITTLE_LEFT", ArtifactLeft(-1, -1, -1))
    geometry = Geometry(np.arange(90) * 2, 64, 0.375)
    scan = physics.simulate(plastic_with_pins(), geometry, TUBE, open_beam_counts=1e7)
    result = jbhc.correct(scan, method, **({"max_iterations": 3} if method == "mbir-bhc" else {}))
    assert result.verdict is None and result.warnings[-1].endswith("Try auto.")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_streak_that_krumm_paints_as_a_material_is_reported(seed):
    phantom = Phantom().add(Ellipsoid(0, 0, 9.5, 8.5), "pmma")
    for x, y, material in [(-5, -0.5, "Cu"), (5, 0.5, "Cu"), (-1, 5, "Al"), (1, -5, "Al")]:
        phantom = phantom.insert(Ellipsoid(x, y, 1.8), material, "pmma")
    geometry, tube = Geometry(np.arange(160) * 1.125, 160, 21 / 160), physics.tube_spectrum(180, {"Cu": 0.25})
    result = jbhc.correct(physics.simulate(phantom, geometry, tube, open_beam_counts=1e6, seed=seed), "krumm")
    assert result.image[78:82, 65:95].mean() < 0.5 * result.image[40:44, 100:110].mean()
    assert "painted in" in result.warnings[-1]


def test_the_check_is_silent_on_a_good_correction_and_not_on_a_bad_one(job):
    good, bad = (job.scan.changed(sinogram=rays) for rays in (linear(job), 2 * job.measured - linear(job)))
    assert verdict.second_opinion(job, good, ArtifactLeft(0, 0, 0)) == []
    assert "no better than plain FBP" in verdict.second_opinion(job, bad, ArtifactLeft(0, 0, 0))[0]


def test_the_report_measures_and_shows_a_light_host_beside_dense_pins(job):
    result = jbhc.correct(job.scan, "krumm")
    plastic, iron = plastic_with_pins().fractions(GRID) > 0.5
    host, _ = result.regions
    assert np.mean(plastic[host]) > 0.95 and host.sum() > 0.7 * plastic.sum()
    figure = report.before_and_after(result)
    first = figure.axes[1].images[0]
    assert 0.3 < np.ma.median(first.norm(first.get_array())[plastic]) < 0.7
    assert np.median(result.image[iron]) > first.norm.vmax
    assert any("dense material" in text.get_text() for text in figure.texts)


def test_a_correction_that_erases_most_of_the_shadow_has_lost_matter():
    rays = np.tile(np.r_[np.zeros(4), np.full(20, 0.5), np.full(8, 4.0)], (6, 1))
    job = Job(jbhc.Scan(rays, jbhc.Geometry(np.arange(6) * 30, 32, 1.0)), jbhc.Grid(32, 1.0))
    assert weighing._erased_shadow(job, np.where(rays < 1, 0.15 * rays, rays)) == pytest.approx(20 / 28)
    assert weighing._erased_shadow(job, np.where(rays < 1, 0.4 * rays, rays)) == 0


def test_a_small_gain_on_a_flat_image_is_not_worth_a_correction():
    views = {"noise": 0.0015, "consistent_fraction": 1.0, "uncertainty": 2.0, "vanished": 0.0}
    assert not weighing.Evidence(before=0.0035, after=0.0029, **views).is_better
    assert weighing.Evidence(before=0.01, after=0.002, **views).is_better


@pytest.mark.slow
def test_a_measured_synchrotron_scan_is_left_unchanged(data):
    assert jbhc.correct(jbhc.load(data / "dxchange/tooth.h5")).verdict == "unchanged"
