"""North Star and TESCAN folders, and the tube as every format states it."""

import itertools

import h5py
import numpy as np
import pytest
import tifffile
from scanners import transmission

import jbhc
from jbhc import InputError
from jbhc.io import read_spectrum, read_wedges
from jbhc.io.formats import read_file
from jbhc.io.loading import describe_file

NORTH_STAR = """<NSI Reconstruction Project>
  <Object Radiograph>
    <file>Radiographs-part\\part-radio*.tif
    <pitch>0.8 0.8
    <number>36
    <angleStep>10
  </Object Radiograph>
  <Correction>
    <flipH>{flip_h}
    <flipV>{flip_v}
    <rotate>{turn}
  </Correction>
  <Geometry>
    <Processed>
      <clockwise>False
    </Processed>
    <Result>
      <source>0 0 -50
      <axis>0 -1 0
      <reference>16.8 2.4 50
      <normal>0 0 1
      <horizontal>-1 0 0
    </Result>
  </Geometry>
  <Detector>
    <width pixels>{width}
    <height pixels>{height}
  </Detector>
  <Setup>
    <fixturing>
    <phys filter>0.040" Cu
  </Setup>
</NSI Reconstruction Project>
"""
ACQUISITION = """[Camera settings]
Columns = 40
Rows = 8
[Acquisition settings]
File base name = "scan_"
projs_per_360 = 40
total projections = 41
[CT-parameters IN]
Start angle = "0.000000"
Last angle = "360.000000"
SOD = "50"
SDD = "100"
COR = "21.5"
VC = "3.5"
Pixel size = "0.8"
"""
SCAN_SETTINGS = """COR : 21.5
VC : 3.5
SDD : 100
SOD : 50
Voxel size : 400
Binning value : 2
ROI (LTRB) : 10,4,89,19
scan type:
smooth scan
# projections: 41
Start angle : 0.000000
Last angle : 360.000000
"""


def cone(angles):
    return jbhc.Geometry(angles, 40, 0.8, 50, 100, axis_column=21, rows=8, mid_row=3)


def assert_read_as(scan, geometry, expected):
    np.testing.assert_allclose(scan.sinogram, expected, atol=1e-4)
    for key, value in vars(geometry).items():
        np.testing.assert_allclose(getattr(scan.geometry, key), value, atol=1e-9)


