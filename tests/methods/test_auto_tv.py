"""`auto-tv` on scans along exact chords, and on a measured disc. Most share one shape, and so one compilation."""

import json
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from conftest import run
from scipy import ndimage
from scipy.io import loadmat

import jbhc
from jbhc import Geometry, Grid, metrics, objective, physics
from jbhc._methods.auto_tv import beam, method
from jbhc._methods.auto_tv.state import State, coarsened, finer_jobs
from jbhc._pipeline.memory import fit_bytes
from jbhc._pipeline.registry import method_for
from jbhc.methods import Job
from jbhc.physics import Ellipsoid, Phantom

GRID = Grid(96, 0.25)
TUBE = physics.tube_spectrum(140, {"Al": 2})
FEW = Geometry(np.arange(24) * 7.5, 96, 0.25)
NARROW = Geometry(20 + np.arange(24) * 2.5, 96, 0.25)
BODY, BORE, PATCH = Ellipsoid(0, 0, 10.5, 8.5, 20), Ellipsoid(-1, 4.5, 1.5), Ellipsoid(1, -4, 2)
PINNED = Phantom().add(BODY, "Al").add(BORE, "Al", -1).add(PATCH, "Al", -0.1)
PINNED = PINNED.insert(Ellipsoid(-5.5, -1, 2), "Fe", "Al").insert(Ellipsoid(5.5, 1, 2), "Fe", "Al")
HOST = ndimage.binary_erosion(PINNED.fractions(GRID)[0] > 0.99, iterations=2)
IN_PATCH = ndimage.binary_erosion(Phantom().add(PATCH, "Al").fractions(GRID)[0] > 0.99, iterations=2)


def scanned(phantom, geometry):
    return physics.simulate(phantom, geometry, TUBE, open_beam_counts=1e6)


def unevenness(image):
    host = ndimage.gaussian_filter(image, 1)[ndimage.binary_erosion(HOST, iterations=2)]
    return host.std() / host.mean()


@pytest.fixture(scope="module")
def pinned():
    return jbhc.correct(scanned(PINNED, FEW), "auto-tv")


@pytest.mark.slow
def test_two_materials_from_few_views_are_flatter_than_from_many_by_fbp_and_keep_a_faint_patch(pinned):
    many = scanned(PINNED, Geometry(np.arange(180.0), 96, 0.25))
    assert pinned.status == "converged" and not pinned.warnings
    assert unevenness(pinned.image) < 0.2 * unevenness(np.asarray(jbhc.fbp(many.sinogram, many.geometry)))
    assert pinned.image[IN_PATCH].mean() / np.median(pinned.image[HOST]) == pytest.approx(0.9, abs=0.03)


@pytest.mark.slow
def test_the_corrected_views_have_one_mass_and_the_result_is_saved(pinned, tmp_path):
    def spread(sinogram):
        return sinogram.sum(1).std() / sinogram.sum(1).mean()

    assert spread(pinned.corrected_scan.sinogram) < 0.2 * spread(pinned.scan.sinogram)
    jbhc.save(pinned, tmp_path / "out")
    assert json.loads((tmp_path / "out/result.json").read_text())["details"]["model"] == "any materials"


@pytest.mark.slow
def test_scatter_is_found():
    primary = physics.simulate(PINNED, FEW, TUBE).sinogram
    haze = 0.04 * ndimage.gaussian_filter1d(primary * np.exp(1 - primary), 15)
    result = jbhc.correct(jbhc.Scan(-np.log(np.exp(-primary) + haze), FEW, 1e6), "auto-tv")
    assert 2 < result.details["scatter_percent"] + result.details["glare_percent"] < 6


@pytest.mark.slow
def test_a_term_joins_the_last_round_and_a_frozen_model_stays(pinned):
    def dim_patch(prediction):
        return 1e9 * jnp.mean(prediction.image[IN_PATCH]) ** 2

    result = jbhc.correct(pinned.scan, "auto-tv", terms=[dim_patch], steps={"model": None}, max_iterations=5)
    assert result.history["dim_patch"][-1] < 0.9 * result.history["dim_patch"][0]
    assert result.status == "max_iterations" and "limit of iterations" in result.warnings[0]


