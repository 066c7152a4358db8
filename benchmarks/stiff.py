"""`Stabilised` beside Euler's method, on drifts that damp fast."""

import jax.numpy as jnp
import numpy as np

import jaxpoly as jp

from .common import KEY, machine, race, table

T = 0.5


def allen_cahn(rate, points, noise):
    """du = (u″ + rate (u − u³)) dt + white noise, on (0, 1) with zero at its ends."""

    def drift(t, u, rate):
        return jnp.diff(jnp.pad(u, 1), 2) * (points + 1) ** 2 + rate * (u - u**3)

    scale = noise * (points + 1) ** 0.5
    return jp.SDE(drift, lambda *_: scale, rate, calculus="ito", noise="diagonal")


def dimerisation(rate):
    """The chemical Langevin equation of 2A ⇌ B, which is fast, and of B → ∅."""
    changes = np.array([[-2.0, 2, 0], [1, -1, -1]])

    def propensities(y, rate):
        return jnp.array([y[0] ** 2, 1000 * y[1], rate * y[1]])

    return jp.SDE(
        lambda t, y, rate: changes @ propensities(y, rate),
        lambda t, y, rate: changes * jnp.sqrt(propensities(y, rate)),
        rate,
        calculus="ito",
        noise_shape=(3,),
        noise="general",
    )


def heat(points=127, paths=256):
    dx, k = 1 / (points + 1), np.arange(1, points + 1)
    model = jp.SDE(
        lambda t, u, _: jnp.diff(jnp.pad(u, 1), 2) / dx**2,
        lambda t, u, _: dx**-0.5,
        calculus="ito",
        noise="diagonal",
    )
    rates = (2 * np.sin(k * np.pi * dx / 2) / dx) ** 2
    modes = np.sqrt(2 * dx) * np.sin(np.outer(k, k) * np.pi * dx)
    exact = -np.expm1(-2 * rates * T) / (2 * rates * dx)
    weights = np.stack([k == 1, modes[points // 2] ** 2])

    def errors(method, steps):
        """A step multiplies each sine mode by A, and adds B times its noise."""
        zero, ones = np.zeros(points), modes.sum(axis=0)
        A, B = (
            modes @ jp.integrate(model, y, [0, T / steps], W, 0 * W, method=method)[-1]
            for y, W in ((ones, zero[None]), (zero, ones[None]))
        )
        found = T / steps * B**2 * (1 - A ** (2 * steps)) / (1 - A**2)
        return [f"{x:+.2%}" for x in weights @ found / (weights @ exact) - 1]

    def call(method, steps):
        sizes = {"key": KEY, "paths": paths, "steps": steps}
        return lambda: (
            jp.simulate(model, np.zeros(points), T, method=method, **sizes).ys
        )

    cases = {
        '"euler"': ("euler", 16_384),
        '"stabilised"': ("stabilised", 64),
        "Stabilised(17)": (jp.Stabilised(17), 64),
    }
    times = race({name: call(*case) for name, case in cases.items()}, rounds=3)
    table(
        f"The heat equation at {points} points, {paths} paths",
        ["Method", "Steps", "Slowest mode's variance", "Midpoint's", "ms"],
        ((k, x[1], *errors(*x), 1e3 * times[k].best) for k, x in cases.items()),
    )


def nonlinear(title, model, rate, y0, payoff, paths, fine):
    def mean(method, steps):
        sizes = {"key": KEY, "paths": paths, "steps": steps, "method": method}
        return lambda rate: jp.expectation(payoff, model(rate), y0, T, **sizes)

    def row(method, steps):
        value, slope = mean(method, steps), jp.derivative(mean(method, steps))
        time = race({method: lambda: value(rate).value}, rounds=1)[method].best
        cells = (f"{x.value:.5g} ± {x.stderr:.1g}" for x in (value(rate), slope(rate)))
        return method, steps, *cells, 1e3 * time

    header = [
        "Method",
        "Steps",
        "Mean",
        "Its derivative in the rate",
        "ms for the mean",
    ]
    table(title, header, (row("euler", fine), row("stabilised", 64)))


if __name__ == "__main__":
    heat()
    nonlinear(
        "Allen–Cahn at 63 points: the mean of u over space",
        lambda rate: allen_cahn(rate, 63, 0.3),
        *(15.0, np.full(63, 0.3), lambda ys: ys[-1].mean(), 512, 8192),
    )
    nonlinear(
        "Dimerisation: the number of monomers, free or bound",
        dimerisation,
        *(2.0, np.array([1e3, 1e3]), lambda ys: ys[-1, 0] + 2 * ys[-1, 1], 4096, 8192),
    )
    machine()