@pytest.mark.parametrize(("turn", "flip_h", "flip_v"), list(itertools.product([0, 90, 180, 270], *2 * [[False, True]])))
def test_north_stars_frames_come_out_upright(tmp_path, turn, flip_h, flip_v):
    geometry = cone(-10.0 * np.arange(36))
    upright = transmission(geometry) * np.linspace(0.8, 1, 8)[:, None]
    stored = np.rot90(upright, turn // 90, (1, 2))[:, :: -1 if flip_v else 1, :: -1 if flip_h else 1]
    _, height, width = stored.shape
    gain = np.random.default_rng(0).uniform(0.5, 0.7, (height, width))
    (tmp_path / "Corrections").mkdir()
    (tmp_path / "Radiographs-part").mkdir()
    frames = {f"Radiographs-part/part-radio{view:04}": frame for view, frame in enumerate(stored)}
    for name, share in (frames | {"Corrections/gain0": 1, "Corrections/offset": 0}).items():
        tifffile.imwrite(tmp_path / f"{name}.tif", (0.04 + gain * share).astype(np.float32))
    (tmp_path / "part.nsipro").write_text(NORTH_STAR.format(**locals()))
    scan = jbhc.load(tmp_path, find_axis=False, find_sense=False)
    assert_read_as(scan, geometry, -np.log(upright))

    (tmp_path / "Corrections/a.defect").write_text("<Defective Pixels>\n<Defect>5 2 0\n</Defective Pixels>\n")
    is_bad = np.isnan(jbhc.load(tmp_path, find_axis=False, find_sense=False).sinogram)
    np.testing.assert_array_equal(upright[is_bad], stored[:, 2, 5])


@pytest.mark.parametrize(
    ("name", "text"),
    [("Acquisition settings XRE.txt", ACQUISITION), ("scan settings.txt", SCAN_SETTINGS)],
    ids=["xre", "scan"],
)
def test_a_tescan_folder_with_a_flat_before_and_after(tmp_path, name, text):
    geometry = cone(9.0 * np.arange(41))
    beams = 40_000 + 4000 * (np.arange(41) + 0.5) / 41
    frames = {f"scan_{view:06}": frame for view, frame in enumerate(transmission(geometry) * beams[:, None, None])}
    for stem, counts in (frames | {"di000000": 0, "io000000": 40_000, "io000001": 44_000}).items():
        tifffile.imwrite(tmp_path / f"{stem}.tif", np.rint(np.full((8, 40), 300) + counts).astype(np.uint16))
    (tmp_path / name).write_text(text)
    (tmp_path / "notes.txt").write_text("no scan")
    assert_read_as(jbhc.load(tmp_path, find_axis=False), geometry, -np.log(transmission(geometry)))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("part.nsipro", {"tube_kv": 150, "tube_filter": '0.040" Cu', "axis_column": 711.88, "mid_row": 709.04}),
        ("tescan/scan settings.txt", {"tube_kv": 80, "rows": 948, "axis_column": 479.458, "angle_step_deg": 0.25}),
        ("tescan", {"tube_kv": 79.96, "views": 1440, "detector_pitch_mm": 0.3, "mid_row": 473.506}),
        ("DRP_P21_3.log", {"tube_filter": "Al 0.25mm"}),
        ("Lego_alignment test_1.xtekct", {"tube_filter": "Aluminium 1.0 mm"}),
        ("part_409.pca", {"tube_filter": None}),
    ],
)
def test_real_settings(data, name, expected):
    facts = describe_file(data / "scanner-settings" / name)
    assert {key: facts[key] for key in expected} == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    "heading",
    ["thickness;attenuation\ncm;-", "Thickness (cm);Attenuation\n[cm];ln(I0/I)", "thickness_cm;attenuation\ncm;1"],
)
def test_a_row_of_units_is_read(tmp_path, heading):
    (tmp_path / "a.csv").write_text(f"{heading}\n0,5;1,3\n1;2,1\n")
    assert read_wedges(tmp_path / "a.csv")[0].thickness_mm.tolist() == [5, 10]
    (tmp_path / "b.csv").write_text("Energy,Weight\neV,a.u.\n40000,3\n80000,1\n")
    assert read_spectrum(tmp_path / "b.csv").kev.tolist() == [40, 80]


@pytest.mark.parametrize(
    "heading",
    [
        "thickness_mm,attenuation\ncm,",
        "thickness_mm,attenuation\nm,",
        "thickness,attenuation\nmm,%",
        "thickness,attenuation\ninch,",
    ],
)
def test_units_that_contradict_or_are_unknown_are_refused(tmp_path, heading):
    (tmp_path / "a.csv").write_text(f"{heading}\n5,1.3\n10,2.1\n")
    with pytest.raises(InputError, match="heading"):
        read_wedges(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("position", "is_half", "column"),
    [(1020, False, 1020), (-3.5, False, 1020), (4, False, 1027.5), (900, True, 1923.5), (100, True, 100)],
)
def test_nxtomos_axis_is_counted_from_the_edge_or_the_middle_as_is_likelier(tmp_path, position, is_half, column):
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        file["entry/sample/rotation_angle"] = [0, 90]
        file.create_dataset("entry/instrument/source/voltage", data=80).attrs["units"] = "kV"
        fields = {"data": np.ones((2, 1, 2048)), "image_key": [0, 0], "half_acquisition": is_half}
        file.create_group("entry/instrument/detector").update(fields | {"x_rotation_axis_pixel_position": position})
    facts = read_file(tmp_path / "a.nxs").facts
    assert (facts["axis_column"], facts["tube_kv"]) == (column, 80)
