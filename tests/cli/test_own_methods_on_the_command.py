"""A method of one's own on the command: from a file, a module, or an installed package."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import run

import jbhc
from jbhc import physics
from jbhc._pipeline import registry
from jbhc.cli.arguments import parsed

MODULE = """
from jbhc import methods

@methods.register
def bent(job, bend=0.1, *, order=1, clip: bool = True, label: str | None = None):
    return methods.PolynomialCurve((1.0, bend), limit=job.scan.peak)

def crashes(job):
    return {}["missing"]

def not_finite(job):
    return job.plain * float("nan")

def binned(job, bin=2): ...

def interrupted(job):
    job.checkpoint.mkdir(exist_ok=True)
    raise KeyboardInterrupt
"""
ENTRY_POINTS = {
    "good": "bent = plug_in:bent\ntwice = plug_in:bent",
    "rival": "fbp = plug_in:crashes\ntwice = plug_in:crashes",
    "broken": "broken = no_such_module:method",
    "malformed": "no equals sign",
}
pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """The working folder, with scan.npz, mine.py, and on the path some packages as pip leaves them."""
    site = tmp_path / "site"
    for name, entries in ENTRY_POINTS.items():
        record = site / f"{name}-1.0.dist-info"
        record.mkdir(parents=True)
        (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        (record / "entry_points.txt").write_text(f"[jbhc.methods]\n{entries}\n")
    (site / "plug_in.py").write_text(MODULE)
    (tmp_path / "mine.py").write_text(MODULE.replace("@methods.register", ""))
    geometry = jbhc.Geometry(np.arange(40) * 4.5, 48, 0.23)
    jbhc.save(physics.simulate(physics.casting(), geometry, physics.gamma_spectrum()), tmp_path / "scan.npz")
    monkeypatch.syspath_prepend(site)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_registered", {})
    yield tmp_path
    sys.modules.pop("plug_in", None)


def test_an_installed_method_corrects_and_its_curve_is_applied_again():
    assert run("correct", "--bend", 0.08, "scan.npz", "-o", "out", "--method", "bent") == 0
    record = json.loads(Path("out/result.json").read_text())
    assert (record["method"], record["status"], record["options"]["bend"]) == ("bent", "finished", 0.08)
    assert run("apply", "out", "scan.npz", "-o", "again") == 0
    np.testing.assert_array_equal(*(jbhc.load(f"{out}/corrected.npz").sinogram for out in ("out", "again")))


@pytest.mark.parametrize("method", ["bent", "plug_in:bent", "mine.py:bent"])
def test_keywords_become_flags(method):
    flags = ["--bend", "1", "--order", "2.5", "--no-clip", "--label", "7"]
    options = parsed(["correct", "scan.npz", "-o", "out", "--method", method, *flags])["options"]
    assert options == {"bend": 1.0, "order": 2.5, "clip": False, "label": "7"}


def test_a_comparison_goes_on_past_methods_that_fail(capsys):
    names = "fbp,broken,mine.py:crashes,mine.py:not_finite,twice,mine.py:bent"
    assert run("compare", "scan.npz", "-o", "out", "--methods", names, "--bend", 0.08) == 0
    record = json.loads(Path("out/comparison.json").read_text())
    cupping = {name: abs(entry["figures"]["cupping"]) for name, entry in record["methods"].items()}
    assert list(cupping) == ["fbp", "bent"] and cupping["bent"] < cupping["fbp"] and Path("out/bent.tif").exists()
    assert list(record["refused"]) == ["broken", "crashes", "not-finite", "twice"]
    assert "rival also names a method fbp" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("method", "status", "cause"),
    [
        ("broken", 2, "reinstall the package broken"),
        ("twice", 2, "is claimed by"),
        ("absent", 2, "no method 'absent'"),
        ("absent.py:bent", 2, "no such file"),
        ("absent:bent", 2, "cannot be imported"),
        ("mine.py:absent", 2, "no function 'absent'"),
        ("mine.py:binned", 2, "--bin is the command's own"),
        ("mine.py:crashes", 1, "raised KeyError at line 9 of mine.py"),
        ("mine.py:not_finite", 1, "NaN"),
    ],
)
def test_a_failure_is_one_line_and_leaves_nothing(capsys, method, status, cause):
    assert run("correct", "scan.npz", "-o", "out", "--method", method) == status
    error = capsys.readouterr().err
    assert cause in error and error.count("\n") == 1 and not list(Path().glob("out*"))


def test_two_functions_of_one_name_are_refused(capsys):
    assert run("compare", "scan.npz", "-o", "out", "--methods", "bent,mine.py:bent") == 2
    assert "named bent" in capsys.readouterr().err


def test_unfinished_work_is_not_resumed_by_edited_code(capsys):
    command = ["correct", "scan.npz", "-o", "out", "--method", "mine.py:interrupted"]
    assert run(*command) == run(*command) == 1 and "Resuming" in capsys.readouterr().out
    Path("mine.py").write_text(MODULE + "# edited")
    assert run(*command) == 2 and "the method's file has changed" in capsys.readouterr().err


def test_help_lists_installed_methods_without_loading_them(folder):
    program = "import sys, jbhc.cli\ntry: jbhc.cli.main(sys.argv[1:])\nfinally: assert 'jax' not in sys.modules"
    path = os.pathsep.join([str(folder / "site"), str(Path(jbhc.__file__).parents[1])])
    command = [sys.executable, "-c", program, "compare", "--help"]
    shown = subprocess.run(command, check=True, capture_output=True, env=os.environ | {"PYTHONPATH": path})
    assert {"bent", "broken"} <= set(shown.stdout.decode().split())
