"""The square-root model of Cox, Ingersoll and Ross."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .. import _checks
from .._math.special import exprel, logrel, ratio, root, spread
from ..brownian.areas import Areas
from ..solvers.fields import State
from .base import AbstractModel, Rule, parameters
from .quadratic_exponential import draw
from .reversion import Reversion, normals
from .scalar import (
    NON_NEGATIVE,
    absorption,
    broadcast,
    check_number,
    time_scale,
    unsound_at_zero,
)

# The splitting needs σ² ≤ 4ab, and its derivatives grow noisy near there. It stops
# midway from Feller's 2ab, where no round parameters fall.
_SPLITS_UP_TO = 8**0.5
_OUTER = (3 - 3**0.5) / 6


class CIR(AbstractModel):
    """The Itô equation dy = a (b − y) dt + σ √y dW.

    A path reaches zero if σ² > 2ab, and leaves at once unless ab = 0. The default
    method, "matched", matches each step's mean and variance and is never negative.

    Attributes:
        a: The speed of mean reversion, at least 0.
        b: The level to which the mean reverts, at least 0.
        sigma: The volatility, at least 0.

    >>> model, key = jp.CIR(a=0.5, b=0.04, sigma=1.0), jax.random.key(0)
    >>> float(jp.simulate(model, 0.04, 1, key=key, paths=64, steps=4).ys.min())
    0.0
    """

    a: Float[Array, ""]
    b: Float[Array, ""]
    sigma: Float[Array, ""]
    bounds = dict.fromkeys(("a", "b", "sigma"), NON_NEGATIVE)
    default_method = "matched"

    def __init__(self, a: ArrayLike, b: ArrayLike, sigma: ArrayLike) -> None:
        self.a, self.b, self.sigma = parameters(a=a, b=b, sigma=sigma)

    def drift(self, t: Any, y: Any, args: Any = None) -> Array:
        return self.a * (self.b - y)

    def diffusion(self, t: Any, y: Any, args: Any = None) -> Array:
        return self.sigma * root(y)

    def mean(self, y0: ArrayLike, t: ArrayLike) -> Array:
        """The exact mean after a time `t` from `y0`."""
        _checks.non_negative("y0", y0)
        y0, t, a, b, _ = broadcast(self, y0, t, self.a, self.b, self.sigma)
        return Reversion.over(t, a, b).mean(y0)

    def variance(self, y0: ArrayLike, t: ArrayLike) -> Array:
        """The exact variance after a time `t` from `y0`."""
        _checks.non_negative("y0", y0)
        y0, t, a, b, sigma = broadcast(self, y0, t, self.a, self.b, self.sigma)
        time = Reversion.over(t, a, b)
        return sigma**2 * time.memory * time.level(y0)

    def bond_price(self, y0: ArrayLike, t: ArrayLike) -> Array:
        """E exp(−∫ y dt) over a time `t` from `y0`, by the authors' formula.

        It is arranged not to divide by σ, so that it holds down to σ = 0.
        """
        _checks.non_negative("y0", y0)
        y0, t, a, b, sigma = broadcast(self, y0, t, self.a, self.b, self.sigma)
        gamma = root(a**2 + 2 * sigma**2)
        average = exprel(-gamma * t)
        x = (a - gamma) * t * average / 2
        weight = 2 - 2 * ratio(gamma, a + gamma)  # 2a / (a + γ)
        level = weight * b * (1 - average * logrel(x))
        return jnp.exp(-t * (level + y0 * average / (1 + x)))

    def check(self, y0: State) -> None:
        check_number(self, y0)
        _checks.non_negative("y0", y0)
        super().check(y0)

    def closed_form(self, method: str) -> Rule | None:
        return self._matched if method == "matched" else None

    def closed_integral(self, method: str) -> Callable[..., Array] | None:
        return self._integral if method == "matched" else None

    def rough_edges(self) -> dict[str, tuple[Array, str]]:
        return absorption(self, "a", "b", self.sigma > 0)

    def cautions(self, y0: State, method: Any) -> Iterator[str]:
        a, b, sigma = float(self.a), float(self.b), float(self.sigma)
        if method != "matched" and sigma**2 > 2 * a * b:
            yield unsound_at_zero(self, method, "(σ² > 2ab) a path")

    def longest_step(self) -> float:
        return time_scale(math.hypot(self.a, 2**0.5 * float(self.sigma)))

    @property
    def _splits(self) -> Array:
        return self.sigma**2 < _SPLITS_UP_TO * self.a * self.b

    def _normals(self, step: Reversion, y: Array, areas: Areas) -> tuple[Array, Array]:
        """They lean by the slope of the drift of √y, unless that is split off."""
        pull, noise = self.a * self.b * step.h, self.sigma**2 * step.h / 4
        steepness = jnp.where(
            self._splits, 0, ratio(noise - pull, step.level(y) + noise)
        )
        return normals(areas, (steepness - self.a * step.h) / 2)

    def _split(self, step: Reversion, y: Array, z: Array, other: Array) -> Array:
        """A splitting of Foster, dos Reis and Strange (arXiv:2210.17543).

        It runs on the clock by which e^(at) y is a squared Bessel process. That makes
        its mean and variance exact, however long the step.
        """
        clock = step.h * step.average
        push = jnp.maximum(self.a * self.b - self.sigma**2 / 4, 0) * clock
        kick = self.sigma * root(clock) / 4
        y = (root(y * step.decay + _OUTER * push) + kick * (z + other)) ** 2
        y = (root(y + (1 - 2 * _OUTER) * push) + kick * (z - other)) ** 2
        return y + _OUTER * push

    def _matched(self, t: Array, h: Array, y: Array, areas: Areas) -> Array:
        step = Reversion.over(h, self.a, self.b)
        mean, deviation = step.mean(y), self.sigma * root(step.memory * step.level(y))
        z, other = self._normals(step, y, areas)
        drawn = mean * draw(spread(deviation, mean), z).value
        return jnp.where(self._splits, self._split(step, y, z, other), drawn)

    def _integral(self, h: Array, y0: Array, y1: Array, areas: Areas) -> Array:
        step = Reversion.over(h, self.a, self.b)
        diffusion = self.diffusion(None, step.between(y0, y1))
        return step.integral(y0, y1, diffusion, self._normals(step, y0, areas)[1])
