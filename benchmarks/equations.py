"""Itô equations, written as users write them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxpoly as jp


class Equation(NamedTuple):
    drift: object
    diffusion: object
    y0: object
    shape: tuple = ()
    noise: str = "commutative"

    @property
    def model(self):
        return jp.SDE(
            self.drift,
            self.diffusion,
            calculus="ito",
            noise_shape=self.shape,
            noise=self.noise,
        )


def heston(kappa=3.0, theta=0.09, sigma=0.2, rho=-0.7):
    def drift(t, y, args):
        return jnp.array([0.03 * y[0], kappa * (theta - y[1])])

    def diffusion(t, y, args):
        root = jnp.sqrt(jnp.maximum(y[1], 0))
        mix = jnp.array([[y[0], 0], [sigma * rho, sigma * (1 - rho**2) ** 0.5]])
        return root * mix

    return Equation(drift, diffusion, np.array([100, theta]), (2,), "general")


def assets(n):
    cholesky = np.linalg.cholesky(0.6 * np.eye(n) + 0.4)
    vols = np.linspace(0.15, 0.35, n)
    return Equation(
        lambda t, y, args: 0.03 * y,
        lambda t, y, args: jnp.diag(vols * y) @ cholesky,
        np.ones(n),
        (n,),
    )


def lorenz(t, y, args):
    x, v, z = y
    change = jnp.zeros(3).at[0].set(10 * (v - x)).at[1].set(x * (28 - z) - v)
    return change.at[2].set(x * v - 8 / 3 * z)


def local_volatility():
    """An asset with a volatility table in time, and its running average."""
    knots, vols = np.array([0, 0.25, 0.5, 1]), np.array([0.3, 0.25, 0.22, 0.2])
    return Equation(
        lambda t, y, args: (jnp.where(t < 0.5, 0.02, 0.03) * y[0], y[0]),
        lambda t, y, args: (jnp.interp(t, knots, vols) * y[0], 0.0),
        (100.0, 0.0),
    )


def oscillator():
    """Duffing's, with noise in its stiffness."""
    return Equation(
        lambda t, y, args: {"x": y["v"], "v": y["x"] - y["x"] ** 3 - y["v"] / 4},
        lambda t, y, args: {"x": 0.0, "v": 0.3 + 0.2 * y["x"]},
        {"x": 1.0, "v": 0.0},
    )


def chain(n):
    """Coupled double wells, all driven by one noise."""
    return Equation(
        lambda t, y, args: y - y**3 + (jnp.roll(y, 1) - y) / 2,
        lambda t, y, args: 0.2 * y,
        np.linspace(-1, 1, n),
    )


EQUATIONS = {
    "Heston": heston(),
    "5 correlated assets": assets(5),
    "Lorenz, additive noise": Equation(
        lorenz, lambda t, y, args: 0.5 * jnp.eye(3), np.ones(3), (3,)
    ),
    "CKLS": Equation(
        lambda t, y, args: 0.5 * (1 - y), lambda t, y, args: 0.3 * y**0.8, 1.0
    ),
    "(sin y − y/2) dt + (1 + cos(y)/2) dW": Equation(
        lambda t, y, args: jnp.sin(y) - y / 2,
        lambda t, y, args: 1 + jnp.cos(y) / 2,
        1.0,
    ),
    "Term structure, tuple state": local_volatility(),
    "Oscillator, dict state": oscillator(),
}
