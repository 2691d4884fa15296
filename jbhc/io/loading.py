"""Scans from files, whatever the format: open the file, turn its values into log attenuation, and align it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from jbhc._core.scan import Origin, Scan
from jbhc._util.errors import InputError
from jbhc.io._files.refusal import reading
from jbhc.io._files.steadying import steadied
from jbhc.io.counts import as_attenuation
from jbhc.io.opening import OpenedScan, open_scan, scan_summary, settings_summary
from jbhc.prepare.alignment import aligned


def load(
    path: str | Path,
    geometry_file: str | Path | None = None,
    *,
    find_axis: bool = True,
    find_sense: bool = True,
    **stated: Any,
) -> Scan:
    """Read a scan in any format. Counts become log attenuation, and a large scan's frames stay in their files.

    Args:
        path: A scanner's settings file or folder, an HDF5 file, a plain scan file, or a bare array.
        geometry_file: A TOML file of the keys below. By default the one of the same name beside a bare array, or
            `geometry.toml` in its folder of frames, if there is one.
        find_axis: Find the centre of rotation and the detector tilt from the data, or check those that are stated. A
            scanner's centre is only a fallback.
        find_sense: Negate the angles if the data clearly show that the rotation direction is the other one.
        **stated: These override both files. A name's unit, `_mm` or `_deg`, may be left out.

            - `detector_pitch_mm`, at the detector.
            - `source_to_axis_mm` and `source_to_detector_mm`; neither for a parallel beam.
            - One of `angles_deg`, of shape (view,) or in a text file, `angle_step_deg` and `angular_range_deg`, which
              is the step times the views. `first_angle_deg` is added to every angle.
            - `axis_column`, the centre of rotation, and `mid_row`, where the plane of the source's orbit meets the
              detector, both in pixels from 0; `roll_deg`, the detector tilt.
            - `quantity`: "attenuation", "transmission" or "counts".
            - `flat` and `dark`: a number, an array of (row, column) or of such frames, or a file or folder of frames.
            - `open_beam_counts`: photons per ray in air; `tube_kv` and `tube_filter`: the tube's voltage and filter.
            - `axes`, the array's order, such as "column,view"; `variable`, its name in a .mat or HDF5 file.
            - `part`: which part of a Waygate multiscan to read by itself, from 1. `load_parts` reads them all.

    Returns:
        The scan, whose `sinogram` is -ln(transmission) of shape (view, column) or (view, row, column). Its `notes`
        list what was assumed.

    Raises:
        InputError: A file cannot be used, or the geometry is incomplete or does not fit the data. It names the file.

    Example:
        >>> import tempfile
        >>> import numpy as np
        >>> import jbhc
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.save(f"{folder}/counts.npy", np.full((6, 8), 500))
        ...     scan = jbhc.load(
        ...         f"{folder}/counts.npy", flat=1000, angle_step_deg=30, detector_pitch_mm=0.1, axis_column=3.5
        ...     )
        >>> scan.sinogram.shape
        (6, 8)
        >>> round(float(scan.sinogram.mean()), 2)  # -ln(500 / 1000)
        0.69
    """
    opened = open_scan(Path(path), geometry_file, stated)
    with reading(opened.path):
        return _aligned(_log_attenuation(opened), opened, find_axis, find_sense)


def describe_file(
    path: Path, geometry_file: Path | None = None, *, find_axis: bool = True, find_sense: bool = True, **stated: Any
) -> dict[str, Any]:
    """What `jbhc info` prints. The arguments are those of `load`, but a scanner's settings file is enough."""
    opened = open_scan(path, geometry_file, stated)
    if opened.contents.frames is None:
        return settings_summary(opened)
    with reading(opened.path):
        scan = _aligned(_log_attenuation(opened), opened, find_axis, find_sense)
        return scan_summary(scan) | {"warnings": list(scan.warnings)}


def _log_attenuation(opened: OpenedScan) -> Scan:
    contents = opened.contents
    if contents.frames is None:
        raise InputError(
            f"{contents.why_no_frames}; give the settings file in the folder of its frames, with all of them."
        )
    geometry = opened.geometry
    if contents.flips.transposed:
        geometry = geometry.replace(rows=geometry.columns, columns=geometry.rows, axis_column=None, mid_row=None)
    stored = Scan(
        contents.frames,
        geometry,
        open_beam_counts=contents.facts.get("open_beam_counts"),
        name=opened.path.absolute().name,
        notes=tuple(contents.notes),
        warnings=tuple(contents.warnings),
        steps={"format": contents.format},
        corrected_by=contents.facts.get("corrected_by"),
        tube_kv=contents.facts.get("tube_kv"),
        tube_filter=contents.facts.get("tube_filter"),
    )
    if "axes" in opened.stated:
        stored = stored.changed(steps={"axes": ",".join(opened.stated["axes"])})
    if stored.corrected_by:
        stored = stored.changed(f"These projections were already corrected by {stored.corrected_by}.")
    flat_times = None if "flat" in opened.stated else contents.flat_times
    scan, air_level = as_attenuation(stored.held(), contents.facts, opened.stated, contents.saturation, flat_times)
    scan = steadied(scan, contents, opened.geometry)

    scanner = contents.scanner
    if scanner and not scanner.air > 0:  # it is NaN if the settings give none
        scanner = replace(scanner, air=air_level)
    return scan.changed(origin=Origin(contents.files, scanner, opened.path.absolute())).held()


def _aligned(scan: Scan, opened: OpenedScan, find_axis: bool, find_sense: bool) -> Scan:
    """The scan with its centre of rotation, rotation direction and detector tilt settled."""
    contents = opened.contents
    # Where a format's signs are only inferred, the user's values are trusted and the file's are not.
    trusted_facts = contents.facts if contents.signs_known else opened.stated
    centre_is_known = "axis_column" in trusted_facts
    if not centre_is_known and not find_axis:
        scan = scan.changed(f"The centre of rotation is taken to be at column {opened.geometry.axis_column:g}.")
    roll_is_known = contents.signs_known or "roll_deg" in opened.stated
    roll = contents.facts.get("roll_deg")
    scan = aligned(
        scan.changed(steps={"axis": "stated" if centre_is_known else "assumed"}),
        find=find_axis,
        centre_is_stated=centre_is_known,
        sense=find_sense and not opened.geometry.is_parallel,
        roll=roll if roll_is_known else roll or None,  # a scanner writes 0 if it has measured none
        roll_sign_known=roll_is_known,
    )
    if contents.is_offset and scan.steps["axis"] == "assumed":
        warning = "The file marks an offset detector, but no centre of rotation was found; give --centre-of-rotation."
        return scan.changed(warning=warning)
    return scan
