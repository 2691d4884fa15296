"""Volumes that are worked through in parts. The limits of what counts as small are lowered, so that small ones are."""

import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
import tifffile
from conftest import run
from scanners import nikon_folder

import jbhc
from jbhc import InputError, metrics, physics
from jbhc._methods.base import Job
from jbhc._radon.fbp.reconstruction import reconstruct
from jbhc.io._files.stored import Binary
from jbhc.physics import Ellipsoid, Phantom

pytestmark = pytest.mark.usefixtures("blank_pictures")

CONE = jbhc.Geometry(np.arange(96) * 3.75, 96, 1.0, 60, 120, rows=72)
SPECTRUM = physics.tube_spectrum(140, {"Al": 2})
LINEAR = ["--method", "lifton", "--spectrum", "gamma", "--material", "Fe"]


@pytest.fixture(scope="module")
def part():
    """Aluminium with two steel pins, in a cone of 44 degrees."""
    phantom = Phantom().add(Ellipsoid(0, 0, 17, 15, c=16), "Al")
    for x in (-8, 8):
        phantom = phantom.insert(Ellipsoid(x, 1, 3.5, z=1, c=10), "Fe", "Al")
    return physics.simulate(phantom, CONE, SPECTRUM, sub_rays=1)


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr("jbhc._core.scan.SMALL", 0)
    monkeypatch.setattr("jbhc.io._readers.plain.SMALL", 0)
    monkeypatch.setattr("jbhc._core.scan._SAMPLE_RAYS", 2**15)
    monkeypatch.setattr("jbhc.prepare.cleaning._INSPECTED_RAYS", 0)
    monkeypatch.setattr("jbhc.prepare.reduction.SURVEY_VOXELS", 48 * 48 * 36)


@pytest.fixture
def scan_file(part, tmp_path):
    jbhc.save(part, tmp_path / "scan.npz")
    return tmp_path / "scan.npz"


@pytest.fixture(scope="module")
def volume(part):
    return jbhc.correct(part, "lifton", spectrum=physics.gamma_spectrum(), material="Fe").image


@pytest.mark.parametrize("method", ["auto", "krumm"])
@pytest.mark.slow
def test_several_materials_in_a_wide_cone_do_not_depend_on_the_slabs(scan_file, large, tmp_path, monkeypatch, method):
    monkeypatch.setattr("jbhc._methods.auto.rounds._MOST_ROUNDS", 2)
    result, images = jbhc.correct(jbhc.load(scan_file), method), []
    for slices, rays in [(64, 2**24), (8, 10**4)]:
        monkeypatch.setattr("jbhc._export.needs._SLAB_THICKNESSES", (slices,))
        monkeypatch.setattr("jbhc._export.slabs._TASK_RAYS", rays)
        jbhc.save(result, tmp_path / str(slices), export=[])
        images.append(tifffile.imread(tmp_path / f"{slices}/image.tif"))
    sent = pickle.loads(pickle.dumps(result.corrected_scan.frames))  # as to a worker
    np.testing.assert_allclose(sent.gather(), tifffile.imread(tmp_path / "8/corrected.tif"), atol=1e-6)
    assert "sinogram" not in vars(result.scan) and "image" not in vars(result)
    np.testing.assert_allclose(images[0], images[1], atol=1e-5)
    np.testing.assert_allclose(images[0], jbhc.fbp(result.corrected, CONE), atol=1e-5)
    x, y = result.grid.x(), result.grid.y()
    host = (np.hypot(x / 17, y / 15) < 0.85) & (np.hypot(np.abs(x) - 8, y - 1) > 5.5)
    for index in (28, 36):
        assert metrics.unevenness(images[0][index], host) < 0.4 * metrics.unevenness(result.uncorrected[index], host)


def test_glare_from_the_survey_is_nearly_that_from_whole_frames(part, large):
    glare = jbhc.models.Glare([0.05], [12.0])
    measured = np.asarray(glare(part.sinogram / 3))
    frames = Job(part.changed(sinogram=measured), jbhc.Grid(96, 0.5, 72)).without_stray(glare, None).frames
    left = pickle.loads(pickle.dumps(frames)).gather() - part.sinogram / 3
    assert np.abs(left).max() < 0.02 * np.abs(measured - part.sinogram / 3).max()


