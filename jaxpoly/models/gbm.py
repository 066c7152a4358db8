"""Geometric Brownian motion."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..brownian.areas import Areas
from ..solvers.fields import State
from .base import AbstractModel, Rule, parameters
from .scalar import NON_NEGATIVE, REAL, broadcast, check_number, time_scale


class GBM(AbstractModel):
    """The Itô equation dy = μ y dt + σ y dW. Its default method, "exact", is exact.

    Attributes:
        mu: The rate at which the mean grows.
        sigma: The volatility, at least 0.

    >>> round(float(jp.GBM(mu=0.05, sigma=0.2).mean(100, 1)), 3)
    105.127
    """

    mu: Float[Array, ""]
    sigma: Float[Array, ""]
    bounds = {"mu": REAL, "sigma": NON_NEGATIVE}
    default_method = "exact"

    def __init__(self, mu: ArrayLike, sigma: ArrayLike) -> None:
        self.mu, self.sigma = parameters(mu=mu, sigma=sigma)

    def drift(self, t: Any, y: Any, args: Any = None) -> Array:
        return self.mu * y

    def diffusion(self, t: Any, y: Any, args: Any = None) -> Array:
        return self.sigma * y

    def mean(self, y0: ArrayLike, t: ArrayLike) -> Array:
        """The exact mean after a time `t` from `y0`."""
        y0, t, mu, _ = broadcast(self, y0, t, self.mu, self.sigma)
        return y0 * jnp.exp(mu * t)

    def variance(self, y0: ArrayLike, t: ArrayLike) -> Array:
        """The exact variance after a time `t` from `y0`."""
        y0, t, mu, sigma = broadcast(self, y0, t, self.mu, self.sigma)
        return (y0 * jnp.exp(mu * t)) ** 2 * jnp.expm1(sigma**2 * t)

    def check(self, y0: State) -> None:
        check_number(self, y0)
        super().check(y0)

    def closed_form(self, method: str) -> Rule | None:
        return self._exact if method == "exact" else None

    def bond_cautions(self, y0: State) -> Iterator[str]:
        if float(y0) < 0 < float(self.sigma):
            yield (
                "With a negative y0, GBM has a lognormal tail of negative rates, so "
                "the true bond price is infinite. Use shift for negative rates."
            )

    def longest_step(self) -> float:
        return time_scale(abs(float(self.mu)) + float(self.sigma) ** 2)

    def _exact(self, t: Array, h: Array, y: Array, areas: Areas) -> Array:
        return y * jnp.exp((self.mu - self.sigma**2 / 2) * h + self.sigma * areas.W)
