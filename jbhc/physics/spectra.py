"""X-ray spectra, as the detector sees them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbhc._util.errors import InputError
from jbhc._util.tracing import is_traced, numpy_for
from jbhc.models import PhotonEnergy
from jbhc.physics import materials
from jbhc.physics.materials import HIGHEST_KEV, LOWEST_KEV, Material, are_tabulated

# The least tube voltage accepted. It is chosen: anything lower is more likely a slip than a scan.
_LOWEST_KV = 10
# Kramers' law is sampled at the middles of this many equal bins from 0 to the tube voltage. More cost time.
_KRAMERS_BINS = 100
# The softest of them are left out: the photon count diverges at 0 keV, and hardly any of those photons leave a tube.
_SOFT_BINS_LEFT_OUT = 4
# For a traced voltage. Each bin is 1.5% wide, which is about as fine at the usual energies.
_FIXED_EDGES = np.geomspace(0.5, HIGHEST_KEV, 513)  # keV; the tables are unreliable below
_UNLIT = 1e-12  # of the open beam
# SpekPy's own default anode angle, and a chosen width for its bins.
_ANODE_ANGLE_DEG = 12
_SPEKPY_BIN_KEV = 1


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Spectrum:
    """A spectrum as lines. It is a pytree, whose leaf is the weights. Unless traced, lines of none are dropped.

    Attributes:
        kev: The lines' photon energies in keV, shape (bin,).
        weights: Their shares of the open-beam signal, shape (bin,). They are scaled to sum to 1.

    Raises:
        InputError: The shapes differ; a weight is negative or not finite, or all are zero; or an energy lies outside
            the tables' 0.1 to 800 keV.
    """

    kev: Float[np.ndarray, " bin"]
    weights: Float[np.ndarray, " bin"]

    def __post_init__(self) -> None:
        materials.check_not_traced_energies(self.kev)
        xp = numpy_for(self.weights)
        kev = np.atleast_1d(np.asarray(self.kev, float))
        weights = xp.atleast_1d(xp.asarray(self.weights, float))
        if kev.ndim != 1 or kev.shape != weights.shape:
            raise InputError(f"A spectrum needs one weight for each energy, not {weights.shape} for {kev.shape}.")
        if not is_traced(weights):
            if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.sum() > 0):
                raise InputError("A spectrum's weights must be finite, not negative and not all zero.")
            kev, weights = kev[weights > 0], weights[weights > 0]
        if not are_tabulated(kev):
            raise InputError(
                f"The spectrum runs from {kev.min():g} to {kev.max():g}; give energies in keV, "
                f"between {LOWEST_KEV} and {HIGHEST_KEV}."
            )
        object.__setattr__(self, "kev", kev)
        object.__setattr__(self, "weights", weights / weights.sum())

    def tree_flatten(self) -> tuple[tuple[Any], tuple[float, ...]]:
        """For JAX."""
        return (self.weights,), tuple(self.kev.tolist())

    @classmethod
    def tree_unflatten(cls, kev: tuple[float, ...], leaves: tuple[Any]) -> "Spectrum":
        """For JAX, which may put anything in the weights' place."""
        spectrum = object.__new__(cls)
        vars(spectrum).update(kev=np.array(kev), weights=leaves[0])
        return spectrum

    def filtered(self, filters_mm: Mapping[str | Material, float]) -> "Spectrum":
        """The spectrum behind filter plates: each weight times exp(-sum of attenuation x thickness).

        Args:
            filters_mm: Thickness in mm by material, as in {"Cu": 0.5}.

        Returns:
            The hardened spectrum, whose weights again sum to 1.

        Raises:
            InputError: A thickness is negative or not finite, or a material is not known.
        """
        check_filters(filters_mm.values())
        log_attenuation = sum(
            materials.material(name).attenuation(self.kev) * thickness for name, thickness in filters_mm.items()
        )
        # Relative to the line that gets through best, so that a thick filter does not round every weight to zero.
        xp = numpy_for(self.weights, log_attenuation)
        least = xp.min(xp.where(self.weights > 0, log_attenuation, np.inf))
        transmission = xp.exp(xp.where(self.weights > 0, least - log_attenuation, 0))
        return Spectrum(self.kev, self.weights * transmission)

    def mean_attenuation(self, material: str | Material) -> float:
        """The attenuation of a thin layer, sum_j weight_j mu(kev_j): (6) of Jin, Bouman and Sauer (2015).

        Args:
            material: A `Material`, or a name that `material` knows.

        Returns:
            The attenuation in 1/mm.

        Raises:
            InputError: The material is not known.
        """
        mean = self.weights @ materials.material(material).attenuation(self.kev)
        return mean if is_traced(mean) else float(mean)

    def through(self, materials_in_beam: Sequence[str | Material]) -> PhotonEnergy:
        """The model from lengths in these materials, of shape (material, *ray), to log attenuation."""
        attenuation = [materials.material(name).attenuation(self.kev) for name in materials_in_beam]
        table = jnp.array(attenuation)
        if is_traced(self.weights):
            # Unlit energies have huge attenuations, and must not set how negative a path can be.
            is_lit = self.weights > _UNLIT
            table = jnp.where(is_lit, table, jnp.minimum(table, jnp.max(table * is_lit)))
        return PhotonEnergy(self.weights.copy(), table)


