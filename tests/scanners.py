"""Folders as three scanners write them, of a part whose place and size are known."""

import re

import numpy as np
import tifffile

import jbhc
from jbhc.physics import Ellipsoid

VIEWS, ROWS, COLUMNS = 90, 20, 64
NIKON = """[XTekCT]
Name=part
InputSeparator=_
InputDigits=4
SrcToObject=34
SrcToDetector=680
DetectorPixelsX=64
DetectorPixelSizeX=6.25
DetectorPixelsY=20
DetectorPixelSizeY=6.25
Projections=90
InitialAngle=40.2
AngularStep=4
WhiteLevel=58500
CoefX2=0.25
ObjectOffsetX=0.0
ObjectRoll=0.0
[Xrays]
XraykV=90
"""
SKYSCAN = """[System]
Camera Pixel Size (um)=9.0
[Acquisition]
Data Directory=D:\\ú 100%
Filename Prefix=part~00
Number Of Files=  90
Number Of Rows=  20
Number Of Columns= 64
Optical Axis (line)=  10
Camera to Source (mm)=271
Object to Source (mm)=200.7
Image Pixel Size (um)=332.5
Rotation Step (deg)=2.2
Rotation Direction=CC
Scanning Trajectory=ROUND
[Reconstruction]
Beam Hardening Correction (%)=10
"""
WAYGATE = """[Geometry]
FDD=807.1
FOD=41.53
VoxelSizeX=0.32
CalibValue=2.5
cx=31.5
cy=9.5
[CT]
NumberImages=90
RotationSector=360.0
[CalibValue]
NumberImages=18
[Image]
DimX=64
DimY=20
FreeRay=3250
"""
SETTINGS = {"part.xtekct": NIKON, "part~00.log": SKYSCAN, "part.pca": WAYGATE}


def with_keys(text, **keys):
    for key, value in keys.items():
        text, count = re.subn(rf"(?im)^({re.escape(key)})=[^\r\n]*", rf"\g<1>={value}", text, count=1)
        assert count, key
    return text


def transmission(geometry):
    """An ellipse of 0.05/mm, 12 x 9 mm across, with a rod of 0.1/mm, 3 mm across, at (2.5, 1)."""
    return np.exp(-0.05 * (Ellipsoid(0, 0, 6, 4.5).chords(geometry) + Ellipsoid(2.5, 1, 1.5).chords(geometry)))


def write_frames(folder, pattern, numbers, geometry, air):
    for number, frame in zip(numbers, transmission(geometry), strict=True):
        tifffile.imwrite(folder / pattern.format(number), np.rint(air * frame).astype(np.uint16))


def scanner_folder(folder, name, text, *, near, far, voxel, angles, air, axis=31.5, mid_row=9.5):
    """Every number is the caller's, so that nothing comes from the reader under test."""
    folder.mkdir(exist_ok=True)
    (folder / name).write_bytes(re.sub(r"\r?\n", "\r\n", text).encode("latin-1"))
    stem, suffix = name.rsplit(".", 1)
    pattern, first = {"xtekct": ("_{:04}.tif", 1), "log": ("{:08}.tif", 0), "pca": ("{:05}.tif", 1)}[suffix]
    geometry = jbhc.Geometry(angles, COLUMNS, voxel * far / near, near, far, axis, ROWS, mid_row)
    write_frames(folder, stem + pattern, range(first, first + len(angles)), geometry, air)
    return folder


def nikon_folder(folder, text=NIKON, **changes):
    facts = {"near": 34, "far": 680, "voxel": 0.3125, "angles": -40.2 - 4 * np.arange(VIEWS), "air": 58500}
    return scanner_folder(folder, "part.xtekct", text, **facts | changes)


def assert_sharp_and_true(plane, pixel):
    """The levels, areas in mm^2 and the rod's distance from the axis; and few pixels that are none of the levels."""
    grid = jbhc.Grid(len(plane), pixel)
    rod, body = plane > 0.075, plane > 0.025
    assert abs(np.median(plane[body]) / 0.05 - 1) < 0.02
    assert abs(body.sum() * pixel**2 / (np.pi * 27) - 1) < 0.03 and abs(rod.sum() * pixel**2 / (np.pi * 2.25) - 1) < 0.1
    centre = [np.broadcast_to(axis, plane.shape)[rod].mean() for axis in (grid.x(), grid.y())]
    assert abs(np.hypot(*centre) - np.hypot(2.5, 1)) < 0.08
    blurred = np.abs(plane[..., None] - [0, 0.05, 0.1]).min(-1) > 0.015
    assert blurred.sum() * pixel < 0.65 * (33.2 + 9.4)  # under two thirds of a pixel along the two outlines
