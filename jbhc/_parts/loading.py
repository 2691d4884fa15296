"""Scans in several parts: finding the parts, loading each as a scan, and describing them."""

from pathlib import Path
from typing import Any

from jbhc._core.scan import Scan
from jbhc._parts.scans import Parts
from jbhc._util.errors import InputError
from jbhc.io._files.layout import Layout, LonePartWarning, PartEntry
from jbhc.io._files.refusal import about, reading
from jbhc.io._readers import skyscan, waygate
from jbhc.io.loading import describe_file, load
from jbhc.prepare.alignment import DirectionWarning


def load_parts(path: str | Path, geometry_file: str | Path | None = None, **options: Any) -> Parts:
    """Read all the parts of a SkyScan connected scan or a Waygate multiscan.

    Args:
        path: Their folder, or the settings file that stands for them all.
        geometry_file: As in `load`. It holds for every part.
        **options: The other keywords of `load`, likewise.

    Returns:
        The scans, with their heights if the settings give them. Give it to `jbhc.correct_parts`.

    Raises:
        InputError: It is not a scan in parts, a part is missing, or `load` refuses one. It names the file.
    """
    path = Path(path)
    layout = find_layout(path)
    with about(path):
        if layout is None:
            raise InputError("It is not the folder or the settings file of a scan in parts; read it with jbhc.load.")
        if missing := layout.missing():
            raise InputError(f"{missing}. Restore that, or take one part by itself: give its settings file, or --part.")
        scans = [_loaded(entry, geometry_file, options) for entry in layout.entries]
        return Parts(_centred_alike(_turning_alike(scans)), layout.heights, layout.name, layout.warnings)


def load_whole(path: Path, **options: Any) -> Scan | Parts:
    """All that the command finds at a path. A part that is there alone, or is asked for, is a scan."""
    layout = None if "part" in options else find_layout(path)
    if layout is None:
        return load(path, **options)
    if len(layout.present) > 1:
        return load_parts(path, **options)
    (entry,) = layout.present
    assert entry.settings is not None
    scan = load(entry.settings, **options)
    is_named = any(layout.missing() in warning for warning in scan.warnings)
    return scan if is_named else scan.changed(warning=f"{layout.missing()}.")


def describe_whole(path: Path, **options: Any) -> dict[str, Any]:
    """As `describe_file`. A scan in parts is described by its first, and all are listed under "parts"."""
    layout = None if "part" in options else find_layout(path)
    if layout is None:
        return describe_file(path, **options)

    descriptions = {
        entry.name: describe_file(entry.settings, part=entry.number, **options)
        for entry in layout.entries
        if entry.settings
    }
    all_warnings = [warning for facts in descriptions.values() for warning in facts["warnings"]]
    warnings = [*_of_the_whole(list(dict.fromkeys(all_warnings))), *layout.warnings]
    if layout.missing():
        warnings.append(f"{layout.missing()}.")
    elif layout.heights is None:
        warnings.append("The settings do not give the parts' positions, so their volumes cannot be joined.")

    first = next(iter(descriptions.values()))
    note = "The geometry is the first part's. Which way the heights run is inferred; jbhc correct checks it."
    parts = [
        {"name": entry.name, "missing": not entry.settings, "height_mm": _height(entry, layout)}
        for entry in layout.entries
    ]
    return first | {"name": layout.name, "parts": parts, "notes": [*first["notes"], note], "warnings": warnings}


def find_layout(path: Path) -> Layout | None:
    """None unless the path stands for a scan in several parts. A SkyScan part's own log stands for that part alone."""
    suffix = path.suffix.lower()
    with reading(path):
        if path.is_file() and suffix == ".pca":
            return waygate.layout(path)
        if not path.is_dir() and not (path.is_file() and suffix == ".log"):
            return None
        folder = path if path.is_dir() else path.parent
        visible = [file for file in sorted(folder.iterdir()) if file.is_file() and not file.name.startswith(".")]
        if logs := skyscan.scan_logs([file for file in visible if file.suffix.lower() == ".log"]):
            return skyscan.layout(path, logs)
        return waygate.layout(path) if path.is_dir() else None


def _height(entry: PartEntry, layout: Layout) -> float | None:
    """Above the first part that is there."""
    origin = layout.present[0].height
    return None if entry.height is None or origin is None else round(entry.height - origin, 6) + 0.0


def _of_the_whole(warnings: list[str]) -> list[str]:
    return [warning for warning in warnings if not isinstance(warning, LonePartWarning)]


def _loaded(entry: PartEntry, geometry_file: str | Path | None, options: dict[str, Any]) -> Scan:
    assert entry.settings is not None
    stated: dict[str, Any] = options | {"part": entry.number}
    scan = load(entry.settings, geometry_file, **stated)
    return scan.changed(name=entry.name, warnings=tuple(_of_the_whole(list(scan.warnings))))


def _turning_alike(scans: list[Scan]) -> list[Scan]:
    """All take the rotation direction of the thickest part that shows one. A round or an empty part cannot."""
    telling = [scan for scan in scans if scan.steps.get("sense") in ("confirmed", "reversed")]
    if not telling:
        return scans
    witness = max(telling, key=lambda scan: scan.peak)
    sense = witness.steps["sense"]
    alike = []
    for scan in scans:
        if (scan.steps.get("sense") == "reversed") != (sense == "reversed"):
            scan = scan.changed(
                f"The rotation direction is instead the one that {witness.name} shows.",
                geometry=scan.geometry.replace(angles_deg=-scan.geometry.angles_deg),
                warnings=tuple(warning for warning in scan.warnings if not isinstance(warning, DirectionWarning)),
                steps={"sense": sense},
            )
        alike.append(scan)
    return alike


def _centred_alike(scans: list[Scan]) -> list[Scan]:
    """The axis may move a little as the stage rises, so only a part that cannot show it takes a neighbour's."""
    centred = [index for index, scan in enumerate(scans) if scan.steps.get("axis") == "found"]
    alike = []
    for index, scan in enumerate(scans):
        if centred and scan.steps.get("axis") == "assumed":
            nearest = scans[min(centred, key=lambda other: abs(other - index))]
            geometry = scan.geometry.replace(axis_column=nearest.geometry.axis_column)
            scan = scan.changed(f"The centre of rotation of {nearest.name} is used instead.", geometry=geometry)
        alike.append(scan)
    return alike
