"""Programs that are kept from one process to the next."""

import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jbhc
from jbhc import Grid
from jbhc._util import programs
from jbhc._util.programs import keep_programs_in, kept_jit
from jbhc.cli import process
from jbhc.models import Glare

traces = []
ONES = np.ones(3, np.float32)


@kept_jit
def scaled(values, factor, passenger=None):
    traces.append(factor)
    return {"values": factor * values, "label": "scaled", "passenger": passenger}


@pytest.fixture
def restart(tmp_path, monkeypatch):
    """Forget all but the files, as a new process would."""

    def forget(folder=tmp_path):
        keep_programs_in(folder)
        traces.clear()

    monkeypatch.setattr(programs, "_source_changed_since_start", lambda: False)
    forget()
    yield forget
    keep_programs_in(None)


def test_a_kept_program_is_not_traced_again(restart):
    scaled(ONES, 2, Glare([0.1], [3.0]))
    restart()
    result = scaled(3 * ONES, 2, Glare([0.2], [3.0]))
    assert not traces
    assert result["values"].tolist() == [6, 6, 6]
    assert result["label"] == "scaled"
    assert eqx.tree_equal(result["passenger"], Glare([0.2], [3.0]))


def test_whatever_a_trace_can_see_makes_another_program(restart):
    calls = [
        (ONES, 2),
        (ONES, 2.0),
        (ONES[:2], 2),
        (ONES.astype(np.int32), 2),
        (ONES, 2, Grid(4, 1.0)),
        (ONES, 2, Grid(4, 2.0)),
        (jnp.asarray(1.0), 2),
        (np.float32(1), 2),
    ]
    for call in calls:
        scaled(*call)
    with jax.enable_x64(True):
        scaled(ONES, 2)
    assert len(traces) == len(calls) + 1


def test_other_source_or_flags_make_another_program(restart, monkeypatch, tmp_path):
    monkeypatch.setattr(programs, "_SOURCE", tmp_path)
    for source, flag in [("a = 1", "0"), ("a = 2", "0"), ("a = 2", "1")]:
        (tmp_path / "module.py").write_text(source)
        monkeypatch.setenv("XLA_SOME_FLAG", flag)
        restart()
        scaled(ONES, 2)
        assert traces


def test_nothing_is_kept_once_the_source_was_edited(monkeypatch, tmp_path):
    monkeypatch.setattr(programs, "_SOURCE", tmp_path)
    (tmp_path / "module.py").write_text("a = 1")
    assert programs._source_changed_since_start()


def test_code_of_ones_own_is_never_kept(restart, tmp_path):
    class Own(eqx.Module):
        pass

    for passenger in (Own(), blend, lambda: None):
        scaled(ONES, 2, passenger)
    assert not list(tmp_path.iterdir())


def blend():
    """A function that can be pickled."""


def test_a_damaged_or_unwritable_store_is_harmless(restart, tmp_path):
    scaled(ONES, 2)
    (file,) = tmp_path.iterdir()
    whole = file.read_bytes()
    for damaged in (b"", whole[:-9], whole[:200] + bytes(8) + whole[208:]):
        file.write_bytes(damaged)
        restart()
        assert scaled(ONES, 2)["values"].tolist() == [2, 2, 2]
        assert traces
    restart(file / "no folder")
    assert scaled(ONES, 2)["values"].tolist() == [2, 2, 2]


def test_it_can_be_differentiated(restart):
    assert jax.grad(lambda values: scaled(values, 2)["values"].sum())(ONES).tolist() == [2, 2, 2]


@pytest.mark.slow
def test_a_new_process_runs_what_calls_lapack_or_came_from_jaxs_cache(tmp_path):
    script = """
import pathlib, sys, jax, numpy as np
from jbhc._util import programs
programs._source_changed_since_start = lambda: False
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

@programs.kept_jit
def norm(matrix):
    print("traced")
    return jax.numpy.linalg.svd(2 * matrix, compute_uv=False)[0] + 1

for folder in sys.argv[2:]:
    programs.keep_programs_in(pathlib.Path(sys.argv[1], folder))
    jax.clear_caches()
    print(norm(np.eye(2, dtype=np.float32)))
"""

    def printed(*folders):
        command = [sys.executable, "-c", script, tmp_path, *folders]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()

    assert printed("first", "second") == ["traced", "3.0", "traced", "3.0"]
    again = printed("first", "second")
    assert again[0] == again[-1] == "3.0"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits a process's mappings")
def test_a_long_run_of_corrections_forgets_compiled_code_in_time(casting, monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    for most, expected in ((10**9, []), (10, [True])):
        monkeypatch.setattr("jbhc._util.programs._MOST_MAPPINGS", most)
        jbhc.correct(casting[0], "fbp")
        assert cleared == expected


def test_the_commands_cache_is_private_and_bounded_for_all_hosts(tmp_path, monkeypatch):
    monkeypatch.setattr(process, "_root", lambda: tmp_path)
    monkeypatch.setattr(process, "_MOST_BYTES", 25)
    for age, host in enumerate(["programs", "one", "another"]):
        (tmp_path / host).mkdir()
        (tmp_path / host / "a-cache").write_bytes(bytes(10))
        os.utime(tmp_path / host / "a-cache", (100 - age,) * 2)
    process._prune()
    assert {path.parent.name for path in tmp_path.glob("*/*")} == {"programs", "one"}
    (tmp_path / "programs").chmod(0o777)
    assert process._private_folder("programs").stat().st_mode & 0o777 == 0o700
