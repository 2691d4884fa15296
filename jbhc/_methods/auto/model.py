"""What a blind method fits: a scanner and the materials in it, in parameters of order 1."""

import dataclasses
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import optimize

from jbhc._core.geometry import Geometry
from jbhc._core.scan import Scan
from jbhc._segmentation.segmentation import Segmentation
from jbhc._util.arrays import Flag, NumpySinogram, NumpyVector, Scalar, Sinogram, SinogramLike
from jbhc._util.programs import kept_jit
from jbhc.models import Blur, Glare, PhotoCompton, Scanner, Scatter
from jbhc.physics import Calibration

BandPaths = Float[Array, "band view *row column"]
Halos = Float[Array, "halo view *row column"]

# Photon energies over the tube's voltage. Eight lines follow simulated tubes of 70 to 200 kV to 0.5% of the
# hardening, and five lines to 1%.
_ENERGIES = np.geomspace(0.11, 0.88, 8)
_CUT_OFF = 0.17  # the energy at which a usual filter passes 1 / e
_WAVES = np.cos(np.pi * np.outer([1, 2, 3], (np.arange(len(_ENERGIES)) + 0.5) / len(_ENERGIES)))

# From 20 to 300 keV the photoelectric effect follows this power of the energy. Scattering, with its coherent part,
# follows (1 + E / knee)^power E^-0.1.
_PHOTOELECTRIC_POWER = -2.8
_COMPTON_KNEE_KEV = 170.0
_COMPTON_POWER = -0.48
_COHERENT_POWER = -0.1

# As shares of the detector's width. They are about a factor of three apart, so that sums of them come near any smooth
# halo. Scatter has crossed the gap to the detector, and so is wider.
_GLARE_WIDTHS = np.array([0.01, 0.027, 0.07, 0.2])
_SCATTER_WIDTHS = np.array([0.05, 0.16])
HALOS = len(_GLARE_WIDTHS) + len(_SCATTER_WIDTHS)
IS_GLARE = np.arange(HALOS) < len(_GLARE_WIDTHS)
_NEGLIGIBLE_STRAY = 0.002  # of the thickest ray; a stage that moves no ray by more cups the image less than noise hides

# What a unit of each parameter is worth: about how far real scanners differ from the usual one.
_USUAL_KV = 130.0
_LOG_KV_UNITS = (0.5, 0.05)  # if the scan does not state its voltage, and if it does
_LOG_CUT_OFF_UNIT = 0.4
_LOG_LINE_UNIT = 0.4
_PRECORRECTION_UNIT = 0.1
_STRAY_UNIT = 0.02
_AIR_UNIT = 0.003
_MOST_AIR = 0.03  # air that read brighter than this before preparation was a wrong flat field, and not scatter

# Where a calibration's spectrum and halos are matched: in mean free paths, and in cycles over the detector's width.
_TRIAL_DEPTHS = np.r_[0, np.geomspace(0.03, 10, 40)]
_TRIAL_FREQUENCIES = np.r_[0, np.geomspace(0.5, 30, 40)]

# The prior on hardening: the logit of the photoelectric share against log grey.
_HARDENING_SLOPE = 1.4  # for nylon, quartz, bone and aluminium beside titanium, iron and copper it is 1.3 to 1.7
_HARDENING_LIMITS = (-4.0, 2.0)  # those of plastics and of the heaviest metals

# In typical rays. Dense inserts lie in the thick ones, and so keep about the grey that FBP gives them.
_REFERENCE_DEPTH = 1.6
_REFERENCE_STEPS = 6  # towards the reference beam, which need not be exact
LEAST_GAIN = 0.3  # of a band's grey in one round, as the next one sees it


def usual_hardening(greys: NumpyVector, typical: float) -> Float[np.ndarray, " band"]:
    """The logits that the bands' greys suggest."""
    return np.clip(_HARDENING_SLOPE * np.log(greys / typical), *_HARDENING_LIMITS).astype(np.float32)


def _hardening_of(kev: NumpyVector, mean_kev: float) -> NumpyVector:
    """The attenuation of a material that is half photoelectric at the mean energy, over that there."""
    compton = ((_COMPTON_KNEE_KEV + kev) / (_COMPTON_KNEE_KEV + mean_kev)) ** _COMPTON_POWER
    return (compton * (kev / mean_kev) ** _COHERENT_POWER + (kev / mean_kev) ** _PHOTOELECTRIC_POWER) / 2


