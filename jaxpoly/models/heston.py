"""Heston's model of a price whose variance is a square-root process."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .. import _checks
from .._math.special import ratio, root, spread
from ..brownian.areas import Areas
from ..solvers.fields import State
from .base import AbstractModel, Rule, parameters
from .quadratic_exponential import draw
from .reversion import Reversion, normals
from .scalar import NON_NEGATIVE, REAL, absorption, time_scale, unsound_at_zero


class Heston(AbstractModel):
    """dS = rate S dt + √v S dB and dv = κ (θ − v) dt + σ √v dW, with dB dW = ρ dt.

    The state is the array (S, v), and v is `CIR`. In the default method, "matched",
    v is never negative and the discounted price is a martingale at any step.

    Attributes:
        kappa: The speed of the variance's mean reversion, at least 0.
        theta: The level to which it reverts, at least 0.
        sigma: Its volatility, at least 0.
        rho: The correlation, from −1 to 1.
        rate: The interest rate less the dividend yield. `calibrate` leaves it alone.

    >>> model, key = jp.Heston(0.5, 0.04, 1.0, -0.9), jax.random.key(0)
    >>> jp.simulate(model, [100, 0.04], 10, key=key, paths=8, steps=40).ys.shape
    (8, 1, 2)
    """

    kappa: Float[Array, ""]
    theta: Float[Array, ""]
    sigma: Float[Array, ""]
    rho: Float[Array, ""]
    rate: Float[Array, ""]
    bounds = dict.fromkeys(("kappa", "theta", "sigma"), NON_NEGATIVE)
    bounds |= {"rho": (-1, 1), "rate": REAL}
    constants = ("rate",)
    noise_shape, noise, default_method = (2,), "general", "matched"

    def __init__(
        self,
        kappa: ArrayLike,
        theta: ArrayLike,
        sigma: ArrayLike,
        rho: ArrayLike,
        rate: ArrayLike = 0.0,
    ) -> None:
        values = parameters(kappa=kappa, theta=theta, sigma=sigma, rho=rho, rate=rate)
        self.kappa, self.theta, self.sigma, self.rho, self.rate = values

    def drift(self, t: Any, y: Any, args: Any = None) -> Array:
        return jnp.stack([self.rate * y[0], self.kappa * (self.theta - y[1])])

    def diffusion(self, t: Any, y: Any, args: Any = None) -> Array:
        """The first noise is the price's own, and the second is the variance's."""
        price = [root(1 - self.rho**2) * y[0], self.rho * y[0]]
        return root(y[1]) * jnp.array([price, [0, self.sigma]])

    def check(self, y0: State) -> None:
        if not eqx.is_array(y0) or y0.shape != (2,):
            raise ValueError(f"y0 of Heston must be [price, variance], got {y0!r}")
        _checks.non_negative("The price and variance in y0", y0)
        super().check(y0)

    def closed_form(self, method: str) -> Rule | None:
        return self._matched if method == "matched" else None

    def rough_edges(self) -> dict[str, tuple[Array, str]]:
        edges = absorption(self, "kappa", "theta", self.sigma > 0)
        return edges | {"rho": (abs(self.rho) == 1, "|rho| = 1")}

    def cautions(self, y0: State, method: Any) -> Iterator[str]:
        kappa, theta, sigma = float(self.kappa), float(self.theta), float(self.sigma)
        if method != "matched" and sigma**2 > 2 * kappa * theta:
            yield unsound_at_zero(self, method, "(σ² > 2κθ) the variance")

    def longest_step(self) -> float:
        return time_scale(float(self.kappa) + float(self.sigma))

    def _matched(self, t: Array, h: Array, y: Array, areas: Areas) -> Array:
        """Given the variance at both ends, the price is lognormal.

        Of ∫ √v dW, the variance's change explains a part, whose exponential is scaled
        to mean 1. The rest joins the price's own noise. Nothing divides by σ.
        """
        (price, v), sigma, rho = y, self.sigma, self.rho
        (_, z), _ = normals(areas, 0.0)
        step = Reversion.over(h, self.kappa, self.theta)
        mean, deviation = step.mean(v), root(step.memory * step.level(v))
        law = draw(spread(sigma * deviation, mean), z)
        after = mean * law.value

        # If √v moves in a line, the price's own noise is W − H Δ√v / √v.
        (own, _), _ = normals(areas, 1.5 * ratio(v - after, v + after + mean))
        explained = rho**2 * step.share
        rest = (1 - explained) * h * step.between(v, after)
        k = rho * root(step.share * h * step.between(v, mean))
        # Itô's term for the explained part, as far as it moves with the variance.
        k -= explained * step.share * h * sigma * deviation / 4
        growth = law.tilt(k, self.rate * h - rest / 2 + root(rest) * own)
        return jnp.stack([price * growth, after])
