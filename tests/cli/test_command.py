import json
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from conftest import run
from scipy.io import savemat

import jbhc
from jbhc._pipeline.catalogue import METHODS


@pytest.fixture
def arrays(casting):
    scan = casting[0]
    return {
        "sinogram": scan.sinogram,
        "angles_deg": scan.geometry.angles_deg,
        "detector_pitch_mm": 0.17,
        "source_to_axis_mm": 40,
        "source_to_detector_mm": 80,
    }


@pytest.fixture
def scan_file(arrays, tmp_path):
    np.savez(tmp_path / "scan.npz", **arrays)
    return tmp_path / "scan.npz"


def test_correct_writes_every_output(scan_file, tmp_path):
    out = tmp_path / "deep" / "out"
    options = [
        "--method",
        "known-spectrum",
        "--spectrum",
        "gamma",
        "--material",
        "Fe",
        "--size",
        100,
        "--pixel-size",
        0.125,
    ]
    assert run("correct", scan_file, "-o", out, *options) == 0
    with tifffile.TiffFile(out / "image.tif") as tiff:
        image = tiff.asarray()
        assert tiff.imagej_metadata["unit"] == "mm" and tiff.pages[0].resolution == (8, 8)
    assert image.shape == (100, 100) and image.dtype == np.float32
    record = json.loads((out / "result.json").read_text(), parse_constant=pytest.fail)
    assert (record["format_version"], record["method"], record["status"]) == (3, "known-spectrum", "converged")
    assert record["figures"]["before"]["cupping"] > 15 > 2 > abs(record["figures"]["after"]["cupping"])
    assert record["model"]["kind"] == "MassAttenuation" and record["options"]["size"] == 100
    page = (out / "report.html").read_text()
    assert 3 == page.count("data:image/png;base64,") == page.count("src=")
    again = jbhc.load(out / "corrected.npz")
    np.testing.assert_allclose(jbhc.fbp(again.sinogram, again.geometry, 100, 0.125), image, atol=1e-6)
    np.testing.assert_array_equal(tifffile.imread(out / "corrected.tif"), again.sinogram)
    assert [path.name for path in out.parent.iterdir()] == ["out"]


def test_warnings_come_first_and_names_stay_text(arrays, tmp_path, capsys):
    jbhc.save(jbhc.Scan(arrays["sinogram"][:60], jbhc.Geometry(np.arange(60) * 2, 128, 0.1)), tmp_path / "<b>.npz")
    assert run("correct", tmp_path / "<b>.npz", "-o", tmp_path / "out", "--method", "fbp", "-q") == 0
    captured, page = capsys.readouterr(), (tmp_path / "out/report.html").read_text()
    assert "missing wedge" in captured.err and not captured.out
    assert page.index("missing wedge") < page.index("<table>") and "&lt;b&gt;.npz" in page and "<b>.npz" not in page


def test_nothing_is_overwritten_unasked(scan_file, tmp_path, capsys):
    out = tmp_path / "out"
    out.mkdir()
    (out / "image.tif").write_text("mine")
    (out / "notes.txt").write_text("mine")
    command = ["correct", scan_file, "-o", out, "--method", "fbp"]
    assert run(*command) == 2 and "--overwrite" in capsys.readouterr().err
    assert run(*command, "--overwrite") == 2 and (out / "image.tif").read_text() == "mine"
    (out / "image.tif").unlink()
    assert run(*command, "--overwrite") == 0
    assert tifffile.imread(out / "image.tif").shape == (128, 128) and (out / "notes.txt").read_text() == "mine"
    assert run("correct", out / "corrected.npz", "-o", out, "--overwrite") == 2
    assert run("correct", scan_file, "-o", scan_file, "--overwrite") == 2