@pytest.mark.slow
def test_one_material_is_filled_in_across_a_missing_wedge_with_a_warning():
    phantom = Phantom().add(BODY, "Al").add(BORE, "Al", -1).add(Ellipsoid(3, -3, 3, 1.5), "Al", -1)
    result = jbhc.correct(scanned(phantom, NARROW), "auto-tv")
    assert metrics.relative_square_error(result.image, phantom.fractions(GRID)[0]) < 2
    assert result.details["model"].startswith("one material")
    assert "120 degrees that are missing" in result.warnings[-2] and "one material" in result.warnings[-1]


@pytest.mark.slow
def test_several_materials_across_a_wedge_are_not_taken_for_one():
    result = jbhc.correct(scanned(PINNED, NARROW), "auto-tv")
    assert result.details["model"].startswith("any materials") and "distorted" in result.warnings[-1]


@pytest.mark.slow
def test_plastic_around_metal_is_not_mottled_from_very_few_views_and_there_is_a_warning():
    cable = Phantom().add(Ellipsoid(0, 0, 10), "pmma")
    for x, y in [(-4, 0), (3.5, 3), (2, -4.5)]:
        cable = cable.insert(Ellipsoid(x, y, 1.5), "Fe", "pmma")
    result = jbhc.correct(scanned(cable, Geometry(np.arange(15) * 12.0, 160, 0.15)), "auto-tv")
    plastic = result.image[ndimage.binary_erosion(cable.fractions(result.grid)[0] > 0.99, iterations=3)]
    assert "15 views are very few" in result.warnings[-1]
    assert plastic.std() < 0.2 * plastic.mean()  # from an uncorrected start it is over 1


def test_the_memory_estimate_counts_the_slices_that_a_long_part_adds():
    geometry = Geometry(np.arange(8) * 45.0, 64, 1.0, 50, 100, rows=64)
    ball, rod = (scanned(Phantom().add(Ellipsoid(0, 0, 8, c=height), "Al"), geometry) for height in (8, 500))
    estimates = [fit_bytes(method_for("auto-tv"), scan, Grid(64, 0.5, 64)) for scan in (ball, rod)]
    assert estimates[1] > estimates[0]


def test_a_region_beyond_the_count_is_refused():
    with pytest.raises(jbhc.InputError, match="from 0 to 3"):
        objective.RegionFlatness(np.full((2, 2), 4), np.ones((2, 2)), count=4)


