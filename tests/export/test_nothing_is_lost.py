"""Only what jbhc can show that it wrote is replaced or removed."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from conftest import run

import jbhc
from jbhc import InputError, physics
from jbhc._export import workspace, writer
from jbhc._results import saving
from jbhc._util import limits
from jbhc.cli import commands

pytestmark = pytest.mark.usefixtures("blank_pictures")

GEOMETRY = jbhc.Geometry(np.arange(40) * 9, 32, 0.5, 50, 100, 16.25, rows=9, mid_row=4)
SCAN = jbhc.Scan(0.3 * physics.Ellipsoid(0.5, 0, 2.5, z=0.2, c=2).chords(GEOMETRY), GEOMETRY, 1e5, "ball")


@pytest.fixture(scope="module")
def plain():
    return jbhc.correct(SCAN, "fbp")


@pytest.fixture(scope="module")
def with_curve():
    return jbhc.correct(SCAN, "known-spectrum", spectrum=physics.gamma_spectrum(), material="Fe")


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["image.tif", "result.json", "report.html", "jbhc.json", "dicom/a.dcm", "curve.csv"])
def test_a_users_file_of_the_same_name_is_not_replaced(with_curve, tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("{}")
    with pytest.raises(InputError, match=f"{name}: .* did not write"):
        jbhc.save(with_curve, tmp_path, overwrite=True, export=["dicom"])
    assert {file: held for file, held in contents(tmp_path).items() if "partial" not in file} == {name: b"{}"}


def test_of_an_earlier_result_only_its_own_unchanged_files_go(plain, with_curve, tmp_path):
    jbhc.save(with_curve, tmp_path, export=["slices", "nrrd"])
    mine = dict.fromkeys(["hounsfield.tif", "curve.csv"], b"mine")
    for name, held in mine.items():
        (tmp_path / name).write_bytes(held)
    jbhc.save(plain, tmp_path, overwrite=True)
    assert mine.items() <= contents(tmp_path).items()
    assert not {"polynomial.csv", "image.nrrd", "slices/slice_0000.tif"} & set(contents(tmp_path))
    tifffile.imwrite(tmp_path / "image.tif", 2 * plain.image)
    with pytest.raises(InputError, match="changed since"):
        jbhc.save(plain, tmp_path, overwrite=True)


@pytest.mark.parametrize("version", ["1", "2"])
def test_a_result_of_an_earlier_release_is_replaced_and_a_users_files_in_it_are_not(plain, tmp_path, version):
    out = shutil.copytree(Path(__file__).parents[1] / "stored" / version, tmp_path / "out")
    tifffile.imwrite(out / "hounsfield.tif", np.ones((4, 4), np.float32))
    (out / "curve.csv").write_text("mine")
    jbhc.save(plain, out, overwrite=True, export=[])
    assert json.loads((out / "result.json").read_text())["method"] == "fbp"
    assert {"hounsfield.tif", "curve.csv", "scan.npz"} <= set(contents(out))
    assert not {"corrected.npz", "corrected.nxs"} & set(contents(out))


def test_a_kill_while_the_files_move_in_is_finished_by_the_same_call(plain, with_curve, tmp_path, monkeypatch):
    jbhc.save(with_curve, tmp_path / "out")
    replace = Path.replace

    def killed_at_the_report(path, target):
        if path.name == "report.html":
            raise KeyboardInterrupt
        return replace(path, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", killed_at_the_report)
        jbhc.save(plain, tmp_path / "out", overwrite=True)
    jbhc.save(plain, tmp_path / "out", overwrite=True)
    jbhc.save(plain, tmp_path / "fresh")
    assert set(contents(tmp_path / "out")) == set(contents(tmp_path / "fresh"))


@pytest.mark.parametrize("late", ["correct", "compare"])
def test_of_two_commands_into_one_new_folder_the_later_is_refused(tmp_path, monkeypatch, capsys, late):
    jbhc.save(SCAN, tmp_path / "a.npz")
    where = [tmp_path / "a.npz", "-o", tmp_path / "out"]
    calls = {"correct": ["correct", *where, "--method", "fbp"], "compare": ["compare", *where, "--methods", "fbp"]}
    (early,) = set(calls) - {late}
    owner, name = (writer, "page") if late == "correct" else (commands, "save_comparison")
    original, written = getattr(owner, name), {}

    def overtaken(*arguments):
        assert run(*calls[early]) == 0
        written.update(contents(tmp_path / "out"))
        return original(*arguments)

    monkeypatch.setattr(owner, name, overtaken)
    assert run(*calls[late]) == 2 and "not empty" in capsys.readouterr().err
    assert contents(tmp_path / "out") == written


@pytest.mark.parametrize("state", ["{}", '{"identity": "mine"}', "not JSON"])
def test_a_users_partial_folder_is_kept_whatever_it_holds(plain, tmp_path, state):
    (tmp_path / "out.partial").mkdir()
    (tmp_path / "out.partial/job.json").write_text(state)
    with pytest.raises(InputError, match="in the way"):
        jbhc.save(plain, tmp_path / "out", overwrite=True)
    assert contents(tmp_path) == {"out.partial/job.json": state.encode()}


def test_a_result_among_bare_frames_leaves_them_readable(tmp_path):
    for number, frame in enumerate(SCAN.sinogram):
        tifffile.imwrite(tmp_path / f"{number}.tif", frame)
    stated = {"angle_step_deg": 9, "detector_pitch_mm": 0.5, "find_axis": False}
    jbhc.save(jbhc.correct(jbhc.load(tmp_path, **stated), "fbp"), tmp_path, overwrite=True, export=["uint16", "npz"])
    np.testing.assert_array_equal(jbhc.load(tmp_path, **stated).sinogram, SCAN.sinogram)


@pytest.mark.parametrize("name", ["image.part", "corrected.part"])
@pytest.mark.parametrize("killed_in", [(writer, "page"), (writer.Writer, "finish")], ids=["work", "end"])
def test_an_unfinished_file_that_was_cut_short_is_made_again(plain, tmp_path, monkeypatch, name, killed_in):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(*killed_in, lambda *_: 1 / 0)
        jbhc.save(plain, tmp_path / "out")
    with (workspace.Workspace(tmp_path / "out").folder / name).open("r+b") as file:
        file.truncate(900)
    jbhc.save(plain, tmp_path / "out")
    np.testing.assert_allclose(tifffile.imread(tmp_path / "out/image.tif"), plain.image, atol=1e-6)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out/corrected.tif"), plain.corrected)


def test_a_calibration_replaces_no_other_kind_of_file(tmp_path):
    (tmp_path / "a.html").write_text("mine")
    with pytest.raises(InputError, match="did not write"):
        saving.check_calibration_path(tmp_path / "a.json", overwrite=True)


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.tif", "a.h5"])
def test_a_compressed_file_is_not_unpacked_beyond_the_memory_limit(tmp_path, monkeypatch, capsys, name):
    monkeypatch.setattr(limits, "_ALWAYS_FITS", 0)
    zeros = np.zeros((1000, 1000), np.float32)
    np.savez_compressed(tmp_path / "a.npz", sinogram=zeros)
    scipy.io.savemat(tmp_path / "a.mat", {"first": 1, "CtDataFull": {"sinogram": zeros}}, do_compression=True)
    tifffile.imwrite(tmp_path / "a.tif", zeros, compression="zlib")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("exchange/data", data=zeros[None], chunks=(1, 1000, 1000), compression="gzip")
    assert run("correct", tmp_path / name, "-o", tmp_path / "out", "--max-memory", 0.004) == 2
    assert "too much to hold in memory within --max-memory" in capsys.readouterr().err


def test_a_batch_schedulers_limit_on_an_outer_control_group_is_read(tmp_path, monkeypatch):
    (tmp_path / "slurm/job/step").mkdir(parents=True)
    (tmp_path / "slurm/job/memory.max").write_text("123456\n")
    (tmp_path / "slurm/job/step/memory.max").write_text("max\n")
    (tmp_path / "own").write_text("0::/slurm/job/step\n")
    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    monkeypatch.setattr(limits, "_OWN_GROUPS", tmp_path / "own")
    assert limits.available_memory() == 123456
