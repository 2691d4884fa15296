"""A scanner as it was fitted to a reference of known materials, with its uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jbhc._core.geometry import Geometry
from jbhc._core.scan import Scan
from jbhc._util.arrays import NumpySinogram, NumpyVector, Rays, ScalarLike, Sinogram, VectorLike, as_float32
from jbhc._util.errors import InputError
from jbhc._util.programs import kept_jit
from jbhc._util.tracing import numpy_for
from jbhc.models import Blur, Glare, Scanner, Scatter
from jbhc.physics.materials import Material, material
from jbhc.physics.spectra import Spectrum
from jbhc.physics.tube import with_heel

# How far a scan's settings may be from the calibration's. Each is chosen to move a density by under about 0.5%.
_VOLTAGE_TOLERANCE = 0.01
_PITCH_TOLERANCE = 0.01  # it passes a pitch that was rounded in a file
_WIDTH_TOLERANCE = 0.1
_DISTANCE_TOLERANCE = 0.25


def is_same_voltage(kv: float, other_kv: float) -> bool:
    return abs(kv / other_kv - 1) <= _VOLTAGE_TOLERANCE


class Setup(NamedTuple):
    """What a scan states of the scanner. Lengths are in mm, and the width is the detector's."""

    pitch_mm: float
    width_mm: float
    rows: int
    source_to_axis_mm: float | None
    source_to_detector_mm: float | None

    @classmethod
    def of(cls, geometry: Geometry) -> "Setup":
        pitch = float(geometry.detector_pitch)
        distances = (length and float(length) for length in (geometry.source_to_axis, geometry.source_to_detector))
        return cls(pitch, pitch * geometry.columns, int(geometry.rows), *distances)


class RaySample(NamedTuple):
    """Some rays, with all that their log attenuation depends on.

    Attributes:
        lengths: In each material, in mm.
        places: From `detector_places`.
        halos: The blurs of the measured signal, of which the stray signal is a weighted sum; glare's come first.
    """

    lengths: Float[ArrayLike, "material ray"]
    places: Float[ArrayLike, "2 ray"]
    halos: Float[ArrayLike, "halo ray"]


class Instrument(eqx.Module):
    """The numbers that a calibration fits.

    Attributes:
        weights: Each energy's share of the open-beam signal, on the central ray.
        heel: How many mm more tungsten a ray crosses for each mm down the detector, and for each mm across it.
        glare, scatter: The amount of each halo.
        background: As in `Scanner`.
    """

    weights: VectorLike
    heel: VectorLike
    glare: VectorLike
    scatter: VectorLike
    background: ScalarLike

    def log_attenuation(
        self, attenuation: Float[Array | np.ndarray, "material_and_tungsten bin"], rays: RaySample
    ) -> Rays:
        """What a `Scanner` without blur records. The last row of `attenuation` is tungsten's."""
        heel = self.heel @ jnp.asarray(rays.places)
        primary = with_heel(jnp.asarray(rays.lengths), heel, self.weights, attenuation[:-1], attenuation[-1])
        stray = jnp.concatenate([self.glare, self.scatter]) @ jnp.asarray(rays.halos)
        stages = Scanner(glare=Glare(self.glare, jnp.ones_like(self.glare)), background=self.background)
        return stages.recorded(primary, stray + self.background)


def detector_places(geometry: Geometry) -> Float[np.ndarray, "2 *row column"]:
    """How far each cell lies down and across the detector from the central ray, in mm."""
    down, across = np.meshgrid(-geometry.row_positions(), geometry.column_positions(), indexing="ij")
    places = geometry.magnification * np.array([down * (geometry.rows > 1), across])
    return places.reshape(2, *geometry.shape[1:]).astype(np.float32)


@kept_jit
def halos_of(stages: Scanner, measured: NumpySinogram) -> Float[Array, "halo view *row column"]:
    """Those of a calibration's scanner."""
    glare, scatter = stages.glare, stages.scatter
    assert glare and scatter

    def of_view(sources: tuple[Array, Array]) -> Array:
        return jnp.concatenate([glare.halos(sources[0]), scatter.halos(sources[1])])

    return jnp.moveaxis(jax.lax.map(of_view, (stages.log_signal(measured), stages.direct(measured))), 1, 0)


class _HeeledBeam(eqx.Module):
    """A calibration's spectrum on one detector. As with a `Tube`, `through` gives it its materials."""

    spectrum: Spectrum
    heel_mm: Float[ArrayLike, "*row column"]
    attenuation: Float[Array, "material_and_tungsten bin"] | None = None

    @property
    def material_count(self) -> int | None:
        return None if self.attenuation is None else len(self.attenuation) - 1

    def through(self, materials: Sequence[str | Material]) -> "_HeeledBeam":
        return replace(self, attenuation=jnp.asarray(attenuation_table(materials, self.spectrum.kev)))

    def __call__(self, paths: Float[ArrayLike, "material view *row column"]) -> Sinogram:
        if self.attenuation is None:
            raise InputError('This scanner has no materials in its beam; name them, as in scanner.through(["Al"]).')
        weights = self.spectrum.weights.copy()
        heel = jnp.asarray(self.heel_mm)
        return with_heel(jnp.asarray(paths) * 1.0, heel, weights, self.attenuation[:-1], self.attenuation[-1])


def attenuation_table(
    materials: Sequence[str | Material], kev: NumpyVector
) -> Float[np.ndarray, "material_and_tungsten bin"]:
    """In 1/mm."""
    rows = [material(name).attenuation(kev) for name in (*materials, "W")]
    return numpy_for(rows).array(rows)


