"""The built-in models in the simulator, against prices in closed form."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh

import jaxpoly as jp
from jaxpoly.engine.problem import Problem
from tests.models.references import HESTON, cir_bond, heston_call, slopes, vasicek_bond
from tests.stats import assert_mean

KEY = jax.random.key(0)
MATURITIES = np.array([1.0, 5, 10])
heavy, slow = pytest.mark.heavy, pytest.mark.slow


def assert_close(estimate, expected, bias):
    gap = abs(np.asarray(estimate.value) - expected)
    assert np.all(gap <= bias + 3 * np.asarray(estimate.stderr)), (gap, estimate.stderr)


def put(x, expiry, strike, rate=0.0, **sizes):
    """From x = (κ, θ, σ, ρ, v0), at the money. Unlike a call it has no heavy tail."""
    return jp.expectation(
        lambda ys: jnp.maximum(strike - ys[-1, 0], 0) * jnp.exp(-rate * expiry),
        jp.Heston(*x[:4], rate),
        [strike, x[4]],
        expiry,
        key=KEY,
        sampler="sobol",
        **sizes,
    )


@pytest.mark.parametrize("case", HESTON)
def test_the_fourier_price_is_the_published_one(case):
    parameters, y0, expiry, price = HESTON[case]
    assert heston_call(*parameters, *y0, expiry, y0[0]) == pytest.approx(price, 1e-8)


@heavy
@pytest.mark.parametrize(
    ("case", "steps", "bias"),
    [
        ("andersen_1", 40, 0.05),
        pytest.param("andersen_3", 20, 0.05, marks=slow),
        pytest.param("jelincic", 8, 0.005, marks=slow),
    ],
)
@pytest.mark.slow
def test_hestons_published_prices(case, steps, bias):
    (*parameters, rate), (price, v0), expiry, call = HESTON[case]
    found = put([*parameters, v0], expiry, price, rate, paths=2**19, steps=steps)
    assert found.stderr < bias
    assert_close(found, call + price * np.expm1(-rate * expiry), bias)


@slow
@heavy
@pytest.mark.parametrize(
    "x",
    [
        (1.5, 0.04, 0.6, -0.7, 0.06),  # σ² is three times Feller's bound
        (1.5, 0.04, 0.6, -0.7, 0.0),
        (1.5, 0.04, 0.0, -0.7, 0.06),
    ],
)
def test_hestons_gradient_is_the_fourier_prices(x):
    def fourier(*x):
        return heston_call(*x[:4], 0, 100, x[4], 1, 100)

    expected = slopes(fourier, np.where(np.arange(5) == 2, x[2] or 1e-3, x))
    found = jax.jacfwd(lambda x: put(x, 1.0, 100.0, paths=2**18, steps=16).batches)
    assert_mean(found(jnp.array(x)), expected, errors=3, bias=0.03 * abs(expected))


@slow
@heavy
@pytest.mark.parametrize("sigma", [0.1, 0.25, 0.3, 0.5])  # σ² = 4ab at 0.283
def test_cir_bonds(sigma):
    model = jp.CIR(0.5, 0.04, sigma)
    found = jp.bond_prices(model, 0.03, MATURITIES, key=KEY, paths=2**16, steps=160)
    assert_close(found, cir_bond(0.5, 0.04, sigma, 0.03, MATURITIES), 1e-5)


@pytest.mark.parametrize("a", [0.01, 0.5, 8])
def test_vasicek_bonds_need_one_step(a):
    model = jp.Vasicek(a, 0.04, 0.02)
    found = jp.bond_prices(model, -0.01, MATURITIES, key=KEY, paths=4096, steps=1)
    assert found.stderr.max() < 1e-3
    assert_close(found, vasicek_bond(a, 0.04, 0.02, -0.01, MATURITIES), 0)


@slow
@heavy
def test_cirs_strong_error():
    study = jp.convergence(
        jp.CIR(1, 1, 1), 1, 1, key=KEY, paths=4096, steps=[25, 100], methods="matched"
    )
    assert study.strong["matched"][1] < 7e-5
    assert study.strong_order["matched"] > 1.3


@slow
@heavy
@pytest.mark.parametrize("gamma", [0.5, 1.0, 1.5])
def test_ckls_follows_the_log_ode(gamma):
    """The two methods share no code, and converge to one path."""
    model, settings = jp.CKLS(1, 1, 0.3, gamma), {"key": KEY, "paths": 256, "steps": 64}
    own = jp.simulate(model, 0.7, 1, **settings).ys
    general = jp.simulate(model, 0.7, 1, method="log_ode", **settings).ys
    assert np.sqrt(np.mean((own - general) ** 2)) < 1e-4


@slow
def test_a_mesh_gives_the_same_paths():
    model, settings = jp.Heston(0.5, 0.04, 1, -0.9), {"paths": 100, "steps": 4}
    alone, shared = (
        jp.simulate(model, [100, 0.04], 1, key=KEY, mesh=mesh, **settings).ys
        for mesh in (None, Mesh(jax.devices(), "paths"))
    )
    np.testing.assert_allclose(alone, shared, rtol=1e-12)


@pytest.mark.parametrize(
    ("rough", "smooth", "y0"),
    [
        (jp.CIR(1, 0.04, 0.4), jp.CIR(1, 0.04, 0.1), 0.04),
        (jp.CKLS(1, 0.04, 0.2, 0.3), jp.CKLS(1, 0.04, 0.2, 0.8), 0.04),
        (jp.Heston(1, 0.04, 0.4, 0), jp.Heston(1, 0.04, 0.1, 0), [1, 0.04]),
    ],
)
def test_an_unsound_method_warns(rough, smooth, y0):
    def run(model, method):
        """What every simulation does first."""
        Problem(model, y0, 1, key=KEY, paths=2, steps=64, method=method)

    with pytest.warns(jp.SimulationWarning, match="Leave method out"):
        run(rough, "euler")
    with warnings.catch_warnings(action="error"):
        run(smooth, "euler")
        run(rough, None)


@pytest.mark.parametrize(
    ("model", "y0", "message"),
    [
        (lambda: jp.CIR(1, -0.04, 0.1), 0.04, "b must be"),
        (lambda: jp.CIR(1, 0.04, 0.1), -0.04, "y0 must be"),
        (lambda: jp.CKLS(1, 0.04, 0.1, -1), 0.04, "gamma must be"),
        (lambda: jp.GBM(np.nan, 0.1), 1, "mu must be finite"),
        (lambda: jp.Vasicek(1, 0.04, 0.1), [1, 2], "y0 must be a scalar"),
        (lambda: jp.Heston(1, 0.04, 0.1, 1.1), [1, 0.04], "rho must be"),
        (lambda: jp.Heston(1, 0.04, 0.1, 0), 100, r"\[price, variance\]"),
        (lambda: jp.Heston(1, 0.04, 0.1, 0), [100, -0.04], "variance in y0"),
    ],
)
def test_bad_input(model, y0, message):
    with pytest.raises(ValueError, match=message):
        jp.simulate(model(), y0, 1, key=KEY, paths=2, steps=1)