def check_voltage(kv: float) -> None:
    if not is_traced(kv) and not _LOWEST_KV <= kv <= HIGHEST_KEV:
        raise InputError(f"The tube voltage is {kv}; give one from {_LOWEST_KV} to {HIGHEST_KEV:g} kV.")


def check_filters(thicknesses_mm: Iterable[float]) -> None:
    if not all(is_traced(thickness) or 0 <= thickness < np.inf for thickness in thicknesses_mm):
        raise InputError("A filter's thickness must be a length in mm that is not negative.")


def gamma_spectrum() -> Spectrum:
    """The test spectrum of Gu and Dogandzic (2013), their (18): a Gamma(5, 1) density of 4 (E - 20 keV) / 25 keV.

    Returns:
        The spectrum at 130 energies E from 20 to 150 keV, less the first, whose weight is zero.
    """
    from scipy.stats import gamma

    kev = np.linspace(20, 150, 130)
    return Spectrum(kev, gamma.pdf(kev, a=5, loc=20, scale=25 / 4))


def tube_spectrum(
    kv: float, filters_mm: Mapping[str | Material, float] | None = None, *, spekpy: bool = False
) -> Spectrum:
    """A textbook tube's spectrum behind filters, on an ideal energy-integrating detector. `Tube` is a real one's.

    By Kramers' law the number of photons of energy E is proportional to kv / E - 1. The detector weights each by E.

    It is differentiable in the voltage and the filters. A traced voltage gives the same law on fixed energies, so that
    the derivative is right across K-edges; that moves a scan by under 0.5%. Out of range it cannot be refused, and
    gives NaN.

    Args:
        kv: The tube voltage in kV, from 10 to 800.
        filters_mm: Thickness in mm by material; 1 mm of aluminium by default.
        spekpy: Use SpekPy's tungsten anode, with its characteristic lines, in place of Kramers' law.

    Returns:
        The filtered spectrum.

    Raises:
        InputError: The voltage is out of range, a filter is not valid, or SpekPy is asked for and not installed.

    Example:
        >>> from jbhc.physics import tube_spectrum
        >>> soft = tube_spectrum(140)
        >>> hard = tube_spectrum(140, {"Cu": 1.0})
        >>> hard.mean_attenuation("Al") < soft.mean_attenuation("Al")
        True
    """
    check_voltage(kv)
    if filters_mm is None:
        filters_mm = {"Al": 1.0}

    if spekpy:
        if is_traced(kv):
            raise InputError("SpekPy cannot take a traced voltage; physics.Tube is a real tube that can.")
        try:
            from spekpy import Spek
        except ImportError:
            raise InputError("SpekPy is not installed; install jbhc with its `spekpy` extra.") from None
        kev, photons = Spek(kvp=kv, th=_ANODE_ANGLE_DEG, dk=_SPEKPY_BIN_KEV).get_spectrum()
    elif is_traced(kv):
        kev = np.sqrt(_FIXED_EDGES[:-1] * _FIXED_EDGES[1:])
        below_end = kv - jnp.clip(_FIXED_EDGES.copy(), kv * _SOFT_BINS_LEFT_OUT / _KRAMERS_BINS, kv)
        photons = -jnp.diff(below_end**2) / kev  # (kv - E) / E, summed over each bin
        photons *= jnp.where((kv >= _LOWEST_KV) & (kv <= HIGHEST_KEV), 1, jnp.nan)
    else:
        kev = (np.arange(_SOFT_BINS_LEFT_OUT, _KRAMERS_BINS) + 0.5) * kv / _KRAMERS_BINS
        photons = kv / kev - 1
    return Spectrum(kev, weights=photons * kev).filtered(filters_mm)