def test_a_band_of_rows_far_from_the_mid_plane_gets_a_small_survey(part, large):
    band = jbhc.prepare.cropped(part, slice(4, 10))
    grid = Job(band, jbhc.Grid(96, 0.5, 72)).survey.reduced(96, 96).grid
    assert np.prod(grid.shape) < 2 * 48 * 48 * 36 and grid.z().min() > 0


def test_a_quick_look_reads_only_the_rows_that_it_needs(scan_file, volume, large, tmp_path, monkeypatch):
    rows_read, read = np.zeros(CONE.rows), Binary.read

    def counted(frames, views, rows):
        if frames.path == scan_file:
            np.add.at(rows_read, rows, len(views))
        return read(frames, views, rows)

    monkeypatch.setattr("jbhc.prepare.cleaning._RANGE_VIEWS", 4)
    monkeypatch.setattr("jbhc.prepare.alignment._TILT_VIEWS", (8, 8))
    monkeypatch.setattr(Binary, "read", counted)
    assert run("correct", scan_file, "-o", tmp_path / "out", *LINEAR, "--slices", "20:23") == 0
    assert np.median(rows_read) < CONE.views / 4 and rows_read[20] >= CONE.views
    image = tifffile.imread(tmp_path / "out/image.tif")
    np.testing.assert_allclose(image, volume[20:23], atol=0.02 * volume.max())  # the wedge spans a sample's range
    again = jbhc.load(tmp_path / "out/corrected.tif")
    grid = jbhc.Grid(96, 0.5, 72).cut(slice(20, 23))
    assert again.geometry.rows < 20
    np.testing.assert_allclose(jbhc.fbp(again.sinogram, again.geometry, grid), image, atol=0.05 * volume.max())


def test_needs_are_stated_and_a_lack_of_either_is_refused(scan_file, tmp_path, monkeypatch, capsys):
    command = ["correct", scan_file, "-o", tmp_path / "out", "--method", "fbp"]
    assert run(*command, "--max-memory", 0.2) == 2 and "Raise --max-memory" in capsys.readouterr().err
    assert (
        run(*command[:-1], "mac", "--size", 600, "--max-memory", 4) == 2 and "such as auto" in capsys.readouterr().err
    )
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda path, real=shutil.disk_usage: real(path)._replace(free=10**6))
        assert run(*command) == 2 and "of disk" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [scan_file]
    assert run(*command) == 0
    said = capsys.readouterr()
    assert "72 x 96 x 96 needs 0.01 GiB of disk" in said.out and "reconstructing: 0 of 72 slices" in said.err


# The command, killed with no chance to tidy up at the nth call of a function.
KILLED = """
import os, pydoc, signal, sys
import jbhc.cli, jbhc.cli.commands
from jbhc._export import needs, slabs
from jbhc.solvers import checkpoint
owner, name, calls = pydoc.locate(sys.argv[1]), sys.argv[2], iter(range(int(sys.argv[3]) - 1))
needs._SLAB_THICKNESSES, slabs._TASK_RAYS, checkpoint.INTERVAL, real = (32,), 10**5, 0, getattr(owner, name)
def mortal(*arguments, **keywords):
    if next(calls, None) is None:
        os.kill(os.getpid(), signal.SIGKILL)
    return real(*arguments, **keywords)
setattr(owner, name, mortal)
jbhc.cli.main(sys.argv[4:])
"""


def killed(*arguments):
    process = subprocess.run([sys.executable, "-c", KILLED, *map(str, arguments)], capture_output=True, text=True)
    assert process.returncode == -signal.SIGKILL, process.stderr


