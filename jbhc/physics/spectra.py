"""X-ray spectra, as the detector sees them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jbhc._util.errors import InputError
from jbhc.physics import materials
from jbhc.physics.materials import KEV_RANGE, Material


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Lines at photon energies `kev`. `weights` are their shares of the open-beam signal, scaled to sum to 1."""

    kev: Float[np.ndarray, " bin"]
    weights: Float[np.ndarray, " bin"]

    def __post_init__(self) -> None:
        kev, weights = np.atleast_1d(np.asarray(self.kev, float), np.asarray(self.weights, float))
        if kev.ndim != 1 or kev.shape != weights.shape:
            raise InputError(f"A spectrum needs one weight for each energy, not {weights.shape} for {kev.shape}.")
        if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.sum() > 0):
            raise InputError("A spectrum's weights must be finite, not negative and not all zero.")
        kev, weights = kev[weights > 0], weights[weights > 0]
        if not ((kev >= KEV_RANGE[0]) & (kev <= KEV_RANGE[1])).all():
            raise InputError(
                f"The spectrum runs from {kev.min():g} to {kev.max():g}; give energies in keV, "
                "between {} and {}.".format(*KEV_RANGE)
            )
        object.__setattr__(self, "kev", kev)
        object.__setattr__(self, "weights", weights / weights.sum())

    def filtered(self, filters_mm: Mapping[str | Material, float]) -> "Spectrum":
        """The spectrum behind plates of the given materials and thicknesses."""
        if not all(0 <= mm < np.inf for mm in filters_mm.values()):
            raise InputError("A filter's thickness must be a length in mm that is not negative.")
        depth = sum(materials.material(name).attenuation(self.kev) * mm for name, mm in filters_mm.items())
        return Spectrum(self.kev, self.weights * np.exp(np.min(depth) - depth))

    def mean_attenuation(self, material: str | Material) -> float:
        """In 1/mm, of a thin layer: Jin, Bouman and Sauer's (6)."""
        return float(self.weights @ materials.material(material).attenuation(self.kev))


def gamma_spectrum() -> Spectrum:
    """Gu and Dogandzic's (18): a shifted Gamma(5, 1) density at 130 energies from 20 to 150 keV."""
    from scipy.stats import gamma

    kev = np.linspace(20, 150, 130)
    return Spectrum(kev, gamma.pdf(kev, 5, loc=20, scale=25 / 4))


def tube_spectrum(
    kv: float, filters_mm: Mapping[str | Material, float] | None = None, *, spekpy: bool = False
) -> Spectrum:
    """A tube's spectrum behind filters, on an ideal energy-integrating detector.

    Args:
        kv: The tube voltage.
        filters_mm: Thickness by material; 1 mm of aluminium by default.
        spekpy: Use SpekPy's tungsten anode, with its characteristic lines, in place of Kramers' law.
    """
    if not 10 <= kv <= KEV_RANGE[1]:
        raise InputError(f"The tube voltage is {kv}; give one from 10 to {KEV_RANGE[1]:g} kV.")
    if spekpy:
        try:
            from spekpy import Spek
        except ImportError:
            raise InputError("SpekPy is not installed; install jbhc with its `spekpy` extra.") from None
        kev, photons = Spek(kvp=kv, th=12, dk=1).get_spectrum()
    else:
        kev = (np.arange(4, 100) + 0.5) * kv / 100
        photons = kv / kev - 1
    return Spectrum(kev, photons * kev).filtered({"Al": 1.0} if filters_mm is None else filters_mm)
