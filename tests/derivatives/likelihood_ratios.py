"""Greeks of any payoff on GBM by likelihood ratios, which never differentiate it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm, qmc

import jaxpoly as jp

DRIFT, START, SIGMA, DATES = 0.03, 100.0, 0.2, np.array([1, 2, 3]) / 3
KEY, POINT = jax.random.key(0), np.array([START, SIGMA])


def price(payoff, point, **options):
    """The estimate at (start, volatility)."""
    sizes = {"key": KEY, "paths": 2**16, "steps": 3, "save_at": DATES} | options
    return jp.expectation(payoff, jp.GBM(DRIFT, point[1]), point[0], 1, **sizes)


@functools.cache
def _sample():
    """16 scramblings of prices, and the weights of delta, vega and gamma."""
    z = norm.ppf([qmc.Sobol(3, rng=seed).random_base2(14) for seed in range(16)])
    h, first = DATES[0], z[..., 0]
    logs = np.cumsum((DRIFT - SIGMA**2 / 2) * h + SIGMA * h**0.5 * z, axis=-1)
    unit = START * SIGMA * h**0.5
    vega = np.sum((z**2 - 1) / SIGMA - z * h**0.5, axis=-1)
    gamma = (first**2 - 1) / unit**2 - first / (START * unit)
    return START * np.exp(logs), np.stack([first / unit, vega, gamma], axis=-1)


def greeks(payoff):
    """Delta, vega and gamma along a last axis, and their standard errors."""
    prices, weights = _sample()
    real = lambda ys: jnp.asarray(payoff(ys), float)  # noqa: E731
    values = np.asarray(jax.jit(jax.vmap(jax.vmap(real)))(prices))
    values = values - values.mean(axis=(0, 1))
    each = np.einsum("bp...,bpg->b...g", values, weights) / values.shape[1]
    return each.mean(axis=0), each.std(axis=0, ddof=1) / 4


def assert_agrees(found, expected, stderr, share=0.005, floor=1e-12):
    """Within four standard errors of the two, and a share for the window's bias."""
    allowed = 4 * np.hypot(found.stderr, stderr) + share * abs(expected) + floor
    np.testing.assert_array_less(abs(found.value - expected), allowed)


def assert_delta_and_vega(payoff, floor=1e-12, **options):
    found = jp.derivative(functools.partial(price, payoff, **options))(POINT)
    expected, stderr = greeks(payoff)
    assert_agrees(found, expected[..., :2], stderr[..., :2], floor=floor)
    return found