@pytest.mark.slow
def test_a_killed_command_carries_on_and_refuses_other_input_or_options(scan_file, volume, tmp_path, capsys):
    out = tmp_path / "out"
    command = ["correct", scan_file, "-o", out, *LINEAR]
    killed("jbhc._export.tiff_stack.Stack", "writer", 4, *command)
    assert not out.exists()
    assert run(*command, "--window", "hann") == 2 and "the option window has changed" in capsys.readouterr().err
    stamp = scan_file.stat()
    os.utime(scan_file, ns=(0, 0))
    assert run(*command) == 2 and "the input has changed" in capsys.readouterr().err
    os.utime(scan_file, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    killed("jbhc._export.slabs", "reconstruct", 3, *command)
    assert json.loads((tmp_path / "out.partial/job.json").read_text())["slices"] == [[0, 64]]
    assert run(*command, "--max-memory", 8) == 0 and "reconstructing: 64 of 72" in capsys.readouterr().err
    np.testing.assert_allclose(tifffile.imread(out / "image.tif"), volume, atol=1e-5)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out", "scan.npz"]


@pytest.mark.slow
def test_a_kill_while_the_files_move_in_is_finished(tmp_path):
    (tmp_path / "out").mkdir()
    command = ["correct", nikon_folder(tmp_path / "scan"), "-o", tmp_path / "out", "--method", "fbp"]
    killed("jbhc._export.folders", "remove", 1, *command)
    assert not (tmp_path / "out/result.json").exists() and run(*command) == 0
    names = {
        "corrected-frames",
        "corrected.tif",
        "corrected.toml",
        "image.tif",
        "report.html",
        "result.json",
        "jbhc.json",
    }
    assert {path.name for path in (tmp_path / "out").iterdir()} == names


@pytest.mark.slow
def test_a_killed_iterative_method_carries_on_from_its_checkpoint(casting, tmp_path, capsys):
    jbhc.save(casting[0], tmp_path / "a.npz")
    command = ["correct", tmp_path / "a.npz", "--method", "mac", "--max-iterations", 30, "-o"]
    killed("jbhc.solvers.checkpoint.Checkpoint", "keep", 3, *command, tmp_path / "resumed")
    assert run(*command, tmp_path / "resumed") == 0 and "Resuming" in capsys.readouterr().out
    assert run(*command, tmp_path / "straight") == 0
    resumed, straight = (tifffile.imread(tmp_path / name / "image.tif") for name in ("resumed", "straight"))
    np.testing.assert_allclose(resumed, straight, atol=1e-3 * straight.max())


def test_a_solve_carries_on_only_from_its_own_checkpoint(tmp_path):
    def valley(x):
        return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2

    start, seen = jnp.array([-1.2, 1.0]), []
    straight = jbhc.solve(valley, start, max_iterations=12)
    assert jbhc.solve(valley, start, checkpoint=tmp_path, callback=lambda at: at.number == 5).status == "stopped"
    resumed = jbhc.solve(
        valley, start, max_iterations=12, checkpoint=tmp_path, callback=lambda at: seen.append(at.number)
    )
    assert seen == list(range(6, 13))
    np.testing.assert_array_equal(resumed.history["total"], straight.history["total"])
    assert jbhc.solve(valley, start + 1, max_iterations=3, checkpoint=tmp_path).iterations == 3
    assert jbhc.solve(lambda x: 2 * valley(x), start, max_iterations=3, checkpoint=tmp_path).iterations == 3
    assert jbhc.solve(valley, start * (1 + 2e-7), max_iterations=3, checkpoint=tmp_path).iterations == 12


@pytest.mark.parametrize(("change", "kept"), [(3e-7, 64), (1e-3, 0)])
def test_work_is_kept_if_the_repeated_fit_differs_only_by_rounding(part, tmp_path, monkeypatch, capsys, change, kept):
    monkeypatch.setattr("jbhc._export.needs._SLAB_THICKNESSES", (64,))
    result, calls = jbhc.correct(part, "fbp"), []

    def interrupted(*arguments):
        if calls:
            raise KeyboardInterrupt
        calls.append(1)
        return reconstruct(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("jbhc._export.slabs.reconstruct", interrupted)
        jbhc.save(result, tmp_path / "out")
    again = result.corrected_scan.changed(sinogram=result.corrected * np.float32(1 + change))
    jbhc.save(replace(result, corrected_scan=again), tmp_path / "out", progress=True)
    assert f"reconstructing: {kept} of 72" in capsys.readouterr().err


def test_two_jobs_cannot_write_one_folder(part, tmp_path):
    from filelock import FileLock

    (tmp_path / "out.partial").mkdir()
    with FileLock(tmp_path / "out.partial/lock"), pytest.raises(InputError, match="Another jbhc"):
        jbhc.save(jbhc.correct(part, "fbp"), tmp_path / "out")
