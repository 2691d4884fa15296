import os
from pathlib import Path

import jax
import numpy as np
import pytest

import jbhc
from jbhc import cli, physics
from jbhc._util.programs import make_room_for_programs


def pytest_configure():
    """The tests' arrays are small, so nearly all their time is compiling, and these flags take a third off that.

    XLA refuses a flag that it does not know, so later versions get none. Commands that tests start get none either.
    """
    flags = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
    flags += " --xla_cpu_multi_thread_eigen=false"
    flags += " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
    if jax.__version_info__ < (0, 13):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("XLA_FLAGS", flags)
            jax.jit(abs)(1)  # XLA reads them once


def pytest_collection_modifyitems(items):
    """The longest files go first, so that the two workers end together."""
    longest = ["test_bench.py", "test_calibration.py", "test_every_derivative.py", "test_auto.py", "test_docs.py"]
    longest += ["test_multi_material.py", "test_cone.py", "test_extending.py", "test_single_material.py"]
    longest += ["test_command.py", "test_auto_tv.py", "test_splitting.py", "test_volumes.py", "test_sharding.py"]
    items.sort(key=lambda item: [*longest, item.path.name].index(item.path.name))


def run(*arguments):
    """The command, in this process; returns its exit status."""
    return cli.main([str(argument) for argument in arguments])


@pytest.fixture(scope="module", autouse=True)
def room_for_compiled_code():
    """Each compiled program maps memory, and Linux allows a process 65,530 mappings. Past that, compiling fails."""
    yield
    make_room_for_programs(20_000)


@pytest.fixture
def quick_compile():
    """For tests on tiny arrays, which spend nearly all their time compiling."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def blank_pictures(monkeypatch):
    """For tests that write many reports and look at none. Drawing one takes over a second."""
    monkeypatch.setattr("jbhc.report.rendering.as_png", lambda drawing: b"")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of measured scans."""
    folder = os.environ.get("JBHC_DATA")
    if not folder:
        pytest.skip("needs measured scans: set JBHC_DATA to their folder (see docs/contributing.md)")
    return Path(folder)


@pytest.fixture(scope="session")
def casting():
    """A small, noise-free fan scan of an iron casting along exact chords, and its true image."""
    geometry = jbhc.Geometry(np.arange(180) * 2.0, 128, 0.17, 40, 80)
    phantom = physics.casting()
    scan = physics.simulate(phantom, geometry, physics.gamma_spectrum())
    return scan, phantom.fractions(jbhc.Grid(128, 0.085))[0]


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """The commands that tests start share their compiled code, and leave the user's cache alone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield
