"""A correction curve as other programs take it: a table, and a polynomial. Neither holds any text of the user's."""

from pathlib import Path
from typing import Any

import numpy as np

from jbhc._core.curves import Curve, PolynomialCurve

_ORDER = 4  # the most that common scanner software takes
_POINTS = 257


def polynomial_of(curve: Curve) -> dict[str, Any]:
    """`coefficients` are those of y^0, y^1, ... for a measured log attenuation y within `domain`."""
    measured = np.linspace(0, curve.limit, _POINTS)
    exact = isinstance(curve, PolynomialCurve)
    fitted: Any = curve if exact else PolynomialCurve.fitted(measured, curve(measured), _ORDER)
    return {
        "order": len(fitted.coefficients),
        "coefficients": [0.0, *fitted.coefficients],
        "domain": [0.0, curve.limit],
        "largest_error": float(np.abs(fitted(measured) - curve(measured)).max()),
    }


def write_curve(curve: Curve, folder: Path) -> None:
    measured, polynomial = np.linspace(0, curve.limit, _POINTS), polynomial_of(curve)
    table = np.c_[measured, curve(measured)]
    np.savetxt(
        folder / "curve.csv", table, "%.8g", ",", header="measured_attenuation,corrected_attenuation", comments=""
    )
    rows = [(power, value, *polynomial["domain"]) for power, value in enumerate(polynomial["coefficients"])]
    heading = "power_of_measured_attenuation,coefficient,valid_from,valid_to"
    np.savetxt(folder / "polynomial.csv", rows, "%.10g", ",", header=heading, comments="")
