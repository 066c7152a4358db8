"""The ratios that are smooth through zero, and two derivatives, against mpmath."""

import jax
import mpmath
import numpy as np
import pytest

from jaxpoly._math.special import exprel, logrel

POINTS = [-0.9, -0.35, -0.04, -0.03, -1e-9, 0, 1e-5, 0.24, 0.26, 0.34, 0.35, 3, 60]
EXACT = {
    exprel: lambda x: mpmath.hyp1f1(1, 2, x),
    logrel: lambda x: mpmath.hyp2f1(1, 1, 2, -x),
}


@pytest.mark.parametrize("function", EXACT, ids=["exprel", "logrel"])
def test_values_and_derivatives(function):
    exact = EXACT[function]
    for order, tolerance in enumerate([1e-14, 1e-12, 1e-9]):
        with mpmath.workdps(40):
            expected = [float(mpmath.diff(exact, x, order)) for x in POINTS]
        found = jax.jit(jax.vmap(function))(np.array(POINTS))
        np.testing.assert_allclose(found, expected, rtol=tolerance)
        function = jax.grad(function)