class ReferenceFit(NamedTuple):
    """How well a calibration explains one reference. For a scan, these are of one detector row.

    Attributes:
        measured, predicted: Log attenuation, (view, column) of a scan or (step,) of a wedge.
        labels: Of a scan, the outlines that were found: 0 for air, and else the material's number from 1.
    """

    name: str
    measured: Float[np.ndarray, "*ray"]
    predicted: Float[np.ndarray, "*ray"]
    labels: np.ndarray | None = None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Calibration:
    """One scanner at one voltage and filter. `jbhc.calibrate` makes it, and `jbhc.correct` takes it.

    `jbhc.save` writes it with its report, and `jbhc.io.read_calibration` reads it back.

    Attributes:
        name: That of its references, or of its file.
        kev: The photon energies.
        instrument: The fitted `weights` of those, the `heel`, and the amounts of `glare`, `scatter` and
            `background`.
        deviations: The same arrays with a further first axis, along which lie independent errors of one standard
            deviation each.
        blur_mm, glare_widths_mm, scatter_widths_mm: Standard deviations of Gaussians, at the detector.
        tube_kv: As it was stated; None if it was not.
        setup: The detector and the distances; None if only wedges were given.
        materials: The references'.
        reach: The greatest log attenuation that they showed. Beyond it the fit is extrapolated.
        status: "converged", or else as in `solve`.
        warnings: Sentences on what it cannot be trusted for.
        details: Figures of the fit.
        fits: The measured and the predicted rays of each reference, for the report. A file does not keep them.
    """

    name: str = ""
    kev: NumpyVector
    instrument: Instrument
    deviations: Instrument
    blur_mm: float
    glare_widths_mm: NumpyVector
    scatter_widths_mm: NumpyVector
    tube_kv: float | None = None
    setup: Setup | None = None
    materials: tuple[Material, ...] = ()
    reach: float = np.inf
    status: str = "converged"
    warnings: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    fits: tuple[ReferenceFit, ...] = ()

    def __repr__(self) -> str:
        return f"Calibration({self.name!r}, {self.status!r}, mean of {self.mean_kev:.1f} keV, warnings={self.warnings})"

    @property
    def spectrum(self) -> Spectrum:
        """As the detector sees it on the central ray."""
        return Spectrum(self.kev, np.asarray(self.instrument.weights))

    @property
    def mean_kev(self) -> float:
        """The mean energy of that spectrum."""
        return float(self.kev @ self.instrument.weights)

    def scanner(self, geometry: Geometry) -> Scanner:
        """The fitted model on a detector, which `physics.simulate` can scan with.

        Args:
            geometry: That of a scan on the calibrated scanner. It may be binned or cropped.

        Returns:
            The scanner. Its `through` names the materials in its beam.
        """
        in_mm = Scanner(
            _HeeledBeam(self.spectrum, self.heel_mm(geometry)),
            Blur(self.blur_mm) if self.blur_mm else None,
            Glare(as_float32(self.instrument.glare), self.glare_widths_mm),
            Scatter(as_float32(self.instrument.scatter), self.scatter_widths_mm),
            background=jnp.asarray(self.instrument.background, "float32"),
            scatters_primary=True,
        )
        return in_mm.binned(float(geometry.detector_pitch))

    def heel_mm(self, geometry: Geometry) -> Float[np.ndarray, "*row column"]:
        """How much more tungsten each cell's ray crosses than the central ray does."""
        return np.tensordot(self.instrument.heel, detector_places(geometry), 1).astype(np.float32)

    def differences(self, scan: Scan) -> list[str]:
        """Compare what a scan states of its scanner with the calibration's.

        Args:
            scan: As it was read, or binned.

        Returns:
            A warning for each difference that may matter.

        Raises:
            InputError: If the scan states another voltage.
        """
        if self.tube_kv and scan.tube_kv and not is_same_voltage(scan.tube_kv, self.tube_kv):
            raise InputError(
                f"The scan's voltage is {scan.tube_kv:g} kV, and that of the calibration {self.name} is "
                f"{self.tube_kv:g} kV. Calibrate at the scan's voltage and filter."
            )
        if self.setup is None:
            return []
        ours, theirs = self.setup, Setup.of(scan.geometry)
        binning = max(theirs.pitch_mm / ours.pitch_mm, ours.pitch_mm / theirs.pitch_mm)
        warnings = []
        if abs(binning / round(binning) - 1) > _PITCH_TOLERANCE:
            warnings.append(
                f"The detector's pixels are {theirs.pitch_mm:.4g} mm, and the calibration's were {ours.pitch_mm:.4g} "
                "mm. Another detector sees another spectrum; calibrate on this one."
            )
        elif theirs.width_mm > (1 + _WIDTH_TOLERANCE) * ours.width_mm:
            warnings.append(
                f"The detector is {theirs.width_mm:.4g} mm wide, and the calibration's was {ours.width_mm:.4g} mm. "
                "Calibrate on all of this detector."
            )
        distances = [np.array([length or np.inf for length in setup[-2:]]) for setup in (ours, theirs)]
        if not np.allclose(distances[0], distances[1], rtol=_DISTANCE_TOLERANCE):
            warnings.append(
                f"The scan is {_distances(theirs)}, and the calibration was {_distances(ours)}. Scatter and blur "
                "change with the distances; calibrate near the scan's."
            )
        return warnings


def _distances(setup: Setup) -> str:
    if setup.source_to_axis_mm is None:
        return "in a parallel beam"
    return (
        f"at {setup.source_to_axis_mm:.4g} mm from the source, with the detector at {setup.source_to_detector_mm:.4g}"
    )
