"""Vasicek's model: the Ornstein–Uhlenbeck process."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._math.special import root
from ..brownian.areas import Areas
from ..solvers.fields import State
from .base import AbstractModel, Rule, parameters
from .reversion import Reversion, normals
from .scalar import NON_NEGATIVE, REAL, broadcast, check_number


class Vasicek(AbstractModel):
    """The equation dy = a (b − y) dt + σ dW.

    Its default method, "exact", gives y and ∫ y dt their exact law at any step.

    Attributes:
        a: The speed of mean reversion, at least 0.
        b: The level to which the mean reverts.
        sigma: The volatility, at least 0.

    >>> round(float(jp.Vasicek(a=0.5, b=0.04, sigma=0.01).variance(0.06, 100)), 6)
    0.0001
    """

    a: Float[Array, ""]
    b: Float[Array, ""]
    sigma: Float[Array, ""]
    bounds = {"a": NON_NEGATIVE, "b": REAL, "sigma": NON_NEGATIVE}
    default_method = "exact"

    def __init__(self, a: ArrayLike, b: ArrayLike, sigma: ArrayLike) -> None:
        self.a, self.b, self.sigma = parameters(a=a, b=b, sigma=sigma)

    def drift(self, t: Any, y: Any, args: Any = None) -> Array:
        return self.a * (self.b - y)

    def diffusion(self, t: Any, y: Any, args: Any = None) -> Array:
        return self.sigma * jnp.ones_like(y)

    def mean(self, y0: ArrayLike, t: ArrayLike) -> Array:
        """The exact mean after a time `t` from `y0`."""
        y0, t, a, b, _ = broadcast(self, y0, t, self.a, self.b, self.sigma)
        return Reversion.over(t, a, b).mean(y0)

    def variance(self, y0: ArrayLike, t: ArrayLike) -> Array:
        """The exact variance after a time `t` from `y0`."""
        _, t, a, b, sigma = broadcast(self, y0, t, self.a, self.b, self.sigma)
        return sigma**2 * Reversion.over(t, a, b).memory

    def bond_price(self, y0: ArrayLike, t: ArrayLike) -> Array:
        """E exp(−∫ y dt) over a time `t` from `y0`, exactly: the integral is normal."""
        y0, t, a, b, sigma = broadcast(self, y0, t, self.a, self.b, self.sigma)
        time = Reversion.over(t, a, b)
        # Its variance given the end, plus what the end explains, which cancels nothing.
        variance = t * time.slack + time.share**2 * time.memory / 4
        mean = b + (y0 - b) * time.average
        return jnp.exp((sigma * t) ** 2 * variance / 2 - mean * t)

    def check(self, y0: State) -> None:
        check_number(self, y0)
        super().check(y0)

    def closed_form(self, method: str) -> Rule | None:
        return self._exact if method == "exact" else None

    def closed_integral(self, method: str) -> Callable[..., Array] | None:
        return self._integral if method == "exact" else None

    def _exact(self, t: Array, h: Array, y: Array, areas: Areas) -> Array:
        step = Reversion.over(h, self.a, self.b)
        z, _ = normals(areas, -self.a * h)
        return step.mean(y) + self.sigma * root(step.memory) * z

    def _integral(self, h: Array, y0: Array, y1: Array, areas: Areas) -> Array:
        step = Reversion.over(h, self.a, self.b)
        return step.integral(y0, y1, self.sigma, normals(areas, -self.a * h)[1])
