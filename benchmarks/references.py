"""Prices by series and by finite differences, which share no code with jaxpoly."""

import numpy as np
from scipy import integrate, interpolate, linalg, stats


def double_knock_out_call(y0, strike, lower, upper, rate, sigma, t):
    """Under Black–Scholes, by the sine series of the killed density of log y."""
    width, drift = np.log(upper / lower), rate - sigma**2 / 2
    x0, waves = np.log(y0 / lower), np.pi * np.arange(1, 200) / width

    def paid(x):
        modes = np.sin(waves * x0) * np.sin(waves * x)
        killed = 2 / width * modes @ np.exp(-((sigma * waves) ** 2) * t / 2)
        tilt = np.exp(drift * (x - x0 - drift * t / 2) / sigma**2)
        return (lower * np.exp(x) - strike) * tilt * killed

    return np.exp(-rate * t) * integrate.quad(paid, np.log(strike / lower), width)[0]


def above_a_line(distance, drift, t):
    """The chance that distance + drift · s + W_s stays positive up to t."""
    ends = (np.array([distance, -distance]) + drift * t) / np.sqrt(t)
    return stats.norm.cdf(ends) @ [1, -np.exp(-2 * drift * distance)]


def survival(drift, diffusion, y0, lower, upper, t, cells=200):
    """The chance of staying inside, by the backward equation of an Itô SDE.

    It uses central differences on two grids, and Richardson's extrapolation.
    """

    def solve(cells):
        y, dy = np.linspace(lower, upper, cells + 1, retstep=True)
        f, g = (np.asarray(field(0.0, y[1:-1], None)) for field in (drift, diffusion))
        flow, spread = np.broadcast_arrays(f / (2 * dy), g**2 / (2 * dy**2))
        bands = [(spread - flow)[1:], -2 * spread, (spread + flow)[:-1]]
        generator = sum(map(np.diag, bands, [-1, 0, 1]))
        inside = linalg.expm(t * generator).sum(axis=1)
        return interpolate.CubicSpline(y, np.pad(inside, 1))(y0)

    return float(4 * solve(cells) - solve(cells // 2)) / 3


def backward_equation(fields, payoff, y, steps, source=0):
    """E[payoff(y_1) + ∫ source dt] for an Itô SDE, as a spline in the start value.

    `fields(t, y)` gives the drift and the diffusion, and the two others are values on
    the even grid `y`, whose ends absorb. The method is Crank and Nicolson's, with
    Rannacher's start by implicit half steps, which damp the payoff's kink.
    """
    u, dy, half = np.array(payoff, float), y[1] - y[0], 0.5 / steps
    inside = np.pad(np.ones(len(y) - 2), 1)
    for k in range(steps):
        f, g = fields(1 - (k + 0.5) / steps, y)
        flow, spread = inside * half * f / (2 * dy), inside * half * g**2 / (2 * dy**2)
        bands = [np.roll(-flow - spread, 1), 1 + 2 * spread, np.roll(flow - spread, -1)]
        v = linalg.solve_banded((1, 1), bands, u + half * source)
        u = (
            linalg.solve_banded((1, 1), bands, v + half * source)
            if k < 2
            else 2 * v - u
        )
    return interpolate.CubicSpline(y, u)


def heston_call(kappa, theta, sigma, rho, y0, v0, strike, t):
    """With no interest, by Lewis's integral of the characteristic function."""

    def integrand(u):
        z = u - 0.5j
        beta = kappa - 1j * rho * sigma * z
        d = np.sqrt(beta**2 + sigma**2 * (z**2 + 1j * z))
        g, decay = (beta - d) / (beta + d), np.exp(-d * t)
        level = (beta - d) * t - 2 * np.log((1 - g * decay) / (1 - g))
        slope = (beta - d) * (1 - decay) / (1 - g * decay)
        exponent = (kappa * theta * level + v0 * slope) / sigma**2
        return np.exp(1j * u * np.log(y0 / strike) + exponent).real / (u**2 + 0.25)

    total = integrate.quad(integrand, 0, np.inf, limit=500)[0]
    return y0 - np.sqrt(y0 * strike) / np.pi * total
