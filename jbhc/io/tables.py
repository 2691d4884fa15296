"""Spectra and step wedges, from text files as people and spreadsheets save them."""

import re
from pathlib import Path

import numpy as np

from jbhc._util.arrays import NumpyVector
from jbhc._util.errors import InputError
from jbhc.io._files.refusal import reading
from jbhc.io._files.table import Table
from jbhc.physics import Spectrum, Wedge

# The headings that each column may have, with the factor that brings its values to the unit of the first.
_ENERGY = {"energy_kev": 1.0, "kev": 1.0, "energy_ev": 1e-3}
_WEIGHT = {"weight": 1.0, "weights": 1.0}
_THICKNESS = {"thickness_mm": 1.0, "thickness_cm": 10.0}
_ATTENUATION = {"attenuation": 1.0, "attenuation_measured": 1.0}
_DENSITY = {"density_g_cm3": 1.0}

# What a spreadsheet's last row may be called, in the column of materials.
_SUMMARY_ROWS = {"total", "sum", "mean", "average"}


def read_spectrum(path: str | Path) -> Spectrum:
    r"""Read a spectrum from a table.

    Args:
        path: A text file with the columns `energy_kev` (or `energy_ev`) and `weight`. A weight is that line's share of
            the detector's open-beam signal, in any unit; it is not a density per keV. Title rows, a row of units, `#`
            comments, other columns, `;`, tabs, spaces and decimal commas are all read.

    Returns:
        The lines whose weight is positive: energies in keV and weights that sum to 1, each of shape (bin,).

    Raises:
        InputError: The file cannot be read, lacks a heading, or holds a value that is not a number, is ambiguous or
            is out of range.

    Example:
        >>> import tempfile
        >>> from pathlib import Path
        >>> from jbhc.io import read_spectrum
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "tube.csv")
        ...     _ = path.write_text("Energy (keV),Weight\n40,3\n80,1\n")
        ...     spectrum = read_spectrum(path)
        >>> spectrum.kev.tolist(), spectrum.weights.tolist()
        ([40.0, 80.0], [0.75, 0.25])
    """
    path = Path(path)
    with reading(path):
        table = Table(path, required=[list(_ENERGY), list(_WEIGHT)])
        return Spectrum(table.numbers(_ENERGY), table.numbers(_WEIGHT))


def read_wedges(path: str | Path) -> list[Wedge]:
    r"""Read the measurements of step wedges from a table.

    Args:
        path: A text file, laid out as for `read_spectrum`, with one row a step. Its columns are `thickness_mm` (or
            `thickness_cm`), `attenuation` (or `attenuation_measured`), which is -ln(transmission), and perhaps
            `material` and `density_g_cm3`.

    Returns:
        One wedge for each material, in the order in which they first appear; or one wedge if there is no such column.
        Each has thicknesses in mm and log attenuations, of shape (step,).

    Raises:
        InputError: The file cannot be read, lacks a heading, holds a value that is not a number or a row of totals,
            or has an attenuation that does not rise with thickness.

    Example:
        >>> import tempfile
        >>> from pathlib import Path
        >>> from jbhc.io import read_wedges
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "wedge.csv")
        ...     _ = path.write_text("material;thickness_cm;attenuation\nsteel;0,5;1,3\nsteel;1;2,1\n")
        ...     (wedge,) = read_wedges(path)
        >>> wedge.name, wedge.thickness_mm.tolist()
        ('steel', [5.0, 10.0])
    """
    path = Path(path)
    with reading(path):
        table = Table(path, required=[list(_THICKNESS), list(_ATTENUATION)], optional=list(_DENSITY))
        thickness = table.numbers(_THICKNESS)
        attenuation = table.numbers(_ATTENUATION)
        names = table.texts("material") if table.has("material") else []
        densities = table.numbers(_DENSITY) if table.has("density_g_cm3") else np.full(len(thickness), np.nan)
        if not names:
            return [Wedge(thickness, attenuation, density=_density(densities))]

        materials = [_material_meant(name) for name in names]
        if summaries := _SUMMARY_ROWS.intersection(materials):
            raise InputError(f"Its `{summaries.pop()}` row is not a step of a wedge; remove that row.")
        last_spellings = dict(zip(materials, names, strict=True))
        wedges = []
        for material, name in last_spellings.items():
            steps = np.array(materials) == material
            wedges.append(Wedge(thickness[steps], attenuation[steps], name, _density(densities[steps])))
        return wedges


def _density(of_steps: NumpyVector) -> float | None:
    return float(of_steps.mean()) if of_steps.size and np.isfinite(of_steps).all() else None


def _material_meant(name: str) -> str:
    """The same for "Steel" and "steel.". A point within the name is kept, since it may be that of a number."""
    return re.sub(r"[^\w.]|\.$", "", name.casefold())
