"""Derivatives through fields with kinks and jumps, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxpoly as jp

from .common import machine, rms, table
from .references import backward_equation

METHODS, KEYS, PATHS = ("log_ode", "splitting", "euler"), 8, 2**16
SPOTS, TIMES = np.linspace(50, 150, 11), np.linspace(0, 1, 4)
# A skew that flattens with time, and turns up again on the right.
MONEY = np.log(SPOTS / 100)
VOLS = 0.2 + np.outer(1 - TIMES / 2, 0.3 * MONEY**2 - 0.15 * MONEY)
PRICES = np.linspace(0, 400, 801)


def call(ys):
    return jnp.maximum(ys[-1] - 100, 0)


def skew(t, y, args, xp=jnp):
    return xp.interp(y, np.array([70.0, 95, 130]), np.array([0.35, 0.2, 0.2])) * y


def surface(t, y, vols):
    row = jax.vmap(jnp.interp, (None, None, 1))(t, TIMES, vols)
    return jnp.interp(y, SPOTS, row) * y


def driftless(diffusion, args=None):
    return jp.SDE(lambda t, y, args: 0.0, diffusion, args, calculus="ito")


def mean(payoff, model, y0, key, **options):
    options |= {"key": key, "paths": PATHS, "sampler": "sobol"}
    return jp.expectation(payoff, model, y0, 1.0, **options).value


def over_keys(function):
    return np.array(list(map(jax.jit(function), map(jax.random.key, range(KEYS)))))


def with_slope(function):
    return lambda x: jnp.stack(jax.jvp(function, (x,), (1.0,)))


def percent(estimates, truth):
    return 100 * rms(estimates / truth - 1)


def local_volatility():
    prices = np.linspace(0, 400, 4001)
    payoff = np.maximum(prices - 100, 0)
    u = backward_equation(lambda t, y: (0, skew(t, y, None, np)), payoff, prices, 2000)
    truths = [float(u(100, order)) for order in range(3)]

    def row(method):
        def greeks(key):
            def price(y0):
                return mean(call, driftless(skew), y0, key, steps=16, method=method)

            return with_slope(with_slope(price))(100.0).ravel()[np.array([0, 1, 3])]

        return method, *map(percent, over_keys(greeks).T, truths)

    title = "Local volatility, 16 steps: % from {:.4f}, {:.5f}, {:.6f}".format(*truths)
    table(title, ["Method", "Price", "Delta", "Gamma"], map(row, METHODS))


def price_on_surface(vols):
    def fields(t, y):
        row = [np.interp(t, TIMES, column) for column in vols.T]
        return 0, np.interp(y, SPOTS, row) * y

    return backward_equation(fields, np.maximum(PRICES - 100, 0), PRICES, 240)(100)


def vegas():
    bumps = 1e-4 * np.eye(VOLS.size).reshape(-1, *VOLS.shape)
    truths = np.array(
        [
            (price_on_surface(VOLS + e) - price_on_surface(VOLS - e)) / 2e-4
            for e in bumps
        ]
    )

    def row(method, steps):
        def gradient(key):
            def price(vols):
                model = driftless(surface, vols)
                return mean(call, model, 100.0, key, steps=steps, method=method)

            return jax.grad(price)(VOLS).ravel()

        estimates = over_keys(gradient)
        errors = 100 * np.sqrt(np.mean((estimates - truths) ** 2, 0)) / truths.max()
        total = percent(estimates.sum(axis=1), truths.sum())
        return method, steps, errors.max(), rms(errors), total

    table(
        f"Vegas to a 4 × 11 table: % of the largest, {truths.max():.3f}",
        ["Method", "Steps", "Worst node", "All nodes", "Their sum, % of itself"],
        (row(method, 24) for method in METHODS[:2]),
    )


def dry_friction():
    ys = np.arange(-1600, 1601) / 200
    truth = float(
        backward_equation(lambda t, y: (-np.sign(y), 1), ys, ys, 1000)(0.5, 1)
    )
    model = jp.SDE(lambda t, y, _: -jnp.sign(y), lambda t, y, _: 1.0, calculus="ito")

    def error(method, steps):
        def delta(key):
            def end(y0):
                return mean(jnp.sum, model, y0, key, steps=steps, method=method)

            return jax.jacfwd(end)(0.5)

        return percent(over_keys(delta), truth)

    table(
        f"Dry friction's delta: % from {truth:.5f}",
        ["Method", "16 steps", "64 steps"],
        ((method, error(method, 16), error(method, 64)) for method in METHODS),
    )


if __name__ == "__main__":
    local_volatility()
    vegas()
    dry_friction()
    machine()
