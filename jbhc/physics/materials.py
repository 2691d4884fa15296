"""Attenuation of elements, formulas and mixtures, from xraydb's Elam tables (K-edges included)."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from types import ModuleType

import numpy as np
from jaxtyping import ArrayLike, Float

from jbhc._util.errors import InputError

KEV_RANGE = (0.1, 800.0)  # of the tables
_COMMON = {  # names that xraydb lacks or spells otherwise: formula, g/cm^3
    "aluminium": ("Al", 2.699),
    "steel": ("Fe", 7.85),
    "nylon": ("C6H11NO", 1.14),
    "polyethylene": ("C2H4", 0.94),
    "polystyrene": ("C8H8", 1.05),
    "pvc": ("C2H3Cl", 1.40),
}


@cache
def _xraydb() -> ModuleType:
    """Imported late, as it is slow, and without the change that it makes to the warning filters."""
    with warnings.catch_warnings():
        import xraydb
    return xraydb


@dataclass(frozen=True)
class Material:
    """A substance: each element's share of its mass, and its density in g/cm^3. See `material`."""

    name: str
    mass_fractions: tuple[tuple[str, float], ...]
    density: float

    def __post_init__(self) -> None:
        if not 0 < self.density < np.inf:
            raise InputError(f"The density of {self.name} is {self.density}; give a positive one in g/cm^3.")

    def attenuation(self, kev: Float[ArrayLike, "*bin"]) -> Float[np.ndarray, "*bin"]:
        """Linear attenuation in 1/mm, coherent scattering included."""
        xraydb = _xraydb()
        energies = np.asarray(kev, float)
        if not ((energies >= KEV_RANGE[0]) & (energies <= KEV_RANGE[1])).all():
            raise InputError("Attenuation is tabulated from {} to {} keV; give energies in keV.".format(*KEV_RANGE))
        per_gram = sum(share * xraydb.mu_elam(symbol, 1e3 * energies.ravel()) for symbol, share in self.mass_fractions)
        return np.reshape(per_gram, energies.shape) * self.density / 10


def _known(name: str) -> tuple[str, float | None]:
    """The formula and usual density behind a name; an unknown name is taken for a formula."""
    xraydb = _xraydb()
    if name.lower() in _COMMON:
        return _COMMON[name.lower()]
    if listed := xraydb.get_materials().get(name.lower()):
        return listed.formula, listed.density
    for number in range(1, 99):
        symbol = xraydb.atomic_symbol(number)
        if name == symbol or name.lower() == xraydb.atomic_name(number):
            return symbol, xraydb.atomic_density(number)
    return name, None


def material(name: "str | Material", density: float | None = None) -> Material:
    """An element ("Fe", "iron"), a common material ("water", "pmma") or a formula ("C5H8O2").

    A formula needs a density in g/cm^3, as an argument or after a colon: "C5H8O2:1.19".
    """
    xraydb = _xraydb()
    if isinstance(name, Material):
        return name if density is None else Material(name.name, name.mass_fractions, density)
    label, colon, stated = (part.strip() for part in name.partition(":"))
    formula, usual = _known(label)
    try:
        usual = float(stated) if colon else usual
        masses = {symbol: atoms * xraydb.atomic_mass(symbol) for symbol, atoms in xraydb.chemparse(formula).items()}
    except (ValueError, TypeError, IndexError):
        masses = {}
    total = sum(masses.values())
    if not total > 0:
        raise InputError(
            f"{name!r} is not a known material. Give an element (Fe), a common name (water, pmma) "
            "or a formula with its density in g/cm^3 (C5H8O2:1.19)."
        )
    density = usual if density is None else density
    if density is None:
        raise InputError(f"The density of {label} is not known; give it in g/cm^3, as in {label}:1.2.")
    return Material(label, tuple((symbol, mass / total) for symbol, mass in masses.items()), float(density))


def mixture(mass_shares: "Mapping[str | Material, float]", density: float, name: str = "mixture") -> Material:
    """Materials mixed by mass, as in `mixture({"Fe": 70, "Cr": 19, "Ni": 11}, density=7.9)`."""
    total = sum(mass_shares.values())
    if not total > 0 or min(mass_shares.values()) < 0:
        raise InputError("A mixture needs mass shares that are not negative and not all zero.")
    fractions: dict[str, float] = {}
    for part, share in mass_shares.items():
        for symbol, fraction in material(part, density=1.0).mass_fractions:
            fractions[symbol] = fractions.get(symbol, 0.0) + fraction * share / total
    return Material(name, tuple(fractions.items()), density)
