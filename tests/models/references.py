"""Prices in closed form, in NumPy, to test the simulator against."""

import numpy as np

# κ, θ, σ, ρ, rate; price and variance; expiry; and the call at the money, as published
# by Andersen (2008) and by Jelinčič et al. (arXiv:2308.02452).
HESTON = {
    "andersen_1": ((0.5, 0.04, 1.0, -0.9, 0.0), (100.0, 0.04), 10, 13.08467014),
    "andersen_2": ((0.3, 0.04, 0.9, -0.5, 0.0), (100.0, 0.04), 15, 16.64922292),
    "andersen_3": ((1.0, 0.09, 1.0, -0.3, 0.0), (100.0, 0.09), 5, 21.79528774),
    "jelincic": ((2.0, 0.1, 0.5, 0.0, 0.1), (20.0, 0.4), 1, 4.58356384),
}

# The US Treasury's par yields on 2024-06-25, and their maturities.
_MONTHS = [1, 2, 3, 4, 6, 12, 24, 36, 60, 84, 120, 240, 360]
_BASIS_POINTS = [543, 546, 549, 544, 537, 510, 465, 445, 425, 423, 423, 446, 436]
TREASURY = np.array(_MONTHS) / 12, np.array(_BASIS_POINTS) / 1e4


def heston_call(kappa, theta, sigma, rho, rate, price, v0, expiry, strike):
    """Lewis's Fourier integral, by the trapezium rule."""
    du = 0.1
    u = np.arange(0, 2000, du)
    pull = kappa - rho * sigma * (0.5 + 1j * u)
    d = np.sqrt(pull**2 + sigma**2 * (u**2 + 0.25))
    g, decay = (pull - d) / (pull + d), np.exp(-d * expiry)
    level = (pull - d) * expiry - 2 * np.log((1 - g * decay) / (1 - g))
    start = (pull - d) * (1 - decay) / (1 - g * decay)
    strike = strike * np.exp(-rate * expiry)
    exponent = (kappa * theta * level + v0 * start) / sigma**2
    values = np.exp(exponent + 1j * u * np.log(price / strike)).real / (u**2 + 0.25)
    return price - np.sqrt(price * strike) / np.pi * np.trapezoid(values, dx=du)


def cir_bond(a, b, sigma, y0, t):
    gamma = np.sqrt(a**2 + 2 * sigma**2)
    below = (gamma + a) * -np.expm1(-gamma * t) + 2 * gamma * np.exp(-gamma * t)
    level = 2 * a * b / sigma**2 * (np.log(2 * gamma / below) + (a - gamma) * t / 2)
    return np.exp(level + 2 * y0 * np.expm1(-gamma * t) / below)


def vasicek_bond(a, b, sigma, y0, t):
    duration = -np.expm1(-a * t) / a
    variance = (sigma / a) ** 2 * (t - duration - a * duration**2 / 2)
    return np.exp(variance / 2 - b * t - (y0 - b) * duration)


def g2_bond(speeds, vols, rho, y0, t):
    """With the sum of two Ornstein–Uhlenbeck factors as the rate, ∫ r dt is normal."""

    def duration(a):
        return -np.expm1(-a * t) / a

    variance = sum(
        (1 if i == j else rho)
        * (vols[i] * vols[j] / (a * b))
        * (t - duration(a) - duration(b) + duration(a + b))
        for i, a in enumerate(speeds)
        for j, b in enumerate(speeds)
    )
    return np.exp(variance / 2 - y0 @ np.array([duration(a) for a in speeds]))


def slopes(function, x):
    """The gradient of function(*x), by central differences."""
    nudges = 1e-5 * np.eye(len(x))
    return np.array([function(*(x + e)) - function(*(x - e)) for e in nudges]) / 2e-5
