import numpy as np
import pytest

import jbhc
from jbhc import InputError, metrics, physics


def even(truth):
    return truth > 0.99


def patch_contrast(image):
    grid = jbhc.Grid(128, 0.085)
    distance = np.hypot(grid.x() + 2.25, grid.y())
    return image[distance < 0.35].mean() / image[(distance > 0.65) & (distance < 0.85)].mean() - 1


@pytest.mark.parametrize(
    ("method", "options"),
    [
        pytest.param("auto", {}, marks=pytest.mark.slow),
        ("mac", {}),
        ("known-spectrum", {"spectrum": physics.gamma_spectrum(), "material": "Fe"}),
    ],
)
def test_the_casting_comes_out_flat_with_its_faint_patch(casting, method, options):
    scan, truth = casting
    result = jbhc.correct(scan, method, **options)
    assert (result.status, result.warnings) == ("converged", [])
    assert metrics.cupping(result.uncorrected, even(truth)) > 15
    assert abs(metrics.cupping(result.image, even(truth))) < 1
    assert metrics.relative_square_error(result.image, truth) < 0.6
    assert patch_contrast(result.image) == pytest.approx(-0.05, abs=0.008)
    # The stated scale, and a model that leads from the image back to the measurements.
    assert np.vdot(result.corrected, scan.sinogram) == pytest.approx(
        np.vdot(result.corrected, result.corrected), rel=1e-4
    )
    predicted = result.model(jbhc.Radon(scan.geometry)(result.image))
    assert np.linalg.norm(predicted - scan.sinogram) < 0.03 * np.linalg.norm(scan.sinogram)


def test_known_spectrum_gives_true_lengths(casting):
    result = jbhc.correct(casting[0], "known-spectrum", spectrum=physics.gamma_spectrum(), material="iron")
    level = result.image[even(casting[1])]
    assert np.median(level) == pytest.approx(result.details["nominal_attenuation_per_mm"], rel=0.01)


def test_mac_survives_noise_an_air_offset_and_an_outlier(casting):
    scan, truth = casting
    noisy = (
        physics.simulate(physics.casting(), scan.geometry, physics.gamma_spectrum(), open_beam_counts=3e4).sinogram
        + 0.29
    )
    noisy[50, 60] += 2.5
    result = jbhc.correct(scan.changed(sinogram=noisy), "mac")
    assert result.status == "converged"
    assert abs(metrics.cupping(result.image, even(truth))) < 2


def test_an_unfinished_fit_says_so(casting):
    result = jbhc.correct(casting[0], "mac", max_iterations=3)
    assert result.status == "max_iterations" and "not converged" in result.warnings[0]


def test_auto_flattens_a_centred_disc_whatever_the_grid_shows(casting):
    disc = physics.Phantom().add(physics.Ellipsoid(0, 0, 4.5), "Ti")
    scan = physics.simulate(disc, casting[0].geometry, physics.tube_spectrum(120), open_beam_counts=1e6)
    result = jbhc.correct(scan, size=64, pixel_size=0.09)  # wholly inside the disc
    assert np.ptp(result.uncorrected) > 0.1 * result.uncorrected.mean()
    assert metrics.unevenness(result.image, np.ones((64, 64), bool)) < 0.5


@pytest.mark.slow
def test_a_measured_disc_comes_out_flat(data):
    result = jbhc.correct(jbhc.load(data / "htc2022/htc2022_ta_full.mat"))
    assert result.figures["before"]["cupping"] > 20
    assert abs(result.figures["after"]["cupping"]) < 1
    assert result.status == "converged"


def test_unknown_methods_and_options_are_refused(casting):
    for arguments, cause in [
        ({"method": "magic"}, "choose from"),
        ({"colour": 3}, "no option colour"),
        ({"method": "known-spectrum"}, "needs"),
        ({"size": 0}, "size"),
    ]:
        with pytest.raises(InputError, match=cause):
            jbhc.correct(casting[0], **arguments)


def test_metrics_on_a_drawn_bowl():
    grid = jbhc.Grid(400, 1.0)
    radius = np.hypot(grid.x(), grid.y())
    bowl = np.select([radius < 100, radius < 150], [0.8, 1.0], 0.02)
    assert metrics.cupping(bowl) == pytest.approx(20, abs=0.01)
    assert metrics.streaks(bowl) == pytest.approx(2 / bowl[radius < 150].mean(), rel=0.01)
    assert metrics.unevenness(bowl, radius < 100) == pytest.approx(0, abs=1e-6)
    assert metrics.relative_square_error([3.0, 3.0], [1.0, 0.0]) == pytest.approx(50)
