"""Calibrate IGBM and its start value to zero yields, by least squares.

`jp.fit_curve` does this in one call. Writing the residuals lets you weight the quotes.
"""

import jax
import jax.numpy as jnp

import jaxpoly as jp

maturities = jnp.array([0.5, 1, 2, 5, 10])
market = jnp.array([5.946, 5.882, 5.730, 5.161, 4.344])  # the paper's model, in percent


def yields(parameters, key, paths=2048):
    prices = jp.bond_prices(*parameters, maturities, key=key, paths=paths, steps=20)
    return -100 * jnp.log(prices.value) / maturities


found = jp.calibrate(
    lambda parameters, key: yields(parameters, key) - market,
    (jp.IGBM(a=0.3, b=0.05, sigma=0.3), 0.04),
    key=jax.random.key(0),
    positive=lambda parameters: parameters[1],
)
for label, (model, y0) in [("found", found.model), ("standard error", found.stderr)]:
    print(f"{label}: {model}, y0={y0:.6g}")
fresh = yields(found.model, jax.random.key(1), paths=2**16)
print("residuals in basis points:", *(f"{x:+.2f}" for x in 100 * (fresh - market)))
