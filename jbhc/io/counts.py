"""From a file's stored values to log attenuation, with its flat and dark fields:

    y = -ln((I - D) / (F - D)),

where I is a ray's stored value, F its value with nothing in the beam and D its value with the beam off. For
transmission F is 1 and D is 0, unless they are stated.
"""

from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jbhc._core.frames import Frames, Mapped, spread
from jbhc._core.scan import Scan
from jbhc._util.arrays import Frame, NumpyRays, NumpyVector
from jbhc._util.errors import InputError
from jbhc._util.limits import check_fits
from jbhc.io._files.refusal import reading
from jbhc.io._files.series import image_files, images_in
from jbhc.io._files.stored import in_memory
from jbhc.io.formats import read_file
from jbhc.prepare.detector_faults import with_bow_tie_named
from jbhc.prepare.fields import averaged_fields
from jbhc.prepare.flat_field import FlatFielded, clipping_level
from jbhc.prepare.plausibility import LARGEST_ATTENUATION, SCALED_ATTENUATION, Shadow, apparent_quantity

# With no flat field, air is first taken to read this quantile of the counts. It is chosen: a higher one follows noise
# and hot pixels, and a lower one needs more of the rays to miss the object.
_AIR_QUANTILE = 0.95
# Values that all lie below this share of the flat field are not counts. It is chosen to be darker than the brightest
# ray of any usable scan.
_LEAST_PEAK_TRANSMISSION = 1e-3
# The frames that must fit in memory at once: a chosen allowance for both fields, their sums and a view.
_FRAMES_IN_MEMORY = 8
# The peak that is given to log attenuation of unknown scale. Scans are commonly set up to transmit about exp(-2).
_NOMINAL_PEAK = 2.0
_WRAP_ROWS = 16  # of a field; it is smooth, so a few rows show whether it has wrapped round

# A flat or a dark field as it is given.
Field = float | np.ndarray | Path | Frames


class Converted(NamedTuple):
    scan: Scan  # of log attenuation
    air_level: float  # the stored value of air; NaN if log attenuation was stored


class _OpenedField(NamedTuple):
    values: Frames | float
    names: Sequence[str] = ()  # of each frame's file, if it has one of its own


def as_attenuation(
    scan: Scan, facts: dict[str, Any], stated: Collection[str], saturation: float, flat_times: NumpyVector | None
) -> Converted:
    """Convert a scan that holds a file's stored values.

    Args:
        scan: The stored values.
        facts: Its `quantity`, `flat` and `dark` are used, where they are known.
        stated: The keys of those facts that are the user's, and not the file's.
        saturation: The least stored value that is saturated. It is finite if integers were stored.
        flat_times: As in `Contents`.
    """
    if facts.get("quantity") == "transmission" and "quantity" in stated:  # a file's own fields are for its counts
        facts = {key: value for key, value in facts.items() if key in stated or key not in ("flat", "dark")}
    are_integers = bool(np.isfinite(saturation))
    quantity = facts.get("quantity")
    if quantity is None and facts.get("flat") is not None:
        quantity = "counts"
    elif quantity is None:
        quantity = _quantity_by_look(scan, saturation)
        scan = scan.changed(f"The values are taken as {quantity}, judging by their range (--quantity states it).")
    if quantity in ("counts", "transmission"):
        return _from_counts(scan, quantity, facts, stated, saturation, flat_times)

    for name in ("flat", "dark"):
        if name in stated:
            scan = scan.changed(warning=f"The {name} field was not used, since the values are log attenuation.")
    if "quantity" in stated:
        scan = scan.changed(steps={"quantity": "stated"})
    return Converted(_unscaled(scan, are_integers).changed(steps={"flat_field": None}), air_level=np.nan)


def _quantity_by_look(scan: Scan, saturation: float) -> str:
    sample = scan.sample
    if saturation == INT16_TOP:
        sample = unwrapped(scan.frames, sample).gather(*scan.sample_indices)
    if not np.isfinite(saturation):
        quantity = apparent_quantity(sample)
    else:
        quantity = SCALED_ATTENUATION if Shadow.of(sample).rises_from_zero else "counts"
    if quantity == SCALED_ATTENUATION:
        raise InputError(
            "Its values are large as counts are, but near zero at the detector's side, as log attenuation is that was "
            "scaled; state which they are, with --quantity attenuation or --quantity counts."
        )
    return quantity


