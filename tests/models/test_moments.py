"""The closed forms, against their differential equations and under changes of unit."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import jaxpoly as jp

# The power of y in each diffusion.
POWERS = {jp.IGBM: 1, jp.GBM: 1, jp.CIR: 0.5, jp.Vasicek: 0}


def built(family, a, b, sigma, dtype="float64"):
    values = (-a, sigma) if family is jp.GBM else (a, b, sigma)
    return family(*np.array(values, dtype))


def moments(family, a, b, sigma, y0, t):
    """From the linear equation of (1, E y, E y²)."""
    pull = 0 if family is jp.GBM else a * b
    generator = np.array([[0, 0, 0], [pull, -a, 0], [0, 2 * pull, -2 * a]], float)
    generator[2, int(2 * POWERS[family])] += sigma**2
    _, mean, square = linalg.expm(t * generator) @ [1, y0, y0**2]
    return mean, square - mean**2


@pytest.mark.parametrize("family", POWERS)
@pytest.mark.parametrize(("a", "sigma"), [(0.5, 0.3), (0, 0.3), (0.5, 0), (40, 1)])
def test_mean_and_variance(family, a, sigma):
    model = built(family, a, 0.04, sigma)
    found = model.mean(0.06, 5.0), model.variance(0.06, 5.0)
    expected = moments(family, a, 0.04, sigma, 0.06, 5)
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-17)


@pytest.mark.parametrize("family", POWERS)
@pytest.mark.parametrize(("dtype", "rtol"), [("float32", 1e-5), ("float64", 1e-12)])
def test_units_do_not_matter(family, dtype, rtol):
    mean, variance = moments(family, 0.5, 1, 0.3, 1, 5)
    if family is jp.IGBM:
        assert variance == pytest.approx(0.097856, abs=1e-6)
    for unit in (1e-6, 1, 500, 5000, 1e9):
        for year in (1e-3, 1, 365, 3e7):
            sigma = 0.3 * unit ** (1 - POWERS[family]) / year**0.5
            model = built(family, 0.5 / year, unit, sigma, dtype)
            y0, t = np.array([unit, 5 * year], dtype)
            found = jnp.stack([model.mean(y0, t), model.variance(y0, t)])
            assert found.dtype == dtype
            np.testing.assert_allclose(found, [mean * unit, variance * unit**2], rtol)


@pytest.mark.parametrize(("dtype", "rtol"), [("float32", 2e-5), ("float64", 1e-12)])
def test_units_do_not_matter_to_the_stationary_law(dtype, rtol):
    def summary(unit, year, dtype):
        law = built(jp.IGBM, 0.5 / year, unit, 0.3 / year**0.5, dtype).stationary()
        density = np.exp(float(law.logpdf(1.2 * unit))) * unit
        mean, variance = float(law.mean) / unit, float(law.variance) / unit**2
        return mean, variance, density, law.cdf(1.2 * unit)

    for unit, year in [(1e-6, 365), (1e9, 1e-3), (5000, 3e7)]:
        expected = summary(1, 1, "float64")
        np.testing.assert_allclose(summary(unit, year, dtype), expected, rtol)


def test_ckls_has_a_mean_only_up_to_a_gamma_of_one():
    mean, _ = moments(jp.CIR, 0.5, 0.04, 0.3, 0.06, 5)
    assert jp.CKLS(0.5, 0.04, 0.3, 0.8).mean(0.06, 5.0) == pytest.approx(mean)
    with pytest.raises(ValueError, match="closed form, gamma"):
        jp.CKLS(0.5, 0.04, 0.3, 1.5).mean(0.06, 5.0)