def _blank(module: type[eqx.Module]) -> Any:
    return module(**dict.fromkeys(field.name for field in dataclasses.fields(module)))


class Parameters(eqx.Module):
    """The unknowns. All but `hardening` are 0 for a usual tube, a clean detector and an image that is right.

    Attributes:
        voltage: The log of the tube's.
        filtration: The log of the filter's cut-off energy.
        waves: The amplitudes of smooth waves in the log of the spectrum.
        precorrection: How far the scanner's software has already bent the data.
        air: What every ray reads too much.
        stray: The amount of each halo of veiling glare and of scatter. None may be negative.
        strengths: By how much each band's true grey exceeds its present one, as a share.
        hardening: The logit of each band's photoelectric share.
    """

    voltage: Scalar
    filtration: Scalar
    waves: Float[Array, " wave"]
    precorrection: Scalar
    air: Scalar
    stray: Float[Array, " halo"]
    strengths: Float[Array, " band"]
    hardening: Float[Array, " band"]


class BlindModel(eqx.Module):
    """A `models.Scanner` and the bands of an image, as a function of a few parameters. Make one with `of`.

    The spectrum is Kramers' law behind a filter, I ~ E (1 - E) exp(-(cut-off / E)^3), times a smooth factor that takes
    up characteristic lines and the detector's response. Each band is a mix of Compton scattering and photoelectric
    absorption. Its grey is its attenuation for a reference beam, which is the beam behind a thick ray.

    Attributes:
        free: What is fitted; a solver names it "model.free". "model.free.stray" must not fall below 0.
        greys, masses: Each band's centre in 1/mm, and its share of the image's sum.
        reference: The line integral behind which the beam is the reference beam.
        reference_share: The photoelectric share of that ray, or NaN for the part's mean one. See `held`.
        kv: The voltage at `free.voltage` = 0, and the log of its ratio for one unit.
        usual_air: The level of air at `free.air` = 0. Scatter brightens air, which preparation then brings to zero.
        known_spectrum: The log of each line's weight, which counts only if the model `is_calibrated`.
        several: Whether the bands harden differently. As an array, it lets both cases share one compiled fit.
    """

    free: Parameters
    greys: Float[Array, " band"]
    masses: Float[Array, " band"]
    reference: Scalar
    reference_share: Scalar
    kv: Float[Array, " 2"]
    usual_air: Scalar
    known_spectrum: Float[Array, " line"]
    is_calibrated: Flag
    several: Flag

    @classmethod
    def of(cls, scan: Scan, segmentation: Segmentation, last: "BlindModel | None" = None) -> "BlindModel":
        """A model for the bands of this segmentation.

        Args:
            scan: Prepared, as `job.scan` is.
            segmentation: Of the scan's present image.
            last: The model that was fitted to the image before. Without one, the tube is a usual one, and the bands
                harden as their greys suggest.

        Returns:
            The model from which to start a fit.
        """
        return cls.of_bands(scan, segmentation.greys, segmentation.masses, segmentation.typical, last)

    @classmethod
    def of_bands(
        cls, scan: Scan, greys: NumpyVector, masses: NumpyVector, typical: float, last: "BlindModel | None"
    ) -> "BlindModel":
        """As `of`, from the three attributes of a segmentation that it needs."""
        hardening = usual_hardening(greys, typical)
        bands = {"greys": greys, "masses": masses, "strengths": np.zeros(len(greys))}
        if last is not None:
            # Beyond the greys that were fitted, the hardening follows the usual trend.
            old_greys = last.fitted_greys()
            departures = np.asarray(last.logits()) - usual_hardening(old_greys, typical)
            if last.several:
                hardening += np.interp(np.log(greys), np.log(old_greys), departures)
            else:
                hardening += np.asarray(last.logits())[0] - masses @ hardening
            return last.changed(hardening=hardening, **bands)

        shadow = np.maximum(scan.sample, 0)
        return replace(_blank(cls), free=_blank(Parameters)).changed(
            **dict.fromkeys(["voltage", "filtration", "precorrection", "air"], 0.0),
            waves=np.zeros(len(_WAVES)),
            stray=np.zeros(HALOS),
            hardening=hardening,
            reference=_REFERENCE_DEPTH * np.sum(shadow**2) / shadow.sum(),
            reference_share=np.nan,
            kv=[scan.tube_kv or _USUAL_KV, _LOG_KV_UNITS[bool(scan.tube_kv)]],
            usual_air=np.clip(-(scan.steps.get("air_level") or 0), 0, _MOST_AIR),
            known_spectrum=np.zeros(len(_ENERGIES)),
            is_calibrated=False,
            several=True,
            **bands,
        )

    def calibrated(self, calibration: Calibration, geometry: Geometry) -> "BlindModel":
        """A copy with the lines and the halos that come nearest to a calibration's. A fit should then hold those."""
        kv = calibration.tube_kv or float(calibration.kev[calibration.instrument.weights > 1e-4].max())
        lines = np.exp(-np.outer(_TRIAL_DEPTHS, _hardening_of(kv * _ENERGIES, calibration.mean_kev)))
        whole = np.exp(-np.outer(_TRIAL_DEPTHS, _hardening_of(calibration.kev, calibration.mean_kev)))
        weights = optimize.nnls(lines / (whole @ calibration.instrument.weights)[:, None], np.ones(len(lines)))[0]

        def responses(widths: NumpyVector) -> Float[np.ndarray, "frequency halo"]:
            return np.exp(-2 * (np.pi * np.outer(_TRIAL_FREQUENCIES, widths)) ** 2)

        width_mm = geometry.columns * geometry.detector_pitch
        halos = [
            (_GLARE_WIDTHS, calibration.glare_widths_mm, calibration.instrument.glare),
            (_SCATTER_WIDTHS, calibration.scatter_widths_mm, calibration.instrument.scatter),
        ]
        stray = [optimize.nnls(responses(own), responses(mm / width_mm) @ amounts)[0] for own, mm, amounts in halos]
        return self.changed(
            kv=[kv, 0],
            known_spectrum=np.log(weights + 1e-9),
            is_calibrated=True,
            stray=np.concatenate(stray) / _STRAY_UNIT,
        )

    def held(self) -> "BlindModel":
        """A copy whose reference beam stays as it is now, so that other parts come out on the same scale of grey."""
        return self.changed(reference_share=self._reference_share())

    def _reference_share(self) -> Scalar:
        mean_share = self.masses @ jax.nn.sigmoid(self.logits())
        return jnp.where(jnp.isnan(self.reference_share), mean_share, self.reference_share)

    def changed(self, **fields: Any) -> "BlindModel":
        """A copy with other fields, or other fields of `free`."""
        typed = {
            name: np.asarray(value, bool if name in ("several", "is_calibrated") else np.float32)
            for name, value in fields.items()
        }
        fields = jax.device_put(typed)
        free = {name: fields.pop(name) for name in list(fields) if name in vars(self.free)}
        return replace(self, free=replace(self.free, **free), **fields)

    def fitted_greys(self) -> Float[np.ndarray, " band"]:
        """The bands' centres in the image that this model makes."""
        gains = np.maximum(1 + np.asarray(self.free.strengths), LEAST_GAIN)
        return np.maximum.accumulate(np.asarray(self.greys) * gains)

    @kept_jit
    def logits(self) -> Float[Array, " band"]:
        """Of the bands' photoelectric shares. For one material all are the mean one."""
        return jnp.where(self.several, self.free.hardening, self.masses @ self.free.hardening)

    @kept_jit
    def scanner(self, columns: float | np.float32) -> Scanner:
        """The scanner, without its blur, on a detector of so many columns. It takes the bands' line integrals."""
        free = self.free
        glare, scatter = jnp.split(_STRAY_UNIT * self.free.stray, [len(_GLARE_WIDTHS)])
        return Scanner(
            self._beam(),
            glare=Glare(glare, (_GLARE_WIDTHS * columns).astype(glare.dtype)),
            scatter=Scatter(scatter, (_SCATTER_WIDTHS * columns).astype(glare.dtype)),
            precorrection=self.several * _PRECORRECTION_UNIT * free.precorrection / self.reference,
            air=self.usual_air + _AIR_UNIT * free.air,
        )

    def _beam(self) -> PhotoCompton:
        free = self.free
        energies = jnp.asarray(_ENERGIES.copy(), free.filtration.dtype)
        cut_off = _CUT_OFF * jnp.exp(_LOG_CUT_OFF_UNIT * free.filtration)
        log_spectrum = jnp.log(energies * (1 - energies)) - (cut_off / energies) ** 3
        log_spectrum += _LOG_LINE_UNIT * free.waves @ _WAVES.astype(energies.dtype)
        log_spectrum = jnp.where(self.is_calibrated, self.known_spectrum, log_spectrum)

        kev = self.kv[0] * jnp.exp(self.kv[1] * free.voltage) * energies
        compton = (1 + kev / _COMPTON_KNEE_KEV) ** _COMPTON_POWER * energies**_COHERENT_POWER
        effects = jnp.stack([compton, energies**_PHOTOELECTRIC_POWER])
        hardening = jax.nn.sigmoid(self.logits())
        mixture = jnp.array([1 - self._reference_share(), self._reference_share()])

        # Each effect is scaled to attenuate the reference beam by 1. That beam lies behind a mixture of them,
        # which depends on the scaling, so that is repeated.
        def scaled(_: int, effects: Float[Array, "2 line"]) -> Float[Array, "2 line"]:
            beam = jax.nn.softmax(log_spectrum - self.reference * mixture @ effects)
            return effects / (effects @ beam)[:, None]

        compton, photoelectric = jax.lax.fori_loop(0, _REFERENCE_STEPS, scaled, effects / effects[:, -3, None])
        return PhotoCompton(jax.nn.softmax(log_spectrum), compton, photoelectric, 1 + free.strengths, hardening)

    @kept_jit
    def halos(self, measured: SinogramLike) -> Halos:
        """The blurs of these measurements, of which the stray signal is a weighted sum."""
        scanner = self.scanner(measured.shape[-1])
        assert scanner.glare and scanner.scatter
        stages = scanner.glare, scanner.scatter
        by_view = jax.lax.map(
            lambda view: jnp.concatenate([stage.halos(view) for stage in stages]), scanner.log_signal(measured)
        )
        return jnp.moveaxis(by_view, 1, 0)

    def __call__(self, paths: BandPaths, halos: Halos | None = None) -> Sinogram:
        """The measured log attenuation, without blur, from the bands' line integrals. `halos` save finding them."""
        scanner = self.scanner(paths.shape[-1])
        stray = None if halos is None else jnp.tensordot(_STRAY_UNIT * self.free.stray, halos, 1)
        return scanner.recorded(scanner.beam(paths), stray)


