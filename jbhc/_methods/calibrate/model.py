"""What a calibration fits, in parameters of order 1, and the two terms of its objective."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jbhc._util.arrays import Rays, Scalar, VectorLike, as_float32
from jbhc.objective import Prediction, Squares
from jbhc.physics import Material, Tube, material
from jbhc.physics.calibration import Instrument, RaySample, attenuation_table

# As shares of the detector's width. Sums of them come near any smooth halo. Glare's lie closer together, since its
# tail is much of the signal behind a dense rod.
GLARE_WIDTHS = 0.008 * 2.0 ** (np.arange(11) / 2)
SCATTER_WIDTHS = 0.04 * 2.0 ** np.arange(4)

# The prior: a usual value, and the log of the ratio that is one standard deviation from it.
_LAYERS_MM = {"Al": (0.7, 1.3), "Cu": (0.05, 2.0), "W": (0.002, 1.0)}  # tungsten stands for the anode's angle and age
_SCINTILLATORS_MM = {"CsI:4.51": (0.1, 1.5), "Gd2O2S:4.4": (0.05, 1.5)}  # a real one is either, and the fit shows which
_USUAL_KV = 130.0
_LOG_KV_UNITS = (0.5, 0.02)  # if no voltage is stated, and if one is
_HIGHEST_KV = (450.0, 1.1)  # likewise: in kV, and over the stated one
_WAVES = 6
_WAVE_UNIT = 0.15  # of the log of the spectrum: about how far `Tube` is from a real one behind the right filter
_MOLYBDENUM_LINES = {17.45: 15.0, 19.6: 3.0}  # keV, and about the ratio to the bremsstrahlung in that bin at 50 kV
_HEEL_UNIT = 1e-3  # mm of tungsten, over the detector's width
_STRAY_UNIT = 0.02
_USUAL_GLARE = 0.03  # in all; without this, many halos could add up to far more than a flat panel has
_AIR_UNIT = 0.01
_SURFACE_UNIT = 0.05  # pixels, by which an outline may be off
_BLUR_UNIT = 0.15  # cells^2, by which the variance that edges show may be off
_STEEP_ANODE_DEG = 45.0  # so that the layer of tungsten can only add to it
_LEAST_KEV = 6.0  # softer photons cross neither the air nor a detector's cover


class Parameters(eqx.Module):
    """The unknowns, each with a standard normal prior.

    Attributes:
        voltage, layers, scintillators: Logs of the voltage, and of thicknesses in the beam and in the detector.
        waves: The amplitudes of smooth waves in the log of the spectrum.
        heel: Down the detector, and across it.
        molybdenum: The strength of its lines, if the anode is of that. It may not be negative.
        stray: The amount of each halo, and of the background. None may be negative.
        air, blur: What every ray of each scan reads too much, and how much more it is blurred than its edges show.
        surfaces: How far outside its outline each material's true surface lies.
    """

    voltage: Scalar
    layers: Float[Array, " layer"]
    scintillators: Float[Array, " scintillator"]
    waves: Float[Array, " wave"]
    heel: Float[Array, " 2"]
    molybdenum: Scalar
    stray: Float[Array, " halo"]
    air: Float[Array, " reference"]
    blur: Float[Array, " reference"]
    surfaces: Float[Array, " material"]


class RayGroups(NamedTuple):
    """Each stands for the mean of some like rays.

    Attributes:
        growth: By how many mm each length grows if the material's surfaces move out by a pixel.
        blurring: By how much the log attenuation grows with the variance of the blur, in cells^2.
        reference: The index of the scan, or -1 for a wedge.
    """

    rays: RaySample
    growth: Float[ArrayLike, "material ray"]
    blurring: Float[ArrayLike, " ray"]
    reference: Int[ArrayLike, " ray"]


class ScannerModel(eqx.Module):
    """A tube behind filters, on a detector with a K-edge, as a function of its `free` parameters.

    Attributes:
        kv: The voltage at `free.voltage` = 0, and the log of its ratio for one unit.
        bins: Those of `Tube`'s energies that can be lit.
        attenuation: The references' materials', and tungsten's, at those.
        width_mm: The detector's.
    """

    free: Parameters
    kv: VectorLike
    bins: Int[ArrayLike, " bin"]
    attenuation: Float[Array, "material_and_tungsten bin"]
    scintillators: Float[Array, "scintillator bin"]
    molybdenum: Float[Array, " bin"]
    width_mm: Scalar

    @classmethod
    def usual(
        cls, materials: tuple[Material, ...], scans: int, tube_kv: float | None, width_mm: float
    ) -> "ScannerModel":
        kev = Tube(_USUAL_KV).kev
        highest = _HIGHEST_KV[1] * tube_kv if tube_kv else _HIGHEST_KV[0]
        bins = np.flatnonzero((kev > _LEAST_KEV) & (kev < highest))
        bins = bins[np.argsort(kev[bins])]
        halos = len(GLARE_WIDTHS) + len(SCATTER_WIDTHS) + 1
        sizes = (
            (),
            len(_LAYERS_MM),
            len(_SCINTILLATORS_MM),
            _WAVES,
            2,
            (),
            halos,
            max(scans, 1),
            max(scans, 1),
            len(materials),
        )
        arrays = jax.device_put(
            [
                as_float32(attenuation_table(materials, kev[bins])),
                as_float32([material(name).attenuation(kev[bins]) for name in _SCINTILLATORS_MM]),
                as_float32(
                    sum(ratio * (bins == np.abs(kev - line).argmin()) for line, ratio in _MOLYBDENUM_LINES.items())
                ),
                as_float32(width_mm),
            ]
        )
        free = Parameters(*jax.device_put([np.zeros(size, np.float32) for size in sizes]))
        kv = as_float32([tube_kv or _USUAL_KV, _LOG_KV_UNITS[bool(tube_kv)]])
        return jax.device_put(cls(free, kv, bins, *arrays))

    def changed(self, **free: ArrayLike) -> "ScannerModel":
        return replace(self, free=replace(self.free, **jax.device_put(jax.tree.map(as_float32, free))))

    @property
    def kev(self) -> Float[np.ndarray, " bin"]:
        return Tube(_USUAL_KV).kev[np.asarray(self.bins)]

    def tube(self) -> Tube:
        layers = dict(zip(_LAYERS_MM, _thicknesses(_LAYERS_MM, self.free.layers), strict=True))
        return Tube(self.kv[0] * jnp.exp(self.kv[1] * self.free.voltage), layers, anode_deg=_STEEP_ANODE_DEG)  # type: ignore[arg-type]

    def instrument(self) -> Instrument:
        free = self.free
        tube = self.tube()
        absorbed = -jnp.expm1(-_thicknesses(_SCINTILLATORS_MM, free.scintillators) @ self.scintillators)
        phases = jnp.pi * jnp.sqrt(jnp.minimum(jnp.asarray(tube.kev)[self.bins] / tube.kv, 1))
        waves = _WAVE_UNIT * free.waves @ jnp.cos(jnp.arange(1, _WAVES + 1)[:, None] * phases)
        weights = tube.weights[self.bins] * absorbed * jnp.exp(waves) * (1 + free.molybdenum * self.molybdenum)
        glare, scatter, (background,) = jnp.split(_STRAY_UNIT * free.stray, [len(GLARE_WIDTHS), len(free.stray) - 1])
        return Instrument(weights / weights.sum(), _HEEL_UNIT * free.heel / self.width_mm, glare, scatter, background)

    def blur_variance(self, reference: ArrayLike) -> Array:
        """In cells^2, beyond what the edges of that scan show."""
        return _BLUR_UNIT * self.free.blur[reference]

    def __call__(self, groups: RayGroups) -> Rays:
        """Their log attenuation."""
        is_scan = jnp.asarray(groups.reference) >= 0
        lengths = groups.rays.lengths + _SURFACE_UNIT * self.free.surfaces[:, None] * groups.growth
        recorded = self.instrument().log_attenuation(self.attenuation, groups.rays._replace(lengths=lengths))
        recorded += self.blur_variance(groups.reference) * groups.blurring
        return recorded + is_scan * _AIR_UNIT * self.free.air[groups.reference]


def _thicknesses(priors: dict[str, tuple[float, float]], logs: Float[Array, " layer"]) -> Float[Array, " layer"]:
    usual, units = np.array(list(priors.values()), np.float32).T
    return usual * jnp.exp(units * logs)


class UsualScanner(Squares):
    """The prior, under which every parameter is a standard normal, and so is all the glare together."""

    def residual(self, prediction: Prediction) -> Float[Array, " parameter"]:
        free = prediction.model.free
        glare = _STRAY_UNIT * free.stray[: len(GLARE_WIDTHS)].sum() / _USUAL_GLARE
        return jnp.concatenate([jnp.ravel(leaf) for leaf in (*jax.tree.leaves(free), glare)])
