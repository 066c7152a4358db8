"""The inverse gamma law, in which IGBM settles."""

import jax
import jax.numpy as jnp
from jax.scipy import special, stats
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._printing import Printed


class InverseGamma(Printed):
    """The law of `scale` / G, where G is a gamma variable of the given `shape`."""

    shape: Float[Array, ""]
    scale: Float[Array, ""]

    @property
    def mean(self) -> Float[Array, ""]:
        return self.scale / (self.shape - 1)

    @property
    def variance(self) -> Float[Array, ""]:
        """Infinite unless shape > 2, which for IGBM is 2a > σ²."""
        exists = self.shape > 2
        return jnp.where(
            exists, self.mean**2 / jnp.where(exists, self.shape - 2, 1), jnp.inf
        )

    def _gamma_variable(self, y: ArrayLike) -> tuple[Array, Array]:
        y = jnp.asarray(y, self.scale.dtype)
        return y <= 0, self.scale / jnp.where(y <= 0, 1, y)

    def logpdf(self, y: ArrayLike) -> Array:
        outside, g = self._gamma_variable(y)
        density = stats.gamma.logpdf(g, self.shape) + jnp.log(g**2 / self.scale)
        return jnp.where(outside, -jnp.inf, density)

    def cdf(self, y: ArrayLike) -> Array:
        outside, g = self._gamma_variable(y)
        return jnp.where(outside, 0, special.gammaincc(self.shape, g))

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        return self.scale / jax.random.gamma(key, self.shape, shape, self.scale.dtype)
