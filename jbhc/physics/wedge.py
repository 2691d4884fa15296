"""Step wedges, and the linearisation curves that they calibrate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.special import logsumexp

from jbhc._core.curves import PolynomialCurve
from jbhc._util.arrays import HostVector
from jbhc._util.errors import InputError
from jbhc.physics import materials
from jbhc.physics.materials import Material
from jbhc.physics.spectra import Spectrum


@dataclass(frozen=True, eq=False)
class Wedge:
    """The log attenuation measured behind steps of one material."""

    thickness_mm: HostVector
    attenuation: HostVector
    name: str = "wedge"

    def __post_init__(self) -> None:
        thickness, attenuation = np.atleast_1d(
            np.asarray(self.thickness_mm, float), np.asarray(self.attenuation, float)
        )
        if thickness.ndim != 1 or thickness.shape != attenuation.shape:
            raise InputError(f"A wedge needs one attenuation a step, not {attenuation.shape} for {thickness.shape}.")
        if not (np.isfinite([thickness, attenuation]).all() and (thickness >= 0).all() and thickness.any()):
            raise InputError("A wedge needs at least one step, with finite values and no negative thickness.")
        order = np.argsort(thickness)[np.sum(thickness == 0) :]  # air is the origin, which every curve has
        thickness, attenuation = thickness[order], attenuation[order]
        if (attenuation <= 0).any() or (np.diff(attenuation)[np.diff(thickness) > 0] <= 0).any():
            raise InputError("The wedge's attenuation must rise with thickness; give -ln(transmission) for each step.")
        object.__setattr__(self, "thickness_mm", thickness)
        object.__setattr__(self, "attenuation", attenuation)

    @classmethod
    def simulated(
        cls, material: str | Material, spectrum: Spectrum, thickness_mm: Float[ArrayLike, " step"]
    ) -> "Wedge":
        """Steps of a known material under a known spectrum."""
        known, thickness = materials.material(material), np.asarray(thickness_mm, float)
        depth = np.outer(thickness, known.attenuation(spectrum.kev))
        return cls(thickness, -logsumexp(-depth, axis=1, b=spectrum.weights), known.name)

    @classmethod
    def from_radiographs(
        cls,
        radiographs: Float[ArrayLike, "*step row column"],
        centres: Sequence[tuple[int, int]],
        thickness_mm: Float[ArrayLike, " step"],
        open_beam: Float[ArrayLike, "*#pixel"] | None = None,
    ) -> "Wedge":
        """Each step's mean over the 3 x 3 pixels around its (row, column) in `centres`.

        Args:
            radiographs: One that shows every step, or one for each step. They hold log attenuation, or
                dark-corrected counts if `open_beam` (a level or a flat field) is given.
        """
        frames, patches = np.asarray(radiographs, float), []
        if frames.ndim != 2 and (frames.ndim != 3 or len(frames) != len(centres)):
            raise InputError(f"The radiographs have shape {frames.shape}; give one frame, or one for each step.")
        frames = frames if open_beam is None else frames / np.asarray(open_beam, float)
        for step, (row, column) in enumerate(centres):
            frame = frames[step] if frames.ndim == 3 else frames
            if not (0 < row < frame.shape[0] - 1 and 0 < column < frame.shape[1] - 1):
                raise InputError(f"The patch at row {row}, column {column} leaves the radiograph of {frame.shape}.")
            patches.append(frame[row - 1 : row + 2, column - 1 : column + 2])
        with np.errstate(all="ignore"):
            values = np.array(patches) if open_beam is None else -np.log(patches)
        return cls(np.asarray(thickness_mm, float), values.mean((1, 2)))

    @property
    def effective_attenuation(self) -> float:
        """Lifton's mu in 1/mm: the slope of a straight line through the steps."""
        if len(np.unique(self.thickness_mm)) < 2:
            raise InputError(f"The {self.name} has one thickness; a calibration needs at least two.")
        return float(np.polyfit(self.thickness_mm, self.attenuation, 1)[0])

    def curve(self, order: int = 2, attenuation: float | None = None) -> PolynomialCurve:
        """From measured log attenuation to mu x thickness, with the effective mu unless another is given."""
        mu = self.effective_attenuation if attenuation is None else attenuation
        return PolynomialCurve.fitted(self.attenuation, mu * self.thickness_mm, order)

    def adjusted_attenuation(self, curve: PolynomialCurve) -> float:
        """The mu in 1/mm that best lays this wedge on another material's curve: its corrected grey value."""
        return float(curve(self.attenuation) @ self.thickness_mm / (self.thickness_mm @ self.thickness_mm))

    @classmethod
    def reaching(cls, material: str | Material, spectrum: Spectrum, attenuation: float, steps: int) -> "Wedge":
        """A simulated wedge of even steps, the thickest of which has the given log attenuation."""
        trial = cls.simulated(material, spectrum, np.geomspace(1e-3, 1e3, 200) / spectrum.mean_attenuation(material))
        thickest = np.interp(attenuation, trial.attenuation, trial.thickness_mm)
        return cls.simulated(material, spectrum, thickest * np.arange(1, steps + 1) / steps)


def water_precorrection(spectrum: Spectrum, up_to: float = 8.0, order: int = 5) -> PolynomialCurve:
    """The polynomial that makes water linear for log attenuation from 0 to `up_to`, with slope 1 at 0."""
    return Wedge.reaching("water", spectrum, up_to, 64).curve(order, spectrum.mean_attenuation("water"))
