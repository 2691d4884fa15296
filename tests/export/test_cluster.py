"""The command, a scheduler and its workers, each in a process of its own, on loopback."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import tifffile
from conftest import run

import jbhc
from jbhc import physics
from jbhc._core.frames import InMemory, Mapped
from jbhc._export import engines
from jbhc._export.slabs import CorrectViews
from jbhc._export.tiff_stack import empty_stack

# The command with thin slabs, so that a small volume has many.
THIN_SLABS = """
import sys, jbhc.cli
from jbhc._export import needs
needs._SLAB_THICKNESSES = (2,)
sys.exit(jbhc.cli.main(sys.argv[1:]))
"""
LINEAR = ["--method", "known-spectrum", "--spectrum", "gamma", "--material", "Fe"]


@pytest.fixture
def cluster(tmp_path):
    """The scheduler's address and the workers, which run in another folder than the command."""
    pytest.importorskip("distributed")
    home = tmp_path / "cluster"
    home.mkdir()

    def started(*arguments):
        command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--scheduler-file", "where.json"]
        command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        return subprocess.Popen(command, cwd=home, stderr=subprocess.DEVNULL)

    scheduler = started("scheduler", "--port", "0")
    workers = [started("worker", "--no-nanny", "--nthreads", "1") for _ in range(2)]
    try:
        yield awaited(lambda: read_json(home / "where.json").get("address"), scheduler), workers
    finally:
        for process in (*workers, scheduler):
            process.kill()
            process.wait()


def read_json(path):
    try:
        return json.loads(path.read_text())
    except (OSError, ValueError):
        return {}


def awaited(condition, process):
    """The condition's first true value, which must come while the process lives."""
    deadline = time.monotonic() + 300
    while not (value := condition()):
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.005)
    return value


@pytest.mark.slow
def test_the_volume_is_the_same_after_a_worker_and_then_the_command_are_killed(cluster, tmp_path, monkeypatch):
    address, workers = cluster
    geometry = jbhc.Geometry(np.arange(60) * 6.0, 64, 1.0, 100, 200, rows=160)
    rod = physics.Phantom().add(physics.Ellipsoid(2, 0, 9, 7, c=35), "Fe")
    sinogram = physics.simulate(rod, geometry, physics.gamma_spectrum(), sub_rays=1).sinogram
    monkeypatch.chdir(tmp_path)
    os.mkdir("scan")
    for view, frame in enumerate(sinogram):
        tifffile.imwrite(f"scan/{view}.tif", frame)
    command = ["correct", "scan", *LINEAR, "--detector-pitch", "1", "--angle-step", "6"]
    command += ["--source-to-axis", "100", "--source-to-detector", "200"]
    large = "import jbhc._core.scan; jbhc._core.scan.SMALL = 0"  # so that the workers read the frames themselves
    on_cluster = [sys.executable, "-c", large + THIN_SLABS, *command, "-o", "out", "--scheduler", address]

    def slices_done():
        return sum(stop - start for start, stop in read_json(tmp_path / "out.partial/job.json").get("slices", []))

    with subprocess.Popen(on_cluster) as client:
        try:
            awaited(slices_done, client)
            workers[0].kill()
            at_the_loss = slices_done()
            awaited(lambda: slices_done() > at_the_loss + 8, client)
        finally:
            client.kill()
    assert client.returncode == -signal.SIGKILL and slices_done() < geometry.rows

    again = subprocess.run(on_cluster, capture_output=True, text=True, timeout=300)
    assert again.returncode == 0 and "Resuming" in again.stdout, again.stderr
    assert run(*command, "-o", "alone") == 0
    np.testing.assert_allclose(tifffile.imread("out/image.tif"), tifffile.imread("alone/image.tif"), atol=1e-5)


@pytest.mark.slow
def test_workers_of_another_version_are_refused_and_the_loss_of_all_is_named(cluster, monkeypatch, capsys):
    address, workers = cluster
    with monkeypatch.context() as patch, pytest.raises(jbhc.InputError, match=r"has jbhc .*, and this is 9\.9"):
        patch.setattr(engines, "__version__", "9.9")
        with engines.engine_for(address):
            pass
    monkeypatch.setattr(engines, "_LOST_WORKERS_SECONDS", 1)
    with engines.engine_for(address) as engine, pytest.raises(OSError, match="every worker was lost"):
        for worker in workers:
            worker.kill()
        list(engine(len, [range(1)]))
    assert "no workers" in capsys.readouterr().err


def test_a_task_that_outlives_its_job_leaves_the_next_jobs_file_alone(tmp_path):
    path = tmp_path / "corrected.part"

    def start_another_job(block):
        path.unlink()
        empty_stack(path, block.shape, 1.0)
        return block

    frames = Mapped(InMemory(np.ones((2, 3, 5), np.float32)), start_another_job)
    CorrectViews(frames, empty_stack(path, frames.shape, 1.0))(range(2))
    assert not tifffile.imread(path).any()
