import io
import pkgutil
import zipfile

import h5py
import numpy as np
import pytest
import tifffile
from scipy import ndimage
from scipy.io import loadmat, savemat

import jbhc
from jbhc import InputError
from jbhc._core.frames import InMemory
from jbhc.io import _readers
from jbhc.io.formats import FORMATS, read_file
from jbhc.physics import Ellipsoid

GEOMETRY = jbhc.Geometry(np.arange(12) * 15, 24, 0.5, rows=7)
TRUE = (0.1 * Ellipsoid(1, 0.5, 3.5, z=0.2, c=9).chords(GEOMETRY)).astype(np.float32)
STATED = {"detector_pitch_mm": 0.5, "angle_step_deg": 15, "axis_column": 11.5}
TOML = 'detector_pitch_mm = 0.5\nangle_step_deg = 15.0\naxis_column = 11.5\nquantity = "attenuation"\n'


def matlab_73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(array).T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def frames_in(folder, frames, **options):
    folder.mkdir()
    for number, frame in enumerate(frames, 1):
        tifffile.imwrite(folder / f"p_{number}.tif", frame, **options)


def page_by_page(path):
    for frame in TRUE:
        tifffile.imwrite(path, frame, append=True)


def exchange(path, **datasets):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file[f"exchange/{name}"] = values


WRITERS = {
    "a.npy": lambda path: np.save(path, TRUE),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(TRUE.astype(">f8"))),
    "a.npz": lambda path: np.savez(path, sinogram=TRUE),
    "compressed.npz": lambda path: np.savez_compressed(path, sinogram=TRUE),
    "a.mat": lambda path: savemat(path, {"projections": TRUE, "theta": GEOMETRY.angles_deg}),
    "v73.mat": lambda path: matlab_73(path, {"projections": TRUE, "theta": GEOMETRY.angles_deg}),
    "a.tif": lambda path: tifffile.imwrite(path, TRUE, byteorder=">"),
    "fiji.TIFF": lambda path: tifffile.imwrite(path, TRUE, imagej=True, truncate=True),
    "zipped.tif": lambda path: tifffile.imwrite(path, TRUE, compression="zlib"),
    "pages.tif": page_by_page,
    "folder": lambda path: frames_in(path, TRUE, byteorder=">"),
    "zipped": lambda path: frames_in(path, TRUE, compression="zlib"),
    "a.h5": lambda path: exchange(path, data=TRUE),
}


def test_each_readers_file_is_in_the_table():
    files = [module.name for module in pkgutil.iter_modules(_readers.__path__, f"{_readers.__name__}.")]
    assert {format.read.__module__ for format in FORMATS} == set(files)


@pytest.mark.parametrize("name", WRITERS)
def test_every_container_gives_the_same_rays_in_any_selection(tmp_path, monkeypatch, name):
    monkeypatch.setattr("jbhc.io._readers.plain.SMALL", 0)
    WRITERS[name](tmp_path / name)
    np.testing.assert_array_equal(jbhc.load(tmp_path / name, **STATED).sinogram, TRUE)
    frames, rng = read_file(tmp_path / name).frames, np.random.default_rng(0)
    assert isinstance(frames, InMemory) == (name in ("a.mat", "compressed.npz"))
    for _ in range(5):
        views, rows = rng.integers(12, size=4), rng.integers(7, size=5)
        np.testing.assert_array_equal(frames.read(views, rows), TRUE[np.ix_(views, rows)])


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_axes_may_be_in_any_order_and_swapped_ones_are_named(tmp_path, compression):
    np.save(tmp_path / "a.npy", TRUE.transpose(1, 2, 0))
    np.testing.assert_array_equal(jbhc.load(tmp_path / "a.npy", axes="row,column,view", **STATED).sinogram, TRUE)
    with pytest.raises(InputError, match="swapped"):
        jbhc.load(tmp_path / "a.npy", angles_deg=GEOMETRY.angles_deg, detector_pitch_mm=0.5)
    tifffile.imwrite(tmp_path / "b.tif", TRUE[:, 3].T, compression=compression)
    np.testing.assert_array_equal(jbhc.load(tmp_path / "b.tif", axes="column,view", **STATED).sinogram, TRUE[:, 3])


