"""The polynomials in which Brownian motion has independent coefficients."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .. import _checks


def _indices(name: str, value: ArrayLike, minimum: int) -> np.ndarray:
    indices = _checks.concrete(value)
    if indices is None or indices.dtype.kind not in "iu":
        raise TypeError(f"{name} must be an integer, or a concrete array of integers")
    _checks.require(name, indices, lambda n: n >= minimum, f"at least {minimum}")
    return indices


def jacobi(n: ArrayLike, x: ArrayLike) -> Float[Array, "..."]:
    """The (−1, −1)-Jacobi polynomial of degree n ≥ 2 on [−1, 1].

    It follows the paper's three-term recurrence in a loop, so compile time does not
    grow with n. An array of degrees broadcasts against `x`.

    >>> float(jp.jacobi(2, 0.0))
    -0.25
    """
    n = _indices("n", n, 2)
    x = jnp.asarray(x, _checks.float_dtype(None, x))
    degree, x = jnp.broadcast_arrays(jnp.asarray(n, x.dtype), x)
    return _jacobi(int(n.max(initial=2)), degree, x)


@functools.partial(jax.jit, static_argnums=0)
def _jacobi(highest: int, degree: Array, x: Array) -> Array:
    def advance(carry: tuple[Array, ...], m: Array) -> tuple[tuple[Array, ...], None]:
        this, following, chosen = carry  # of degrees m and m + 1
        after = (m + 1) * ((2 * m + 1) * x * following - m * this) / (m * (m + 2))
        return (following, after, jnp.where(degree == m, this, chosen)), None

    second = (x - 1) * (x + 1) / 4
    degrees = jnp.arange(2, highest + 1, dtype=x.dtype)
    return lax.scan(advance, (second, 2 * x * second, second), degrees)[0][-1]


def eigenfunction(k: ArrayLike, t: ArrayLike) -> Float[Array, "..."]:
    """The polynomial e_k on [0, 1], of degree k + 1, with e_0(t) = t.

    For k ≥ 1 these are orthonormal under the weight 1 / (t (1 − t)) and have a
    positive leading coefficient, so e_1(t) = √6 t (t − 1). An array of indices
    broadcasts against `t`.
    """
    k = _indices("k", k, 0)
    t = jnp.asarray(t, _checks.float_dtype(None, t))
    j = np.maximum(k, 1)
    scale = jnp.asarray(np.sqrt((j + 1.0) * (2 * j + 1) / j), t.dtype)
    first, scale, t = jnp.broadcast_arrays(k == 0, scale, t)
    return jnp.where(first, t, scale * jacobi(j + 1, 2 * t - 1))


def eigenvalue(k: ArrayLike) -> Float[Array, "..."]:
    """λ_k = 1 / (k (k + 1)), the variance of the coefficient of e_k, for k ≥ 1."""
    _checks.require("k", k, lambda k: (k >= 1) & (k % 1 == 0), "an integer from 1 up")
    k = jnp.asarray(k, float)
    return 1 / (k * (k + 1))


@functools.partial(jax.jit, static_argnums=0)
def _legendre(count: int, u: Float[Array, "*u"]) -> Float[Array, "count *u"]:
    x = 2 * u - 1

    def advance(pair: tuple[Array, Array], k: Array) -> tuple[tuple, Array]:
        before, this = pair
        return (this, ((2 * k + 1) * x * this - k * before) / (k + 1)), this

    start = jnp.zeros_like(x), jnp.ones_like(x)
    return lax.scan(advance, start, jnp.arange(count, dtype=x.dtype))[1]


def scale_rows(factors: ArrayLike, rows: Float[Array, "n *rest"]) -> Array:
    """Multiply each `rows[k]` by `factors[k]`."""
    return jax.vmap(jnp.multiply)(jnp.asarray(factors, rows.dtype), rows)


def legendre(count: int, u: Float[Array, "*u"]) -> Float[Array, "count *u"]:
    """φ_0, …, φ_{count − 1}: the Legendre polynomials, orthonormal on [0, 1]."""
    return scale_rows(np.sqrt(2 * np.arange(count) + 1), _legendre(count, u))


def integrated_legendre(count: int, u: Float[Array, "*u"]) -> Float[Array, "count *u"]:
    """∫_0^u φ_k for k < count. For k ≥ 1 this Legendre difference is √λ_k e_k(u)."""
    table = _legendre(count + 1, u)
    scale = 0.5 / np.sqrt(2 * np.arange(1, count) + 1)
    return jnp.concatenate([u[None], scale_rows(scale, table[2:] - table[:-2])])
