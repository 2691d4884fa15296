import json
from dataclasses import replace
from pathlib import Path

import h5py
import matplotlib
import numpy as np
import pytest
import tifffile
from conftest import run

import jbhc
from jbhc import InputError, physics, report
from jbhc._export.exports import EXPORTS
from jbhc.io._files.authorship import RESULT_FILES
from jbhc.physics import Ellipsoid

GEOMETRY = jbhc.Geometry(np.arange(40) * 9, 32, 0.5, 50, 100, 16.25, rows=9, mid_row=4)
SCAN = jbhc.Scan(0.3 * Ellipsoid(0.5, 0, 2.5, z=0.2, c=2).chords(GEOMETRY), GEOMETRY, 1e5, "ball")
SPECTRUM = physics.gamma_spectrum()


@pytest.fixture(scope="module")
def result():
    return jbhc.correct(SCAN, "known-spectrum", spectrum=SPECTRUM, material="Fe")


def test_overwriting_knows_of_every_export():
    assert {export.file_name for export in EXPORTS.values()} <= set(RESULT_FILES)


def test_every_form_of_the_projections_reads_back(result, tmp_path):
    jbhc.save(result, tmp_path, export=["npz", "nxtomo"])
    for name in ("corrected.tif", "corrected.npz", "corrected.nxs"):
        again = jbhc.load(tmp_path / name)
        np.testing.assert_allclose(again.sinogram, result.corrected, atol=1e-6)
        for key, value in vars(GEOMETRY).items():
            np.testing.assert_array_equal(getattr(again.geometry, key), value)
        assert (again.corrected_by, again.open_beam_counts) == ("known-spectrum", 1e5)
    np.testing.assert_array_equal(np.load(tmp_path / "corrected.npz")["sinogram"], result.corrected)
    with h5py.File(tmp_path / "corrected.nxs") as file:
        frames, keys = file["entry/data/data"][()], file["entry/instrument/detector/image_key"][()]
        assert file["entry/definition"][()] == b"NXtomo" and len(file["entry/sample/rotation_angle"]) == len(keys)
    transmission = (frames[keys == 0] - frames[keys == 2]) / (frames[keys == 1] - frames[keys == 2])
    np.testing.assert_allclose(-np.log(transmission), result.corrected, atol=1e-6)


def test_sixteen_bits_come_with_their_scale(result, tmp_path):
    jbhc.save(result, tmp_path, export=["uint16"])
    with tifffile.TiffFile(tmp_path / "image-uint16.tif") as tiff:
        values, tags = tiff.asarray(), tiff.imagej_metadata
    scale = json.loads((tmp_path / "result.json").read_text())["uint16_scale"]
    assert (values.dtype, values.min(), values.max(), tags["spacing"]) == (np.uint16, 0, 65535, 0.25)
    assert (tags["c0"], tags["c1"]) == (scale["offset_per_mm"], scale["slope_per_mm"])
    np.testing.assert_allclose(tags["c0"] + tags["c1"] * values, result.image, atol=0.51 * tags["c1"])


def test_a_large_volume_is_a_stack_as_imagej_writes_one(result, tmp_path, monkeypatch):
    monkeypatch.setattr("jbhc._export.tiff_stack._LARGEST_PLAIN_TIFF", 1000)
    jbhc.save(result, tmp_path)
    with tifffile.TiffFile(tmp_path / "image.tif") as tiff:
        tags = tiff.imagej_metadata
        assert not tiff.is_bigtiff and len(tiff.pages) == 1
        assert (tags["images"], tags["spacing"], tags["unit"]) == (9, 0.25, "mm")
        assert tags["min"] <= 0 and tags["max"] == pytest.approx(result.image.max(), rel=0.05)
        np.testing.assert_allclose(tiff.asarray(), result.image, atol=1e-6)
    np.testing.assert_array_equal(jbhc.load(tmp_path / "corrected.tif").sinogram, result.corrected)


