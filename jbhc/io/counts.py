"""From a file's stored values to log attenuation, with its flat and dark fields."""

from pathlib import Path
from typing import Any

import numpy as np

from jbhc._core.frames import Frames
from jbhc._core.scan import Scan
from jbhc._util.arrays import Frame
from jbhc._util.errors import InputError
from jbhc._util.limits import check_fits
from jbhc.io._files.refusal import reading
from jbhc.io._files.series import tiffs_in
from jbhc.io._files.stored import held
from jbhc.io._files.tiff import tiff_files
from jbhc.io.formats import read_file
from jbhc.prepare.flat_field import FlatFielded, clipping_level
from jbhc.prepare.plausibility import apparent_quantity


def _field_frames(path: Path) -> Frames:
    with reading(path):
        if path.is_dir():
            if not (paths := tiffs_in(path)):
                raise InputError("It holds no TIFF files; give a folder of flat or of dark frames alone.")
            return tiff_files(paths)
        if path.suffix.lower() == ".npy" and (array := np.load(path, "r", allow_pickle=False)).ndim == 1:
            return held(np.array(array)[None])
        if (frames := read_file(path).frames) is None:
            raise InputError("It holds no frames.")
        return frames


def _mean_frame(name: str, field: Any, shape: tuple[int, int]) -> Frame | float:
    """A number, or the mean of the frames in an array, a file or a folder."""
    if isinstance(field, float):
        return field
    frames = _field_frames(field) if isinstance(field, Path) else field
    frames = held(np.atleast_2d(frames)) if isinstance(frames, np.ndarray) else frames
    if frames.shape[1:] == shape:
        return frames.mean()
    if frames.shape == (shape[0], 1, shape[1]):  # one frame, which was read as a sinogram
        return frames.gather()[:, 0]
    size = " x ".join(str(size) for size in frames.shape if size > 1)
    raise InputError(f"The {name} field has {size} values and the frames {shape[0]} x {shape[1]}; is it this scan's?")


def as_attenuation(scan: Scan, facts: dict[str, Any], saturation: float) -> tuple[Scan, float]:
    """`scan` holds the stored values. Also returns their level in air."""
    flat, dark, quantity = facts.get("flat"), facts.get("dark"), facts.get("quantity")
    if quantity is None:
        quantity = "counts" if flat is not None or np.isfinite(saturation) else apparent_quantity(scan.sample)
        if flat is None:
            scan = scan.changed(f"The values are taken as {quantity}, by their look (--quantity states it).")
    if quantity not in ("counts", "transmission"):
        return scan.changed(steps={"flat_field": None}), np.nan
    check_fits("A frame", (8, *scan.frames.shape[1:]), "bin the frames")
    dark_frame = _mean_frame("dark", 0.0 if dark is None else dark, scan.frames.shape[1:])
    if flat is None and quantity == "counts":
        level = float(np.nanquantile(scan.sample, 0.95))
        scan = scan.changed(f"No flat field or air level is stated, so air is first taken to read {level:.6g}.")
    else:
        level = 1.0
    flat_frame = _mean_frame("flat", level if flat is None else flat, scan.frames.shape[1:])
    air, floor = float(np.median(flat_frame)), float(np.median(dark_frame))
    if not air > floor:
        raise InputError(f"The flat field reads {air:g} and the dark field {floor:g}; are they swapped or empty?")
    if flat is not None and (top := np.fmax.reduce(scan.sample, axis=None)) < 1e-3 * air:
        raise InputError(
            f"Its values reach only {top:g} and the flat field {air:g}, so they are not counts; leave out --flat."
        )
    if flat is not None:
        kinds = ["a field" if np.ndim(frame) else "one level" for frame in (flat_frame, dark_frame)]
        scan = scan.changed(f"The flat is {kinds[0]} of {air:.6g}, and the dark {kinds[1]} of {floor:.6g}.")
    frames = FlatFielded(scan.frames, flat_frame, dark_frame, min(saturation, clipping_level(scan.sample)))
    return scan.changed(sinogram=frames, steps={"flat_field": {"flat": air, "dark": floor}}), air