def test_a_failed_write_leaves_nothing(scan_file, tmp_path, monkeypatch, capsys):
    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("jbhc._export.writer.write_record", full_disk)
    assert run("correct", scan_file, "-o", tmp_path / "out", "--method", "fbp") == 1
    assert "No space" in capsys.readouterr().err and list(tmp_path.iterdir()) == [scan_file]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"sinogram": None}, "no `sinogram`"),
        ({"detector_pitch_mm": None}, "no `detector_pitch_mm`"),
        ({"source_to_axis_mm": None}, "give both"),
        ({"sinogram": np.ones(180)}, "shape"),
        ({"sinogram": np.ones((128, 180))}, "swapped"),
        ({"sinogram": np.ones((180, 0))}, "too small"),
        ({"sinogram": np.ones((180, 8), complex)}, "real numbers"),
        ({"sinogram": np.array([{}], object)}, "not an array of numbers"),
        ({"sinogram": np.full((180, 8), np.nan)}, "NaN"),
        ({"angles_deg": np.arange(7)}, "7 angles"),
        ({"detector_pitch_mm": [1, 2]}, "one number"),
        ({"detector_pitch_mm": "wide"}, "real numbers"),
        ({"source_to_axis_mm": 90}, "swapped"),
        ({"open_beam_counts": -1}, "open_beam_counts"),
        ({"format_version": 99}, "upgrade"),
    ],
)
def test_bad_scans_are_refused_by_name(arrays, tmp_path, capsys, change, cause):
    np.savez(tmp_path / "bad.npz", **{key: value for key, value in (arrays | change).items() if value is not None})
    assert run("correct", tmp_path / "bad.npz", "-o", tmp_path / "out") == 2
    error = capsys.readouterr().err
    assert cause in error and "bad.npz" in error and error.count("\n") == 1
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["x.npz", "x.mat", "x.doc"])
def test_unreadable_files_are_refused(scan_file, tmp_path, capsys, name):
    assert run("info", tmp_path / name) == 2 and "no such file" in capsys.readouterr().err
    for content in (b"", b"hello" * 99, scan_file.read_bytes()[:5000]):
        (tmp_path / name).write_bytes(content)
        assert run("info", tmp_path / name) == 2 and name in capsys.readouterr().err


def test_info_reads_a_helsinki_file(arrays, tmp_path, capsys):
    parameters = {
        "angles": arrays["angles_deg"],
        "distanceSourceOrigin": 40,
        "distanceSourceDetector": 80,
        "pixelSizePost": 0.17,
    }
    savemat(
        tmp_path / "a.mat",
        {"CtDataLimited": {"sinogram": arrays["sinogram"][:, 6:], "parameters": parameters}},
    )
    assert run("info", tmp_path / "a.mat", "--json") == 0
    facts = json.loads(capsys.readouterr().out)
    expected = {
        "views": 180,
        "rows": 1,
        "columns": 122,
        "detector_pitch_mm": 0.17,
        "source_to_axis_mm": 40,
        "angle_step_deg": 2,
    }
    assert facts.items() >= expected.items() and facts["axis_column"] == pytest.approx(57.5, abs=0.1)
    savemat(tmp_path / "b.mat", {"data": arrays["sinogram"], "more": arrays["sinogram"]})
    assert run("info", tmp_path / "b.mat") == 2 and "data, more; name one" in capsys.readouterr().err


def test_info_on_a_measured_scan(data, capsys):
    assert run("info", data / "htc2022/htc2022_ta_full.mat") == 0
    assert {"721", "560", "410.66", "553.74", "0.5"} <= set(capsys.readouterr().out.split())


@pytest.mark.slow
def test_demo_runs_from_anywhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run("demo") == 0
    record = json.loads((tmp_path / "jbhc-demo/result.json").read_text())
    assert record["figures"]["before"]["cupping"] > 15 and abs(record["figures"]["after"]["cupping"]) < 1
    assert record["warnings"] == []


def test_help_names_every_method_without_loading_jax():
    program = "import sys, jbhc.cli\ntry: jbhc.cli.main(sys.argv[1:])\nfinally: assert 'jax' not in sys.modules"
    shown = subprocess.run([sys.executable, "-c", program, "correct", "--help"], check=True, capture_output=True)
    assert set(METHODS) <= set(shown.stdout.decode().split())