def test_frames_come_in_numeric_order_without_strays_and_a_gap_is_named(tmp_path):
    frames_in(tmp_path / "f", TRUE)
    tifffile.imwrite(tmp_path / "f/p_180deg.tif", TRUE[0])
    scan = jbhc.load(tmp_path / "f", **STATED)
    np.testing.assert_array_equal(scan.sinogram, TRUE)
    assert "p_180deg.tif" in " ".join(scan.notes)
    (tmp_path / "f/p_7.tif").unlink()
    with pytest.raises(InputError, match=r"p_7\.tif is missing"):
        jbhc.load(tmp_path / "f", **STATED)


def test_counts_and_transmission_are_recognised_and_fields_are_applied(tmp_path):
    rng = np.random.default_rng(0)
    flat, dark = rng.uniform(3e4, 5e4, (7, 24)).round(), rng.uniform(90, 110, (7, 24)).round()
    np.save(tmp_path / "raw.npy", np.rint(dark + (flat - dark) * np.exp(-TRUE)).astype(np.uint16))
    frames_in(tmp_path / "flats", np.array([flat - 9, flat + 9], np.uint16))
    tifffile.imwrite(tmp_path / "dark.tif", dark.astype(np.uint16))
    scan = jbhc.load(tmp_path / "raw.npy", flat=tmp_path / "flats", dark=str(tmp_path / "dark.tif"), **STATED)
    np.testing.assert_allclose(scan.sinogram, TRUE, atol=1e-4)
    for quantity, air in {"transmission": 1, "counts": 5e4}.items():
        np.save(tmp_path / "a.npy", air * np.exp(-TRUE))
        scan = jbhc.load(tmp_path / "a.npy", **STATED)
        np.testing.assert_allclose(scan.sinogram, TRUE, atol=1e-5)
        assert f"taken as {quantity}" in " ".join(scan.notes)
    np.save(tmp_path / "a.npy", TRUE)
    with pytest.raises(InputError, match="not counts; leave out --flat"):
        jbhc.load(tmp_path / "a.npy", flat=58500, **STATED)
    with pytest.raises(InputError, match="swapped"):
        jbhc.load(tmp_path / "raw.npy", flat=dark, dark=flat, **STATED)


