"""The square-root model of Cox, Ingersoll and Ross."""

from collections.abc import Iterator
from typing import Any

from jaxtyping import Array, ArrayLike, Float

from .. import _checks
from ..brownian.areas import Areas
from ..solvers.fields import State
from .base import AbstractModel, Rule, parameters
from .quadratic_exponential import draw
from .reversion import Reversion, normals
from .roots import ratio, root, spread
from .scalar import NON_NEGATIVE, broadcast, check_number, time_scale, unsound_at_zero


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

    def check(self, y0: State) -> None:
        check_number(self, y0)
        _checks.non_negative("y0", y0)
        super().check(y0)

    def closed_form(self, method: str) -> Rule | None:
        return self._matched if method == "matched" else None

    def cautions(self, y0: State, method: Any) -> Iterator[str]:
        a, b, sigma = float(self.a), float(self.b), float(self.sigma)
        if method != "matched" and sigma**2 > 2 * a * b:
            yield unsound_at_zero(self, method, "(σ² > 2ab) a path")

    def longest_step(self) -> float:
        return time_scale(float(self.a))

    def _normals(self, step: Reversion, y: Array, areas: Areas) -> tuple[Array, Array]:
        """They lean by the slope of the drift of √y, whose noise is additive."""
        pull, noise = self.a * self.b * step.h, self.sigma**2 * step.h / 4
        steepness = ratio(noise - pull, step.level(y) + noise)
        return normals(areas, (steepness - self.a * step.h) / 2)

    def _matched(self, t: Array, h: Array, y: Array, areas: Areas) -> Array:
        step = Reversion.over(h, self.a, self.b)
        mean, deviation = step.mean(y), self.sigma * root(step.memory * step.level(y))
        z, _ = self._normals(step, y, areas)
        return mean * draw(spread(deviation, mean), z).value
