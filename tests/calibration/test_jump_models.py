"""Bonds, caplets and fits, for a model that jumps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxpoly as jp
from jaxpoly.rates.caplets import caplet_and_floorlet

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
SIGMA, MEAN, SPREAD, Y0 = 0.01, 0.01, 0.005, 0.03


def ho_lee(rate):
    """dy = σ dW, with normal jumps."""
    between = jp.Vasicek(0, 0, SIGMA)
    return jp.JumpDiffusion(between, rate, lambda t, y, z, _: y + MEAN + SPREAD * z)


def exponent(T):
    """Per unit rate, in log P(T). A jump J with s to go multiplies P by exp(−J s)."""
    return integrate.quad(lambda s: np.expm1(s * (SPREAD**2 * s / 2 - MEAN)), 0, T)[0]


def bond(rate, y, T):
    return np.exp(SIGMA**2 * T**3 / 6 - y * T + rate * exponent(T))


def test_bonds_and_their_slope_in_the_rate_of_jumps():
    def prices(rate):
        return jp.bond_prices(ho_lee(rate), Y0, 3, key=KEY, paths=2**15, steps=24)

    found, slope = prices(0.5), jp.derivative(prices)(0.5)
    exact = bond(0.5, Y0, 3)
    assert abs(found.value - exact) < 4 * found.stderr < 1e-3
    assert abs(slope.value - exact * exponent(3)) < 4 * slope.stderr < 3e-3


def test_a_caplet_against_exact_paths():
    rng, count = np.random.default_rng(0), 10**6
    w, area = SIGMA * rng.normal(size=(2, count))
    path = np.repeat(np.arange(count), rng.poisson(0.5, count))
    jumps, to_go = rng.normal(MEAN, SPREAD, len(path)), rng.random(len(path))
    y = Y0 + w + np.bincount(path, jumps, count)
    integral = Y0 + w / 2 + area / 12**0.5 + np.bincount(path, jumps * to_go, count)
    loan = np.exp(-integral) * (1 - 1.04 * bond(0.5, y, 1))
    exact = np.maximum([loan, -loan], 0).mean(axis=1)

    sizes = {"key": KEY, "paths": 2**16, "steps": 16}
    found = caplet_and_floorlet(ho_lee(0.5), Y0, 1, 1, 0.04, **sizes)
    assert np.all(abs(found.value - exact) < 4 * found.stderr)
    assert np.all(found.stderr < 0.01 * exact)


def test_mertons_model_is_recovered_and_a_noisy_derivative_is_warned_of():
    strikes, expiries = np.linspace(70, 130, 7), np.array([[0.25], [1]])
    n = np.arange(40)[:, None, None]
    variance, forward = 0.04 * expiries + n * 0.15**2, 100 * np.exp(n * -0.18875)
    d = (np.log(forward / strikes) + variance / 2) / variance**0.5
    black = forward * stats.norm.cdf(d) - strikes * stats.norm.cdf(d - variance**0.5)
    calls = (stats.poisson.pmf(n, 0.8 * expiries) * black).sum(axis=0)

    def payoff(ys):
        return jnp.maximum(ys[:, None] - strikes[None], 0)

    def fitted(scale):
        def residuals(p, key):
            merton = jp.JumpDiffusion(
                jp.GBM(0, p[0]),
                p[1],
                lambda t, y, z, m: y * jnp.exp(m + 0.15 * z),
                p[2],
            )
            sizes = {"paths": 2**14, "steps": 1, "sampler": "sobol", "key": key}
            found = jp.expectation(payoff, merton, 100.0, 1, save_at=[0.25, 1], **sizes)
            return found.value - scale * calls

        start, key = (0.3, 0.4, -0.1), jax.random.key(2)
        found = jp.calibrate(residuals, start, key=key, positive=lambda p: p[:2])
        return jnp.stack(found.model)

    with pytest.warns(jp.CalibrationWarning) as caught:
        found, _ = jax.jvp(fitted, (1.0,), (1.0,))
    # Over keys, the three estimates spread by about 0.001, 0.1 and 0.03.
    assert np.all(abs(found - np.array([0.2, 0.8, -0.2])) < np.array([3e-3, 0.3, 0.09]))
    assert "derivative may be off" in str([each.message for each in caught])
