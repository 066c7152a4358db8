"""The same paths in Dr.Jit, which compiles a whole path into one kernel.

Its noise is PCG32 with Box–Muller, one pair for each step. It needs a shared LLVM, such
as Debian's libllvm15. With that one `dr.maximum` aborts in float64, hence `dr.select`.
"""

import drjit as dr
import numpy as np
from drjit.llvm import PCG32, Float64, UInt32, UInt64


def _ends(step, y0, paths, steps):
    """`step(y, z1, z2)` gets two standard normals."""

    def body(i, y, rng):
        u = (Float64(rng.next_uint32()) + 0.5) * 2.0**-32
        sin, cos = dr.sincos(Float64(rng.next_uint32()) * (2 * np.pi * 2.0**-32))
        radius = dr.sqrt(-2 * dr.log(u))
        return i + 1, step(y, radius * sin, radius * cos), rng

    rng = PCG32(paths, initstate=dr.arange(UInt64, paths) * 0x9E3779B97F4A7C15)
    start = dr.zeros(UInt32, paths), [dr.full(Float64, x, paths) for x in y0], rng
    return dr.while_loop(start, lambda i, y, rng: i < steps, body)[1]


def _positive(x):
    return dr.select(x > 0, x, 0)


def igbm(a, b, sigma, y0, t1, paths, steps):
    """The mean at t1, by the log-ODE method's formula."""
    h = t1 / steps

    def step(y, z1, z2):
        H, x = z2 * (h / 12) ** 0.5, sigma * z1 * h**0.5 - (a + sigma**2 / 2) * h
        growth, weight = dr.exp(x), 1 - sigma * H + sigma**2 * (0.6 * H * H + h / 30)
        return [y[0] * growth + a * b * h * weight * (growth - 1) / x]

    return dr.mean(_ends(step, [y0], paths, steps)[0])[0]


def heston_calls(points, strike, paths, steps):
    """A one-year call at each (κ, θ, σ, ρ, r, S, v), by Euler's method in log S.

    All the points share the kernel and its noise, which makes bumping cheapest.
    """
    h, points = 1 / steps, np.asarray(points).tolist()

    def step(y, z1, z2):
        after = []
        for i, (kappa, theta, sigma, rho, rate, _, _) in enumerate(points):
            x, v = y[2 * i : 2 * i + 2]
            root, z = dr.sqrt(_positive(v) * h), rho * z1 + (1 - rho**2) ** 0.5 * z2
            after += [x + (rate - v / 2) * h + root * z]
            after += [v + kappa * h * (theta - v) + sigma * root * z1]
        return after

    y0 = [y for *_, price, v in points for y in (np.log(price), v)]
    payoffs = [
        _positive(dr.exp(x) - strike) for x in _ends(step, y0, paths, steps)[::2]
    ]
    dr.eval(payoffs)
    return np.array([dr.mean(x)[0] for x in payoffs]) * np.exp(-np.array(points)[:, 4])