def test_a_wrong_geometry_is_reported():
    wobbling = np.array([np.roll(view, index % 5 - 2) for index, view in enumerate(scanned(PINNED, FEW).sinogram)])
    result = jbhc.correct(jbhc.Scan(wobbling, FEW, 1e6), "auto-tv")
    assert any("unexplained" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_grid_that_is_smaller_than_the_part_shows_its_middle(pinned):
    middle = jbhc.correct(pinned.scan, "auto-tv", size=48, pixel_size=0.25).image
    inside = Grid(48, 0.25).disc()
    assert metrics.relative_square_error(middle * inside, pinned.image[24:72, 24:72] * inside) < 0.5


@pytest.mark.slow
def test_a_long_part_in_a_cone_goes_from_a_coarse_grid_to_the_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(method, "_WORKING_VOXELS", 24 * 24 * 6)
    monkeypatch.setattr(beam, "MOST_FITTED_RAYS", 4000)  # so that the last round keeps the coarse grid's model
    geometry = Geometry(np.arange(20) * 18.0 + np.arange(20) % 2 * 4, 48, 1.0, 100, 200, rows=8)
    phantom = Phantom().add(BODY, "Fe").add(Ellipsoid(-1, 4, 2.5), "Fe", -1)
    jbhc.save(scanned(phantom, geometry), tmp_path / "scan.npz")
    assert run("correct", tmp_path / "scan.npz", "-o", tmp_path / "out", "--method", "auto-tv") == 0
    figures = json.loads((tmp_path / "out/result.json").read_text())["figures"]
    assert abs(figures["after"]["cupping"]) < 0.25 * figures["before"]["cupping"]


def test_an_image_keeps_its_place_on_another_grid():
    def ramp(grid):
        return (grid.x() + 2 * grid.y() + 3 * grid.z()[:, None, None]).astype(np.float32)

    scan = jbhc.Scan(np.zeros((2, 2, 4)), Geometry([0, 90], 4, 1.0, rows=2))
    coarse, fine = Grid(10, 1.0, 9, 0.7), Grid(13, 0.4, 6, -0.2)
    moved = State(Job(scan, coarse), ramp(coarse), 1.0).moved_to(Job(scan, fine))
    np.testing.assert_allclose(moved.image, ramp(fine) * fine.disc(), atol=1e-4)


def test_the_grids_lead_to_the_whole_one_also_where_views_are_left_out():
    geometry = Geometry(np.arange(1500) * 0.12, 777, 0.1)
    whole = Job(jbhc.Scan(np.zeros(geometry.shape, np.float32), geometry), Grid(777, 0.0713))
    assert [job.grid.size for job in finer_jobs(coarsened(whole, 128**2), whole)] == [259]


def test_directional_variation_is_cheap_along_the_rays_of_its_view():
    geometry = Geometry([30.0], 96, 0.25)
    stripes = jbhc.Radon(geometry, GRID).T(jnp.cos(jnp.arange(96) / 4)[None])[28:68, 28:68]  # along the rays
    costs = [
        jbhc.Objective(lambda x: x, [objective.DirectionalTotalVariation(1.0, 1e-4, 1e3, angle, 0.0)])(
            jbhc.Unknowns(stripes)
        )
        for angle in (30.0, 120.0)
    ]
    assert costs[1] < 0.2 * costs[0]


@pytest.mark.slow
def test_a_measured_disc_from_60_degrees(data):
    whole = jbhc.load(data / "htc2022/htc2022_ta_full.mat")
    views = slice(100, 221, 2)
    scan = jbhc.Scan(whole.sinogram[views], whole.geometry.replace(angles_deg=whole.geometry.angles_deg[views]))
    image = jbhc.correct(jbhc.prepare.binned(scan, 4), "auto-tv", size=128, pixel_size=0.8 * 410.66 / 553.74).image
    truth = loadmat(data / "htc2022/htc2022_ta_full_recon_fbp_seg.mat")["reconFullFbpSeg"]
    assert np.corrcoef(image.ravel(), truth.reshape(128, 4, 128, 4).mean((1, 3)).ravel())[0, 1] > 0.97


def test_a_strength_of_zero_is_refused():
    with pytest.raises(jbhc.InputError, match="positive"):
        jbhc.correct(scanned(PINNED, FEW), "auto-tv", strength=0)


@pytest.mark.slow
def test_a_round_part_is_flattened_by_the_refit_on_predicted_views():
    """The joint fit alone leaves over 70% of this cell's artifact."""
    assert jbhc.bench.run("auto-tv", "60-views", "alkaline-cell", columns=320).rows[0].share_left < 20


def test_a_fit_that_diverges_starts_again_with_shorter_steps(monkeypatch):
    """The second round's image is spoilt as too long a step spoils it, unless the steps are cautious."""
    one_round, cautions = method.round_of_any_materials, []

    def overshooting(state, custom):
        cautions.append(state.caution)
        if state.caution == 1 and state.rounds == 1:
            return replace(state, image=-state.image, rounds=2, misfit=5 * state.misfit + 2)
        return one_round(state, custom)

    monkeypatch.setattr(method, "round_of_any_materials", overshooting)
    result = jbhc.correct(scanned(PINNED, FEW), "auto-tv")
    assert cautions[:3] == [1, 1, 10] and not result.warnings
    assert result.image[IN_PATCH].mean() / np.median(result.image[HOST]) == pytest.approx(0.9, abs=0.03)
