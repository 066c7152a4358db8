"""Inhomogeneous geometric Brownian motion, with the paper's closed-form steps."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import _checks
from ..brownian.areas import space_space_time_mean
from ..solvers.fields import Fields
from .base import AbstractModel
from .exponential import exp_and_ratio
from .inverse_gamma import InverseGamma
from .sde import SDE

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
    noise_shape: ClassVar[tuple[int, ...]] = ()
    noise: ClassVar[str] = "commutative"

    def __init__(self, a: ArrayLike, b: ArrayLike, sigma: ArrayLike) -> None:
        _check_parameters(a, b, sigma)
        self.a, self.b, self.sigma = (_as_float(x) for x in (a, b, sigma))

    def drift(self, t: Any, y: Any, args: Any = None) -> Array:
        """The Itô drift, in the form that `diffrax.ODETerm` takes."""
        return self.a * (self.b - y)

    def diffusion(self, t: Any, y: Any, args: Any = None) -> Array:
        """The diffusion, in the form that `diffrax.ControlTerm` takes."""
        return self.sigma * y

    @property
    def _a_tilde(self) -> Array:
        return self.a + self.sigma**2 / 2

    def _stratonovich_drift(self, t: Any, y: Any, args: Any = None) -> Array:
        return self.a * self.b - self._a_tilde * y

    def stratonovich(self) -> SDE:
        """The same equation as dy = ã (b̃ − y) dt + σ y ∘ dW.

        Here ã = a + σ²/2 and ã b̃ = a b.
        """
        return SDE(self._stratonovich_drift, self.diffusion, calculus="stratonovich")

    def _broadcast(self, y0: ArrayLike, t: ArrayLike) -> list[Array]:
        _checks.finite("y0", y0)
        _checks.non_negative("t", t)
        dtype = _checks.float_dtype(None, self, y0, t)
        values = self.a, self.b, self.sigma, y0, t
        return jnp.broadcast_arrays(*(jnp.asarray(x, dtype) for x in values))

    def mean(self, y0: ArrayLike, t: ArrayLike) -> Array:
        """The exact mean after a time `t` from `y0`."""
        a, b, _, y0, t = self._broadcast(y0, t)
        return y0 * jnp.exp(-a * t) - b * jnp.expm1(-a * t)

    def variance(self, y0: ArrayLike, t: ArrayLike) -> Array:
        """The exact variance after a time `t` from `y0`."""
        return _variance(*self._broadcast(y0, t))

    def stationary(self) -> InverseGamma:
        """The long-run law: inverse gamma, of shape 1 + 2a/σ² and scale 2ab/σ².

        It has `mean`, `variance`, `logpdf(y)`, `cdf(y)` and `sample(key, shape)`.
        """
        for name in ("a", "b", "sigma"):
            _checks.positive(f"For a stationary law, {name}", getattr(self, name))
        pull = 2 * self.a / self.sigma**2
        return InverseGamma(1 + pull, pull * self.b)

    def _fields(self, calculus: str) -> Fields:
        drift = self.drift if calculus == "ito" else self._stratonovich_drift
        return Fields(drift, lambda t, y, w: self.diffusion(t, y) * w)

    def _checked_start(self, y0: Array, t0: Array, t1: Array, method: str) -> Array:
        if not eqx.is_array(y0):
            raise TypeError(f"y0 of an IGBM must be a number, got {y0!r}")
        for name, value in (*vars(self).items(), ("y0", y0)):
            _checks.scalar(name, value)
        _check_parameters(self.a, self.b, self.sigma)  # an optimiser skips __init__
        return y0

    def _step(
        self, method: str, t: Array, h: Array, y: Array, W: Array, H: Array
    ) -> Array:
        """The five schemes of the paper's section 4."""
        ab, sigma = self.a * self.b, self.sigma
        if method in ("euler", "milstein"):
            y1 = super()._step(method, t, h, y, W, H)
            # The paper's floor, applied only where the true path cannot go below zero.
            return jnp.where((y1 < 0) & (y >= 0) & (ab >= 0), 0, y1)

        x = sigma * W - self._a_tilde * h
        growth, ratio = exp_and_ratio(x)
        if method == "log_ode":  # the brackets are the constants −abσ and abσ²
            L = space_space_time_mean(h, W, H)
            return y * growth + ab * (h - sigma * h * H + sigma**2 * L) * ratio
        if method == "parabola_ode":
            ratio = sum(
                weight * exp_and_ratio((1 - u) * (x - 6 * u * sigma * H))[0]
                for u, weight in _GAUSS_LEGENDRE
            )
        return y * growth + ab * h * ratio


@jax.jit
@jnp.vectorize
def _variance(a: Array, b: Array, sigma: Array, y0: Array, t: Array) -> Array:
    """From the linear ODE of (1, m, m², variance), where m is the mean.

    The usual closed form divides by a − σ² and 2a − σ², and cancels when b is large.
    """
    generator = jnp.diag(jnp.array([0, -a, -2 * a, sigma**2 - 2 * a]))
    generator += jnp.diag(jnp.array([a * b, 2 * a * b, sigma**2]), -1)
    row = jax.scipy.linalg.expm(t * generator, max_squarings=40)[3]
    return row[0] + y0 * (row[1] + y0 * row[2])


def _check_parameters(a: ArrayLike, b: ArrayLike, sigma: ArrayLike) -> None:
    _checks.non_negative("a", a)
    _checks.finite("b", b)
    _checks.non_negative("sigma", sigma)


def _as_float(value: ArrayLike) -> Array:
    """An array in which a Python number stays weakly typed, so float32 can win."""
    array = jnp.asarray(float(value) if isinstance(value, int) else value)
    return array if array.dtype.kind == "f" else array.astype(float)
