"""The image in the forms that other programs open. Each is made from `image.tif`, a few slices at a time.

All keep its order of voxels: x to the right, then down the page, then downwards. That is right-handed. NRRD, DICOM and
MetaImage also state the directions, so in them x, y and z are jbhc's own, which those formats call left, posterior and
superior.
"""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from itertools import pairwise, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from jaxtyping import UInt16

from jbhc._core.frames import Frames
from jbhc._core.grid import Grid
from jbhc._core.scan import Scan
from jbhc._export.tiff_stack import Scale, display_window, write_converted
from jbhc._util.arrays import Block, checked_run, divide_up
from jbhc._util.errors import InputError
from jbhc._util.version import __version__

_UINT16_MAX = 2**16 - 1
_MM_PER_CM = 10
_DIRECTIONS = np.diag([1, -1, -1])  # of the steps from column to column, row to row and slice to slice
# A chunk is 4 MiB, which a viewer fetches at once. It is thin, since slices are what is most often shown.
_ZARR_CHUNK = (16, 256, 256)
_SMALLEST_LEVEL = 256  # voxels along the longest side, at which a pyramid ends


class Region(NamedTuple):
    """The rows and columns of a grid that are written."""

    grid: Grid
    rows: range
    columns: range

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.grid.shape[:-2], len(self.rows), len(self.columns))

    @property
    def first_voxel(self) -> tuple[float, float, float]:
        """The x, y and z of its centre, in mm."""
        grid = self.grid
        return float(grid.x()[0, self.columns.start]), float(grid.y()[self.rows.start, 0]), float(grid.z()[0])

    def cut(self, image: np.ndarray) -> np.ndarray:
        return image[..., self.rows.start : self.rows.stop, self.columns.start : self.columns.stop]


@dataclass(frozen=True)
class ImageForm:
    """What the user asks of every image file. The fields are the arguments of `save`."""

    grey_range: tuple[float, float] | None = None
    crop: tuple[slice, slice] | None = None

    def __post_init__(self) -> None:
        if self.grey_range is not None and not (
            np.shape(self.grey_range) == (2,) and -np.inf < self.grey_range[0] < self.grey_range[1] < np.inf
        ):
            raise InputError(f"The grey range is {self.grey_range}; give a low and then a higher value, in 1/mm.")
        if self.crop is not None and not (isinstance(self.crop, tuple | list) and len(self.crop) == 2):
            raise InputError("The crop is a slice of x and one of y, as in (slice(10, 200), slice(50, 300)).")

    def region(self, grid: Grid) -> Region:
        columns, rows = (
            checked_run(run, grid.size, name=f"cropped {name}", within="the image's", example="slice(10, 200)")
            for name, run in zip(("columns", "rows"), self.crop or (slice(None),) * 2, strict=True)
        )
        if min(len(columns), len(rows)) < 2:
            raise InputError("The crop must keep at least 2 pixels each way.")
        return Region(grid, rows, columns)


@dataclass(frozen=True, eq=False)
class Volume:
    """A finished image in its file, and the scan that it is of. A plane counts as one slice."""

    frames: Frames
    region: Region
    grey_range: tuple[float, float] | None
    scan: Scan

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.region.grid.z()), len(self.region.rows), len(self.region.columns)

    @property
    def spacing(self) -> float:
        return self.region.grid.pixel_size

    def slices(self) -> Iterator[np.ndarray]:
        if self.region.grid.slices is None:
            yield self.frames.gather()[:, 0]
            return
        for _, block in self.frames.blocks():
            yield from block

    @cached_property
    def window(self) -> tuple[float, float]:
        return self.grey_range or display_window(self.frames, is_plane=self.region.grid.slices is None)

    @cached_property
    def scale(self) -> Scale:
        """For 16 bits: the user's range, or else the image's whole one, so that nothing is clipped."""
        if self.grey_range:
            low, high = map(float, self.grey_range)
        else:
            extremes = np.array([(plane.min(), plane.max()) for plane in self.slices()], float)
            low, high = float(extremes.min()), float(extremes.max())
        return Scale(low, (high - low) / _UINT16_MAX or 1.0)

    def quantised(self, values: Block) -> UInt16[np.ndarray, "..."]:
        return np.rint((values - self.scale.offset) / self.scale.slope).clip(0, _UINT16_MAX).astype(np.uint16)

    def scale_record(self) -> dict[str, float]:
        """For `result.json`."""
        too_bright = (
            sum(np.count_nonzero(plane > self.grey_range[1]) for plane in self.slices()) if self.grey_range else 0
        )
        return {"offset_per_mm": self.scale.offset, "slope_per_mm": self.scale.slope, "clipped_voxels": int(too_bright)}

    def append_to(self, path: Path) -> None:
        with path.open("ab") as file:
            for plane in self.slices():
                file.write(np.ascontiguousarray(plane, "<f4").data)