def test_the_curve_as_a_table_and_as_a_polynomial(result, tmp_path):
    jbhc.save(result, tmp_path)
    table, rows = (np.loadtxt(tmp_path / name, delimiter=",", skiprows=1) for name in ("curve.csv", "polynomial.csv"))
    stated = json.loads((tmp_path / "result.json").read_text())["polynomial"]
    np.testing.assert_allclose(np.interp(SCAN.sinogram, *table.T), result.corrected, atol=1e-4)
    by_polynomial = sum(coefficient * SCAN.sinogram**power for power, coefficient, *_ in rows)
    assert np.abs(by_polynomial - result.corrected).max() <= 1.1 * stated["largest_error"] < 0.01
    assert stated["order"] == len(rows) - 1 == 4
    assert stated["domain"] == pytest.approx(rows[0, 2:])
    assert stated["domain"] == pytest.approx([0, SCAN.sinogram.max()], rel=1e-5)


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
@pytest.mark.parametrize(
    "where", ["jbhc._export.tiff_stack.Stack.writer", "jbhc._export.scan_files.facts_of", "jbhc._export.writer.page"]
)
def test_a_full_disk_or_an_interrupt_leaves_the_earlier_result_whole(
    result, tmp_path, monkeypatch, capsys, where, failure
):
    def fail(*_):
        raise failure

    def contents():
        return {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir() if path.is_file()}

    jbhc.save(SCAN, tmp_path / "a.npz")
    jbhc.save(result, tmp_path / "out")
    (tmp_path / "out/mine.txt").write_text("earlier")
    before, command = (
        contents(),
        ["correct", tmp_path / "a.npz", "-o", tmp_path / "out", "--method", "fbp", "--overwrite"],
    )
    with monkeypatch.context() as patch:
        patch.setattr(where, fail)
        assert run(*command) == 1
    assert ("the same command resumes it" in capsys.readouterr().err) == (tmp_path / "out/jbhc.partial").exists()
    assert contents() == before
    if where.endswith("page"):
        assert run(*command) == 0 and "Resuming" in capsys.readouterr().out
        assert "curve.csv" not in contents() and contents()["mine.txt"] == b"earlier"
        assert not list(tmp_path.rglob("*partial*"))


def test_inputs_are_never_replaced(tmp_path):
    (tmp_path / "slices").mkdir()
    for number, frame in enumerate(SCAN.sinogram):
        tifffile.imwrite(tmp_path / f"slices/{number}.tif", frame)
    scan = jbhc.load(tmp_path / "slices", angle_step_deg=9, detector_pitch_mm=0.5)
    with pytest.raises(InputError, match="replace this input"):
        jbhc.save(jbhc.correct(scan, "fbp"), tmp_path, overwrite=True, export=["slices"])
    jbhc.save(SCAN, tmp_path / "a.nxs")
    with pytest.raises(InputError, match="replace this input"):
        jbhc.save(jbhc.load(tmp_path / "a.nxs"), tmp_path / "a.nxs", overwrite=True)
    (tmp_path / "out.partial").mkdir()
    (tmp_path / "out.partial/mine.txt").touch()
    with pytest.raises(InputError, match="in the way"):
        jbhc.save(jbhc.correct(scan, "fbp"), tmp_path / "out", overwrite=True)


@pytest.mark.parametrize(
    "folder", sorted((Path(__file__).parents[1] / "stored").iterdir()), ids=lambda folder: folder.name
)
def test_files_of_every_format_version_still_open(folder, tmp_path):
    """Each folder holds what one release wrote for the same disc. Add one for each new version; change none."""
    scan = jbhc.load(folder / "scan.npz")
    np.testing.assert_allclose(scan.sinogram, 0.3 * Ellipsoid(0.5, 0, 2.5).chords(scan.geometry)[:, 0], atol=1e-6)
    assert run("apply", folder / "result.json", folder / "scan.npz", "-o", tmp_path, "-q") == 0
    for name in ("corrected.npz", "corrected.tif", "corrected.nxs"):
        np.testing.assert_allclose(
            jbhc.load(folder / name).sinogram, tifffile.imread(tmp_path / "corrected.tif"), atol=1e-5
        )


@pytest.mark.filterwarnings("error::UserWarning")
def test_no_label_falls_off_a_picture_whatever_the_users_layout(result, monkeypatch):
    monkeypatch.setitem(matplotlib.rcParams, "figure.constrained_layout.use", True)
    drawn = [draw(result) for draw in (report.before_and_after, report.profile, report.curve_and_residuals)]
    for figure in [*drawn, report.history(replace(result, history={"total": np.geomspace(1e3, 1e-3, 50)}))]:
        inked = figure.get_tightbbox()
        assert np.all(inked.min >= 0) and np.all(inked.max <= figure.get_size_inches())


def test_the_key_of_a_convergence_graph_covers_no_curve_and_stays_on_the_page(result):
    history = {name: np.geomspace(1e3, 1e-3, 50) for name in ("total", "change", "a_term_with_a_rather_long_name")}
    figure = report.history(replace(result, history=history))
    key, curves = figure.axes[0].get_legend().get_window_extent(), figure.axes[0].get_window_extent()
    assert curves.x1 <= key.x0 and key.x1 <= figure.bbox.x1


def test_overwriting_leaves_nothing_of_an_earlier_comparison(casting, tmp_path):
    jbhc.save(casting[0], tmp_path / "scan.npz")
    out = tmp_path / "out"
    where = [tmp_path / "scan.npz", "-o", out, "--overwrite"]
    assert run("compare", *where, "--methods", "fbp,known-spectrum", "--spectrum", "gamma", "--material", "Fe") == 0
    (out / "mine.tif").write_text("kept")
    assert run("compare", *where, "--methods", "fbp") == 0 and not (out / "known-spectrum.tif").exists()
    assert run("correct", *where, "--method", "fbp") == 0
    assert not (out / "fbp.tif").exists() and not (out / "comparison.json").exists() and (out / "mine.tif").exists()