@pytest.mark.parametrize(
    "content",
    [
        TOML.encode("utf-16"),
        TOML.replace("\n", "\r").encode("utf-8-sig"),
        TOML.upper().replace("\n", "\r\n").encode(),
        (
            "# Röhre\n[geometry]\n" + TOML.replace("_mm", "").replace("angle_step_deg = 15.0", "angular-range = 180")
        ).encode("cp1252"),
        TOML.replace("angle_step_deg = 15.0", 'angles = "angles.txt"').encode(),
    ],
)
def test_the_geometry_file_reads_the_same_in_any_dialect(tmp_path, content):
    np.save(tmp_path / "a.npy", TRUE)
    (tmp_path / "a.toml").write_bytes(content)
    (tmp_path / "angles.txt").write_text("Angle\n" + "".join(f"{angle},0\r\n" for angle in range(0, 180, 15)))
    geometry = jbhc.load(tmp_path / "a.npy").geometry
    assert (geometry.detector_pitch, geometry.axis_column) == (0.5, 11.5)
    np.testing.assert_array_equal(geometry.angles_deg, GEOMETRY.angles_deg)
    assert jbhc.load(tmp_path / "a.npy", detector_pitch_mm=2).geometry.detector_pitch == 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TOML.replace(".", ","), "line 1.*decimal point"),
        (TOML.replace("pitch", "pich"), "is it `detector_pitch_mm`"),
        (TOML.replace("0.5", "nan"), "finite"),
        (TOML + "angular_range_deg = 180", "both"),
        (TOML + "format_version = 2", "upgrade"),
        ("detector_pitch_mm = 1", "--angle-step"),
    ],
)
def test_a_bad_geometry_file_names_the_cause(tmp_path, text, cause):
    np.save(tmp_path / "a.npy", TRUE)
    (tmp_path / "g.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        jbhc.load(tmp_path / "a.npy", tmp_path / "g.toml")


def test_data_exchange_in_radians(tmp_path):
    fields = {"data_white": np.full((2, 7, 24), 1100), "data_dark": np.full((7, 24), 100)}
    exchange(tmp_path / "a.h5", data=100 + 1000 * np.exp(-TRUE), theta=np.radians(GEOMETRY.angles_deg), **fields)
    with pytest.raises(InputError, match="radians"):
        jbhc.correct(jbhc.load(tmp_path / "a.h5"), "fbp")
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["exchange/theta"].attrs["units"] = "Radians"
    scan = jbhc.load(tmp_path / "a.h5")
    np.testing.assert_allclose(scan.sinogram, TRUE, atol=1e-6)
    np.testing.assert_allclose(scan.geometry.angles_deg, GEOMETRY.angles_deg)
    assert "No pixel size" in scan.warnings[0]


def test_nxtomo_with_other_names_units_an_invalid_frame_and_broken_links(tmp_path):
    frames = np.concatenate([np.full((1, 7, 24), 1100), 100 + 1000 * np.exp(-TRUE), np.full((2, 7, 24), 100)])
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        file["broken"] = file["scan7/instrument/also"] = h5py.ExternalLink("gone.h5", "/x")
        detector = file.create_group("scan7/instrument/detector")
        detector["data"], detector["image_key"] = frames, [1, *[0] * 12, 3, 2]
        for name, value, units in [
            ("sample/rotation_angle", np.radians([0, *GEOMETRY.angles_deg, 9, 9]), "rad"),
            ("instrument/detector/x_pixel_size", 500, "µm"),
            ("instrument/detector/distance", 0.3, "m"),
            ("instrument/source/distance", -10, "cm"),
        ]:
            file.create_dataset(f"scan7/{name}", data=value).attrs["units"] = units
    scan = jbhc.load(tmp_path / "a.nxs", find_sense=False)
    geometry = scan.geometry
    np.testing.assert_allclose(scan.sinogram, TRUE, atol=1e-6)
    np.testing.assert_allclose(geometry.angles_deg, GEOMETRY.angles_deg)
    assert (geometry.detector_pitch, geometry.source_to_axis, geometry.source_to_detector) == (0.5, 100, 400)
    with h5py.File(tmp_path / "a.nxs", "r+") as file:
        del file["scan7/instrument/detector/data"]
        file["scan7/instrument/detector/data"] = h5py.ExternalLink("frames.h5", "/x")
    with pytest.raises(InputError, match=r"broken link; put frames\.h5"):
        jbhc.load(tmp_path / "a.nxs")


@pytest.mark.parametrize("variable", [None, "CtDataFull"])
def test_a_helsinki_struct_in_version_73(tmp_path, variable):
    values = {
        "angles": GEOMETRY.angles_deg,
        "pixelSizePost": 0.5,
        "distanceSourceOrigin": 4e3,
        "distanceSourceDetector": 5e3,
    }
    arrays = {f"CtDataFull/parameters/{name}": value for name, value in values.items()}
    matlab_73(tmp_path / "a.mat", {"CtDataFull/sinogram": TRUE[:, 3], **arrays})
    scan = jbhc.load(tmp_path / "a.mat", variable=variable)
    np.testing.assert_array_equal(scan.sinogram, TRUE[:, 3])
    assert scan.geometry.magnification == 1.25


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("flat", [1e300, np.full((7, 24), 1e300)], ids=["number", "frame"])
def test_a_flat_beyond_float32_is_refused_without_a_warning(tmp_path, flat):
    np.save(tmp_path / "a.npy", (1000 * np.exp(-TRUE)).astype(np.uint16))
    with pytest.raises(InputError, match="so they are not counts"):
        jbhc.load(tmp_path / "a.npy", flat=flat, **STATED)
    assert np.isposinf(jbhc.prepare.flat_field(np.ones(TRUE.shape), flat)).all()


class Trap:
    def __reduce__(self):
        return pytest.fail, ("something was unpickled",)


def test_headers_that_lie_are_refused_before_allocating_and_nothing_is_unpickled(tmp_path):
    def header(*shape):
        np.lib.format.write_array_header_1_0(
            text := io.BytesIO(), {"descr": "<f4", "fortran_order": False, "shape": shape}
        )
        return text.getvalue()

    (tmp_path / "views.npy").write_bytes(header(10**9, 2000, 2000))
    (tmp_path / "short.npy").write_bytes(header(10**5, 2000, 2000))
    for key in ("sinogram", "angles_deg"):
        with zipfile.ZipFile(tmp_path / f"{key}.npz", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(f"{key}.npy", header(10**9, 2000))
    with h5py.File(tmp_path / "views.h5", "w") as file:
        file.create_dataset("exchange/data", (10**9, 2000, 2000), "u2", chunks=(1, 100, 100))
    np.save(tmp_path / "pickle.npy", np.array([[Trap()] * 2] * 2))
    np.savez(tmp_path / "pickle.npz", sinogram=TRUE, angles_deg=np.array([Trap()]))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=r"limit|cut short|real numbers|pickled"):
            jbhc.load(path, **STATED)
    with pytest.raises(InputError, match="limit"):
        jbhc.correct(jbhc.Scan(TRUE, GEOMETRY), "fbp", size=10**6)


def sharpness(scan, shift):
    """A wrong axis smears edges into arcs, which overshoot below zero in the air."""
    geometry = scan.geometry.replace(axis_column=scan.geometry.axis_column + shift, rows=1)
    image = ndimage.gaussian_filter(np.asarray(jbhc.fbp(scan.sinogram[:, 0], geometry, 400, 1.0)), 1)
    return -np.sum(np.minimum(image, 0) ** 2)


def test_the_tooth_is_sharpest_at_the_axis_found(data):
    scan = jbhc.load(data / "dxchange/tooth.h5")
    assert scan.geometry.shape == (181, 2, 640) and scan.geometry.axis_column == pytest.approx(295.5, abs=0.5)
    assert sharpness(scan, 0) > max(sharpness(scan, -2), sharpness(scan, 2))


def test_the_nexus_scan_is_read_and_its_sample_is_not_taken_for_air(data):
    with h5py.File(data / "nexus/k11-18014.nxs") as file:
        frames, keys = (file["entry/instrument/imaging"][name][()] for name in ("data", "image_key"))
    before, after = (half.mean(0) for half in np.split(frames[keys == 1], 2))
    flat = before + (after - before) * (np.arange(3001)[:, None, None] + 0.5) / 3001
    dark = frames[keys == 2].mean(0)
    scan = jbhc.prepare.prepared(jbhc.load(data / "nexus/k11-18014.nxs"))
    np.testing.assert_allclose(scan.sinogram, -np.log((frames[keys == 0] - dark) / (flat - dark)), atol=1e-5)
    np.testing.assert_allclose(scan.geometry.angles_deg, np.linspace(90, 270, 3001), atol=0.02)
    shifted = (scan.geometry.replace(axis_column=scan.geometry.axis_column + shift) for shift in (0, -1, 1))
    assert np.argmax([np.std(jbhc.fbp(scan.sinogram, geometry, 10, 1.0)) for geometry in shifted]) == 0
    assert [scan.steps[key] for key in ("truncated", "air_level")] == [True, None]


@pytest.mark.parametrize(("name", "distance"), [("cast_pore_motor75", 3492), ("casting.2.225", 8696)])
def test_a_measured_bare_array_shows_its_own_sense_of_rotation(data, name, distance):
    path, beam = data / f"iowa-state/{name}.mat", {"source_to_axis_mm": distance, "source_to_detector_mm": distance}
    scan = jbhc.load(path, axes="column,view", angle_step_deg=1, detector_pitch_mm=1, **beam)
    np.testing.assert_allclose(scan.sinogram, loadmat(path)["data"].T, rtol=1e-6)
    assert scan.geometry.angles_deg[1] == -1 and "negated" in scan.warnings[0]
