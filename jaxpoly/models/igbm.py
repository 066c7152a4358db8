"""Inhomogeneous geometric Brownian motion, with the paper's closed-form steps."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import _checks
from .._math.exponential import exp_and_ratio
from ..brownian.areas import Areas, space_space_time_mean
from ..solvers.fields import State
from .base import AbstractModel, Rule, parameters
from .inverse_gamma import InverseGamma
from .scalar import NON_NEGATIVE, REAL, broadcast, check_number, time_scale
from .sde import SDE
from .stratonovich import Stratonovich

_SCHEMES = ("log_ode", "parabola_ode", "linear", "milstein", "euler")
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_GAUSS_LEGENDRE = np.stack([(_NODES + 1) / 2, _WEIGHTS / 2], axis=1).tolist()


class IGBM(AbstractModel):
    """The Itô equation dy = a (b − y) dt + σ y dW.

    Attributes:
        a: The speed of mean reversion, at least 0.
        b: The level to which the mean reverts.
        sigma: The volatility, at least 0.

    >>> model = jp.IGBM(a=0.1, b=0.04, sigma=0.6)
    >>> round(float(model.mean(0.06, 5.0)), 6)
    0.052131
    """

    a: Float[Array, ""]
    b: Float[Array, ""]
    sigma: Float[Array, ""]
    bounds = {"a": NON_NEGATIVE, "b": REAL, "sigma": NON_NEGATIVE}

    def __init__(self, a: ArrayLike, b: ArrayLike, sigma: ArrayLike) -> None:
        self.a, self.b, self.sigma = parameters(a=a, b=b, sigma=sigma)

    def drift(self, t: Any, y: Any, args: Any = None) -> Array:
        """The Itô drift, in the form that `diffrax.ODETerm` takes."""
        return self.a * (self.b - y)

    def diffusion(self, t: Any, y: Any, args: Any = None) -> Array:
        """The diffusion, in the form that `diffrax.ControlTerm` takes."""
        return self.sigma * y

    def stratonovich(self) -> SDE:
        """The same equation as dy = ã (b̃ − y) dt + σ y ∘ dW.

        Here ã = a + σ²/2 and ã b̃ = a b.
        """
        return Stratonovich(self)

    def mean(self, y0: ArrayLike, t: ArrayLike) -> Array:
        """The exact mean after a time `t` from `y0`."""
        y0, t, a, b, _ = broadcast(self, y0, t, self.a, self.b, self.sigma)
        return y0 * jnp.exp(-a * t) - b * jnp.expm1(-a * t)

    def variance(self, y0: ArrayLike, t: ArrayLike) -> Array:
        """The exact variance after a time `t` from `y0`."""
        return _variance(*broadcast(self, y0, t, self.a, self.b, self.sigma))

    def stationary(self) -> InverseGamma:
        """The long-run law: inverse gamma, of shape 1 + 2a/σ² and scale 2ab/σ².

        It has `mean`, `variance`, `logpdf(y)`, `cdf(y)` and `sample(key, shape)`.
        """
        for name in ("a", "b", "sigma"):
            _checks.positive(f"For a stationary law, {name}", getattr(self, name))
        pull = 2 * self.a / self.sigma**2
        return InverseGamma(1 + pull, pull * self.b)

    def check(self, y0: State) -> None:
        check_number(self, y0)
        super().check(y0)

    def closed_form(self, method: str) -> Rule | None:
        """The five schemes of the paper's section 4."""
        return getattr(self, f"_{method}") if method in _SCHEMES else None

    def bond_cautions(self, y0: State) -> Iterator[str]:
        if min(float(self.a) * float(self.b), float(y0)) < 0 < float(self.sigma):
            yield (
                "With a negative b or y0, IGBM has a lognormal tail of negative rates, "
                "so the true bond price is infinite. Use shift for negative rates."
            )

    def longest_step(self) -> float:
        return time_scale(float(self.a) + float(self.sigma) ** 2)

    def test_payoff(self, y: Array) -> Array:
        """The paper's (y − b)⁺."""
        return jnp.maximum(y - self.b, 0)

    def _exponent(self, h: Array, W: Array) -> Array:
        return self.sigma * W - (self.a + self.sigma**2 / 2) * h

    def _log_ode(self, t: Array, h: Array, y: Array, areas: Areas) -> Array:
        """The brackets are the constants −abσ and abσ²."""
        growth, ratio = exp_and_ratio(self._exponent(h, areas.W))
        L = space_space_time_mean(h, areas.W, areas.H)
        time = h - self.sigma * h * areas.H + self.sigma**2 * L
        return y * growth + self.a * self.b * time * ratio

    def _parabola_ode(self, t: Array, h: Array, y: Array, areas: Areas) -> Array:
        x = self._exponent(h, areas.W)
        ratio = sum(
            weight * exp_and_ratio((1 - u) * (x - 6 * u * self.sigma * areas.H))[0]
            for u, weight in _GAUSS_LEGENDRE
        )
        return y * exp_and_ratio(x)[0] + self.a * self.b * h * ratio

    def _linear(self, t: Array, h: Array, y: Array, areas: Areas) -> Array:
        growth, ratio = exp_and_ratio(self._exponent(h, areas.W))
        return y * growth + self.a * self.b * h * ratio

    def _milstein(self, t: Array, h: Array, y: Array, areas: Areas) -> Array:
        growth = self._exponent(h, areas.W) + (self.sigma * areas.W) ** 2 / 2
        return self._floored(y, y + (y * growth + self.a * self.b * h))

    def _euler(self, t: Array, h: Array, y: Array, areas: Areas) -> Array:
        change = self.drift(t, y) * h + self.diffusion(t, y) * areas.W
        return self._floored(y, y + change)

    def _floored(self, y0: Array, y1: Array) -> Array:
        """The paper's floor, applied only where the true path cannot go below zero."""
        return jnp.where((y1 < 0) & (y0 >= 0) & (self.a * self.b >= 0), 0, y1)


@jax.jit
@jnp.vectorize
def _variance(y0: Array, t: Array, a: Array, b: Array, sigma: Array) -> Array:
    """From the linear ODE of (b², b m, m², variance), where m is the mean.

    All four have one unit, so the matrix has none and its exponential keeps its digits.
    The usual closed form divides by a − σ² and 2a − σ², and cancels when b is large.
    """
    generator = jnp.diag(jnp.array([0, -a, -2 * a, sigma**2 - 2 * a]))
    generator += jnp.diag(jnp.array([a, 2 * a, sigma**2]), -1)
    row = jax.scipy.linalg.expm(t * generator, max_squarings=40)[3]
    return b * (b * row[0] + y0 * row[1]) + y0 * (y0 * row[2])
