import csv
import json

import numpy as np
import pytest
import tifffile
from conftest import run
from scanners import nikon_folder

import jbhc
from jbhc import physics
from jbhc.cli import batch
from jbhc.cli.delivery import Delivery
from jbhc.report.batch import Content, Entry, marked_among_fellows

GEOMETRY = jbhc.Geometry(np.arange(90) * 4.0, 64, 0.5, 100, 200)
KNOWN = ["--method", "known-spectrum", "--spectrum", "gamma", "--material", "Al"]


def write_part(path, turn, hole=1.0):
    part = physics.Phantom().add(physics.Ellipsoid(0, 0, 6, 5), "Al")
    part = part.add(physics.Ellipsoid(2 * np.cos(turn), 2 * np.sin(turn), hole), "Al", -1)
    jbhc.save(physics.simulate(part, GEOMETRY, physics.gamma_spectrum()), path, overwrite=True)


@pytest.fixture
def scans(tmp_path):
    for number, (name, hole) in enumerate({"a": 1, "b": 1, "=<b>c #1": 2}.items()):
        write_part(tmp_path / "scans" / f"{name}.npz", number, hole)
    return tmp_path / "scans"


def rows_in(out):
    return list(csv.DictReader((out / "summary.csv").open(encoding="utf-8-sig")))


def test_a_bad_scan_stops_nothing_and_an_odd_part_comes_first(scans, tmp_path):
    (scans / "a-bad.npz").write_bytes(b"PK")
    assert run("batch", scans, "-o", tmp_path / "out", *KNOWN) == 2
    rows = rows_in(tmp_path / "out")
    found = [(row["scan"], row["verdict"], row["needs_a_look"]) for row in rows]
    assert found == [
        ("'=<b>c #1", "converged", "yes"),
        ("a-bad", "refused", "yes"),
        ("a", "converged", "no"),
        ("b", "converged", "no"),
    ]
    assert "differs from the other parts" in rows[0]["notes"]
    page = (tmp_path / "out/index.html").read_text()
    assert "<b>c" not in page and page.count("<img") == 3
    assert page.index("a-bad") < page.index("%3D%3Cb%3Ec%20%231/report.html") < page.index("./a/report.html")


def test_it_resumes_and_redoes_only_what_has_changed(scans, tmp_path, monkeypatch):
    done, written = [], Delivery.written

    def counted(delivery, *arguments, **keywords):
        done.append(delivery.output.name)
        if done == ["=<b>c #1", "a"]:
            raise KeyboardInterrupt
        return written(delivery, *arguments, **keywords)

    monkeypatch.setattr(Delivery, "written", counted)
    command = ["batch", scans, "-o", scans / "out", *KNOWN]
    assert run(*command) == 1 and [row["verdict"] for row in rows_in(scans / "out")] == ["converged", *2 * ["waiting"]]
    assert run(*command) == 0 and done[2:] == ["a", "b"]
    write_part(scans / "b.npz", 3)
    assert run(*command) == 2 and "--overwrite" in rows_in(scans / "out")[2]["notes"]
    assert run(*command, "--overwrite") == 0 and done[4:] == ["b"]


def test_like_gives_every_scan_the_correction_of_one(scans, tmp_path):
    assert run("batch", scans / "b.npz", "-o", tmp_path / "out", "--like", scans / "a.npz", *KNOWN) == 0
    assert run("batch", scans / "b.npz", "-o", tmp_path / "again", "--like", tmp_path / "out/a") == 0
    first, second = (json.loads((tmp_path / f"out/{name}/result.json").read_text()) for name in "ab")
    assert second["method"] == "apply" and second["curve"] == first["curve"] and len(rows_in(tmp_path / "out")) == 1
    np.testing.assert_allclose(
        *(tifffile.imread(tmp_path / out / "b/image.tif") for out in ("out", "again")), atol=1e-6
    )


def test_scans_are_found_in_folders_and_get_names_of_their_own(tmp_path):
    for day in ("monday", "tuesday"):
        (tmp_path / day).mkdir()
        nikon_folder(tmp_path / day / "part 1.5")
    (tmp_path / "frames").mkdir()
    for name in ("frames/0.tif", "frames/1.tif", "photo.tif"):
        (tmp_path / name).touch()
    found = batch.scans_at(tmp_path, set())
    assert batch.folder_names(found) == ["frames", "part 1.5", "tuesday-part 1.5"]


@pytest.mark.parametrize("amounts", [(1, 2, 4, 8), (1, 2), (1, 1.01, 0.99, 1.02)])
def test_no_part_is_odd_among_unlike_few_or_equal_ones(amounts):
    entries = [Entry("", "", content=Content(amount, 1)) for amount in amounts]
    assert not any(entry.difference for entry in marked_among_fellows(entries))
