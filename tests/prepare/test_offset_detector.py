"""Half-field scans along exact chords, of a part that is wider than the detector."""

import numpy as np
import pytest

import jbhc
from jbhc import Geometry, Scan, physics
from jbhc._core.grid import grid_for
from jbhc._methods._evidence.resolution import coarse_job
from jbhc._methods.base import Job
from jbhc._radon.fbp.reconstruction import reconstruct
from jbhc.physics import Ellipsoid
from jbhc.prepare import binned, prepared, ray_weights

FAN = Geometry(np.arange(120) * 3.0, 48, 1.0, 200, 200, axis_column=7.3)
MIRRORED = FAN.replace(axis_column=47 - 7.3)
PARALLEL = FAN.replace(source_to_axis=None, source_to_detector=None)
BODY = Ellipsoid(2, -1, 33, 28, 20)


def chords(geometry, shape=BODY):
    return 0.03 * np.broadcast_to(shape.chords(geometry), (geometry.views, geometry.rows, geometry.columns)).squeeze()


def core(scan):
    """The grey values within 24 mm of the axis."""
    grid = grid_for(scan.geometry)
    return reconstruct(scan, grid)[..., grid.disc(24)]


@pytest.mark.parametrize("geometry", [FAN, MIRRORED, PARALLEL], ids=["left", "right", "parallel"])
def test_the_whole_field_is_reconstructed_with_no_warning(geometry):
    scan = prepared(Scan(chords(geometry), geometry))
    assert (grid_for(geometry).size, grid_for(geometry).pixel_size) == (80, 1.0)
    np.testing.assert_allclose(core(scan), 0.03, rtol=0.04)
    assert scan.warnings == () and "offset-detector" in scan.notes[-1]


@pytest.mark.parametrize("seed", range(8))
def test_every_line_counts_once_and_the_weights_are_smooth(seed):
    rng = np.random.default_rng(seed)
    centre = rng.integers(8, 36) / 2
    geometry = PARALLEL.replace(axis_column=centre, angles_deg=rng.uniform(0, 3) + rng.permutation(120) * 3.0)
    shares = ray_weights(geometry)[0] / np.radians(3)
    paired = shares[: round(2 * centre) + 1]
    np.testing.assert_allclose(paired + paired[::-1], 1, atol=1e-3)
    np.testing.assert_allclose(shares[len(paired) :], 1, atol=1e-3)
    assert np.abs(np.diff(shares, prepend=0)).max() < 0.2


@pytest.mark.parametrize("geometry", [FAN, MIRRORED], ids=["left", "right"])
def test_air_and_drift_come_from_the_long_side(geometry):
    drift = 0.29 + np.linspace(-0.05, 0.05, 120)[:, None]
    noise = np.random.default_rng(0).normal(0, 0.003, geometry.shape)
    scan = prepared(Scan(chords(geometry) + drift + noise, geometry))
    assert np.abs((scan.sinogram - chords(geometry)).mean(1)).max() < 0.008


@pytest.mark.parametrize("geometry", [FAN, MIRRORED], ids=["left", "right"])
def test_a_part_that_overhangs_the_long_side_is_truncated(geometry):
    scan = prepared(Scan(chords(geometry, Ellipsoid(0, 0, 46, 43)), geometry))
    assert "truncation" in scan.warnings[0]
    np.testing.assert_allclose(core(scan), 0.03, rtol=0.06)


def test_what_an_offset_detector_cannot_do_is_named():
    def warning(geometry, convert=np.asarray):
        return prepared(Scan(convert(chords(geometry)), geometry)).warnings[0]

    assert "needs a full turn" in warning(PARALLEL.replace(angles_deg=np.arange(120) * 1.5))
    assert "only 1.7 columns" in warning(FAN.replace(axis_column=1.2))
    assert "transmission" in warning(FAN, lambda sinogram: np.exp(-sinogram))


def test_half_a_ball_is_not_taken_for_swapped_axes():
    geometry = FAN.replace(rows=40, mid_row=19.5)
    assert prepared(Scan(chords(geometry, Ellipsoid(0, 0, 33, c=26)), geometry)).warnings == ()


@pytest.mark.parametrize("geometry", [FAN, MIRRORED], ids=["left", "right"])
def test_bins_mirror_each_other_and_keep_their_place(geometry):
    scan = binned(Scan(np.tile(geometry.column_positions(), (120, 1)), geometry), 5)
    positions = scan.geometry.column_positions()
    np.testing.assert_allclose(scan.sinogram[0], positions, atol=1e-4)
    assert np.abs(positions[:, None] + positions).min() <= 1


def test_a_thin_wide_volume_stays_a_volume_when_it_is_coarsened():
    geometry = FAN.replace(rows=3, mid_row=1)
    assert coarse_job(Job(Scan(chords(geometry), geometry), grid_for(geometry))).scan.geometry.rows > 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("host", "insert", "method"), [("Al", None, "auto"), ("pmma", "Ti", "auto"), ("Al", None, "auto-tv")]
)
def test_an_offset_scan_is_flattened(host, insert, method):
    geometry = Geometry(np.arange(240) * 1.5, 80, 0.64, 100, 200, axis_column=10.3)
    phantom = physics.Phantom().add(Ellipsoid(1, -1, 19, 16, 20), host)
    for x in (-9, 8):
        hole = Ellipsoid(x, 3, 2.5)
        phantom = phantom.insert(hole, insert, host) if insert else phantom.add(hole, host, -1)
    scan = physics.simulate(phantom, geometry, physics.tube_spectrum(100, {"Al": 0.5}), open_beam_counts=1e5)
    result = jbhc.correct(scan, method)
    before, after = (result.figures[stage] for stage in ("before", "after"))
    assert abs(after["cupping"]) < 2 and after["unevenness"] < before["unevenness"] / 3
    assert result.warnings == [] and result.verdict in ("corrected", None)
