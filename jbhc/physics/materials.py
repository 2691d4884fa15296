"""Attenuation of elements, formulas and mixtures, from xraydb's Elam tables (K-edges included)."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from types import ModuleType

import numpy as np
from jaxtyping import ArrayLike, Float

from jbhc._util.errors import InputError
from jbhc._util.tracing import is_traced
from jbhc.physics.substances import FAMILIES, SUBSTANCES, Substance, simplified

# The tables' range of energies and of elements.
LOWEST_KEV = 0.1
HIGHEST_KEV = 800.0
_LAST_ATOMIC_NUMBER = 98

_EV_PER_KEV = 1e3
_MM_PER_CM = 10
_SHARES_TOLERANCE = 0.02  # of their sum, which leaves room for trace elements that were left out

# A plastic's abbreviation, such as PU or SBS, can often be read as a formula too.
_ABBREVIATION = re.compile(r"P[A-Z]+|HIPS|SBS|COC|COP|CFK|CF|UP|UF")
_ELEMENT_AND_NUMBER = re.compile(r"([A-Z][a-z]?)(\d*\.?\d*)")
_NON_METALS = {"H", "B", "C", "N", "O", "F", "P", "S", "Cl", "As", "Se", "Br", "Te", "I"}
_BASES_OF_ALLOYS = {"Al", "Mg", "Ti", "Cu", "Zn", "Ni", "Co"}  # whose standards give per cent by mass in the name


@dataclass(frozen=True, eq=False)
class Material:
    """A substance of known composition and density. `material` and `mixture` make one.

    Attributes:
        name: What messages and reports call it.
        mass_fractions: Pairs of an element's symbol and its share of the mass.
        density: In g/cm^3. It may be traced, to differentiate a simulated scan by it.

    Raises:
        InputError: The density is not positive and finite.
    """

    name: str
    mass_fractions: tuple[tuple[str, float], ...]
    density: float

    def __post_init__(self) -> None:
        if not is_traced(self.density) and not 0 < self.density < np.inf:
            raise InputError(f"The density of {self.name} is {self.density}; give a positive one in g/cm^3.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Material) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _key(self) -> tuple[object, ...]:
        density = ("traced", id(self.density)) if is_traced(self.density) else float(self.density)
        return self.name, self.mass_fractions, density

    def __str__(self) -> str:
        """The composition that was understood, as in "PP (C 85.6%, H 14.4% by mass; 0.905 g/cm^3)"."""
        heaviest_first = sorted(self.mass_fractions, key=lambda pair: -pair[1])
        shares = ", ".join(f"{symbol} {100 * fraction:.3g}%" for symbol, fraction in heaviest_first)
        return f"{self.name} ({shares} by mass; {self.density:.4g} g/cm^3)"

    @property
    def electron_density(self) -> float:
        """Electrons in a volume, relative to water."""
        return self.density * _electrons_per_gram(self) / _electrons_per_gram(material("water"))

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
        check_not_traced_energies(kev)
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
        name: An element ("Fe", "iron"), a common material ("water", "PP", "AlSi10Mg", "calcite", "bone"), a formula
            ("C5H8O2"), shares of the mass ("Cu=70+Zn=30") or a `Material`.
            A density in g/cm^3 may follow a colon: "C5H8O2:1.19".
        density: In g/cm^3, in place of any other. A formula needs one, here or after the colon.

    Returns:
        The material, named as it was asked for but without the colon's part.

    Raises:
        InputError: The name is not known or is ambiguous, or the density is not known or not positive.

    Example:
        >>> from jbhc.physics import material
        >>> round(float(material("water").attenuation(60.0)), 4)  # in 1/mm, at 60 keV
        0.0206
        >>> material("C5H8O2:1.19").density
        1.19
        >>> print(material("Ti-6Al-4V"))
        Ti-6Al-4V (Ti 90%, Al 6%, V 4% by mass; 4.43 g/cm^3)
    """
    if isinstance(name, Material):
        return name if density is None else Material(name.name, name.mass_fractions, density)

    label, colon, stated_density = (text.strip() for text in name.partition(":"))
    composition, default_density = _look_up(label)
    try:
        if colon:
            default_density = float(stated_density)
        masses = _masses_by_element(composition)
    except InputError:
        raise
    except (ValueError, TypeError, IndexError):
        masses = {}
    total_mass = sum(masses.values())
    if not total_mass > 0:
        raise InputError(
            f"{name!r} is not a known material. Give an element (Fe), a common name (water, PP, 316L), or a "
            "formula or shares of the mass with the density in g/cm^3 (C5H8O2:1.19, Cu=70+Zn=30:8.5)."
        )

    if density is None:
        density = default_density
    if density is None:
        raise InputError(f"The density of {label} is not known; give it in g/cm^3, as in {label}:1.2.")
    mass_fractions = tuple((symbol, mass / total_mass) for symbol, mass in masses.items())
    return Material(label, mass_fractions, density if is_traced(density) else float(density))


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


