"""Shortcuts that spare a large volume's reading, against the plain way to the same thing."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile

import jbhc
from jbhc import models, physics
from jbhc._core.frames import InMemory
from jbhc._core.grid import grid_for
from jbhc._methods._evidence.weighing import alternating_signs
from jbhc._methods.auto import rounds
from jbhc._methods.base import Job
from jbhc._pipeline.assessment import plane_and_noise
from jbhc.io._files.tiff import _Files
from jbhc.prepare.zingers import WithoutZingers


def counting(rays, read):
    """Frames that add each view to the list `read` as it is read."""

    class Counted(InMemory):
        def read(self, views, rows):
            read.extend(views)
            return super().read(views, rows)

    return Counted(rays)


def test_a_slice_and_its_noise_come_from_one_reading_of_each_view():
    rng, read = np.random.default_rng(0), []

    geometry = jbhc.Geometry(rng.permutation(25) * 14.4, 24, 1.0, 100, 200, rows=12)
    rays, grid = rng.random(geometry.shape, np.float32), grid_for(geometry)
    scan = jbhc.Scan(rays, geometry)
    counted = scan.changed(sinogram=counting(rays, read))
    read.clear()
    plane, noise = plane_and_noise(Job(scan, grid), counted, 3)

    assert sorted(read) == list(range(25))
    for found, views in (plane, rays), (noise, rays * alternating_signs(scan)[:, None, None]):
        np.testing.assert_allclose(found, jbhc.fbp(views, geometry, grid)[3], atol=1e-4 * np.abs(found).max())


def test_a_block_is_not_read_again_to_compare_its_dips_with_the_next_views():
    read = []

    geometry = jbhc.Geometry(np.arange(90) * 4, 64, 0.4, 100, 200, rows=6)
    rays = np.float32(0.3 * physics.Ellipsoid(0, 0, 4).chords(geometry))
    rays[:, :, 30] -= 0.5  # a ring, which its own row shows to be no zinger
    frames = WithoutZingers.of(jbhc.Scan(rays, geometry).changed(sinogram=counting(rays, read)))
    read.clear()

    np.testing.assert_array_equal(frames.read(np.arange(10, 20), np.array([4, 1])), rays[10:20, [4, 1]])
    assert sorted(read) == list(range(9, 21))


def test_a_frames_file_is_opened_once_for_scattered_rows(tmp_path, monkeypatch):
    rays = np.random.default_rng(0).random((12, 9, 16), np.float32)
    names = tuple(f"frame_{view:02}.tif" for view in range(12))
    for name, frame in zip(names, rays, strict=True):
        tifffile.imwrite(tmp_path / name, frame)
    frames = _Files(tmp_path, rays.shape, rays.dtype, ("view", "row", "column"), names)
    frames.gather()
    opened, plain_open = [], Path.open
    monkeypatch.setattr(Path, "open", lambda path, *mode: opened.append(path.name) or plain_open(path, *mode))

    np.testing.assert_array_equal(frames.read(np.arange(2, 6), np.array([7, 0, 3])), rays[2:6, [7, 0, 3]])
    assert opened == list(names[2:6])


@pytest.mark.slow
def test_a_strip_of_rows_shows_the_blur_that_all_rows_do(monkeypatch):
    geometry = jbhc.Geometry(np.arange(120) * 3, 72, 0.6, 100, 200, rows=40)
    part = physics.Phantom().add(physics.Ellipsoid(1, 0, 8, 7, c=5), "Fe")
    scanner = models.Scanner(physics.Tube(160, {"Cu": 0.5}), models.Blur(0.8), models.Glare([0.03], [6.0]))
    job = Job(physics.simulate(part, geometry, scanner, open_beam_counts=1e6), grid_for(geometry))
    start = replace(rounds.Estimate.uncorrected(job), blur_mm=0.5)
    estimate = next(rounds.alternate(start, rounds.fitted_round))

    in_strip = rounds.measured_blur_mm(estimate)
    monkeypatch.setattr(rounds, "_BLUR_MARGIN", geometry.rows)
    assert in_strip == pytest.approx(rounds.measured_blur_mm(estimate), rel=0.01)
    assert in_strip > 0.4 * geometry.detector_pitch  # and not the floor, which any two would share
