"""The model of Chan, Karolyi, Longstaff and Sanders."""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .. import _checks, _trees
from .._math.special import power, ratio, root, spread
from ..brownian.areas import Areas
from ..solvers.fields import State
from .base import AbstractModel, Rule, parameters
from .reversion import Reversion, normals
from .scalar import (
    NON_NEGATIVE,
    absorption,
    broadcast,
    check_number,
    time_scale,
    unsound_at_zero,
)
from .skewed import skewed


class CKLS(AbstractModel):
    """The Itô equation dy = a (b − y) dt + σ y^γ dW.

    γ = 1/2 is `CIR` and γ = 1 is `IGBM`. At zero the noise stops and the drift carries
    a path away, so γ = 0 is `Vasicek` only above zero. The default method, "matched",
    is never negative, and matches each step's mean if γ ≤ 1.

    Attributes:
        a: The speed of mean reversion, at least 0.
        b: The level to which the mean reverts, at least 0.
        sigma: The volatility, at least 0.
        gamma: The elasticity of the volatility, at least 0.

    >>> round(float(jp.CKLS(a=0.1, b=0.04, sigma=0.3, gamma=0.8).mean(0.06, 5)), 6)
    0.052131
    """

    a: Float[Array, ""]
    b: Float[Array, ""]
    sigma: Float[Array, ""]
    gamma: Float[Array, ""]
    bounds = dict.fromkeys(("a", "b", "sigma", "gamma"), NON_NEGATIVE)
    default_method = "matched"

    def __init__(
        self, a: ArrayLike, b: ArrayLike, sigma: ArrayLike, gamma: ArrayLike
    ) -> None:
        values = parameters(a=a, b=b, sigma=sigma, gamma=gamma)
        self.a, self.b, self.sigma, self.gamma = values

    def drift(self, t: Any, y: Any, args: Any = None) -> Array:
        return self.a * (self.b - y)

    def diffusion(self, t: Any, y: Any, args: Any = None) -> Array:
        return self.sigma * power(y, self.gamma)

    def mean(self, y0: ArrayLike, t: ArrayLike) -> Array:
        """The exact mean after a time `t` from `y0`, if γ ≤ 1.

        For a greater γ the noise is a strict local martingale, and the mean is lower.
        """
        _checks.non_negative("y0", y0)
        _checks.between("For the mean to have a closed form, gamma", self.gamma, 0, 1)
        y0, t, a, b, _ = broadcast(self, y0, t, self.a, self.b, self.sigma)
        return _trees.nan_unless(self.gamma <= 1, Reversion.over(t, a, b).mean(y0))

    def check(self, y0: State) -> None:
        check_number(self, y0)
        _checks.non_negative("y0", y0)
        super().check(y0)

    def closed_form(self, method: str) -> Rule | None:
        return self._matched if method == "matched" else None

    def closed_integral(self, method: str) -> Callable[..., Array] | None:
        return self._integral if method == "matched" else None

    def rough_edges(self) -> dict[str, tuple[Array, str]]:
        return absorption(self, "a", "b", (self.sigma > 0) & (self.gamma < 1))

    def cautions(self, y0: State, method: Any) -> Iterator[str]:
        a, b, sigma, gamma = map(float, (self.a, self.b, self.sigma, self.gamma))
        low = (b or float(y0)) / 100  # Feller's condition, asked at this height
        reaches = gamma < 1 and sigma**2 * low ** (2 * gamma) > 2 * a * b * low
        if method != "matched" and reaches:
            yield unsound_at_zero(self, method, "a path")

    def longest_step(self) -> float:
        a, b, sigma, gamma = map(float, (self.a, self.b, self.sigma, self.gamma))
        return time_scale(a + (gamma**2 * sigma**2 * b ** (2 * gamma - 2) if b else 0))

    def _law(self, step: Reversion, y: Array, areas: Areas) -> tuple[Array, ...]:
        """The step's standard deviation over its mean, and its two normals."""
        gamma, level = self.gamma, step.level(y)
        deviation = self.diffusion(None, level) * root(step.memory)
        frozen = spread(deviation, step.mean(y))
        width = frozen**2 / (1 + frozen**2)
        convexity = jnp.exp(gamma * (2 * gamma - 1) / 4 * width)  # of y^2γ
        # The slope of the drift of y^(1 − γ), whose noise is additive.
        lean = (gamma - 1) * (self.a * step.h - gamma * width / 2)
        lean -= gamma * ratio(self.a * self.b * step.h, level)
        return frozen * convexity, *normals(areas, lean)

    def _matched(self, t: Array, h: Array, y: Array, areas: Areas) -> Array:
        step = Reversion.over(h, self.a, self.b)
        relative, z, _ = self._law(step, y, areas)
        # If γ > 1, a path comes down from any height within the step. The ceiling is
        # near the mean of dy = σ y^γ dW from infinity.
        over = jnp.maximum(self.gamma - 1, 0)
        excess = jnp.maximum(relative**2 * over * (over + 0.5), 1)
        mean = step.mean(y) * excess ** (-0.5 / jnp.maximum(over, 1e-3))
        return mean * skewed(relative / jnp.sqrt(excess), self.gamma, z)

    def _integral(self, h: Array, y0: Array, y1: Array, areas: Areas) -> Array:
        step = Reversion.over(h, self.a, self.b)
        diffusion = self.diffusion(None, step.between(y0, y1))
        return step.integral(y0, y1, diffusion, self._law(step, y0, areas)[2])
