import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpoly.likelihood.parametrisation import fieller


@given(st.floats(0.1, 9), st.floats(-9, 9), st.floats(-0.9, 0.9))
def test_a_ratio_is_inside_until_a_test_of_it_rejects(x, y, rho):
    covariance = np.array([[1, rho], [rho, 1]])

    def statistic(r):
        return abs(y - r * x) / np.sqrt(1 - 2 * r * rho + r**2)

    low, high = fieller(x, y, covariance, 2)
    assert low < y / x < high
    for end in filter(math.isfinite, (low, high)):
        assert statistic(end) == pytest.approx(2)
    assert np.all(statistic(np.linspace(max(low, -1e3), min(high, 1e3), 999)) < 2.0001)
    assert x == 2 or math.isfinite(high - low) == (x > 2)
