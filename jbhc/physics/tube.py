"""A tungsten tube with its lines, filters and heel, as a detector sees it. It is differentiable in every number."""

from collections.abc import Mapping, Sequence
from functools import cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jbhc._util.arrays import NumpyVector, Rays, RaysLike, Scalar, ScalarLike, Sinogram, VectorLike
from jbhc._util.errors import InputError
from jbhc._util.tracing import is_traced, numpy_for
from jbhc.models import photon_energy
from jbhc.physics.materials import HIGHEST_KEV, Material, material
from jbhc.physics.spectra import Spectrum, check_filters, check_voltage

# Every tube has the same bins, so the voltage can be traced. Each is 2.7% wide, which places K-edges well enough.
_BIN_EDGES = np.geomspace(4, HIGHEST_KEV, 201)
_MIDDLES = np.sqrt(_BIN_EDGES[:-1] * _BIN_EDGES[1:])

# Tungsten's K and L shells: the binding energy in keV, the yield, and each line's energy and share.
_SHELLS = (
    (69.525, 1.17, {57.98: 0.29, 59.32: 0.505, 67.1: 0.162, 69.1: 0.043}),
    (11.5, 1.66, {8.39: 0.48, 9.7: 0.44, 11.29: 0.08}),
)
_KEV = np.r_[_MIDDLES, [kev for _, _, lines in _SHELLS for kev in lines]]

# These four and the yields were fitted to SpekPy's transmission through aluminium, from 30 to 300 kV.
_END_POWER = 0.8  # Kramers' law has 1 for this and 0 for the next
_ENERGY_POWER = -0.2
_DEPTH_MM = 1.82e-3  # the mean depth at which photons arise, at 100 kV
_DEPTH_POWER = 1.34  # of the voltage

_NEGLIGIBLE = 1e-9  # of the open beam; bins with less are left out of a `Spectrum`


@cache
def _at_unit_density(mass_fractions: tuple[tuple[str, float], ...]) -> NumpyVector:
    return Material("", mass_fractions, 1.0).attenuation(_KEV)


def _attenuation(substance: Material) -> NumpyVector:
    """A new array, as are the energies below: JAX remembers the precision in which it first saw an array."""
    return _at_unit_density(substance.mass_fractions) * substance.density


class Tube(eqx.Module):
    """The spectrum of a tungsten reflection tube, weighted as an energy-integrating detector records it.

        w(E) = E (brems(E) + lines(E)) escape(E) exp(-sum_f mu_f(E) t_f) (1 - exp(-mu_s(E) t_s))
        brems(E) = (1 - E / kv)^0.8 (E / kv)^-0.2 / E,    escape(E) = (1 + mu_W(E) d / (2 tan a))^-2

    d is the depth in the anode at which photons arise, and a the anode's angle. f are the filters, and s is the
    scintillator. It gives the half-value layers of 194 standard beams to 1.4% at the median.

    Args:
        kv: The voltage, from 10 to 800 kV.
        filters_mm: Thickness in mm by material, of all that stands in the beam: the tube's window, the filters, and the
            detector's cover. By default 1 mm of aluminium.
        anode_deg: a.
        scintillator: Its material and its thickness in mm, as in ("CsI:4.51", 0.4). By default it stops every photon.
        heel_mm: How much more tungsten the rays cross at the detector's bottom than at its top, and at its right than
            at its left. Either may be negative. 0.001 is usual along the anode's slope.

    Attributes:
        filters: The filters' materials, in the order of the array `filters_mm`.
        scintillator_mm: t_s.

    Raises:
        InputError: If the voltage, the angle or a thickness is out of range, or a material is not known.

    Example:
        >>> import jax
        >>> from jbhc.physics import Tube
        >>> def mean_kev(kv):
        ...     tube = Tube(kv, {"Cu": 0.5})
        ...     return tube.weights @ tube.kev
        >>> round(float(mean_kev(160.0))), round(float(jax.grad(mean_kev)(160.0)), 1)
        (85, 0.3)
    """

    kv: Scalar
    filters: tuple[Material, ...] = eqx.field(static=True)
    filters_mm: Float[Array, " filter"]
    anode_deg: Scalar
    scintillator: Material | None = eqx.field(static=True)
    scintillator_mm: Scalar
    heel_mm: Float[Array, " 2"]

    def __init__(
        self,
        kv: ScalarLike,
        filters_mm: Mapping[str | Material, ScalarLike] | None = None,
        *,
        anode_deg: ScalarLike = 20.0,
        scintillator: tuple[str | Material, ScalarLike] | None = None,
        heel_mm: tuple[ScalarLike, ScalarLike] = (0.0, 0.0),
    ) -> None:
        filters_mm = {"Al": 1.0} if filters_mm is None else filters_mm
        self.kv = jnp.asarray(kv, float)
        self.filters = tuple(map(material, filters_mm))
        self.filters_mm = jnp.asarray(list(filters_mm.values()), float)
        self.anode_deg = jnp.asarray(anode_deg, float)
        self.scintillator = material(scintillator[0]) if scintillator else None
        self.scintillator_mm = jnp.asarray(scintillator[1] if scintillator else 1.0, float)
        self.heel_mm = jnp.asarray(heel_mm, float)

    def __check_init__(self) -> None:
        if self.heel_mm.shape != (2,):
            raise InputError("heel_mm is two thicknesses: down the detector, and across it.")
        if is_traced(self):
            return
        check_voltage(float(self.kv))
        check_filters(np.asarray(self.filters_mm))
        if not 0 < self.anode_deg < 90:
            raise InputError(f"The anode's angle is {self.anode_deg}; give one between 0 and 90 degrees.")
        if not 0 < self.scintillator_mm < np.inf or not np.isfinite(self.heel_mm).all():
            raise InputError("The scintillator's thickness must be positive, and the heel finite; give them in mm.")

    @property
    def kev(self) -> NumpyVector:
        """The photon energies, which are the same for every tube."""
        return _KEV.copy()

    @property
    def weights(self) -> Float[Array, " bin"]:
        """w, each energy's share of the open-beam signal, where the heel is thinnest. Above the voltage it is 0."""
        depth = _DEPTH_MM * (self.kv / 100) ** _DEPTH_POWER / jnp.tan(jnp.radians(self.anode_deg))
        escaping = self._photons() / (1 + _attenuation(material("W")) * depth / 2) ** 2

        filtration = self.filters_mm @ jnp.array([_attenuation(plate) for plate in self.filters]).reshape(-1, len(_KEV))
        # Relative to the energy that gets through best, so that a thick filter does not round every weight to 0.
        least = jax.lax.stop_gradient(jnp.where(escaping > 0, filtration, jnp.inf).min())
        signal = self.kev * escaping * jnp.exp(jnp.minimum(least - filtration, 0))
        if self.scintillator:
            signal *= -jnp.expm1(-_attenuation(self.scintillator) * self.scintillator_mm)
        return signal / signal.sum()

    def _photons(self) -> Float[Array, " bin"]:
        """As they arise. The end of the bremsstrahlung is integrated over each bin, so that it moves smoothly."""
        below_end = 1 - _BIN_EDGES.copy() / self.kv
        integrals = jnp.where(below_end > 0, jnp.where(below_end > 0, below_end, 1) ** (1 + _END_POWER), 0)
        photons = [-jnp.diff(integrals) / (1 + _END_POWER) * (_MIDDLES.copy() / self.kv) ** (_ENERGY_POWER - 1)]
        for binding_kev, shell_yield, lines in _SHELLS:
            overvoltage = jnp.maximum(self.kv / binding_kev, 1)
            ionisations = jnp.log(overvoltage) - 1 + 1 / overvoltage  # Green and Cosslett's law, for unit power
            photons.append(shell_yield * ionisations * np.array(list(lines.values())))
        return jnp.concatenate(photons)

    def spectrum(self) -> Spectrum:
        """The weights as a `Spectrum`, which is what `known-spectrum` and `Phantom.image` take."""
        order = np.argsort(_KEV)
        weights = self.weights[order]
        xp = numpy_for(weights)
        weights = xp.asarray(weights, float)
        return Spectrum(_KEV[order], xp.where(weights > _NEGLIGIBLE, weights, 0))

    def through(self, materials: Sequence[str | Material]) -> "TubeBeam":
        """The model from lengths in these materials, of shape (material, view, *row, column), to log attenuation."""
        return TubeBeam(self, jnp.array([_attenuation(material(name)) for name in materials], float))


