"""Attenuation of elements, formulas and mixtures, from xraydb's Elam tables (K-edges included)."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from jbhc._util.errors import InputError

# The tables' range of energies and of elements.
LOWEST_KEV = 0.1
HIGHEST_KEV = 800.0
_LAST_ATOMIC_NUMBER = 98

_EV_PER_KEV = 1e3
_MM_PER_CM = 10


class _Substance(NamedTuple):
    formula: str
    density: float | None  # the usual one in g/cm^3, if there is one


# Names that xraydb lacks or spells otherwise.
_COMMON_SUBSTANCES = {
    "aluminium": _Substance("Al", 2.699),
    "steel": _Substance("Fe", 7.85),
    "nylon": _Substance("C6H11NO", 1.14),
    "polyethylene": _Substance("C2H4", 0.94),
    "polystyrene": _Substance("C8H8", 1.05),
    "pvc": _Substance("C2H3Cl", 1.40),
}


@dataclass(frozen=True)
class Material:
    """A substance of known composition and density. `material` and `mixture` make one.

    Attributes:
        name: What messages and reports call it.
        mass_fractions: Pairs of an element's symbol and its share of the mass.
        density: In g/cm^3.

    Raises:
        InputError: The density is not positive and finite.
    """

    name: str
    mass_fractions: tuple[tuple[str, float], ...]
    density: float

    def __post_init__(self) -> None:
        if not 0 < self.density < np.inf:
            raise InputError(f"The density of {self.name} is {self.density}; give a positive one in g/cm^3.")

    def attenuation(self, kev: Float[ArrayLike, "*bin"]) -> Float[np.ndarray, "*bin"]:
        """The linear attenuation coefficient, coherent scattering included, by the mixture rule.

            mu(E) = density sum_i w_i (mu / rho)_i(E)

        w_i is element i's share of the mass, and (mu / rho)_i its tabulated mass attenuation coefficient.

        Args:
            kev: E, photon energies in keV, of any shape.

        Returns:
            mu in 1/mm, in the shape of `kev`.

        Raises:
            InputError: An energy lies outside the tables' 0.1 to 800 keV.
        """
        xraydb = _xraydb()
        energies = np.asarray(kev, float)
        if not are_tabulated(energies):
            raise InputError(f"Attenuation is tabulated from {LOWEST_KEV} to {HIGHEST_KEV} keV; give energies in keV.")
        ev = _EV_PER_KEV * energies.ravel()
        cm2_per_gram = sum(fraction * xraydb.mu_elam(symbol, ev) for symbol, fraction in self.mass_fractions)
        per_cm = np.reshape(cm2_per_gram, energies.shape) * self.density
        return per_cm / _MM_PER_CM


def material(name: "str | Material", density: float | None = None) -> Material:
    """Look up a material.

    Args:
        name: An element ("Fe", "iron"), a common material ("water", "pmma"), a formula ("C5H8O2") or a `Material`.
            A density in g/cm^3 may follow a colon: "C5H8O2:1.19".
        density: In g/cm^3, in place of any other. A formula needs one, here or after the colon.

    Returns:
        The material, named as it was asked for but without the colon's part.

    Raises:
        InputError: The name is not known, or the density is not known or not positive.

    Example:
        >>> from jbhc.physics import material
        >>> round(float(material("water").attenuation(60.0)), 4)  # in 1/mm, at 60 keV
        0.0206
        >>> material("C5H8O2:1.19").density
        1.19
    """
    if isinstance(name, Material):
        return name if density is None else Material(name.name, name.mass_fractions, density)

    label, colon, stated_density = (text.strip() for text in name.partition(":"))
    formula, default_density = _look_up(label)
    try:
        if colon:
            default_density = float(stated_density)
        masses = _masses_by_element(formula)
    except (ValueError, TypeError, IndexError):
        masses = {}
    total_mass = sum(masses.values())
    if not total_mass > 0:
        raise InputError(
            f"{name!r} is not a known material. Give an element (Fe), a common name (water, pmma) "
            "or a formula with its density in g/cm^3 (C5H8O2:1.19)."
        )

    if density is None:
        density = default_density
    if density is None:
        raise InputError(f"The density of {label} is not known; give it in g/cm^3, as in {label}:1.2.")
    mass_fractions = tuple((symbol, mass / total_mass) for symbol, mass in masses.items())
    return Material(label, mass_fractions, float(density))


def mixture(mass_shares: "Mapping[str | Material, float]", density: float, name: str = "mixture") -> Material:
    """Mix materials by mass, as in `mixture({"Fe": 70, "Cr": 19, "Ni": 11}, density=7.9)`.

    Args:
        mass_shares: Each ingredient's mass, in any one unit. An ingredient is a `Material` or a name that `material`
            knows, and needs no density of its own.
        density: Of the mixture, in g/cm^3.
        name: What messages and reports call it.

    Returns:
        One material, with the elements of all the ingredients.

    Raises:
        InputError: A share is negative, all are zero, an ingredient is not known, or the density is not positive.
    """
    total_mass = sum(mass_shares.values())
    if not total_mass > 0 or min(mass_shares.values()) < 0:
        raise InputError("A mixture needs mass shares that are not negative and not all zero.")
    fractions: dict[str, float] = {}
    for ingredient, mass in mass_shares.items():
        composition = material(ingredient, density=1.0).mass_fractions  # any density will do
        for symbol, fraction in composition:
            fractions[symbol] = fractions.get(symbol, 0.0) + fraction * mass / total_mass
    return Material(name, tuple(fractions.items()), density)


def are_tabulated(kev: Float[np.ndarray, "*bin"]) -> bool:
    """Whether the tables cover all these energies."""
    return bool(((kev >= LOWEST_KEV) & (kev <= HIGHEST_KEV)).all())


def _look_up(name: str) -> _Substance:
    """The substance behind a name. An unknown name is taken for a formula."""
    xraydb = _xraydb()
    lower_case = name.lower()
    if lower_case in _COMMON_SUBSTANCES:
        return _COMMON_SUBSTANCES[lower_case]
    if listed := xraydb.get_materials().get(lower_case):
        return _Substance(listed.formula, listed.density)
    for number in range(1, _LAST_ATOMIC_NUMBER + 1):
        symbol = xraydb.atomic_symbol(number)
        if name == symbol or lower_case == xraydb.atomic_name(number):  # a symbol's case matters: Co is not CO
            return _Substance(symbol, xraydb.atomic_density(number))
    return _Substance(name, None)


def _masses_by_element(formula: str) -> dict[str, float]:
    """Each element's mass in one unit of the formula, in atomic mass units."""
    xraydb = _xraydb()
    return {symbol: atoms * xraydb.atomic_mass(symbol) for symbol, atoms in xraydb.chemparse(formula).items()}


@cache
def _xraydb() -> ModuleType:
    """Imported late, as it is slow, and without the change that it makes to the warning filters."""
    with warnings.catch_warnings():
        import xraydb
    return xraydb
