"""The page of a calibration."""

from html import escape

import numpy as np
from scipy import ndimage

from jbhc._util.arrays import NumpyVector
from jbhc.physics import Calibration
from jbhc.physics.calibration import ReferenceFit
from jbhc.report.drawing import COLOURS, Drawing, Graph, Row, Series, sheet
from jbhc.report.markup import bullets, document, heading, picture, table, warnings_box
from jbhc.report.plots import LEFT, PAIR_HEIGHT, PALETTE, RIGHT
from jbhc.report.windows import Window, thumbnail

_SPECTRUM_BANDS = 30  # the fit does not resolve single lines, so they are spread over bands of a few keV
_FAINT = 1e-4  # of the signal; the graph ends where less than this is left
_LEVELS = 40  # of log attenuation, at which the residual is averaged
_LEAST_RAYS = 20  # at one level; the mean of fewer is mostly noise
_RESIDUAL_BLUR = 1.5  # cells and views, against the noise
_RESIDUAL_QUANTILE = 0.99


def calibration_page(calibration: Calibration) -> str:
    parts = [
        warnings_box(calibration.warnings),
        f"<p>Status <b>{escape(calibration.status)}</b>. Each ± is one standard deviation.</p>",
        table(summary(calibration).items()),
        picture(
            Drawing(PAIR_HEIGHT, [_spectrum(calibration), _residuals(calibration)]), "The spectrum and the residual"
        ),
        "<p>References fix how the beam is attenuated, and not each line of the spectrum. Its shape may be off by "
        "more than densities are.</p>",
        heading("The materials that were assumed"),
        bullets(map(str, calibration.materials)),
        *(_reference(calibration, fit) for fit in calibration.fits if fit.labels is not None),
    ]
    return document(f"Calibration report: {calibration.name}", parts)


def summary(calibration: Calibration) -> dict[str, str]:
    """Its figures in words, for the page and for the command."""
    details, setup = calibration.details, calibration.setup

    def with_error(key: str, unit: str) -> str:
        return f"{details[key]:.2f} ± {details[key + '_uncertainty']:.2f}{unit}"

    lines = {
        "Voltage": f"{calibration.tube_kv:g} kV"
        if calibration.tube_kv
        else "not stated, so scans cannot be checked against it",
        "Mean energy": with_error("mean_kev", " keV"),
    }
    if setup:
        lines |= {
            "Detector": f"{setup.width_mm:.4g} mm wide, with pixels of {setup.pitch_mm:.4g} mm",
            "Blur": f"{calibration.blur_mm:.3g} mm, or {calibration.blur_mm / setup.pitch_mm:.2f} pixels",
            "Veiling glare": with_error("glare_percent", "%"),
            "Scatter": with_error("scatter_percent", "%"),
            "Background": with_error("background_percent", "% of the open beam"),
        }
    reaches = ", or ".join(f"{length:.3g} mm of {name}" for name, length in details["reach_mm"].items())
    return lines | {
        "Residual": f"{details['residual']:.2g} in log attenuation, with the noise averaged out",
        "It holds up to": f"a log attenuation of {calibration.reach:.2f}: {reaches}",
    }


def _spectrum(calibration: Calibration) -> Graph:
    kev, weights = calibration.kev, np.asarray(calibration.instrument.weights)
    top = kev[np.searchsorted(np.cumsum(weights), 1 - _FAINT)]
    energies, step = np.linspace(0, 1.05 * top, 4 * _SPECTRUM_BANDS, retstep=True)
    widths = np.maximum(2 * step, np.gradient(kev))
    kernels = 100 * np.exp(-0.5 * ((energies[:, None] - kev) / widths) ** 2) / (np.sqrt(2 * np.pi) * widths)
    density = kernels @ weights
    deviation = np.linalg.norm(kernels @ np.asarray(calibration.deviations.weights).T, axis=1)
    outline = np.r_[density + deviation, np.maximum(density - deviation, 0)[::-1]]
    series = [
        Series("fitted", energies, density, COLOURS["after"]),
        Series("uncertainty", np.r_[energies, energies[::-1]], outline, COLOURS["before"], "dotted"),
    ]
    return Graph(LEFT, "Spectrum, as the detector sees it", "photon energy, keV", "% of the signal a keV", series)


def _residuals(calibration: Calibration) -> Graph:
    series = [
        Series(fit.name[-24:], *_by_level(fit), PALETTE[index % len(PALETTE)], "dots", size=4)
        for index, fit in enumerate(calibration.fits)
    ]
    zero = Series("none", np.array([0, calibration.reach]), np.zeros(2), "#999999", "dotted")
    return Graph(RIGHT, "Mean residual", "predicted log attenuation", "residual, in thousandths", [zero, *series])


def _by_level(fit: ReferenceFit) -> tuple[NumpyVector, NumpyVector]:
    predicted, residual = fit.predicted.ravel(), 1000 * (fit.measured - fit.predicted).ravel()
    if fit.labels is None:
        return predicted, residual
    levels = np.round(_LEVELS * np.maximum(predicted, 0) / predicted.max()).astype(int)
    counts = np.bincount(levels)
    is_kept = counts >= _LEAST_RAYS
    x, y = (np.bincount(levels, values)[is_kept] / counts[is_kept] for values in (predicted, residual))
    return x, y


def _reference(calibration: Calibration, fit: ReferenceFit) -> str:
    assert fit.labels is not None
    residual = ndimage.gaussian_filter(fit.measured - fit.predicted, _RESIDUAL_BLUR)
    reach = float(np.quantile(np.abs(residual), _RESIDUAL_QUANTILE)) or 1.0
    row = Row("", [fit.labels, thumbnail(residual)], Window(-reach, reach), "log attenuation")
    drawing, ((outlines, _),) = sheet([row], ["The outlines that were found", "Residual, by view and column"])
    colours = {one.name: PALETTE[index % len(PALETTE)] for index, one in enumerate(calibration.materials)}
    outlines.key = {"air": "white", **colours}
    return heading(fit.name or "The scan") + picture(drawing, "The reference's outlines, and the residual")
