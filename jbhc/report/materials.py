"""What a calibrated correction found of each material, and its maps."""

from typing import Any

import numpy as np

from jbhc._pipeline.result import Result
from jbhc._radon.fbp.reconstruction import reconstruct
from jbhc._util.arrays import NumpyImage
from jbhc.report import windows
from jbhc.report.drawing import Row, sheet
from jbhc.report.markup import heading, picture, table

# Each key of a material's figures, with its name and its unit. The key + "_uncertainty" has its uncertainty.
_QUANTITIES = {
    "attenuation_per_mm": ("Attenuation", "1/mm"),
    "density": ("Density", "g/cm^3"),
    "atomic_number": ("Effective atomic number", ""),
    "electron_density": ("Electron density", "of water's"),
    "hounsfield": ("CT number", "HU"),
}


def _with_error(figures: dict[str, Any], key: str) -> str:
    """Both to the uncertainty's second digit."""
    value, error = figures[key], figures[f"{key}_uncertainty"]
    if not (np.isfinite(value) and error > 0):
        return "not found"
    decimals = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def material_lines(result: Result) -> list[str]:
    """For the command: each material as it was understood, and its figures."""
    lines = [result.details["material"]] if isinstance(result.details.get("material"), str) else []
    for figures in _found(result):
        values = [
            f"{name.lower()} {_with_error(figures, key)} {unit}".strip().replace("±", "+-")
            for key, (name, unit) in _QUANTITIES.items()
            if key in figures and key != "hounsfield" and np.isfinite(figures[key])
        ]
        lines.append(f"{figures['material']}: {', '.join(values) or 'not found, or too thin to measure'}")
    return lines


def _found(result: Result) -> list[dict[str, Any]]:
    return result.details["materials_found"] if result.maps else []


def materials_section(result: Result) -> str:
    if not result.maps:
        return ""
    found = _found(result)
    keys = [key for key in _QUANTITIES if any(key in figures for figures in found)]
    headings = ["Material", *(", ".join(filter(None, _QUANTITIES[key])) for key in keys)]
    rows = [[figures["material"], *(_with_error(figures, key) for key in keys)] for figures in found]
    maps = {name: plane for name, plane in _shown_maps(result).items() if name in _QUANTITIES}
    pictures = []
    for name, plane in maps.items():
        title, unit = _QUANTITIES[name]
        row = Row("", [windows.thumbnail(plane)], windows.up_to(windows.brightest(plane)), unit)
        drawing, _ = sheet([row._replace(height=0.45)], [title], keeps_aspect=True)
        pictures.append(picture(drawing, title))
    note = (
        "<p>Means over flat regions. Each ± is one standard deviation of the calibration's errors, without noise.</p>"
    )
    return (
        heading(f"Materials, at {result.details['energy_kev']:g} keV")
        + table(rows, headings)
        + note
        + "".join(pictures)
    )


def _shown_maps(result: Result) -> dict[str, NumpyImage]:
    """Of the slice that the page shows."""
    maps, index = result.maps, result.shown_slice
    assert maps is not None
    if index is None:
        return {name: getattr(result, name) for name in maps.names}
    planes = [result.planes["after"]]
    if maps.second:
        second = result.corrected_scan.changed(sinogram=maps.second)
        planes += list(reconstruct(second, result.grid.cut(slice(index, index + 1)), result.options["window"]))
    return maps.of(*planes)
