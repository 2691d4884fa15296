"""Zeiss `.txrm`: files written here from exact chords, and a real one beside another program's reading of it."""

import json
import pickle

import numpy as np
import pytest
from compound_files import write_compound_file
from conftest import run

import jbhc
from jbhc import InputError
from jbhc.io.formats import read_file
from jbhc.physics import Ellipsoid

VIEWS, ROWS, COLUMNS = 102, 40, 64  # over 100 views, and frames of more than one sector
GEOMETRY = jbhc.Geometry(-np.arange(VIEWS) * 360 / VIEWS, COLUMNS, 0.3, 20, 60, rows=ROWS)
BALL = Ellipsoid(0.6, 0.3, 1.2, z=0.3, c=1.0)


def txrm_streams(references="ReferenceData"):
    """The detector jumps by whole pixels from view to view, and its gain is uneven."""
    rng = np.random.default_rng(0)
    x_shifts, y_shifts = rng.integers(-3, 4, (2, VIEWS))
    air = rng.uniform(20000, 30000, (ROWS, COLUMNS))
    streams = {
        "ImageInfo/NoOfImages": np.int32(VIEWS),
        "ImageInfo/ImageHeight": np.int32(ROWS),
        "ImageInfo/ImageWidth": np.int32(COLUMNS),
        "ImageInfo/DataType": np.int32(5),
        "ImageInfo/XrayGeometry": np.int32(1),
        "ImageInfo/PixelSize": np.float32(100),
        "ImageInfo/Angles": np.float32(-GEOMETRY.angles_deg),
        "ImageInfo/StoRADistance": np.full(VIEWS, -20, np.float32),
        "ImageInfo/DtoRADistance": np.full(VIEWS, 40, np.float32),
        "Alignment/X-Shifts": np.float32(x_shifts),
        "Alignment/Y-Shifts": np.float32(y_shifts),
        f"{references}/DataType": np.int32(10),
    }
    if references == "ReferenceData":
        streams["ReferenceData/Image"] = np.float32(air)
    else:
        streams |= {f"{references}/Image1": np.float32(0.99 * air), f"{references}/Image2": np.float32(1.01 * air)}
    for view, frame in enumerate(np.exp(-0.3 * BALL.chords(GEOMETRY))):
        stored = np.roll(frame[::-1], (-y_shifts[view], -x_shifts[view]), (0, 1))
        streams[f"ImageData{view // 100 + 1}/Image{view + 1}"] = np.rint(air * stored).astype("<u2")
    return streams


@pytest.mark.parametrize("references", ["ReferenceData", "MultiReferenceData"])
def test_a_txrm_is_divided_by_its_reference_and_then_shifted(tmp_path, references):
    path = write_compound_file(tmp_path / "ball.txrm", txrm_streams(references))
    scan = jbhc.load(tmp_path, find_axis=False, find_sense=False)
    assert np.abs(scan.sinogram - 0.3 * BALL.chords(GEOMETRY)).max() < 1e-3 and not scan.warnings
    for name in ("angles_deg", "detector_pitch", "source_to_axis", "source_to_detector"):
        assert getattr(scan.geometry, name) == pytest.approx(getattr(GEOMETRY, name), rel=1e-6)

    frames = pickle.loads(pickle.dumps(read_file(path).frames))
    views, rows = np.array([3, 4, 101]), np.array([0, 31, 32, 39])
    assert np.array_equal(frames.read(views, rows), frames.gather()[np.ix_(views, rows)])


def test_a_txrms_exposures_centre_filter_and_count_of_frames_taken(tmp_path):
    streams = txrm_streams("ReferenceData")
    streams |= {
        "ReferenceData/Image": 2 * streams["ReferenceData/Image"],
        "ReferenceData/ExpTime": np.float32(3),
        "ImageInfo/ExpTimes": np.full(VIEWS, 1.5, np.float32),
        "MultiReferenceData/Image1": 0 * streams["ReferenceData/Image"],
        "ImageInfo/ImagesTaken": np.int32(VIEWS - 1),
        "AutoRecon/CenterShift": np.float32(2),
        "ReconSettings/CenterShift": np.float32(5),
        "AcquisitionSettings/SourceFilterName": np.frombuffer(b"LE4\0\0\0\0\0", np.uint8),
    }
    scan = jbhc.load(write_compound_file(tmp_path / "ball.txrm", streams), find_axis=False, find_sense=False)
    assert np.abs(scan.sinogram - 0.3 * BALL.chords(GEOMETRY)[:-1]).max() < 1e-3
    assert (scan.tube_filter, scan.geometry.axis_column) == ("LE4", GEOMETRY.axis_column - 2)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"ImageData2/Image101": None}, "no `ImageData2/Image101`"),
        ({"ImageInfo/Angles": np.zeros(5, np.float32)}, "`ImageInfo/Angles` has 20 bytes"),
        ({"ImageInfo/DataType": np.int32(3)}, "DataType` is 3"),
        ({"ImageInfo/NoOfImages": np.int32(10**9)}, "1000000000 views"),
        ({"ImageInfo/AcquisitionMode": np.int32(2)}, "not a tomography"),
        ({"ImageInfo/ImageWidth": np.int32(32)}, "larger than a frame"),
        ({"Alignment/X-Shifts": np.full(VIEWS, np.nan, np.float32)}, "not finite"),
    ],
)
def test_a_txrm_that_contradicts_itself_is_refused_by_name(tmp_path, changes, cause):
    streams = {name: value for name, value in (txrm_streams() | changes).items() if value is not None}
    with pytest.raises(InputError, match=rf"bad\.txrm.*{cause}"):
        jbhc.load(write_compound_file(tmp_path / "bad.txrm", streams))


def test_damaged_files_and_other_kinds_are_refused_by_name(tmp_path):
    whole = write_compound_file(tmp_path / "whole.txrm", txrm_streams()).read_bytes()
    cases = {
        "cut.txrm": (whole[: len(whole) // 2], "damaged"),
        "empty.txrm": (b"", "damaged"),
        "volume.txm": (whole, "reconstructed volume"),
        "one.xrm": (whole, "single image"),
    }
    for name, (content, cause) in cases.items():
        (tmp_path / name).write_bytes(content)
        with pytest.raises(InputError, match=rf"{name}.*{cause}"):
            jbhc.load(tmp_path / name)


def test_a_real_txrm_reads_as_txrm2tiff_reads_it(data, capsys):
    path = data / "zeiss/txrm_test_chip_tomo.txrm"
    assert run("info", path, "--json") == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["views"], facts["beam"]) == (7, "parallel") and "no reference image" in facts["warnings"][0]

    contents = read_file(path)
    with pytest.importorskip("txrm2tiff").open_txrm(path) as theirs:
        assert np.array_equal(contents.frames.gather(), theirs.get_images())
        assert -contents.facts["angles_deg"] == pytest.approx(theirs.image_info["Angles"])
        assert 1000 * facts["detector_pitch_mm"] == pytest.approx(theirs.image_info["PixelSize"][0])
        assert contents.shifts.right == pytest.approx(theirs.read_stream("Alignment/X-Shifts", np.float32))
        assert -contents.shifts.down == pytest.approx(theirs.read_stream("Alignment/Y-Shifts", np.float32))
