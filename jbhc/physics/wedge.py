"""Step wedges, and the linearisation curves that they calibrate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.special import logsumexp

from jbhc._core.curves import PolynomialCurve
from jbhc._util.arrays import Frame, NumpyVector
from jbhc._util.errors import InputError
from jbhc.physics import materials
from jbhc.physics.materials import Material
from jbhc.physics.spectra import Spectrum

# The thicknesses, in mean free paths of the open beam, between which `Wedge.reaching` interpolates. They are chosen
# to span far more than a detector can measure, in steps of 7%.
_TRIAL_THICKNESSES = np.geomspace(1e-3, 1e3, 200)
# Of the simulated water wedge. It is chosen to be far more than a polynomial has coefficients.
_WATER_STEPS = 64


@dataclass(frozen=True, eq=False)
class Wedge:
    """The log attenuation measured behind steps of one material, as Lifton (2017) calibrates on.

    The steps are sorted by thickness. Those of no thickness are dropped, since every curve passes through the origin.

    Attributes:
        thickness_mm: t, of each step, shape (step,).
        attenuation: y, the log attenuation -ln(transmission) behind each step, shape (step,).
        name: What messages and reports call it. `jbhc.calibrate` takes it for the material.
        density: In g/cm^3, if it is not the material's usual one. Only `jbhc.calibrate` uses it.

    Raises:
        InputError: The shapes differ, there is no step, a value is not finite, a thickness is negative, or the log
            attenuation is not positive and rising with thickness.

    Example:
        >>> import numpy as np
        >>> from jbhc.physics import Wedge, tube_spectrum
        >>> wedge = Wedge.simulated("steel", tube_spectrum(150), thickness_mm=[2, 4, 6, 8])
        >>> linearised = wedge.curve(order=3)(wedge.attenuation)
        >>> np.allclose(linearised, wedge.effective_attenuation * wedge.thickness_mm, rtol=0.02)
        True
    """

    thickness_mm: NumpyVector
    attenuation: NumpyVector
    name: str = "wedge"
    density: float | None = None

    def __post_init__(self) -> None:
        thickness = np.atleast_1d(np.asarray(self.thickness_mm, float))
        attenuation = np.atleast_1d(np.asarray(self.attenuation, float))
        if thickness.ndim != 1 or thickness.shape != attenuation.shape:
            raise InputError(f"A wedge needs one attenuation a step, not {attenuation.shape} for {thickness.shape}.")
        if not (np.isfinite([thickness, attenuation]).all() and (thickness >= 0).all() and thickness.any()):
            raise InputError("A wedge needs at least one step, with finite values and no negative thickness.")

        air_steps = np.sum(thickness == 0)
        order = np.argsort(thickness)[air_steps:]
        thickness = thickness[order]
        attenuation = attenuation[order]

        thickens = np.diff(thickness) > 0  # a thickness may have been measured twice
        rises = np.diff(attenuation)[thickens]
        if (attenuation <= 0).any() or (rises <= 0).any():
            raise InputError("The wedge's attenuation must rise with thickness; give -ln(transmission) for each step.")
        object.__setattr__(self, "thickness_mm", thickness)
        object.__setattr__(self, "attenuation", attenuation)

    @classmethod
    def simulated(
        cls, material: str | Material, spectrum: Spectrum, thickness_mm: Float[ArrayLike, " step"]
    ) -> "Wedge":
        """Steps of a known material under a known spectrum I: y = -ln sum_j I_j exp(-mu_j t).

        Args:
            material: A `Material`, or a name that `material` knows.
            spectrum: The beam, as the detector sees it.
            thickness_mm: Of each step, shape (step,).

        Returns:
            A wedge without noise, named after the material.

        Raises:
            InputError: The material is not known, or the thicknesses make no wedge.
        """
        substance = materials.material(material)
        thickness = np.asarray(thickness_mm, float)
        exponents = np.outer(thickness, substance.attenuation(spectrum.kev))
        log_attenuation = -logsumexp(-exponents, axis=1, b=spectrum.weights)
        return cls(thickness, log_attenuation, substance.name)

    @classmethod
    def reaching(cls, material: str | Material, spectrum: Spectrum, attenuation: float, steps: int) -> "Wedge":
        """A simulated wedge of even steps that covers a given range of log attenuation.

        Args:
            material: A `Material`, or a name that `material` knows.
            spectrum: The beam, as the detector sees it.
            attenuation: The log attenuation behind the thickest step.
            steps: How many steps.

        Returns:
            A wedge without noise, named after the material.

        Raises:
            InputError: The material is not known.
        """
        trial = cls.simulated(material, spectrum, _TRIAL_THICKNESSES / spectrum.mean_attenuation(material))
        thickest = np.interp(attenuation, trial.attenuation, trial.thickness_mm)
        return cls.simulated(material, spectrum, thickest * np.arange(1, steps + 1) / steps)

    @classmethod
    def from_radiographs(
        cls,
        radiographs: Float[ArrayLike, "*step row column"],
        centres: Sequence[tuple[int, int]],
        thickness_mm: Float[ArrayLike, " step"],
        open_beam: Float[ArrayLike, "*#pixel"] | None = None,
    ) -> "Wedge":
        """Measure each step as the mean log attenuation of 3 x 3 pixels.

        Args:
            radiographs: One that shows every step, shape (row, column), or one for each step, shape (step, row,
                column). They hold log attenuation, or dark-corrected counts if `open_beam` is given.
            centres: The (row, column) of the middle of each step's patch.
            thickness_mm: Of each step, shape (step,).
            open_beam: The dark-corrected counts in air: one level, or a flat field.

        Returns:
            The measured wedge.

        Raises:
            InputError: There is neither one radiograph nor one for each step, a patch leaves its radiograph, or the
                measured values make no wedge.
        """
        frames = np.asarray(radiographs, float)
        one_for_all = frames.ndim == 2
        one_for_each = frames.ndim == 3 and len(frames) == len(centres)
        if not (one_for_all or one_for_each):
            raise InputError(f"The radiographs have shape {frames.shape}; give one frame, or one for each step.")
        if open_beam is not None:
            frames = frames / np.asarray(open_beam, float)

        patches = []
        for step, (row, column) in enumerate(centres):
            frame = frames[step] if frames.ndim == 3 else frames
            patches.append(_patch(frame, row, column))
        with np.errstate(all="ignore"):  # what is not finite is refused when the wedge is made
            log_attenuation = np.array(patches) if open_beam is None else -np.log(patches)
        return cls(np.asarray(thickness_mm, float), log_attenuation.mean(axis=(1, 2)))

    @property
    def effective_attenuation(self) -> float:
        """Lifton's mu in 1/mm: the slope of the least-squares line through the steps, which need not meet the origin.

        Raises:
            InputError: All steps have the same thickness.
        """
        if len(np.unique(self.thickness_mm)) < 2:
            raise InputError(f"The {self.name} has one thickness; a calibration needs at least two.")
        slope, _ = np.polyfit(self.thickness_mm, self.attenuation, deg=1)
        return float(slope)

    def curve(self, order: int = 2, attenuation: float | None = None) -> PolynomialCurve:
        """Fit the linearisation curve, c1 y + c2 y^2 + ... = mu t, by least squares.

        Args:
            order: The highest power of y.
            attenuation: mu in 1/mm; `effective_attenuation` by default.

        Returns:
            The curve from measured to corrected log attenuation, made for y up to the thickest step's.

        Raises:
            InputError: The order is below 1, or there are too few different steps for it or for the default mu.
        """
        mu = self.effective_attenuation if attenuation is None else attenuation
        return PolynomialCurve.fitted(self.attenuation, mu * self.thickness_mm, order)

    def adjusted_attenuation(self, curve: PolynomialCurve) -> float:
        """The grey value of this wedge's material once another material's curve has corrected it.

        Args:
            curve: The other material's linearisation curve.

        Returns:
            The mu in 1/mm that minimises sum (curve(y) - mu t)^2 over the steps.
        """
        corrected = curve(self.attenuation)
        return float(corrected @ self.thickness_mm / (self.thickness_mm @ self.thickness_mm))


def water_precorrection(spectrum: Spectrum, up_to: float = 8.0, order: int = 5) -> PolynomialCurve:
    """The polynomial that makes water's log attenuation linear in its thickness.

    Corrected water has the attenuation of a thin layer, so the curve that is fitted has slope 1 at 0.

    Args:
        spectrum: The beam, as the detector sees it.
        up_to: The greatest log attenuation to fit.
        order: The polynomial's highest power.

    Returns:
        The curve from measured to corrected log attenuation.

    Raises:
        InputError: The order is not from 1 to 64.
    """
    wedge = Wedge.reaching("water", spectrum, up_to, _WATER_STEPS)
    return wedge.curve(order, spectrum.mean_attenuation("water"))


def _patch(frame: Frame, row: int, column: int) -> Float[np.ndarray, "3 3"]:
    rows, columns = frame.shape[:2]
    if not (0 < row < rows - 1 and 0 < column < columns - 1):
        raise InputError(f"The patch at row {row}, column {column} leaves the radiograph of {frame.shape}.")
    return frame[row - 1 : row + 2, column - 1 : column + 2]
