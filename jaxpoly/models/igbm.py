"""Inhomogeneous geometric Brownian motion."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .. import _checks


class IGBM(eqx.Module):
    """The Itô equation dy = a (b − y) dt + σ y dW."""

    a: Float[Array, ""]
    b: Float[Array, ""]
    sigma: Float[Array, ""]

    def __init__(self, a: ArrayLike, b: ArrayLike, sigma: ArrayLike) -> None:
        _checks.non_negative("a", a)
        _checks.finite("b", b)
        _checks.non_negative("sigma", sigma)
        self.a, self.b, self.sigma = (jnp.asarray(x * 1.0) for x in (a, b, sigma))