def _unscaled(scan: Scan, are_integers: bool) -> Scan:
    """Log attenuation that was scaled, as an image is, brought to a size that a method can take the exponential of."""
    shadow = Shadow.of(scan.sample)
    is_scaled = shadow.top > (0 if are_integers else LARGEST_ATTENUATION)
    if not is_scaled or shadow.is_highest_at_sides:  # the latter are counts, which preparation refuses by name
        return scan
    scale = (shadow.top - min(shadow.bottom, 0)) / _NOMINAL_PEAK
    warning = (
        f"The values reach {shadow.top:g}, so they are taken for log attenuation on an unknown scale, and were divided "
        f"by {scale:.6g}. Grey values are then only relative, and a known spectrum or a wedge does not apply; for "
        "true ones, divide the values by their scale and save them as floats."
    )
    frames = Mapped(scan.frames, partial(np.multiply, np.float32(1 / scale)))
    return scan.changed(warning=warning, sinogram=frames, steps={"attenuation_scale": scale})


def _from_counts(
    scan: Scan,
    quantity: str,
    facts: dict[str, Any],
    stated: Collection[str],
    saturation: float,
    flat_times: NumpyVector | None,
) -> Converted:
    frame_shape = scan.frames.shape[1:]
    check_fits("A frame", (_FRAMES_IN_MEMORY, *frame_shape), "save smaller frames")
    if saturation == INT16_TOP and (frames := unwrapped(scan.frames, scan.sample)) is not scan.frames:
        note = "The counts are stored as int16 and wrap round past 32767, so they were read as uint16."
        scan = scan.changed(note, sinogram=frames).held()
        saturation = UINT16_TOP

    has_flat = facts.get("flat") is not None
    if has_flat:
        flat = _opened_field("flat", facts["flat"], frame_shape)
    elif quantity == "counts":
        flat = _OpenedField(float(np.nanquantile(scan.sample, _AIR_QUANTILE)))
        scan = scan.changed(f"No flat field or air level is stated, so air is first taken to read {flat.values:.6g}.")
    else:
        flat = _OpenedField(1.0)
    dark = _opened_field("dark", facts.get("dark", 0.0), frame_shape)
    fields = averaged_fields(flat.values, dark.values, frame_shape, flat.names, dark.names, flat_times)

    air_level = float(np.median(fields.flat))
    dark_level = float(np.median(fields.dark))
    if not air_level > dark_level:
        if has_flat:
            raise InputError(
                f"The flat field reads {air_level:g} and the dark field {dark_level:g}; are they swapped or empty?"
            )
        raise InputError(
            f"Air is taken to read {air_level:g}, which is not above the dark field's {dark_level:g}; "
            "state a flat field (--flat), or a dark field that is on the scale of the values."
        )
    if has_flat:
        _check_are_counts(scan, air_level, stated)
        scan = scan.changed(
            f"The flat is {_kind(fields.flat)} of {air_level:.6g}, "
            f"and the dark {_kind(fields.dark)} of {dark_level:.6g}."
        )
    if fields.zingers:
        scan = scan.changed(f"{fields.zingers} zingers were left out of the flat and dark frames.")
    for warning in fields.warnings:
        scan = scan.changed(warning=warning)

    saturation = min(saturation, clipping_level(scan.sample))
    frames = FlatFielded(scan.frames, fields.series or fields.flat, fields.dark, saturation)
    if fields.series:
        scan = scan.changed(f"Flats were taken at {len(fields.series.times)} times, and are interpolated between them.")
    steps = {"flat_field": {"flat": air_level, "dark": dark_level}}
    if isinstance(fields.flat, np.ndarray):
        scan = with_bow_tie_named(scan.changed(sinogram=frames), fields.flat - fields.dark)
    return Converted(scan.changed(sinogram=frames, steps=steps), air_level)


