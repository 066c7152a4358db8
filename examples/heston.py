"""Fit Heston's five parameters, with error bars, to 30 noisy quotes, by simulation.

The Fourier formula makes the quotes and judges the fit. The search never sees it, so
the same residuals would serve for payoffs or models that have no formula.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize
from scipy.special import ndtr

import jaxpoly as jp

SPOT, EXPIRIES = 100.0, np.array([0.25, 0.5, 1, 1.5, 2])
TIMES = EXPIRIES[:, None]
STRIKES = SPOT * np.exp(0.2 * np.sqrt(TIMES) * [-1.5, -1, -0.5, 0, 0.4, 0.8])
SIGNS = np.where(STRIKES > SPOT, 1, -1)  # options out of the money: calls, else puts


def fourier_prices(model, v0):
    """Lewis's integral, by the trapezium rule."""
    kappa, theta, sigma, rho, _ = map(float, jax.tree.leaves(model))
    u = np.arange(0, 400, 0.05)[:, None, None]
    pull = kappa - rho * sigma * (0.5 + 1j * u)
    d = np.sqrt(pull**2 + sigma**2 * (u**2 + 0.25))
    g, decay = (pull - d) / (pull + d), np.exp(-d * TIMES)
    level = (pull - d) * TIMES - 2 * np.log((1 - g * decay) / (1 - g))
    start = (pull - d) * (1 - decay) / (1 - g * decay)
    exponent = (kappa * theta * level + float(v0) * start) / sigma**2
    values = np.exp(exponent + 1j * u * np.log(SPOT / STRIKES)).real / (u**2 + 0.25)
    capped = np.sqrt(SPOT * STRIKES) / np.pi * np.trapezoid(values, u, axis=0)
    return np.minimum(SPOT, STRIKES) - capped


def black(vols):
    """Black's prices, and their derivatives in the volatility."""
    width = vols * np.sqrt(TIMES)
    d = np.log(SPOT / STRIKES) / width + width / 2
    prices = SIGNS * (SPOT * ndtr(SIGNS * d) - STRIKES * ndtr(SIGNS * (d - width)))
    return prices, SPOT * np.exp(-(d**2) / 2) * np.sqrt(TIMES / 2 / np.pi)


def implied_vols(prices):
    return optimize.newton(lambda vols: black(vols)[0] - prices, 0 * prices + 0.2)


truth = jp.Heston(kappa=1.5, theta=0.05, sigma=0.6, rho=-0.7), 0.03
vols = implied_vols(fourier_prices(*truth))
vegas = black(vols)[1]
noise = 0.002 * np.random.default_rng(0).normal(size=vols.shape)  # in volatility
market = black(vols + noise)[0]


def residuals(parameters, key, market=market):
    """Close to the errors in implied volatility, which all have one variance."""
    model, v0 = parameters
    prices = jp.expectation(
        lambda ys: jnp.maximum(SIGNS * (ys[:, :1] - STRIKES), 0),
        model,
        [SPOT, v0],
        EXPIRIES[-1],
        save_at=EXPIRIES,
        key=key,
        paths=2**15,
        steps=32,
        sampler="sobol",
    )
    return (prices.value - market) / vegas


start = jp.Heston(kappa=0.7, theta=0.1, sigma=0.3, rho=-0.2), 0.08
found = jp.calibrate(residuals, start, key=jax.random.key(0), positive=lambda x: x[1])
rows = {
    "true": truth,
    "found": found.model,
    "standard error": found.stderr,
    "move on a fresh key": found.fresh_key_move,
}
print(" " * 19, *(f"{name:>7}" for name in ("kappa", "theta", "sigma", "rho", "v0")))
for label, (model, v0) in rows.items():
    numbers = model.kappa, model.theta, model.sigma, model.rho, v0
    print(f"{label:>19}", *(f"{x:7.4f}" for x in numbers))
errors = implied_vols(fourier_prices(*found.model)) - vols
print(f"{len(found.losses)} steps")
print(f"largest error: {100 * abs(errors).max():.3f} points of implied volatility")
assert abs(errors).max() < 0.003