def with_heel(
    paths: Float[Array, "material *ray"],
    heel: RaysLike,
    weights: VectorLike,
    attenuation: Float[Array | np.ndarray, "material bin"],
    tungsten: VectorLike,
) -> Rays:
    """The heel is a further path H, in mm of tungsten, that the flat field has too. It broadcasts to the rays.

    y = photon_energy(L, H) - photon_energy(0, H)
    """
    heel = jnp.asarray(heel, paths.dtype)
    all_paths = jnp.concatenate([paths, jnp.broadcast_to(heel, (1, *paths.shape[1:]))])
    flat_field = photon_energy(heel[None], weights, tungsten[None])
    return photon_energy(all_paths, weights, jnp.concatenate([attenuation, tungsten[None]])) - flat_field


class TubeBeam(eqx.Module):
    """Beer's law for a tube, `with_heel`.

    Attributes:
        attenuation: The materials' in 1/mm, at `tube.kev`.
    """

    tube: Tube
    attenuation: Float[Array, "material bin"]

    @property
    def material_count(self) -> int:
        return len(self.attenuation)

    def __call__(self, paths: Float[ArrayLike, "material view *row column"]) -> Sinogram:
        paths = jnp.asarray(paths) * 1.0  # integers become floats
        if paths.ndim not in (3, 4) or len(paths) != self.material_count:
            raise InputError(
                f"The paths have shape {paths.shape}; give (material, view, column) or (material, view, row, column), "
                f"with {self.material_count} materials."
            )
        weights = self.tube.weights
        # Energies that never leave the tube have huge attenuations, and must not set how far a path can be negative.
        is_lit = weights > _NEGLIGIBLE
        tungsten = is_lit * _attenuation(material("W"))
        return with_heel(paths, self._heel(paths.shape[2:]), is_lit * weights, is_lit * self.attenuation, tungsten)

    def _heel(self, detector: tuple[int, ...]) -> Float[Array, "*row column"]:
        """H, which is 0 where it is thinnest."""
        places = jnp.meshgrid(*(jnp.linspace(0, 1, cells) for cells in detector), indexing="ij")
        rises = self.tube.heel_mm[-len(detector) :]
        return jnp.asarray(sum(rise * (place - (rise < 0)) for rise, place in zip(rises, places, strict=True)))
