"""Each form of the image, read back by a library that did not write it. The part has no symmetry."""

import configparser
import json

import numpy as np
import pytest
import SimpleITK as sitk
import tensorstore
import tifffile
from conftest import run

import jbhc
from jbhc import physics

GEOMETRY = jbhc.Geometry(np.arange(60) * 6, 48, 0.8, 100, 200, rows=37)
BEAD = (3.0, -2.0, 2.4)
BODY = physics.Ellipsoid(0.5, 0, 7, 5, c=5)
SINOGRAM = 0.02 * BODY.chords(GEOMETRY) + 0.2 * physics.Ellipsoid(*BEAD[:2], 1.2, z=BEAD[2], c=1.2).chords(GEOMETRY)
SCAN = jbhc.Scan(SINOGRAM, GEOMETRY, name="a^b\\é", tube_kv=90, tube_filter="<b>Cu</b>")
EVERY = "nrrd,dicom,ome-zarr,slices,raw,uint16"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hand-off")
    jbhc.save(SCAN, folder / "scan.npz")
    options = ["--export", EVERY, "--crop", "10:45,14:40", "--slices", "2:35", "--grey-range", -0.05, 0.3]
    assert run("correct", folder / "scan.npz", "-o", folder / "out", "--method", "fbp", *options) == 0
    return folder / "out"


@pytest.fixture(scope="module")
def image():
    return jbhc.correct(SCAN, "fbp").image[2:35, 14:40, 10:45]


def bead_index(values):
    """As (x, y, z)."""
    return np.argwhere(values > 0.12).mean(0)[::-1]


@pytest.mark.parametrize("name", ["image.nrrd", "dicom", "raw/image.mhd"])
def test_itk_finds_the_bead_where_it_is(out, image, name):
    source = sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(out / name)) if name == "dicom" else str(out / name)
    volume = sitk.ReadImage(source)
    values = sitk.GetArrayFromImage(volume)
    np.testing.assert_allclose(values, image, atol=1e-5)
    np.testing.assert_allclose(volume.GetSpacing(), 0.4)
    np.testing.assert_allclose(volume.TransformContinuousIndexToPhysicalPoint(bead_index(values)), BEAD, atol=0.1)


def test_every_level_of_the_pyramid_has_the_bead_in_its_place(out, image):
    (pyramid,) = json.loads((out / "image.ome.zarr/.zattrs").read_text())["multiscales"]
    assert len(pyramid["datasets"]) == 2 and {axis["unit"] for axis in pyramid["axes"]} == {"millimeter"}
    for level in reversed(pyramid["datasets"]):
        store = {"driver": "file", "path": str(out / "image.ome.zarr" / level["path"])}
        values = tensorstore.open({"driver": "zarr", "kvstore": store}).result().read().result()
        scale, translation = (step[step["type"]][::-1] for step in level["coordinateTransformations"])
        np.testing.assert_allclose((bead_index(values) * scale + translation) * [1, -1, -1], BEAD, atol=0.2)
    np.testing.assert_allclose(values, image, atol=1e-6)


def test_a_pyramid_of_many_chunks_holds_the_means(tmp_path, monkeypatch):
    monkeypatch.setattr("jbhc._export.volume_files._ZARR_CHUNK", (5, 7, 9))
    monkeypatch.setattr("jbhc._export.volume_files._SMALLEST_LEVEL", 12)
    result = jbhc.correct(SCAN, "fbp")
    jbhc.save(result, tmp_path, export=["ome-zarr"])
    store = {"driver": "file", "path": str(tmp_path / "image.ome.zarr/2")}
    coarse = tensorstore.open({"driver": "zarr", "kvstore": store}).result().read().result()
    np.testing.assert_allclose(coarse[:9], result.image[:36].reshape(9, 4, 12, 4, 12, 4).mean((1, 3, 5)), atol=1e-6)


def test_sixteen_bit_files_share_the_grey_range_that_was_asked_for(out, image):
    series = sitk.ReadImage([str(path) for path in sorted((out / "slices").iterdir())])
    assert series.GetSpacing()[:2] == pytest.approx((0.4, 0.4))
    for volume in (series, sitk.ReadImage(str(out / "image-uint16.tif"))):
        np.testing.assert_allclose(-0.05 + 0.35 / 65535 * sitk.GetArrayFromImage(volume), image, atol=1e-5)


def test_vgstudios_header_describes_the_raw_file(out, image):
    header = configparser.ConfigParser()
    lines = (out / "raw/image.vgi").read_text().splitlines()
    header.read_string("\n".join(line for line in lines if not line.startswith("{")))
    size = list(map(int, header["file1"]["size"].split()))
    values = np.fromfile(out / "raw" / header["file1"]["name"], "<f4").reshape(size[::-1])
    np.testing.assert_allclose(values, image, atol=1e-6)
    assert header["geometry"]["resolution"] == "0.4 0.4 0.4"


def test_the_record_and_the_report_say_where_they_come_from(out):
    record, report = json.loads((out / "result.json").read_text()), (out / "report.html").read_text()
    provenance = record["provenance"]
    assert provenance["input"] == str(out.parent / "scan.npz") and provenance["command"].endswith("-0.05 0.3")
    assert (record["scan"]["tube_kv"], record["scan"]["tube_filter"]) == (90, "<b>Cu</b>")
    assert record["image"]["first_voxel_mm"] == pytest.approx([-5.4, 3.8, 6.4])
    for text in (provenance["input"], provenance["date"], "--crop 10:45,14:40", "90 kV", "&lt;b&gt;Cu"):
        assert text in report


def test_a_plane_is_written_in_every_form_and_clipping_is_named(tmp_path):
    plane = jbhc.correct(jbhc.Scan(SINOGRAM[:, 18], GEOMETRY.replace(rows=1, mid_row=0), name=SCAN.name), "fbp")
    jbhc.save(plane, tmp_path, export=EVERY.split(","), grey_range=(0, 0.01))
    assert "clipped" in plane.warnings[-1] and tifffile.imread(tmp_path / "image-uint16.tif").max() == 65535
    for name in ("image.nrrd", "raw/image.mhd"):
        np.testing.assert_array_equal(sitk.GetArrayFromImage(sitk.ReadImage(str(tmp_path / name)))[0], plane.image)
    assert sitk.ReadImage(str(tmp_path / "dicom/slice_0000.dcm")).GetSize() == (48, 48, 1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [(["--crop", "0:99,:"], "0:48"), (["--grey-range", 1, 0], "higher"), (["--grey-range", 0, 1], "16-bit")],
)
def test_what_cannot_be_written_is_refused_before_any_work(out, tmp_path, capsys, options, cause):
    assert run("correct", out.parent / "scan.npz", "-o", tmp_path / "out", *options) == 2
    assert cause in capsys.readouterr().err and not list(tmp_path.iterdir())