def write_uint16(volume: Volume, path: Path) -> None:
    write_converted(volume.frames, volume.region.shape, volume.spacing, path, volume.quantised, np.uint16, volume.scale)


def _numbered(volume: Volume, folder: Path, suffix: str) -> Iterator[tuple[int, Path, np.ndarray]]:
    """Each slice's index, file and 16-bit values. The names sort in order."""
    folder.mkdir()
    digits = max(4, len(str(volume.shape[0])))
    for index, plane in enumerate(volume.slices()):
        yield index, folder / f"slice_{index:0{digits}}{suffix}", volume.quantised(plane)


def write_slices(volume: Volume, folder: Path) -> None:
    """In cm, which is the one metric unit that TIFF itself has."""
    spacing = volume.spacing / _MM_PER_CM
    black, white = volume.quantised(np.array(volume.window)).tolist()
    metadata = {"unit": "cm", "spacing": spacing, "min": black, "max": white, **volume.scale.imagej_keys()}
    for _, path, values in _numbered(volume, folder, ".tif"):
        resolution = (1 / spacing, 1 / spacing)
        tifffile.imwrite(
            path, values, imagej=True, resolution=resolution, resolutionunit="CENTIMETER", metadata=metadata
        )


def write_nrrd(volume: Volume, path: Path) -> None:
    """pynrrd writes only whole arrays, so it gets one of no slices, and the slices are appended to its header."""
    import nrrd

    slices, rows, columns = volume.shape
    fields = {
        "space": "left-posterior-superior",
        "space directions": volume.spacing * _DIRECTIONS,
        "space origin": volume.region.first_voxel,
        "space units": ["mm"] * 3,
        "kinds": ["domain"] * 3,
        "encoding": "raw",
        "content": "attenuation in 1/mm",
    }
    header = io.BytesIO()
    nrrd.write(header, np.empty((0, rows, columns), "<f4"), fields, index_order="C")
    sizes = f"sizes: {columns} {rows} "
    path.write_bytes(header.getvalue().replace(f"{sizes}0".encode(), f"{sizes}{slices}".encode()))
    volume.append_to(path)


def write_raw(volume: Volume, folder: Path) -> None:
    """With two plain headers: VGStudio's, and MetaImage's, which ITK, ParaView and Fiji read."""
    folder.mkdir()
    volume.append_to(folder / "image.raw")
    size = " ".join(map(str, volume.shape[::-1]))
    spacing = " ".join(3 * [f"{volume.spacing:.12g}"])
    lowest = volume.scale.offset
    values = f"datarange = {lowest:.8g} {lowest + _UINT16_MAX * volume.scale.slope:.8g}"
    (folder / "image.vgi").write_text(
        f"{{volume1}}\n[representation]\nsize = {size}\ndatatype = float\n{values}\nbitsperelement = 32\n"
        f"[file1]\nSkipHeader = 0\nFileFormat = raw\nSize = {size}\nName = image.raw\nDatatype = float\n"
        f"{values}\nBitsPerElement = 32\n"
        f"{{volumeprimitive1}}\n[geometry]\nresolution = {spacing}\nunit = mm\n[volume]\nvolume = volume1\n"
    )
    (folder / "image.mhd").write_text(
        f"ObjectType = Image\nNDims = 3\nBinaryData = True\nBinaryDataByteOrderMSB = False\nDimSize = {size}\n"
        f"TransformMatrix = {' '.join(map(str, _DIRECTIONS.ravel()))}\n"
        f"Offset = {' '.join(map(repr, volume.region.first_voxel))}\nElementSpacing = {spacing}\n"
        "ElementType = MET_FLOAT\nElementDataFile = image.raw\n"
    )


