"""The check that an equation's noises commute.

If they do not, the solution depends on the Lévy areas between them, and no method that
lacks those can have a strong order above 0.5 (Clark and Cameron, 1980).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from .._compiler import at_probes, has_custom_vjp
from .fields import Fields, State, derivative_along

NOISE_KINDS = ("commutative", "general")
NOT_COMMUTATIVE = (
    "The noise does not commute, so order 1.5 is out of reach. Pass "
    'noise="general" to solve at strong order 0.5. For prices, use it with '
    'method="splitting" or Splitting, which keeps weak order 2.'
)


def commutes(fields: Fields, t0: Any, t1: Any, y0: State) -> Bool[Array, ""]:
    """Whether [f_v, f_w] vanishes for random v and w, at `y0` and at points near it.

    Points outside the fields' domain give NaN, or trip a guard, and have no say.
    """
    if fields.is_additive(t0, y0):
        return jnp.array(True)
    reverse = has_custom_vjp(fields.noise, t0, y0, fields.ones(y0))
    jvp = jvp_by_transposing if reverse else jax.jvp
    flat_noise, to_noise = ravel_pytree(fields.ones(y0))
    y, to_state = ravel_pytree(y0)
    eps = float(jnp.finfo(y.dtype).eps)

    def fails(fraction: Array, shifts: Array, directions: Array) -> Array:
        t = t0 + fraction.astype(t0.dtype) * (t1 - t0)
        point = to_state(y + fraction * (shifts[0] * y + shifts[1]) / 4)
        v, w = (fields.along(to_noise(x)) for x in directions)
        f_v, f_w, one, other = (
            ravel_pytree(x)[0]
            for x in (
                v(t, point),
                w(t, point),
                derivative_along(v, w, t, point, jvp),
                derivative_along(w, v, t, point, jvp),
            )
        )
        # Half the digits must agree, and an entry near zero may keep the rounding
        # error of the largest.
        size = abs(one) + abs(other)
        typical = size.max() + abs(f_v).max() * abs(f_w).max() / (1 + abs(y).max())
        return jnp.any(abs(one - other) > eps**0.5 * size + 100 * eps * typical)

    normal = np.random.default_rng(0).standard_normal
    probes = (
        jnp.array([0, 0.01, 0.3, 0.7, 1], y.dtype),
        jnp.asarray(normal((5, 2, y.size)), y.dtype),
        jnp.asarray(normal((5, 2, flat_noise.size)), flat_noise.dtype),
    )
    return ~at_probes(lambda probe: fails(*probe), probes).any()


def jvp_by_transposing(function: Callable, at: tuple, direction: tuple) -> tuple:
    """`jax.jvp` for a function that has reverse derivatives only."""
    value, pull_back = jax.vjp(function, *at)
    return value, jax.vjp(pull_back, value)[1](direction)[0]