def reported_scanner(model: BlindModel, measured: NumpySinogram, columns: int, blur: Blur | None, beam: Any) -> Scanner:
    """For a result: on the host, with this beam, and without a stage that is negligible in the scan that was fitted."""
    fitted = model.scanner(np.float32(measured.shape[-1]))
    by_halo = _STRAY_UNIT * np.asarray(model.free.stray) * np.moveaxis(np.asarray(model.halos(measured)), 0, -1)
    signal = np.exp(-np.asarray(fitted.log_signal(measured)))
    effects = [np.max(halos.sum(-1) / signal) for halos in (by_halo[..., IS_GLARE], by_halo[..., ~IS_GLARE])]
    has_glare, has_scatter = np.array(effects) > _NEGLIGIBLE_STRAY * measured.max()

    scanner = jax.device_get(model.scanner(np.float32(columns)))
    glare, scatter = scanner.glare if has_glare else None, scanner.scatter if has_scatter else None
    return replace(scanner, beam=beam, blur=blur, glare=glare, scatter=scatter)


def scanner_details(scanner: Scanner) -> dict[str, float]:
    """The keys are stored in `result.json`."""
    return {
        "blur_cells": float(scanner.blur.width) if scanner.blur else 0.0,
        "glare_percent": 100 * scanner.glare.share if scanner.glare else 0.0,
        "scatter_percent": 100 * float(np.sum(np.asarray(scanner.scatter.amounts))) if scanner.scatter else 0.0,
    }
