import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpoly as jp
from jaxpoly.engine.tracking import Step
from jaxpoly.trackers.integrals import Integral
from tests.models.references import cir_bond, g2_bond, slopes, vasicek_bond
from tests.stats import assert_mean, order

KEY = jax.random.key(0)
MODEL = jp.IGBM(0.1, 0.04, 0.6)
# From a spectral solution of the backward Kolmogorov equation, good to 1e-8.
PRICES = {0.5: 0.97071032, 1: 0.94287772, 2: 0.89172768, 5: 0.77254918, 10: 0.64767832}


def prices(
    model=MODEL, y0=0.06, maturities=5, key=KEY, paths=2**16, steps=32, **options
):
    return jp.bond_prices(
        model, y0, maturities, key=key, paths=paths, steps=steps, **options
    )


@pytest.mark.heavy
def test_reference_prices_in_any_order():
    result = prices(maturities=[*reversed(PRICES), 0, 2], paths=2**19, steps=20)
    expected = [*reversed(PRICES.values()), 1, PRICES[2]]
    np.testing.assert_allclose(result.value, expected, rtol=0, atol=1e-5)


def test_published_value():
    """Thakoor, Tangman and Bhuruth (2012), doi:10.1186/2251-7456-6-72, table 4."""
    assert prices(jp.IGBM(0.5, 0.08, 0.1), 0.05).value == pytest.approx(
        0.708414, abs=1e-6
    )


def test_limits_where_closed_forms_blow_up():
    calm = prices(jp.IGBM(0.1, 0.05, 1e-10), 0.03, 10)
    assert calm.value == pytest.approx(0.68826875, abs=1e-8)
    vasicek = jp.SDE(
        lambda t, y, _: 1e-8 * (0.03 - y), lambda t, y, _: 0.01, calculus="ito"
    )
    result = prices(vasicek, 0.05, 10, paths=2**19, steps=4)
    assert abs(result.value - 0.61672422) < 3 * result.stderr < 1e-5


@pytest.mark.parametrize(("power", "local"), [(0, 4), (1, 3), (2, 3)])
def test_weak_order_two(power, local):
    """One step misses E[exp(−∫y dt) y^power] by h³ or less.

    The scheme's mean is by quadrature, and the true one by the series of the
    generator a (b − y) ∂ + σ² y² ∂² / 2 − y.
    """
    a, b, sigma, y0 = 0.5, 2.0, 0.8, 1.0
    model, y = jp.IGBM(a, b, sigma), np.polynomial.Polynomial([0, 1])
    z, weights = np.polynomial.hermite_e.hermegauss(12)
    W, H = jnp.asarray(np.reshape(np.meshgrid(z, z / 12**0.5), (2, -1)))
    weights = np.outer(weights, weights).ravel() / (2 * np.pi)

    @jax.jit
    @jnp.vectorize
    def discounted(h, y0, W, H):
        areas = jp.Areas(h, W, H)
        y1 = model.closed_form("log_ode")(h, h, y0, areas)
        step = Step(model.fields("stratonovich"), h, h, y0, y1, areas)
        return jnp.exp(-Integral().update(0 * y0, step)) * y1**power

    def error(h):
        term, exact = y**power, 0
        for k in range(1, 10):
            exact += term(y0)
            change = a * (b - y) * term.deriv() + (sigma * y) ** 2 / 2 * term.deriv(2)
            term = (change - y * term) * h / k
        return abs(weights @ discounted(h, y0, W * h**0.5, H * h**0.5) - exact)

    steps = np.array([200, 400, 800])
    assert order(steps, [error(1 / n) for n in steps]) == pytest.approx(local, abs=0.1)


def test_a_drift_that_depends_on_time_is_read_at_both_ends_of_a_step():
    """The rate 0.02 + 0.01 t³ is a cubic, which the integral's rule gets exactly."""
    model = jp.SDE(lambda t, y, _: 0.03 * t**2, lambda t, y, _: 0.0, calculus="ito")
    result = prices(model, 0.02, 3, paths=64, steps=2, sampler="random")
    assert result.value == pytest.approx(np.exp(-0.06 - 0.01 * 3**4 / 4), rel=1e-9)


def test_steps_too_long_for_the_error_bar_are_reported():
    with pytest.warns(RuntimeWarning, match="use steps=102 or more"):
        prices(jp.IGBM(20, 0.04, 0.6))


def test_sobol_cuts_the_standard_error_fifty_times():
    assert prices(sampler="random").stderr > 50 * prices().stderr


