"""A model and a method that use nothing but the public interface."""

import math

import jax
import jax.numpy as jnp

import jaxpoly as jp


class Pearson(jp.AbstractModel):
    """dy = a (b − y) dt + σ √(1 + y²) dW."""

    a: jax.Array
    b: jax.Array
    sigma: jax.Array
    bounds = {"a": (0, math.inf), "sigma": (0, math.inf)}  # noqa: RUF012

    def drift(self, t, y, args):
        return self.a * (self.b - y)

    def diffusion(self, t, y, args):
        return self.sigma * jnp.sqrt(1 + y**2)


class Midpoint(jp.AbstractSolver):
    def advance(self, fields, t, h, y, areas):
        def moved(share, t, z):
            def leaf(y, drift, noise):
                return y + share * (h * drift + noise)

            slopes = fields.drift(t, z), fields.noise(t, z, areas.W)
            return jax.tree.map(leaf, y, *slopes)

        return moved(1, t + h / 2, moved(0.5, t, y)), None