def _check_are_counts(scan: Scan, air_level: float, stated: Collection[str]) -> None:
    brightest = float(np.fmax.reduce(scan.sample, axis=None))  # which passes over NaN
    if not brightest < _LEAST_PEAK_TRANSMISSION * air_level:
        return
    quantity = "attenuation" if apparent_quantity(scan.sample) == "attenuation" else "transmission"
    if "quantity" in stated:
        remedy = f"state {quantity} as their quantity" + ", and leave out --flat" * ("flat" in stated)
    else:
        remedy = "leave out --flat" if "flat" in stated else f"state what they are (--quantity {quantity})"
    raise InputError(
        f"Its values reach only {brightest:g} and the flat field {air_level:g}, so they are not counts; {remedy}."
    )


def _kind(frame: Frame | float) -> str:
    return "a field" if np.ndim(frame) else "one level"


def _opened_field(name: str, field: Field, frame_shape: tuple[int, int]) -> _OpenedField:
    """A number as it is, or the frames in an array, a file or a folder."""
    if isinstance(field, float):
        return _OpenedField(field)
    if isinstance(field, Path):
        frames = _read_field(field)
    elif isinstance(field, np.ndarray):
        frames = in_memory(np.atleast_2d(field))
    else:
        frames = field

    rows, columns = frame_shape
    if frames.shape[1:] != frame_shape:
        if frames.shape != (rows, 1, columns):
            size = " x ".join(str(size) for size in frames.shape if size > 1)
            raise InputError(
                f"The {name} field has {size} values and the frames {rows} x {columns}; is it this scan's? "
                "Its axes must be (row, column) or (frame, row, column), whatever the scan's are."
            )
        frames = in_memory(frames.gather().reshape(1, rows, columns))  # one frame, which was read as a sinogram

    files = images_in(field) if isinstance(field, Path) and field.is_dir() else []
    names = [file.name for file in files] if len(files) == frames.shape[0] else []
    return _OpenedField(unwrapped(frames, frames.gather(rows=spread(rows, _WRAP_ROWS))), names)


def _read_field(path: Path) -> Frames:
    """Unlike a scan's frames, a field's need not be numbered, and it may be a single row."""
    with reading(path):
        if path.is_dir():
            images = images_in(path)
            if not images:
                raise InputError("It holds no TIFF or PNG files; give a folder of flat or of dark frames alone.")
            return image_files(images)
        if path.suffix.lower() == ".npy":
            mapped = np.load(path, mmap_mode="r", allow_pickle=False)
            if mapped.ndim == 1:
                return in_memory(np.array(mapped)[None])
        frames = read_file(path).frames
        if frames is None:
            raise InputError("It holds no frames.")
        return frames


# Unsigned 16-bit counts that were stored as int16, in which those past 32767 have wrapped round to below zero.

INT16_TOP = 2.0**15 - 1
UINT16_TOP = 2.0**16 - 1
# Both are chosen: subtracting a dark leaves no count below the first, and wrapped counts reach below the second.
_LEAST_AFTER_DARK = -(2.0**10)
_SURELY_WRAPPED = -(2.0**12)


def unwrapped(frames: Frames, sample: NumpyRays) -> Frames:
    """The counts as they were measured; `frames` itself if this sample of them shows no wrapping."""
    is_wrapped = sample < _SURELY_WRAPPED
    is_bright_flat = sample.mean() < _LEAST_AFTER_DARK
    if not (is_wrapped.any() or is_bright_flat) or sample.min() < -INT16_TOP - 1:
        return frames
    # A value just below zero is a dark ray's noise, unless the counts climb all the way to the top of the range.
    reaches_top = np.any(~is_wrapped & (sample < _LEAST_AFTER_DARK))
    unwrap = partial(_lifted, below=0.0 if reaches_top else _LEAST_AFTER_DARK)
    # Counts that are truly signed pass smoothly through zero, and lifting them would tear the shadow there.
    if _tears(unwrap(sample)) > _tears(sample):
        return frames
    return Mapped(frames, unwrap)


def _lifted(counts: NumpyRays, below: float) -> NumpyRays:
    return np.where(counts < below, counts + np.float32(UINT16_TOP + 1), counts)


def _tears(counts: NumpyRays) -> int:
    """How often neighbours differ by nearly the whole range, which no edge of a part makes them do."""
    return int(np.sum(np.abs(np.diff(counts)) > UINT16_TOP + _SURELY_WRAPPED))