def write_dicom(volume: Volume, folder: Path) -> None:
    """A series of CT images. They are marked as derived, since the values are in 1/mm and not in Hounsfield units."""
    from pydicom import Dataset, uid
    from pydicom.dataset import FileMetaDataset
    from pydicom.valuerep import format_number_as_ds as decimal

    image: Any = Dataset()
    image.file_meta = FileMetaDataset()
    image.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    # A name may hold neither control characters nor DICOM's separators, and has at most 64 bytes.
    name = "".join(letter if letter.isprintable() and letter not in "\\^=" else "_" for letter in volume.scan.name)
    name = name.encode()[:63].decode(errors="ignore") or "scan"
    black, white = volume.window
    now = datetime.now()
    unknown = "PatientBirthDate PatientSex ReferringPhysicianName AccessionNumber Manufacturer PatientPosition"
    image.update(dict.fromkeys([*unknown.split(), "PositionReferenceIndicator", "AcquisitionNumber", "Laterality"]))
    image.update(
        {
            "SpecificCharacterSet": "ISO_IR 192",
            "SOPClassUID": uid.CTImageStorage,
            "Modality": "CT",
            "ImageType": ["DERIVED", "SECONDARY", "AXIAL"],
            "PatientName": f"{name}^",
            "PatientID": name,
            "StudyDate": f"{now:%Y%m%d}",
            "StudyTime": f"{now:%H%M%S}",
            "StudyID": "1",
            "SeriesNumber": 1,
            "SeriesDescription": "Attenuation in 1/mm",
            "SoftwareVersions": f"jbhc {__version__}",
            **{f"{level}UID": uid.generate_uid() for level in ("StudyInstance", "SeriesInstance", "FrameOfReference")},
            "KVP": volume.scan.tube_kv and decimal(float(volume.scan.tube_kv)),
            "ImageOrientationPatient": _DIRECTIONS[:2].ravel().tolist(),
            "PixelSpacing": 2 * [decimal(volume.spacing)],
            "SliceThickness": decimal(volume.spacing),
            "RescaleIntercept": decimal(volume.scale.offset),
            "RescaleSlope": decimal(volume.scale.slope),
            "RescaleType": "US",
            "WindowCenter": decimal((black + white) / 2),
            "WindowWidth": decimal(float(white - black)),
            "VOILUTFunction": "LINEAR_EXACT",  # the usual function allows no width under 1
        }
    )
    x, y, top = volume.region.first_voxel
    for index, path, values in _numbered(volume, folder, ".dcm"):
        image.set_pixel_data(values, "MONOCHROME2", 16)  # which also gives it a new identifier
        image.InstanceNumber = index + 1
        image.ImagePositionPatient = [decimal(place) for place in (x, y, top - index * volume.spacing)]
        image.save_as(path, enforce_file_format=True)


def write_ome_zarr(volume: Volume, folder: Path) -> None:
    """OME-NGFF 0.4, which viewers read most widely. It has no directions, so its y and z are minus jbhc's."""
    import zarr

    group = zarr.open_group(folder, mode="w-", zarr_format=2)
    shapes = [volume.region.shape]
    while max(shapes[-1]) > _SMALLEST_LEVEL or len(shapes) == 1:
        shapes.append(tuple(divide_up(side, 2) for side in shapes[-1]))
    axes = len(shapes[0])
    keys: Any = {"name": "v2", "separator": "/"}
    levels = [
        group.create_array(str(number), shape=shape, chunks=_ZARR_CHUNK[-axes:], dtype="<f4", chunk_key_encoding=keys)
        for number, shape in enumerate(shapes)
    ]
    if axes == 2:
        levels[0][:] = next(volume.slices())
    else:
        for slices, rows in _strips(shapes[0]):
            levels[0][slices, rows] = volume.frames.gather(np.r_[slices], np.r_[rows])
    for finer, coarser in pairwise(levels):
        for strip in _strips(coarser.shape):
            coarser[strip] = _halved(np.asarray(finer[tuple(slice(2 * run.start, 2 * run.stop) for run in strip)]))

    x, y, z = volume.region.first_voxel
    datasets: list[Any] = []
    for number in range(len(levels)):
        spacing = volume.spacing * 2**number
        first_voxel = np.array([-z, -y, x])[-axes:] + (spacing - volume.spacing) / 2
        placement = [
            {"type": "scale", "scale": axes * [spacing]},
            {"type": "translation", "translation": first_voxel.tolist()},
        ]
        datasets.append({"path": str(number), "coordinateTransformations": placement})
    names: Any = [{"name": name, "type": "space", "unit": "millimeter"} for name in "zyx"[-axes:]]
    black, white = volume.window
    window = {"start": black, "end": white, "min": black, "max": white}
    group.attrs.update(
        multiscales=[{"version": "0.4", "name": "attenuation", "type": "mean", "axes": names, "datasets": datasets}],
        omero={"channels": [{"label": "attenuation, 1/mm", "color": "FFFFFF", "active": True, "window": window}]},
    )


def _strips(shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Each run of chunks along x, as a slice of every other axis."""
    sides = zip(shape[:-1], _ZARR_CHUNK[-len(shape) : -1], strict=True)
    return product(*([slice(at, min(at + step, side)) for at in range(0, side, step)] for side, step in sides))


def _halved(block: np.ndarray) -> np.ndarray:
    """The means of pairs along every axis. A last voxel with no partner stays as it is."""
    for axis, side in enumerate(block.shape):
        first = np.arange(0, side, 2)
        block = (block.take(first, axis) + block.take(np.minimum(first + 1, side - 1), axis)) / 2
    return block
