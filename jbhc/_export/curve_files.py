"""A correction curve as other programs take it: a table, and a polynomial. Neither holds any text of the user's."""

from pathlib import Path
from typing import Any

import numpy as np

from jbhc._core.curves import Curve, PolynomialCurve
from jbhc._util.arrays import HostVector

_ORDER = 4  # the most that common scanner software takes, such as Nikon's CoefX0 to CoefX4
_POINTS = 257  # chosen: 256 equal steps follow a smooth curve closely, and still make a short table


def polynomial_of(curve: Curve) -> dict[str, Any]:
    """The curve itself if it is a polynomial, and else its least-squares polynomial through the origin.

    Returns:
        Its `order`; its `coefficients` of y^0, y^1, ... for a measured log attenuation y within `domain`; and its
        `largest_error` there, in log attenuation.
    """
    measured = _measured_values(curve)
    corrected = curve(measured)
    polynomial = curve if isinstance(curve, PolynomialCurve) else PolynomialCurve.fitted(measured, corrected, _ORDER)
    return {
        "order": len(polynomial.coefficients),
        "coefficients": [0.0, *polynomial.coefficients],
        "domain": [0.0, curve.limit],
        "largest_error": float(np.abs(polynomial(measured) - corrected).max()),
    }


def write_curve(curve: Curve, folder: Path) -> None:
    """Write `curve.csv` and `polynomial.csv`."""
    polynomial = polynomial_of(curve)
    measured = _measured_values(curve)
    points = np.column_stack([measured, curve(measured)])
    _write_csv(folder / "curve.csv", "measured_attenuation,corrected_attenuation", points, digits=8)

    terms = [(power, value, *polynomial["domain"]) for power, value in enumerate(polynomial["coefficients"])]
    heading = "power_of_measured_attenuation,coefficient,valid_from,valid_to"
    _write_csv(folder / "polynomial.csv", heading, np.array(terms), digits=10)


def _measured_values(curve: Curve) -> HostVector:
    return np.linspace(0, curve.limit, _POINTS)


def _write_csv(path: Path, heading: str, rows: np.ndarray, digits: int) -> None:
    np.savetxt(path, rows, fmt=f"%.{digits}g", delimiter=",", header=heading, comments="")
