import pytest

from jbhc import InputError
from jbhc._core.curves import PolynomialCurve, TableCurve


def test_columns_of_unequal_length_are_refused():
    with pytest.raises(InputError, match="one corrected value for each"):
        TableCurve([0, 1, 2], [0, 1])
    with pytest.raises(InputError, match="one corrected value for each"):
        PolynomialCurve.fitted([0, 1, 2], [0, 1], order=1)


def test_the_order_that_a_refusal_offers_is_accepted():
    points = [1, 1, 2]
    with pytest.raises(InputError, match="2 distinct points give one from 1 to 2"):
        PolynomialCurve.fitted(points, points, order=3)
    assert PolynomialCurve.fitted(points, points, order=2).coefficients == pytest.approx((1, 0), abs=1e-9)