def named_materials(names: "str | Material | Sequence[str | Material]") -> tuple[Material, ...]:
    """Of a list, or of a text such as "Al,Fe:7.8". Each is kept once."""
    if isinstance(names, str):
        if re.search(r"[:=]\s*\d+,\d+\s*(,|\+|:|$)", names):
            raise InputError(f"{names!r} has a decimal comma; write 2.7, since commas part the materials.")
        names = [name for name in names.split(",") if name.strip()]
    found = [material(name) for name in ([names] if isinstance(names, Material) else names)]
    return tuple({(one.mass_fractions, one.density): one for one in found}.values())


def check_not_traced_energies(kev: object) -> None:
    if is_traced(kev):
        raise InputError(
            "Photon energies are looked up in tables, so they cannot be traced. The weights of a Spectrum can, and so "
            "can the voltage and the filters of tube_spectrum or a Tube."
        )


def are_tabulated(kev: Float[np.ndarray, "*bin"]) -> bool:
    """Whether the tables cover all these energies."""
    return bool(((kev >= LOWEST_KEV) & (kev <= HIGHEST_KEV)).all())


def _look_up(name: str) -> Substance:
    """The substance behind a name. An unknown name is taken for a formula, unless it may mean something else."""
    xraydb = _xraydb()
    lower_case = name.lower()
    if listed := xraydb.get_materials().get(lower_case):
        return Substance(listed.formula, listed.density)
    for number in range(1, _LAST_ATOMIC_NUMBER + 1):
        symbol = xraydb.atomic_symbol(number)
        if name == symbol:  # a symbol's case matters: Co is not CO, and Pa is not PA
            return Substance(symbol, xraydb.atomic_density(number))
        if lower_case == xraydb.atomic_name(number) and lower_case not in SUBSTANCES:
            return Substance(symbol, xraydb.atomic_density(number))
    if simplified(name) in SUBSTANCES:
        return SUBSTANCES[simplified(name)]
    _check_not_ambiguous(name)
    return Substance(name, None)


def _check_not_ambiguous(name: str) -> None:
    if members := FAMILIES.get(simplified(name)):
        raise InputError(f"{name!r} is a family of materials; name one, such as {members}.")
    as_formula = f"If you do mean the formula, put it in brackets: ({name})."
    if _ABBREVIATION.fullmatch(name):
        raise InputError(
            f"{name!r} looks like a plastic that jbhc does not know. Give its formula and density, as in C3H6:0.9. "
            + as_formula
        )
    if _may_be_an_alloy(name):
        raise InputError(
            f"{name!r} is ambiguous: its numbers may count atoms, or be per cent by mass. For an alloy give shares of "
            f"the mass and the density, as in Al=88+Si=12:2.66. {as_formula}"
        )


def _may_be_an_alloy(name: str) -> bool:
    """Whether it is all metals, and is written as AlCu4, as Ti5Al2.5Sn, or with numbers that add up to 100."""
    pairs = _ELEMENT_AND_NUMBER.findall(name)
    symbols, numbers = [symbol for symbol, _ in pairs], [number for _, number in pairs]
    if len(pairs) < 2 or "".join(map("".join, pairs)) != name or _NON_METALS.intersection(symbols) or "." in numbers:
        return False
    if all(numbers):
        return bool(np.isclose(sum(map(float, numbers)), 100))
    is_designation = not numbers[0] or (len(pairs) > 2 and not numbers[-1])
    return symbols[0] in _BASES_OF_ALLOYS and any(numbers) and is_designation


def _masses_by_element(composition: str) -> dict[str, float]:
    """Each element's mass, in any one unit."""
    xraydb = _xraydb()
    if "=" not in composition:
        return {symbol: atoms * xraydb.atomic_mass(symbol) for symbol, atoms in xraydb.chemparse(composition).items()}
    pairs = [part.split("=") for part in composition.split("+")]
    shares = {ingredient.strip(): float(share) for ingredient, share in pairs}
    total = sum(shares.values())
    if len(shares) < len(pairs) or not any(abs(total / whole - 1) < _SHARES_TOLERANCE for whole in (1, 100)):
        raise InputError(f"The shares in {composition!r} must name each ingredient once, and add up to 100 or to 1.")
    return dict(mixture(shares, density=1.0).mass_fractions)  # type: ignore[arg-type]


def _electrons_per_gram(substance: Material) -> float:
    """In moles."""
    xraydb = _xraydb()
    return sum(
        fraction * xraydb.atomic_number(symbol) / xraydb.atomic_mass(symbol)
        for symbol, fraction in substance.mass_fractions
    )


@cache
def element(atomic_number: int) -> Material:
    """At 1 g/cm^3."""
    return material(_xraydb().atomic_symbol(int(atomic_number)), 1.0)


@cache
def _xraydb() -> ModuleType:
    """Imported late, as it is slow, and without the change that it makes to the warning filters."""
    with warnings.catch_warnings():
        import xraydb
    return xraydb