@pytest.mark.parametrize("sampler", ["random", "antithetic", "sobol"])
@pytest.mark.heavy
@pytest.mark.slow
def test_error_bars_cover(sampler):
    def covers(key):
        result = prices(key=key, paths=1024, steps=16, sampler=sampler)
        return abs(result.value - PRICES[5]) < 2 * result.stderr

    assert_mean(jax.lax.map(covers, jax.random.split(KEY, 1000)), 0.95, errors=3)


@pytest.mark.parametrize(
    ("model", "textbook"), [(jp.Vasicek, vasicek_bond), (jp.CIR, cir_bond)]
)
def test_closed_forms_and_their_limits(model, textbook):
    ends = np.array([0, 0.1, 3, 30])

    @jax.jit
    def price(x):
        def bonds(x):
            return model(*x[:3]).bond_price(x[3], ends)

        return bonds(x), jax.jacfwd(bonds)(x).T

    for x in np.array([[0.3, 0.04, 0.1, 0.06], [5, 0.03, 1, 0.001]]):
        value, gradient = price(x)
        np.testing.assert_allclose(value, textbook(*x, ends), rtol=1e-12)
        expected = slopes(lambda *x: textbook(*x, ends), x)
        np.testing.assert_allclose(gradient, expected, rtol=1e-6, atol=1e-9)
    # The textbook's forms divide by zero here, where the rate is y0 + a (b − y0) t.
    value, gradient = price(np.array([0, 0.04, 0, 0.06]))
    np.testing.assert_allclose(value, np.exp(-0.06 * ends))
    np.testing.assert_allclose(gradient[0], value * 0.02 * ends**2 / 2)


@pytest.mark.slow
@pytest.mark.heavy
def test_two_factors_and_their_deltas():
    speeds, vols, ends = (
        np.array([0.5, 0.05]),
        np.array([0.012, 0.008]),
        np.array([1, 10]),
    )
    model = jp.SDE(
        lambda t, y, _: -speeds * y,
        lambda t, y, _: jnp.diag(vols),
        calculus="ito",
        correlation=[[1, -0.7], [-0.7, 1]],
    )

    def bonds(y0):
        options = {
            "key": KEY,
            "paths": 2**16,
            "steps": 40,
            "rate": lambda t, y: y.sum(),
        }
        return jp.yield_curve(model, y0, ends, **options).prices.value

    y0 = np.array([0.01, 0.02])
    value, delta = jax.jvp(bonds, (y0,), (np.array([1.0, 0]),))
    np.testing.assert_allclose(value, g2_bond(speeds, vols, -0.7, y0, ends), atol=1e-5)
    np.testing.assert_allclose(delta, value * np.expm1(-0.5 * ends) / 0.5, rtol=1e-3)


def test_yields_of_a_flat_curve():
    ends = [0.25, 0.5, 1.2, 10]
    curve = jp.yield_curve(jp.IGBM(1, 0.05, 0), 0.05, ends, key=KEY, paths=64, steps=20)
    np.testing.assert_allclose(curve.prices.value, np.exp(-0.05 * np.array(ends)))
    np.testing.assert_allclose(curve.zero.value, 0.05)
    stub = -np.expm1(-0.06) / (
        np.exp(-0.05 * np.array([0.2, 0.7, 1.2])) @ [0.2, 0.5, 0.5]
    )
    expected = [4 * np.expm1(0.0125), 2 * np.expm1(0.025), stub, 2 * np.expm1(0.025)]
    np.testing.assert_allclose(curve.par.value, expected)


def test_error_bar_of_a_yield_follows_that_of_its_price():
    curve = jp.yield_curve(MODEL, 0.06, [1, 5], key=KEY, paths=4096, steps=10)
    expected = curve.prices.stderr / curve.prices.value / np.array([1.0, 5.0])
    np.testing.assert_allclose(curve.zero.stderr, expected, rtol=1e-2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"maturities": [1, -1]}, "maturities must be finite and at least 0"),
        ({"maturities": []}, "maturities must hold"),
        ({"y0": np.ones(2)}, "y0 must be a scalar.*say what the rate is"),
        ({"rate": lambda t, y: jnp.ones(2) * y}, r"rate\(t, y\) must be a scalar"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        prices(**options)


def test_traced_negative_maturity_gives_nan():
    assert np.isnan(
        jax.jit(lambda T: prices(maturities=T, paths=64, steps=2).value)(-1.0)
    )
